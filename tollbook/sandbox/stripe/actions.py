"""What an intent's actions (subscribe, modify, deactivate) need, cost and do."""

from copy import deepcopy
from dataclasses import dataclass

from tollbook.sandbox.stripe import plan_subscriptions, plans, rate_cards
from tollbook.sandbox.stripe.account import (
    CARD,
    PLAN,
    PLAN_SUBSCRIPTION,
    PLAN_VERSION,
    Account,
    merged_metadata,
)
from tollbook.sandbox.stripe.cycles import from_iso, iso
from tollbook.sandbox.stripe.invoices import Line
from tollbook.sandbox.stripe.plan_billing import CadenceSchedule, Enrolment, Terms
from tollbook.sandbox.stripe.refusal import (
    Json,
    Refusal,
    exactly_one,
    invalid,
    missing,
    not_emulated,
    variant,
)

DETAILS = "pricing_plan_subscription_details"
_COLLECT_AT = {
    "subscribe": "on_effective_at",
    "modify": "next_billing_date",
    "deactivate": "on_effective_at",
}


@dataclass
class Change:
    """One action, checked against the account as it is now."""

    action: Json  # the member named by the action's type
    at: int
    old: Terms | None
    new: Terms | None

    @property
    def details(self) -> Json:
        return variant(self.action)

    @property
    def collects_now(self) -> bool:
        return bool(self.action["collect_at"] == "on_effective_at")


def with_defaults(action: Json) -> Json:
    kind = action["type"]
    if others := action.keys() - {"type", kind}:
        raise invalid("actions", f"{others.pop()} does not go with type={kind}")
    given = variant(action)
    if kind not in _COLLECT_AT:
        return deepcopy(action)
    if given["type"] != DETAILS:
        raise not_emulated("v1 subscriptions in intents")
    merged_metadata({}, variant(given).get("metadata", {}), v2=True)
    defaults = {"collect_at": _COLLECT_AT[kind], "effective_at": {"type": "on_reserve"}}
    return {"type": kind, kind: defaults | given | {DETAILS: dict(given[DETAILS])}}


def check(
    account: Account, schedule: CadenceSchedule, currency: str, action: Json, reserved: int
) -> Change:
    kind, given = action["type"], variant(action)
    details = variant(given)
    old = None if kind == "subscribe" else _current_terms(account, schedule, details)
    at = _effective_at(account, schedule, given["effective_at"], reserved, old)
    if kind == "deactivate":
        return Change(given, at, old, None)

    if old:
        plan = account.get(PLAN, details.get("new_pricing_plan", old.plan))
        version = details.get("new_pricing_plan_version") or plan["live_version"]
    else:
        plan, version = account.get(PLAN, details["pricing_plan"]), details["pricing_plan_version"]
    _check_plan(account, schedule, plan, version, currency)
    for other in schedule.enrolments:
        terms = other.history[-1]
        if terms is not old and terms.plan == plan["id"] and other.is_active(at):
            message = f"The cadence already has a subscription to {plan['id']}."
            raise Refusal("pricing_plan_subscription_already_exists", message)
    quantities = (old.quantities if old else {}) | _quantities(account, version, details)
    return Change(given, at, old, Terms(at, plan["id"], version, quantities))


def _current_terms(account: Account, schedule: CadenceSchedule, details: Json) -> Terms:
    found = account.get(PLAN_SUBSCRIPTION, details["pricing_plan_subscription"])
    if found["billing_cadence"] != schedule.id:
        raise invalid("cadence", f"{found['id']} is on another cadence")
    if plan_subscriptions.refresh(account, found)["servicing_status"] != "active":
        raise invalid("pricing_plan_subscription", f"{found['id']} is canceled")
    return account.enrolments[found["id"]].history[-1]


def _effective_at(
    account: Account, schedule: CadenceSchedule, given: Json, reserved: int, old: Terms | None
) -> int:
    now = account.time_of(schedule.customer)
    start, end = schedule.cycle.period(now)
    if given["type"] != "timestamp" and "timestamp" in given:
        raise invalid("effective_at", "a timestamp goes only with type=timestamp")
    match given["type"]:
        case "current_billing_period_end":
            return end
        case "current_billing_period_start":
            return max(start, old.start if old else schedule.open_from)
        case "on_reserve":
            return max(reserved, schedule.open_from, old.start if old else 0)
    if "timestamp" not in given:
        raise missing("effective_at[timestamp]")
    if account.switches.backdates_across_periods:
        start = schedule.cycle.period(schedule.open_from)[0]
    at, earliest = from_iso(given["timestamp"]), max(start, old.start if old else 0)
    if not earliest <= at <= now:
        message = f"The effective_at timestamp must be between {iso(earliest)} and now."
        raise Refusal("invalid_effective_at_timestamp", message)
    return at


