"""Billing intents: draft, reserved, then committed or canceled."""

from tollbook.sandbox.stripe import (
    actions,
    cadence_discounts,
    cadences,
    discounts,
    schedules,
    tariffs,
)
from tollbook.sandbox.stripe.account import CADENCE, PROFILE, Account
from tollbook.sandbox.stripe.actions import Change
from tollbook.sandbox.stripe.cycles import from_iso, iso
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.plan_billing import CadenceSchedule
from tollbook.sandbox.stripe.refusal import Json, Refusal, exactly_one, invalid, not_emulated
from tollbook.sandbox.stripe.routes import listable, retrievable, route

_INTENT = "v2.billing.intent"
_ACTION = "v2.billing.intent_action"
_PATH = "/v2/billing/intents"

retrievable(_PATH, _INTENT, _INTENT)
retrievable(f"{_PATH}/{{}}/actions", "v2.billing.intents.action", _ACTION)
listable(f"{_PATH}/{{}}/actions", "v2.billing.intents.action", _ACTION, _INTENT)


@route(f"GET {_PATH}", f"{_INTENT}_list")
def listing(account: Account, params: Json) -> Listing:
    return Listing(select(account, _INTENT, params, account.all(_INTENT)).items, default_size=10)


def _schedule(account: Account, intent: Json) -> CadenceSchedule:
    """The intent's cadence, or a likeness of the one that committing it will make."""
    if intent.get("cadence"):
        if account.get(CADENCE, intent["cadence"])["status"] != "active":
            raise invalid("cadence", "it is canceled")
        return account.cadences[intent["cadence"]]
    data = intent["cadence_data"]
    payer = data["payer"]
    exactly_one(payer, "billing_profile", "billing_profile_data")
    profile = payer.get("billing_profile_data") or account.get(PROFILE, payer["billing_profile"])
    cadences.check_profile(account, profile["customer"], profile if "id" not in profile else {})
    now = account.time_of(profile["customer"])
    cycle = cadences.read_cycle(data["billing_cycle"], now)[0]
    sends = cadences.read_settings(account, data.get("settings", {}))
    return CadenceSchedule("", profile["customer"], cycle, now, sends)


def _check(
    account: Account, schedule: CadenceSchedule, intent: Json, given: list[Json]
) -> list[Change]:
    reserved = intent.get("status_transitions", {}).get("reserved_at")
    at = from_iso(reserved) if reserved else account.time_of(schedule.customer)
    changes = []
    for each in given:
        if each["type"] in cadence_discounts.KINDS:
            cadence_discounts.check(account, schedule, intent["currency"], each)
        else:
            changes.append(actions.check(account, schedule, intent["currency"], each, at))
    if len({_held(schedule, each) for each in changes}) < len(changes):
        raise invalid("actions", "two of them concern the same subscription")
    return changes


def _held(schedule: CadenceSchedule, change: Change) -> tuple[str, ...]:
    if change.old:
        return (change.old.subscription,)
    return schedule.id, change.details["pricing_plan"]


def _amounts(account: Account, schedule: CadenceSchedule, changes: list[Change]) -> Json:
    due_now = (each for each in changes if each.collects_now)
    lines = [one.fields for each in due_now for one in actions.prorations(account, schedule, each)]
    subtotal = sum(line["amount"] for line in lines)
    off = discounts.total_off(account, discounts.in_force(account, schedule.discounts), lines)
    total = subtotal - off
    amounts = {"subtotal": subtotal, "discount": off, "total": total, "amount_due": max(total, 0)}
    amounts |= dict.fromkeys(("customer_balance_applied", "shipping", "tax"), 0)
    return {name: str(amount) for name, amount in amounts.items()}


@route(f"POST {_PATH}", f"{_INTENT}_create")
def create(account: Account, params: Json) -> Json:
    exactly_one(params, "cadence", "cadence_data")
    currency = tariffs.currency(params["currency"])
    given = [actions.with_defaults(each) for each in params["actions"]]
    if not given:
        raise invalid("actions", "there must be at least one")
    schedule = _schedule(account, params)
    changes = _check(account, schedule, params, given)
    now = account.time_of(schedule.customer)
    fields = without(params, "actions") | {
        "amount_details": _amounts(account, schedule, changes) | {"currency": currency},
        "status": "draft",
        "status_transitions": {
            "drafted_at": iso(now),
            "expires_at": iso(now + account.switches.intent_lifetime),
        },
    }
    if data := params.get("cadence_data"):
        cycle = cadences.read_cycle(data["billing_cycle"], now)[1]
        fields["cadence_data"] = data | {"billing_cycle": cycle}
    intent = account.add(_INTENT, "bilint", fields, schedule.customer)
    for change in changes:
        if change.old and change.new:
            new = change.new
            change.details.update(new_pricing_plan=new.plan, new_pricing_plan_version=new.version)
    for action in given:
        account.add(_ACTION, "bilinti", action, intent["id"])
    return intent


