"""When Stripe invoices a customer's meter events, and by which periods."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from reporter.periods import cycle, from_iso

_SERVING = ("active", "past_due", "unpaid")


class Subscription(NamedTuple):
    customer: str
    since: int
    until: int | None = None  # set once it has ended
    anchor: int | None = None  # when one of its periods begins; None: by the calendar
    status: str | None = None
    stripe_id: str | None = None

    def period(self, interval: str, moment: int) -> tuple[int, int]:
        return cycle(interval, self.anchor, moment)

    def ended(self, moment: int) -> bool:
        return self.until is not None and self.until <= moment


def subscription_at(known: Sequence[Subscription], moment: int) -> Subscription:
    """Of a customer's subscriptions, the last that had begun by then, or else the first."""
    first = known[0] if known else Subscription("", since=0, until=0)
    return next((each for each in reversed(known) if each.since <= moment), first)


def of_price(customer: str, found: Mapping[str, Any]) -> Subscription | None:
    """A v1 subscription. None while Stripe would count its events and invoice none of them."""
    if found["status"] not in (*_SERVING, "canceled"):
        return None
    since, until = found["start_date"], found.get("ended_at")
    return Subscription(customer, since, until, None, found["status"], found["id"])


def of_plan(customer: str, found: Mapping[str, Any]) -> Subscription | None:
    """The same for a subscription to a pricing plan."""
    status, times = found["servicing_status"], found["servicing_status_transitions"]
    if status not in ("active", "canceled"):
        return None
    since = from_iso(times.get("activated_at") or found["created"])
    until = from_iso(times["canceled_at"]) if status == "canceled" else None
    return Subscription(customer, since, until, None, status, found["id"])
