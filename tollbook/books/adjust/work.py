"""The reporter's own code, run from a command under the reporter's lease."""

import json
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from reporter.budget import Limits
from reporter.charging.accounts import Accounts
from reporter.charging.book import Book
from reporter.charging.upgrade import absorb, upgrade, upgraded
from reporter.context import Run
from reporter.database import Row
from reporter.delivery.comparing import compare_totals
from reporter.ledger.store import LeaseLost
from reporter.periods import DAY, MINUTE
from reporter.run import begin, read_notes
from reporter.watching.customers import follow_customers, look_at
from reporter.watching.events import poll_events
from tollbook.books.records import Records, records_of
from tollbook.errors import TollbookError

T = TypeVar("T")

LEASE_SECONDS = 5 * MINUTE
_NO_LIMITS = Limits(subrequests=10**9, queries=10**9, seconds=DAY)


class Busy(TollbookError):
    def __init__(self) -> None:
        super().__init__(
            "The reporter, or another adjustment, is at work: run this again in a few minutes."
        )


class Work:
    def __init__(self, records: Records) -> None:
        self.records = records
        services = replace(records.deployment.services(), ledger=self, limits=_NO_LIMITS)
        self.run = self.do(begin(records.manifest, services))
        self.run.state = self.do(self.run.ledger.state())

    async def query(self, sql: str, *params: object) -> list[Row]:
        self.records.pace()
        return await self.records.deployment.db.query(sql, *params)

    def do(self, work: Coroutine[Any, Any, T]) -> T:
        return self.records.deployment.run(work)

    def book(self) -> Book:
        return Book(self.run, Accounts(self.run))

    def renew(self) -> None:
        if not self.do(self.run.ledger.acquire(["run"], LEASE_SECONDS)):
            raise Busy

    @contextmanager
    def lease(self) -> Iterator[None]:
        """Meanwhile the reporter cannot bill or move a row that is being corrected."""
        self.renew()
        try:
            self.run.state = self.do(self.run.ledger.state())
            yield
        except LeaseLost:
            raise TollbookError("The reporter took over midway: run the command again.") from None
        finally:
            self.do(self.run.ledger.release())

    def catch_up(self, customers: list[str]) -> None:
        """Bring the ledger up to date with Stripe and with this release. It needs the lease."""
        run = self.run
        self.do(read_notes(run))
        if not run.may_send:
            raise TollbookError(f"{run.warnings['restored']} Run this again after that.")
        while not upgraded(run):
            self.renew()
            self.do(upgrade(run, commits=20))
            self._check()
        self._tally_archives()
        self.do(poll_events(run))
        self.do(look_at(run, customers))
        self.do(follow_customers(run))
        self.do(compare_totals(run, Accounts(run)))
        self._check()
        self.records.forget()

    def _check(self) -> None:
        if self.run.errors:
            raise TollbookError(" ".join(self.run.errors.values()))

    def _tally_archives(self) -> None:
        """Schema 1 archived charges without tallying them, and the Worker cannot read R2."""
        run, records = self.run, self.records
        while untallied := json.loads(run.state.get("old_archives", "{}")):
            self.renew()
            rows = records.query(
                """SELECT rowid, key, sha256 FROM archives WHERE source = 'charges'
                   AND rowid > ? AND rowid <= ? ORDER BY rowid LIMIT 1""",
                untallied["after"],
                untallied["last"],
            )
            book = self.book()
            for row in rows:
                with records_of(records.deployment) as alone:
                    alone.restore("charges", row["key"], row["sha256"])
                    self.do(_absorb(run, book, alone))
            if not rows:
                records.query("UPDATE readings SET reason = 'new' WHERE reason = 'archived'")
            left = untallied | {"after": rows[0]["rowid"]} if rows else {}
            self.do(book.commit(state={"old_archives": json.dumps(left)}))


async def _absorb(run: Run, book: Book, records: Records) -> None:
    async def query(sql: str, *params: object) -> list[Row]:
        return records.query_restored(sql, *params)

    rows = await query("SELECT DISTINCT customer FROM charges")
    await absorb(run, book, query, [row["customer"] for row in rows])
