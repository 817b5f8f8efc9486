"""Ending a subscription so that its usage is still invoiced."""

from collections.abc import Mapping
from typing import Any

import stripe
from stripe import StripeClient

from providers.client import Refusal, metadata, unix
from providers.subscribers import cadences, intents, prepriced, rate_card
from providers.subscribers.common import Subscription
from reporter.enrolments import DEFAULT, next_key

# Metadata on a subscription: the invoices that Stripe was collecting when it was cancelled.
_COLLECTING = "tollbook_collecting"
_MOST_COLLECTING = 15  # a value holds 500 characters


def end_price(client: StripeClient, plan_id: str, customer: str, now: bool) -> int | None:
    ends = []
    for found in prepriced.listed(client, price=plan_id, customer=customer, status="all"):
        if found.status not in prepriced.ENDED:
            found = _cancel(client, found, plan_id, now)
            ends.append(found.ended_at or found.cancel_at or prepriced.period_end(found))
        if found.status in prepriced.ENDED:
            _collect_again(client, found)
    return max(ends, default=None)


def _cancel(
    client: StripeClient, found: stripe.Subscription, plan_id: str, now: bool
) -> stripe.Subscription:
    subscriptions = client.v1.subscriptions
    now = now or found.status in ("paused", "incomplete")  # these have no period under way
    if not now and found.cancel_at and found.cancel_at <= prepriced.period_end(found):
        return found
    ours = {plan_id, *(item.price.id for item in prepriced.fees(found, plan_id))}
    if others := [item.price.id for item in found["items"].data if item.price.id not in ours]:
        raise Refusal(
            f"Subscription {found.id} also bills {', '.join(others)}, which would end with it. "
            "To end everything, cancel it in Stripe at the end of its period. To keep the rest, "
            "stop serving the organization, and once the period's invoice is final, remove "
            f"{' and '.join(sorted(ours))} from the subscription in Stripe."
        )
    if prepriced.plain(found, plan_id).plans[1:]:
        prepriced.withdraw_downgrade(client, subscriptions.retrieve(found.id), plan_id)
    if not now:
        return subscriptions.update(found.id, {"cancel_at_period_end": True})
    invoices = client.v1.invoices.list({"subscription": found.id, "limit": 100}).data
    if collecting := [each.id for each in invoices if each.auto_advance and _unsettled(each)]:
        noted = " ".join(collecting[:_MOST_COLLECTING])
        subscriptions.update(found.id, {"metadata": {_COLLECTING: noted}})
    # Stripe's guide bills the usage only with `prorate`, which also credits the unused fee.
    return subscriptions.cancel(found.id, {"invoice_now": True, "prorate": True})


def _collect_again(client: StripeClient, ended: stripe.Subscription) -> None:
    """Cancelling stops the collection of earlier invoices, even of last period's draft."""
    if ended.status != "canceled" or not (noted := metadata(ended).get(_COLLECTING)):
        return
    for id_ in noted.split():
        if _unsettled(client.v1.invoices.retrieve(id_)):
            client.v1.invoices.update(id_, {"auto_advance": True})
    client.v1.subscriptions.update(ended.id, {"metadata": {_COLLECTING: ""}})


def _unsettled(invoice: stripe.Invoice) -> bool:
    return invoice.status in ("draft", "open")


def end_plan(client: StripeClient, ids: Mapping[str, str], customer: str, now: bool) -> int | None:
    """No other plan follows, even if a downgrade was waiting."""
    for latest in rate_card.history(client, ids, customer)[:1] if len(ids) > 1 else ():
        cadence = client.v2.billing.cadences.retrieve(latest.billing_cadence)
        cadences.note(client, cadence, next_key(ids[DEFAULT]), [])
    found = rate_card.find(client, ids, customer)
    return deactivate(client, found, now=now) if found else None


def deactivate(client: StripeClient, found: Subscription, *, now: bool) -> int:
    """The cadence stays, since its next invoice may be the one that has the last usage."""
    plan_id = found.plan_id

    def end() -> int | None:
        fresh = client.v2.billing.pricing_plan_subscriptions.retrieve(found.id)
        times = fresh.servicing_status_transitions.to_dict()
        moment = times.get("canceled_at") or (None if now else times.get("will_cancel_at"))
        return unix(moment) if moment else None

    if end() is None:
        details: dict[str, Any] = {"pricing_plan_subscription": found.id}
        if now:
            unused = {"credit_proration_behavior": "prorated"}
            behaviours = [{"type": "license_fee", "license_fee": unused}]
            details["overrides"] = {"partial_period_behaviors": behaviours}
        moment = {"type": "on_reserve" if now else "current_billing_period_end"}
        wanted = intents.action("deactivate", details, moment, collect_at="on_effective_at")
        currency = client.v2.billing.pricing_plans.retrieve(plan_id).currency
        intents.carry_out(client, plan_id, found.payer, currency, wanted, lambda _: bool(end()))
    if (ends := end()) is None:
        raise Refusal(f"Stripe shows no end for {found.id} yet: run the same command again.")
    return ends
