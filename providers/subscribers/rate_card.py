"""Subscribers of a pricing plan, on Stripe's private preview."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import stripe
from stripe import StripeClient
from stripe.v2.billing import PricingPlanSubscription

from providers.client import (
    LONG_PAUSES,
    SHORT_PAUSES,
    Refusal,
    answered_at,
    awaited,
    code,
    looks,
    settled,
    unix,
)
from providers.live import NO_FEE, Live
from providers.subscribers import cadences, intents, paying
from providers.subscribers.common import Offers, Subscription, ids_of, move_each
from providers.subscribers.paying import Arrangement
from reporter import enrolments
from reporter.enrolments import DEFAULT, Enrolment
from reporter.periods import cycle
from reporter.subscriptions import of_plan

_RECENT = 15 * 60  # a list may still lag behind what happened so many seconds ago


@dataclass(frozen=True)
class Plan:
    """A plan's latest release, as of now."""

    client: StripeClient
    id: str
    live: Live
    currency: str
    interval: str

    @classmethod
    def read(cls, client: StripeClient, plan_id: str, interval: str) -> "Plan":
        plan = client.v2.billing.pricing_plans.retrieve(plan_id)
        if not plan.active or (live := Live.of(plan)) is None:
            raise Refusal(f"Plan {plan_id} has no live prices: run `pulumi up --refresh` first.")
        return cls(client, plan_id, live, plan.currency, interval)

    def start(self, cadence: str) -> Subscription:
        details = {"pricing_plan": self.id, "pricing_plan_version": self.live.plan_version}
        wanted = intents.action("subscribe", details | self._fee(), {"type": "on_reserve"})
        intent = intents.carry_out(
            self.client,
            self.id,
            cadence,
            self.currency,
            wanted,
            lambda earlier: self._started_by(earlier).servicing_status != "canceled",
        )
        return _plain(self._started_by(intent))

    def move(self, subscription: Subscription) -> None:
        """At the release instant or, if Stripe has closed that past, as soon after as it can be."""
        moment: int | None = max(self.live.effective_at, subscription.started_at)
        while True:
            try:
                return self.modify(subscription, moment)
            except stripe.InvalidRequestError as error:
                now = self.client.v2.billing.pricing_plan_subscriptions.retrieve(subscription.id)
                if now.pricing_plan != self.id or self._needs_no_move(subscription):
                    return
                if moment is None or code(error) != "invalid_effective_at_timestamp":
                    raise
                cadence = self.client.v2.billing.cadences.retrieve(subscription.payer)
                anchor = cadences.anchor_of(cadence)
                period_start, _ = cycle(self.interval, anchor, answered_at(error))
                moment = period_start if moment < period_start else None

    def move_all(self, *, fresh: bool) -> None:
        """Go round until nobody is behind.

        `fresh`: the list may still hide someone who subscribed just before the version went live.
        """
        least = len(SHORT_PAUSES) if fresh else 0
        moved: set[str] = set()
        for turn, _ in enumerate(looks(SHORT_PAUSES + LONG_PAUSES)):
            behind = lagging(self.client, self.id, self.live)
            if not behind and turn >= least:
                return
            move_each([each for each in behind if each.id not in moved], self.move)
            moved.update(each.id for each in behind)
        raise Refusal("Stripe still lists subscribers on the old prices: run `pulumi up` again.")

    def modify(self, subscription: Subscription, moment: int | None) -> None:
        effective_at = {"type": "on_reserve"}
        if moment is not None:
            stamp = datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")
            effective_at = {"type": "timestamp", "timestamp": stamp}
        details = {
            "pricing_plan_subscription": subscription.id,
            "new_pricing_plan": self.id,
            "new_pricing_plan_version": self.live.plan_version,
        }
        intents.carry_out(
            self.client,
            self.id,
            subscription.payer,
            self.currency,
            intents.action("modify", details | self._fee(), effective_at),
            lambda _: self._needs_no_move(subscription),
        )

    def _needs_no_move(self, subscription: Subscription) -> bool:
        now = self.client.v2.billing.pricing_plan_subscriptions.retrieve(subscription.id)
        ended = now.servicing_status == "canceled"
        return ended or now.pricing_plan_version == self.live.plan_version

    def _fee(self) -> dict[str, Any]:
        if self.live.fee_component == NO_FEE:
            return {}
        one = {"pricing_plan_component": self.live.fee_component, "quantity": 1}
        return {"component_configurations": [one]}

    def _started_by(self, intent: str) -> PricingPlanSubscription:
        first: Any = awaited(
            lambda: next(iter(intents.actions(self.client, intent)), None), f"intent {intent}"
        )
        made = first.subscribe.pricing_plan_subscription_details.pricing_plan_subscription
        return self.client.v2.billing.pricing_plan_subscriptions.retrieve(made)


