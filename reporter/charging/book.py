"""Posting facts. Each becomes one charge: what is due with it, less what was sent before it."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

from reporter.charging.accounts import Accounts
from reporter.charging.routing import Router
from reporter.context import Run
from reporter.enrolments import on_one_plan, plan_at
from reporter.ledger.rows import Charge, Move, Status, shard
from reporter.ledger.tallies import Count, Period, Span, Tally
from reporter.manifest import Item
from reporter.periods import DAY, MINUTE
from reporter.rating import amounts, credit, deals
from reporter.rating.amounts import METER_UNIT, text, whole
from reporter.rating.deals import MINIMUM, MINIMUM_PROVIDER, TOP_UP
from reporter.rating.parts import ZERO
from reporter.subscriptions import stretch_at

_ON_THE_METER = (Status.PENDING, Status.SENT, Status.DOUBT, Status.HELD)
_CANCELLING = (Status.OWED, "cancel")
_COUPON = """(SELECT terms FROM coupons WHERE customer = j.value ->> 0 AND since < j.value ->> 2
    ORDER BY since DESC LIMIT 1)"""


class Fact(NamedTuple):
    """Usage, or an adjustment to it."""

    charge: Charge  # but for its numbers and its delivery
    item: Item
    quantity: Decimal = ZERO
    money: Decimal = ZERO


def identifier(*names: object) -> str:
    return "tb_" + hashlib.sha256("\0".join(map(str, names)).encode()).hexdigest()[:32]


class Book:
    """Changes that wait for `commit`. `load` what they touch first."""

    def __init__(self, run: Run, accounts: Accounts) -> None:
        self._run = run
        self._accounts = accounts
        self.router = Router(run, accounts, self.period)
        self.tallies: dict[Count, Tally] = {}
        self.periods: dict[tuple[str, int], Period] = {}
        self.charges: list[Charge] = []
        self._moves: list[Move] = []
        self._stored: dict[tuple[str, int], tuple[object, ...] | None] = {}
        self.bounds = cache(self._find_bounds)
        self._counted = cache(self._find_count)
        self._whole: set[tuple[str, int]] = set()  # the periods of which every tally is loaded
        self._spend: Counter[tuple[str, int]] = Counter()

    def _find_bounds(self, customer: str, moment: int) -> tuple[int, int]:
        return self._accounts.subscription(customer, moment).period(
            self._run.plan["interval"], moment
        )

    def period(self, customer: str, moment: int) -> Period:
        return self.periods[customer, self.bounds(customer, moment)[0]]

    def count(self, charge: Charge) -> Count:
        when = self._counted(charge.customer, charge.used_at, charge.rated_at)
        return Count(charge.customer, *when, charge.provider, charge.model, charge.measure)

    def _find_count(self, customer: str, used_at: int, rated_at: int) -> tuple[int, int]:
        start, end = self.bounds(customer, used_at)
        if self._run.prepriced:
            return start, start
        plans = self._accounts.plans(customer)
        own = stretch_at(self._accounts.history(customer), used_at, start, end)
        history = self._run.history.of(plan_at(plans, used_at).plan)
        return start, history.counted_since(*on_one_plan(plans, used_at, *own), rated_at)

    def span(self, charge: Charge) -> Span:
        return self._run.history.span(charge.catalog, charge.rated_at, charge.plan, charge.terms_at)

    async def load(self, charges: Iterable[Charge], *, tallies: bool = True) -> None:
        """The tallies of these charges, and every period that they could be billed in."""
        run, charges = self._run, list(charges)
        await self.load_periods(
            (c.customer, moment) for c in charges for moment in (c.used_at, c.timestamp, run.began)
        )
        await self.router.load({charge.customer for charge in charges})
        if tallies and (wanted := sorted(set(map(self.count, charges)) - self.tallies.keys())):
            same = " AND ".join(
                f"t.{name} = j.value ->> {n}" for n, name in enumerate(Count._fields)
            )
            rows = await run.ledger.select(
                ("j.key", "spans", "adjusted", "sent"),
                f"json_each(?) j CROSS JOIN tallies t ON {same}",
                wanted,
            )
            self.tallies |= {count: Tally() for count in wanted}
            self.tallies |= {wanted[n]: Tally.read(*columns) for n, *columns in rows}
            await self._load_whole({c[:2] for c in wanted if self.periods[c[:2]].minimum})

    async def _load_whole(self, periods: set[tuple[str, int]]) -> None:
        if wanted := sorted(periods - self._whole):
            for *count, spans, adjusted, sent in await self._run.ledger.select(
                (*Count._fields, "spans", "adjusted", "sent"),
                """json_each(?) j CROSS JOIN tallies
                   ON customer = j.value ->> 0 AND period = j.value ->> 1""",
                wanted,
            ):
                self.tallies.setdefault(Count(*count), Tally.read(spans, adjusted, sent))
            self._whole |= periods

    async def set_minimums(self, minimums: Sequence[tuple[Period, credit.Minimum]]) -> None:
        for period, minimum in minimums:
            period.minimum = minimum
        await self.load(self._top_up(period, minimum) for period, minimum in minimums)

    async def load_periods(self, moments: Iterable[tuple[str, int]]) -> None:
        moments = set(moments)
        await self._accounts.load_customers(customer for customer, _ in moments)
        await self.load_bounded((customer, *self.bounds(customer, at)) for customer, at in moments)

    async def load_bounded(self, periods: Iterable[Sequence[Any]]) -> None:
        """By customer, start and end: after a new billing day, a moment may be in two periods."""
        bounds = set(map(tuple, periods))
        await self._accounts.load_customers(customer for customer, _, _ in bounds)
        if not (wanted := sorted(each for each in bounds if each[:2] not in self.periods)):
            return
        for n, granted, coupon, *row in await self._run.ledger.select(
            ("j.key", "a.amount", _COUPON, *(f"p.{name}" for name in Period.COLUMNS.split())),
            """json_each(?) j
               LEFT JOIN periods p ON p.customer = j.value ->> 0 AND p.start = j.value ->> 1
               LEFT JOIN allowances a ON a.customer = j.value ->> 0
                   AND a.period_start = j.value ->> 1""",
            wanted,
        ):
            customer, start, until = wanted[n]
            period = Period.read(row) if row[0] is not None else Period(customer, start, until)
            known = self._accounts.history(customer), self._accounts.plans(customer)
            period.allowance = self._run.terms.allowance(*known, (start, until), granted)
            period.coupon = credit.Coupon(*json.loads(coupon or "[]"))
            self.periods[customer, start] = period
            self._stored[customer, start] = period.columns()

    def rate(self, fact: Fact, withdrawn: Decimal = ZERO) -> Charge:
        """Add a fact to what is due. `withdrawn`: the amount of a charge that it takes back."""
        charge, run = fact.charge, self._run
        tally, period = (
            self.tallies[self.count(charge)],
            self.period(charge.customer, charge.used_at),
        )
        # A closed period moves only by what the fact adds, whatever was sent for it before.
        before = (tally.due() if run.closed(period.until) else tally.sent) - withdrawn
        quantity = tally.add(self.span(charge), amounts.price_of(fact.item), fact.quantity)
        tally.adjusted += fact.money
        amount = tally.due() - before
        tally.sent += amount - withdrawn
        period.due -= withdrawn
        value = quantity
        if run.prepriced:
            # From the period's total, so that fractions of the meter's unit add up.
            value = whole((period.due + amount) / METER_UNIT) - whole(period.due / METER_UNIT)
        period.due += amount
        amount_e4 = round(amount * 10_000)
        if charge.catalog != MINIMUM:  # which does not count toward a budget
            self._spend[_day(charge, period)] += amount_e4 - round(withdrawn * 10_000)
        return charge._replace(
            period=period.start,
            quantity=quantity,
            value=value,
            amount=text(amount),
            amount_e4=amount_e4,
        )

    def top_up(self) -> list[Charge]:
        """Post what leaves each period at its minimum. Adjustments that are money come after it."""
        usage = dict.fromkeys(sorted(self._whole), ZERO)
        for count, tally in self.tallies.items() if usage else ():
            if count[:2] in usage and count[3:5] != (MINIMUM_PROVIDER, MINIMUM):
                usage[count[:2]] += tally.due() - tally.adjusted
        written = []
        for key, amount in usage.items():
            period = self.periods[key]
            assert period.minimum
            charge = self._top_up(period, period.minimum)
            tally = self.tallies.setdefault(self.count(charge), Tally())
            topped = sum(quantity for _, quantity in tally.spans.values())
            wanted = whole(deals.units(deals.shortfall(period.minimum.amount, amount)))
            if wanted != topped:
                cause = self.charges[-1].identifier if self.charges else ""
                name = identifier(self._run.plan["event_name"], charge.reading, cause)
                charge = charge._replace(
                    identifier=name,
                    kind="correction" if tally.spans else "usage",
                    reading=f"{charge.reading}-{int(name[-12:], 16)}",
                )
                fact = Fact(charge, TOP_UP, Decimal(wanted - topped))
                written.append(self.router.route(self.rate(fact)))
                self.write(written[-1])
        return written

    def _top_up(self, period: Period, minimum: credit.Minimum) -> Charge:
        return Charge(
            identifier="",
            kind="usage",
            reading=f"{MINIMUM}:{period.customer}:{period.start}",
            organization=minimum.organization,
            customer=period.customer,
            shard=shard(period.customer),
            provider=MINIMUM_PROVIDER,
            model=MINIMUM,
            measure=MINIMUM,
            meter_value=MINIMUM,
            window_start=minimum.at,
            window_end=min(minimum.at + MINUTE, period.until),
            period=period.start,
            priced_at=minimum.at,
            catalog=MINIMUM,
            parts="{}",
            unit_amount=TOP_UP["unit_amount"],
            cost="0",
            cost_e4=0,
            created_at=self._run.began,
            timestamp=minimum.at,
        )

    def write(self, charge: Charge) -> None:
        self.charges.append(charge)
        self.place(charge, 1)

    def move(self, charge: Charge, status: str, reason: str | None, method: str | None) -> None:
        self._moves.append(Move(charge.identifier, charge.status, status, reason, method))
        if charge.status == Status.HELD:
            period = self.period(charge.customer, charge.timestamp)
            # Without it, Stripe's tiers may have put another price on the later events.
            period.unsure |= status == Status.OWED and not self._run.prepriced
            # Stripe's totals may have shown it as missing before Stripe said that it was rejected.
            period.unsure |= bool(period.astray or period.stranded)
        self.place(charge, -1)
        self.place(charge._replace(status=status, method=method), 1)

    def place(self, charge: Charge, sign: int) -> None:
        """Count a charge toward the invoice that it is on, or toward what is owed."""
        amount = sign * Decimal(charge.amount)
        if charge.status in _ON_THE_METER or (charge.status, charge.method) == _CANCELLING:
            period = self.period(charge.customer, charge.timestamp)
            period.metered += amount
            period.unsure |= charge.reason == "restored"
        elif charge.status == Status.OWED:
            self.period(charge.customer, charge.used_at).unsettled += amount

    async def commit(self, **more: Any) -> None:
        run = self._run
        self.top_up()
        periods = {key: period.columns() for key, period in self.periods.items()}
        touched = {count[:2] for count in self.tallies}
        await run.ledger.commit(
            moves=self._moves,
            charges=self.charges,
            tallies=[(*count, *tally.columns()) for count, tally in self.tallies.items()],
            periods=[r for key, r in periods.items() if r != self._stored[key] or key in touched],
            spend=[(*key, amount) for key, amount in self._spend.items() if amount],
            combinations=self.router.new_combinations,
            **more,
        )
        self._stored |= periods
        run.state.update(more.get("state", {}))
        run.counts["charged"] += len(self.charges)
        run.counts["carried"] += sum(charge.carried for charge in self.charges)
        for written in (self.charges, self._moves, self._spend, self.router.new_combinations):
            written.clear()


def _day(charge: Charge, period: Period) -> tuple[str, int]:
    """A day of `spend`. A period that begins at another hour than midnight cuts it in two."""
    return charge.organization, max(charge.used_at // DAY * DAY, period.start)
