"""Customers, the test clocks that they may live on, and the account itself."""

from tollbook.sandbox.stripe import agenda, collection, discounts, feed, payment_methods, taxes
from tollbook.sandbox.stripe.account import CADENCE, CUSTOMER, Account
from tollbook.sandbox.stripe.cycles import DAY
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, not_emulated
from tollbook.sandbox.stripe.routes import listable, retrievable, route

TEST_CLOCK = "test_helpers.test_clock"
_CLOCKS = "/v1/test_helpers/test_clocks"
_FIELDS = "name email description balance invoice_settings address tax tax_exempt"
_CARD = "default_payment_method"


def _checked(account: Account, params: Json, current: Json) -> Json:
    fields = without(params, "payment_method", "tax")
    settings = current["invoice_settings"] | params.get("invoice_settings", {})
    for card in (params.get("payment_method"), settings.get(_CARD)):
        payment_methods.check(account, current.get("id"), card, "payment_method")
    if "ip_address" in params.get("tax", {}):
        raise not_emulated("a tax location by IP address")
    at_once = params.get("tax", {}).get("validate_location") == "immediately"
    if at_once and not taxes.location(current | fields):
        raise taxes.no_location()
    return fields | {"invoice_settings": settings}


def _attach_default(account: Account, customer: Json) -> Json:
    settings = customer["invoice_settings"]
    settings[_CARD] = payment_methods.resolve(account, customer["id"], settings.get(_CARD))
    return customer


@route("POST /v1/customers", "customer_create", takes=f"{_FIELDS} test_clock payment_method")
def create(account: Account, params: Json) -> Json:
    if "test_clock" in params:
        account.get(TEST_CLOCK, params["test_clock"])
    defaults = {"balance": 0, "delinquent": False, "invoice_settings": {}, "tax_exempt": "none"}
    customer = account.add(CUSTOMER, "cus", defaults | _checked(account, params, defaults))
    payment_methods.resolve(account, customer["id"], params.get("payment_method"))
    return _attach_default(account, customer)


@route("GET /v1/customers", "customer_list")
def listing(account: Account, params: Json) -> Listing:
    present = (each for each in account.all(CUSTOMER) if not each.get("deleted"))
    return select(account, CUSTOMER, {"test_clock": None} | params, present)


@route("GET /v1/customers/{}", "customer_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    customer = account.get(CUSTOMER, id)
    if customer.get("discount") and not discounts.in_force(account, [customer["discount"]["id"]]):
        customer["discount"] = None
    return customer


@route("POST /v1/customers/{}", "customer_update", takes=_FIELDS)
def update(account: Account, params: Json, id: str) -> Json:
    customer = account.customer(retrieve(account, {}, id)["id"])
    return _attach_default(account, account.update(customer, _checked(account, params, customer)))


@route("DELETE /v1/customers/{}", "customer_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    """Subscriptions end without another invoice. Those already made stay, uncollected."""
    customer = account.get(CUSTOMER, id)
    if not customer.get("deleted"):
        for owner in (*account.all(CADENCE, id), *account.all("subscription", id)):
            account.schedule(owner["id"]).abandon(account)
            account.schedule(owner["id"]).tell(account)
        for invoice in account.all("invoice", id):
            collection.hold(invoice)
        feed.announce(account, "customer.deleted", customer)
        customer["deleted"] = True
    return customer


@route("GET /v1/account", "account_retrieve_current")
def own_account(account: Account, params: Json) -> Json:
    return {"id": "acct_sandbox", "object": "account", "country": "US", "default_currency": "usd"}


retrievable(_CLOCKS, TEST_CLOCK, TEST_CLOCK)
listable(_CLOCKS, TEST_CLOCK, TEST_CLOCK)


def _check_frozen_time(params: Json) -> None:
    if not 0 < params["frozen_time"] < 2**32:
        raise invalid("frozen_time", "it must be a Unix timestamp in seconds")


@route(f"POST {_CLOCKS}", f"{TEST_CLOCK}_create", takes="frozen_time name")
def create_clock(account: Account, params: Json) -> Json:
    if account.live:
        raise Refusal("testmode_only", "Test clocks exist only in test mode.")
    _check_frozen_time(params)
    fields = {"status": "ready", "deletes_after": account.now + 30 * DAY}
    return account.add(TEST_CLOCK, "clock", params | fields)


@route(f"POST {_CLOCKS}/{{}}/advance", f"{TEST_CLOCK}_advance")
def advance_clock(account: Account, params: Json, id: str) -> Json:
    clock = account.get(TEST_CLOCK, id)
    _check_frozen_time(params)
    if params["frozen_time"] <= clock["frozen_time"]:
        raise invalid("frozen_time", "it must be after the test clock's current time")
    agenda.run(account, id, params["frozen_time"])
    return clock


@route(f"DELETE {_CLOCKS}/{{}}", f"{TEST_CLOCK}_delete")
def delete_clock(account: Account, params: Json, id: str) -> Json:
    account.index[TEST_CLOCK, None].remove(account.get(TEST_CLOCK, id))
    for customer in account.all(CUSTOMER):
        if customer.get("test_clock") == id:
            delete(account, {}, customer["id"])
            customer["test_clock"] = None
    del account.objects[id]
    account.agenda.pop(id, None)
    return {"id": id, "object": TEST_CLOCK, "deleted": True}
