"""A price list as the simulation thinks of it, and the rate files that say the same.

Prices are in cents for one token, millisecond, character or request.
"""

import json
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from decimal import Decimal

PROVIDER = "acme"
_UNITS = {
    "compute": "millisecond",
    "audio": "millisecond",
    "characters": "character",
    "requests": "request",
    "search": "unit",
}


@dataclass(frozen=True)
class Price:
    shape: str  # flat, graduated, volume or package
    cents: tuple[Decimal, ...]  # one for each tier
    bounds: tuple[int, ...] = ()  # where each tier but the last ends, or the size of a package

    def times(self, factor, plus=0):
        return replace(self, cents=tuple(cents * factor + plus for cents in self.cents))


def flat(cents):
    return Price("flat", (Decimal(cents),))


@dataclass(frozen=True)
class Model:
    name: str
    prices: dict[str, Price]  # by measure, as in `input`, `input_long` or `audio+speakers`
    aliases: tuple[str, ...] = ()
    blend: str | int | None = None  # "higher", or input's weight in percent; None is split
    cache_apart: bool = False
    long_above: int | None = None
    block: int | None = None  # milliseconds of audio
    overhead: Decimal = Decimal(0)  # on each token
    dated: tuple[int, dict[str, Price]] | None = None
    longer_above: int | None = None
    variants: dict[str, int | dict[str, Price]] = field(default_factory=dict)  # percent, or prices


@dataclass(frozen=True)
class Offer:
    fee: int
    allowance: int
    markup: int | None = None  # None: as in the default plan
    budget: int | None = None


@dataclass(frozen=True)
class Deal:
    discount: int = 0  # percent
    minimum: int = 0


@dataclass(frozen=True)
class Rates:
    models: tuple[Model, ...]
    markup: int = 0  # percent
    fee: int = 0
    allowance: int = 0
    budgets: dict[str | None, int] = field(default_factory=dict)  # None: the default
    block_without_credit: bool = False
    plans: dict[str, Offer] = field(default_factory=dict)
    deals: dict[str, Deal] = field(default_factory=dict)  # by organization

    def under(self, plan):
        if not (offer := self.plans.get(plan)):
            return self
        markup = self.markup if offer.markup is None else offer.markup
        budgets = self.budgets | ({None: offer.budget} if offer.budget else {})
        return replace(
            self, fee=offer.fee, allowance=offer.allowance, markup=markup, budgets=budgets
        )

    def at(self, moment):
        """With the dated prices that have begun."""
        models = tuple(
            replace(model, prices=model.prices | model.dated[1], dated=None)
            if model.dated and model.dated[0] <= moment
            else model
            for model in self.models
        )
        return replace(self, models=models)

    def find(self, name):
        return next((m for m in self.models if name in (m.name, *m.aliases)), None)


def files(rates, billing, interval):
    """JSON is YAML too."""
    plan = {"key": "plan", "currency": "usd", "interval": interval}
    plan |= {n: _dollars(c) for n, c in (("fee", rates.fee), ("allowance", rates.allowance)) if c}
    budgets = {"block_without_credit": rates.block_without_credit}
    if None in rates.budgets:
        budgets["default"] = _dollars(rates.budgets[None])
    if named := {name: _dollars(cents) for name, cents in rates.budgets.items() if name}:
        budgets["organizations"] = named
    top = {"meter": {"event_name": "ai_usage"}, "plan": plan, "billing": billing}
    for name, offer in rates.plans.items():
        entry = {"fee": _dollars(offer.fee), "allowance": _dollars(offer.allowance)}
        entry |= {"budget": _dollars(offer.budget)} if offer.budget else {}
        entry |= {} if offer.markup is None else {"markup": f"{offer.markup}%"}
        top.setdefault("plans", {})[name] = entry
    for name, deal in rates.deals.items():
        entry = {"discount": f"{deal.discount}%", "minimum": _dollars(deal.minimum)}
        top.setdefault("customers", {})[name] = entry
    documents = {
        "plan.yaml": top | {"markup": f"{rates.markup}%", "budgets": budgets},
        "acme.yaml": {"provider": PROVIDER, "models": {m.name: _model(m) for m in rates.models}},
    }
    return {name: json.dumps(text, ensure_ascii=False).encode() for name, text in documents.items()}


def _model(model):
    entry = _prices(model, model.prices)
    for name, how in model.variants.items():
        written = f"{how}%" if isinstance(how, int) else _prices(model, how)
        entry.setdefault("variants", {})[name] = written
    if model.aliases:
        entry["aliases"] = model.aliases
    if "input" in model.prices:
        entry["token_pricing"] = "blended" if model.blend else "split"
    if isinstance(model.blend, int):
        entry["blend"] = f"{model.blend}% input"
    if model.cache_apart:
        entry["input_includes_cached"] = False
    if model.overhead:
        entry["overhead"] = f"{_dollars(model.overhead)} per token"
    if model.dated:
        moment = datetime.fromtimestamp(model.dated[0], UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        entry["from"] = {moment: _prices(model, model.dated[1])}
    return entry


def _prices(model, prices):
    entry = {}
    for measure, price in prices.items():
        base, _, feature = measure.partition("+")
        written = _price(price, _UNITS.get(base, "token"))
        if feature:
            entry.setdefault("features", {})[feature] = written
        elif measure == "search":
            entry["counts"] = {measure: written}
        elif "_long" in measure and model.longer_above:
            bands = [{"above": str(n)} for n in (model.long_above, model.longer_above)]
            name, _, second = measure.partition("_long")
            entry.setdefault("long_context", bands)[bool(second)][name] = written
        elif measure.endswith("_long"):
            long = entry.setdefault("long_context", {"above": f"{model.long_above} tokens"})
            long[measure.removesuffix("_long")] = written
        elif measure == "audio" and model.block:
            entry[measure] = {"price": written, "block": f"{model.block} milliseconds"}
        else:
            entry[measure] = written
    return entry


def _price(price, unit):
    if price.shape == "package":
        return {"package": f"{_dollars(price.cents[0])} per {price.bounds[0]} {unit}s"}
    each = [f"{_dollars(cents)} per {unit}" if cents else "free" for cents in price.cents]
    if price.shape == "flat":
        return each[0]
    tiers = [{"price": text} for text in each]
    for tier, bound in zip(tiers, price.bounds, strict=False):
        tier["up_to"] = f"{bound} {unit}s"
    return {price.shape: tiers}


def _dollars(cents):
    return f"{(Decimal(cents) / 100).normalize():f}"
