"""Charges that Stripe did not count are routed again: as a new event, or as owed.

A charge is held only when Stripe is known not to have counted it, so the new row cannot bill twice.
"""

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book, identifier
from reporter.context import Run
from reporter.ledger.rows import Charge, Status
from reporter.ledger.store import PAGE
from reporter.periods import HOUR


async def reroute(run: Run, accounts: Accounts) -> None:
    after = 0
    while rows := await run.ledger.select(
        ("rowid", "coalesce(attempted_at, 0)"),
        f"charges WHERE status = 'held' AND rowid > ? ORDER BY rowid LIMIT {PAGE}",
        after,
    ):
        if not run.may("reroute"):
            return
        held = await run.ledger.charges(
            "WHERE rowid IN (SELECT value FROM json_each(?)) ORDER BY rowid", [r[0] for r in rows]
        )
        book = Book(run, accounts)
        await book.load(held, tallies=False)
        for charge, (_, attempted_at) in zip(held, rows, strict=True):
            _reroute(run, book, charge, attempted_at)
        await book.commit()
        if len(rows) < PAGE:
            return
        after = rows[-1][0]


def _reroute(run: Run, book: Book, old: Charge, attempted_at: int) -> None:
    closed = run.closed(book.period(old.customer, old.timestamp).until)
    if (old.reason or "").startswith("rejected"):
        if closed and old.generation:
            book.move(old, Status.OWED, old.reason, old.method)
            return
        # It is tried again after the next `pulumi up`, or at doubling intervals.
        retry_at = attempted_at + (HOUR << min(old.generation, 10))
        if not closed and run.manifest["published_at"] <= attempted_at and run.began < retry_at:
            return
    new = book.router.route(
        old._replace(
            identifier=identifier(old.identifier, old.measure),
            replaces=old.identifier,
            generation=old.generation + 1,
            period=book.period(old.customer, old.used_at).start,
            priced_at=old.rated_at,
            created_at=run.began,
        )
    )
    if new.status in (Status.HELD, Status.OWED):
        if (new.status, new.reason) != (old.status, old.reason):
            book.move(old, new.status, new.reason or old.reason, old.method)
        return
    book.move(old, Status.REPLACED, old.reason, old.method)
    book.write(new)
