"""Showing and carrying out a request. The ledger is written first, so a repeat finishes it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import stripe

from providers.client import Refusal, explain
from reporter.charging.accounts import Accounts
from reporter.charging.upgrade import upgraded
from reporter.delivery.comparing import compare_totals
from reporter.delivery.restoring import count_sending
from reporter.ledger.rows import Charge, Status
from reporter.periods import MINUTE
from reporter.rating.amounts import whole
from reporter.stripe_api import StripeError
from tollbook.books import piles
from tollbook.books.adjust import refunding, settling
from tollbook.books.adjust.cancelling import cancel_events
from tollbook.books.adjust.correcting import Corrector, Step
from tollbook.books.adjust.selection import Request, Selection, select
from tollbook.books.adjust.settling import Settlement
from tollbook.books.adjust.work import Busy, Work
from tollbook.books.bill import bill_of
from tollbook.books.period import Period
from tollbook.books.reader import Reader
from tollbook.books.records import Records
from tollbook.books.standing import Standing
from tollbook.books.statement.statement import payers
from tollbook.errors import TollbookError

ROWS_A_COMMIT = 200
_WAITING = "WHERE status = 'applying' AND method IS NOT NULL ORDER BY rowid"


@dataclass(frozen=True)
class Plan:
    request: Request
    currency: str
    steps: list[Step]
    settlements: list[Settlement]
    doubts: list[str]  # identifiers
    interrupted: int  # rows of earlier adjustments that Stripe has yet to carry out
    notes: list[str]

    def __bool__(self) -> bool:
        return bool(self.steps or self.settlements or self.doubts or self.interrupted)

    def essence(self) -> list[tuple[object, ...]]:
        rows = [(s.row.identifier, s.row.method, s.row.quantity, s.row.amount) for s in self.steps]
        return [
            *rows,
            *((s.bill.customer, s.bill.period, s.standing.owed) for s in self.settlements),
        ]


class Outcome(NamedTuple):
    uncancelled: int
    made: list[tuple[str, str]]  # in Stripe, by kind and name
    failed: list[str]  # one customer's trouble does not stop the others' settlements


def preview(records: Records, request: Request) -> Plan:
    work = Work(records)
    chosen = _select(records, request)
    try:
        with work.lease():
            work.catch_up(_customers(records, request, chosen))
    except Busy:
        if not upgraded(work.run):
            raise
    return _plan(work, request, _select(records, request))


def apply(records: Records, request: Request, shown: Plan) -> Outcome:
    """Do what was shown, and finish any earlier adjustment."""
    work = Work(records)
    with work.lease():
        work.catch_up([])
        chosen = _select(records, request)
        plan = _plan(work, request, chosen)
        if plan.essence() != shown.essence():
            raise TollbookError(
                "The ledger changed meanwhile, and nothing was done: run this again."
            )
        _commit(work, request, chosen)
        if plan.steps or plan.settlements:
            work.do(count_sending(work.run))
        uncancelled = cancel_events(work, {step.row.identifier for step in plan.steps})
        made = _grant_discounts(work)
        _take_as_sent(work, plan.doubts)
        waiting = work.do(work.run.ledger.charges(_WAITING))
        settlements = plan.settlements if request.settle else _refunds(records, waiting, [])
        failed = []
        # A refund of usage that was carried can draw on the invoice for a later shortfall.
        for each in sorted(settlements, key=lambda each: each.standing.owed <= 0):
            # An earlier settlement may have drawn on the same invoice.
            fresh = Standing(bill_of(records, each.bill.period, each.bill.customer))
            if fresh.known and (request.settle or fresh.owed <= 0):
                try:
                    made += settling.settle(work, Settlement(fresh, request.write_off), request)
                except (stripe.InvalidRequestError, Refusal, StripeError) as error:
                    whose = f"{each.organization} for {each.bill.period.label}"
                    failed.append(f"What is owed to or by {whose} stays owed. {explain(error)}")
        return Outcome(uncancelled, made, failed)


def _select(records: Records, request: Request) -> Selection:
    return select(records, request) if request.reason and not request.settle else Selection()


def _customers(records: Records, request: Request, chosen: Selection) -> list[str]:
    """Those whose subscriptions may have ended without the reporter's having noticed yet."""
    customers = {row["customer"] for row, _ in chosen.charges}
    if request.settle and request.scope and request.scope.organization:
        period = Period.at(records.plan["interval"], request.scope.start or records.now)
        customers.update(payers(records, period, request.scope.organization))
    return sorted(customers)


