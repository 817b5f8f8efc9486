"""Making, reading and changing v1 subscriptions, in Stripe's flexible billing mode."""

from fractions import Fraction

from tollbook.sandbox.stripe import (
    agenda,
    collection,
    discounts,
    payment_methods,
    schedules,
    subscription_items,
    subscription_periods,
    taxes,
)
from tollbook.sandbox.stripe.account import Account, merged_metadata
from tollbook.sandbox.stripe.cycles import DAY, HOUR, Cycle, seconds_of_day, utc
from tollbook.sandbox.stripe.invoices import INVOICE, Line
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import (
    Json,
    Refusal,
    at_most_one,
    invalid,
    missing,
    not_emulated,
)
from tollbook.sandbox.stripe.routes import route
from tollbook.sandbox.stripe.subscription_billing import ENDED, Span, SubscriptionSchedule
from tollbook.sandbox.stripe.subscription_items import SUBSCRIPTION

_PATH = "/v1/subscriptions"
_SHARED = (
    "items description proration_behavior payment_behavior off_session cancel_at_period_end "
    "cancel_at collection_method days_until_due default_payment_method discounts automatic_tax "
    "default_tax_rates trial_end trial_settings"
)
_STORED = ("metadata", "description", "days_until_due", "collection_method")
_CARD = "default_payment_method"
_CREATE = "subscription_create"


def _cycle(params: Json, recurring: Json, now: int) -> Cycle:
    at_most_one(params, "billing_cycle_anchor", "billing_cycle_anchor_config")
    interval, count, today = recurring["interval"], recurring["interval_count"], utc(now)
    if config := params.get("billing_cycle_anchor_config"):
        if interval not in ("month", "year"):
            raise invalid("billing_cycle_anchor_config", "it needs a monthly or yearly price")
        time = {
            name: config.get(name, getattr(today, name)) for name in ("hour", "minute", "second")
        }
        month, day = config.get("month", today.month), config["day_of_month"]
        return Cycle(interval, count, today.year, month, day, seconds_of_day(**time))
    anchor = params.get("billing_cycle_anchor", now)
    if not now <= anchor <= Cycle.anchored(interval, count, now).period(now)[1]:
        raise invalid("billing_cycle_anchor", "it must be in the future, within one period")
    return Cycle.anchored(interval, count, anchor)


def _trial_end(params: Json, now: int) -> int:
    """When billing is to begin: now, unless the parameters ask for a trial."""
    at_most_one(params, "trial_end", "trial_period_days")
    end = params.get("trial_end", now + params.get("trial_period_days", 0) * DAY)
    if end != "now" and not now <= end <= now + 730 * DAY:
        raise invalid("trial_end", "it must be in the future, within two years")
    return now if end == "now" else int(end)


def _settings(
    account: Account, customer: Json, params: Json, current: Json, prices: list[Json]
) -> Json:
    """The checked fields to store for the parameters that creating and updating share."""
    fields = {name: params[name] for name in _STORED if name in params}
    if fields.get("collection_method") == "charge_automatically":
        fields.setdefault("days_until_due", None)
    fields |= taxes.read(account, params, current)
    merged, now = current | fields, account.time_of(customer["id"])
    days = merged.get("days_until_due")
    if (merged.get("collection_method") == "send_invoice") != (days is not None) or (days or 0) < 0:
        raise invalid("days_until_due", "it goes with send_invoice, and only with it")
    if taxes.is_automatic(fields) and not taxes.location(customer):
        raise taxes.no_location()
    for price in prices if taxes.is_automatic(merged) else ():
        taxes.check_behaviour(account, price)
    if "trial_settings" in params:
        given = params["trial_settings"]["end_behavior"]
        if given.get("billing_cycle_anchor") == "unchanged":
            raise not_emulated("a trial that keeps the anchor")
        fields["trial_settings"] = {
            "end_behavior": current["trial_settings"]["end_behavior"] | given
        }
    at_most_one(params, "cancel_at", "cancel_at_period_end")
    for name, moment in (
        ("cancel_at", params.get("cancel_at")),
        ("resumes_at", (params.get("pause_collection") or {}).get("resumes_at")),
    ):
        if isinstance(moment, int) and not now < moment < 2**32:
            raise invalid(name, "it must be in the future")
    merged_metadata(current.get("metadata", {}), params.get("metadata", {}), v2=False)
    payment_methods.check(account, customer["id"], params.get(_CARD), _CARD)
    return fields


