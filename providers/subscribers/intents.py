"""Billing intents: draft, reserve, commit, picking up whatever an earlier run left half done."""

from collections.abc import Callable
from typing import Any

import stripe
from stripe import StripeClient
from stripe.v2.billing import IntentAction

from providers.client import LONG_PAUSES, Refusal, code, looks, once

DETAILS = "pricing_plan_subscription_details"


def action(
    kind: str,
    details: dict[str, Any],
    effective_at: dict[str, str],
    collect_at: str = "next_billing_date",
) -> dict[str, Any]:
    """Collecting a fee at once would need a payment made in advance."""
    body = {"effective_at": effective_at, "collect_at": collect_at}
    return {"type": kind, kind: {"type": DETAILS, DETAILS: details, **body}}


def carry_out(
    client: StripeClient,
    plan_id: str,
    cadence: str,
    currency: str,
    wanted: Any,
    still_holds: Callable[[str], bool],
) -> str:
    """Commit one action and return its intent.

    The same action always finds the same intent, so a second run finishes the first one's. If that
    intent is spent (cancelled, expired, or undone since), its id names the next.
    """
    intents = client.v2.billing.intents
    spent = ""
    while True:
        intent = intents.create(
            {"currency": currency, "cadence": cadence, "actions": [wanted]},
            once("intent", cadence, wanted, spent),
        ).id
        status = _reserve(client, intent, plan_id, cadence)
        if status == "reserved" and _advance(client, intent, intents.commit) == "committed":
            return intent
        if status == "committed" and still_holds(intent):
            return intent
        if intent == spent:
            raise Refusal(f"Billing intent {intent} cannot be committed: cancel it in Stripe.")
        spent = intent


def actions(client: StripeClient, intent: str) -> list[IntentAction]:
    return list(client.v2.billing.intents.actions.list(intent).auto_paging_iter())


def _advance(client: StripeClient, intent: str, step: Callable[[str], Any]) -> str:
    try:
        return str(step(intent).status)
    except stripe.InvalidRequestError as error:
        if code(error) == "billing_intent_expired":
            return "expired"
        if not code(error).startswith("invalid_status_for_"):
            raise
    return client.v2.billing.intents.retrieve(intent).status


def _reserve(client: StripeClient, intent: str, plan_id: str, cadence: str) -> str:
    for _ in looks(LONG_PAUSES):
        try:
            return _advance(client, intent, client.v2.billing.intents.reserve)
        except stripe.InvalidRequestError as error:
            if code(error) != "pricing_plan_subscriptions_already_reserved":
                raise
        _cancel_abandoned(client, intent, plan_id, cadence)
    raise Refusal(
        f"Another billing intent has reserved cadence {cadence}: commit or cancel it in Stripe."
    )


def _cancel_abandoned(client: StripeClient, keep: str, plan_id: str, cadence: str) -> None:
    """A run that died after reserving, on its way to other prices, blocks the subscription."""
    intents = client.v2.billing.intents
    for other in intents.list({"limit": 100}).auto_paging_iter():
        if other.cadence != cadence or other.id == keep or other.status != "reserved":
            continue
        if {_target(client, each) for each in actions(client, other.id)} == {plan_id}:
            _advance(client, other.id, intents.release_reservation)
            _advance(client, other.id, intents.cancel)
            return


def _target(client: StripeClient, found: IntentAction) -> str | None:
    details = getattr(getattr(found, found.type, None), DETAILS, None)
    if details and found.type == "deactivate":
        ending = details.pricing_plan_subscription
        return client.v2.billing.pricing_plan_subscriptions.retrieve(ending).pricing_plan
    return getattr(details, "new_pricing_plan", None) or getattr(details, "pricing_plan", None)
