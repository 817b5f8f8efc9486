"""Noticing a ledger that was restored from a backup, and so has forgotten what it sent.

Before each page of events, a counter goes up in the ledger and then in Stripe's metadata. A ledger
whose counter is behind Stripe's was restored. Whatever it may have sent is then taken as sent, and
`comparing` finds what Stripe's totals lack or have too much of.
"""

import json
from collections.abc import Mapping

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book
from reporter.context import Run
from reporter.ledger.store import PAGE
from reporter.periods import DAY, MINUTE, iso

_COUNTER = "tollbook_sent"


async def count_sending(run: Run, shard: int | None = None) -> None:
    """Queue consumers work at once, so each has a counter of its own."""
    key = _COUNTER if shard is None else f"{_COUNTER}_{shard}"
    (row,) = await run.ledger.query(
        """INSERT INTO state VALUES (?, '1')
           ON CONFLICT DO UPDATE SET value = CAST(value + 1 AS TEXT) RETURNING value""",
        key,
    )
    await run.stripe.note(key, f"{run.history.times[0]}:{row['value']}:{run.now()}")


async def check_counters(run: Run, notes: Mapping[str, str], *, recover: bool) -> None:
    """Decide whether this run may send. `notes` must have been read before this is called."""
    state = await run.ledger.state()
    # Another ledger's counters, from before this one began, say nothing of it.
    counters = {
        key: [int(number) for number in value.split(":")[1:]]
        for key, value in notes.items()
        if key.startswith(_COUNTER) and value.startswith(f"{run.history.times[0]}:")
    }
    if any(count > int(state.get(key, 0)) for key, (count, _) in counters.items()):
        if not recover:
            return
        await _take_as_sent(run, counters, state)
        state = run.state
    restored = json.loads(state.get("restored", "{}"))
    run.restored = restored.get("sent_until", 0)
    run.may_send = restored.get("noticed_at", 0) <= run.quiet()
    if not run.may_send:
        resumes = restored["noticed_at"] + run.settings["summary_lag_minutes"] * MINUTE
        run.warnings["restored"] = (
            f"The ledger was restored: Stripe was sent events up to {iso(run.restored)} that it "
            f"does not know. Nothing is sent until {iso(resumes)}, and no usage before then is "
            "sent again. What Stripe's totals lack is shown as owed. Repeat any `subscribe` "
            "that the ledger lost."
        )


async def _take_as_sent(
    run: Run, counters: Mapping[str, list[int]], state: Mapping[str, str]
) -> None:
    sent_until = max(at for _, at in counters.values())
    backup = json.loads(state.get("last_run", "{}")).get("at", 0)
    since = min(max(backup, run.history.times[0]), _undoubted(state) or sent_until)
    await run.ledger.fenced(
        """UPDATE periods SET unsure = 1 WHERE {running} AND (until > ?1 OR customer IN (
               SELECT customer FROM charges
               WHERE status = 'pending' OR status = 'doubt' OR status = 'held'))""",
        backup - 4 * DAY,
    )
    await run.ledger.fenced(
        """UPDATE charges SET status = 'sent', reason = 'restored' WHERE {running}
           AND (status = 'pending' OR status = 'doubt' OR status = 'held') AND window_end <= ?1""",
        sent_until,
    )
    # The lost runs may have made grants, and seen subscriptions end.
    await run.ledger.query(
        """INSERT INTO customers (customer, check_at) SELECT DISTINCT customer, 0 FROM subscriptions
           WHERE true ON CONFLICT DO UPDATE SET check_at = 0"""
    )
    await run.remember(
        restored=json.dumps({"sent_until": sent_until, "noticed_at": run.began}),
        lost_since=str(since),
        **{key: str(count) for key, (count, _) in counters.items()},
    )


def _undoubted(state: Mapping[str, str]) -> int:
    return int(state.get("lost_since", 0))


async def doubt_invoices(run: Run) -> None:
    """A lost run may have carried usage to a period of which the ledger has no row.

    It may also have seen billing days change, so this waits until Stripe has been asked again.
    """
    start, end = _undoubted(run.state), run.restored
    if not start or (run.began < end + DAY and run.unfinished | run.errors.keys()):
        return
    rows = await run.ledger.select(("customer",), "subscriptions GROUP BY 1")
    moments = (*range(start, end, DAY), end)
    size = max(PAGE // len({run.period(moment) for moment in moments}), 1)
    for offset in range(0, len(rows), size):
        book = Book(run, Accounts(run))
        await book.load_periods((c, at) for (c,) in rows[offset : offset + size] for at in moments)
        for period in book.periods.values():
            period.unsure = True
        await book.commit()
    await run.remember(lost_since="0")
