"""Settling what is owed for a closed period. Stripe's metadata says what was done already."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from reporter.charging.book import identifier
from reporter.periods import MINUTE
from reporter.sources.analytics import RETENTION
from reporter.watching.customers import look_at
from tollbook.books import piles
from tollbook.books.adjust import refunding
from tollbook.books.adjust.selection import Request
from tollbook.books.adjust.work import Work
from tollbook.books.bill import Bill, bills, bills_of
from tollbook.books.period import Period, minute
from tollbook.books.reader import Reader
from tollbook.books.records import Records
from tollbook.books.standing import Standing
from tollbook.books.statement.statement import payers
from tollbook.errors import TollbookError

# SQL: the reporter has compared this charge with Stripe's totals, and is still in doubt.
IN_DOUBT = """status = 'doubt' AND coalesce(attempted_at, 0) + ? <= (
    SELECT value ->> 'at' FROM state WHERE key = 'last_run')"""


@dataclass(frozen=True)
class Settlement:
    standing: Standing
    write_off: bool = False

    @property
    def bill(self) -> Bill:
        return self.standing.bill

    @property
    def organization(self) -> str:
        names = sorted({pile.organization for pile in self.bill.piles})
        return ", ".join(names) or self.bill.customer

    @property
    def method(self) -> str:
        if self.standing.owed > 0:
            return "write_off" if self.write_off else "invoice"
        return "credit_note" if self.standing.owed else "none"


def doubts(records: Records, request: Request) -> list[dict[str, Any]]:
    """The charges in doubt that Stripe's totals will be taken for."""
    lag = records.settings["summary_lag_minutes"] * MINUTE
    rows = records.query(f"SELECT * FROM charges WHERE {IN_DOUBT}", lag)
    scope = request.scope
    return [
        row
        for row in rows
        if not scope
        or (
            scope.organization in ("", row["organization"])
            and (not scope.end or scope.start <= row["timestamp"] < scope.end)
        )
    ]


def find(records: Records, request: Request, notes: list[str]) -> Iterator[Settlement]:
    """Every closed period in the request's scope that has something to settle."""
    flagged = {
        (row["customer"], row["start"])
        for row in records.query(
            "SELECT customer, start FROM periods WHERE owed != 0 OR unsettled != '0'"
        )
    }
    doubtful = {row["customer"] for row in doubts(records, request)}
    for bill in _bills(records, request, {start for _, start in flagged}):
        if bill.customer in doubtful:
            sure = (
                replace(p, status="sent", unsure=False) if p.status == "doubt" else p
                for p in bill.piles
            )
            bill = replace(bill, piles=list(sure))
        found = Settlement(Standing(bill), request.write_off)
        is_flagged = (bill.customer, bill.period.key) in flagged
        if obstacle := _obstacle(found, request):
            if request.invoice:
                raise TollbookError(obstacle)
            if is_flagged or bill.closed:
                notes.append(obstacle)
            continue
        differs = bill.usage != sum(invoice.usage for invoice in bill.invoices)
        differs |= bool(bill.piles) and bill.deleted
        if found.standing.owed or is_flagged or (differs and not found.standing.is_settled):
            yield found


def _bills(records: Records, request: Request, flagged: set[int]) -> Iterator[Bill]:
    """Only its invoice shows what Stripe got wrong, so every recent period is looked at."""
    interval, scope = records.plan["interval"], request.scope
    rows = records.query(
        "SELECT DISTINCT start FROM periods WHERE until > ?", records.now - RETENTION
    )
    starts = {*flagged, *(row["start"] for row in rows), records.period("last").start}
    if scope and scope.end:
        starts = {scope.start}
    for period in dict.fromkeys(Period.at(interval, start) for start in sorted(starts)):
        if scope and scope.organization:
            for customer in payers(records, period, scope.organization):
                yield from bills_of(records, period, customer)
        else:
            found = Reader(records).invoices(period)
            yield from bills(
                records,
                period,
                piles.customers(records, period) | {name for name, _ in found},
                found,
            )


def _obstacle(found: Settlement, request: Request) -> str | None:
    bill, whose = found.bill, f"{found.organization} for {found.bill.period.label}"
    if not bill.closed:
        return f"The invoice of {whose} has not closed yet: run this again when it has."
    if not found.standing.known:
        return (
            f"It is not yet known whether Stripe counted every charge of {whose}. Let the "
            "reporter run, then run this again."
        )
    scope = request.scope
    if (
        bill.voided
        and found.method == "invoice"
        and not (scope and scope.organization and scope.end)
    ):
        return (
            f"The invoice of {whose} was voided in Stripe. To bill its usage all the same, add "
            "--organization and --period; to give it up, add --write-off too."
        )
    pending = Reader(bill.records).pending(bill.period, bill.customer)
    if found.standing.owed > 0 and any(pending):
        return (
            f"Usage of {whose} is pending in Stripe, which puts it on the customer's next invoice."
        )
    if (patience := bill.awaited_until) and found.method != "write_off":
        return (
            f"Stripe may still make the invoice of {whose}: run this again after "
            f"{minute(patience)} UTC."
        )
    return None


def settle(work: Work, found: Settlement, request: Request) -> list[tuple[str, str]]:
    """Returns the kind and the name of each thing that it made in Stripe."""
    bill, standing, records = found.bill, found.standing, work.records
    work.renew()
    made: list[refunding.Made] = []
    for draft in standing.settled.drafts:
        records.deployment.stripe.v1.invoices.delete(draft)
    # An invoice that is made by hand would bill these a second time.
    for item in list(Reader(records).pending(bill.period, bill.customer, stranded=True)):
        records.deployment.stripe.v1.invoice_items.delete(item)
    if found.method == "invoice":
        made.append(refunding.invoice(work, bill, standing.owed))
    elif found.method == "credit_note":
        made += (
            refunding.credit_note(bill, *note, request.reason) for note in standing.refund.notes
        )
        if standing.refund.balance:
            made.append(refunding.invoice(work, bill, -standing.refund.balance))
        if standing.refund.credit:
            made.append(refunding.give_credit(bill, standing.refund.credit))
            work.do(look_at(work.run, [bill.customer]))
    else:
        made.append(refunding.Made(found.method, standing.owed, None, ""))
    if by_hand := standing.by_hand - bill.settled.get("by_hand", 0):
        made.append(refunding.Made("by_hand", by_hand, None, ""))
    later = standing.refund.later if standing.owed < 0 else 0
    book = work.book()
    work.do(book.load_periods([(bill.customer, bill.period.start)]))
    period = book.period(bill.customer, bill.period.start)
    period.unsettled, period.missed, period.closed = Decimal(-period.coupon.covers(later)), 0, True
    rows = [
        (
            identifier("settlement", each.id or uuid.uuid4().hex),
            *(bill.customer, bill.period.key, each.kind, each.amount, each.id),
            *(request.reason, request.note, records.now),
        )
        for each in made
    ]
    settled = [] if later else [(bill.customer, *each) for each in bill.period.stretches]
    work.do(book.commit(settlements=rows, settled=settled))
    return [(each.kind, each.name) for each in made if each.id]
