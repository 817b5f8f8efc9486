"""When Stripe invoices a customer's meter events, and by which periods."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

from reporter.periods import DAY, HOUR, MINUTE, cycle, from_iso, period

# Stripe counts events in these states, and invoices none of them. Billing may go on afterwards.
WAITING = ("trialing", "paused", "incomplete", "incomplete_expired")
IN_ARREARS = ("past_due", "unpaid")
# Stripe no longer lists it, as after its customer was deleted.
GONE = "gone"
# Metadata: the billing anchor that a subscription was created with.
FIRST_ANCHOR = "tollbook_first_anchor"


class Subscription(NamedTuple):
    """A stretch of billing. A pause or a new billing day ends one, and another may follow."""

    customer: str
    since: int
    until: int | None = None  # set once it has ended
    anchor: int | None = None  # when one of its periods begins; None: by the calendar
    status: str | None = None
    stripe_id: str | None = None  # None until Stripe has been asked

    def period(self, interval: str, moment: int) -> tuple[int, int]:
        return cycle(interval, self.anchor, moment)

    def minutes(self, start: int, end: int) -> tuple[int, int]:
        """A range as Stripe's summaries take it. An event bears a whole minute, or `since`."""
        first = start if start == self.since else start + MINUTE - 1
        return first // MINUTE * MINUTE, (end + MINUTE - 1) // MINUTE * MINUTE

    @property
    def assumed(self) -> bool:
        """Whether only `tollbook subscribe` has told of it, so that its billing day is unknown."""
        return self.stripe_id is None and self.until is None

    def ended(self, moment: int) -> bool:
        return self.until is not None and self.until <= moment

    @property
    def is_over(self) -> bool:
        """Whether it has ended for good, so that no further invoice is to come."""
        return self.until is not None and self.status not in WAITING

    def misses(self, moment: int, period_end: int) -> bool:
        """Whether an event sent at this moment is too late, although its invoice is open.

        One that ends with its period has that period's invoice, and its grace, like any other.
        """
        return self.ended(moment) and not (self.until == period_end and self.is_over)

    def waits(self, moment: int) -> bool:
        """Whether usage of this moment is for the stretch that comes next."""
        return self.status in WAITING and self.ended(moment)


def subscription_at(known: Sequence[Subscription], moment: int) -> Subscription:
    """Of a customer's subscriptions, the oldest first, the one that usage of a moment is under."""
    if len(known) < 2:
        return known[0] if known else Subscription("", since=0, until=0)
    n = max((n for n, each in enumerate(known) if each.since <= moment), default=0)
    return known[n + 1] if known[n].waits(moment) and known[n + 1 :] else known[n]


def first_billed(known: Sequence[Subscription]) -> int:
    """When a customer's billing began. A trial is an empty stretch before that."""
    return next((each.since for each in known if each.until != each.since), 0)


def abandoned(known: Sequence[Subscription], moment: int) -> bool:
    """Whether what a pause left pending from this moment has no invoice to wait for."""
    own = subscription_at(known, moment)
    return [own, *(each for each in known if each.stripe_id == own.stripe_id)][-1].is_over


def stretch_at(known: Sequence[Subscription], moment: int, start: int, end: int) -> tuple[int, int]:
    """The part of a period that is under one subscription. A rate card counts anew in each."""
    for each in known[1:]:
        if each.since <= moment:
            start = max(start, each.since)
        else:
            end = min(end, each.since)
    return start, end


def cut_short(known: Sequence[Subscription], interval: str, start: int, end: int) -> int:
    """When a period really ends: earlier than its cycle says, if the billing day changes in it."""
    for each, after in pairwise(known):
        cut = each.until if each.waits(after.since) else after.since
        own = each.period(interval, start) == (start, end) != after.period(interval, start)
        if own and cut and start < cut < end:
            return cut
    return end


