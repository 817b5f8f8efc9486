"""What Stripe can never change about a plan, and the check that comes before the first write."""

from typing import Any

import stripe
from stripe import StripeClient

from providers.base import Props, unchangeable
from providers.client import Refusal, explain, metadata

EVENT_NAME = "tollbook_event_name"
INTERVAL = "tollbook_interval"
FIXED = {
    "key": "plan.key",
    "event_name": "meter.event_name",
    "currency": "plan.currency",
    "interval": "plan.interval",
}


def to_metadata(props: Props) -> dict[str, str]:
    return {EVENT_NAME: props["event_name"], INTERVAL: props["interval"]}


def conflict(found: Any, props: Props) -> str | None:
    """Why a pricing plan or a metered price cannot serve these terms, if it cannot."""
    stored = metadata(found)
    if EVENT_NAME not in stored:
        return (
            f"Stripe already has {found.id} under the lookup key {props['key']}, and tollbook did "
            "not make it: choose another plan.key in plan.yaml."
        )
    old = {
        "key": found.lookup_key,
        "event_name": stored[EVENT_NAME],
        "currency": found.currency,
        "interval": stored.get(INTERVAL),
    }
    changed = (name for name in FIXED if old[name] and old[name] != props[name])
    return next((unchangeable(FIXED[name], old[name], props[name]) for name in changed), None)


def preflight(client: StripeClient, billing: str, props: Props) -> None:
    """One read that tries the key and the account, and needs no Pulumi state to spot a conflict."""
    listing: Any
    if billing == "prepriced":
        metered: Any = {"active": True, "recurring": {"usage_type": "metered"}, "limit": 100}
        listing = client.v1.prices.list(metered)
    else:
        try:
            listing = client.v2.billing.pricing_plans.list({"active": True, "limit": 100})
        except (stripe.InvalidRequestError, stripe.PermissionError) as error:
            raise Refusal(
                "This Stripe account or key has no access to the rate card preview, so ask Stripe "
                "for it, or set `billing: prepriced` in plan.yaml, which works on every account "
                f"({explain(error).rstrip('.')}). A test key must be a Sandbox's: Stripe's v2 API "
                "may refuse plain test mode."
            ) from None
    for found in listing.auto_paging_iter():
        same_meter = metadata(found).get(EVENT_NAME) == props["event_name"]
        if (found.lookup_key or "").startswith(f"{props['key']}:"):
            continue  # one of the named plans
        if (same_meter or found.lookup_key == props["key"]) and (reason := conflict(found, props)):
            raise Refusal(reason)
