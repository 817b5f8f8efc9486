"""A planned correction as text or JSON."""

from collections import defaultdict
from decimal import Decimal
from typing import Any

from tollbook.books import figures
from tollbook.books.adjustments import Plan, Step
from tollbook.books.applying import Outcome
from tollbook.books.piles import INVOICE
from tollbook.catalog import money
from tollbook.render import document
from tollbook.render.document import Block, Bullets, Paragraph, Table, count

_METHODS = {
    "cancel": "cancel the event",
    "offset": "send an offset",
    "credit_note": "credit note",
    "write_off": "write off",
}


def as_text(plan: Plan) -> str:
    if not plan.steps and not plan.interrupted:
        return "Nothing to do: the ledger is already as this would leave it."
    groups: dict[tuple[str, ...], list[Step]] = defaultdict(list)
    for step in plan.steps:
        row = step.row
        name = "/".join(filter(None, (row.provider, row.model, row.measure)))
        groups[row.organization, name, row.method or "", step.unit].append(step)
    rows = []
    for (organization, name, method, unit), steps in groups.items():
        amount = sum((_amount(step) for step in steps), figures.ZERO)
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
    notes = list(plan.notes)
    for refund in plan.refunds:
        amount_text = money.show(refund.amount, plan.currency)
        notes.append(
            f"Invoice {refund.invoice} is closed: a credit note gives back {amount_text}, with any "
            "tax on it. What was already paid goes to the customer's balance."
            if refund.amount > 0
            else f"Invoice {refund.invoice} would be the same without this, so no money goes back."
        )
        if refund.usage - refund.amount > 1:
            rest = money.show(refund.usage - refund.amount, plan.currency)
            notes.append(
                f"The customer did not pay the other {rest}. If prepaid credit did, give it back "
                "with `tollbook credit grant`."
            )
    if plan.interrupted:
        notes.append(
            f"This finishes {count(plan.interrupted, 'row')} of an interrupted adjustment."
        )
    blocks: list[Block] = []
    if rows:
        reason = plan.steps[0].row.reason_code
        blocks.append(Paragraph(f"{count(len(plan.steps), 'new ledger row')}, for {reason}:"))
        header = ["Customer", "Item", "Rows", "Quantity", "Amount", "How"]
        blocks.append(Table(header, rows, numeric=(2, 3, 4)))
    return document.as_text([*blocks, Bullets(notes)] if notes else blocks)


def done(plan: Plan, outcome: Outcome) -> str:
    said = ["Done.", *(f"Stripe issued credit note {name}." for name in outcome.credit_notes)]
    if outcome.uncancelled:
        events = count(outcome.uncancelled, "event")
        said.append(f"Stripe would not cancel {events}: an offset or a credit note stands in.")
    if any(step.row.status == "pending" for step in plan.steps):
        said.append("The reporter sends the offset in its next run, or now with `tollbook report`.")
    return " ".join(said)


def as_json(plan: Plan, outcome: Outcome | None) -> dict[str, Any]:
    """`outcome` is None if the plan was only shown."""
    names = "identifier adjusts organization provider model measure method reason_code note"
    return {
        "applied": outcome is not None,
        "currency": plan.currency,
        "adjustments": [
            {name: getattr(step.row, name) for name in names.split()}
            | {
                "quantity": str(step.row.quantity if step.unit else 0),
                "amount": money.plain(_amount(step)),
            }
            for step in plan.steps
        ],
        "refunds": [{"invoice": r.invoice, "amount": str(r.amount)} for r in plan.refunds],
        "credit_notes": outcome.credit_notes if outcome else [],
        "interrupted": plan.interrupted,
        "notes": plan.notes,
    }


def _amount(step: Step) -> Decimal:
    return Decimal(step.row.quantity if step.row.measure == INVOICE else step.row.amount)
