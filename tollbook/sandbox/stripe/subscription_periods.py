"""What cuts a v1 subscription's period short: a new anchor, a trial, a pause or a cancellation."""

from fractions import Fraction

from tollbook.sandbox.stripe import agenda, invoices, schedules
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import HOUR, Cycle
from tollbook.sandbox.stripe.invoices import Line
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, not_emulated
from tollbook.sandbox.stripe.routes import route
from tollbook.sandbox.stripe.subscription_billing import SubscriptionSchedule
from tollbook.sandbox.stripe.subscription_items import open_schedule

_PATH = "/v1/subscriptions/{}"
_UPDATE = "subscription_update"


def _interrupt(
    account: Account, schedule: SubscriptionSchedule, *, usage: bool, credit: bool
) -> tuple[list[Line], tuple[int, int]]:
    """End the running period now: its prorations, its usage, and a credit for the unused fees."""
    schedule.close_all(account)
    start, now = schedule.open_from, account.time_of(schedule.customer)
    lines = [each for _, each in schedule.waiting]
    if schedule.is_billing(now):
        share, rest = schedule.share_from(now)
        lines += schedule.usage(account, start, now) if usage else []
        lines += schedule.fees(account, -share, rest) if credit else []
    schedule.waiting, schedule.open_from, schedule.next_end = [], now, None
    return lines, (start, now)


def _leave_pending(account: Account, schedule: SubscriptionSchedule, lines: list[Line]) -> None:
    for each in lines:
        names = each.creditable_as if account.switches.grants_pay_paused_usage else frozenset()
        owner = schedule.customer, schedule.currency, schedule.id
        invoices.leave_pending(account, *owner, Line(each.fields, names))


def _anchor(account: Account, schedule: SubscriptionSchedule, anchor: int) -> None:
    schedule.cycle = Cycle.anchored(schedule.cycle.interval, schedule.cycle.count, anchor)
    account.objects[schedule.id].update(
        billing_cycle_anchor=anchor, billing_cycle_anchor_config=None
    )


def _begin(account: Account, schedule: SubscriptionSchedule, now: int) -> None:
    schedule.restarted = schedule.open_from = now
    subscription = account.objects[schedule.id]
    if subscription.get("cancel_at_period_end"):
        subscription["cancel_at"] = schedule.ended = schedule.whole_period(now)[1]
    schedules.enqueue(account, schedule)


def restart(account: Account, schedule: SubscriptionSchedule, anchor: int, prorate: bool) -> None:
    """Begin a new period now. Until a later `anchor`, it is a trial."""
    now = account.time_of(schedule.customer)
    lines, period = _interrupt(account, schedule, usage=True, credit=prorate)
    if schedule.trial and schedule.in_trial(now):
        schedule.trial = schedule.trial[0], anchor
    elif anchor > now:
        schedule.trial = now, anchor
    _anchor(account, schedule, anchor)
    _begin(account, schedule, now)
    if anchor == now:
        lines += schedule.fees(account, *schedule.share_from(now))
    schedules.issue(account, schedule, lines, period, _UPDATE)


def set_end(account: Account, schedule: SubscriptionSchedule, params: Json) -> None:
    """Cancel at the period's end or on a date, or no longer. Fees follow the period's length."""
    if not params.keys() & {"cancel_at", "cancel_at_period_end"}:
        return
    now, wanted = account.time_of(schedule.customer), params.get("cancel_at")
    with_period, before = params.get("cancel_at_period_end", False), schedule.period(now)[1]
    if with_period or (wanted and isinstance(wanted, str)):
        wanted = max(schedule.whole_period(now)[1], now + 1)
    schedule.ended = wanted or None
    account.objects[schedule.id].update(
        cancel_at=schedule.ended,
        cancel_at_period_end=with_period,
        canceled_at=now if wanted else None,
        cancellation_details={"reason": "cancellation_requested" if wanted else None},
    )
    if schedule.ended:
        agenda.plan(account, schedule.customer, schedule.ended, reach_end, schedule.id)
    after = schedule.period(now)[1]
    if after != before and schedule.next_end:
        schedules.enqueue(account, schedule, after=now)
        if params.get("proration_behavior") != "none" and schedule.is_billing(now):
            start, end = schedule.whole_period(now)
            moved = min(before, after), max(before, after)
            fees = schedule.fees(account, Fraction(after - before, end - start), moved)
            schedule.waiting += [(now, each) for each in fees]


