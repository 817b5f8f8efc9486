"""How lines become a draft invoice, and what it comes to."""

from dataclasses import dataclass
from fractions import Fraction

from tollbook.sandbox.stripe import discounts, grants, tariffs, taxes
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
    defaults: Json = {
        "auto_advance": False,
        "collection_method": "charge_automatically",
        "customer": customer,
        "customer_email": payer.get("email"),
        "customer_name": payer.get("name"),
        "discounts": [],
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


def replace_lines(account: Account, invoice: Json, old: list[Json], new: list[Line]) -> None:
    for stored in reversed(old):
        account.creditable.pop(stored["id"], None)
        account.remove(stored, invoice["id"])
    for each in new:
        add_line(account, invoice, each)
    add_up(account, invoice)


def item_of(stored_line: Json) -> str | None:
    """The invoice item that a line shows, if it shows one."""
    id: str | None = stored_line["parent"].get("invoice_item_details", {}).get("invoice_item")
    return id


def pending_items(account: Account, customer: str, currency: str, owner: str | None) -> list[Json]:
    """The invoice items that wait for an invoice of this subscription, or for a one-off one."""
    return [
        item
        for item in account.all(INVOICE_ITEM, customer)
        if not item.get("invoice")
        and item["currency"] == currency
        and (owner is None or item.get("subscription") in (None, owner))
    ]


def leave_pending(account: Account, customer: str, currency: str, owner: str, given: Line) -> None:
    """Turn a subscription's line into an invoice item."""
    kept = ("amount", "description", "period", "pricing", "quantity", "quantity_decimal")
    fields = {name: given.fields[name] for name in kept} | {
        "currency": currency,
        "customer": customer,
        "date": account.time_of(customer),
        "discountable": True,
        "parent": {"type": "subscription_details", "subscription_details": {"subscription": owner}},
        "proration": given.fields["parent"]["subscription_item_details"]["proration"],
        "subscription": owner,
    }
    account.creditable[account.add(INVOICE_ITEM, "ii", fields, customer)["id"]] = (
        given.creditable_as
    )


def add_item(account: Account, invoice: Json, item: Json) -> None:
    item["invoice"] = invoice["id"]
    shown = ("amount", "description", "discountable", "metadata", "period", "pricing", "quantity")
    details = {"invoice_item": item["id"], "subscription": item.get("subscription")}
    fields = {name: item.get(name) for name in shown} | {
        "subtotal": item["amount"],
        "quantity_decimal": item["quantity_decimal"],
        "parent": {"type": "invoice_item_details", "invoice_item_details": details},
    }
    add_line(account, invoice, Line(fields, account.creditable.pop(item["id"], frozenset())))


def add_up(account: Account, invoice: Json, final: bool = False) -> None:
    """Discounts come off first, then grants, and tax is on the rest.

    Grants and the customer's balance are spent only if `final`.
    """
    id, customer = invoice["id"], account.objects[invoice["customer"]]
    lines = account.all(LINE, id)
    eligible = grants.eligible(account, invoice) if final else []
    shares = discounts.share_out(account, invoice["discounts"], lines)
    for each, off in zip(lines, shares, strict=True):
        each["discount_amounts"] = off
        credits = [part | {"type": "discount"} for part in off]
        if final and (names := account.creditable.pop(each["id"], None)):
            credits += grants.apply(account, eligible, invoice, each, names)
        item = account.objects.get(item_of(each) or "", {})
        each["pretax_credit_amounts"] = credits
        each["taxes"] = taxes.on_line(
            account, invoice, each, item, each["amount"] - sum_of(credits)
        )
    off, credits, tax = parts_of(lines)
    subtotal, included = sum_of(lines), included_in(tax)
    total = subtotal - sum_of(credits) + sum_of(tax) - included
    due = max(total + customer["balance"], 0)
    invoice.update(
        lines=embedded(f"/v1/invoices/{id}/lines", lines),
        subtotal=subtotal,
        subtotal_excluding_tax=subtotal - included,
        total=total,
        total_excluding_tax=total - sum_of(tax),
        total_discount_amounts=off,
        total_pretax_credit_amounts=credits,
        total_taxes=tax,
        starting_balance=customer["balance"],
        amount_due=due,
        amount_paid=0,
        amount_remaining=due,
    )
    if taxes.is_automatic(invoice):
        status = "complete" if taxes.location(customer) else "requires_location_inputs"
        invoice["automatic_tax"] = {"enabled": True, "provider": "stripe", "status": status}
    if final:
        invoice["ending_balance"] = min(total + customer["balance"], 0)
        customer.update(balance=invoice["ending_balance"], currency=invoice["currency"])


def sum_of(parts: list[Json]) -> int:
    return sum(each["amount"] for each in parts)


def included_in(tax: list[Json]) -> int:
    return sum_of([each for each in tax if each["tax_behavior"] == "inclusive"])


def parts_of(lines: list[Json]) -> tuple[list[Json], list[Json], list[Json]]:
    """The lines' discounts, their pretax credits (discounts among them), and their taxes."""
    off, credits, tax = (
        [part for each in lines for part in each.get(name, ())]
        for name in ("discount_amounts", "pretax_credit_amounts", "taxes")
    )
    return _merged(off), credits, _merged(tax)


def _merged(parts: list[Json]) -> list[Json]:
    """One entry for each discount or tax rate."""
    found: dict[str, Json] = {}
    for part in parts:
        key = part.get("discount") or part["tax_rate_details"]["tax_rate"]
        amounts = part.keys() & {"amount", "taxable_amount"}
        found[key] = part | {name: part[name] + found.get(key, {}).get(name, 0) for name in amounts}
    return list(found.values())
