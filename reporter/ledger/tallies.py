"""The sums from which a customer's period is rated, without reading its charges again."""

import json
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from reporter.database import compact
from reporter.manifest import Price
from reporter.rating import amounts
from reporter.rating.amounts import text, whole
from reporter.rating.credit import Coupon, Minimum, apply_credit
from reporter.rating.parts import ZERO


class Count(NamedTuple):
    """What tiers and packages are counted over."""

    customer: str
    period: int
    since: int  # the period's start; on a rate card, the latest move of its subscribers
    provider: str
    model: str
    measure: str


class Span(NamedTuple):
    """The part of a count that has one price."""

    since: int
    terms_at: int = 0
    plan: str = ""


@dataclass
class Tally:
    spans: dict[Span, tuple[Price, Decimal]] = field(default_factory=dict)
    adjusted: Decimal = ZERO  # by adjustments that are money
    sent: Decimal = ZERO  # what its charges come to

    def add(self, span: Span, price: Price, quantity: Decimal) -> int:
        """Returns the change in whole units. Fractions stay in the tally, and add up there."""
        before = self.spans.get(span, (price, ZERO))[1]
        self.spans[span] = price, before + quantity
        return whole(before + quantity) - whole(before)

    def rated(self) -> dict[Span, Decimal]:
        """What each span comes to."""
        return dict(zip(sorted(self.spans), self._amounts(), strict=True))

    def due(self) -> Decimal:
        return sum(self._amounts(), self.adjusted)

    def _amounts(self) -> list[Decimal]:
        return amounts.rate([(price, whole(n)) for _, (price, n) in sorted(self.spans.items())])

    def columns(self) -> tuple[str, str, str]:
        spans = [
            (span.since, text(quantity), price, *(span[1:] if span.terms_at or span.plan else ()))
            for span, (price, quantity) in self.spans.items()
        ]
        return compact(spans), text(self.adjusted), text(self.sent)

    @classmethod
    def read(cls, spans: str, adjusted: str, sent: str) -> "Tally":
        parsed = {
            Span(at, *terms): (price, Decimal(n)) for at, n, price, *terms in json.loads(spans)
        }
        return cls(parsed, Decimal(adjusted), Decimal(sent))


@dataclass
class Period:
    """One customer's period."""

    customer: str
    start: int
    until: int
    due: Decimal = ZERO  # for the usage in it, before any credit
    metered: Decimal = ZERO  # what its invoice is to charge for usage, its own or carried
    unsettled: Decimal = ZERO  # the part of `due` that is on no invoice and in no settlement
    astray: Decimal = ZERO  # what the ledger has as sent, less what Stripe counted
    stranded: Decimal = ZERO  # what Stripe counted, less what an ended subscription was invoiced
    missed: int = 0  # allowance that Stripe was not given in time
    closed: bool = False  # `missed` is known
    unsure: bool = False  # `astray` and `stranded` have to be worked out again
    minimum: Minimum | None = None  # set once it has ended
    allowance: int = 0
    coupon: Coupon = field(default_factory=Coupon)

    COLUMNS = """customer start until due metered unsettled astray stranded missed closed unsure
        minimum"""

    @property
    def owed(self) -> int:
        """What the customer should pay for the period, less what they are asked to."""
        invoiced = self.due - self.unsettled
        # Below zero, what is missing is usage that was carried here, and then not invoiced.
        stray = -min(invoiced - min(self.metered, ZERO), ZERO)
        asked = self.payable(invoiced, self.allowance - self.missed) - self.payable(stray, 0)
        return self.payable(self.due, self.allowance) - asked

    def payable(self, usage: Decimal, allowance: int) -> int:
        return apply_credit(whole(self.coupon.leaves(usage)), allowance)

    def columns(self) -> tuple[object, ...]:
        money = map(text, (self.due, self.metered, self.unsettled, self.astray, self.stranded))
        flags = self.missed, int(self.closed), int(self.unsure)
        minimum = self.minimum and compact(self.minimum)
        return self.customer, self.start, self.until, *money, *flags, minimum, self.owed

    @classmethod
    def read(cls, row: list[Any]) -> "Period":
        customer, start, until, *money, missed, closed, unsure, minimum = row
        sums: list[Any] = [*map(Decimal, money), missed, bool(closed), bool(unsure)]
        sums.append(minimum and Minimum(*json.loads(minimum)))
        return cls(customer, start, until, *sums)
