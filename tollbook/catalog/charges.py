"""Which items a model has, and which parts of its usage each one bills."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal

from reporter.rating import variants
from reporter.rating.kinds import DETAILS, Part
from tollbook.catalog.faults import Faults, quoted
from tollbook.catalog.price_lists import Variant
from tollbook.catalog.provider_file import Entry, Terms
from tollbook.catalog.rate import Rate
from tollbook.catalog.units import TOKEN_MEASURES, UNITS, Price

Rates = Mapping[str, Rate]


@dataclass(frozen=True)
class Charge:
    measure: str
    rate: Rate  # what is billed
    sources: Rates  # each part it bills -> the rate that holds its cost
    blend: Decimal | None = None
    blended: bool = False
    add_on: bool = False


class Charges:
    def __init__(self, entry: Entry, terms: Terms, faults: Faults) -> None:
        self._model = quoted(entry.id)
        self._terms = terms
        self._faults = faults
        self._bands = [terms.prices.rates, *(band.rates for band in terms.prices.bands)]
        self.repriced: dict[str, list[str]] = {}  # by variant: the parts whose price it changes
        self.written: dict[str, Rate] = {}  # by measure, as the file has them
        self.all = self._all()

    def _all(self) -> list[Charge]:
        terms, rates = self._terms, self._terms.prices.rates
        if not rates:
            self._faults.add(
                terms.place,
                f"{self._model} has no price: add one, such as `input: 0.15 per 1M tokens`, or "
                "`tokens: free`",
            )
            return []
        self._check_long_context()
        charges = []
        for band, stated in enumerate(self._bands):
            self.written |= {Part(name, band).name: rate for name, rate in stated.items()}
            charges += self._base(stated, band)
        per_request = terms.settings.overhead.get("request")
        if per_request and per_request.amount and "requests" not in rates:
            free = Rate(Price(Decimal(0), per_request.per), terms.place, terms.since)
            charges.append(Charge("requests", free, {"requests": free}))
        varied = [c for name, each in sorted(terms.variants.items()) for c in self._of(name, each)]
        add_ons = [
            self._add_on(name, rate, charges) for name, rate in sorted(terms.features.items())
        ]
        self.written |= {f"features.{name}": rate for name, rate in terms.features.items()}
        return [*charges, *varied, *filter(None, add_ons)]

    def _check_long_context(self) -> None:
        priced = [measure for measure in self._bands[0] if measure in TOKEN_MEASURES]
        wanted = [measure for measure in priced if measure not in DETAILS]
        for band in self._terms.prices.bands:
            if band.above is None:
                self._faults.add(band.place, "long_context needs `above:`, such as 200K tokens")
            if not priced:
                self._faults.add(band.place, "long_context needs a model with token prices")
            elif not set(wanted) <= set(band.rates) <= set(priced):
                names = wanted if set(band.rates) <= set(priced) else priced
                self._faults.add(
                    band.place,
                    f"long_context must price exactly what the model does: {', '.join(names)}",
                )

    def _base(self, rates: Rates, band: int, variant: str = "") -> list[Charge]:
        def named(measure: str) -> str:
            return Part(measure, band, variant).name

        charges = []
        parts = named("input"), named("output")
        blended = not self._terms.settings.split and "input" in rates and "output" in rates
        if blended:
            sources = dict(zip(parts, (rates["input"], rates["output"]), strict=True))
            rate = self._blend(rates["input"], rates["output"])
            share = self._terms.settings.blend
            charges.append(Charge(named("tokens"), rate, sources, share, blended=True))
        for measure in (*UNITS, *sorted(rates.keys() - UNITS.keys())):
            if measure in rates and not (blended and measure in ("input", "output")):
                billed = parts if measure == "tokens" else (named(measure),)
                rate = rates[measure]
                charges.append(Charge(named(measure), rate, dict.fromkeys(billed, rate)))
        return charges

    def _of(self, name: str, variant: Variant) -> Iterator[Charge]:
        """Items for the prices that a variant changes. Its other usage is on the model's own."""
        repriced = self.repriced[name] = []
        own = self._stated(name, variant) if variant.change is None else None
        changed: set[str] = set()
        given: Rates
        for band, standard in enumerate(self._bands):
            if own is None:
                factor = 1 + (variant.change or Decimal(0))
                given = {n: r.scaled(factor, variant.place) for n, r in standard.items()}
                given = {
                    n: r
                    for n, r in given.items()
                    if r.price != standard[n].price or r.cost != standard[n].cost
                }
            else:
                given = own[band]
                self.written |= {Part(n, band, name).name: rate for n, rate in given.items()}
            changed |= _kinds(given)
            # No price is made up for a band that a variant leaves out: such usage is held.
            open_ = changed - _kinds(given)
            for charge in self._base(_over(standard, given), band, name):
                kinds = {Part.of(part).kind for part in charge.sources}
                if kinds & changed:
                    repriced += (Part(kind, band).name for kind in sorted(kinds))
                    if not kinds & open_:
                        yield charge

    def _stated(self, name: str, variant: Variant) -> list[Rates]:
        """A variant's own prices, in each of the model's bands."""
        label = f"the variant {quoted(variants.written(name))}"
        thresholds = [band.above for band in self._terms.prices.bands]
        stated: list[Rates] = [variant.prices.rates, *({} for _ in thresholds)]
        for band in variant.prices.bands:
            above = thresholds[0] if band.above is None and len(thresholds) == 1 else band.above
            if above in thresholds:
                stated[thresholds.index(above) + 1] = band.rates
            else:
                self._faults.add(
                    band.place, f"{label} needs `above:` with a threshold that {self._model} has"
                )
        if not (variant.prices.rates or variant.prices.bands):
            self._faults.add(variant.place, f"{label} has no price: write 0% if it changes none")
        for given, standard in zip(stated, self._bands, strict=True):
            for measure, rate in given.items():
                if not _kinds({measure: rate}) <= _kinds(standard):
                    self._faults.add(
                        rate.place,
                        f"{label} prices {measure}, and {self._model} does not: add that price",
                    )
                elif rate.block and rate.block != standard[measure].block:
                    self._faults.add(rate.place, f"{label} has the model's block: remove its own")
        return stated

    def _blend(self, first: Rate, second: Rate) -> Rate:
        for rate in first, second:
            if not rate.flat:
                self._faults.add(
                    rate.place,
                    "tiers and packages cannot be blended: add `token_pricing: split` to "
                    f"{self._model}, or put them on `tokens`",
                )
        one, other = first.price, second.price
        scaled = one.amount * other.per.size / one.per.size
        if (share := self._terms.settings.blend) is None:
            return first if scaled > other.amount else second
        return replace(second, price=Price(scaled * share + other.amount * (1 - share), other.per))

    def _add_on(self, name: str, rate: Rate, charges: list[Charge]) -> Charge | None:
        bases = [charge for charge in charges if charge.rate.unit == rate.unit]
        if not bases or (rate.unit != "token" and len(bases) > 1):
            both = " and ".join(sorted(charge.measure for charge in bases[:2]))
            found = f"both {both}" if bases else "no price in that unit"
            self._faults.add(
                rate.place,
                f"{name}: a feature adds to the model's one price in the same unit, and "
                f"{self._model} has {found}",
            )
            return None
        base = "tokens" if rate.unit == "token" else bases[0].measure
        sources = {f"{part}+{name}": rate for charge in bases for part in charge.sources}
        return Charge(f"{base}+{name}", rate, sources, add_on=True)


def _kinds(rates: Rates) -> set[str]:
    return {
        kind for name in rates for kind in (("input", "output") if name == "tokens" else [name])
    }


def _over(standard: Rates, given: Rates) -> Rates:
    """`tokens` on either side stands for input and output."""
    rates = dict(standard)
    if "tokens" in given:
        rates = {name: rate for name, rate in rates.items() if name not in ("input", "output")}
    elif "tokens" in rates and given.keys() & {"input", "output"}:
        rates |= dict.fromkeys(("input", "output"), rates.pop("tokens"))
    return {**rates, **given}
