"""The reporter's runs, and everything that can go wrong in one."""

import asyncio
from contextlib import suppress

import httpx

from reporter.budget import Limits
from reporter.context import Services
from reporter.database import DatabaseError
from reporter.periods import MINUTE
from reporter.run import consume, report
from tests.simulation.stack import KEY, Client, Crash, wire

# After this long, the leases of a crashed run have run out.
LEASE = 15 * MINUTE
MOST_RUNS = 30


class Invocation(httpx.AsyncBaseTransport):
    """One run's view of the world. Each call is two steps: before it acts, and after."""

    def __init__(self, cron, crash_at=None, stall_at=None):
        self.cron, self.stack = cron, cron.stack
        self.crash_at, self.stall_at = crash_at, stall_at
        self.steps = 0

    async def step(self):
        self.steps += 1
        if self.crash_at is not None and self.steps >= self.crash_at:
            raise Crash
        if self.cron.overlapping:
            for _ in range(self.stack.chance.randrange(3)):
                await asyncio.sleep(0)

    async def query(self, sql, *params):
        if self.stall_at is not None and self.steps >= self.stall_at:
            # A laptop that sleeps: its lease runs out, and another run does the work meanwhile.
            self.stall_at = None
            self.stack.clock.advance(LEASE)
            await self.cron.invoke()
        await self.step()
        fault = self.cron.fault(0.2, "before", "after")
        if fault == "before":
            raise DatabaseError("D1 is down")
        rows = await self.stack.query(sql, *params)
        await self.step()
        if fault == "after":
            raise DatabaseError("D1's reply was lost")
        return rows

    async def handle_async_request(self, request):
        await self.step()
        fault = self.cron.fault(1, 400, 401, 409, 429, 500, "unsent", "lost", "lost", "500 after")
        if "meter_events" in request.url.path:
            fault = self.cron.outage or fault
            self.cron.refused |= fault == 400
        if fault == "unsent":
            raise httpx.ConnectError("refused")
        if isinstance(fault, int):
            return httpx.Response(fault, json={"error": {"type": "invalid_request_error"}})
        response = self.stack.handle(wire(request))
        await self.step()
        if fault == "lost":
            raise httpx.ReadTimeout("no reply")
        if fault == "500 after":
            return httpx.Response(500)
        return httpx.Response(response.status, content=response.body)

    async def enqueue(self, message):
        await self.step()
        self.cron.messages.append(message)


class Cron:
    def __init__(self, stack):
        self.stack = stack
        self.messages = []
        self.trouble, self.outage, self.overlapping = 0, None, False
        self.ran_at = 0  # without faults
        self.free_at = 0  # of the leases that faults left behind
        self.refused = False  # whether Stripe has ever refused or rejected an event

    def fault(self, weight, *kinds):
        chance = self.stack.chance
        if self.trouble and chance.random() < self.trouble * weight:
            return chance.choice(kinds)
        return None

    async def invoke(self, message=None, limits=None, **fate):
        """The run's log line, or None if it crashed."""
        stack, invocation = self.stack, Invocation(self, **fate)
        async with Client(transport=invocation, trust_env=False) as http:
            services = Services(
                http,
                invocation,
                KEY,
                "token",
                enqueue=invocation.enqueue if stack.settings["queue"] else None,
                limits=limits or Limits(),
                clock=stack.clock.now,
                sleep=lambda _: asyncio.sleep(0),
            )
            with suppress(Crash):
                if message is None:
                    return await report(stack.manifest, services)
                return await consume(stack.manifest, services, message)
        return None

    def catch_up(self):
        """Run without faults until nothing is left for the next run."""
        self.stack.clock.set(max(self.stack.clock.now(), self.free_at))
        self.ran_at = self.stack.clock.now()
        return asyncio.run(self._catch_up())

    async def _catch_up(self):
        for _ in range(MOST_RUNS):
            line = await self.invoke()
            assert line["ok"] and "skipped" not in line, f"run: without faults it says {line}"
            for _ in range(MOST_RUNS * 10):
                if self.messages:
                    await self.invoke(self.messages.pop())
            if not line["more"]:
                return line
        raise AssertionError(f"run: it never catches up: {line}")

    def crash(self, step):
        """Whether a run lasted long enough to crash at this step."""
        self.free_at = self.stack.clock.now() + LEASE
        return asyncio.run(self.invoke(crash_at=step)) is None

    def struggle(self, trouble, outage, runs):
        """Runs at once that fail, crash and stall. Messages are doubled, late and out of order."""
        stripe = self.stack.stripe
        before = {event.identifier for event in stripe.events()}
        self.trouble, self.outage, self.overlapping = trouble, outage, True
        asyncio.run(self._struggle(runs))
        self.trouble, self.outage, self.overlapping = 0, None, False
        self.free_at = self.stack.clock.now() + LEASE
        # Stripe's validation runs soon after it accepts an event, and before the invoice.
        for event in stripe.events():
            fresh = event.identifier not in before and event.received == self.stack.clock.now()
            if fresh and self.stack.chance.random() < 0.1:
                stripe.reject_event(event.identifier)
                self.refused = True

    async def _struggle(self, runs):
        chance = self.stack.chance
        await asyncio.gather(*(self._unlucky(None) for _ in range(runs)))
        doubled = self.messages + [each for each in self.messages if chance.random() < 0.5]
        chance.shuffle(doubled)
        cut = chance.randint(len(doubled) // 2, len(doubled))
        self.messages = doubled[cut:]
        await asyncio.gather(*map(self._unlucky, doubled[:cut]))

    def _unlucky(self, message):
        chance = self.stack.chance
        fate = chance.choice([{}, {}, {"crash_at": chance.randint(1, 40 if message else 130)}])
        if chance.random() < 0.1:
            fate = {"stall_at": chance.randint(1, 100)}
        limits = Limits(subrequests=chance.randint(120, 200)) if chance.random() < 0.1 else None
        return self.invoke(message, limits, **fate)