def _plan(work: Work, request: Request, chosen: Selection) -> Plan:
    records, notes = work.records, list(chosen.notes)
    steps = [step for some in Corrector(work, request).steps(chosen) for step in some]
    waiting = work.do(work.run.ledger.charges(_WAITING))
    doubts = []
    if request.settle:
        doubts = [row["identifier"] for row in settling.doubts(records, request)]
        settlements = list(settling.find(records, request, notes))
    else:
        owed = [step.row for step in steps if step.row.status == Status.OWED]
        settlements = list(_refunds(records, [*waiting, *owed], notes, planned=owed))
    refunded = {(each.bill.customer, each.bill.period) for each in settlements}
    interrupted = sum(
        row.method == "cancel"
        or _is_grantable(records, row)
        or (row.customer, records.period_at(row.customer, row.used_at)) in refunded
        for row in waiting
    )
    return Plan(request, records.plan["currency"], steps, settlements, doubts, interrupted, notes)


def _by_period(records: Records, rows: Iterable[Charge]) -> dict[tuple[Period, str], list[Charge]]:
    groups: dict[tuple[Period, str], list[Charge]] = defaultdict(list)
    for row in rows:
        groups[records.period_at(row.customer, row.used_at), row.customer].append(row)
    return groups


def _refunds(
    records: Records, rows: list[Charge], notes: list[str], planned: Iterable[Charge] = ()
) -> Iterator[Settlement]:
    """The periods in which adjustments leave money to give back, or nothing more to do."""
    new = set(planned)
    owed = (row for row in rows if row.method != "cancel" and not _is_grantable(records, row))
    for (period, customer), some in _by_period(records, owed).items():
        more = [piles.of_charge(records, row) for row in some if row in new]
        standing = Standing(bill_of(records, period, customer), more)
        waits = standing.owed < 0 and -standing.owed == standing.refund.later
        final = standing.known and not standing.bill.awaited_until
        if final and standing.owed <= 0 and (more or not waits):
            yield Settlement(standing)
        elif more:
            when = "" if final else ", once the period's invoice has closed"
            notes.append(
                f"No event can carry the change to {period.label}, so it is owed: settle it with "
                f"`tollbook adjust --settle`{when}."
            )


def _commit(work: Work, request: Request, chosen: Selection) -> None:
    corrector, unwritten = Corrector(work, request), list[Step]()

    def commit() -> None:
        work.renew()
        work.do(corrector.book.commit(readings=[step.waived for step in unwritten if step.waived]))
        unwritten.clear()

    for steps in corrector.steps(chosen):
        unwritten += steps
        if len(unwritten) >= ROWS_A_COMMIT:
            commit()
    if unwritten:
        commit()


def _is_grantable(records: Records, row: Charge) -> bool:
    end = records.period_at(row.customer, row.used_at).end
    return row.method == "discount" and records.now < end - MINUTE


def _grant_discounts(work: Work) -> list[tuple[str, str]]:
    records, made = work.records, []
    waiting = (r for r in work.do(work.run.ledger.charges(_WAITING)) if _is_grantable(records, r))
    for (period, customer), rows in _by_period(records, waiting).items():
        work.renew()
        bill = bill_of(records, period, customer)
        wanted = -whole(
            piles.total([p for p in bill.piles if p.due_here and p.method == "discount"])
        )
        # Stripe takes a coupon off before any credit, and so off the usage that is given up too.
        wanted = bill.discounted(wanted)
        if (amount := wanted - Reader(records).settled(period, customer).discounts) > 0:
            made.append(("discount", refunding.discount(bill, amount).name))
        book = work.book()
        work.do(book.load(rows, tallies=False))
        for offset in range(0, len(rows), ROWS_A_COMMIT):
            for row in rows[offset : offset + ROWS_A_COMMIT]:
                book.move(row, Status.SETTLED, None, row.method)
                book.period(customer, row.used_at).metered += Decimal(row.amount)
            work.do(book.commit())
    return made


def _take_as_sent(work: Work, doubts: list[str]) -> None:
    """They are never sent again. What Stripe's totals then lack, or have too much of, is owed."""
    chosen = "WHERE identifier IN (SELECT value FROM json_each(?))"
    for offset in range(0, len(doubts), ROWS_A_COMMIT):
        rows = work.do(work.run.ledger.charges(chosen, doubts[offset : offset + ROWS_A_COMMIT]))
        book = work.book()
        work.do(book.load(rows, tallies=False))
        for row in rows:
            book.move(row, Status.SENT, "taken as sent", row.method)
            book.period(row.customer, row.timestamp).unsure = True
        work.renew()
        work.do(book.commit())
    if doubts:
        work.do(compare_totals(work.run, Accounts(work.run)))