def subscribe(
    client: StripeClient, offers: Offers, customer: str, interval: str, wanted: Arrangement
) -> Subscription:
    ids = ids_of(offers)

    def listed() -> Subscription:
        return awaited(lambda: find(client, ids, customer), f"a subscription for {customer}")

    own = history(client, ids, customer)
    subscription = _current(own)
    notes: tuple[str, ...] = ()
    if subscription is None:
        name = _to_start(client, ids, own, wanted.plan or DEFAULT)
        plan, free = Plan.read(client, ids[name], interval), offers[name].free
        earlier = own[0].billing_cadence if own else None
        try:
            cadence = cadences.choose(
                client, ids[DEFAULT], customer, interval, wanted, earlier, free=free
            )
            if wanted.automatic_tax:
                cadences.start_tax(client, cadence)
            subscription = _unlisted(client, ids, cadence, name, own) or plan.start(cadence)
        except stripe.IdempotencyError:
            # It was just subscribed on other terms, and the lists do not show that yet.
            subscription = listed()
        except stripe.InvalidRequestError as error:
            if code(error) != "pricing_plan_subscription_already_exists":
                raise
            subscription = listed()
    else:
        notes = _keep(client, ids, subscription, wanted)
    if wanted.anchor is not None or wanted.days_until_due is not None:
        found = client.v2.billing.cadences.retrieve(subscription.payer)
        anchor, days = cadences.anchor_of(found), cadences.days_until_due(client, found)
        notes += wanted.ignored(anchor=anchor, days_until_due=days, interval=interval)
    # A release that went live meanwhile may have listed its subscribers before this one existed.
    plan = Plan.read(client, subscription.plan_id, interval)
    if subscription.version != plan.live.plan_version:
        plan.move(subscription)
        subscription = settled(listed, lambda moved: moved.version == plan.live.plan_version)
    return replace(_with_plans(client, ids, subscription), notes=notes)


def _to_start(
    client: StripeClient, ids: Mapping[str, str], own: list[PricingPlanSubscription], wanted: str
) -> str:
    """A downgrade that the reporter has yet to finish comes first."""
    waiting = _successor(client, ids, own[0]) if own else []
    return waiting[0].plan if waiting and waiting[0].plan in ids else wanted


def _unlisted(
    client: StripeClient,
    ids: Mapping[str, str],
    id_: str,
    plan: str,
    own: list[PricingPlanSubscription],
) -> Subscription | None:
    """One that has just begun, and that the list hid. If there is none, `plan` is noted as next.

    Stripe refuses a second subscription to one plan. One to another plan would bill usage twice.
    """
    if len(ids) == 1:
        return None
    cadence = client.v2.billing.cadences.retrieve(id_)
    now, customer = answered_at(cadence), str(cadence.payer.customer)
    ends = (getattr(each.servicing_status_transitions, "canceled_at", None) for each in own)
    latest = max(
        [enrolments.noted_at(cadence.to_dict(), ids[DEFAULT]), *map(unix, filter(None, ends))]
    )
    if now - latest < _RECENT and (found := settled(lambda: find(client, ids, customer), bool)):
        return found
    cadences.note(client, cadence, enrolments.changes_key(ids[DEFAULT]), [Enrolment(now, plan)])
    return None


