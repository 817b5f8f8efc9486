"""Cutting usage into the disjoint parts that items bill.

Usage arrives as sums over requests. Whatever depends on one request's size is decided before the
summing, by the `Sum`s that a model asks for. So cutting is linear: the parts of a difference
between two reads are the difference between their parts.
"""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

from reporter.manifest import Item, Model
from reporter.rating.kinds import (
    BASIC,
    CACHE_IN,
    CACHED,
    DETAILS,
    INPUT_MEDIA,
    KINDS,
    TOKENS,
    WHOLES,
    Part,
    Validity,
    billed_as,
)

Parts = dict[str, Decimal]

ZERO = Decimal(0)
# Time is logged in seconds, and billed in milliseconds.
_UNITS_PER_LOGGED = {
    name: 1000 if kind.unit == "millisecond" else 1
    for name, kind in KINDS.items()
    if name not in TOKENS
}


class _Everything:
    def __contains__(self, name: object) -> bool:
        return True


# As the unlogged columns: go by what was read, and take what can be absent to be absent.
AS_READ: Container[str] = _Everything()


class Reason(StrEnum):
    """Why usage has no price."""

    UNKNOWN_MODEL = "unknown_model"
    UNKNOWN_FEATURE = "unknown_feature"
    UNKNOWN_VARIANT = "unknown_variant"
    UNPRICED_MEASURE = "unpriced_measure"
    MISSING_COLUMN = "missing_column"
    INVALID_VALUE = "invalid_value"


class Sum(NamedTuple):
    """A column, added up over requests."""

    column: str
    above: int | None = None  # only over requests whose context is larger than this
    cache_apart: bool = False  # the context is the input and the cached tokens together
    block: int | None = None  # in blocks of this many milliseconds, each request rounded up

    @property
    def name(self) -> str:
        """As the ledger stores it."""
        if self.above is not None:
            return f"{self.column}>{'+' * self.cache_apart}{self.above}"
        return f"{self.column}/{self.block}" if self.block else self.column


def blocks(quantity: Decimal, size: int) -> Decimal:
    """How many blocks or packages it opens."""
    full, rest = divmod(quantity, size)
    return full + bool(rest)