@agenda.task
def reach_end(account: Account, id: str) -> None:
    """A paused subscription has no period that would end with it."""
    if account.subscriptions[id].paused_at is not None:
        account.subscriptions[id].tell(account)


@route(f"DELETE {_PATH}", "subscription_cancel")
def cancel(account: Account, params: Json, id: str) -> Json:
    """Without `invoice_now`, the usage of the current period is never billed."""
    schedule, switches = open_schedule(account, id), account.switches
    final, prorate = params.get("invoice_now", False), params.get("prorate", False)
    usage = final and (prorate or not switches.final_invoice_needs_prorate)
    lines, period = _interrupt(account, schedule, usage=usage, credit=prorate)
    account.objects[id]["cancellation_details"] = {
        name: value or None for name, value in params.get("cancellation_details", {}).items()
    }
    schedule.abandon(account)
    if final:
        at = period[1] + HOUR if switches.final_invoice_waits else None
        schedules.issue(account, schedule, lines, period, "subscription_cycle", at, sweep=True)
    elif prorate:
        _leave_pending(account, schedule, lines)
    schedule.tell(account)
    return account.objects[id]


def _expect(account: Account, id: str, action: str, status: str) -> SubscriptionSchedule:
    schedule = open_schedule(account, id)
    if schedule.status(account.time_of(schedule.customer)) != status or schedule.sends_invoices:
        raise Refusal(None, f"Only a {status} subscription that is charged can be {action}.")
    return schedule


@route(f"POST {_PATH}/pause", "subscription_pause")
def pause(account: Account, params: Json, id: str) -> Json:
    schedule, bill_for = _expect(account, id, "paused", "active"), params.get("bill_for", {})
    usage, credit = (
        bill_for.get(name, {}).get("type", "now")
        for name in ("outstanding_usage_through", "unused_time_from")
    )
    if credit == "item_current_period_start":
        raise not_emulated("a credit for the whole period")
    lines, period = _interrupt(account, schedule, usage=usage == "now", credit=credit == "now")
    schedule.pause(account, "pause_requested")
    if params.get("invoicing_behavior") == "invoice":
        schedules.issue(account, schedule, lines, period, _UPDATE)
    else:
        _leave_pending(account, schedule, lines)
    schedule.tell(account)
    return account.objects[id]


def resets_anchor(params: Json, default: str) -> bool:
    kind: str = params.get("billing_cycle_anchor", {}).get("type", default)
    if kind == "timestamp":
        raise not_emulated("a new anchor at a timestamp")
    if "timestamp" in params.get("billing_cycle_anchor", {}):
        raise invalid("billing_cycle_anchor", "a timestamp goes only with type=timestamp")
    return kind == "now"


@route(
    f"POST {_PATH}/resume", "subscription_resume", takes="billing_cycle_anchor proration_behavior"
)
def resume(account: Account, params: Json, id: str) -> Json:
    """Usage that is stamped within the pause is never billed."""
    schedule, resets = _expect(account, id, "resumed", "paused"), resets_anchor(params, "now")
    now, behaviour = account.time_of(schedule.customer), params.get("proration_behavior")
    schedule.paused_at = account.objects[id]["status_details"] = None
    if resets:
        _anchor(account, schedule, now)
    _begin(account, schedule, now)
    fees = schedule.fees(account, *schedule.share_from(now))
    if resets or behaviour == "always_invoice":
        schedules.issue(account, schedule, fees, (now, now), _UPDATE, sweep=True)
    elif behaviour != "none":
        schedule.waiting += [(now, each) for each in fees]
    schedule.tell(account)
    return account.objects[id]
