"""Sending pending charges to Stripe: six at once, and one at a time for each customer.

A page of charges is marked as attempted before any of it is sent. Whatever stops a run, the ledger
therefore knows every charge that Stripe might have.
"""

import asyncio
import heapq
from collections import deque
from typing import NamedTuple

from reporter.charging.accounts import Accounts
from reporter.context import OLDEST_EVENT, Run
from reporter.delivery.restoring import count_sending
from reporter.ledger.rows import SHARDS
from reporter.ledger.store import PAGE
from reporter.periods import HOUR
from reporter.rating.prices import Catalog
from reporter.stripe_api import LANES, Denied, MeterEvent, StripeError

# Stripe promises to refuse a repeated identifier for 24 hours.
SAFE_TO_REPEAT = 23 * HOUR
BACKOFF_SECONDS = (0.5, 1, 2)
# After this many customers failed in a row Stripe is down, and waiting only spends the run.
OUTAGE = 10


class Pending(NamedTuple):
    rowid: int
    identifier: str
    customer: str
    value: int
    timestamp: int
    provider: str
    meter_value: str
    model: str
    attempts: int
    attempted_at: int | None
    doubt_since: int | None  # the first attempt that Stripe may have accepted

    @property
    def event(self) -> MeterEvent:
        return MeterEvent(
            self.identifier,
            self.customer,
            self.value,
            self.timestamp,
            self.provider,
            self.meter_value,
        )


class Outcome(NamedTuple):
    identifier: str
    status: str
    reason: str | None
    attempts: int
    attempted_at: int | None
    doubt_since: int | None
    delivered_at: int | None = None


async def deliver(run: Run, accounts: Accounts, shard: int | None = None) -> None:
    """Send what is pending, in one shard or in all."""
    if not run.may_send:
        return
    shards = range(SHARDS) if shard is None else [shard]
    leases = await run.ledger.acquire([f"shard:{n}" for n in shards], run.lease_seconds())
    if not leases:
        return
    sender = _Sender(run, accounts, await run.history.at(run.began), len(leases))
    after = 0
    while not sender.stopped and (
        rows := await run.ledger.select(
            Pending._fields,
            f"""charges WHERE status = 'pending' AND rowid > ?
                AND shard IN (SELECT value FROM json_each(?))
                AND customer NOT IN (SELECT value FROM json_each(?)) ORDER BY rowid LIMIT {PAGE}""",
            after,
            [int(lease.partition(":")[2]) for lease in leases],
            sorted(sender.failed),
        )
    ):
        if not run.may("deliver"):
            return
        page = [Pending(*row) for row in rows]
        await accounts.load_customers(charge.customer for charge in page)
        marked_at = run.now()
        marked = await run.ledger.fenced(
            """UPDATE charges SET attempts = attempts + 1, attempted_at = ?1,
               doubt_since = coalesce(doubt_since, ?1)
               WHERE rowid IN (SELECT value FROM json_each(?2)) AND +status = 'pending'
               AND {delivering} RETURNING rowid AS id""",
            marked_at,
            [charge.rowid for charge in page],
        )
        mine = {row["id"] for row in marked}
        try:
            if mine:
                await count_sending(run, shard)
        except StripeError as error:
            run.fail("deliver", error)
            sender.stopped = True
        outcomes = await sender.send([c for c in page if c.rowid in mine], marked_at)
        await run.ledger.fenced(
            """UPDATE charges SET status = j.value ->> 1, reason = j.value ->> 2,
               attempts = j.value ->> 3, attempted_at = j.value ->> 4, doubt_since = j.value ->> 5,
               delivered_at = j.value ->> 6 FROM json_each(?1) j
               WHERE identifier = j.value ->> 0 AND +status = 'pending' AND {delivering}""",
            outcomes,
        )
        if len(rows) < PAGE:
            return
        after = page[-1].rowid