def _store(
    account: Account,
    schedule: SubscriptionSchedule,
    params: Json,
    fields: Json,
    coupons: list[Json],
) -> None:
    subscription = account.update(account.objects[schedule.id], fields)
    schedule.sends_invoices = subscription["collection_method"] == "send_invoice"
    if _CARD in params:
        subscription[_CARD] = payment_methods.resolve(account, schedule.customer, params[_CARD])
    if "discounts" in params:
        owner = {"subscription": schedule.id}
        schedule.discounts = discounts.redeem(account, schedule.customer, coupons, **owner)


@route(
    f"POST {_PATH}",
    "subscription_create",
    takes=f"{_SHARED} customer currency billing_cycle_anchor billing_cycle_anchor_config "
    "backdate_start_date billing_mode trial_period_days",
)
def create(account: Account, params: Json) -> Json:
    for name in ("customer", "items"):
        if name not in params:
            raise missing(name)
    if params.get("billing_mode", {}).get("type") == "classic":
        raise not_emulated("the classic billing mode")
    customer = account.customer(params["customer"])
    now = account.time_of(customer["id"])
    start, billed_from = params.get("backdate_start_date", now), _trial_end(params, now)
    if not 0 < start <= now:
        raise invalid("backdate_start_date", "it must be in the past")
    chosen = [subscription_items.read_price(account, each) for each in params["items"]]
    subscription_items.check_together(chosen)
    currency = chosen[0]["currency"]
    if {params.get("currency", currency), customer.get("currency") or currency} != {currency}:
        raise invalid("currency", "the customer, the subscription and its prices must share one")
    cycle = _cycle(params, chosen[0]["recurring"], billed_from)
    begins, ends = cycle.period(billed_from)
    defaults = {
        "billing_cycle_anchor": begins if begins == billed_from else ends,
        "billing_cycle_anchor_config": params.get("billing_cycle_anchor_config"),
        "billing_mode": {"type": "flexible"},
        "collection_method": "charge_automatically",
        "currency": currency,
        "customer": customer["id"],
        "invoice_settings": {"issuer": {"type": "self"}},
        "start_date": start,
        "test_clock": account.clock_of(customer["id"]),
        "trial_settings": {"end_behavior": {"missing_payment_method": "create_invoice"}},
    }
    fields = _settings(account, customer, params, defaults, chosen)
    coupons = discounts.check(account, customer["id"], currency, params.get("discounts", []))
    sends = params.get("collection_method") == "send_invoice"
    schedule = SubscriptionSchedule("", customer["id"], cycle, start, sends, currency)
    schedule.trial = (start, billed_from) if billed_from > now else None
    schedule.spans = [
        Span("", price, given.get("quantity", 1), start)
        for given, price in zip(params["items"], chosen, strict=True)
    ]
    charged = _check_payable(account, schedule, params, coupons)

    schedule.id = account.add(SUBSCRIPTION, "sub", defaults, customer["id"])["id"]
    account.subscriptions[schedule.id], customer["currency"] = schedule, currency
    _store(account, schedule, params, fields, coupons)
    schedule.spans = []
    for given, price in zip(params["items"], chosen, strict=True):
        subscription_items.add(account, schedule, given, price, start)
    subscription_periods.set_end(account, schedule, params)
    schedules.enqueue(account, schedule, after=now)
    _first_invoice(account, schedule, params, charged)
    schedule.tell(account)
    return account.objects[schedule.id]


def _first_fees(account: Account, schedule: SubscriptionSchedule, params: Json) -> list[Line]:
    """A first period that is not whole is prorated, or free with proration_behavior=none."""
    now = account.time_of(schedule.customer)
    if schedule.trial:
        return [schedule.fee(account, span, Fraction(0), schedule.trial) for span in schedule.spans]
    begins = schedule.cycle.period(now)[0]
    if params.get("proration_behavior") == "none" and begins != now:
        return []
    return schedule.fees(account, *schedule.share_from(max(schedule.open_from, begins)))


