"""What is invoiced period after period, and when."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from fractions import Fraction

from tollbook.sandbox.stripe import agenda, collection, discounts, feed, invoices
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import Cycle
from tollbook.sandbox.stripe.invoices import INVOICE, LINE, MOST_LINES, Line
from tollbook.sandbox.stripe.refusal import Json

_CYCLE = "subscription_cycle"
_WORSE = ("current", "past_due", "unpaid", "canceled")


@dataclass
class Closing:
    """A period that has ended, and whose late usage still counts."""

    end: int
    until: int
    invoice: str | None  # its draft, if it has one yet


@dataclass
class Schedule(ABC):
    """Something that is invoiced period after period: a cadence or a v1 subscription."""

    id: str
    customer: str
    cycle: Cycle
    open_from: int  # the start of the first period that still takes usage
    sends_invoices: bool
    currency: str = ""
    ended: int | None = None
    abandoned: bool = False
    # (when it took effect, a proration that waits for that period's invoice)
    waiting: list[tuple[int, Line]] = field(default_factory=list)
    next_end: int | None = None
    closing: list[Closing] = field(default_factory=list)
    # current, past_due or unpaid; a v1 subscription can also be incomplete or incomplete_expired
    standing: str = "current"
    pause_collection: Json | None = None
    discounts: list[str] = field(default_factory=list)
    told: Json = field(default_factory=dict)  # the state that events have made known

    @abstractmethod
    def lines(self, account: Account, start: int, end: int) -> list[Line]:
        """The usage of a period, and the fees of the next one."""

    @abstractmethod
    def terms(self, account: Account, created: int) -> Json:
        """An invoice's `parent`, its tax settings, and its due date in case it is sent."""

    @abstractmethod
    def card(self, account: Account) -> str | None:
        """The payment method that comes before the customer's default."""

    @abstractmethod
    def tell(self, account: Account) -> None:
        """Bring the objects up to date, and announce what changed since the last time."""

    @abstractmethod
    def give_up(self, account: Account) -> None:
        """Payment has failed for good, and the account's setting is to cancel."""

    @abstractmethod
    def disable_tax(self, account: Account) -> None:
        """An invoice was finalized without tax, for want of the customer's location."""

    def period(self, moment: int) -> tuple[int, int]:
        return self.cycle.period(moment)

    def share_from(self, moment: int) -> tuple[Fraction, tuple[int, int]]:
        start, whole = self.cycle.period(moment)
        end = self.period(moment)[1]
        return Fraction(end - moment, whole - start), (moment, end)

    def abandon(self, account: Account) -> None:
        """Stop without another invoice, and stop collecting the earlier ones."""
        self.close_all(account)
        self.abandoned = True
        self.stop_collecting(account)

    def stop_collecting(self, account: Account) -> None:
        for invoice in account.all(INVOICE, self.id):
            collection.hold(invoice)

    def review(self, account: Account) -> None:
        """The worst trouble since the latest invoice that was settled sets the standing."""
        standing = "current"
        for invoice in reversed(account.all(INVOICE, self.id)):
            if invoice.get("trouble"):
                standing = max(standing, invoice["trouble"], key=_WORSE.index)
            elif invoice["status"] in ("paid", "uncollectible"):
                break
        self.standing = "unpaid" if standing == "canceled" else standing
        if standing == "canceled":
            self.give_up(account)
        self.tell(account)

    def turn(self, account: Account, end: int) -> None:
        """Begin the grace of the period that has just ended, and the next period."""
        until = end + account.switches.grace
        agenda.plan(account, self.customer, until, end_grace, self.id)
        self.closing.append(Closing(end, until, self.early_draft(account, end, until)))
        if self.ended is None or self.ended > end:
            enqueue(account, self, after=end)

    def early_draft(self, account: Account, end: int, until: int) -> str | None:
        """Draft the invoice with what is known as its period ends."""
        start = self.closing[-1].end if self.closing else self.open_from
        lines = [
            each for at, each in self.waiting if at < end and (start <= at or not self.closing)
        ]
        lines += self.lines(account, start, end)
        made = issue(account, self, lines[:MOST_LINES], (start, end), _CYCLE, until, sweep=True)
        return made[0]["id"] if made else None

    def close(self, account: Account) -> None:
        """Put the final quantities on the invoice of the oldest period that has ended."""
        closing = self.closing.pop(0)
        period, self.open_from = (self.open_from, closing.end), closing.end
        lines = [each for at, each in self.waiting if at < closing.end]
        self.waiting = [(at, each) for at, each in self.waiting if at >= closing.end]
        lines += self.lines(account, *period)
        taken = None
        if closing.invoice:
            invoice = account.objects[closing.invoice]
            old = [each for each in account.all(LINE, invoice["id"]) if not invoices.item_of(each)]
            invoice["period_start"] = period[0]
            invoices.replace_lines(account, invoice, old, lines[:MOST_LINES])
            lines, taken = lines[MOST_LINES:], _percentages(account, invoice["discounts"])
            invoice["gathered"] = None if lines else account.time_of(self.customer)
        issue(account, self, lines, period, _CYCLE, closing.until, sweep=taken is None, taken=taken)

    def close_all(self, account: Account) -> None:
        while self.closing:
            self.close(account)

    def is_closing(self, invoice: Json) -> bool:
        return any(each.invoice == invoice["id"] for each in self.closing)

    def gather(self, account: Account, invoice: Json) -> None:
        """A draft is about to be finalized, perhaps before or long after its grace ends."""
        while self.is_closing(invoice):
            self.close(account)
        now = account.time_of(self.customer)
        if account.switches.held_draft_gathers_usage and (invoice.get("gathered") or now) < now:
            own = (each for each in account.all(LINE, invoice["id"]) if not invoices.item_of(each))
            old = [each for each in own if each["id"] in account.creditable]
            new = self.usage(account, invoice["period_start"], invoice["period_end"])
            invoices.replace_lines(account, invoice, old, new)

    def usage(self, account: Account, start: int, end: int) -> list[Line]:
        return [each for each in self.lines(account, start, end) if each.creditable_as]


