"""What subscribers have in common in both billing modes."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event

import stripe

from providers.client import Refusal, explain
from providers.transport import WORKERS
from reporter.enrolments import Enrolment
from reporter.periods import period as period  # programs import it from here

PROGRESS_SECONDS = 5
# 1 January 2024. With this anchor, the periods of every interval are those of the UTC calendar.
FIRST_MONDAY = 1_704_067_200


@dataclass(frozen=True)
class Subscription:
    id: str
    started_at: int
    version: str = ""  # the pricing plan's version; in prepriced mode, the fee's price
    payer: str = ""  # the cadence; in prepriced mode, the customer
    status: str = "active"
    since: int | None = None  # from when Stripe invoices its usage; None while it invoices none
    notes: tuple[str, ...] = ()  # what `subscribe` did or left that its caller may not expect
    plan_id: str = ""  # the pricing plan
    plans: tuple[Enrolment, ...] = ()  # the last may be a downgrade that has yet to begin
    changed: bool = False  # `subscribe` changed its plan


@dataclass(frozen=True)
class Offer:
    id: str  # the pricing plan; in prepriced mode, the metered price that all plans share
    fee: int = 0
    free: bool = False  # its allowance covers its budget, so it needs no way of paying


Offers = Mapping[str, Offer]  # by the plan's name, which is "" for the default


def ids_of(offers: Offers) -> dict[str, str]:
    return {name: each.id for name, each in offers.items()}


def move_each(behind: Sequence[Subscription], move: Callable[[Subscription], object]) -> None:
    """Move many subscribers at once. One that Stripe refuses does not hold up the others."""
    stop = Event()

    def attempt(subscription: Subscription) -> str | None:
        if stop.is_set():
            return ""
        try:
            move(subscription)
        except (stripe.StripeError, Refusal) as error:
            if isinstance(error, stripe.AuthenticationError | stripe.APIConnectionError):
                stop.set()
            return f"{subscription.id}: {explain(error)}"
        return None

    failures = []
    reported = time.monotonic()
    with ThreadPoolExecutor(WORKERS) as pool:
        for done, failure in enumerate(pool.map(attempt, behind), 1):
            if failure is not None:
                failures.append(failure)
            if time.monotonic() - reported >= PROGRESS_SECONDS:
                reported = time.monotonic()
                moved = done - len(failures)
                print(f"Moved {moved:,} of {len(behind):,} subscribers", file=sys.stderr)
    if failures:
        raise Refusal(
            f"{len(failures):,} of {len(behind):,} subscribers are still on the old prices, and "
            f"the next `pulumi up` moves them. {next(filter(None, failures))}"
        )
