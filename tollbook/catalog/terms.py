"""Prices in words that do not depend on the unit a rate file happened to use.

Overrides in users' plans quote these words, so they must not change between releases.
"""

from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction

from reporter.rating import variants
from reporter.rating.kinds import Part
from tollbook.catalog import money
from tollbook.catalog.model import Item, Plan

QUOTED = {
    "tokens": (1_000_000, "1M tokens"),
    "compute": (1_000, "second"),
    "audio": (60_000, "minute"),
    "characters": (1_000, "1K characters"),
    "requests": (1_000, "1K requests"),
    "counts": (1_000, "1K units"),
}

# A compiled price is within one part in 100,000 of the written one: later digits are noise.
ROUNDING = Fraction(1, 100_000)
_SIGNIFICANT = Context(prec=6)


def kind(part: str) -> str:
    """Which of `QUOTED` a part or a measure belongs to."""
    named = Part.of(part)
    return "counts" if named.counted else named.kind if named.kind in QUOTED else "tokens"


def label(part: str) -> str:
    """A measure or a part, for people."""
    name, band, variant, feature = Part.of(part)
    context = f"long context {band}" if band > 1 else "long context" * band
    words = (
        name.replace("_", " "),
        context,
        variants.written(variant),
        feature and f"{feature} add-on",
    )
    return ", ".join(filter(None, words))


def ratio(old: Decimal | Fraction, new: Decimal | Fraction) -> Fraction | None:
    """A move as a fraction of the old value; None from zero to something."""
    if not old:
        return None if new else Fraction(0)
    return Fraction(new) / Fraction(old) - 1


def decimal(value: Fraction) -> Decimal:
    return Context(prec=40).divide(Decimal(value.numerator), Decimal(value.denominator))


def percent(fraction: Decimal | Fraction) -> str:
    tenths = decimal(Fraction(fraction) * 1000).to_integral_value(ROUND_HALF_UP)
    whole, tenth = divmod(abs(int(tenths)), 10)
    if not tenths:
        return "0%" if not fraction else f"{'+' if fraction > 0 else '-'}<0.1%"
    return f"{'+' if tenths > 0 else '-'}{whole:,}{f'.{tenth}' if tenth else ''}%"


def unit_price(item: Item) -> Fraction:
    """What a heavy user pays for a unit: the last tier that is not free, or a package share."""
    paid = [tier.unit_amount for tier in item.tiers if tier.unit_amount]
    price = Fraction(paid[-1] if paid else item.unit_amount)
    return price / item.package if item.package else price


def unit_cost(item: Item) -> Fraction:
    """The provider's price that this item passes on: the dearest part, or the weighted blend."""
    if item.blend is None:
        return Fraction(max(item.costs.values()))
    costs = {_plain(part): Fraction(cost) for part, cost in item.costs.items()}
    share = Fraction(item.blend)
    return share * costs["input"] + (1 - share) * costs["output"]


def margin(item: Item) -> str:
    """The price over the provider's. A blend has one figure for input and another for output."""
    over = {part: ratio(cost, unit_price(item)) for part, cost in item.costs.items()}
    shown = {
        p: "no cost" if r is None else percent(r if abs(r) > ROUNDING else Fraction(0))
        for p, r in over.items()
    }
    if len(set(shown.values())) == 1:
        return next(iter(shown.values()))
    return ", ".join(f"{text} {_plain(part)}" for part, text in shown.items())


def _plain(part: str) -> str:
    named = Part.of(part)
    return part if named.feature else named.kind


@dataclass(frozen=True)
class Terms:
    plan: Plan

    def money(self, minor: Decimal) -> str:
        return money.show(minor, self.plan.currency, exact=True)

    def rounded(self, minor: Fraction) -> str:
        return self.money(_SIGNIFICANT.plus(decimal(minor)))

    def quoted(self, per_unit: Decimal | Fraction, part: str) -> str:
        return self.rounded(Fraction(per_unit) * QUOTED[kind(part)][0])

    def rate(self, per_unit: Decimal | Fraction, part: str) -> str:
        return f"{self.quoted(per_unit, part)} per {QUOTED[kind(part)][1]}"

    def span(self, first: Decimal | Fraction, last: Decimal | Fraction, part: str) -> str:
        return f"{self.quoted(first, part)} to {self.rate(last, part)}"

    def price(self, item: Item) -> str:
        if item.package:
            return f"{self.money(item.unit_amount)} per package of {item.package:,}"
        if not item.tiers:
            return self.rate(item.unit_amount, item.measure)
        steps = [
            self.rate(tier.unit_amount, item.measure)
            + ("" if tier.up_to is None else f" up to {tier.up_to:,}")
            for tier in item.tiers
        ]
        return f"{item.tiering} {', then '.join(steps)}"
