"""The items of a v1 subscription, and changes to them in the middle of a period."""

from tollbook.sandbox.stripe import schedules
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.paging import Listing, embedded, without
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, missing, not_emulated
from tollbook.sandbox.stripe.routes import route
from tollbook.sandbox.stripe.subscription_billing import Span, SubscriptionSchedule

SUBSCRIPTION = "subscription"
_ITEM = "subscription_item"
_PATH = "/v1/subscription_items"
_OPTIONS = ("proration_behavior", "proration_date", "payment_behavior")
_TAKES = " ".join(("price", "quantity", *_OPTIONS))


def refresh(account: Account, subscription: Json) -> Json:
    schedule = account.subscriptions[subscription["id"]]
    if schedule.ended is not None and schedule.ended <= account.time_of(schedule.customer):
        subscription.update(status="canceled", ended_at=schedule.ended)
    return subscription


def view(account: Account, subscription: Json) -> Json:
    id = refresh(account, subscription)["id"]
    subscription["items"] = embedded(f"{_PATH}?subscription={id}", _items(account, id))
    for invoice in account.all("invoice", id)[-1:]:
        subscription["latest_invoice"] = invoice["id"]
    return subscription


def _items(account: Account, subscription: str) -> list[Json]:
    schedule = account.subscriptions[subscription]
    now = account.time_of(schedule.customer)
    start, end = schedule.cycle.period(min(now, (schedule.ended or now + 1) - 1))
    start = max(start, account.objects[subscription]["start_date"])
    items = []
    for span in schedule.spans:
        if span.end is None:
            price, item = span.price, account.objects[span.item]
            amounts = {
                "amount": price["unit_amount"],
                "amount_decimal": price["unit_amount_decimal"],
            }
            item.update(
                price=price,
                plan=price | price["recurring"] | amounts | {"object": "plan"},
                quantity=None if span.meter else span.quantity,
                current_period_start=start,
                current_period_end=end,
            )
            items.append(item)
    return sorted(items, key=lambda item: account.order[item["id"]])


def open_schedule(account: Account, id: str) -> SubscriptionSchedule:
    if refresh(account, account.get(SUBSCRIPTION, id))["status"] == "canceled":
        raise Refusal(None, f"The subscription {id} is canceled and cannot be changed.")
    return account.subscriptions[id]


def read_price(account: Account, given: Json, current: Span | None = None) -> Json:
    if others := given.keys() - {"id", "price", "quantity", "metadata", "deleted", "clear_usage"}:
        raise not_emulated(f"{', '.join(sorted(others))} on subscription items")
    if current and given.get("price", current.price["id"]) == current.price["id"]:
        price = current.price
    elif "price" not in given:
        raise missing("items[price]")
    else:
        price = account.get("price", given["price"])
        if not price["active"] or not account.objects[price["product"]]["active"]:
            raise invalid("price", f"{price['id']} or its product is inactive")
        if not price["recurring"]:
            raise invalid("price", f"{price['id']} is not recurring")
    if "quantity" in given and (price["recurring"]["meter"] or given["quantity"] < 0):
        raise invalid("quantity", "it cannot be negative, or be set for a metered price")
    return price


def check_together(prices: list[Json]) -> None:
    if not 1 <= len(prices) <= 20:
        raise invalid("items", "a subscription has between 1 and 20")
    if len({each["id"] for each in prices}) < len(prices):
        raise invalid("items", "two of them have the same price")
    _check_alike(prices)


def _check_alike(prices: list[Json]) -> None:
    if len({each["currency"] for each in prices}) > 1:
        raise invalid("items", "their prices must share one currency")
    cycles = {(p["recurring"]["interval"], p["recurring"]["interval_count"]) for p in prices}
    if len(cycles) > 1:
        raise not_emulated("prices of different intervals in one subscription")


def add(
    account: Account, schedule: SubscriptionSchedule, given: Json, price: Json, at: int
) -> Span:
    if "id" in given:
        item = account.update(account.objects[given["id"]], {"metadata": given.get("metadata", {})})
    else:
        fields = {"subscription": schedule.id, "metadata": given.get("metadata", {})}
        item = account.add(_ITEM, "si", fields, schedule.customer)
    schedule.spans.append(Span(item["id"], price, given.get("quantity", 1), at))
    return schedule.spans[-1]


def change(
    account: Account, schedule: SubscriptionSchedule, edits: list[Json], options: Json
) -> None:
    """Add, edit or delete items, and prorate the licensed ones."""
    now = account.time_of(schedule.customer)
    prorated_at = options.get("proration_date", now)
    if schedule.cycle.period(prorated_at) != schedule.cycle.period(now):
        raise invalid("proration_date", "it must be within the current period")
    current = {span.item: span for span in schedule.spans if span.end is None}
    steps = []
    for given in edits:
        if "id" in given and given["id"] not in current:
            raise Refusal("resource_missing", f"No such subscription item: '{given['id']}'", 404)
        old = current.pop(given["id"]) if "id" in given else None
        steps.append(
            (given, old, None if given.get("deleted") else read_price(account, given, old))
        )
    prices = [span.price for span in current.values()] + [price for *_, price in steps if price]
    check_together(prices)
    _check_alike([prices[0], schedule.spans[0].price])

    share, period = schedule.share_from(prorated_at)
    lines = []
    for given, old, price in steps:
        if old and price is old.price and given.get("quantity", old.quantity) == old.quantity:
            account.update(account.objects[old.item], {"metadata": given.get("metadata", {})})
            continue
        if old:
            old.end = old.start if old.meter and given.get("clear_usage") else now
            lines += [] if old.meter else [schedule.fee(account, old, -share, period)]
        if price:
            new = add(account, schedule, given, price, now)
            lines += [] if new.meter else [schedule.fee(account, new, share, period)]
    behaviour = options.get("proration_behavior", "create_prorations")
    if behaviour == "always_invoice":
        schedules.issue(account, schedule, lines, (now, now), "subscription_update")
    elif behaviour == "create_prorations":
        schedule.waiting += [(now, line) for line in lines]


@route(f"GET {_PATH}", f"{_ITEM}_list")
def listing(account: Account, params: Json) -> Listing:
    return Listing(_items(account, account.get(SUBSCRIPTION, params["subscription"])["id"]))


@route(f"GET {_PATH}/{{}}", f"{_ITEM}_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    item = account.get(_ITEM, id)
    if not any(each is item for each in _items(account, item["subscription"])):
        raise Refusal("resource_missing", f"No such subscription item: '{id}'", 404)
    return item


@route(f"POST {_PATH}", f"{_ITEM}_create", takes=f"subscription {_TAKES}")
def create(account: Account, params: Json) -> Json:
    schedule = open_schedule(account, params["subscription"])
    change(account, schedule, [without(params, "subscription", *_OPTIONS)], params)
    return retrieve(account, {}, schedule.spans[-1].item)


@route(f"POST {_PATH}/{{}}", f"{_ITEM}_update", takes=_TAKES)
def update(account: Account, params: Json, id: str) -> Json:
    schedule = open_schedule(account, account.get(_ITEM, id)["subscription"])
    change(account, schedule, [without(params, *_OPTIONS) | {"id": id}], params)
    return retrieve(account, {}, id)


@route(f"DELETE {_PATH}/{{}}", f"{_ITEM}_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    schedule = open_schedule(account, account.get(_ITEM, id)["subscription"])
    change(account, schedule, [without(params, *_OPTIONS) | {"id": id, "deleted": True}], params)
    return {"id": id, "object": _ITEM, "deleted": True}