def _expect(account: Account, id: str, step: str, *statuses: str) -> Json:
    intent = account.get(_INTENT, id)
    if intent["status"] not in statuses:
        message = f"The intent is {intent['status']}; it must be {' or '.join(statuses)}."
        raise Refusal(f"invalid_status_for_{step}", message)
    return intent


def _expired(intent: Json, now: int) -> bool:
    return from_iso(intent["status_transitions"]["expires_at"]) <= now


def _recheck(account: Account, intent: Json) -> tuple[CadenceSchedule, list[Change], int]:
    schedule = _schedule(account, intent)
    now = account.time_of(schedule.customer)
    if _expired(intent, now):
        raise Refusal("billing_intent_expired", f"The intent {intent['id']} has expired.", 404)
    return schedule, _check(account, schedule, intent, account.all(_ACTION, intent["id"])), now


@route(f"POST {_PATH}/{{}}/reserve", f"{_INTENT}_reserve")
def reserve(account: Account, params: Json, id: str) -> Json:
    intent = _expect(account, id, "reserve", "draft")
    schedule, changes, now = _recheck(account, intent)
    wanted = [_held(schedule, each) for each in changes if schedule.id]
    for each in wanted:
        holder = account.reservations.get(each)
        if holder and holder["status"] == "reserved" and not _expired(holder, now):
            message = "Another intent has reserved this pricing plan subscription."
            raise Refusal("pricing_plan_subscriptions_already_reserved", message)
    account.reservations.update(dict.fromkeys(wanted, intent))
    intent["amount_details"] |= _amounts(account, schedule, changes)
    return _become(intent, "reserved", now)


@route(f"POST {_PATH}/{{}}/commit", f"{_INTENT}_commit")
def commit(account: Account, params: Json, id: str) -> Json:
    intent = _expect(account, id, "commit", "reserved")
    schedule, changes, now = _recheck(account, intent)
    needs_payment = int(intent["amount_details"]["total"]) > 0 and not schedule.sends_invoices
    if "payment_intent" in params:
        if needs_payment:
            raise not_emulated("payment intents")
        raise Refusal("payment_not_required", "This intent takes no payment.")
    if needs_payment:
        raise Refusal("payment_required_to_commit", "This intent needs a succeeded payment.")
    if not schedule.id:
        data = intent["cadence_data"]
        profile = data["payer"].get("billing_profile")
        if profile is None:
            profile = cadences.create_profile(account, data["payer"]["billing_profile_data"])["id"]
        made = cadences.create(account, data | {"payer": {"billing_profile": profile}})
        intent["cadence"], schedule = made["id"], account.cadences[made["id"]]

    schedule.currency = intent["currency"]
    for action in account.all(_ACTION, id):
        if action["type"] in cadence_discounts.KINDS:
            cadence_discounts.carry_out(account, schedule, action)
    due_now = []
    for change in changes:
        due_now += actions.apply(account, schedule, change)
        lines = actions.prorations(account, schedule, change)
        if change.collects_now:
            due_now += lines
        else:
            schedule.waiting += [(change.at, line) for line in lines]
    reason = "subscription_update" if changes and changes[0].old else "subscription_create"
    since = min(
        (one.fields["period"]["start"] for one in due_now if one.creditable_as), default=now
    )
    schedules.issue(account, schedule, due_now, (since, now), reason)
    schedule.tell(account)
    return _become(intent, "committed", now)


@route(f"POST {_PATH}/{{}}/release_reservation", f"{_INTENT}_release_reservation")
def release(account: Account, params: Json, id: str) -> Json:
    intent = _expect(account, id, "release", "reserved")
    intent["status"], intent["status_transitions"]["reserved_at"] = "draft", None
    return intent


@route(f"POST {_PATH}/{{}}/cancel", f"{_INTENT}_cancel")
def cancel(account: Account, params: Json, id: str) -> Json:
    return _become(_expect(account, id, "cancel", "draft", "reserved"), "canceled", account.now)


def _become(intent: Json, status: str, now: int) -> Json:
    intent["status"], intent["status_transitions"][f"{status}_at"] = status, iso(now)
    return intent
