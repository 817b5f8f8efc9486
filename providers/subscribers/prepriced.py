"""Subscribers of the one metered price, on Stripe's generally available API."""

from typing import Any

import stripe
from stripe import StripeClient

from providers.client import Refusal, answered_at, metadata, once
from providers.subscribers.common import Subscription, move_each, period

# Metadata. On the metered price: the price of the fixed fee. On a fee's price: the metered price.
FEE_PRICE = "tollbook_fee_price"
FEE_OF = "tollbook_fee_of"

ENDED = ("canceled", "incomplete_expired")


def subscribe(
    client: StripeClient, plan_id: str, customer: str, _currency: str, interval: str
) -> Subscription:
    known = listed(client, price=plan_id, customer=customer, status="all")
    subscription = next((each for each in known if each.status not in ENDED), None)
    if subscription is None:
        subscription = _start(client, plan_id, customer, interval, len(known))
    elif subscription.cancel_at_period_end:
        subscription = client.v1.subscriptions.update(
            subscription.id, {"cancel_at_period_end": False}
        )
    elif subscription.cancel_at:
        subscription = client.v1.subscriptions.update(subscription.id, {"cancel_at": ""})
    # The fee may have changed meanwhile, in a release that did not see this subscriber yet.
    fee = fee_price(client.v1.prices.retrieve(plan_id))
    if _plain(subscription, plan_id).version != fee:
        subscription = _set_fee(client, subscription.id, plan_id, fee)
    return _plain(subscription, plan_id)


def running(client: StripeClient, plan_id: str) -> list[Subscription]:
    found = listed(client, price=plan_id)
    return [_plain(each, plan_id) for each in found if each.status not in ENDED]


def lagging(client: StripeClient, plan_id: str, fee: str) -> list[Subscription]:
    return [each for each in running(client, plan_id) if each.version != fee]


def move_all(client: StripeClient, plan_id: str, fee: str) -> None:
    """Give every subscriber this fee, or none. Prices of usage never need a move."""
    move_each(lagging(client, plan_id, fee), lambda each: _set_fee(client, each.id, plan_id, fee))


def fee_price(metered: stripe.Price) -> str:
    return metadata(metered).get(FEE_PRICE, "")


def _start(
    client: StripeClient, plan_id: str, customer: str, interval: str, earlier: int
) -> stripe.Subscription:
    price = client.v1.prices.retrieve(plan_id)
    if not price.active:
        raise Refusal(f"Price {plan_id} is archived: run `pulumi up --refresh` first.")
    items: list[dict[str, Any]] = [{"price": plan_id}]
    if fee := fee_price(price):
        items.append({"price": fee, "quantity": 1})
    params: Any = {
        "customer": customer,
        "items": items,
        "billing_cycle_anchor": period(interval, answered_at(price))[1],
        "payment_behavior": "error_if_incomplete",
    }
    try:
        return client.v1.subscriptions.create(params, once("subscription", params, earlier))
    except stripe.StripeError as error:
        # v1 replays an error for 24 hours, even after its cause (a missing card, say) is gone.
        if (error.headers or {}).get("Idempotent-Replayed") != "true":
            raise
    if made := listed(client, price=plan_id, customer=customer):
        return made[0]
    return client.v1.subscriptions.create(params)


def _set_fee(client: StripeClient, id_: str, plan_id: str, fee: str) -> stripe.Subscription:
    subscription = client.v1.subscriptions.retrieve(id_)
    old = fees(subscription, plan_id)
    items: Any = [{"id": item.id, "deleted": True} for item in old if item.price.id != fee]
    if fee and len(items) == len(old):
        items.append({"price": fee, "quantity": 1})
    return client.v1.subscriptions.update(id_, {"items": items}) if items else subscription


def listed(client: StripeClient, **filters: Any) -> list[stripe.Subscription]:
    params: Any = {"limit": 100, **filters}
    return list(client.v1.subscriptions.list(params).auto_paging_iter())


def fees(subscription: stripe.Subscription, plan_id: str) -> list[stripe.SubscriptionItem]:
    items = subscription["items"].data
    return [item for item in items if metadata(item.price).get(FEE_OF) == plan_id]


def _plain(found: stripe.Subscription, plan_id: str) -> Subscription:
    version = " ".join(item.price.id for item in fees(found, plan_id))
    return Subscription(found.id, found.start_date, version, str(found.customer))
