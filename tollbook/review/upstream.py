"""The genai-prices catalogue, matched exactly and put in our measures."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, time
from decimal import Context, Decimal
from fractions import Fraction
from importlib.metadata import version

from genai_prices import types
from genai_prices.data_snapshot import get_snapshot

from tollbook.catalog.terms import decimal

# Upstream's field -> our measure, the single units that its price is for, and their name.
FIELDS = {
    "input_mtok": ("input", 1_000_000, "1M tokens"),
    "cache_read_mtok": ("cached_input", 1_000_000, "1M tokens"),
    "cache_write_mtok": ("cache_write", 1_000_000, "1M tokens"),
    "output_mtok": ("output", 1_000_000, "1M tokens"),
    "audio_hours": ("audio", 3_600_000, "hour"),
    "input_audio_hours": ("audio", 3_600_000, "hour"),
    "input_mchars": ("characters", 1_000_000, "1M characters"),
    "requests_kcount": ("requests", 1_000, "1K requests"),
}

_SNAPSHOT = re.compile(r"[-@](20\d\d-?\d\d-?\d\d|00\d)$")
_LATEST = re.compile(r"-(latest|0)$")
_REGION = re.compile(r"^(regional|us|eu|apac|au|jp)\.")


class Unusable(Exception):
    """Upstream has no price that we can take. The message says why."""


@dataclass(frozen=True)
class Price:
    dollars: Decimal
    per: int
    per_label: str

    def amount(self, per: int) -> Decimal:
        """For another quantity, without the float noise that some upstream prices carry."""
        return Context(prec=8).normalize(decimal(Fraction(self.dollars) * per / self.per))


@dataclass(frozen=True)
class Prices:
    measures: Mapping[str, Price]  # keyed like `Model.written`
    long_context_above: int | None = None
    other: tuple[str, ...] = field(default=(), compare=False)  # fields that we have no measure for


@dataclass(frozen=True)
class Entry:
    info: types.ModelInfo
    source: str | None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([self.info.id, *_exact_names(self.info.match)]))

    def dates(self, after: datetime) -> list[datetime]:
        starts = {
            datetime.combine(rule.start_date, time(), UTC)
            for rule in self._constraints()
            if isinstance(rule, types.StartDateConstraint)
        }
        return sorted(start for start in starts if start > after)

    def prices(self, at: datetime) -> Prices:
        if any(isinstance(rule, types.TimeOfDateConstraint) for rule in self._constraints()):
            raise Unusable("upstream's price depends on the time of day")
        fields = {k: v for k, v in vars(self.info.get_prices(at)).items() if v is not None}
        thresholds = {
            tier.start
            for value in fields.values()
            if isinstance(value, types.TieredPrices)
            for tier in value.tiers
        }
        if len(thresholds) > 1:
            raise Unusable("upstream has more than one long-context threshold")
        measures = {}
        for name, (measure, per, label) in FIELDS.items():
            if (value := fields.get(name)) is None:
                continue
            base = long = value
            if isinstance(value, types.TieredPrices):
                base, long = value.base, value.tiers[0].price if value.tiers else value.base
            measures[measure] = Price(base, per, label)
            if thresholds and name.endswith("_mtok"):
                measures[f"{measure}_long"] = Price(long, per, label)
        other = tuple(sorted(fields.keys() - FIELDS.keys()))
        if not measures and other:
            raise Unusable(f"upstream prices only {', '.join(other)}, which tollbook cannot meter")
        if not measures:
            raise Unusable("upstream lists it without a price, which does not mean that it is free")
        return Prices(measures, min(thresholds, default=None), other)

    def _constraints(self) -> list[object]:
        prices = self.info.prices
        return [each.constraint for each in prices] if isinstance(prices, list) else []


class Upstream:
    def __init__(self) -> None:
        self.name = f"genai-prices {version('genai-prices')}"
        self.providers: dict[str, dict[str, Entry]] = {}
        for provider in get_snapshot().providers:
            source = provider.pricing_urls[0] if provider.pricing_urls else None
            entries = [Entry(info, source) for info in provider.models]
            by_name = {name: entry for entry in reversed(entries) for name in entry.names}
            self.providers[provider.id] = by_name | {entry.info.id: entry for entry in entries}

    def find(self, provider: str, name: str) -> Entry | None:
        """Upstream's own matching takes prefixes, which gives a new model an old one's price."""
        return self.providers.get(provider, {}).get(name)

    def find_logged(self, provider: str | None, name: str) -> tuple[str, Entry] | None:
        """The provider and entry for a name in a log, which may have a date or a region.

        Upstream's own matching must choose the entry, and the rest of the name must be exact.
        """
        if provider and (entry := self.find(provider, name)):
            return provider, entry
        if provider and provider not in self.providers:
            return None
        try:
            seller, info = get_snapshot().find_provider_model(name, None, provider, None)
        except LookupError:
            return None
        entry = Entry(info, seller.pricing_urls[0] if seller.pricing_urls else None)
        logged = _REGION.sub("", name)
        for known in (_REGION.sub("", each) for each in entry.names):
            if logged == known or _SNAPSHOT.sub("", logged) in (known, _LATEST.sub("", known)):
                return seller.id, entry
        return None


def _exact_names(clause: object) -> Iterator[str]:
    if isinstance(clause, types.ClauseEquals):
        yield clause.equals
    elif isinstance(clause, types.ClauseOr):
        for each in clause.or_:
            yield from _exact_names(each)
