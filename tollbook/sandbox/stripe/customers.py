"""Customers, the test clocks that they may live on, and the account itself."""

from tollbook.sandbox.stripe import agenda
from tollbook.sandbox.stripe.account import CUSTOMER, Account
from tollbook.sandbox.stripe.cycles import DAY
from tollbook.sandbox.stripe.paging import Listing, select
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid
from tollbook.sandbox.stripe.routes import listable, retrievable, route

TEST_CLOCK = "test_helpers.test_clock"
_CLOCKS = "/v1/test_helpers/test_clocks"
_FIELDS = "name email description balance invoice_settings"


def add_customer(account: Account, fields: Json) -> Json:
    return account.add(CUSTOMER, "cus", {"balance": 0, "invoice_settings": {}} | fields)


def existing(account: Account, id: str) -> Json:
    """A customer named in a parameter, where a wrong id is a 400 rather than a 404."""
    found = account.objects.get(id)
    if found is None or found["object"] != CUSTOMER or found.get("deleted"):
        raise Refusal("resource_missing", f"No such customer: '{id}'", param="customer")
    return found


@route("POST /v1/customers", "customer_create", takes=f"{_FIELDS} test_clock payment_method")
def create(account: Account, params: Json) -> Json:
    if "test_clock" in params:
        account.get(TEST_CLOCK, params["test_clock"])
    params.pop("payment_method", None)
    return add_customer(account, params)


@route("GET /v1/customers", "customer_list")
def listing(account: Account, params: Json) -> Listing:
    present = (each for each in account.all(CUSTOMER) if not each.get("deleted"))
    return select(account, CUSTOMER, {"test_clock": None} | params, present)


@route("GET /v1/customers/{}", "customer_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    customer = account.get(CUSTOMER, id)
    return {"id": id, "object": CUSTOMER, "deleted": True} if customer.get("deleted") else customer


@route("POST /v1/customers/{}", "customer_update", takes=_FIELDS)
def update(account: Account, params: Json, id: str) -> Json:
    account.get(CUSTOMER, id)
    return account.update(existing(account, id), params)


@route("DELETE /v1/customers/{}", "customer_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    account.get(CUSTOMER, id)["deleted"] = True
    for schedule in (*account.cadences.values(), *account.subscriptions.values()):
        if schedule.customer == id:
            schedule.abandon(account)
    return retrieve(account, params, id)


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
