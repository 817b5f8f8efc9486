"""The money behind a one-off invoice: its payment intent, charge, refunds and disputes."""

from tollbook.sandbox.stripe import feed, payment_methods
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.paging import Listing, select
from tollbook.sandbox.stripe.refusal import Json, Refusal, exactly_one, invalid
from tollbook.sandbox.stripe.routes import listable, retrievable, route

INTENT, CHARGE, DISPUTE, _PAYMENT = "payment_intent", "charge", "dispute", "invoice_payment"

retrievable("/v1/payment_intents", INTENT, INTENT)
retrievable("/v1/charges", CHARGE, CHARGE)
retrievable("/v1/disputes", DISPUTE, DISPUTE)
listable("/v1/disputes", DISPUTE, DISPUTE)
listable("/v1/invoice_payments", _PAYMENT, _PAYMENT)


@route("GET /v1/charges", f"{CHARGE}_list", takes="customer created payment_intent")
def list_charges(account: Account, params: Json) -> Listing:
    return select(account, CHARGE, params, account.all(CHARGE, params.get("customer")))


def begin(account: Account, invoice: Json) -> None:
    """Finalizing makes the default payment. The sandbox keeps none for a subscription's invoice."""
    if invoice.get("parent"):
        return
    customer, due = invoice["customer"], invoice["amount_due"]
    fields = {"amount": due, "currency": invoice["currency"], "customer": customer}
    fields |= {"capture_method": "automatic", "confirmation_method": "automatic"}
    intent = account.add(INTENT, "pi", fields | {"status": "requires_payment_method"}, customer)
    payment = {
        "amount_requested": due,
        "currency": invoice["currency"],
        "invoice": invoice["id"],
        "is_default": True,
        "payment": {"type": INTENT, INTENT: intent["id"]},
        "status": "open",
    }
    invoice["default_payment"] = account.add(_PAYMENT, "inpay", payment, customer)["id"]


def intent_of(account: Account, invoice: Json) -> Json:
    found = account.objects.get(invoice.get("default_payment", ""))
    return account.objects[found["payment"][INTENT]] if found else {}


def require_idle(account: Account, invoice: Json) -> None:
    if intent_of(account, invoice).get("status") == "processing":
        raise Refusal(None, "The invoice has a payment that is still processing.")


def fail(account: Account, invoice: Json, token: str | None) -> None:
    if token and (intent := intent_of(account, invoice)):
        error = {"type": "card_error", "code": "card_declined", "advice_code": "try_again_later"}
        intent.update(status="requires_payment_method", last_payment_error=error)
        if token == payment_methods.NEEDS_AUTHENTICATION:
            intent.update(status="requires_action", last_payment_error=None)
        elif token == payment_methods.STOLEN:
            error["advice_code"] = "do_not_try_again"


def succeed(account: Account, invoice: Json) -> None:
    if not (intent := intent_of(account, invoice)):
        return
    amount = invoice["amount_due"]
    fields = {name: intent[name] for name in ("currency", "customer")} | {
        **{"amount": amount, "amount_captured": amount, "amount_refunded": 0},
        **{"captured": True, "paid": True, "status": "succeeded", INTENT: intent["id"]},
    }
    charge = account.add(CHARGE, "ch", fields, intent["customer"])
    intent.update(amount=amount, amount_received=amount, latest_charge=charge["id"])
    intent.update(status="succeeded", last_payment_error=None)
    account.objects[invoice["default_payment"]].update(status="paid", amount_paid=amount)


def charge_of(account: Account, invoice: Json) -> Json:
    return account.objects.get(intent_of(account, invoice).get("latest_charge", ""), {})


@route("POST /v1/refunds", "refund_create", takes="charge payment_intent amount reason")
def refund(account: Account, params: Json) -> Json:
    exactly_one(params, CHARGE, INTENT)
    name = params.get(CHARGE) or account.get(INTENT, params[INTENT]).get("latest_charge")
    charge = account.get(CHARGE, str(name))
    left = charge["amount"] - charge["amount_refunded"]
    if any(each["status"] != "won" for each in account.all(DISPUTE, charge["id"])):
        raise Refusal("charge_disputed", f"Charge {name} has been charged back.")
    if not left:
        raise Refusal("charge_already_refunded", f"Charge {name} has already been refunded.")
    amount = params.get("amount", left)
    if not 0 < amount <= left:
        raise invalid("amount", f"it must be between 1 and {left}")
    charge.update(amount_refunded=charge["amount_refunded"] + amount, refunded=amount == left)
    feed.announce(account, "charge.refunded", charge)
    fields = params | _about(charge) | {"amount": amount, "status": "succeeded"}
    return account.add("refund", "re", fields, charge["customer"])


def _about(charge: Json) -> Json:
    return {CHARGE: charge["id"], INTENT: charge[INTENT], "currency": charge["currency"]}


def dispute(account: Account, charge: Json, status: str) -> None:
    """Open a dispute of what is left of the charge, or move the one that it has."""
    if not (found := account.all(DISPUTE, charge["id"])):
        fields = {"amount": charge["amount"] - charge["amount_refunded"], "reason": "fraudulent"}
        made = account.add(
            DISPUTE, "du", fields | _about(charge) | {"status": status}, charge["id"]
        )
        charge["disputed"], found = True, [made]
        feed.announce(account, "charge.dispute.created", made)
    found[0]["status"] = status
    if status == "needs_response":
        feed.announce(account, "charge.dispute.funds_withdrawn", found[0])
    elif status in ("won", "lost", "warning_closed"):
        feed.announce(account, "charge.dispute.closed", found[0])
