"""Who pays (billing profiles), when (cadences) and how (collection settings)."""

from tollbook.sandbox.stripe import cadence_discounts, payment_methods, schedules, taxes
from tollbook.sandbox.stripe.account import CADENCE, CUSTOMER, PLAN_SUBSCRIPTION, PROFILE, Account
from tollbook.sandbox.stripe.cycles import DAY, Cycle, iso, seconds_of_day, utc
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.plan_billing import CadenceSchedule
from tollbook.sandbox.stripe.refusal import Json, Refusal, at_most_one, invalid, not_emulated
from tollbook.sandbox.stripe.routes import listable, retrievable, route

_COLLECTION = "v2.billing.collection_setting"
_BILL = "v2.billing.bill_setting"
_CARD = "default_payment_method"
_PATH = "/v2/billing/cadences"

retrievable("/v2/billing/profiles", PROFILE, PROFILE)
retrievable("/v2/billing/collection_settings", _COLLECTION, _COLLECTION)
listable("/v2/billing/collection_settings", _COLLECTION, _COLLECTION)
retrievable("/v2/billing/bill_settings", _BILL, _BILL)
listable("/v2/billing/bill_settings", _BILL, _BILL)


def check_customer(account: Account, id: str) -> None:
    found = account.objects.get(id)
    if found is None or found["object"] != CUSTOMER or found.get("deleted"):
        raise Refusal("customer_not_found", f"No such customer: '{id}'", 404)


def check_profile(account: Account, customer: str, params: Json) -> None:
    check_customer(account, customer)
    payment_methods.check(account, customer, params.get(_CARD), _CARD)


def _attach_card(account: Account, profile: Json) -> Json:
    profile[_CARD] = payment_methods.resolve(account, profile["customer"], profile.get(_CARD))
    return profile


def _claim_profile_key(account: Account, customer: str, params: Json, own: Json | None) -> None:
    try:
        account.claim_key(params, account.all(PROFILE, customer), own)
    except Refusal as taken:
        raise Refusal("lookup_key_already_exists_for_billing_profile", str(taken)) from None


@route("POST /v2/billing/profiles", f"{PROFILE}_create")
def create_profile(account: Account, params: Json) -> Json:
    check_profile(account, params["customer"], params)
    _claim_profile_key(account, params["customer"], params, None)
    profile = account.add(PROFILE, "bilp", params | {"status": "active"}, params["customer"])
    return _attach_card(account, profile)


@route("POST /v2/billing/profiles/{}", f"{PROFILE}_update")
def update_profile(account: Account, params: Json, id: str) -> Json:
    profile = account.get(PROFILE, id)
    _claim_profile_key(account, profile["customer"], params, profile)
    check_profile(account, profile["customer"], params)
    return _attach_card(account, account.update(profile, params))


@route("GET /v2/billing/profiles", f"{PROFILE}_list")
def list_profiles(account: Account, params: Json) -> Listing:
    at_most_one(params, "customer", "default_payment_method", "lookup_keys")
    found = select(account, PROFILE, params, account.all(PROFILE, params.get("customer")))
    return Listing(found.items, default_size=10)


@route("POST /v2/billing/collection_settings", f"{_COLLECTION}_create")
def create_collection(account: Account, params: Json) -> Json:
    account.claim_key(params, account.all(_COLLECTION))
    version = account.new_id("bclsetv")
    fields = {"collection_method": "automatic", "live_version": version, "latest_version": version}
    return account.add(_COLLECTION, "bclset", fields | params)


@route("POST /v2/billing/bill_settings", f"{_BILL}_create")
def create_bill_setting(account: Account, params: Json) -> Json:
    account.claim_key(params, account.all(_BILL))
    if wait := params.get("invoice", {}).get("time_until_due"):
        Cycle.anchored(wait["interval"], wait["interval_count"], account.now)
    version = account.new_id("bblsetv")
    return account.add(
        _BILL, "bblset", params | {"live_version": version, "latest_version": version}
    )


def read_settings(account: Account, settings: Json) -> bool:
    """Check a cadence's settings, and say whether its invoices are sent rather than charged."""
    if "bill" in settings:
        bill = account.get(_BILL, settings["bill"]["id"])
        if bill.get("calculation", {}).get("tax", {}).get("type") == "automatic":
            taxes.check_active(account)
    if "collection" not in settings:
        return False
    method: str = account.get(_COLLECTION, settings["collection"]["id"])["collection_method"]
    return method == "send_invoice"


