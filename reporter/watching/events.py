"""Stripe's events. One about a subscription is only a hint: Stripe is then asked how it stands."""

import json
from typing import Any

from reporter.context import Run
from reporter.credit.buyers import PACK_EVENTS, sells_packs, take_hint, unpaid_invoices
from reporter.delivery.verification import ERROR_EVENTS, take_back
from reporter.manifest import Plan
from reporter.periods import DAY, HOUR, from_iso
from reporter.stripe_api import StripeError
from reporter.watching.customers import look_at

Event = dict[str, Any]

# Stripe lists events for 30 days, and a new one can take a while to show.
EVENT_HISTORY = 29 * DAY
EVENT_OVERLAP = 2 * HOUR

_V1, _V2 = "v1.customer.subscription.", "v2.billing.pricing_plan_subscription."
# Every renewal is an `updated` event, so the others go first.
_ROUTINE = (f"{_V1}updated", *(f"{_V2}collection_{s}" for s in ("current", "past_due", "unpaid")))
_STARTS = (f"{_V1}created", f"{_V1}resumed", f"{_V2}servicing_activated")
_ENDS = (f"{_V1}deleted", f"{_V1}paused", f"{_V2}servicing_canceled", f"{_V2}servicing_paused")
_DELETED = "v1.customer.deleted"


def hint_types(prepriced: bool, packs: bool) -> list[str]:
    own = [t for t in (*_ROUTINE, *_STARTS, *_ENDS) if t.startswith(_V1 if prepriced else _V2)]
    return [_DELETED, *own, *(PACK_EVENTS if packs else ())]


def pushed_types(plan: Plan) -> list[str]:
    """Those worth a webhook. Renewals would all come at once, while a period is being closed."""
    types = hint_types(plan["billing"] == "prepriced", "packs" in plan)
    return sorted(set(types) - set(_ROUTINE))


async def poll_events(run: Run) -> None:
    polled = json.loads(run.state.get("error_events", "{}"))
    since = polled.get("at", run.history.times[0]) - EVENT_OVERLAP
    since = max(since, run.began - EVENT_HISTORY)
    types = [*ERROR_EVENTS, *hint_types(run.prepriced, sells_packs(run))]
    listed = await run.stripe.events(types, since)
    seen: dict[str, int] = {k: at for k, at in polled.get("seen", {}).items() if at >= since}
    events = [event for event in listed if event["id"] not in seen]
    handled, _ = await handle_events(run, events)
    seen |= {event["id"]: from_iso(event["created"]) for event in handled}
    until = run.began if len(handled) == len(events) else since + EVENT_OVERLAP
    await run.remember(error_events=json.dumps({"at": until, "seen": seen}))


async def handle_events(run: Run, events: list[Event]) -> tuple[list[Event], bool]:
    """Returns those that were dealt with, and whether one calls for a look at a customer now."""
    of_packs = [event for event in events if event["type"] in PACK_EVENTS]
    hints = [event for event in events if event["type"] not in (*ERROR_EVENTS, *PACK_EVENTS)]
    customers = await _customers(run, hints)
    unpaid = await unpaid_invoices(run) if of_packs else {}
    urgent: set[str] = set()
    routine: set[str] = set()
    handled, buyer = [], False
    for event in events:
        if not run.may("poll"):
            break
        if event["type"] in ERROR_EVENTS:
            await take_back(run, event)
        elif event["type"] in PACK_EVENTS:
            try:
                buyer |= await take_hint(run, event, unpaid)
            except StripeError as error:
                run.fail("packs", error)
                continue
        elif customer := customers.get(event["related_object"]["id"]):
            (routine if event["type"] in _ROUTINE else urgent).add(customer)
        elif event["type"] in _STARTS and None in customers:
            urgent.add(await run.stripe.customer_of(event["related_object"]["id"]))
        handled.append(event)
    await look_at(run, sorted(routine), run.began)
    await look_at(run, sorted(urgent))
    return handled, buyer or bool(urgent)


async def _customers(run: Run, hints: list[Event]) -> dict[str | None, str]:
    """By the id of a subscription or a customer. None is a key if anyone could come back."""
    if not hints:
        return {}
    rows = await run.ledger.select(
        ("id", "customer"),
        """(SELECT j.value AS id, customer FROM json_each(?1) j
                JOIN subscriptions ON j.value = stripe_id
            UNION SELECT j.value, customer FROM json_each(?1) j
                JOIN subscriptions ON j.value = customer
            UNION SELECT NULL, min(customer) FROM subscriptions
                WHERE until IS NOT NULL GROUP BY 1)""",
        sorted({event["related_object"]["id"] for event in hints}),
    )
    return dict(rows)