def of_price(customer: str, found: Mapping[str, Any], price: str) -> Subscription:
    """The latest stretch of a v1 subscription. It is empty if Stripe has invoiced no usage yet."""
    status, items = found["status"], found["items"]["data"]
    item = next((each for each in items if each["price"]["id"] == price), items[0])
    interval, began = item["price"]["recurring"]["interval"], item["current_period_start"]
    since, until = max(found["start_date"], item["created"]), found.get("ended_at")
    if status == "trialing":
        until = found["trial_start"]
    else:
        since = max(since, found.get("trial_end") or 0)
    if status.startswith("incomplete"):
        until = since
    elif status == "paused":
        paused = (found.get("status_details") or {}).get("paused") or {}
        until = paused.get("transitioned_at") or began
    anchor = _anchor(interval, price_anchor(found, interval))
    # Stripe keeps no record of a restart, but for a new anchor or a period that began out of turn.
    moved = found["billing_cycle_anchor"]
    first = (found.get("metadata") or {}).get(FIRST_ANCHOR) == str(moved)
    if anchor and moved <= began and not (first or found.get("billing_cycle_anchor_config")):
        since = max(since, moved)
    if cycle(interval, anchor, began)[0] != began:
        since = max(since, began)
    return Subscription(customer, min(since, until or since), until, anchor, status, found["id"])


def of_plan(
    customer: str, found: Mapping[str, Any], cadence: Mapping[str, Any] | None = None
) -> Subscription | None:
    """The same for a subscription to a pricing plan. Its cadence has its billing day."""
    status, times = found["servicing_status"], found["servicing_status_transitions"]
    if status not in ("active", "paused", "canceled"):
        return None
    since = from_iso(times.get("activated_at") or found["created"])
    until = None if status == "active" else from_iso(times[f"{status}_at"])
    if status == "active" and found.get("collection_status") in IN_ARREARS:
        status = found["collection_status"]
    days = cadence and cadence["billing_cycle"]
    anchor = _anchor(days["type"], cadence_anchor(days)) if days else None
    return Subscription(customer, since, until, anchor, status, found["id"])


def price_anchor(found: Mapping[str, Any], interval: str) -> int:
    """When a period of a v1 subscription begins. Its own anchor may be the 30th for the 31st."""
    at = datetime.fromtimestamp(found["billing_cycle_anchor"], UTC)
    day = (found.get("billing_cycle_anchor_config") or {}).get("day_of_month", 0)
    if day <= at.day:
        return int(at.timestamp())
    month = at.month if interval == "year" else 1
    return int(at.replace(year=2024, month=month, day=1).timestamp() + (day - 1) * DAY)


def cadence_anchor(billing_cycle: Mapping[str, Any]) -> int:
    interval = billing_cycle["type"]
    day = {name: value for name, value in billing_cycle[interval].items() if value}
    time = {name: day["time"].get(name) or 0 for name in ("hour", "minute", "second")}
    month = day.get("month_of_year", 1) if interval == "year" else 1
    # 2024 has a 29 February, and began on a Monday.
    first = int(datetime(2024, month, day.get("day_of_month", 1), **time, tzinfo=UTC).timestamp())
    return int(first + (day.get("day_of_week", 1) - 1) * DAY)


def _anchor(interval: str, moment: int) -> int | None:
    return None if period(interval, moment)[0] == moment else moment


def merged(
    known: Sequence[Subscription], found: Sequence[Subscription], now: int, interval: str
) -> list[Subscription]:
    """A customer's history with what Stripe says now, which shows only the latest stretches."""
    history = list(known)
    for new in found:
        history = [each for each in history if each.stripe_id or not _is_same(each, new)]
        same = [each for each in history if _is_same(each, new)]
        if not same:
            history.append(new)
            continue
        last = same[-1]
        history.remove(last)
        if last.anchor and not new.anchor and new.since <= last.since:
            # A move to the calendar's billing day does not show when it was made.
            new = new._replace(since=period(interval, min(new.until or now, now))[0])
        if last.until is None and last.anchor != new.anchor and new.since > last.since:
            history += [last._replace(until=new.since, status="canceled"), new]
        elif last.until is not None and last.status in WAITING and new.until is None:
            history += [last, new._replace(since=new.since if new.since >= last.until else now)]
        else:
            paused = last.until if last.status in WAITING else None
            history.append(new._replace(since=last.since, until=paused or new.until))
    listed = {each.stripe_id for each in found}
    kept = []
    for each in history:
        # Stripe may not yet list a subscription that has just begun.
        if each.stripe_id not in listed and each.until is None and each.since < now - HOUR:
            each = each._replace(until=now, status=GONE)
        kept.append(each)
    # Of two that began at once, the earlier was empty.
    return sorted({each.since: each for each in kept}.values(), key=lambda each: each.since)


def _is_same(old: Subscription, new: Subscription) -> bool:
    if old.stripe_id is None:
        return not new.ended(old.since) or old.since == new.since
    return old.stripe_id == new.stripe_id or old.since == new.since
