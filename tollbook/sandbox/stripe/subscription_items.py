"""The items of a v1 subscription, and changes to them in the middle of a period."""

from dataclasses import dataclass

from tollbook.sandbox.stripe import discounts, invoices, payment_methods, schedules
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.invoices import Line
from tollbook.sandbox.stripe.paging import Listing, without
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, missing, not_emulated
from tollbook.sandbox.stripe.routes import route
from tollbook.sandbox.stripe.subscription_billing import ENDED, Span, SubscriptionSchedule

SUBSCRIPTION = "subscription"
_ITEM = "subscription_item"
_PATH = "/v1/subscription_items"
_OPTIONS = ("proration_behavior", "proration_date", "payment_behavior")
_TAKES = " ".join(("price", "quantity", *_OPTIONS))


@dataclass
class Step:
    """One checked edit: it ends the old span, and begins one at the price, where it has them."""

    given: Json
    old: Span | None
    price: Json | None

    @property
    def quantity(self) -> int:
        return int(self.given.get("quantity", 1))

    @property
    def keeps_span(self) -> bool:
        old = self.old
        if old is None or self.price is not old.price:
            return False
        return bool(self.given.get("quantity", old.quantity) == old.quantity)


def open_schedule(account: Account, id: str) -> SubscriptionSchedule:
    schedule = account.subscriptions[account.get(SUBSCRIPTION, id)["id"]]
    if schedule.status(account.time_of(schedule.customer)) in ENDED:
        raise Refusal(None, f"The subscription {id} is canceled and cannot be changed.")
    return schedule


def needs_charge(
    account: Account, schedule: SubscriptionSchedule, lines: list[Line], coupons: list[str]
) -> bool:
    """Whether invoicing these lines would charge a card. Any `coupons` replace the discounts."""
    if schedule.sends_invoices or not lines:
        return False
    customer, currency = schedule.customer, schedule.currency
    amounts = [each.fields for each in lines]
    amounts += invoices.pending_items(account, customer, currency, schedule.id)
    ids = coupons or discounts.applicable(account, customer, currency, schedule.discounts)
    due = invoices.sum_of(amounts) - discounts.total_off(account, ids, amounts)
    return bool(due + account.objects[customer]["balance"] > 0)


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


def check_change(
    account: Account, schedule: SubscriptionSchedule, edits: list[Json], options: Json
) -> list[Step]:
    if not edits:
        return []
    now = account.time_of(schedule.customer)
    start, end = schedule.period(now)
    if not start <= options.get("proration_date", now) < end:
        raise invalid("proration_date", "it must be within the current period")
    current = {span.item: span for span in schedule.current}
    steps = []
    for given in edits:
        if "id" in given and given["id"] not in current:
            raise Refusal("resource_missing", f"No such subscription item: '{given['id']}'", 404)
        old = current.pop(given["id"]) if "id" in given else None
        price = None if given.get("deleted") else read_price(account, given, old)
        steps.append(Step(given, old, price))
    prices = [span.price for span in current.values()] + [s.price for s in steps if s.price]
    check_together(prices)
    _check_alike([prices[0], schedule.spans[0].price])

    behaviour = options.get("payment_behavior", "allow_incomplete")
    if options.get("proration_behavior") == "always_invoice" and behaviour != "allow_incomplete":
        lines = _prorations(account, schedule, [(s, "") for s in steps], options)
        preferred = options.get("default_payment_method"), schedule.card(account)
        card = payment_methods.chosen(account, schedule.customer, *preferred)
        declined = payment_methods.decline(account, card)
        if needs_charge(account, schedule, lines, []):
            if declined and behaviour == "error_if_incomplete":
                raise declined
            if declined or behaviour == "default_incomplete":
                raise not_emulated("an update that waits for its payment")
    return steps


def _prorations(
    account: Account, schedule: SubscriptionSchedule, steps: list[tuple[Step, str]], options: Json
) -> list[Line]:
    """Credits for the licensed items that end, and charges for those that begin, by item id."""
    now = account.time_of(schedule.customer)
    if not schedule.is_billing(now):
        return []
    share, period = schedule.share_from(options.get("proration_date", now))
    lines = []
    for step, item in steps:
        new = Span(item, step.price, step.quantity, now) if step.price else None
        for span, sign in ((step.old, -1), (new, 1)):
            if span and not span.meter and not step.keeps_span:
                lines.append(schedule.fee(account, span, sign * share, period))
    return lines


def apply_change(
    account: Account, schedule: SubscriptionSchedule, steps: list[Step], options: Json
) -> None:
    """Add, edit or delete items, and prorate the licensed ones."""
    now = account.time_of(schedule.customer)
    behaviour, done = options.get("proration_behavior", "create_prorations"), []
    for step in steps:
        given, old, price = step.given, step.old, step.price
        if old and step.keeps_span:
            account.update(account.objects[old.item], {"metadata": given.get("metadata", {})})
            continue
        if old:
            # Swapping a metered price without prorations discards the period's usage so far.
            cleared = old.meter and (given.get("clear_usage") or (price and behaviour == "none"))
            old.end = max(old.start, schedule.period(now)[0]) if cleared else now
        done.append((step, add(account, schedule, given, price, now).item if price else ""))
    lines = _prorations(account, schedule, done, options) if done else []
    if behaviour == "always_invoice":
        schedules.issue(account, schedule, lines, (now, now), "subscription_update")
    elif behaviour == "create_prorations":
        schedule.waiting += [(now, line) for line in lines]


def _change(account: Account, subscription: str, edit: Json, params: Json) -> SubscriptionSchedule:
    schedule = open_schedule(account, subscription)
    edits = [without(params, "subscription", *_OPTIONS) | edit]
    apply_change(account, schedule, check_change(account, schedule, edits, params), params)
    schedule.tell(account)
    return schedule


def _items(account: Account, subscription: str) -> list[Json]:
    return account.subscriptions[subscription].items(account)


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
    schedule = _change(account, params["subscription"], {}, params)
    return retrieve(account, {}, schedule.spans[-1].item)


@route(f"POST {_PATH}/{{}}", f"{_ITEM}_update", takes=_TAKES)
def update(account: Account, params: Json, id: str) -> Json:
    _change(account, account.get(_ITEM, id)["subscription"], {"id": id}, params)
    return retrieve(account, {}, id)


@route(f"DELETE {_PATH}/{{}}", f"{_ITEM}_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    _change(account, account.get(_ITEM, id)["subscription"], {"id": id, "deleted": True}, params)
    return {"id": id, "object": _ITEM, "deleted": True}
