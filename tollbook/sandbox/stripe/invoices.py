"""How lines become a draft invoice, and what it comes to."""

from dataclasses import dataclass
from fractions import Fraction

from tollbook.sandbox.stripe import grants, tariffs
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.paging import embedded
from tollbook.sandbox.stripe.refusal import Json
from tollbook.sandbox.stripe.usage import Quantity

INVOICE = "invoice"
LINE = "line_item"
INVOICE_ITEM = "invoiceitem"
MOST_LINES = 250


@dataclass
class Line:
    fields: Json
    # What a credit grant's scope may name. Only metered lines have any.
    creditable_as: frozenset[str] = frozenset()


def line(
    tariff: Json,
    quantity: Quantity,
    period: tuple[int, int],
    description: str,
    pricing: tuple[str, Json],
    parent: tuple[str, Json],
    share: Fraction = Fraction(1),
) -> Json:
    """`share` is the part of a period that a prorated fee covers; negative for a credit."""
    quantity = tariffs.billable(tariff, quantity)
    amount = tariffs.round_half_up(tariffs.charge(tariff, quantity) * share)
    unit_amount = tariff["unit_amount"] if share == 1 else None
    return {
        "amount": amount,
        "subtotal": amount,
        "description": description,
        "period": {"start": period[0], "end": period[1]},
        "quantity": int(quantity),
        "quantity_decimal": tariffs.decimal(quantity),
        "pricing": {"type": pricing[0], pricing[0]: pricing[1], "unit_amount_decimal": unit_amount},
        "parent": {"type": parent[0], parent[0]: parent[1]},
    }


def draft(account: Account, customer: str, fields: Json) -> Json:
    payer, now = account.objects[customer], account.time_of(customer)
    defaults = {
        "auto_advance": False,
        "collection_method": "charge_automatically",
        "customer": customer,
        "customer_email": payer.get("email"),
        "customer_name": payer.get("name"),
        "issuer": {"type": "self"},
        "period_end": now,
        "period_start": now,
        "post_payment_credit_notes_amount": 0,
        "pre_payment_credit_notes_amount": 0,
        "status": "draft",
        "status_transitions": {},
        "test_clock": account.clock_of(customer),
    }
    return account.add(INVOICE, "in", defaults | fields, customer)


def add_line(account: Account, invoice: Json, given: Line) -> None:
    shared = {"invoice": invoice["id"], "currency": invoice["currency"], "discountable": True}
    stored = account.add(LINE, "il", shared | given.fields, invoice["id"])
    if given.creditable_as:
        account.creditable[stored["id"]] = given.creditable_as


def item_of(stored_line: Json) -> str | None:
    """The invoice item that a line shows, if it shows one."""
    id: str | None = stored_line["parent"].get("invoice_item_details", {}).get("invoice_item")
    return id


def pending_items(account: Account, customer: str, currency: str, owner: str | None) -> list[Json]:
    """The invoice items that wait for an invoice of this subscription, or of any."""
    return [
        item
        for item in account.all(INVOICE_ITEM, customer)
        if not item.get("invoice")
        and item["currency"] == currency
        and item.get("subscription") in (None, owner)
    ]


def add_item(account: Account, invoice: Json, item: Json) -> None:
    item["invoice"] = invoice["id"]
    shown = ("amount", "description", "discountable", "metadata", "period", "quantity")
    details = {"invoice_item": item["id"], "subscription": item.get("subscription")}
    fields = {name: item.get(name) for name in shown} | {
        "subtotal": item["amount"],
        "quantity_decimal": item["quantity_decimal"],
        "parent": {"type": "invoice_item_details", "invoice_item_details": details},
    }
    add_line(account, invoice, Line(fields))


def add_up(account: Account, invoice: Json, final: bool = False) -> None:
    """Work out the totals. Grants and the customer's balance are spent only if `final`."""
    id, customer = invoice["id"], account.objects[invoice["customer"]]
    lines = account.all(LINE, id)
    eligible = grants.eligible(account, invoice) if final else []
    for each in lines:
        names = account.creditable.pop(each["id"], frozenset()) if final else frozenset()
        each["pretax_credit_amounts"] = grants.apply(account, eligible, invoice, each, names)
        each["discount_amounts"], each["taxes"] = [], []
    credits = [credit for each in lines for credit in each["pretax_credit_amounts"]]
    subtotal = sum(each["amount"] for each in lines)
    total = subtotal - sum(credit["amount"] for credit in credits)
    due = max(total + customer["balance"], 0)
    invoice.update(
        lines=embedded(f"/v1/invoices/{id}/lines", lines),
        subtotal=subtotal,
        subtotal_excluding_tax=subtotal,
        total=total,
        total_excluding_tax=total,
        total_discount_amounts=[],
        total_pretax_credit_amounts=credits,
        total_taxes=[],
        starting_balance=customer["balance"],
        amount_due=due,
        amount_paid=0,
        amount_remaining=due,
    )
    if final:
        invoice["ending_balance"] = min(total + customer["balance"], 0)
        customer.update(balance=invoice["ending_balance"], currency=invoice["currency"])