class Cutter:
    """What one model's prices ask of usage."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.billed = {part: item for item in model["items"] for part in item["costs"]}
        self.features = {part.partition("+")[2] for part in self.billed}
        self.variants = model.get("variants", {})
        self.cache_apart = not model["input_includes_cached"]
        first = model["long_context_above"]
        self.thresholds = [] if first is None else [first, *model.get("longer_context_above", ())]
        self._ordinary = model.get("ordinary_tokens", False)
        self._homes: dict[str, str] = {}
        self._known_shares: dict[tuple[str, str], list[tuple[str, Decimal]]] = {}
        self._lacking: dict[object, set[str]] = {}
        self.priced = {Part.of(part).kind for part in self.billed}
        # Details that are billed or held on their own, and what the cache holds of those.
        self._apart = {n for n in DETAILS if n in self.priced or len(self._prices(n)) == 1}
        told = {*BASIC, *self._apart, *(c for n in self._apart for c in CACHE_IN.get(n, ()))}
        self._tokens = [name for name in TOKENS if name in told]
        self.bands = [
            {name: Sum(name, above, self.cache_apart) for name in self._tokens}
            for above in self.thresholds
        ]
        self.blocks = {name: Sum(name, block=size) for name, size in model["blocks"].items()}
        self._columns = self.priced & {"input", "output", *_UNITS_PER_LOGGED}
        self._optional_columns = set(filter(self._costs_extra, {*CACHED, *self.priced}))

    def sums(self, mapped: Collection[str]) -> set[Sum]:
        """The sums that it needs beside the plain columns."""
        every = (*(each for band in self.bands for each in band.values()), *self.blocks.values())
        return {each for each in every if each.column in mapped}

    def lacks(self, basis: Collection[str], unlogged: Container[str]) -> set[str]:
        """The sums without which it would bill short.

        A cache, a detail or a count is taken to be zero if it is unlogged, or what includes it is.
        """
        key = tuple(basis), tuple(unlogged) if isinstance(unlogged, Iterable) else unlogged
        if key not in self._lacking:
            self._lacking[key] = self._lacks(basis, unlogged)
        return self._lacking[key]

    def _lacks(self, basis: Collection[str], unlogged: Container[str]) -> set[str]:
        needed = self._columns | {
            name
            for name in self._optional_columns
            if not any(n in unlogged and n not in basis for n in (name, *WHOLES.get(name, ())[:-1]))
        }
        return needed.union(each.name for each in self.sums(basis)).difference(basis)

    def accepts(self, validity: int, sums: Mapping[str, Decimal]) -> bool:
        """Whether requests of this validity can be cut into parts."""
        if validity == Validity.OVERLAPPING and not self.cache_apart:
            return not any(sums.get(name) for name in INPUT_MEDIA if name in self._apart)
        return validity == Validity.SOUND or (validity != Validity.SENSELESS and self.cache_apart)

    def band(self, input: int, cached: int, requests: int = 1) -> int:
        """How many `Sum.above` hold of one request. Of a total, it asks it of the mean request."""
        context = input + cached * self.cache_apart
        return sum(context > above * max(requests, 1) for above in self.thresholds)

    def cut(
        self,
        sums: Mapping[str, Decimal],
        requests: int,
        features: Collection[str],
        variant: str = "",
    ) -> Parts:
        """The non-zero parts, in tokens, milliseconds, characters, requests or counted units."""
        parts: Parts = {}
        for name, quantity in sums.items():
            for part, factor in self._shares(name, variant):
                parts[part] = parts.get(part, ZERO) + quantity * factor
        if "requests" in self.billed:
            parts[self.home(Part("requests", 0, variant).name)] = Decimal(requests)
        parts = {name: quantity for name, quantity in parts.items() if quantity}
        if not features:
            return parts
        addons = {
            Part.of(part)._replace(variant="", feature=name).name: n
            for name in features
            for part, n in parts.items()
        }
        return parts | {part: n for part, n in addons.items() if part in self.billed}

    def _shares(self, name: str, variant: str) -> list[tuple[str, Decimal]]:
        """What one unit of a sum adds to each part. Cutting is linear, so that says it all."""
        if (name, variant) not in self._known_shares:
            found = self._cut({name: Decimal(1)})
            parts = {Part(kind, band, variant).name: n for kind, band, n in found if n}
            self._known_shares[name, variant] = list(self._gathered(parts).items())
        return self._known_shares[name, variant]

    def _cut(self, sums: Parts) -> Iterator[tuple[str, int, Decimal]]:
        """Kinds that do not overlap, each with its band and its quantity."""
        longer: Parts = {}
        for band in range(len(self.bands), -1, -1):
            names = {n: self.bands[band - 1][n].name if band else n for n in self._tokens}
            reached = {name: sums.get(key, ZERO) for name, key in names.items()}
            tokens = {name: n - longer.get(name, ZERO) for name, n in reached.items()}
            yield from ((name, band, n) for name, n in self._disjoint(tokens).items())
            longer = reached
        for name, units in _UNITS_PER_LOGGED.items():
            if blocks := self.blocks.get(name):
                yield name, 0, sums.get(blocks.name, ZERO) * self.model["blocks"][name]
            elif name in sums:
                yield name, 0, sums[name] * units
        yield from (
            (name, 0, n) for name, n in sums.items() if is_column(name) and Part(name).counted
        )

    def assign(self, parts: Parts) -> tuple[list[tuple[Item, Parts]], Parts]:
        """Each item with the parts it bills, and the parts that no item bills."""
        left = self._gathered(parts)
        taken = [
            (item, share)
            for item in self.model["items"]
            if (share := {name: left.pop(name) for name in item["costs"] if name in left})
        ]
        return taken, left

    def home(self, name: str) -> str:
        """The part under which this one is billed, or else held."""
        if name not in self._homes:
            self._homes[name] = name if name in self.billed else self._home(Part.of(name)).name
        return self._homes[name]

    def _home(self, part: Part) -> Part:
        if part.feature or (part.variant and part.variant not in self.variants):
            return part
        prices = self._prices(part.kind)
        for kind in prices:
            # A detail keeps its price in a band that gives it no other.
            for band in range(part.band, -1, -1) if kind in DETAILS else (part.band,):
                if (plain := Part(kind, band)).name in self.billed:
                    repriced = plain.name in self.variants.get(part.variant, ())
                    return Part(kind, band, part.variant) if repriced else plain
        return part._replace(kind=prices[-1])

    def _prices(self, kind: str) -> tuple[str, ...]:
        return billed_as(kind, self._ordinary)

    def _gathered(self, parts: Parts) -> Parts:
        gathered: Parts = {}
        for name, quantity in parts.items():
            home = self.home(name)
            gathered[home] = gathered.get(home, ZERO) + quantity
        return {name: quantity for name, quantity in gathered.items() if quantity}

    def _disjoint(self, tokens: Parts) -> Parts:
        """Each count without the others that it includes."""
        if self.cache_apart:
            for whole in CACHE_IN.keys() & tokens.keys():
                tokens[whole] += sum(tokens[name] for name in CACHE_IN[whole])
        for name in reversed(self._tokens):
            for whole in WHOLES[name] if tokens[name] else ():
                if whole in tokens:
                    tokens[whole] -= tokens[name]
        return tokens

    def dearer_variants(self) -> set[str]:
        """Those that raise some price."""
        return {
            part.variant
            for part in map(Part.of, self.billed)
            if part.variant
            and _dearest(self.billed[part.name]) > _dearest(self.billed[Part(*part[:2]).name])
        }

    def _costs_extra(self, name: str) -> bool:
        """Whether the bill is short if this cache, detail or count goes unlogged."""
        if name in CACHED and ("input" not in self.billed or self.cache_apart):
            return "input" in self.billed or name in self.billed
        counted = Part(name).counted
        if not counted and not WHOLES.get(name):
            return False
        for part in map(Part.of, self.billed):
            if part.kind == name and not part.feature:
                whole = None if counted else part._replace(kind=WHOLES[name][0])
                instead = self.billed.get(self.home(whole.name)) if whole else None
                if _dearest(self.billed[part.name]) > (_dearest(instead) if instead else 0):
                    return True
        return False


def is_column(name: str) -> bool:
    """Whether a sum with this name is a whole column, as it was logged."""
    return ">" not in name and "/" not in name


def _dearest(item: Item) -> Decimal:
    prices = [tier["unit_amount"] for tier in item.get("tiers", ())] or [item["unit_amount"]]
    return max(map(Decimal, prices))
