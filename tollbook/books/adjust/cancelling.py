"""Cancelling meter events, for the adjustments that the ledger has as waiting for that."""

from typing import Any

import stripe

from providers.client import once
from reporter.ledger.rows import Charge, Status
from reporter.periods import MINUTE
from tollbook.books.adjust.work import Work
from tollbook.books.period import minute
from tollbook.books.reader import Reader
from tollbook.books.records import Records
from tollbook.errors import TollbookError


def cancel_events(work: Work, new: set[str]) -> int:
    """`new`: those that were never tried. Returns how many are taken back in another way."""
    records, refused = work.records, 0
    waiting = "WHERE status = 'applying' AND method = 'cancel' ORDER BY rowid"
    for row in work.do(work.run.ledger.charges(waiting)):
        work.renew()
        closed = records.now >= records.closes_at(records.period_at(row.customer, row.timestamp))
        cancelled = not closed and _cancel(records, row)
        if cancelled or (row.identifier not in new and _was_cancelled(records, row)):
            records.query(
                """UPDATE charges SET status = 'sent', delivered_at = unixepoch()
                   WHERE identifier = ? AND status = 'applying'""",
                row.identifier,
            )
            continue
        refused += 1
        # The row's value is already the event's opposite, as an offset needs.
        book = work.book()
        work.do(book.load([row], tallies=False))
        status, method = (Status.OWED, "credit_note") if closed else (Status.PENDING, "offset")
        book.move(row, status, None, method)
        work.do(book.commit())
    return refused


def _cancel(records: Records, row: Charge) -> bool:
    params: Any = {
        "event_name": records.plan["event_name"],
        "type": "cancel",
        "cancel": {"identifier": row.adjusts},
    }
    adjustments = records.deployment.stripe.v1.billing.meter_event_adjustments
    try:
        adjustments.create(params, once(row.identifier))
    except stripe.InvalidRequestError:
        return False
    return True


def _was_cancelled(records: Records, row: Charge) -> bool:
    """Stripe refuses a late repeat whether or not the first try worked. Its meter knows."""
    start = row.timestamp // MINUTE * MINUTE
    quiet = row.created_at + records.settings["summary_lag_minutes"] * MINUTE
    counted = Reader(records).counted(row.customer, start, start + MINUTE)
    key = records.mode.key(records.item(row._asdict()))
    neighbours = records.query(
        """SELECT * FROM charges WHERE customer = ? AND timestamp >= ? AND timestamp < ?
           AND status = 'sent' AND value != 0""",
        row.customer,
        start,
        start + MINUTE,
    )
    sent = sum(n["value"] for n in neighbours if records.mode.key(records.item(n)) == key)
    if records.now < quiet or counted.get(key, 0) not in (sent, sent + row.value):
        raise TollbookError(
            f"Stripe's meter does not yet show whether {row.adjusts} was cancelled. Run "
            f"`tollbook adjust --resume` after {minute(max(quiet, records.now))} UTC."
        )
    return bool(counted.get(key, 0) != sent)
