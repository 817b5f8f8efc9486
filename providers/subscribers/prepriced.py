"""Subscribers of the one metered price, on Stripe's generally available API."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import stripe
from stripe import StripeClient

from providers.client import Refusal, answered_at, metadata, once
from providers.subscribers import paying
from providers.subscribers.common import FIRST_MONDAY, Offers, Subscription, move_each
from providers.subscribers.paying import Arrangement
from reporter import enrolments
from reporter.enrolments import DEFAULT, Enrolment
from reporter.periods import cycle
from reporter.subscriptions import FIRST_ANCHOR, of_price, price_anchor

# Metadata. On the metered price: the price of the fixed fee. On a fee's price: the metered price.
FEE_PRICE = "tollbook_fee_price"
FEE_OF = "tollbook_fee_of"
# On the metered price, before a plan's name: the price of that plan's fee.
PLAN_FEE = "tollbook_plan_"

ENDED = ("canceled", "incomplete_expired")


def subscribe(
    client: StripeClient, offers: Offers, customer: str, interval: str, wanted: Arrangement
) -> Subscription:
    plan_id = offers[DEFAULT].id
    known = listed(client, customer=customer, status="all")
    subscription = next((s for s in known if _has(s, plan_id) and s.status not in ENDED), None)
    notes: tuple[str, ...] = ()
    if subscription is None:
        subscription, notes = _begin(client, offers, customer, interval, wanted, known)
    if wanted.automatic_tax:
        start_tax(client, subscription)
    if subscription.cancel_at or subscription.cancel_at_period_end:
        with_period = subscription.cancel_at_period_end
        undo: Any = {"cancel_at_period_end": False} if with_period else {"cancel_at": ""}
        subscription = client.v1.subscriptions.update(subscription.id, undo)
        notes = (paying.END_TAKEN_BACK,)
    # The fee may have changed meanwhile, in a release that did not see this subscriber yet.
    price = client.v1.prices.retrieve(plan_id)
    if _lags(plain(subscription, plan_id), price) and subscription.status != "incomplete":
        subscription = _set_fee(client, subscription.id, price)
    notes += wanted.ignored(
        anchor=_anchor(subscription), days_until_due=subscription.days_until_due, interval=interval
    )
    return replace(plain(subscription, plan_id), notes=notes)


def usual_anchor(found: list[stripe.Subscription], interval: str) -> int | None:
    """The billing day of the oldest of these subscriptions that runs by this interval."""
    alike = [each for each in found if each.status not in ENDED and _runs_by(each, interval)]
    return _anchor(min(alike, key=lambda each: each.created)) if alike else None


def lacks_tax(found: stripe.Subscription) -> bool:
    """Stripe does not combine automatic tax with tax rates, so whoever has those keeps them."""
    fields = found.to_dict()
    rated = fields.get("default_tax_rates") or any(
        item.get("tax_rates") for item in fields["items"]["data"]
    )
    return found.status not in ENDED and not rated and not _is_automatic(fields)


def start_tax(client: StripeClient, found: stripe.Subscription) -> None:
    if lacks_tax(found) and found.status != "incomplete":
        paying.read_customer(client, str(found.customer), taxed=True)
        client.v1.subscriptions.update(found.id, {"automatic_tax": {"enabled": True}})


def running(client: StripeClient, plan_id: str) -> list[Subscription]:
    found = listed(client, price=plan_id)
    return [plain(each, plan_id) for each in found if each.status not in ENDED]


def lagging(client: StripeClient, metered: stripe.Price) -> list[Subscription]:
    return [each for each in running(client, metered.id) if _lags(each, metered)]


def _lags(found: Subscription, metered: stripe.Price) -> bool:
    return found.version != fee_price(metered, found.plans[-1].plan)


def move_all(client: StripeClient, metered: stripe.Price) -> None:
    """Give every subscriber its plan's fee, or none. Prices of usage never need a move."""
    move_each(lagging(client, metered), lambda each: _set_fee(client, each.id, metered))


def _fee_key(plan: str) -> str:
    return PLAN_FEE + plan if plan else FEE_PRICE


def fee_price(metered: stripe.Price, plan: str = DEFAULT) -> str:
    return metadata(metered).get(_fee_key(plan), "")


def fee_notes(metered: stripe.Price, fees: Mapping[str, str]) -> dict[str, str]:
    """The change to its metadata that leaves these fees' prices, by plan, and no others."""
    noted = metadata(metered)
    wanted = dict.fromkeys((key for key in noted if key.startswith(PLAN_FEE)), "")
    wanted |= {_fee_key(plan): fee for plan, fee in fees.items()}
    return {key: fee for key, fee in wanted.items() if noted.get(key, "") != fee}


