"""Which price applies to usage: that of its time, or else the first later one that fits."""

from collections.abc import Collection, Container, Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from reporter.manifest import Item, Prices
from reporter.rating.kinds import Validity as Validity
from reporter.rating.parts import Cutter, Parts, Reason


class Catalog:
    """One version of the prices, with models found by id or alias, exactly."""

    def __init__(self, prices: Prices) -> None:
        self.prices = prices
        self.version = prices["version"]
        self.cutters = [Cutter(model) for model in prices["models"]]
        self._named = {
            (each.model["provider"], name): each
            for each in self.cutters
            for name in (each.model["model"], *each.model["aliases"])
        }

    def find(self, provider: str, name: str) -> Cutter | None:
        return self._named.get((provider, name))

    def item(self, provider: str, model: str, measure: str) -> Item:
        items = self._named[provider, model].model["items"]
        return next(item for item in items if item["measure"] == measure)

    @cached_property
    def metered(self) -> dict[tuple[str, str], Item]:
        """The items, by the provider and the value that their meter events carry."""
        models = self.prices["models"]
        return {(m["provider"], item["meter_value"]): item for m in models for item in m["items"]}


class Usage(NamedTuple):
    """Requests of one model that were logged alike, added up."""

    provider: str
    model: str
    features: Collection[str]
    validity: int
    requests: int
    sums: Mapping[str, Decimal]
    basis: Collection[str]  # the sums that were asked for; those that are zero may be left out
    variant: str = ""


def named(features: str) -> set[str]:
    """The features in a column that lists them."""
    return {name.strip() for name in features.split(",")} - {""}


class Priced(NamedTuple):
    since: int  # when this price began to apply
    catalog: str
    model: str
    item: Item
    parts: Parts


class Outcome(NamedTuple):
    priced: list[Priced]
    held: Reason | None = None
    left: Parts | None = None  # the parts that are held, where that is known


def price(
    usage: Usage,
    releases: Sequence[tuple[int, Catalog]],
    unlogged: Container[str] = (),
    only: Parts | None = None,
) -> Outcome:
    """`releases` begins with the one in force. `only`: the parts that were left over before."""
    if usage.validity == Validity.SENSELESS:
        return Outcome([], Reason.INVALID_VALUE)
    priced: list[Priced] = []
    reason, name, parts = Reason.UNKNOWN_MODEL, usage.model, only
    for since, catalog in releases:
        cutter = catalog.find(usage.provider, name)
        if cutter is None:
            continue
        # An alias means what it first meant, wherever it has moved since.
        name = cutter.model["model"]
        if not priced and only is None:
            if obstacle := _obstacle(cutter, usage, unlogged):
                reason, parts = obstacle, None
                continue
            parts = cutter.cut(usage.sums, usage.requests, usage.features, usage.variant)
        taken, parts = cutter.assign(parts or {})
        priced += [Priced(since, catalog.version, name, item, share) for item, share in taken]
        if not parts:
            return Outcome(priced)
        reason = Reason.UNPRICED_MEASURE
    return Outcome(priced, reason, parts)


def _obstacle(cutter: Cutter, usage: Usage, unlogged: Container[str]) -> Reason | None:
    if not cutter.accepts(usage.validity, usage.sums):
        return Reason.INVALID_VALUE
    if cutter.lacks(usage.basis, unlogged):
        return Reason.MISSING_COLUMN
    if not cutter.features.issuperset(usage.features):
        return Reason.UNKNOWN_FEATURE
    if usage.variant and usage.variant not in cutter.variants:
        return Reason.UNKNOWN_VARIANT
    return None
