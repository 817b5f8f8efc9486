"""What a settlement makes in Stripe. Each names its period, so that it is never made twice."""

import uuid
from decimal import Decimal
from typing import Any, NamedTuple

import stripe

from reporter.credit.allowances import period_terms
from reporter.credit.collecting import collection
from reporter.credit.packs import DISCOUNT
from reporter.rating.amounts import whole
from tollbook.accounts.credits import pack_terms
from tollbook.books.adjust.work import Work
from tollbook.books.bill import Bill
from tollbook.books.invoices import Invoice
from tollbook.books.reader import BATCH, USAGE, Reader, before_tax

_STRIPES_REASONS = {
    "duplicate": "duplicate",
    "fraud": "fraudulent",
    "failed_request": "product_unsatisfactory",
}


class Made(NamedTuple):
    kind: str
    amount: int  # what it adds to what the customer pays
    id: str | None
    name: str


def invoice(work: Work, bill: Bill, amount: int) -> Made:
    """A draft counts for nothing, so only the last of these calls bills.

    Below zero, its total goes to the customer's balance.
    """
    client, currency = bill.records.deployment.stripe.v1, bill.records.plan["currency"]
    terms, item_terms = work.do(collection(work.run, bill.customer, ended_too=True)) or ({}, {})
    draft: Any = terms | {
        "discounts": "",  # what is owed is already after the customer's coupons
        "customer": bill.customer,
        "currency": currency,
        "auto_advance": False,
        "pending_invoice_items_behavior": "exclude",
        "metadata": Reader(bill.records).marks(bill.period),
    }
    made = client.invoices.create(draft)
    what = "that its invoice did not include" if amount > 0 else "that is given back"
    item: Any = item_terms | {
        "customer": bill.customer,
        "invoice": made.id,
        "currency": currency,
        "amount": amount,
        "discountable": False,
        "description": f"Usage in {bill.period.label} {what}",
        "period": {"start": bill.period.start, "end": min(bill.period.end, bill.records.now)},
    }
    client.invoice_items.create(item)
    made = client.invoices.finalize_invoice(made.id, {"auto_advance": True})
    return Made("invoice", amount, made.id, made.number or made.id)


def credit_note(bill: Bill, invoice: Invoice, usage: int, reason: str | None) -> Made:
    """`usage` is before tax, and after discounts and credit."""
    notes = bill.records.deployment.stripe.v1.credit_notes
    params: Any = {"invoice": invoice.id}
    if invoice.taxed and (lines := _lines(notes, invoice, usage)):
        params["lines"] = lines
        amount = notes.preview(params).total
    else:
        amount = params["amount"] = min(whole(Decimal(usage) * invoice.gross), invoice.left)
    if amount > invoice.unpaid:
        # What was already paid goes to the customer's balance, for the next invoice.
        params["credit_amount"] = amount - invoice.unpaid
    marks = Reader(bill.records).marks(bill.period) | {BATCH: uuid.uuid4().hex, USAGE: str(usage)}
    note = notes.create(
        params
        | {
            "memo": f"Correction to usage in {bill.period.label}",
            "reason": _STRIPES_REASONS.get(reason or "", "order_change"),
            "metadata": marks,
        }
    )
    return Made("credit_note", -usage, note.id, note.number)


def _lines(notes: Any, invoice: Invoice, usage: int) -> list[dict[str, Any]]:
    """Parts of the invoice's own lines, so that their tax is given back with them.

    Stripe takes a share of the discounts and credit off each. Its previews say how much.
    There are none if other notes have left too little of the lines. A custom line would not do
    for the rest: it gives back no tax, and Stripe refuses it under automatic tax.
    """
    lines: list[dict[str, Any]] = []
    reached = 0
    for line in sorted(invoice.lines, key=lambda line: -line.amount):
        part = {"type": "invoice_line_item", "invoice_line_item": line.id}
        low, high, amount = 0, line.amount, line.amount
        while low < high and reached < usage:
            try:
                trial = {"invoice": invoice.id, "lines": [*lines, part | {"amount": amount}]}
                gives = before_tax(notes.preview(trial))
            except stripe.InvalidRequestError:
                gives = usage + 1  # more than is left of the line
            if gives <= usage:
                low, reached = amount, gives
            else:
                high = amount - 1
            amount = (low + high + 1) // 2
        if low:
            lines.append(part | {"amount": low})
    return lines if reached == usage else []


def give_credit(bill: Bill, amount: int) -> Made:
    """A credit note restores no credit, so what a pack paid goes back as a new one."""
    params: Any = pack_terms(bill.records.manifest, bill.customer, amount) | {
        "name": f"Prepaid credit given back for {bill.period.label}",
        "metadata": Reader(bill.records).marks(bill.period),
    }
    grant = bill.records.deployment.stripe.v1.billing.credit_grants.create(params)
    return Made("credit", -amount, grant.id, grant.id)


def discount(bill: Bill, amount: int) -> Made:
    """Credit for the period's own invoice. It pays after the allowance, and before any pack."""
    records, period = bill.records, bill.period
    params: Any = period_terms(records.manifest, amount, period.start, period.end, records.now) | {
        "customer": bill.customer,
        "name": f"Correction to usage in {period.label}",
        "priority": 1,
        "metadata": Reader(records).marks(period) | {DISCOUNT: "true"},
    }
    grant = records.deployment.stripe.v1.billing.credit_grants.create(params)
    return Made("discount", -amount, grant.id, grant.id)
