"""The ledger's own rows for one organization, wherever they are kept."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from reporter.database import Row
from reporter.periods import HOUR, iso
from reporter.rating.deals import listed
from tollbook.books import figures
from tollbook.books.modes import is_flat
from tollbook.books.period import Period, minute
from tollbook.books.piles import INVOICE
from tollbook.books.records import Query, Records, records_of
from tollbook.catalog import money
from tollbook.catalog.faults import quoted
from tollbook.catalog.model import Item
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError
from tollbook.render import document
from tollbook.render.document import Block, Heading, Paragraph, Table, count

PAGE = 2000
_TIMES = ("window_start", "window_end", "timestamp", "created_at", "attempted_at", "delivered_at")
_TEXTS = (
    "identifier kind reading replaces adjusts organization customer provider model measure "
    "catalog unit_amount amount cost status reason attempts method reason_code note reference"
)


@dataclass(frozen=True)
class Scope:
    """An organization's rows for a half-open range of time, and perhaps for one model."""

    organization: str
    start: int
    end: int
    model: str | None = None  # as `provider/model`

    def has(self, row: Row) -> bool:
        return self.model in (None, f"{row['provider']}/{row['model']}", row["model"])


@dataclass(frozen=True)
class Trail:
    scope: Scope
    currency: str
    charges: list[tuple[Row, Item | None]]
    unbilled: list[Row]  # readings
    releases: dict[str, list[int]]  # catalog version -> when it took effect

    @property
    def amount(self) -> Decimal:
        rows = (row for row, _ in self.charges if row["status"] not in ("replaced", "waived"))
        with money.exact():
            return sum((Decimal(row["amount"]) for row in rows), figures.ZERO)


def own(records: Records, scope: Scope) -> Scope:
    """A scope that names a calendar period, moved to the organization's own."""
    spans = records.spans(Period.at(records.plan["interval"], scope.start)).get(scope.organization)
    return replace(scope, start=min(spans)[0], end=max(spans)[1]) if spans else scope


def charges(records: Records, scope: Scope) -> list[Row]:
    """Rows for usage in the range, and rows that were billed in it."""
    # No window is longer than an hour, and no timestamp is earlier than its window.
    where = f"""timestamp > {scope.start - HOUR} AND (timestamp >= {scope.start}
        AND timestamp < {scope.end} OR window_end > {scope.start} AND window_start < {scope.end})"""
    rows = [
        row
        for query in records.sources("charges", scope.start - HOUR, scope.end)
        for row in _paged(query, "charges", ("timestamp", "identifier"), where, scope)
    ]
    order = ("window_start", "provider", "model", "measure", "created_at", "kind")
    return sorted(
        rows, key=lambda row: [*(row[n] for n in order[:-1]), row["kind"] == "adjustment"]
    )


def unbilled(records: Records, scope: Scope) -> list[Row]:
    """Readings that are held, written off or not priced yet."""
    where = f"""id > '{max(scope.start - HOUR, 0):010}' AND id < '{scope.end:010}'
                AND window_end > {scope.start} AND reason IS NOT NULL"""
    rows = [
        row
        for query in records.sources("readings", scope.start - HOUR, scope.end)
        for row in _paged(query, "readings", ("window_start", "id"), where, scope)
    ]
    return sorted(rows, key=lambda row: row["id"])


def _paged(query: Query, table: str, key: Sequence[str], where: str, scope: Scope) -> Iterator[Row]:
    moment, name = 0, ""
    while True:
        rows = query(
            f"""SELECT * FROM {table} WHERE organization = ? AND {where} AND {key[0]} >= {moment}
                AND ({key[0]} > {moment} OR {key[1]} > ?) ORDER BY {", ".join(key)} LIMIT {PAGE}""",
            scope.organization,
            name,
        )
        yield from filter(scope.has, rows)
        if len(rows) < PAGE:
            return
        moment, name = rows[-1][key[0]], rows[-1][key[1]]


def audit(deployment: Deployment, scope: Scope, *, is_period: bool = False) -> Trail:
    with records_of(deployment) as records:
        scope = own(records, scope) if is_period else scope
        rows, held = charges(records, scope), unbilled(records, scope)
        known = "SELECT 1 FROM balances WHERE organization_id = ?"
        if not (rows or held or records.query(known, scope.organization)):
            raise TollbookError(
                f"Organization {quoted(scope.organization)} has no billing account, and no usage "
                f"from {minute(scope.start)} to {minute(scope.end)}. Check the name."
            )
        releases: dict[str, list[int]] = {row["catalog"]: [] for row in rows if row["catalog"]}
        for version, plan in {row["catalog"]: row.get("plan", "") for row in rows}.items():
            history = records.history.of(plan)
            times = zip(history.times, history.versions, strict=True)
            releases.get(version, []).extend(at for at, each in times if each == listed(version))
        priced = [(row, records.item(row) if row["catalog"] else None) for row in rows]
        return Trail(scope, records.plan["currency"], priced, held, releases)


