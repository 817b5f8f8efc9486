"""What a customer's invoice should be, by the ledger. Stripe only says where its lines part."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from providers.client import retrieved
from reporter.credit.packs import INVOICED_WITHIN
from reporter.delivery.stranding import PATIENCE
from reporter.enrolments import on_one_plan
from reporter.periods import DAY, MINUTE
from reporter.rating import credit
from reporter.rating.amounts import whole
from reporter.subscriptions import GONE, stretch_at, subscription_at
from tollbook.books import piles
from tollbook.books.invoices import Invoice, UsageLine
from tollbook.books.modes import Key, terms
from tollbook.books.period import Period
from tollbook.books.piles import Own, Pile
from tollbook.books.reader import Reader
from tollbook.books.records import Records
from tollbook.catalog import money, pricing
from tollbook.catalog.model import Item


@dataclass(frozen=True)
class Line:
    """One line that the invoice should have."""

    key: Key
    rate: Item
    piles: list[Pile]
    charged: UsageLine | None  # the line of the invoice that covers its time

    @property
    def value(self) -> int:
        return sum(pile.value for pile in self.piles)

    def price(self, more: int = 0) -> Decimal:
        """Stripe bills nothing for a negative total."""
        return pricing.amount(self.rate, max(self.value + more, 0))

    @property
    def amount(self) -> int:
        return int(money.whole(self.price()))


@dataclass(frozen=True)
class Bill:
    """One customer and period."""

    records: Records
    period: Period
    customer: str
    piles: list[Pile]
    found: list[Invoice]
    allowance: int
    settled: dict[str, int]  # what the ledger says was settled, by kind
    voided: tuple[str, ...] = ()  # invoices, which bill nothing

    @cached_property
    def closed(self) -> bool:
        """Whether Stripe has made every invoice that it is going to make for the period."""
        if any(invoice.draft for invoice in self.found):
            return False
        now = self.records.now
        overdue = now >= self.records.closes_at(self.period) + PATIENCE
        return overdue or self.cancelled or (bool(self.found) and now >= self.period.end)

    @property
    def awaited_until(self) -> int | None:
        """Until when Stripe may still make an invoice that is overdue."""
        patience = self.period.end + INVOICED_WITHIN - DAY + 15 * MINUTE
        missing = self.usage and not (self.invoices or self.voided or self.cancelled)
        return patience if missing and self.records.now < patience else None

    @cached_property
    def cancelled(self) -> bool:
        """Whether the customer left before the period's end, and did not come back in it."""
        known = self.records.subscriptions.get(self.customer, [])
        begun = [each for each in known if each.since < self.period.end]
        ended = bool(begun) and begun[-1].ended(min(self.records.now, self.period.end - 1))
        # A cadence outlives its subscription, and may invoice the last usage when its period ends.
        # So may a subscription from which only our price was removed.
        outlived = self.records.mode.stripe_prices or (ended and begun[-1].status == GONE)
        return ended and begun[-1].is_over and not outlived

    @property
    def deleted(self) -> bool:
        known = self.records.subscriptions.get(self.customer, [])
        if not known or known[-1].until is None:
            return False
        found = retrieved(self.records.deployment.stripe.v1.customers.retrieve, self.customer)
        return found is None or getattr(found, "deleted", False)

    @cached_property
    def invoices(self) -> list[Invoice]:
        return self.found if self.closed else []

    def includes(self, pile: Pile) -> bool:
        """What has not reached Stripe when the invoice closes goes on the next one."""
        return pile.metered and (pile.status == "sent" if self.closed else pile.status != "held")

    @cached_property
    def lines(self) -> list[Line]:
        return self.lines_of(filter(self.includes, self.piles))

    def lines_of(self, some: Iterable[Pile]) -> list[Line]:
        mode = self.records.mode
        charged: dict[Key, list[UsageLine]] = defaultdict(list)
        for line in (line for invoice in self.invoices for line in invoice.lines):
            charged[line.key].append(line)
        lines: dict[object, Line] = {}
        for pile in sorted(some, key=lambda pile: pile.since):
            key, rate = mode.key(pile.item), mode.rate(pile.item)
            covering = next(
                (c for c in charged[key] if c.start <= pile.last_at and pile.since < c.end), None
            )
            name = key, covering or self.counted_since(pile), terms(rate)
            lines.setdefault(name, Line(key, rate, [], covering)).piles.append(pile)
        return sorted(lines.values(), key=lambda line: line.key)

    @property
    def usage(self) -> int:
        return sum(line.amount for line in self.lines)

    def counted_since(self, pile: Pile) -> int:
        records, start, end = self.records, self.period.key, self.period.end
        if not records.mode.stripe_prices:
            return start
        moment = pile.first_window if pile.used_here else pile.first_at
        own = stretch_at(records.subscriptions.get(self.customer, []), moment, start, end)
        own = on_one_plan(records.plans(self.customer), max(moment, pile.terms_at), *own)
        return records.history.of(pile.plan).counted_since(*own, pile.rated_at)

    @cached_property
    def minimum(self) -> int:
        records, history = self.records, self.records.subscriptions.get(self.customer, [])
        if records.terms.first_minimum is None:
            return 0
        found = records.terms.minimum(
            records.joined, history, _cycle(records, self.customer, self.period)
        )
        return found.amount if found else 0

    def worth(self, some: Iterable[Pile]) -> int:
        """What these charges come to, rounded where an invoice would round them."""
        lines: dict[object, Decimal] = defaultdict(Decimal)
        for pile in some:
            lines[self.records.mode.key(pile.item), self.counted_since(pile)] += pile.amount
        return sum(max(whole(amount), 0) for amount in lines.values())

    def discounted(self, usage: int) -> int:
        """What the invoice's coupons leave of this much usage. They come before any credit."""
        invoiced = sum(invoice.usage for invoice in self.invoices)
        left = invoiced - sum(invoice.discount for invoice in self.invoices)
        # Stripe's own figure holds for what it invoiced, however it rounded its lines.
        more = (whole(self._coupon.leaves(Decimal(each))) for each in (usage, invoiced))
        return max(left + next(more) - next(more), 0) if usage else 0

    @cached_property
    def _coupon(self) -> credit.Coupon:
        """A small invoice shows a share only roughly, so terms that agree with it go first."""
        invoiced = sum(invoice.usage for invoice in self.invoices)
        discount = sum(invoice.discount for invoice in self.invoices)
        rounding = sum(len(invoice.lines) for invoice in self.invoices)
        stated = [invoice.coupon for invoice in self.invoices if invoice.coupon]
        extras = [entry for invoice in self.invoices for entry in invoice.extras]
        elsewhere = -sum(entry.amount for entry in extras if entry.kind == "discount") - discount
        for known in *stated, self.records.coupon(self.customer, self.period.end):
            # An amount is shared with the invoice's other lines.
            coupon = known._replace(amount=max(known.amount - max(elsewhere, 0), 0))
            if abs(invoiced - discount - coupon.leaves(Decimal(invoiced))) <= rounding:
                return coupon
        return credit.Coupon(str(Decimal(discount) / invoiced))

    @property
    def given(self) -> int:
        """What adjustments gave as credit for this period alone."""
        given = (p for p in self.piles if p.method == "discount" and p.status == "credited")
        amount = -whole(piles.total([pile for pile in given if pile.due_here]))
        if not self.closed:
            return self.discounted(amount)
        return min(amount, credit.apply_credit(sum(i.free for i in self.invoices), self.allowance))

    def credits(self, usage: int) -> tuple[int, int, int]:
        """What pays for this usage: the allowance, adjustments, and the packs that Stripe spent."""
        packs = sum(invoice.credits - invoice.free for invoice in self.invoices)
        rest, shares = self.discounted(usage), []
        for available in self.allowance, self.given, packs:
            shares.append(rest - (rest := credit.apply_credit(rest, available)))
        return shares[0], shares[1], shares[2]


