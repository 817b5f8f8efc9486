"""Cutting usage into the disjoint parts that items bill.

Usage arrives as sums over requests. Whatever depends on one request's size is decided before the
summing, by the `Sum`s that a model asks for. So cutting is linear: the parts of a difference
between two reads are the difference between their parts.
"""

from collections.abc import Collection, Mapping
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

from reporter.manifest import Item, Model

Parts = dict[str, Decimal]

ZERO = Decimal(0)
CACHED = ("cached_input", "cache_write")
TOKENS = ("input", "output", *CACHED)
# Time is logged in seconds, and billed in milliseconds.
_UNITS_PER_LOGGED = {"compute": 1000, "audio": 1000, "characters": 1}


class Reason(StrEnum):
    """Why usage has no price."""

    UNKNOWN_MODEL = "unknown_model"
    UNKNOWN_FEATURE = "unknown_feature"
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
        self.cache_apart = not model["input_includes_cached"]
        above = model["long_context_above"]
        self.long = {} if above is None else {n: Sum(n, above, self.cache_apart) for n in TOKENS}
        self.blocks = {name: Sum(name, block=size) for name, size in model["blocks"].items()}
        self._columns = {*self.billed} & {"input", "output", *_UNITS_PER_LOGGED}
        self._cache_columns = set(filter(self._costs_extra, CACHED))

    def sums(self, mapped: Collection[str]) -> set[Sum]:
        """The sums that it needs beside the plain columns."""
        every = (*self.long.values(), *self.blocks.values())
        return {each for each in every if each.column in mapped}

    def lacks(self, basis: Collection[str], unlogged: Collection[str]) -> set[str]:
        """The sums without which it would bill short. An unlogged cache is taken to be empty."""
        needed = self._columns | self._cache_columns.difference(unlogged)
        return needed.union(each.name for each in self.sums(basis)).difference(basis)

    def is_long(self, input: int, cached: int, requests: int = 1) -> bool:
        """What `Sum.above` asks of one request. Of a total, it asks it of the mean request."""
        above = self.model["long_context_above"]
        return above is not None and input + cached * self.cache_apart > above * max(requests, 1)

    def cut(self, sums: Mapping[str, Decimal], requests: int, features: Collection[str]) -> Parts:
        """The non-zero parts, in tokens, milliseconds, characters or requests."""
        tokens = {name: sums.get(name, ZERO) for name in TOKENS}
        parts: Parts = {}
        if self.long:
            long = {name: sums.get(each.name, ZERO) for name, each in self.long.items()}
            tokens = {name: tokens[name] - long[name] for name in TOKENS}
            parts |= {f"{name}_long": n for name, n in self._split(long, "_long").items()}
        parts |= self._split(tokens, "")
        for name, units in _UNITS_PER_LOGGED.items():
            if blocks := self.blocks.get(name):
                parts[name] = sums.get(blocks.name, ZERO) * self.model["blocks"][name]
            elif name in sums:
                parts[name] = sums[name] * units
        if "requests" in self.billed:
            parts["requests"] = Decimal(requests)
        parts = {name: quantity for name, quantity in parts.items() if quantity}
        addons = {f"{part}+{name}": n for name in features for part, n in parts.items()}
        return parts | {part: n for part, n in addons.items() if part in self.billed}

    def assign(self, parts: Parts) -> tuple[list[tuple[Item, Parts]], Parts]:
        """Each item with the parts it bills, and the parts that no item bills."""
        left = dict(parts)
        taken = [
            (item, share)
            for item in self.model["items"]
            if (share := {name: left.pop(name) for name in item["costs"] if name in left})
        ]
        return taken, left

    def _split(self, tokens: Parts, suffix: str) -> Parts:
        """Cached tokens are parts of their own if they have a price, and otherwise input."""
        for name in CACHED:
            if not self.cache_apart:
                tokens["input"] -= tokens[name]
            if name + suffix not in self.billed:
                tokens["input"] += tokens.pop(name)
        return tokens

    def _costs_extra(self, cache: str) -> bool:
        if "input" not in self.billed or self.cache_apart:
            return "input" in self.billed or cache in self.billed
        return any(
            _dearest(self.billed[cache + band]) > _dearest(self.billed["input" + band])
            for band in ("", "_long")
            if {cache + band, "input" + band} <= self.billed.keys()
        )


def _dearest(item: Item) -> Decimal:
    prices = [tier["unit_amount"] for tier in item.get("tiers", ())] or [item["unit_amount"]]
    return max(map(Decimal, prices))