def as_json(trail: Trail) -> dict[str, Any]:
    def times(row: Row) -> dict[str, str | None]:
        return {name: row[name] and iso(row[name]) for name in _TIMES if name in row}

    return {
        "organization": trail.scope.organization,
        "from": iso(trail.scope.start),
        "to": iso(trail.scope.end),
        "currency": trail.currency,
        "amount": money.plain(trail.amount),
        "charges": [
            {name: row[name] for name in _TEXTS.split()}
            | times(row)
            | {
                "carried": bool(row["carried"]),
                "parts": json.loads(row["parts"]),
                "quantity": str(row["quantity"]),
                "value": str(row["value"]),
                "unit": item and item.unit,
                "price": item and item.display,
                "plan": row.get("plan") or None,
            }
            for row, item in trail.charges
        ],
        "unbilled": [
            {
                name: row[name]
                for name in ("id", "provider", "model", "features", "variant", "requests", "reason")
            }
            | times(row)
            | {"quantities": json.loads(row["unbilled"] or row["quantities"])}
            for row in trail.unbilled
        ],
        "catalogs": [
            {"version": version, "effective_at": list(map(iso, moments))}
            for version, moments in trail.releases.items()
        ],
    }


def as_text(trail: Trail) -> str:
    scope = trail.scope
    blocks: list[Block] = [
        Paragraph(
            f"{scope.organization}, {minute(scope.start)} to {minute(scope.end)} UTC: "
            f"{count(len(trail.charges), 'ledger row')}, worth {_exact(trail.amount, trail)}."
        )
    ]
    if trail.charges:
        header = [
            "Window",
            "Identifier",
            "Item",
            "Quantity",
            "Price",
            "Amount",
            "Catalog",
            "Delivery",
        ]
        rows = [
            [
                _window(row),
                row["identifier"],
                _item(row),
                figures.quantity(row["quantity"], item.unit) if item else "",
                "" if not item else item.display if is_flat(item) else "see below",
                _exact(row["quantity" if row["measure"] == INVOICE else "amount"], trail),
                row["catalog"],
                _delivery(row),
            ]
            for row, item in trail.charges
        ]
        blocks.append(Table(header, rows, numeric=(3, 5)))
    if trail.unbilled:
        rows = [
            [
                _window(row),
                f"{row['provider']}/{row['model']}",
                f"{row['requests']:,}",
                {"new": "not priced yet", "waived": "written off"}.get(row["reason"])
                or f"held: {row['reason']}",
            ]
            for row in trail.unbilled
        ]
        blocks += [Heading("Not billed"), Table(["Window", "Model", "Requests", "Why"], rows, (2,))]
    if trail.releases:
        prices = {(row["catalog"], _item(row), item.display) for row, item in trail.charges if item}
        rows = [
            [version, ", ".join(map(minute, trail.releases[version])), *rest]
            for version, *rest in sorted(prices, key=lambda each: (trail.releases[each[0]], each))
        ]
        blocks += [Heading("Prices"), Table(["Catalog", "In force from", "Item", "Price"], rows)]
    return document.as_text(blocks)


def _item(row: Row) -> str:
    return "/".join(filter(None, (row["provider"], row["model"], row["measure"])))


def _exact(amount: Decimal | str | int, trail: Trail) -> str:
    return money.show(Decimal(amount), trail.currency, exact=True)


def _window(row: Row) -> str:
    long = row["window_end"] - row["window_start"] > HOUR
    return f"{minute(row['window_start'])} to {minute(row['window_end'])[0 if long else 11 :]}"


def _delivery(row: Row) -> str:
    status = {"applying": "owed", "credited": "settled"}.get(row["status"]) or str(row["status"])
    if row["method"] == "cancel" and row["status"] == "applying":
        status = "being cancelled"
    facts = [status + (f" {minute(row['delivered_at'])}" if row["delivered_at"] else "")]
    if row["attempts"] > 1:
        facts.append(count(row["attempts"], "attempt"))
    if row["carried"]:
        facts.append(f"carried to {minute(row['timestamp'])}")
    if row["kind"] == "correction":
        facts.append("arrived late")
    if row["replaces"]:
        facts.append(f"replaces {row['replaces']}")
    if row["method"]:
        facts.append(
            f"{row['method'].replace('_', ' ')} for {row['adjusts']} ({row['reason_code']})"
        )
    return ", ".join([*facts, *filter(None, (row["reason"], row["reference"], row["note"]))])