def bills(
    records: Records, named: Period, customers: Iterable[str], found: dict[Own, list[Invoice]]
) -> list[Bill]:
    """For each of these customers' periods that begin in a calendar period."""
    cuts = {
        (name, period): {
            *(at for each in records.history.plans.values() for at in each.moves),
            *(each.since for each in records.plans(name)[1:]),
            *(each.since for each in records.subscriptions.get(name, [])[1:]),
            *(line.end for invoice in found.get((name, period), ()) for line in invoice.lines),
        }
        for name in customers
        for period in records.periods(name, named)
    }
    sql = "SELECT * FROM allowances WHERE period_start >= ? AND period_start < ?"
    rows = records.query(sql, named.start, named.end)
    granted = {(row["customer"], row["period_start"]): row["amount"] for row in rows}
    settled = piles.settlements(records, named)
    made = []
    for (name, period), some in piles.piles(records, cuts).items():
        known = records.subscriptions.get(name, []), records.plans(name)
        cycle = _cycle(records, name, period)
        allowance = records.terms.allowance(*known, cycle, granted.get((name, period.key)))
        invoices = [each for each in found.get((name, period), ()) if each.status != "void"]
        voided = tuple(each.name for each in found.get((name, period), ()) if each not in invoices)
        done = settled.get((name, period.key), {})
        made.append(Bill(records, period, name, some, invoices, allowance, done, voided))
    return made


def _cycle(records: Records, customer: str, period: Period) -> tuple[int, int]:
    """The period as its subscription has it, even if a new billing day cut it short."""
    own = subscription_at(records.subscriptions.get(customer, []), period.start)
    return own.period(period.interval, period.start)


def bills_of(records: Records, named: Period, customer: str) -> list[Bill]:
    return bills(records, named, [customer], Reader(records).invoices(named, customer))


def bill_of(records: Records, period: Period, customer: str) -> Bill:
    """`period` is one of the customer's own."""
    return next(bill for bill in bills_of(records, period.named, customer) if bill.period == period)
