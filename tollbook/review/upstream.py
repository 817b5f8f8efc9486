"""The genai-prices catalogue, matched exactly and put in our measures."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time
from decimal import Context, Decimal
from fractions import Fraction
from importlib.metadata import version
from typing import NamedTuple

from genai_prices import types
from genai_prices.data_snapshot import get_snapshot

from reporter.rating.kinds import DETAILS, TOKENS, WHOLES, Part
from reporter.rating.variants import variant_of
from tollbook.catalog.terms import decimal

# Upstream's field -> our measure, the single units that its price is for, and their name.
_TOKENS = {
    "cache_read": "cached_input",
    "cache_audio_read": "cached_audio",
    "cache_image_read": "cached_image",
    "output_reasoning": "reasoning",
}
_COUNTS = {
    "web_searches_kcount": "web_search",
    "storage_searches_kcount": "storage_search",
    "input_document_kpages": "page",
    "input_annotated_document_kpages": "annotated_page",
    "input_text_messages_kcount": "text_message",
}
FIELDS = {
    **{
        f"{theirs}_mtok": (ours, 1_000_000, "1M tokens")
        for theirs, ours in ({name: name for name in TOKENS} | _TOKENS).items()
    },
    "audio_hours": ("audio", 3_600_000, "hour"),
    "input_audio_hours": ("audio", 3_600_000, "hour"),
    "input_mchars": ("characters", 1_000_000, "1M characters"),
    "requests_kcount": ("requests", 1_000, "1K requests"),
    **{theirs: (ours, 1_000, "1K") for theirs, ours in _COUNTS.items()},
}
_ORDER = ("input", "cached_input", "cache_write", "cache_write_1h", "output", *TOKENS)
# Upstream's calculator has this rule, and its data does not.
_MINIMUM_LENGTH = {("groq", "whisper-large-v3"), ("groq", "whisper-large-v3-turbo")}

_SNAPSHOT = re.compile(r"[-@](20\d\d-?\d\d-?\d\d|00\d|latest)$")
_TUNED = re.compile(r"^(ft:[^:]+):.*")  # OpenAI prices a fine-tuned model by its base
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
    thresholds: tuple[int, ...] = ()
    variants: tuple[str, ...] = ()

    def find(self, part: Part) -> Price | None:
        """What upstream charges for a part, whether or not that takes a price of its own."""
        if part.feature or (part.variant and part.variant not in self.variants):
            return None
        lower = range(part.band, -1, -1) if part.kind in DETAILS else (part.band,)
        names = (Part(part.kind, band, v).name for band in lower for v in (part.variant, ""))
        return next((self.measures[name] for name in names if name in self.measures), None)

    def percentage(self, variant: str) -> Decimal | None:
        """The share that a variant adds to every price, if that is all it does."""
        parts = [part for part in map(Part.of, self.measures) if not part.variant]
        pairs = [(self.find(part), self.find(part._replace(variant=variant))) for part in parts]
        if any(ours and theirs and theirs.dollars and not ours.dollars for ours, theirs in pairs):
            return None
        shares = {
            Fraction(new.amount(new.per)) / Fraction(old.amount(old.per)) - 1
            for old, new in pairs
            if old and new and old.dollars
        } or {Fraction(0)}
        share = shares.pop()
        return None if shares or (share * 1000).denominator > 1 else decimal(share)


@dataclass(frozen=True)
class Entry:
    info: types.ModelInfo
    source: str | None
    provider: str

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
        if (self.provider, self.info.id) in _MINIMUM_LENGTH:
            raise Unusable("upstream bills each request as at least 10 seconds")
        standard = _stated(self.info.get_prices(at))
        if not standard:
            raise Unusable("upstream lists it without a price, which does not mean that it is free")
        lists = {"": standard}
        for each in self.info.price_variants or ():
            if each.constraint is None or each.constraint.active(at):
                name = variant_of("+".join(v.rpartition("/")[2] for v in each.when.values()))
                stated = _stated(self.info.get_prices(at, each.when))
                if lists.setdefault(name, stated) != stated:
                    raise Unusable(f"upstream has two prices for its {name or 'standard'} variant")
        return _prices(lists)

    def _constraints(self) -> list[object]:
        prices = self.info.prices if isinstance(self.info.prices, list) else []
        variants = self.info.price_variants or ()
        return [*(each.constraint for each in prices), *(each.constraint for each in variants)]


class _Stated(NamedTuple):
    steps: tuple[tuple[int, Decimal], ...]  # dollars, above each size of context; -1 comes first
    per: int
    per_label: str

    def above(self, threshold: int) -> Price:
        dollars = [price for start, price in self.steps if start <= threshold][-1]
        return Price(dollars, self.per, self.per_label)


def _stated(prices: types.ModelPrice) -> dict[str, _Stated]:
    fields = {name: value for name, value in vars(prices).items() if value is not None}
    if other := sorted(fields.keys() - FIELDS.keys()):
        raise Unusable(f"upstream prices {', '.join(other)}, which tollbook cannot meter")
    stated: dict[str, _Stated] = {}
    for name, value in fields.items():
        measure, per, label = FIELDS[name]
        steps = [(-1, value)]
        if isinstance(value, types.TieredPrices):
            steps = [(-1, value.base), *((tier.start, tier.price) for tier in value.tiers)]
        if steps[1:] and measure not in TOKENS:
            raise Unusable(f"upstream's {measure} price depends on the size of the context")
        if stated.setdefault(measure, price := _Stated(tuple(steps), per, label)) != price:
            raise Unusable(f"upstream has two prices for {measure}")
    if "annotated_page" in stated and "page" in stated:
        # Such a page is also counted as a page, so ours is the price of annotating it.
        extra = stated["annotated_page"].above(0).dollars - stated["page"].above(0).dollars
        stated["annotated_page"] = stated["page"]._replace(steps=((-1, extra),))
    return stated


def _prices(lists: Mapping[str, Mapping[str, _Stated]]) -> Prices:
    """The fewest measures that say the same as each variant's whole list."""
    every = {kind: price for stated in lists.values() for kind, price in stated.items()}
    steps = (step for stated in lists.values() for price in stated.values() for step in price.steps)
    edges = sorted({start for start, _ in steps})
    measures = {}
    for kind in (kind for kind in dict.fromkeys([*_ORDER, *every]) if kind in every):
        free = every[kind]._replace(steps=((-1, Decimal(0)),))
        table = {}
        for variant, stated in lists.items():
            price = next((stated[n] for n in (kind, *WHOLES.get(kind, ())) if n in stated), free)
            table[variant] = [price.above(edge) for edge in edges]
        for band in range(len(edges) if kind in TOKENS else 1):
            if band and kind in DETAILS and all(r[band] == r[band - 1] for r in table.values()):
                continue
            for variant, row in table.items():
                if not variant or row != table[""]:
                    measures[Part(kind, band, variant).name] = row[band]
    return Prices(measures, tuple(edges[1:]), tuple(sorted(filter(None, lists))))


