"""What one invocation may spend, and how much of it is gone."""

from collections.abc import Callable
from dataclasses import dataclass

from reporter.database import Database, Row

# Calls kept back for recording what was done, for alerts and for letting go of the leases.
RESERVE = 30

# How much of the budget may be gone when each step stops. A later step has a larger share.
SHARES = {
    "poll": 0.2,
    "doubts": 0.2,
    "customers": 0.25,
    "collect": 0.4,
    "accounts": 0.5,
    "upgrade": 0.6,
    "price": 0.65,
    "allowances": 0.7,
    "reroute": 0.8,
    "archive": 0.9,
    "deliver": 0.97,
    "close": 0.97,
    "compare": 0.97,
    "daily": 0.97,
    "balances": 0.99,
    "packs": 0.9,
    "customer_alerts": 0.99,
}


@dataclass(frozen=True)
class Limits:
    """The defaults fit the 30 s of CPU time that a cron trigger or a queue consumer has."""

    subrequests: int = 10_000
    queries: int = 1_000
    seconds: int = 600  # of 900: the lease must run out before the next cron, after a crash
    analytics_queries: int = 900  # Cloudflare's API blocks a user above 1,200 in five minutes
    rows: int = 15_000  # read, and again priced: a Worker cannot measure its own CPU time


class Budget:
    def __init__(self, limits: Limits, clock: Callable[[], float]) -> None:
        self.limits = limits
        self.subrequests = 0
        self.queries = 0
        self._clock = clock
        self._began = clock()

    def elapsed(self) -> float:
        return self._clock() - self._began

    def within(self, step: str) -> bool:
        share = SHARES[step]
        return (
            self.subrequests + self.queries < share * (self.limits.subrequests - RESERVE)
            and self.queries < share * (self.limits.queries - RESERVE)
            and self.elapsed() < share * self.limits.seconds
        )


class CountedDatabase:
    def __init__(self, db: Database, budget: Budget) -> None:
        self._db = db
        self._budget = budget

    async def query(self, sql: str, *params: object) -> list[Row]:
        self._budget.queries += 1
        return await self._db.query(sql, *params)
