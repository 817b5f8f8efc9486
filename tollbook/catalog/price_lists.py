"""The prices under a model or one of its variants: by measure, by count and by context band."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import partial

from reporter.rating.variants import variant_of
from tollbook.catalog import units
from tollbook.catalog.document import Map, Seq
from tollbook.catalog.faults import Text, quoted
from tollbook.catalog.model import Place
from tollbook.catalog.rate import Rate, RateReader
from tollbook.errors import TollbookError

_VARIANT = re.compile(r"[A-Za-z0-9][\w.:-]*( ?\+ ?[A-Za-z0-9][\w.:-]*)*", re.ASCII)


@dataclass(frozen=True)
class Band:
    """Prices for the whole of a request whose input is above a threshold."""

    place: Place
    above: int | None = None
    rates: Mapping[str, Rate] = field(default_factory=dict)


@dataclass(frozen=True)
class PriceList:
    rates: Mapping[str, Rate] = field(default_factory=dict)  # by measure or count
    bands: tuple[Band, ...] = ()  # rising

    def overlaid(self, node: Map, reader: RateReader) -> "PriceList":
        """These prices, with those that `node` states in their place."""
        return PriceList(_overlay(self.rates, node, reader), _bands(self.bands, node, reader))


@dataclass(frozen=True)
class Variant:
    """A share more or less on every price, or some prices of its own."""

    place: Place
    change: Decimal | None = None
    prices: PriceList = PriceList()


def variants(earlier: Mapping[str, Variant], node: Map, reader: RateReader) -> dict[str, Variant]:
    found, faults = dict(earlier), reader.faults
    seen: dict[str, Text] = {}
    for key, written in node.section("variants").items():
        if not (name := faults.read("variant", key, _variant_name)):
            continue
        if seen.setdefault(name, key) is not key:
            faults.add(key.place, f"{quoted(key)} is the same variant as {quoted(seen[name])}")
        elif isinstance(written, Map):
            before = found[name].prices if name in found else PriceList()
            found[name] = Variant(key.place, None, before.overlaid(written, reader))
        elif written and written.lower() == "none":
            found.pop(name, None)
        elif (change := faults.read(key, written, units.parse_change)) is not None:
            found[name] = Variant(key.place, change)
    return found


def _variant_name(text: str) -> str:
    if not _VARIANT.fullmatch(text):
        raise TollbookError(
            f"{quoted(text)}: use letters, digits, _ . : and - only, and + between two at once"
        )
    if not all(map(variant_of, text.split("+"))):
        raise TollbookError(f"{quoted(text)} means the model's own prices: remove it")
    return variant_of(text)


def _bands(earlier: tuple[Band, ...], node: Map, reader: RateReader) -> tuple[Band, ...]:
    written, faults = node.at("long_context"), reader.faults
    if isinstance(written, Text):
        if written.lower() != "none":
            faults.add(written.place, "long_context needs `above:` and prices under it, or `none`")
        return ()
    if not written:
        return earlier
    parse = partial(units.parse_quantity, unit="token", bare=True)
    if isinstance(written, Map):
        place = node.key("long_context").place
        if earlier[1:]:
            faults.add(place, "long_context has several thresholds: list each one that remains")
        above = faults.read("above", written.at("above"), parse)
        before = earlier[0] if earlier else Band(place)
        rates = _overlay(before.rates, written, reader)
        return (Band(place, above.size if above else before.above, rates),)
    assert isinstance(written, Seq)
    bands: list[Band] = []
    for entry in filter(None, written):
        if above := faults.read("above", entry.at("above"), parse):
            if bands and above.size <= (bands[-1].above or 0):
                faults.add(entry.place, "each threshold must be above the one before it")
            kept = next((band.rates for band in earlier if band.above == above.size), {})
            bands.append(Band(entry.place, above.size, _overlay(kept, entry, reader)))
        elif "above" not in entry and not entry.damaged:
            faults.add(entry.place, "long_context needs `above:`, such as 200K tokens")
    return tuple(bands)


def _overlay(earlier: Mapping[str, Rate], node: Map, reader: RateReader) -> dict[str, Rate]:
    rates = dict(earlier)
    if "input" in node or "output" in node:
        rates.pop("tokens", None)
    if "tokens" in node:
        rates = {key: rate for key, rate in rates.items() if key not in ("input", "output")}
        if "input" in node or "output" in node:
            reader.faults.add(
                node.key("tokens").place,
                "`tokens` already prices input and output: keep it, or `input` and `output`",
            )
    stated = [(key, written) for key, written in node.items() if key in units.UNITS]
    stated += [
        (key, written)
        for key, written in node.section("counts").items()
        if reader.faults.read("counts", key, units.parse_count_name)
    ]
    for key, written in stated:
        if rate := reader.read(key, written, units.unit_of(key)):
            if before := rates.get(key):
                rate = replace(
                    rate, block=rate.block or before.block, cost=rate.cost or before.cost
                )
            rates[str(key)] = rate
    return rates
