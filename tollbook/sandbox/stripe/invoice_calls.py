"""The endpoints of invoices."""

from tollbook.sandbox.stripe import (
    collection,
    discounts,
    feed,
    invoices,
    payment_methods,
    payments,
    tariffs,
    taxes,
)
from tollbook.sandbox.stripe.account import Account, merged_metadata
from tollbook.sandbox.stripe.cycles import DAY, HOUR
from tollbook.sandbox.stripe.invoices import INVOICE, INVOICE_ITEM, LINE
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import Json, Refusal, at_most_one, invalid, missing
from tollbook.sandbox.stripe.routes import retrievable, route

_PATH = "/v1/invoices"
_EDITABLE = (
    "auto_advance collection_method days_until_due due_date description footer discounts "
    "automatic_tax default_tax_rates default_payment_method"
)
_CARD = "default_payment_method"
_EDITABLE_WHEN_FINAL = {"metadata", "auto_advance", "description", "footer", _CARD}

retrievable(_PATH, INVOICE, INVOICE)


@route(f"GET {_PATH}", "invoice_list")
def listing(account: Account, params: Json) -> Listing:
    filters = dict(params)
    owner = filters.pop("subscription", None) or filters.pop("billing_cadence", None)
    return select(account, INVOICE, filters, account.all(INVOICE, owner or params.get("customer")))


@route(f"GET {_PATH}/{{}}/lines", "invoice_line_item_list")
def list_lines(account: Account, params: Json, id: str) -> Listing:
    return Listing(account.all(LINE, account.get(INVOICE, id)["id"]))


def expect(account: Account, id: str, action: str, *statuses: str) -> Json:
    invoice = account.get(INVOICE, id)
    if invoice["status"] not in statuses:
        message = f"The invoice is {invoice['status']}; to {action} it must be "
        code = "invoice_not_editable" if action == "be edited" else None
        raise Refusal(code, f"{message}{' or '.join(statuses)}.")
    return invoice


def _terms(account: Account, params: Json, current: Json) -> Json:
    """The fields to store for the parameters that creating and updating share."""
    customer, now = current["customer"], account.time_of(current["customer"])
    at_most_one(params, "days_until_due", "due_date")
    fields = without(params, "days_until_due", "pending_invoice_items_behavior")
    if "days_until_due" in params:
        fields["due_date"] = now + params["days_until_due"] * DAY
    if fields.get("collection_method") == "charge_automatically":
        fields.setdefault("due_date", None)
    merged = current | fields
    if (merged.get("collection_method") == "send_invoice") != (merged.get("due_date") is not None):
        raise invalid("days_until_due", "it or due_date goes with send_invoice, and only with it")
    if fields.get("due_date") is not None and not now <= fields["due_date"] < 2**32:
        raise invalid("due_date", "it must be in the future")
    fields |= taxes.read(account, params, current)
    merged_metadata(current.get("metadata", {}), params.get("metadata", {}), v2=False)
    payment_methods.check(account, customer, params.get(_CARD), _CARD)
    coupons = discounts.check(account, customer, current["currency"], params.get("discounts", []))
    if "discounts" in params:
        fields["discounts"] = discounts.redeem(account, customer, coupons)
    if _CARD in params:
        fields[_CARD] = payment_methods.resolve(account, customer, params[_CARD])
    return fields


def _steer(account: Account, invoice: Json, params: Json) -> None:
    """Automatic collection takes its next step an hour after it is turned on."""
    if "auto_advance" in params:
        collection.hold(invoice)
        if params["auto_advance"] and invoice["status"] in ("draft", "open"):
            collection.advance_at(account, invoice, account.time_of(invoice["customer"]) + HOUR)


@route(
    f"POST {_PATH}",
    "invoice_create",
    takes=f"{_EDITABLE} customer currency pending_invoice_items_behavior",
)
def create(account: Account, params: Json) -> Json:
    if "customer" not in params:
        raise missing("customer")
    customer = account.customer(params["customer"])
    currency = tariffs.currency(
        (params.get("currency") or customer.get("currency") or "usd").lower()
    )
    fields: Json = {"billing_reason": "manual", "currency": currency, "customer": customer["id"]}
    fields |= _terms(account, params | {"currency": currency}, fields)
    if "discounts" not in params:
        fields |= {"discounts": discounts.take(account, customer["id"], currency, [])}
    invoice = invoices.draft(account, customer["id"], fields)
    if params.get("pending_invoice_items_behavior") == "include":
        for item in invoices.pending_items(account, customer["id"], currency, None):
            invoices.add_item(account, invoice, item)
    invoices.add_up(account, invoice)
    _steer(account, invoice, params)
    feed.announce(account, "invoice.created", invoice)
    return invoice


