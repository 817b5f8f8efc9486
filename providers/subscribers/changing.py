"""Changing a subscriber's plan. One with a lower fee waits for the period's end."""

from dataclasses import replace

from stripe import StripeClient

from providers.client import Refusal, answered_at, settled
from providers.subscribers import cadences, ending, paying, prepriced, rate_card
from providers.subscribers.common import Offers, Subscription, ids_of
from reporter import enrolments
from reporter.enrolments import DEFAULT, Enrolment, plan_at


def change_price(
    client: StripeClient, offers: Offers, subscribed: Subscription, plan: str
) -> Subscription:
    plan_id = offers[DEFAULT].id
    found = client.v1.subscriptions.retrieve(subscribed.id)
    now, plans = answered_at(found), enrolments.of_price(found.to_dict(), plan_id)
    if plans[-1].plan == plan:
        return subscribed
    if found.status == "incomplete":
        raise Refusal(f"{found.id} is waiting for its first payment, so its plan cannot change.")
    current = plan_at(plans, now).plan
    if plan != current and not (offers[plan].free or prepriced.has_way_to_pay(found)):
        paying.require_method(paying.read_customer(client, subscribed.payer), joining=found.id)
    found = prepriced.withdraw_downgrade(client, found, plan_id)
    waits = _is_lower(offers, plan, current) and subscribed.since is not None
    found = prepriced.enrol(client, found, client.v1.prices.retrieve(plan_id), plan, waits)
    return replace(prepriced.plain(found, plan_id), notes=subscribed.notes, changed=True)


def change_plan(
    client: StripeClient, offers: Offers, subscribed: Subscription, plan: str, interval: str
) -> Subscription:
    ids, billing = ids_of(offers), client.v2.billing
    cadence = billing.cadences.retrieve(subscribed.payer)
    found = billing.pricing_plan_subscriptions.retrieve(subscribed.id)
    now, plans = answered_at(found), enrolments.of_plan(found.to_dict(), cadence.to_dict(), ids)
    if plans[-1].plan == plan:
        return subscribed
    waiting = enrolments.successor(found.to_dict(), cadence.to_dict(), ids)
    *plans, current = [each for each in plans if each not in waiting]
    if plan != current.plan and not offers[plan].free:
        cadences.require_method(client, cadence)
    target = rate_card.Plan.read(client, ids[plan], interval)
    if _is_lower(offers, plan, current.plan):
        end = cadences.period_end(cadence, now)
        cadences.note(client, cadence, enrolments.next_key(ids[DEFAULT]), [Enrolment(end, plan)])
        ending.deactivate(client, subscribed, now=False)
    else:
        if waiting:  # in this order, or a crash would leave a plain cancellation
            billing.pricing_plan_subscriptions.update(found.id, {"clear_cancel_at": True})
            cadences.note(client, cadence, enrolments.next_key(ids[DEFAULT]), [])
        if plan != current.plan:
            since = max(now, target.live.effective_at, current.since)
            changes = [*plans, current, Enrolment(since, plan)]
            cadences.note(client, cadence, enrolments.changes_key(ids[DEFAULT]), changes)
            target.modify(subscribed, since)

    def listed() -> Subscription | None:
        return rate_card.with_plans(client, ids, str(cadence.payer.customer))

    changed = settled(listed, lambda found: bool(found and found.plans[-1].plan == plan))
    if not changed or changed.plans[-1].plan != plan:
        raise Refusal("Stripe does not show the new plan yet: run the same command again.")
    # Stripe may have given the subscription a new id, and with it a new beginning.
    earlier = (each for each in (*plans, current) if each.since < changed.plans[0].since)
    return replace(changed, notes=subscribed.notes, plans=(*earlier, *changed.plans), changed=True)


def _is_lower(offers: Offers, plan: str, current: str) -> bool:
    return current in offers and offers[plan].fee < offers[current].fee
