"""One invocation of the reporter: a scheduled run, a message from the queue, or Stripe's event.

The path of a unit of usage is `collect`, `charge_usage`, `deliver`. The other steps serve it.
"""

import asyncio
import json
import uuid
from collections.abc import Awaitable, Callable, Mapping
from decimal import localcontext
from typing import Any

from reporter.budget import Budget, CountedDatabase
from reporter.charging.accounts import Accounts
from reporter.charging.minimums import charge_minimums
from reporter.charging.rerouting import reroute
from reporter.charging.upgrade import upgrade, upgraded
from reporter.charging.usage import ask_for_missing_columns, charge_usage
from reporter.context import Run, Services
from reporter.credit.allowances import close_periods, grant_allowances
from reporter.credit.balances import update_balances
from reporter.credit.buyers import follow_buyers, sells_packs
from reporter.delivery.comparing import compare_totals
from reporter.delivery.restoring import check_counters
from reporter.delivery.sending import deliver
from reporter.delivery.verification import resolve_doubts
from reporter.ledger import releases
from reporter.ledger.archive import archive
from reporter.ledger.store import LeaseLost, Ledger
from reporter.manifest import Manifest, plan_ids
from reporter.periods import DAY, HOUR, MINUTE, iso
from reporter.rating.amounts import EXACT
from reporter.reading.collect import collect
from reporter.schema import LedgerBusy, migrate
from reporter.terms import Terms
from reporter.watching import alerts
from reporter.watching.customer_alerts import send_customer_alerts
from reporter.watching.customers import follow_customers, unasked
from reporter.watching.daily import check_days
from reporter.watching.events import Event, handle_events, poll_events
from reporter.watching.status import problems, status

Report = dict[str, Any]

RELEASE_PATIENCE = 30 * MINUTE
# How long the work for a webhook may go on, and so how long a scheduled run waits for it.
DELIVERY_SECONDS = 20
_COUNTS = ("read", "charged", "sent", "carried", "refused", "archived")
_BUSY = {"skipped": "another run is in progress"}


async def report(manifest: Manifest, services: Services) -> Report:
    """Read, price and deliver what is due. Returns the run's log line, and raises nothing."""
    return await _invoke(manifest, services, _report)


async def consume(manifest: Manifest, services: Services, message: Mapping[str, Any]) -> Report:
    """A message only says where to look, so a doubled or late one finds nothing to do."""
    if "shard" not in message:
        return await report(manifest, services)
    shard = int(message["shard"])

    async def work(run: Run) -> Report:
        await step(run, "notes", read_notes(run, recover=False))
        await step(run, "deliver", deliver(run, Accounts(run), shard))
        await run.ledger.release()
        # The cron posts these. It would end a standing cause, so each is told once a day.
        day = run.began // DAY
        await alerts.notice(run, {f"queue:{name}:{day}": text for name, text in run.errors.items()})
        if run.unfinished:
            await _enqueue(run, {"shard": shard})
        return {"shard": shard}

    return await _invoke(manifest, services, work)


async def receive(manifest: Manifest, services: Services, event: Event) -> Report:
    """Act on an event now. If a run is at work, the note of it is left for the next."""

    async def work(run: Run) -> Report:
        _, urgent = await handle_events(run, [event])
        if urgent and await run.ledger.acquire(["run"], run.lease_seconds()):
            try:
                run.state = await run.ledger.state()
                await step(run, "notes", read_notes(run, recover=False))
                if run.may_send and upgraded(run):
                    await step(run, "customers", follow_customers(run))
                    await _credit(run, Accounts(run))
            finally:
                await run.ledger.release()
        return {"event": event["id"]}

    return await _invoke(manifest, services, work)


async def _credit(run: Run, accounts: Accounts) -> None:
    await step(run, "balances", update_balances(run, accounts))
    if sells_packs(run):
        await step(run, "packs", follow_buyers(run, accounts))


async def _steps(run: Run) -> None:
    await asyncio.gather(step(run, "notes", read_notes(run)), step(run, "poll", poll_events(run)))
    await step(run, "doubts", resolve_doubts(run))
    await step(run, "customers", follow_customers(run))
    accounts = await prepare(run)
    await step(run, "allowances", grant_allowances(run))
    if run.services.enqueue:
        await step(run, "deliver", _fan_out(run))
    else:
        await step(run, "deliver", deliver(run, accounts))
        if run.counts["late"] and upgraded(run) and not run.releasing:
            await step(run, "reroute", reroute(run, accounts))
            await step(run, "deliver", deliver(run, accounts))
    await step(run, "daily", check_days(run))
    if upgraded(run):
        await step(run, "close", close_periods(run, accounts))
        await step(run, "compare", compare_totals(run, accounts))
        await _credit(run, accounts)
        await step(run, "archive", archive(run))
    await step(run, "customer_alerts", send_customer_alerts(run))


