"""Every call that concerns a subscriber, in both billing modes.

Stripe is about to replace cadences with billing groups; nothing outside this package knows of them.
"""

from stripe import StripeClient

from providers.client import SHORT_PAUSES, Refusal, looks
from providers.subscribers import changing, ending, prepriced, rate_card
from providers.subscribers.common import Offer, Offers, Subscription, ids_of
from providers.subscribers.paying import Arrangement

__all__ = [
    "Arrangement",
    "Offer",
    "Subscription",
    "require_none",
    "subscribe",
    "subscriptions",
    "unsubscribe",
]


def subscribe(
    client: StripeClient,
    *,
    billing: str,
    plan_id: str,
    customer: str,
    currency: str,
    interval: str,
    arrangement: Arrangement | None = None,
    offers: Offers | None = None,
) -> Subscription:
    """Put a customer on the live prices, or take back their scheduled end. Safe to repeat."""
    start = prepriced.subscribe if billing == "prepriced" else rate_card.subscribe
    offers, wanted = offers or {"": Offer(plan_id)}, arrangement or Arrangement()
    found = start(client, offers, customer, interval, wanted)
    if wanted.plan is None or len(offers) == 1:
        return found
    if billing == "prepriced":
        return changing.change_price(client, offers, found, wanted.plan)
    return changing.change_plan(client, offers, found, wanted.plan, interval)


def unsubscribe(
    client: StripeClient,
    *,
    billing: str,
    plan_id: str,
    customer: str,
    now: bool,
    offers: Offers | None = None,
) -> int | None:
    """End at the period's end, or `now` with the unused fee credited. Safe to repeat.

    Returns when the subscription ends, or None if none is running.
    """
    if billing == "prepriced":
        return ending.end_price(client, plan_id, customer, now)
    return ending.end_plan(client, ids_of(offers or {"": Offer(plan_id)}), customer, now)


def subscriptions(client: StripeClient, billing: str, plan_id: str) -> list[Subscription]:
    """Every subscription to the plan that has not ended."""
    return (prepriced.running if billing == "prepriced" else rate_card.running)(client, plan_id)


def require_none(client: StripeClient, billing: str, plan_id: str) -> None:
    """Refuse to take down a plan that customers are on."""
    for _ in looks(() if billing == "prepriced" else SHORT_PAUSES):
        if found := subscriptions(client, billing, plan_id):
            raise Refusal(
                f"The plan still has subscribers ({len(found):,}, such as {found[0].id}), whose "
                "usage would go unbilled: end them with `tollbook unsubscribe`, then try again."
            )
