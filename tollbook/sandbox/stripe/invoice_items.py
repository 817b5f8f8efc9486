"""Invoice items: amounts that go on a draft, or wait for the customer's next invoice."""

from fractions import Fraction

from tollbook.sandbox.stripe import invoice_calls, invoices, tariffs, taxes
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.invoices import INVOICE_ITEM, LINE, MOST_LINES
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import Json, at_most_one, exactly_one, invalid, missing
from tollbook.sandbox.stripe.routes import retrievable, route

_PATH = "/v1/invoiceitems"
_LARGEST = 10**12 - 1

retrievable(_PATH, "invoice_item", INVOICE_ITEM)


@route(f"GET {_PATH}", "invoice_item_list")
def listing(account: Account, params: Json) -> Listing:
    items = account.all(INVOICE_ITEM, params.get("customer"))
    if "pending" in params:
        items = [each for each in items if bool(each.get("invoice")) != params["pending"]]
    return select(account, INVOICE_ITEM, without(params, "pending"), items)


def _amount(params: Json) -> int:
    exactly_one(params, "amount", "unit_amount_decimal")
    at_most_one(params, "amount", "quantity")
    if params.get("quantity", 1) < 0:
        raise invalid("quantity", "it cannot be negative")
    unit = Fraction(params.get("unit_amount_decimal") or params["amount"])
    amount = tariffs.round_half_up(unit * params.get("quantity", 1))
    if abs(amount) > _LARGEST:
        raise invalid("amount", f"it must be at most {_LARGEST}")
    return amount


@route(
    f"POST {_PATH}",
    "invoice_item_create",
    takes="customer invoice subscription amount unit_amount_decimal quantity currency description "
    "discountable period tax_behavior tax_rates",
)
def create(account: Account, params: Json) -> Json:
    if "customer" not in params:
        raise missing("customer")
    customer = account.customer(params["customer"])
    now, amount = account.time_of(customer["id"]), _amount(params)
    invoice: Json = {}
    if "invoice" in params:
        invoice = invoice_calls.expect(account, params["invoice"], "be edited", "draft")
        if invoice["customer"] != customer["id"]:
            raise invalid("invoice", "it belongs to another customer")
        if len(account.all(LINE, invoice["id"])) >= MOST_LINES:
            raise invalid("invoice", f"it can have at most {MOST_LINES} items")
    currency = params.get("currency") or invoice.get("currency") or customer.get("currency")
    if not currency:
        raise missing("currency")
    currency = tariffs.currency(currency.lower())
    if invoice.get("currency", currency) != currency:
        raise invalid("currency", f"the invoice is in {invoice['currency']}")
    period = params.get("period", {"start": now, "end": now})
    if period["end"] < period["start"]:
        raise invalid("period[end]", "it must not be before the start")
    fields = {"discountable": amount >= 0, "quantity": 1} | params
    fields |= {"amount": amount, "currency": currency, "date": now, "period": period}
    fields["quantity_decimal"] = str(fields["quantity"])
    fields["tax_rates"] = taxes.read_rates(account, params.get("tax_rates", []), "tax_rates")
    if taxes.is_automatic(invoice):
        if fields["tax_rates"]:
            raise invalid("tax_rates", "they cannot be combined with automatic tax")
        taxes.check_behaviour(account, fields)
    if "subscription" in params:
        details = {"subscription": account.get("subscription", params["subscription"])["id"]}
        fields["parent"] = {"type": "subscription_details", "subscription_details": details}
    item = account.add(INVOICE_ITEM, "ii", fields, customer["id"])
    if invoice:
        invoices.add_item(account, invoice, item)
        invoices.add_up(account, invoice)
    return item


@route(f"DELETE {_PATH}/{{}}", "invoice_item_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    item = account.get(INVOICE_ITEM, id)
    if item.get("invoice"):
        invoice = invoice_calls.expect(account, item["invoice"], "be edited", "draft")
        (line,) = (one for one in account.all(LINE, invoice["id"]) if invoices.item_of(one) == id)
        invoices.replace_lines(account, invoice, [line], [])
    account.remove(item, item["customer"])
    return {"id": id, "object": INVOICE_ITEM, "deleted": True}