class _Sender:
    def __init__(self, run: Run, accounts: Accounts, catalog: Catalog, shards: int) -> None:
        self.run = run
        self.accounts = accounts
        self.catalog = catalog
        self.failed: set[str] = set()
        self.stopped = False
        self._failures_in_a_row = 0
        self._gap = SHARDS / shards / run.settings["events_per_second"]
        self._next_slot = 0.0

    async def send(self, page: list[Pending], marked_at: int) -> list[Outcome]:
        outcomes = {c.identifier: Outcome(c.identifier, "pending", None, *c[-3:]) for c in page}
        queues: dict[str, deque[Pending]] = {}
        for charge in page:
            queues.setdefault(charge.customer, deque()).append(charge)
        # The customer with most left goes first, so that the lanes finish together.
        waiting = sorted((-len(queue), customer) for customer, queue in queues.items())

        async def lane() -> None:
            while waiting and not self.stopped and self.run.may("deliver"):
                _, customer = heapq.heappop(waiting)
                charge = queues[customer].popleft()
                outcomes[charge.identifier] = await self._settle(charge, marked_at)
                if queues[customer] and customer not in self.failed:
                    heapq.heappush(waiting, (-len(queues[customer]), customer))

        lanes = [asyncio.ensure_future(lane()) for _ in range(LANES)]
        try:
            await asyncio.gather(*lanes)
        finally:
            for task in lanes:
                task.cancel()
        return list(outcomes.values())

    def _obstacle(self, charge: Pending) -> str | None:
        run = self.run
        subscription = self.accounts.subscription(charge.customer, charge.timestamp)
        end = subscription.period(run.plan["interval"], charge.timestamp)[1]
        too_old = run.now() - charge.timestamp > OLDEST_EVENT
        if run.closed(end) or too_old or subscription.misses(run.began, end):
            return "late"
        if not run.prepriced and not self.catalog.find(charge.provider, charge.model):
            return "removed_model"
        return None

    async def _settle(self, charge: Pending, marked_at: int) -> Outcome:
        run = self.run
        attempts, attempted_at, doubt_since = charge[-3:]

        def outcome(status: str, reason: str | None = None, at: int | None = None) -> Outcome:
            run.counts["late" if reason == "late" else status] += 1
            return Outcome(
                charge.identifier, status, reason, attempts, attempted_at, doubt_since, at
            )

        for pause in (*BACKOFF_SECONDS, None):
            await self._pace()
            obstacle = self._obstacle(charge)
            if doubt_since is None and obstacle:
                return outcome("held", obstacle)
            if doubt_since is not None and (obstacle or run.now() - doubt_since > SAFE_TO_REPEAT):
                return outcome("doubt")
            attempts, attempted_at = attempts + 1, run.now()
            answer = await run.stripe.send(charge.event)
            if answer.outcome in ("accepted", "unknown") and doubt_since is None:
                doubt_since = marked_at
            if answer.outcome == "accepted":
                self._failures_in_a_row = 0
                return outcome("sent", at=run.now())
            if answer.outcome == "refused":
                run.counts["refused"] += 1
                status = "held" if doubt_since is None else "doubt"
                return outcome(status, f"rejected:{answer.detail}")
            if answer.outcome == "denied":
                self.stopped = True
                run.fail("key", Denied(answer.detail))
                return outcome("pending")
            outage = self._failures_in_a_row >= OUTAGE and answer.outcome != "busy"
            if pause is None or outage or not run.budget.within("deliver"):
                break
            await run.services.sleep(pause)
        self.failed.add(charge.customer)
        self._failures_in_a_row += 1
        run.errors["deliver"] = (
            f"Stripe did not take the events of {len(self.failed)} customer(s), last "
            f"{charge.customer} ({answer.detail}). They stay pending and are sent again."
        )
        return outcome("pending")

    async def _pace(self) -> None:
        """Keep all shards together under Stripe's limit on events a second."""
        elapsed = self.run.budget.elapsed()
        self._next_slot = max(self._next_slot + self._gap, elapsed)
        if self._next_slot - elapsed > 0.02:
            await self.run.services.sleep(self._next_slot - elapsed)
