"""A reconciliation as text or JSON."""

from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from reporter.periods import iso
from tollbook.books import figures
from tollbook.books.reconcile.collecting import STATES
from tollbook.books.reconcile.differences import CAUSES, SOURCES, Difference
from tollbook.books.reconcile.provider_costs import Comparison
from tollbook.books.reconcile.reconciliation import Reconciliation
from tollbook.catalog import money
from tollbook.render import document
from tollbook.render.document import Block, Bullets, Heading, Paragraph, Table, count
from tollbook.render.owed import owed_blocks

MOST_ROWS = 40
_TITLES = {
    "usage": "Usage in Analytics Engine",
    "ledger": "Ledger",
    "meter": "Stripe's meter",
    "invoice": "Stripe's invoices",
}
# Explained, but someone has to act before it is billed.
_WAITING = ("held", "undelivered")


def verdict(result: Reconciliation) -> str:
    name, limit = result.period.label, f"{money.plain(result.threshold * 100)}%"
    amount = (money.show if result.unexplained >= 1 else figures.fine)(
        result.unexplained, result.currency
    )
    if result.failing:
        whose = count(len(result.failing), "customer")
        return f"{name} does not reconcile: {amount} is unexplained, over {limit} for {whose}."
    if result.unsettled:
        whose = count(len(result.unsettled), "customer")
        amount = money.show(sum(abs(each.amount) for each in result.unsettled), result.currency)
        return f"{name} does not reconcile: {amount} is owed, to or by {whose}."
    if result.uncollected:
        amount = money.show(sum(each.amount for each in result.uncollected), result.currency)
        invoices = count(len(result.uncollected), "invoice")
        return f"{name} does not reconcile: {amount} has not been collected, on {invoices}."
    if result.unknown:
        whose = count(len(result.unknown), "customer")
        return f"{name} does not reconcile: Stripe may or may not have counted events of {whose}."
    if not result.ok:
        return f"{name} does not reconcile: provider costs differ from the ledger by over {limit}."
    if not result.rows:
        return f"{name} has no usage and no invoices: there is nothing to reconcile."
    so_far = "" if result.closed else " so far"
    rest = f"{amount} is unexplained, within {limit} for everyone"
    said = f"{name} reconciles{so_far}: {rest if result.faults else 'nothing is unexplained'}."
    unbilled = [d for d in result.differences if d.cause in (*_WAITING, "not_read", "pending")]
    if (waiting := -sum((d.amount for d in unbilled), figures.ZERO)) >= 1:
        said += f" Usage worth {money.show(waiting, result.currency)} is not billed yet."
    if any(d.unpriced and d.cause == "held" for d in unbilled):
        said += " Some usage is held without a price."
    return said


def as_text(result: Reconciliation, *, everything: bool = False) -> str:
    """With `everything`, every customer and model; otherwise long lists are cut short."""
    most = None if everything else MOST_ROWS
    blocks: list[Block] = [Paragraph(verdict(result)), _bridge(result)]
    waiting = [d for d in result.differences if d.cause in _WAITING]
    for title, found in ("Unexplained", result.faults), ("Held", waiting):
        if found:
            blocks += [Heading(title), _listed(found[:most], result.currency)]
            if most and len(found) > most:
                blocks.append(Paragraph(f"{len(found) - most:,} more: see them with --all."))
    if result.owed:
        blocks += [Heading("Owed"), *owed_blocks(_owed(result), result.currency)]
    if result.uncollected:
        unpaid = [
            (u.organization, u.invoice, money.show(u.amount, result.currency), STATES[u.state])
            for u in result.uncollected
        ]
        table = Table(("Customer", "Invoice", "Amount", "State"), unpaid, (2,))
        blocks += [Heading("Not collected"), table]
    if everything and result.rows:
        rows = [
            [name, _model(*model), *(figures.padded(row[s], result.currency) for s in SOURCES)]
            for (name, *model), row in result.rows.items()
        ]
        header = ["Customer", "Model", *map(str.capitalize, SOURCES)]
        blocks += [Heading("By customer and model"), Table(header, rows, numeric=range(2, 6))]
    if result.costs is not None:
        blocks += [Heading("Provider costs"), _costs(result)]
    if result.notes:
        blocks.append(Bullets(result.notes))
    return document.as_text(blocks)