def _check_plan(
    account: Account, schedule: CadenceSchedule, plan: Json, version: str, currency: str
) -> None:
    plans.check_active(plan)
    if plan["live_version"] is None:
        message = f"The pricing plan {plan['id']} has no live version."
        raise Refusal("missing_pricing_plan_live_version", message)
    account.get(PLAN_VERSION, version, plan["id"])
    if plan["currency"] != currency or schedule.currency not in ("", currency):
        raise invalid("currency", "the intent, the plan and the cadence must share one")
    cycle = {"interval": schedule.cycle.interval, "interval_count": schedule.cycle.count}
    for component in plans.components_of(account, version):
        priced, held = plans.priced_by(account, component)
        if priced["service_cycle"] != cycle:
            raise not_emulated("a service interval that differs from the cadence's")
        if priced["object"] == CARD:
            rate_cards.check_active(priced)
            if not account.card_versions[held["id"]].rates:
                raise Refusal("unpriced_rate_card", f"The rate card {priced['id']} has no rates.")


def _quantities(account: Account, version: str, details: Json) -> dict[str, int]:
    quantities = {}
    for given in details.get("component_configurations", []):
        exactly_one(given, "pricing_plan_component", "lookup_key")
        name = given.get("pricing_plan_component") or given["lookup_key"]
        components = account.plan_versions[version]
        named = [each for each in components if name in (each["id"], each.get("lookup_key"))]
        if not named:
            message = f"The pricing plan version has no component '{name}'."
            raise Refusal("pricing_plan_component_not_found", message, 404)
        if named[0]["type"] == "license_fee":
            quantities[named[0]["license_fee"]["id"]] = given.get("quantity", 1)
    return quantities


def prorations(account: Account, schedule: CadenceSchedule, change: Change) -> list[Line]:
    """Credits for the fees that end and charges for those that begin, for the rest of a period."""
    old, new = change.old, change.new
    if change.action["effective_at"]["type"] == "current_billing_period_end":
        return []
    behaviour = {"credit_proration_behavior": "prorated" if new else "none"}
    for given in change.details.get("overrides", {}).get("partial_period_behaviors", []):
        behaviour |= given.get("license_fee", {})
    before, after = (terms.fees(account) if terms else set() for terms in (old, new))
    share, period = schedule.share_from(change.at)
    lines = []
    if old and behaviour["credit_proration_behavior"] != "none":
        lines += old.fee_lines(account, before - after, -share, period)
    if new and behaviour.get("debit_proration_behavior") != "none":
        lines += new.fee_lines(account, after - before, share, period)
    return lines


def _deactivate(account: Account, schedule: CadenceSchedule, change: Change, id: str) -> list[Line]:
    enrolment, bills = account.enrolments[id], account.switches.deactivation_bills
    enrolment.ends = change.at
    details = change.action.get("cancellation_details", {})
    account.objects[id]["cancellation_details"] = details | {"reason": "cancellation_requested"}
    if change.at > account.time_of(schedule.customer):
        return []
    if bills == "never":
        schedule.cut_off(account, enrolment, change.at)
    elif bills == "at_once" and change.collects_now:
        return schedule.cut_off(account, enrolment, change.at)
    return []


def apply(account: Account, schedule: CadenceSchedule, change: Change) -> list[Line]:
    """Carry out the change, and return any usage that it invoices at once."""
    old, new = change.old, change.new
    if old is None:
        enrolment, metadata = Enrolment([]), change.details.get("metadata", {})
        schedule.enrolments.append(enrolment)
        schedule.open_from = min(schedule.open_from, change.at)
    else:
        enrolment, subscription = (
            account.enrolments[old.subscription],
            account.objects[old.subscription],
        )
        metadata = subscription["metadata"]
    if new is None:
        return _deactivate(account, schedule, change, subscription["id"])

    version = {"pricing_plan": new.plan, "pricing_plan_version": new.version}
    if old is None or not account.switches.modify_keeps_id:
        if old:
            plan_subscriptions.cancel(subscription, change.at)
        fields = {
            "billing_cadence": schedule.id,
            "collection_status": "current",
            "collection_status_transitions": {"current_at": iso(change.at)},
            "servicing_status": "active",
            "servicing_status_transitions": {"activated_at": iso(change.at)},
            "metadata": metadata,
            "test_clock": account.clock_of(schedule.customer),
        }
        subscription = account.add(PLAN_SUBSCRIPTION, "bpps", fields, schedule.customer)
        account.enrolments[subscription["id"]] = enrolment
    subscription.update(version)
    new.subscription = subscription["id"]
    enrolment.history.append(new)
    if old is None:
        change.details["pricing_plan_subscription"] = subscription["id"]
    return []
