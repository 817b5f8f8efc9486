"""A model's terms, compiled to items with exact unit amounts. Runs inside `money.exact()`."""

from decimal import ROUND_DOWN, ROUND_HALF_EVEN, Decimal

from reporter.rating.kinds import Part
from tollbook.catalog import money
from tollbook.catalog.charges import Charge, Charges
from tollbook.catalog.faults import Faults
from tollbook.catalog.model import Item, Model, Plan, Tier, Written
from tollbook.catalog.provider_file import Entry, Terms
from tollbook.catalog.rate import Rate
from tollbook.catalog.terms import label
from tollbook.catalog.units import Price

_STEP = Decimal("1e-12")  # the finest unit amount that Stripe takes
_TOLERANCE = Decimal("1e-5")


def compile_model(entry: Entry, terms: Terms, plan: Plan, faults: Faults) -> Model:
    charges = Charges(entry, terms, faults)
    pricer = _Pricer(entry, terms, plan, faults)
    thresholds = [band.above for band in terms.prices.bands if band.above]
    tokens = any(rate.unit == "token" for rate in terms.prices.rates.values())
    return Model(
        provider=entry.provider,
        id=str(entry.id),
        name=entry.name,
        aliases=tuple(sorted(map(str, entry.aliases))),
        items=tuple(pricer.item(charge, alone=len(charges.all) == 1) for charge in charges.all),
        place=entry.id.place,
        input_includes_cached=terms.settings.input_includes_cached,
        long_context_above=thresholds[0] if thresholds else None,
        blocks={name: rate.block for name, rate in terms.prices.rates.items() if rate.block},
        currency=entry.currency,
        written={key: _written(rate) for key, rate in charges.written.items()},
        longer_context_above=tuple(thresholds[1:]),
        variants={name: tuple(parts) for name, parts in charges.repriced.items()},
        ordinary_tokens=tokens and terms.settings.ordinary_tokens,
        percentages={n: v.change for n, v in terms.variants.items() if v.change is not None},
    )


def _written(rate: Rate) -> Written:
    amount, per = rate.price
    plain = rate.flat and rate.cost is None
    return Written(amount, per.size, per.label, per.unit, rate.place, plain, rate.since)


class _Pricer:
    def __init__(self, entry: Entry, terms: Terms, plan: Plan, faults: Faults) -> None:
        self.entry = entry
        self.settings = terms.settings
        self.plan = plan
        self.faults = faults
        self.to_minor = entry.exchange_rate.scaleb(plan.minor_digits)

    def item(self, charge: Charge, *, alone: bool) -> Item:
        entry, rate = self.entry, charge.rate
        tiers = tuple(
            Tier(up_to.size if up_to else None, self._unit_amount(price, charge))
            for up_to, price in rate.tiers
        )
        return Item(
            provider=entry.provider,
            model=str(entry.id),
            measure=charge.measure,
            meter_value=str(entry.id) if alone else f"{entry.id}/{charge.measure}",
            name=entry.name if alone else f"{entry.name} ({_label(charge.measure)})",
            unit=rate.unit,
            unit_amount=tiers[0].unit_amount if tiers else self._unit_amount(rate.price, charge),
            costs={part: self._cost(source) for part, source in charge.sources.items()},
            display=self._display(charge),
            per=Decimal(rate.price.per.size),
            per_label=rate.price.per.label,
            place=rate.place,
            tiers=tiers,
            tiering=rate.tiering,
            package=rate.price.per.size if rate.package else None,
            blend=charge.blend,
            unblended={
                part: _fit(self._selling(source.price, charge) / source.price.per.size)
                for part, source in charge.sources.items()
                if charge.blended
            },
        )

    def _selling(self, price: Price, charge: Charge) -> Decimal:
        """Minor units for `price.per`, with the markup and the overhead."""
        minor = price.amount * self.to_minor * (1 + self.settings.markup)
        overhead = self.settings.overhead.get(price.per.unit)
        if overhead and not charge.add_on and (price.amount or not charge.rate.tiers):
            extra = overhead.amount.scaleb(self.plan.minor_digits)
            minor += extra * price.per.size / overhead.per.size
        return minor

    def _unit_amount(self, price: Price, charge: Charge) -> Decimal:
        exact = self._selling(price, charge) / (1 if charge.rate.package else price.per.size)
        rounded = _fit(exact)
        if abs(rounded - exact) > exact * _TOLERANCE:
            self.faults.add(
                charge.rate.place,
                f"{charge.measure}: {money.plain(price.amount)} per {price.per.label} is too fine "
                "for Stripe's 12 decimal places, and rounding would move it by more than one part "
                "in 100,000: check the unit, or round the price",
            )
        return rounded

    def _cost(self, rate: Rate) -> Decimal:
        amount, per = rate.cost or rate.price
        # A package is sold whole, so a cost rounded up would put it below cost.
        rounding = ROUND_DOWN if rate.package else ROUND_HALF_EVEN
        return _fit(amount * self.to_minor / per.size, rounding)

    def _display(self, charge: Charge) -> str:
        def shown(price: Price) -> str:
            minor = _fit(self._selling(price, charge))
            return f"{money.show(minor, self.plan.currency, exact=True)} per {price.per.label}"

        rate = charge.rate
        if not rate.tiers:
            return shown(rate.price) + (", in whole packages" if rate.package else "")
        steps = [
            (shown(price) if price.amount else "free") + (f" up to {end.label}" if end else "")
            for end, price in rate.tiers
        ]
        return f"{', then '.join(steps)} ({rate.tiering})"


def _fit(amount: Decimal, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    return Decimal(money.plain(amount.quantize(_STEP, rounding)))


def _label(measure: str) -> str:
    feature = Part.of(measure).feature
    return f"{feature.replace('_', ' ')} add-on" if feature else label(measure)
