"""A provider's file: its models, each with what holds from each of its dates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal

from tollbook.catalog import moments, price_lists, units
from tollbook.catalog.document import Map
from tollbook.catalog.faults import Faults, Text, quoted
from tollbook.catalog.model import Place
from tollbook.catalog.plan_file import PlanFile
from tollbook.catalog.price_lists import PriceList, Variant
from tollbook.catalog.rate import Rate, RateReader
from tollbook.catalog.settings import Settings

_FEATURE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*")


@dataclass(frozen=True)
class Terms:
    """All that sets a model's prices, from one moment on."""

    settings: Settings
    place: Place
    since: datetime | None = None
    prices: PriceList = field(default_factory=PriceList)
    variants: Mapping[str, Variant] = field(default_factory=dict)
    features: Mapping[str, Rate] = field(default_factory=dict)


@dataclass(frozen=True)
class Entry:
    provider: str
    id: Text
    name: str
    aliases: tuple[Text, ...]
    currency: str
    exchange_rate: Decimal
    terms: tuple[Terms, ...]  # in order; empty if the model is faulty


def read(root: Map, plan: PlanFile, faults: Faults) -> list[Entry]:
    provider = faults.read("provider", root.at("provider"), units.parse_name)
    if provider and "/" in provider:
        faults.add(root["provider"].place, f"provider: {quoted(provider)} must not contain /")
    stated = faults.read("currency", root.at("currency"), units.parse_currency)
    currency = stated or plan.settings.currency
    if stated and plan.settings.currency and stated not in plan.exchange_rates:
        faults.add(
            root["currency"].place,
            f"these prices are in {stated} and the plan is in {plan.plan.currency}: add "
            f"`exchange_rates: {{{stated}: RATE}}` to {plan.place.file}",
        )
    settings = plan.settings.within(root, faults)
    entries = []
    for model, node in root.section("models").items():
        if node is None:
            continue
        aliases = tuple(filter(None, node.at("aliases") or ()))
        for text in (model, *aliases):
            faults.read("model", text, units.parse_name)
        entries.append(
            Entry(
                provider or root.place.file,
                model,
                faults.read("name", node.at("name"), units.parse_label) or str(model),
                aliases,
                currency or "usd",
                plan.exchange_rates.get(currency or "", Decimal(1)),
                _history(node, Terms(settings, model.place), currency, faults),
            )
        )
    return entries


def _history(node: Map, start: Terms, currency: str | None, faults: Faults) -> tuple[Terms, ...]:
    before = len(faults)
    history = [_apply(start, node, start.place, RateReader(currency, None, faults))]
    dated: dict[datetime, Text] = {}
    for key, change in node.section("from").items():
        since = faults.read("from", key, moments.parse_moment)
        since = since.replace(microsecond=0) if since else None
        if since in dated:
            faults.add(key.place, f"{quoted(key)} is the same moment as {quoted(dated[since])}")
        elif since and change is not None:
            dated[since] = key
    for since, key in sorted(dated.items()):
        reader = RateReader(currency, since, faults)
        history.append(_apply(history[-1], node["from"][key], key.place, reader))
    if node.damaged or len(faults) > before:
        return ()
    if dated and not history[0].prices.rates:
        del history[0]
    return tuple(history)


def _apply(terms: Terms, node: Map, place: Place, reader: RateReader) -> Terms:
    faults = reader.faults
    prices = terms.prices.overlaid(node, reader)
    priced = [rate.unit for rate in prices.rates.values()]
    for unit, overhead in terms.settings.overhead_in(node, faults).items():
        if priced and unit not in (*priced, "request"):
            faults.add(
                node.key("overhead").place,
                f"overhead per {overhead.per.label} has no effect: no price here is in that unit",
            )
    features = dict(terms.features)
    for name, written in node.section("features").items():
        if not _FEATURE.fullmatch(name):
            faults.add(name.place, f"feature {quoted(name)}: use letters, digits, _ . and - only")
        free = priced and isinstance(written, Text) and written.lower() == "free"
        if rate := reader.read(name, written, priced[0] if free else None):
            features[str(name)] = rate
    return Terms(
        terms.settings.within(node, faults),
        place,
        reader.since,
        prices,
        price_lists.variants(terms.variants, node, reader),
        features,
    )