def enqueue(account: Account, schedule: Schedule, after: int | None = None) -> None:
    schedule.next_end = schedule.period(schedule.open_from if after is None else after)[1]
    agenda.plan(account, schedule.customer, schedule.next_end, end_period, schedule.id)


@agenda.task
def end_period(account: Account, id: str) -> None:
    schedule = account.schedule(id)
    now = account.time_of(schedule.customer)
    if schedule.next_end == now and not schedule.abandoned:
        schedule.next_end = None
        schedule.turn(account, now)
        schedule.tell(account)


@agenda.task
def end_grace(account: Account, id: str) -> None:
    schedule = account.schedule(id)
    while any(each.until <= account.time_of(schedule.customer) for each in schedule.closing):
        schedule.close(account)


def pause_collection(account: Account, schedule: Schedule, given: Json | None) -> None:
    schedule.pause_collection = given
    if given and "resumes_at" in given:
        agenda.plan(account, schedule.customer, given["resumes_at"], resume_collection, schedule.id)


@agenda.task
def resume_collection(account: Account, id: str) -> None:
    schedule = account.schedule(id)
    if (schedule.pause_collection or {}).get("resumes_at") == account.time_of(schedule.customer):
        schedule.pause_collection = None
        schedule.tell(account)


def _percentages(account: Account, ids: list[str]) -> list[str]:
    """When an invoice is split, an amount comes off only its first part."""
    return [id for id in ids if discounts.coupon_of(account, id).get("percent_off")]


def issue(
    account: Account,
    schedule: Schedule,
    lines: list[Line],
    period: tuple[int, int],
    reason: str,
    finalize_at: int | None = None,
    *,
    sweep: bool = False,
    taken: list[str] | None = None,
    hold: bool = False,
) -> list[Json]:
    """Invoice the lines and the customer's pending items, and collect at once or later.

    With `sweep`, pending items make an invoice even without lines. `taken` stands for the
    schedule's discounts. With `hold`, the invoice stays a draft.
    """
    customer, currency = schedule.customer, schedule.currency
    pending = invoices.pending_items(account, customer, currency, schedule.id)
    if not lines and not (sweep and pending):
        return []
    if taken is None:
        taken = discounts.take(account, customer, currency, schedule.discounts)
    paused = (schedule.pause_collection or {}).get("behavior", "")
    fields = schedule.terms(account, period[1]) | {
        "billing_reason": reason,
        "collection_method": "send_invoice",
        "created": period[1],
        "currency": currency,
        "discounts": taken,
        "paused_as": paused or None,
        "period_start": period[0],
        "period_end": period[1],
    }
    if not schedule.sends_invoices:
        fields |= {"collection_method": "charge_automatically", "due_date": None}
    invoice = invoices.draft(account, customer, fields)
    account.index[INVOICE, schedule.id].append(invoice)
    for item in pending:
        invoices.add_item(account, invoice, item)
    invoices.replace_lines(account, invoice, [], lines[:MOST_LINES])
    advances = not hold and paused != "keep_as_draft" and schedule.standing != "unpaid"
    invoice["auto_advance"] = advances
    if advances and finalize_at is not None:
        collection.advance_at(account, invoice, max(finalize_at, account.time_of(customer)))
    feed.announce(account, "invoice.created", invoice)
    if advances and finalize_at is None:
        collection.collect(account, invoice)
    rest, taken = lines[MOST_LINES:], _percentages(account, taken)
    return [invoice, *issue(account, schedule, rest, period, reason, finalize_at, taken=taken)]
