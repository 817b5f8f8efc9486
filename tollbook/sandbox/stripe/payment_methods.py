"""Cards. Each is made from one of Stripe's test tokens, which decides whether charges succeed."""

from tollbook.sandbox.stripe.account import CUSTOMER, Account
from tollbook.sandbox.stripe.cycles import utc
from tollbook.sandbox.stripe.paging import Listing, select
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, missing
from tollbook.sandbox.stripe.routes import retrievable, route

_KIND = "payment_method"
_PATH = "/v1/payment_methods"
WORKS = "pm_card_visa"
DECLINED = "pm_card_chargeCustomerFail"
NEEDS_AUTHENTICATION = "pm_card_authenticationRequired"
# The sandbox's own: a card that must not be retried, and a debit that takes days.
STOLEN, SLOW = "pm_sandbox_stolen", "pm_sandbox_slow"
_LAST_DIGITS = {WORKS: "4242", DECLINED: "0341", NEEDS_AUTHENTICATION: "3184"}
_LAST_DIGITS |= {STOLEN: "9979", SLOW: "6789"}

retrievable(_PATH, _KIND, _KIND)


def check(account: Account, customer: str | None, given: str | None, param: str) -> None:
    """A parameter may name a test token, or a card that is attached to the customer."""
    if given and given not in _LAST_DIGITS:
        found = account.objects.get(given, {})
        if found.get("object") != _KIND or not customer or found["customer"] != customer:
            message = f"The customer does not have a payment method with the ID {given}."
            raise Refusal("resource_missing", message, param=param)


def resolve(account: Account, customer: str, given: str | None) -> str | None:
    """The id of the card that a checked parameter names. A token is attached when first used."""
    if given not in _LAST_DIGITS:
        return given or None
    same = (each for each in _attached(account, customer) if each["token"] == given)
    return str((next(same, None) or _add(account, customer, given))["id"])


def _add(account: Account, customer: str, token: str) -> Json:
    card = {"brand": "visa", "funding": "credit", "last4": _LAST_DIGITS[token]}
    card_expiry = {"exp_month": 12, "exp_year": utc(account.now).year + 3}
    fields = {"type": "card", "card": card | card_expiry, "customer": customer, "token": token}
    return account.add(_KIND, "pm", fields, customer)


def _attached(account: Account, customer: str) -> list[Json]:
    return [each for each in account.all(_KIND, customer) if each["customer"]]


def chosen(account: Account, customer: str, *preferred: str | None) -> str | None:
    """The token of the card that a charge would use: the first preferred one, or the default."""
    payer = account.objects[customer]
    for id in (*preferred, payer["invoice_settings"].get("default_payment_method")):
        if id in _LAST_DIGITS:
            return id
        if id and account.objects[id]["customer"] and not payer.get("deleted"):
            return str(account.objects[id]["token"])
    return None


def decline(account: Account, token: str | None) -> Refusal | None:
    """Why a charge to that card fails, if it does."""
    if token in (WORKS, SLOW):
        return None
    if token is None:
        return Refusal(None, "There is no `default_payment_method` set on this Customer.", 402)
    code, message = "card_declined", "Your card was declined."
    if token == NEEDS_AUTHENTICATION:
        code = "invoice_payment_intent_requires_action"
        message = "This payment requires additional user action before it can be completed."
    named = account.switches.declined_pay_has_code
    return Refusal(code if named else None, message, 402, kind="card_error")


@route(f"POST {_PATH}/{{}}/attach", f"{_KIND}_attach", takes="customer")
def attach(account: Account, params: Json, id: str) -> Json:
    """An attached card is not the customer's default until it is made so."""
    if "customer" not in params:
        raise missing("customer")
    customer = account.customer(params["customer"])["id"]
    if id in _LAST_DIGITS:
        return _add(account, customer, id)
    if account.get(_KIND, id)["customer"] != customer:
        raise invalid("customer", "the payment method was detached, or is another customer's")
    return account.objects[id]


@route(f"POST {_PATH}/{{}}/detach", f"{_KIND}_detach")
def detach(account: Account, params: Json, id: str) -> Json:
    card = account.get(_KIND, id)
    if not card["customer"]:
        raise Refusal(None, "The payment method is not attached to a customer.")
    customer, name = account.objects[card["customer"]], "default_payment_method"
    if customer["invoice_settings"].get(name) == id:
        customer["invoice_settings"] = customer["invoice_settings"] | {name: None}
    for subscription in account.all("subscription", customer["id"]):
        if subscription.get(name) == id:
            subscription[name] = None
    card["customer"] = None
    return card


@route(f"GET {_PATH}", f"{_KIND}_list", takes="customer type")
def listing(account: Account, params: Json) -> Listing:
    customer = account.customer(params["customer"])["id"] if "customer" in params else ""
    return select(account, _KIND, params, _attached(account, customer))


@route("GET /v1/customers/{}/payment_methods", f"customer_{_KIND}_list", takes="type")
def list_own(account: Account, params: Json, id: str) -> Listing:
    return listing(account, params | {"customer": account.get(CUSTOMER, id)["id"]})