async def prepare(run: Run, *, until_now: bool = False) -> Accounts:
    """Turn new usage into pending charges. It writes to the ledger alone."""
    accounts = Accounts(run)
    if not run.releasing:
        await step(run, "collect", collect(run, until_now=until_now))
        await step(run, "upgrade", upgrade(run))
    # After many were subscribed at once, their periods are known only some runs later.
    waiting = "customers" in run.unfinished and await unasked(run)
    if upgraded(run) and not run.releasing and not waiting:
        await step(run, "price", charge_usage(run, accounts))
        await step(run, "minimums", charge_minimums(run, accounts))
        await step(run, "columns", ask_for_missing_columns(run))
        await step(run, "reroute", reroute(run, accounts))
    return accounts


async def read_notes(run: Run, *, recover: bool = True) -> None:
    """What Stripe's metadata says that the ledger may not know: a release, or a restore."""
    run.restored = json.loads(run.state.get("restored", "{}")).get("sent_until", 0)
    notes = await run.stripe.notes()
    await check_counters(run, notes, recover=recover)
    # While `pulumi up` moves subscribers, Stripe has new prices that the ledger lacks.
    for plan in plan_ids(run.manifest):
        own = await run.stripe.notes(plan) if plan else notes
        began, moves = int(own.get("tollbook_effective_at", 0)), run.history.own(plan).moves
        if moves and began > moves[-1]:
            run.releasing = True
            if run.began - began > RELEASE_PATIENCE:
                run.warnings["release"] = (
                    f"The release of {iso(began)} has not finished. "
                    "New usage waits in Analytics Engine until `pulumi up` succeeds."
                )


async def begin(manifest: Manifest, services: Services) -> Run:
    budget = Budget(services.limits, services.clock)
    db = CountedDatabase(services.ledger, budget)
    await migrate(db)
    if await releases.published_at(db) < manifest["published_at"]:
        await releases.publish(db, manifest)
    (clock,) = await db.query("SELECT unixepoch() AS now")
    history = await releases.History.load(db)
    terms = await Terms.load(db, manifest["plan"]["interval"])
    ledger = Ledger(db, uuid.uuid4().hex)
    return Run(manifest, services, budget, ledger, history, terms, clock["now"])


async def _invoke(
    manifest: Manifest, services: Services, work: Callable[[Run], Awaitable[Report]]
) -> Report:
    line: Report = {"ok": True, "more": False, "cursor": None, "pending": None, "held": None}
    line |= dict.fromkeys(_COUNTS, 0) | {"errors": [], "warnings": []}
    if manifest["settings"]["paused"]:
        return line | {"skipped": "paused"}
    run = None
    try:
        run = await begin(manifest, services)
        with localcontext(EXACT):
            line |= await work(run)
    except LedgerBusy:
        line |= _BUSY
    except Exception as error:
        line["errors"] = [services.describe(error)]
        # Without the ledger there is no record of what was said, so say it once an hour.
        first_of_hour = services.clock() % HOUR < manifest["settings"]["interval_minutes"] * MINUTE
        if first_of_hour and not isinstance(error, LeaseLost):
            await alerts.post(services, [f"The reporter could not run: {line['errors'][0]}"])
    if run:
        line |= _measures(run) | {"errors": [*run.errors.values(), *line["errors"]]}
    return line | {"ok": not line["errors"]}


async def _take_turn(run: Run) -> bool:
    patience = DELIVERY_SECONDS + 5 if run.settings.get("webhooks") else 0
    while not await run.ledger.acquire(["run"], run.lease_seconds()):
        if (patience := patience - 1) < 0:
            return False
        await run.services.sleep(1)
    return True


async def _report(run: Run) -> Report:
    if not await _take_turn(run):
        return _BUSY
    try:
        run.state = await run.ledger.state()
        await _steps(run)
        now = await status(run.ledger)
        await step(run, "alerts", alerts.send_alerts(run, await problems(run, now)))
        errors = list(run.errors.values())
        await run.remember(last_run=json.dumps({"at": run.began, "errors": errors}))
    except Exception:
        await step(run, "leases", run.ledger.release())
        raise
    await run.ledger.release()
    if run.unfinished and not run.errors:
        await _enqueue(run, {"run": True})
    if not run.errors and not await alerts.beat(run.services):
        run.warnings["heartbeat"] = "The heartbeat URL did not answer."
    return {"cursor": now.cursor and iso(now.cursor), "pending": now.pending, "held": now.held}


async def _fan_out(run: Run) -> None:
    pending = "SELECT DISTINCT shard FROM charges WHERE status = 'pending'"
    for row in await run.ledger.query(pending):
        await _enqueue(run, {"shard": row["shard"]})


async def _enqueue(run: Run, message: dict[str, int]) -> None:
    if run.services.enqueue:
        run.budget.subrequests += 1
        await run.services.enqueue(message)


async def step(run: Run, name: str, work: Awaitable[None]) -> None:
    """A step's failure is reported, and does not stop the steps after it."""
    try:
        await work
    except LeaseLost:
        raise
    except Exception as error:
        run.fail(name, error)


def _measures(run: Run) -> Report:
    return {
        **{name: run.counts[name] for name in _COUNTS},
        "at": iso(run.began),
        "more": bool(run.unfinished),
        "warnings": list(run.warnings.values()),
        "queries": run.budget.queries,
        "subrequests": run.budget.subrequests,
        "milliseconds": round(run.budget.elapsed() * 1000),
    }
