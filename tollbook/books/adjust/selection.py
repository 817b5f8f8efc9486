"""What a user asks to have corrected, and the ledger rows that this means."""

from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal

from reporter.database import Row
from reporter.ledger.rows import Charge
from reporter.rating.deals import MINIMUM
from tollbook.books import audit
from tollbook.books.audit import Scope
from tollbook.books.period import minute
from tollbook.books.records import Records
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError
from tollbook.render.document import count

REASONS = {
    "duplicate": "the usage was logged or billed twice",
    "metering_error": "the quantity was measured wrongly",
    "wrong_price": "the price was not the agreed one",
    "failed_request": "the requests failed, or the service was down",
    "fraud": "someone else used the customer's key",
    "goodwill": "the charge was right, and is given up",
    "unbillable": "there is nobody to bill, or no price",
    "other": "explained in --note",
}


@dataclass(frozen=True)
class Request:
    """With no reason and no `settle`, it only finishes adjustments that were interrupted."""

    reason: str | None = None
    note: str | None = None
    identifiers: tuple[str, ...] = ()
    scope: Scope | None = None  # chooses the rows, or says where in the archive identifiers are
    by_invoice: bool = False  # the scope is a period, not a range of time
    held: bool = False
    settle: bool = False  # what is owed in the scope, or anywhere
    write_off: bool = False  # a shortfall is given up, and not invoiced
    invoice: bool = False  # the scope's invoice has to have closed
    quantity: int | None = None  # the right quantity
    percent: Decimal = Decimal(100)  # or how much of the original to take back


@dataclass
class Selection:
    charges: list[tuple[Row, list[Row]]] = field(default_factory=list)  # with their adjustments
    readings: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def select(records: Records, request: Request) -> Selection:
    chosen = Selection()
    rows = _named(records, request) if request.identifiers else _in_scope(records, request, chosen)
    if request.quantity is not None and len(rows) > 1:
        raise TollbookError(
            f"--quantity corrects one charge, and this chooses {len(rows)}: name one by its "
            "identifier, or use --percent."
        )
    # A charge may have been replaced since it was adjusted, but it keeps its reading.
    earlier: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for name in {row["organization"] for row in rows}:
        own = [row for row in rows if row["organization"] == name]
        span = min(r["window_start"] for r in own), max(r["window_end"] for r in own)
        subjects, names = set(map(_subject, own)), {row["identifier"] for row in own}
        for row in audit.charges(records, Scope(name, *span)):
            # A later read may have given part of it back already, and must not do so as well.
            lowers = row["kind"] == "correction" and row["quantity"] < 0 and not request.held
            stands = row["status"] not in ("replaced", "held") and row["identifier"] not in names
            if lowers and stands and _subject(row) in subjects:
                rows.append(row)
            gone = row["status"] in ("replaced", "waived") and row["method"] != "write_off"
            if row["method"] and not gone:
                earlier[row["reading"], row["measure"]].append(row)
    chosen.charges = [
        (row, [] if row["method"] else earlier[row["reading"], row["measure"]])
        for row in rows
        if row["status"] != "waived"
    ]
    return chosen


def _subject(row: Row) -> tuple[str, str]:
    """What a charge has in common with the corrections of its reading."""
    return (row["reading"] or "").rpartition("-")[0], row["measure"]


def _own(records: Records, request: Request) -> Scope | None:
    scope = request.scope
    return (
        audit.own(records, scope) if request.by_invoice and scope and scope.organization else scope
    )


def _named(records: Records, request: Request) -> list[Row]:
    scope, names = _own(records, request), list(dict.fromkeys(request.identifiers))
    sql = "SELECT * FROM charges WHERE identifier IN (SELECT value FROM json_each(?))"
    sources = records.sources("charges", scope.start, scope.end) if scope else [records.query]
    found = {row["identifier"]: row for query in sources for row in query(sql, names)}
    for name in names:
        row = found.get(name)
        if row is None:
            raise TollbookError(
                f"The ledger has no charge {quoted(name)}. `tollbook audit` lists the identifiers; "
                "for a charge that is archived, add its --period."
            )
        if scope and scope.organization not in ("", row["organization"]):
            raise TollbookError(f"{name} is a charge of {quoted(row['organization'])}.")
        if row["status"] == "replaced":
            raise TollbookError(
                f"{name} was never billed: a later row replaces it, which `tollbook audit` shows."
            )
        if row["method"] and row["status"] != "held":
            raise TollbookError(
                f"{name} is itself an adjustment: correct {row['adjusts']} again instead."
            )
    return [found[name] for name in names]


def _has_minimum(records: Records, customer: str) -> bool:
    deal = records.terms.deal(records.joined, customer, records.now)
    return bool(deal and int(deal[1]["minimum"]))


def charge_of(row: Row) -> Charge:
    return Charge._make(row[name] for name in Charge._fields)


def _in_scope(records: Records, request: Request, chosen: Selection) -> list[Row]:
    scope, named = _own(records, request), request.scope
    assert scope and named
    rows = [row for row in audit.charges(records, scope) if row["status"] != "replaced"]
    if request.held:
        rows = [row for row in rows if row["status"] in ("held", "waived")]
        readings = [row for row in audit.unbilled(records, scope) if row["reason"] != "new"]
    else:
        # A share comes off a whole period's minimum too. Without the usage, that is still due.
        shared = request.by_invoice and request.percent != 100
        rows = [row for row in rows if not row["method"] and (shared or row["catalog"] != MINIMUM)]
        readings = []
        unripe = shared and not scope.model and records.now < scope.end
        if unripe and any(_has_minimum(records, name) for name in {r["customer"] for r in rows}):
            chosen.notes.append(
                "The period's minimum is not topped up yet, so no share comes off it: run this "
                "again once the period has ended."
            )

    def inside(row: Row) -> bool:
        if request.by_invoice and row.get("customer"):
            period = records.period_at(row["customer"], charge_of(row).used_at)
            return named.start <= period.key < named.end
        if request.by_invoice:
            return bool(scope.start <= row["window_start"] < scope.end)
        return bool(scope.start <= row["window_start"] and row["window_end"] <= scope.end)

    if left := sum(not inside(row) for row in (*rows, *readings)):
        why = "for another period" if request.by_invoice else "for usage partly or wholly outside"
        chosen.notes.append(f"Left as they are: {count(left, 'row')} {why}.")
    rows, readings = list(filter(inside, rows)), list(filter(inside, readings))
    if not rows and not readings:
        what = "held usage" if request.held else "charges"
        model = f" for {quoted(scope.model)}" if scope.model else ""
        raise TollbookError(
            f"{quoted(scope.organization)} has no {what}{model} from {minute(scope.start)} to "
            f"{minute(scope.end)}. {' '.join(chosen.notes)}".strip()
        )
    chosen.readings = [row for row in readings if row["reason"] != "waived"]
    return rows