class Upstream:
    def __init__(self) -> None:
        self.name = f"genai-prices {version('genai-prices')}"
        self.providers: dict[str, dict[str, Entry]] = {}
        for provider in get_snapshot().providers:
            source = provider.pricing_urls[0] if provider.pricing_urls else None
            entries = [Entry(info, source, provider.id) for info in provider.models]
            by_name = {name: entry for entry in reversed(entries) for name in entry.names}
            self.providers[provider.id] = by_name | {entry.info.id: entry for entry in entries}

    def find(self, provider: str, name: str) -> Entry | None:
        """Upstream's own matching takes prefixes, which gives a new model an old one's price."""
        return self.providers.get(provider, {}).get(name)

    def find_logged(self, provider: str | None, name: str) -> tuple[str, Entry] | None:
        """The provider and entry for a name in a log, which may have a date or a region.

        Upstream's own matching must choose the entry, and the rest of the name must be exact.
        """
        name = _TUNED.sub(r"\1", name.removeprefix("models/"))
        if provider and (entry := self.find(provider, name)):
            return provider, entry
        if provider and provider not in self.providers:
            return None
        try:
            seller, info = get_snapshot().find_provider_model(name, None, provider, None)
        except LookupError:
            return None
        entry = Entry(info, seller.pricing_urls[0] if seller.pricing_urls else None, seller.id)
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