def _check_payable(
    account: Account, schedule: SubscriptionSchedule, params: Json, coupons: list[Json]
) -> bool:
    """Whether the subscription begins with a charge."""
    fees, ids = _first_fees(account, schedule, params), [each["id"] for each in coupons]
    if not subscription_items.needs_charge(account, schedule, fees, ids):
        return False
    behaviour = params.get("payment_behavior")
    card = payment_methods.chosen(account, schedule.customer, params.get(_CARD))
    if card is None and behaviour != "default_incomplete":
        message = "This customer has no attached payment source or default payment method."
        raise Refusal("resource_missing", message)
    if behaviour == "error_if_incomplete" and (declined := payment_methods.decline(account, card)):
        raise declined
    return True


def _first_invoice(
    account: Account, schedule: SubscriptionSchedule, params: Json, charged: bool
) -> None:
    now, fees = account.time_of(schedule.customer), _first_fees(account, schedule, params)
    waits = charged and params.get("payment_behavior") == "default_incomplete"
    schedule.standing = "incomplete" if charged else "current"
    taken: list[str] | None = [] if schedule.trial else None
    made = schedules.issue(account, schedule, fees, (now, now), _CREATE, taken=taken, hold=waits)
    if waits:
        collection.finalize(account, made[0])
    if schedule.standing == "incomplete":
        agenda.plan(account, schedule.customer, now + 23 * HOUR, expire, schedule.id)


@agenda.task
def expire(account: Account, id: str) -> None:
    first = account.all(INVOICE, id)[0]
    if account.subscriptions[id].standing == "incomplete" and first["status"] == "open":
        collection.void(account, first)


@route(f"GET {_PATH}/{{}}", "subscription_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    return account.subscriptions[account.get(SUBSCRIPTION, id)["id"]].view(account)


@route(
    f"GET {_PATH}",
    "subscription_list",
    takes="customer price status created collection_method test_clock",
)
def listing(account: Account, params: Json) -> Listing:
    if "customer" in params:
        account.customer(params["customer"])
    if "price" in params:
        account.get("price", params["price"])

    def shown(schedule: SubscriptionSchedule) -> bool:
        if "price" in params and all(s.price["id"] != params["price"] for s in schedule.current):
            return False
        status, wanted = schedule.status(account.time_of(schedule.customer)), params.get("status")
        if wanted is None:
            return status != "canceled"
        return wanted in ("all", status) or (wanted == "ended" and status in ENDED)

    stored = account.all(SUBSCRIPTION, params.get("customer"))
    chosen = [each for each in stored if shown(account.subscriptions[each["id"]])]
    filters = without(params, "price", "status")
    if "customer" not in params:
        filters.setdefault("test_clock", None)
    found = select(account, SUBSCRIPTION, filters, chosen)
    return Listing(found.items, view=lambda each: retrieve(account, {}, each["id"]))


@route(
    f"POST {_PATH}/{{}}",
    "subscription_update",
    takes=f"{_SHARED} proration_date pause_collection billing_cycle_anchor",
)
def update(account: Account, params: Json, id: str) -> Json:
    subscription = retrieve(account, {}, id)
    schedule, customer = account.subscriptions[id], account.objects[subscription["customer"]]
    now = account.time_of(customer["id"])
    if params.keys() - {"metadata"}:
        subscription_items.open_schedule(account, id)
    if subscription["status"] == "incomplete" and params.keys() - {"metadata", _CARD}:
        raise Refusal(None, "An incomplete subscription can change only its metadata and its card.")
    anchor = _trial_end(params, now)
    restarts = subscription_periods.resets_anchor(params, "unchanged") or anchor > now
    restarts |= "trial_end" in params and schedule.in_trial(now)
    if restarts and subscription["status"] == "paused":
        raise Refusal(None, "A paused subscription gets a new period only by being resumed.")
    steps = subscription_items.check_change(account, schedule, params.get("items", []), params)
    prices = [span.price for span in schedule.current] + [s.price for s in steps if s.price]
    fields = _settings(account, customer, params, subscription, prices)
    given = params.get("discounts", [])
    coupons = discounts.check(account, customer["id"], schedule.currency, given)

    _store(account, schedule, params, fields, coupons)
    if "pause_collection" in params:
        schedules.pause_collection(account, schedule, params["pause_collection"] or None)
    subscription_items.apply_change(account, schedule, steps, params)
    if restarts:
        prorate = params.get("proration_behavior") != "none"
        subscription_periods.restart(account, schedule, anchor, prorate)
    subscription_periods.set_end(account, schedule, params)
    schedule.tell(account)
    return subscription