def has_way_to_pay(found: stripe.Subscription) -> bool:
    """Of its own, beside the customer's default payment method."""
    own = found.default_payment_method or found.default_source
    return bool(own) or found.collection_method == "send_invoice"


def period_end(found: stripe.Subscription) -> int:
    return int(max(item.current_period_end for item in found["items"].data))


def _begin(
    client: StripeClient,
    offers: Offers,
    customer: str,
    interval: str,
    wanted: Arrangement,
    known: list[stripe.Subscription],
) -> tuple[stripe.Subscription, tuple[str, ...]]:
    """`known`: every subscription that the customer has or had, the newest first."""
    plan_id, plan = offers[DEFAULT].id, wanted.plan or DEFAULT
    key, first = enrolments.changes_key(plan_id), enrolments.written([Enrolment(0, plan)])
    price = client.v1.prices.retrieve(plan_id)
    if not price.active:
        raise Refusal(f"Price {plan_id} is archived: run `pulumi up --refresh` first.")
    payer = paying.read_customer(client, customer, taxed=wanted.automatic_tax)
    others = {each.id: each for each in known if each.status not in ENDED}
    _refuse_same_meter(list(others.values()), price)
    items: Any = [{"price": plan_id}]
    if fee := fee_price(price, plan):
        items.append({"price": fee, "quantity": 1})
    if wanted.join:
        misfits = {id_: _misfit(each, price.currency, interval) for id_, each in others.items()}
        host = others[paying.to_join(misfits, wanted.join_id, "subscription")]
        if not (offers[plan].free or has_way_to_pay(host)):
            paying.require_method(payer, joining=host.id)
        added = "usage and its fee are" if fee else "usage is"
        note = f"The plan's {added} billed on {host.id}, beside what that already bills."
        change: Any = {"items": items, "proration_behavior": "create_prorations"}
        if plan or key in metadata(host):
            change["metadata"] = {key: first}
        return client.v1.subscriptions.update(host.id, change), (note,)
    earlier = [each for each in known if _has(each, plan_id)]
    usual = _anchor(earlier[0]) if earlier else usual_anchor(known, interval)
    anchor = wanted.anchor if wanted.anchor is not None else usual or FIRST_MONDAY
    params = {"customer": customer, "items": items, **_cycle(interval, anchor, answered_at(price))}
    if plan:
        params["metadata"] = params.get("metadata", {}) | {key: first}
    days = wanted.days_until_due
    if days is None and earlier and earlier[0].collection_method == "send_invoice":
        days = earlier[0].days_until_due
    if days is None:
        if not offers[plan].free:
            paying.require_method(payer)
        params["payment_behavior"] = "error_if_incomplete"
    else:
        params |= {"collection_method": "send_invoice", "days_until_due": days}
    if wanted.automatic_tax:
        params["automatic_tax"] = {"enabled": True}
    return _create(client, plan_id, params, len(earlier)), ()


def _refuse_same_meter(others: list[stripe.Subscription], price: Any) -> None:
    for other in others:
        for item in other["items"].data:
            if item.price.recurring.to_dict().get("meter") == price.recurring.meter:
                raise Refusal(
                    f"Subscription {other.id} already bills the plan's meter, at {item.price.id}, "
                    "so usage would be billed twice: remove that price from it in Stripe."
                )


def _misfit(found: stripe.Subscription, currency: str, interval: str) -> str | None:
    if found.currency != currency:
        return f"is in {found.currency}, not {currency}"
    if not _runs_by(found, interval):
        return f"is not billed every {interval}"
    if found.status == "incomplete":
        return "is waiting for its first payment"
    return "is set to end" if found.cancel_at or found.cancel_at_period_end else None


def _cycle(interval: str, anchor: int, now: int) -> dict[str, Any]:
    """A timestamp alone would turn the 31st into the 30th for good, in a month of 30 days."""
    at = datetime.fromtimestamp(anchor, UTC)
    if interval in ("day", "week") or at.day <= 28:
        first = cycle(interval, anchor, now)[1]
        return {"billing_cycle_anchor": first, "metadata": {FIRST_ANCHOR: str(first)}}
    config = {"day_of_month": at.day, "hour": at.hour, "minute": at.minute, "second": at.second}
    month = {"month": at.month} if interval == "year" else {}
    return {"billing_cycle_anchor_config": config | month}


def _anchor(found: stripe.Subscription) -> int:
    return price_anchor(found.to_dict(), "year" if _runs_by(found, "year") else "month")


