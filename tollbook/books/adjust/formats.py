"""A planned correction or settlement as text or JSON."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from reporter.rating.amounts import whole
from tollbook.books import figures
from tollbook.books.adjust.applying import Outcome, Plan
from tollbook.books.adjust.correcting import Step
from tollbook.books.adjust.settling import Settlement
from tollbook.books.piles import INVOICE
from tollbook.catalog import money
from tollbook.render import document
from tollbook.render.document import Block, Bullets, Paragraph, Table, count

_METHODS = {
    "cancel": "cancel the event",
    "offset": "send an offset",
    "discount": "credit on its invoice",
    "credit_note": "credit note",
    "invoice": "invoice",
    "write_off": "write off",
    "": "keep the period at its minimum",
}
_MADE = {
    "credit_note": "Stripe issued credit note {}.",
    "invoice": "Stripe issued invoice {}.",
    "credit": "Prepaid credit went back as {}.",
    "discount": "Credit {} comes off the invoice.",
}


def as_text(plan: Plan) -> str:
    blocks: list[Block] = []
    notes = list(plan.notes)
    if not plan:
        nothing = "nothing can be settled" if notes else "nothing is owed"
        state = nothing if plan.request.settle else "the ledger is already as this would leave it"
        blocks.append(Paragraph(f"Nothing to do: {state}."))
    if plan.steps:
        rows = count(len(plan.steps), "new ledger row")
        blocks += [Paragraph(f"{rows}, for {plan.request.reason}:"), _steps(plan)]
    if plan.request.settle and plan.settlements:
        table = [
            (s.organization, s.bill.period.label, _owed(s, plan.currency), _how(s, plan.currency))
            for s in plan.settlements
        ]
        blocks.append(Table(("Customer", "Period", "Owed", "How"), table))
    elif plan.settlements:
        notes += (note for each in plan.settlements for note in _refund(each, plan))
    if plan.doubts:
        notes.append(
            f"Stripe's totals are taken as what was sent of {count(len(plan.doubts), 'charge')} in "
            "doubt. Any difference is owed, and is settled once its invoice has closed."
        )
    if plan.interrupted:
        notes.append(
            f"This finishes {count(plan.interrupted, 'row')} of an interrupted adjustment."
        )
    return document.as_text([*blocks, Bullets(notes)] if notes else blocks)


def _steps(plan: Plan) -> Table:
    groups: dict[tuple[str, ...], list[Step]] = defaultdict(list)
    for step in plan.steps:
        row = step.row
        name = "/".join(filter(None, (row.provider, row.model, row.measure)))
        groups[row.organization, name, row.method or "", step.unit].append(step)
    rows = []
    for (organization, name, method, unit), steps in groups.items():
        amount = sum((Decimal(step.row.amount) for step in steps), figures.ZERO)
        change = sum(step.row.quantity for step in steps)
        rows.append(
            [
                organization,
                name,
                f"{len(steps):,}",
                figures.quantity(change, unit) if unit else "",
                figures.fine(amount, plan.currency) if amount or unit else "",
                _METHODS[method],
            ]
        )
    return Table(["Customer", "Item", "Rows", "Quantity", "Amount", "How"], rows, (2, 3, 4))


def _owed(settlement: Settlement, currency: str) -> str:
    owed = settlement.standing.owed
    whom = "by the customer" if owed > 0 else "to the customer"
    return f"{money.show(abs(owed), currency)} {whom}" if owed else "nothing"


def _how(settlement: Settlement, currency: str) -> str:
    if settlement.standing.owed >= 0:
        ways = {"invoice": "an invoice of its own", "write_off": "a write-off"}
        return ways.get(settlement.method, "the difference does not change what they pay")
    refund = settlement.standing.refund
    parts = [f"{money.show(n, currency)} by a credit note on {i.name}" for i, n in refund.notes]
    if refund.balance:
        parts.append(f"{money.show(refund.balance, currency)} to the customer's balance")
    if refund.credit:
        parts.append(f"{money.show(refund.credit, currency)} as prepaid credit")
    if refund.later:
        parts.append(f"{money.show(refund.later, currency)} waits for a later invoice to close")
    return "; ".join(parts)


def _refund(settlement: Settlement, plan: Plan) -> Iterator[str]:
    refund, bill, currency = settlement.standing.refund, settlement.bill, plan.currency
    for invoice, amount in refund.notes:
        yield (
            f"Invoice {invoice.name} is closed: a credit note gives back "
            f"{money.show(amount, currency)}, with any tax on it. What was already paid goes to "
            "the customer's balance."
        )
    if refund.balance:
        yield f"{money.show(refund.balance, currency)} of it goes to the customer's balance."
    if refund.credit:
        yield f"Prepaid credit paid {money.show(refund.credit, currency)} of it, and is given back."
    if refund.later:
        yield (
            f"{money.show(refund.later, currency)} of it was carried to an invoice that is still "
            "open. Run `tollbook adjust --settle` when that has closed."
        )
    rows = (s.row for s in plan.steps if s.row.customer == bill.customer)
    taken = -whole(sum(Decimal(row.amount) for row in rows if row.used_at in bill.period))
    if (rest := taken + settlement.standing.owed) > 1:
        other = "the other " if settlement.standing.owed else ""
        yield (
            f"The customer did not pay {other}{money.show(rest, currency)}: the allowance, a "
            "discount or an earlier credit note covered it."
        )


def done(plan: Plan, outcome: Outcome) -> str:
    said = [
        "Partly done." if outcome.failed else "Done.",
        *(_MADE[kind].format(name) for kind, name in outcome.made),
    ]
    if outcome.uncancelled:
        events = count(outcome.uncancelled, "event")
        said.append(f"Stripe would not cancel {events}: an offset or a credit note stands in.")
    if any(step.row.status == "pending" for step in plan.steps):
        said.append("The reporter sends the offset in its next run, or now with `tollbook report`.")
    return "\n".join([" ".join(said), *outcome.failed])


def as_json(plan: Plan, outcome: Outcome | None) -> dict[str, Any]:
    """`outcome` is None if the plan was only shown."""
    names = "identifier adjusts organization provider model measure method reason_code note"
    adjustments = [
        {name: getattr(step.row, name) for name in names.split()}
        | {"quantity": str(step.row.quantity), "amount": step.row.amount}
        for step in plan.steps
    ]
    if plan.request.invoice:
        adjustments += (_as_adjustment(plan, s) for s in plan.settlements if s.standing.owed)
    made = outcome.made if outcome else []
    return {
        "applied": outcome is not None,
        "currency": plan.currency,
        "adjustments": adjustments,
        "refunds": [
            {"invoice": _invoices(each), "amount": str(each.standing.refund.cash)}
            for each in plan.settlements
            if each.standing.owed < 0 or not plan.request.settle
        ],
        "settlements": [
            {
                "organization": each.organization,
                "customer": each.bill.customer,
                "period": each.bill.period.label,
                "amount": str(each.standing.owed),
                "method": each.method,
                "credit": str(each.standing.refund.credit),
                "later": str(each.standing.refund.later),
            }
            for each in plan.settlements
        ],
        "credit_notes": [name for kind, name in made if kind == "credit_note"],
        "invoices": [name for kind, name in made if kind == "invoice"],
        "failed": outcome.failed if outcome else [],
        "doubts": plan.doubts,
        "interrupted": plan.interrupted,
        "notes": plan.notes,
    }


def _invoices(settlement: Settlement) -> str:
    invoices = [i for i, _ in settlement.standing.refund.notes] or settlement.bill.invoices
    return " and ".join(invoice.name for invoice in invoices) or "(none)"


def _as_adjustment(plan: Plan, settlement: Settlement) -> dict[str, Any]:
    bill = settlement.bill
    return {
        "identifier": f"{bill.customer}:{bill.period.label}",
        "adjusts": bill.invoices[0].id if bill.invoices else bill.customer,
        "organization": settlement.organization,
        "provider": "",
        "model": "",
        "measure": INVOICE,
        "method": settlement.method,
        "reason_code": plan.request.reason,
        "note": plan.request.note,
        "quantity": "0",
        "amount": str(settlement.standing.owed),
    }
