"""Moves the sandbox's clock through the usage, and fires the deployed reporter's cron."""

from dataclasses import dataclass

from reporter.periods import DAY, MINUTE
from tollbook.demo.scenario import Scenario
from tollbook.errors import TollbookError
from tollbook.sandbox.world import Sandbox

# A real cron fires every 15 minutes. The reporter catches up, so once a week bills the same.
_STRIDE = 7 * DAY
_SETTLE = 5 * MINUTE
_CLOSED = 80 * MINUTE  # after a period's end, with Stripe's hour of grace


@dataclass(frozen=True)
class Stop:
    at: int
    new_prices: bool = False  # a dated price starts, which takes a `pulumi up`
    enrolment: tuple[str, str] | None = None  # an organization changes to a plan


def stops(scenario: Scenario) -> list[Stop]:
    busy = {point["timestamp"] // DAY * DAY for point in scenario.points}
    ends = set()
    for period in scenario.periods:
        ends.add(period.end)
        # An allowance can be granted only while its period lasts.
        if scenario.catalog.plan.allowance or scenario.catalog.plans:
            ends.add(period.start)
        for day in busy.intersection(period.days):
            ends.add(min(day + _STRIDE - (day - period.start) % _STRIDE, period.end))
    changes = [Stop(at, enrolment=(name, plan)) for at, name, plan in scenario.changes]
    # An upgrade's allowance is granted by the next run.
    runs = {end + _SETTLE for end in ends} | {stop.at for stop in changes}
    planned = [*changes, *map(Stop, runs)]
    if scenario.catalog.plan.billing == "rate_card" or scenario.sample:
        moments = (int(moment.timestamp()) for moment in scenario.catalog.upcoming)
        planned += [Stop(moment, True) for moment in moments if moment <= closed_at(scenario)]
    return sorted(planned, key=lambda stop: stop.at)


def closed_at(scenario: Scenario) -> int:
    return scenario.periods[-1].end + _CLOSED if scenario.periods else scenario.start


def catch_up(sandbox: Sandbox) -> int:
    """Run the reporter until it has nothing left to do. Gives the number of events it sent."""
    sent = 0
    while True:
        line = sandbox.cron()
        if not line["ok"]:
            raise TollbookError(f"The reporter failed: {' '.join(line['errors'])}")
        sent += int(line["sent"])
        if not line["more"]:
            return sent
