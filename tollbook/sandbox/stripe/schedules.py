"""What is invoiced period after period, and when."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from fractions import Fraction

from tollbook.sandbox.stripe import agenda, collection, invoices
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import DAY, Cycle
from tollbook.sandbox.stripe.invoices import MOST_LINES, Line
from tollbook.sandbox.stripe.refusal import Json


@dataclass
class Schedule(ABC):
    """Something that is invoiced period after period: a cadence or a v1 subscription."""

    id: str
    customer: str
    cycle: Cycle
    open_from: int  # the start of the first period that has no invoice
    sends_invoices: bool
    currency: str = ""
    ended: int | None = None
    abandoned: bool = False
    closing: tuple[int, ...] = ()  # the ends of the periods that are in their grace
    # (when it took effect, a proration that waits for that period's invoice)
    waiting: list[tuple[int, Line]] = field(default_factory=list)

    @abstractmethod
    def lines(self, account: Account, start: int, end: int) -> list[Line]:
        """The usage of a period, and the fees of the next one."""

    @abstractmethod
    def parent(self, account: Account) -> tuple[str, Json]:
        """The kind and the details of the invoice's `parent`."""

    def abandon(self, account: Account) -> None:
        """Stop without another invoice."""
        self.abandoned = True

    def share_from(self, moment: int) -> tuple[Fraction, tuple[int, int]]:
        start, end = self.cycle.period(moment)
        return Fraction(end - moment, end - start), (moment, end)

    def close(self, account: Account, end: int) -> None:
        lines = [each for at, each in self.waiting if at < end]
        self.waiting = [(at, each) for at, each in self.waiting if at >= end]
        lines += self.lines(account, self.open_from, end)
        issue(account, self, lines, (self.open_from, end), "subscription_cycle")
        self.open_from = end


def enqueue(account: Account, schedule: Schedule, after: int | None = None) -> None:
    end = schedule.cycle.period(schedule.open_from if after is None else after)[1]
    agenda.plan(account, schedule.customer, end, end_period, schedule.id)


@agenda.task
def end_period(account: Account, id: str) -> None:
    schedule = account.schedule(id)
    end = account.time_of(schedule.customer)
    if not schedule.abandoned:
        schedule.closing += (end,)
        agenda.plan(account, schedule.customer, end + account.switches.grace, end_grace, id)
        if schedule.ended is None or schedule.ended > end:
            enqueue(account, schedule, after=end)


@agenda.task
def end_grace(account: Account, id: str) -> None:
    schedule = account.schedule(id)
    end, schedule.closing = schedule.closing[0], schedule.closing[1:]
    if not schedule.abandoned:
        schedule.close(account, end)


def issue(
    account: Account, schedule: Schedule, lines: list[Line], period: tuple[int, int], reason: str
) -> None:
    kind, details = schedule.parent(account)
    sends = schedule.sends_invoices
    for first in range(0, len(lines), MOST_LINES):
        fields = {
            "auto_advance": True,
            "billing_reason": reason,
            "collection_method": "send_invoice" if sends else "charge_automatically",
            "created": period[1],
            "currency": schedule.currency,
            "due_date": account.time_of(schedule.customer) + 30 * DAY if sends else None,
            "parent": {"type": kind, kind: details},
            "period_start": period[0],
            "period_end": period[1],
        }
        invoice = invoices.draft(account, schedule.customer, fields)
        account.index["invoice", schedule.id].append(invoice)
        pending = invoices.pending_items(account, schedule.customer, schedule.currency, schedule.id)
        for item in pending:
            invoices.add_item(account, invoice, item)
        for each in lines[first : first + MOST_LINES]:
            invoices.add_line(account, invoice, each)
        collection.finalize(account, invoice)
        collection.attempt(account, invoice)