def as_json(result: Reconciliation) -> dict[str, Any]:
    def amounts(row: dict[str, Decimal]) -> dict[str, str]:
        return {source: money.plain(row[source]) for source in SOURCES}

    def listed(found: Iterable[Difference]) -> list[dict[str, Any]]:
        return [
            {
                "organization": d.organization,
                "provider": d.provider or None,
                "model": d.model or None,
                "source": CAUSES[d.cause].source,
                "cause": d.cause,
                "amount": money.plain(d.amount),
                "unpriced": d.unpriced,
                "corrected": d.corrected,
                "details": d.details,
            }
            for d in found
        ]

    return {
        "period": result.period.as_json(),
        "currency": result.currency,
        "ok": result.ok,
        "closed": result.closed,
        "threshold": money.plain(result.threshold),
        "totals": {**amounts(result.totals), "unexplained": money.plain(result.unexplained)},
        "failing": result.failing,
        "owed": _owed(result),
        "unknown": result.unknown,
        "uncollected": [u._asdict() | {"amount": str(u.amount)} for u in result.uncollected],
        "unexplained": listed(result.faults),
        "explained": listed(d for d in result.differences if d.explained),
        "rows": [
            {"organization": name, "provider": provider or None, "model": model or None}
            | amounts(row)
            for (name, provider, model), row in result.rows.items()
        ],
        "provider_costs": result.costs
        and [
            {
                "provider": each.provider,
                "model": each.model,
                "ledger": money.plain(each.ledger),
                "charged": None if each.charged is None else money.plain(each.charged),
                "unbilled": money.plain(each.unbilled),
                "unpriced": each.unpriced,
                "ok": not each.exceeds(result.threshold),
            }
            for each in result.costs
        ],
        "notes": result.notes,
    }


def _owed(result: Reconciliation) -> list[dict[str, str]]:
    return [
        {
            "organization": each.organization,
            "customer": each.customer,
            "period": result.period.label,
            "period_start": iso(each.period_start),
            "amount": str(each.amount),
        }
        for each in result.owed
    ]


def _bridge(result: Reconciliation) -> Table:
    """From each source to the next, by cause."""
    steps: dict[tuple[str, bool], list[Difference]] = defaultdict(list)
    for d in result.differences:
        steps[d.cause, d.corrected].append(d)
    rows = []
    for source in SOURCES:
        for name, cause in CAUSES.items():
            for corrected in (False, True) if cause.source == source else ():
                found = steps[name, corrected]
                amount = sum((d.amount for d in found), figures.ZERO)
                unpriced = any(d.unpriced for d in found)
                if round(amount, 2) or unpriced or (found and not cause.explained):
                    mark = "corrected" if corrected else "" if cause.explained else "UNEXPLAINED"
                    rows.append(
                        [f"  {cause.label}", _amount(amount, unpriced, result.currency), mark]
                    )
        rows.append([_TITLES[source], figures.padded(result.totals[source], result.currency), ""])
    return Table(["Source", "Amount", ""], rows, numeric=(1,))


def _listed(found: list[Difference], currency: str) -> Table:
    rows = []
    for d in found:
        more = f"; and {len(d.details) - 2} more" if len(d.details) > 2 else ""
        what = CAUSES[d.cause].label + (f" ({'; '.join(d.details[:2])}{more})" if d.details else "")
        amount = _amount(d.amount, d.unpriced, currency)
        rows.append([d.organization, _model(d.provider, d.model), amount, what])
    return Table(["Customer", "Model", "Amount", "Cause"], rows, numeric=(2,))


def _costs(result: Reconciliation) -> Table:
    rows = []
    for each in result.costs or ():
        name = f"{each.provider}/{each.model}" if each.model else each.provider
        row = [name, figures.padded(each.ledger, result.currency)]
        if each.charged is None:
            rows.append([*row, "", "", "not in the file"])
        else:
            row += [figures.padded(n, result.currency) for n in (each.charged, each.difference)]
            rows.append([*row, _remark(each, result)])
    return Table(["Provider", "Ledger", "Charged", "Difference", ""], rows, numeric=(1, 2, 3))


def _remark(each: Comparison, result: Reconciliation) -> str:
    said = ["UNEXPLAINED"] if each.exceeds(result.threshold) else []
    if each.unbilled:
        said.append(
            f"{figures.fine(each.unbilled, result.currency)} is for usage that is not billed"
        )
    if each.unpriced:
        said.append("usage without a price is held")
    return "; ".join(said)


def _amount(amount: Decimal, unpriced: bool, currency: str) -> str:
    if unpriced:
        return f"{figures.padded(amount, currency)} and unpriced" if amount else "unpriced"
    return figures.padded(amount, currency)


def _model(provider: str, model: str) -> str:
    return f"{provider}/{model}" if provider or model else "whole invoice"