@route(f"POST {_PATH}/{{}}", "invoice_update", takes=_EDITABLE)
def update(account: Account, params: Json, id: str) -> Json:
    invoice = account.get(INVOICE, id)
    if params.keys() - _EDITABLE_WHEN_FINAL:
        expect(account, id, "be edited", "draft")
    elif "auto_advance" in params:
        expect(account, id, "be edited", "draft", "open")
    before = feed.snapshot(invoice)
    account.update(invoice, _terms(account, params, invoice))
    if invoice["status"] == "draft":
        invoices.add_up(account, invoice)
    if params.get("auto_advance") != before["auto_advance"]:
        _steer(account, invoice, params)
    feed.announce_changes(account, "invoice.updated", before, invoice)
    return invoice


@route(f"DELETE {_PATH}/{{}}", "invoice_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    invoice = expect(account, id, "be deleted", "draft")
    if invoice.get("parent"):
        raise Refusal(None, "You can't delete invoices created by subscriptions.")
    feed.announce(account, "invoice.deleted", invoice)
    for line in list(account.all(LINE, id)):
        account.remove(account.get(INVOICE_ITEM, str(invoices.item_of(line))), invoice["customer"])
        account.remove(line, id)
    account.remove(invoice, invoice["customer"])
    return {"id": id, "object": INVOICE, "deleted": True}


@route(f"POST {_PATH}/{{}}/finalize", "invoice_finalize_invoice")
def finalize(account: Account, params: Json, id: str) -> Json:
    invoice = expect(account, id, "be finalized", "draft")
    collection.finalize(account, invoice)
    _steer(account, invoice, {"auto_advance": invoice["auto_advance"]} | params)
    return invoice


@route(f"POST {_PATH}/{{}}/pay", "invoice_pay", takes="paid_out_of_band off_session payment_method")
def pay(account: Account, params: Json, id: str) -> Json:
    if account.get(INVOICE, id)["status"] == "paid":
        raise Refusal(None, "Invoice is already paid")
    invoice = expect(account, id, "be paid", "draft", "open", "uncollectible")
    at_most_one(params, "paid_out_of_band", "payment_method")
    payments.require_idle(account, invoice)
    payment_methods.check(
        account, invoice["customer"], params.get("payment_method"), "payment_method"
    )
    if invoice["status"] == "draft":
        finalize(account, {}, id)
    if invoice["status"] == "paid":
        return invoice
    if params.get("paid_out_of_band"):
        invoice["paid_out_of_band"] = True
        collection.mark_paid(account, invoice)
    elif declined := collection.charge(account, invoice, params.get("payment_method")):
        raise declined
    return invoice


@route(f"POST {_PATH}/{{}}/send", "invoice_send_invoice")
def send(account: Account, params: Json, id: str) -> Json:
    invoice = expect(account, id, "be sent", "draft", "open", "paid")
    if invoice["collection_method"] != "send_invoice":
        raise Refusal(None, "Only an invoice whose collection method is send_invoice can be sent.")
    return finalize(account, {}, id) if invoice["status"] == "draft" else invoice


@route(f"POST {_PATH}/{{}}/void", "invoice_void_invoice")
def void(account: Account, params: Json, id: str) -> Json:
    invoice = expect(account, id, "be voided", "open", "uncollectible")
    payments.require_idle(account, invoice)
    collection.void(account, invoice)
    return invoice


@route(f"POST {_PATH}/{{}}/mark_uncollectible", "invoice_mark_uncollectible")
def mark_uncollectible(account: Account, params: Json, id: str) -> Json:
    invoice = expect(account, id, "be marked uncollectible", "open")
    collection.mark_uncollectible(account, invoice)
    return invoice
