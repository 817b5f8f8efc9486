"""Finishing a downgrade on a rate card: the lower plan starts where the higher one ended."""

import hashlib
from typing import Any

from reporter.context import Run
from reporter.database import compact
from reporter.manifest import plan_ids
from reporter.periods import iso
from reporter.stripe_api import Refused, StripeError, Successor

_INTENTS = "/v2/billing/intents"
_DETAILS = "pricing_plan_subscription_details"
_ATTEMPTS = 5


async def start_successor(run: Run, successor: Successor) -> None:
    """Safe to repeat: the same action always finds the same intent."""
    plan_id = plan_ids(run.manifest).get(successor.plan)
    if plan_id is None:
        raise StripeError(f"Its next plan, {successor.plan}, is no longer in plan.yaml.")
    live = await run.stripe.notes(successor.plan)
    details = {"pricing_plan": plan_id, "pricing_plan_version": live["tollbook_plan_version"]}
    fee = {"pricing_plan_component": live["tollbook_fee_component"], "quantity": 1}
    fees = {} if fee["pricing_plan_component"] == "none" else {"component_configurations": [fee]}
    # Stripe backdates only within a period, and a later version must not price earlier usage.
    start = successor.ended.period(run.plan["interval"], run.began)[0]
    since = max(successor.since, start, int(live["tollbook_effective_at"]))
    action = {
        "type": _DETAILS,
        _DETAILS: details | fees,
        "effective_at": {"type": "timestamp", "timestamp": iso(since).replace("Z", ".000Z")},
        "collect_at": "next_billing_date",
    }
    actions = [{"type": "subscribe", "subscribe": action}]
    intent = {"currency": run.plan["currency"], "cadence": successor.cadence, "actions": actions}
    try:
        await _carry_out(run, intent)
    except Refused as error:
        if "pricing_plan_subscription_already_exists" not in str(error):  # the list lags
            raise


async def _carry_out(run: Run, intent: dict[str, Any]) -> None:
    spent = ""
    for _ in range(_ATTEMPTS):
        key = "tollbook-" + hashlib.sha256(compact([intent, spent]).encode()).hexdigest()
        spent = f"{_INTENTS}/{(await run.stripe.post(_INTENTS, intent, key))['id']}"
        found = await run.stripe.get(spent)
        expired = (found["status_transitions"].get("expires_at") or "z") <= iso(run.now())
        if found["status"] == "committed":
            return
        if found["status"] != "canceled" and not expired:
            if found["status"] == "draft":
                await run.stripe.post(f"{spent}/reserve", {})
            await run.stripe.post(f"{spent}/commit", {})
            return
    raise StripeError("Its billing intents expire, or are cancelled, before they are committed.")
