"""Which plan a customer is on, and since when. Stripe's metadata is the record of it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from reporter.periods import from_iso

DEFAULT = ""
# A value in Stripe's metadata holds 500 characters. The ledger keeps the changes before these.
_MOST_NOTED = 12


class Enrolment(NamedTuple):
    since: int
    plan: str


def plan_at(known: Sequence[Enrolment], moment: int) -> Enrolment:
    """The first plan also covers the time before it, and counts as having begun at 0."""
    later = [each for each in known[1:] if each.since <= moment]
    return later[-1] if later else Enrolment(0, known[0].plan if known else DEFAULT)


def on_one_plan(known: Sequence[Enrolment], moment: int, start: int, end: int) -> tuple[int, int]:
    """The part of a range, around a moment, in which the plan does not change."""
    ends = (each.since for each in known[1:] if each.since > moment)
    return max(start, plan_at(known, moment).since), min([end, *ends])


def changes_key(plan_id: str) -> str:
    """Two stacks may bill on one subscription, so a key names the default plan's id."""
    return f"tollbook_plans_{plan_id[-20:]}"


def next_key(plan_id: str) -> str:
    return f"tollbook_next_{plan_id[-20:]}"


def written(changes: Iterable[Enrolment]) -> str:
    return " ".join(f"{since}:{plan}" for since, plan in _once(changes)[-_MOST_NOTED:])


def _read(found: Mapping[str, Any], key: str) -> list[Enrolment]:
    noted = (each.partition(":") for each in (found.get("metadata") or {}).get(key, "").split())
    return [Enrolment(int(since), plan) for since, _, plan in noted if since.isdecimal()]


def _once(changes: Iterable[Enrolment]) -> list[Enrolment]:
    """Of two changes in one second, the later counts."""
    return sorted({each.since: each for each in changes}.values())


def of_price(found: Mapping[str, Any], price: str) -> list[Enrolment]:
    """The plans of a v1 subscription. The last may be a downgrade that has yet to begin."""
    items = (each["created"] for each in found["items"]["data"] if each["price"]["id"] == price)
    began, ended = max([found["start_date"], *items]), found.get("ended_at")
    first, *later = _read(found, changes_key(price)) or [Enrolment(0, DEFAULT)]
    # A new billing day begins a period at the lower fee, and so the lower plan.
    if (
        later
        and (paid := paid_fee(found, price))
        and paid[0] < found["billing_cycle_anchor"] < later[-1].since
    ):
        later[-1] = later[-1]._replace(since=found["billing_cycle_anchor"])
    changes = [first, *(each for each in later if not ended or each.since < ended)]
    changes += _in_vain(later[len(changes) - 1 :], changes[-1].plan)
    return _once(each._replace(since=max(each.since, began)) for each in changes)


def paid_fee(found: Mapping[str, Any], price: str) -> tuple[int, str] | None:
    """If its last change is a downgrade: when that was asked for, and the fee's price till then."""
    return next(((since, fee) for since, fee in _read(found, next_key(price))), None)


def _in_vain(downgrades: Iterable[Enrolment], plan: str) -> list[Enrolment]:
    """Those that a cancellation overtook. They are told as no change, to correct the ledger."""
    return [each._replace(plan=plan) for each in downgrades]


def of_plan(
    found: Mapping[str, Any], cadence: Mapping[str, Any], ids: Mapping[str, str]
) -> list[Enrolment]:
    """The same for a subscription to one of these pricing plans, by name.

    A change is noted before it is made, so it counts only once the subscription shows it.
    """
    plan = next(name for name, id_ in ids.items() if id_ == found["pricing_plan"])
    began, end = _life(found)
    noted = _read(cadence, changes_key(ids[DEFAULT]))
    own = [each for each in noted if began <= each.since <= (end or each.since)]
    while own and own[-1].plan != plan:
        own.pop()
    own = (own or [Enrolment(began, plan)]) + successor(found, cadence, ids)
    if end and found["servicing_status"] == "canceled":
        own += _in_vain((n for n in _read(cadence, next_key(ids[DEFAULT])) if n.since > end), plan)
    return own


def successor(
    found: Mapping[str, Any], cadence: Mapping[str, Any], ids: Mapping[str, str]
) -> list[Enrolment]:
    """Stripe cannot schedule a downgrade: the subscription ends, and the reporter starts this."""
    began, end = _life(found)
    return [each for each in _read(cadence, next_key(ids[DEFAULT])) if began < each.since == end]


def noted_at(cadence: Mapping[str, Any], plan_id: str) -> int:
    """When a plan was last about to start on the cadence, or to change."""
    return max((each.since for each in _read(cadence, changes_key(plan_id))), default=0)


def _life(found: Mapping[str, Any]) -> tuple[int, int | None]:
    times = found["servicing_status_transitions"]
    end = times.get("canceled_at") or times.get("will_cancel_at")
    return from_iso(times.get("activated_at") or found["created"]), end and from_iso(end)


def merged(known: Sequence[Enrolment], found: Sequence[Sequence[Enrolment]]) -> list[Enrolment]:
    """With what Stripe says of each subscription, the oldest first. Empty: always the default."""
    latest = found[-1]
    kept = [each for each in known if each.since < latest[0].since]
    # The first plan of an earlier subscription may be only what Stripe shows of it now.
    for some, following in pairwise(found):
        during = range(some[0].since, following[0].since)
        own = some[1:] if any(each.since in during for each in known) else some
        kept += (each for each in own if each.since in during)
    changes = _once([*kept, *latest])
    changes = [each for n, each in enumerate(changes) if not n or each.plan != changes[n - 1].plan]
    return changes if any(each.plan for each in changes) else []
