"""v1 subscriptions, in Stripe's flexible billing mode."""

from tollbook.sandbox.stripe import collection, customers, invoices, schedules, subscription_items
from tollbook.sandbox.stripe.account import Account, merged_metadata
from tollbook.sandbox.stripe.cycles import Cycle, seconds_of_day, utc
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
from tollbook.sandbox.stripe.subscription_billing import Span, SubscriptionSchedule
from tollbook.sandbox.stripe.subscription_items import SUBSCRIPTION, view

_PATH = "/v1/subscriptions"
_SHARED = (
    "items description proration_behavior payment_behavior off_session cancel_at_period_end "
    "collection_method days_until_due"
)
_STORED = ("metadata", "description", "days_until_due", "collection_method")
_STATUSES = {None: ("active",), "all": ("active", "canceled"), "ended": ("canceled",)}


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


def _sends_invoices(fields: Json) -> bool:
    sends = fields.get("collection_method") == "send_invoice"
    if sends != (fields.get("days_until_due") is not None):
        raise invalid("days_until_due", "it goes with send_invoice, and only with it")
    return sends


@route(
    f"POST {_PATH}",
    "subscription_create",
    takes=f"{_SHARED} customer currency billing_cycle_anchor billing_cycle_anchor_config "
    "backdate_start_date billing_mode",
)
def create(account: Account, params: Json) -> Json:
    for name in ("customer", "items"):
        if name not in params:
            raise missing(name)
    if params.get("billing_mode", {}).get("type") == "classic":
        raise not_emulated("the classic billing mode")
    customer = customers.existing(account, params["customer"])
    now = account.time_of(customer["id"])
    start = params.get("backdate_start_date", now)
    if not 0 < start <= now:
        raise invalid("backdate_start_date", "it must be in the past")
    chosen = [subscription_items.read_price(account, each) for each in params["items"]]
    subscription_items.check_together(chosen)
    currency = chosen[0]["currency"]
    if {params.get("currency", currency), customer.get("currency") or currency} != {currency}:
        raise invalid("currency", "the customer, the subscription and its prices must share one")
    cycle = _cycle(params, chosen[0]["recurring"], now)
    sends = _sends_invoices(params)
    schedule = SubscriptionSchedule("", customer["id"], cycle, start, sends, currency)
    _check_payable(account, schedule, params, chosen, now)

    begins, ends = cycle.period(now)
    fields = {name: params[name] for name in _STORED if name in params}
    fields |= {
        "billing_cycle_anchor": now if begins == now else ends,
        "billing_cycle_anchor_config": params.get("billing_cycle_anchor_config"),
        "billing_mode": {"type": "flexible"},
        "collection_method": "send_invoice" if sends else "charge_automatically",
        "currency": currency,
        "customer": customer["id"],
        "invoice_settings": {"issuer": {"type": "self"}},
        "start_date": start,
        "status": "active",
        "test_clock": account.clock_of(customer["id"]),
    }
    subscription = account.add(SUBSCRIPTION, "sub", fields, customer["id"])
    schedule.id, customer["currency"] = subscription["id"], currency
    account.subscriptions[schedule.id] = schedule
    for given, price in zip(params["items"], chosen, strict=True):
        subscription_items.add(account, schedule, given, price, start)
    fees = _first_fees(account, schedule, schedule.spans, params, now)
    schedules.issue(account, schedule, fees, (now, now), "subscription_create")
    schedules.enqueue(account, schedule, after=now)
    _set_end(account, schedule, params)
    return view(account, subscription)


def _first_fees(
    account: Account, schedule: SubscriptionSchedule, spans: list[Span], params: Json, now: int
) -> list[invoices.Line]:
    """A first period that is not whole is prorated, or free with proration_behavior=none."""
    begins = schedule.cycle.period(now)[0]
    share, period = schedule.share_from(max(schedule.open_from, begins))
    if params.get("proration_behavior") == "none" and begins != now:
        return []
    return [schedule.fee(account, span, share, period) for span in spans if not span.meter]


def _check_payable(
    account: Account, schedule: SubscriptionSchedule, params: Json, chosen: list[Json], now: int
) -> None:
    spans = [
        Span("", price, given.get("quantity", 1), now)
        for given, price in zip(params["items"], chosen, strict=True)
    ]
    due = sum(each.fields["amount"] for each in _first_fees(account, schedule, spans, params, now))
    if not due or schedule.sends_invoices:
        return
    if params.get("payment_behavior") == "default_incomplete":
        raise not_emulated("payment intents")
    if not collection.can_be_charged(account.objects[schedule.customer]):
        message = "This customer has no attached payment source or default payment method."
        raise Refusal("resource_missing", message)


def _set_end(account: Account, schedule: SubscriptionSchedule, params: Json) -> None:
    if "cancel_at_period_end" in params:
        now, wanted = account.time_of(schedule.customer), params["cancel_at_period_end"]
        schedule.ended = schedule.cycle.period(now)[1] if wanted else None
        account.objects[schedule.id].update(
            cancel_at_period_end=wanted,
            cancel_at=schedule.ended,
            canceled_at=now if wanted else None,
        )


@route(f"GET {_PATH}/{{}}", "subscription_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    return view(account, account.get(SUBSCRIPTION, id))


@route(
    f"GET {_PATH}",
    "subscription_list",
    takes="customer price status created collection_method test_clock",
)
def listing(account: Account, params: Json) -> Listing:
    if "customer" in params:
        customers.existing(account, params["customer"])
    if "price" in params:
        account.get("price", params["price"])
    status = params.get("status")
    wanted = _STATUSES.get(status, (status,))
    chosen = [
        each
        for each in account.all(SUBSCRIPTION, params.get("customer"))
        if subscription_items.refresh(account, each)["status"] in wanted
        and ("price" not in params or _has_price(account, each, params["price"]))
    ]
    filters = without(params, "price", "status")
    if "customer" not in params:
        filters.setdefault("test_clock", None)
    found = select(account, SUBSCRIPTION, filters, chosen)
    return Listing(found.items, view=lambda each: view(account, each))


def _has_price(account: Account, subscription: Json, price: str) -> bool:
    spans = account.subscriptions[subscription["id"]].spans
    return any(span.end is None and span.price["id"] == price for span in spans)


@route(f"POST {_PATH}/{{}}", "subscription_update", takes=f"{_SHARED} proration_date")
def update(account: Account, params: Json, id: str) -> Json:
    schedule = subscription_items.open_schedule(account, id)
    subscription = account.objects[id]
    changes = {name: params[name] for name in _STORED if name in params}
    if changes.get("collection_method") == "charge_automatically":
        changes.setdefault("days_until_due", None)
    sends = _sends_invoices(subscription | changes)
    merged_metadata(subscription["metadata"], params.get("metadata", {}), v2=False)
    if "items" in params:
        subscription_items.change(account, schedule, params["items"], params)
    schedule.sends_invoices = sends
    _set_end(account, schedule, params)
    return view(account, account.update(subscription, changes))


@route(f"DELETE {_PATH}/{{}}", "subscription_cancel", takes="invoice_now")
def cancel(account: Account, params: Json, id: str) -> Json:
    """Without `invoice_now`, the usage of the current period is never billed."""
    schedule = subscription_items.open_schedule(account, id)
    now = account.time_of(schedule.customer)
    while (end := schedule.cycle.period(schedule.open_from)[1]) <= now:
        schedule.close(account, end)
    schedule.ended = now
    if params.get("invoice_now"):
        schedule.close(account, now)
    schedule.abandon(account)
    account.objects[id]["canceled_at"] = now
    return view(account, account.objects[id])