def _has(found: stripe.Subscription, plan_id: str) -> bool:
    return any(item.price.id == plan_id for item in found["items"].data)


def _runs_by(found: stripe.Subscription, interval: str) -> bool:
    cycles = (item.price.recurring for item in found["items"].data)
    return all((each.interval, each.interval_count) == (interval, 1) for each in cycles)


def _is_automatic(fields: dict[str, Any]) -> bool:
    return bool((fields.get("automatic_tax") or {}).get("enabled"))


def _create(client: StripeClient, plan_id: str, params: Any, earlier: int) -> stripe.Subscription:
    try:
        return client.v1.subscriptions.create(params, once("subscription", params, earlier))
    except stripe.StripeError as error:
        # v1 replays an error for 24 hours, even after its cause (a missing card, say) is gone.
        if (error.headers or {}).get("Idempotent-Replayed") != "true":
            raise
    if made := listed(client, price=plan_id, customer=params["customer"]):
        return made[0]
    return client.v1.subscriptions.create(params)


def _set_fee(client: StripeClient, id_: str, metered: stripe.Price) -> stripe.Subscription:
    found = client.v1.subscriptions.retrieve(id_)
    plans = enrolments.of_price(found.to_dict(), metered.id)
    fee = fee_price(metered, plans[-1].plan)
    return _update(client, found, _swap(found, metered.id, fee, prorate=not _waits(found, plans)))


def enrol(
    client: StripeClient, found: stripe.Subscription, metered: stripe.Price, plan: str, waits: bool
) -> stripe.Subscription:
    """One call swaps the fee and notes the change, so neither happens without the other.

    The fee is paid in advance, so a lower one that `waits` is simply the next that is invoiced.
    """
    plans, now = enrolments.of_price(found.to_dict(), metered.id), answered_at(found)
    change = _swap(found, metered.id, fee_price(metered, plan), prorate=not waits)
    if plan != plans[-1].plan:
        paid = [Enrolment(now, item.price.id) for item in fees(found, metered.id) if waits]
        plans.append(Enrolment(period_end(found) if waits else now, plan))
        change["metadata"] = _noted(metered.id, plans, paid)
    return _update(client, found, change)


def withdraw_downgrade(
    client: StripeClient, found: stripe.Subscription, plan_id: str
) -> stripe.Subscription:
    """Put back the fee that was paid for this period, from which Stripe prorates."""
    plans = enrolments.of_price(found.to_dict(), plan_id)
    if not _waits(found, plans):
        return found
    _, paid = enrolments.paid_fee(found.to_dict(), plan_id) or (0, "")
    change = _swap(found, plan_id, paid, prorate=False)
    return _update(client, found, change | {"metadata": _noted(plan_id, plans[:-1], [])})


def _waits(found: stripe.Subscription, plans: list[Enrolment]) -> bool:
    return len(plans) > 1 and plans[-1].since > answered_at(found)


def _noted(plan_id: str, plans: list[Enrolment], paid: list[Enrolment]) -> dict[str, str]:
    keys = enrolments.changes_key(plan_id), enrolments.next_key(plan_id)
    return dict(zip(keys, map(enrolments.written, (plans, paid)), strict=True))


def _swap(found: stripe.Subscription, plan_id: str, fee: str, *, prorate: bool) -> dict[str, Any]:
    old = fees(found, plan_id)
    items: Any = [{"id": item.id, "deleted": True} for item in old if item.price.id != fee]
    if fee and len(items) == len(old):
        items.append({"price": fee, "quantity": 1})
    if not items:
        return {}
    return {"items": items} if prorate else {"items": items, "proration_behavior": "none"}


def _update(client: StripeClient, found: stripe.Subscription, change: Any) -> stripe.Subscription:
    return client.v1.subscriptions.update(found.id, change) if change else found


def listed(client: StripeClient, **filters: Any) -> list[stripe.Subscription]:
    params: Any = {"limit": 100, **filters}
    return list(client.v1.subscriptions.list(params).auto_paging_iter())


def fees(subscription: stripe.Subscription, plan_id: str) -> list[stripe.SubscriptionItem]:
    items = subscription["items"].data
    return [item for item in items if metadata(item.price).get(FEE_OF) == plan_id]


def plain(found: stripe.Subscription, plan_id: str) -> Subscription:
    version = " ".join(item.price.id for item in fees(found, plan_id))
    customer, fields = str(found.customer), found.to_dict()
    billed = of_price(customer, fields, plan_id)
    since = billed.since if billed.until is None else None
    plans = tuple(enrolments.of_price(fields, plan_id))
    return Subscription(
        found.id, found.start_date, version, customer, found.status, since, plans=plans
    )