def read_cycle(given: Json, now: int) -> tuple[Cycle, Json]:
    """A billing cycle, and its wire form. Whatever is left out is taken from `now`."""
    interval, count, today = given["type"], given.get("interval_count", 1), utc(now)
    if others := given.keys() - {"type", "interval_count", interval}:
        raise invalid("billing_cycle", f"{others.pop()} does not go with type={interval}")
    time = {"hour": today.hour, "minute": today.minute, "second": today.second}
    defaults: dict[str, Json] = {
        "day": {},
        "week": {"day_of_week": today.isoweekday()},
        "month": {"day_of_month": today.day},
        "year": {"day_of_month": today.day, "month_of_year": today.month},
    }
    details = defaults[interval] | {"time": time} | given.get(interval, {})
    second = seconds_of_day(**details["time"])
    if interval in ("day", "week"):
        weekday = details.get("day_of_week", today.isoweekday())
        if not 1 <= weekday <= 7:
            raise invalid("day_of_week", "it must be between 1 and 7")
        anchor = (now // DAY + weekday - today.isoweekday()) * DAY + second
        cycle = Cycle.anchored(interval, count, anchor)
    else:
        if interval == "month" and count < 2 and "month_of_year" in details:
            raise invalid("month_of_year", "it needs an interval_count of 2 or more")
        month = details.get("month_of_year", today.month)
        cycle = Cycle(interval, count, today.year, month, details["day_of_month"], second)
    return cycle, {"type": interval, "interval_count": count, interval: details}


@route(f"POST {_PATH}", f"{CADENCE}_create", takes="billing_cycle payer lookup_key settings")
def create(account: Account, params: Json) -> Json:
    customer = account.get(PROFILE, params["payer"]["billing_profile"])["customer"]
    check_customer(account, customer)
    account.claim_key(params, account.all(CADENCE))
    now = account.time_of(customer)
    cycle, shown = read_cycle(params["billing_cycle"], now)
    sends = read_settings(account, params.get("settings", {}))
    fields = {
        "billing_cycle": shown,
        "payer": params["payer"] | {"type": "customer", "customer": customer},
        "status": "active",
        "test_clock": account.clock_of(customer),
    }
    cadence = account.add(CADENCE, "bc", params | fields, customer)
    schedule = CadenceSchedule(cadence["id"], customer, cycle, now, sends)
    account.cadences[cadence["id"]] = schedule
    schedules.enqueue(account, schedule)
    schedule.tell(account)
    return _view(account, cadence)


def _view(account: Account, cadence: Json) -> Json:
    schedule = account.cadences[cadence["id"]]
    end = schedule.cycle.period(account.time_of(schedule.customer))[1]
    return cadence | {"next_billing_date": iso(end) if cadence["status"] == "active" else None}


@route(f"GET {_PATH}/{{}}", f"{CADENCE}_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    shown, included = _view(account, account.get(CADENCE, id)), params.get("include", ())
    if "settings_data" in included:
        raise not_emulated("settings_data")
    if "invoice_discount_rules" in included:
        shown["invoice_discount_rules"] = cadence_discounts.rules(account, account.cadences[id])
    return shown


@route(f"GET {_PATH}", f"{CADENCE}_list", takes="payer lookup_keys test_clock")
def listing(account: Account, params: Json) -> Listing:
    at_most_one(params, "payer", "lookup_keys", "test_clock")
    cadences = account.all(CADENCE, params.get("payer", {}).get("customer"))
    found = select(account, CADENCE, without(params, "payer"), cadences)
    return Listing(found.items, view=lambda each: _view(account, each))


@route(f"POST {_PATH}/{{}}", f"{CADENCE}_update", takes="lookup_key settings")
def update(account: Account, params: Json, id: str) -> Json:
    cadence = account.get(CADENCE, id)
    account.claim_key(params, account.all(CADENCE), cadence)
    if "settings" in params:
        schedule, settings = account.cadences[id], cadence.get("settings", {}) | params["settings"]
        schedule.sends_invoices = read_settings(account, settings)
        params = params | {"settings": settings}
    return _view(account, account.update(cadence, params))


@route(f"POST {_PATH}/{{}}/cancel", f"{CADENCE}_cancel", takes="")
def cancel(account: Account, params: Json, id: str) -> Json:
    cadence, schedule = account.get(CADENCE, id), account.cadences[id]
    now = account.time_of(schedule.customer)
    if any(each.is_active(now) for each in schedule.enrolments):
        message = f"The cadence still has an active {PLAN_SUBSCRIPTION}."
        raise Refusal("billing_cadence_active", message)
    if cadence["status"] == "active":
        cadence["status"], schedule.ended = "canceled", now
        schedule.tell(account)
    return _view(account, cadence)