def _successor(
    client: StripeClient, ids: Mapping[str, str], found: PricingPlanSubscription
) -> list[Enrolment]:
    if len(ids) == 1:
        return []
    cadence = client.v2.billing.cadences.retrieve(found.billing_cadence)
    return enrolments.successor(found.to_dict(), cadence.to_dict(), ids)


def _keep(
    client: StripeClient, ids: Mapping[str, str], subscription: Subscription, wanted: Arrangement
) -> tuple[str, ...]:
    if wanted.automatic_tax:
        cadences.start_tax(client, subscription.payer)
    subscriptions = client.v2.billing.pricing_plan_subscriptions
    found = subscriptions.retrieve(subscription.id)
    ends = getattr(found.servicing_status_transitions, "will_cancel_at", None)
    if not ends or _successor(client, ids, found):
        return ()
    subscriptions.update(subscription.id, {"clear_cancel_at": True})
    return (paying.END_TAKEN_BACK,)


def find(client: StripeClient, ids: Mapping[str, str], customer: str) -> Subscription | None:
    return _current(history(client, ids, customer))


def with_plans(client: StripeClient, ids: Mapping[str, str], customer: str) -> Subscription | None:
    found = find(client, ids, customer)
    return found and _with_plans(client, ids, found)


def _with_plans(client: StripeClient, ids: Mapping[str, str], found: Subscription) -> Subscription:
    if len(ids) == 1:
        return replace(found, plans=(Enrolment(found.started_at, DEFAULT),))
    own = client.v2.billing.pricing_plan_subscriptions.retrieve(found.id).to_dict()
    cadence = client.v2.billing.cadences.retrieve(found.payer).to_dict()
    return replace(found, plans=tuple(enrolments.of_plan(own, cadence, ids)))


def history(
    client: StripeClient, ids: Mapping[str, str], customer: str
) -> list[PricingPlanSubscription]:
    """The customer's subscriptions to these plans, the newest first."""
    listing = client.v2.billing.pricing_plan_subscriptions.list(
        {"payer": {"type": "customer", "customer": customer}, "limit": 100}
    )
    own = [each for each in listing.auto_paging_iter() if each.pricing_plan in ids.values()]
    return sorted(own, key=lambda each: -_plain(each).started_at)


def _current(own: list[PricingPlanSubscription]) -> Subscription | None:
    current = next((_plain(each) for each in own if each.servicing_status != "canceled"), None)
    if current is None:
        return None
    # If a move ends one subscription and starts another, the customer began with the first.
    for each in own:
        ended = getattr(each.servicing_status_transitions, "canceled_at", None)
        first = _plain(each)
        if ended and first.started_at < current.started_at <= unix(ended):
            since = first.started_at if current.since is not None else None
            current = replace(current, started_at=first.started_at, since=since)
    return current


def running(client: StripeClient, plan_id: str) -> list[Subscription]:
    listing = client.v2.billing.pricing_plan_subscriptions.list(
        {"pricing_plan": plan_id, "limit": 100}
    )
    return [_plain(s) for s in listing.auto_paging_iter() if s.servicing_status != "canceled"]


def lagging(client: StripeClient, plan_id: str, live: Live) -> list[Subscription]:
    return [each for each in running(client, plan_id) if each.version != live.plan_version]


def _plain(found: PricingPlanSubscription) -> Subscription:
    began = getattr(found.servicing_status_transitions, "activated_at", None) or found.created
    billed = of_plan("", found.to_dict())
    return Subscription(
        found.id,
        unix(began),
        found.pricing_plan_version,
        found.billing_cadence,
        found.servicing_status,
        billed.since if billed and billed.until is None else None,
        plan_id=found.pricing_plan,
    )
