"""Price lists of every shape, the changes that are made to them, and requests for their models."""

from dataclasses import replace
from decimal import Decimal

from tests.simulation.rates import Model, Price, flat

_CENTS = ("0.01", "0.03", "0.125", "0.25", "0.7", "1", "0.033333")
_FLAT = ("tokens", "blended", "split", "compute", "both", "requests")
_DETAILED = ("cached", "apart", "long", "audio")
_TIERED = ("graduated", "graduated", "volume", "volume", "package")


def models(chance, features):
    shapes = [chance.choice(_FLAT)]
    for feature, choices in (("shapes", _DETAILED), ("tiers", _TIERED), ("unmapped", ["apart"])):
        if feature in features:
            shapes += chance.choices(choices, k=chance.choice([1, 1, 2]))
    if "unmapped" in features:
        # A cache that is counted in the input is billed as input until its column is mapped.
        shapes = [shape for shape in shapes if shape not in ("cached", "long")]
    if len(shapes) == 1:
        shapes.append(chance.choice(_FLAT))
    made = [_model(chance, shape, f"{shape}{n}") for n, shape in enumerate(shapes)]
    if "aliases" in features:
        made[0] = replace(made[0], aliases=("latest",))
    return tuple(made)


def _model(chance, shape, name):
    def priced(*measures, **more):
        return Model(name, {measure: flat(chance.choice(_CENTS)) for measure in measures}, **more)

    blend = chance.choice([None, "higher", 80])
    match shape:
        case "tokens" | "compute" | "requests":
            return priced(shape)
        case "both":
            return priced("tokens", "compute", overhead=Decimal("0.002"))
        case "blended" | "split":
            return priced("input", "output", blend=blend if shape == "blended" else None)
        case "cached":
            return priced("input", "output", "cached_input", blend=blend)
        case "apart":
            measures = ("input", "output", "cached_input", "cache_write")
            return priced(*measures, blend=blend, cache_apart=True)
        case "long":
            measures = ("input", "output", "input_long", "output_long")
            return priced(*measures, blend=blend, long_above=1000)
        case "audio":
            return priced("audio", "audio+speakers", block=chance.choice([None, 1500]))
        case "package":
            measure, size = chance.choice([("requests", 3), ("tokens", 2500)])
            return Model(name, {measure: Price(shape, (Decimal(400),), (size,))})
    bounds = chance.choice([(1000,), (3000,), (1000, 4000)])
    cents = [Decimal(text) for text in chance.sample(_CENTS[1:-1], len(bounds) + 1)]
    cents.sort(reverse=True)
    if shape == "graduated" and chance.random() < 0.5:
        cents[0] = Decimal(0)
    measure = chance.choice(["tokens", "characters"])
    return Model(name, {measure: Price(shape, tuple(cents), bounds)})


def numbers(chance, model, features):
    """What a request to this model logs. Round numbers land on thresholds and on tiers' ends."""

    def some():
        return chance.choice([500, 1000, chance.randint(1, 2000), chance.randint(1, 2000)])

    logged = {name: some() for name in ("compute", "audio", "characters") if name in model.prices}
    if {"tokens", "input"} & model.prices.keys():
        logged |= {"input": some(), "output": chance.choice([0, some()])}
        if model.cache_apart:
            logged |= {"cached_input": some(), "cache_write": chance.choice([0, some()])}
        elif "shapes" in features and "unmapped" not in features and chance.random() < 0.5:
            logged["cached_input"] = chance.randint(0, logged["input"])
            logged["cache_write"] = chance.choice([0, logged["input"] - logged["cached_input"]])
    return logged


def reprice(chance, rates):
    def change(model):
        return replace(model, prices=_scaled(chance, model.prices))

    return _with_one(chance, rates, change)


def date_a_price(chance, rates, moment):
    def change(model):
        plain = {name: price for name, price in model.prices.items() if "_long" not in name}
        return replace(model, dated=(moment, _scaled(chance, plain)))

    return _with_one(chance, rates, change)


def mark_up(chance, rates):
    return replace(rates, markup=chance.choice([n for n in (0, 10, 25, -20) if n != rates.markup]))


def reblend(chance, rates):
    def change(model):
        blend = None if model.blend else "higher"
        return replace(model, blend=blend) if "input" in model.prices else model

    return _with_one(chance, rates, change)


def remove_a_model(chance, rates):
    kept = chance.sample(rates.models, max(len(rates.models) - 1, 1))
    return replace(rates, models=tuple(kept))


def move_the_alias(chance, rates):
    others = [model for model in rates.models if "latest" not in model.aliases]
    heir = chance.choice(others or rates.models)
    moved = (replace(m, aliases=("latest",) if m is heir else ()) for m in rates.models)
    return replace(rates, models=tuple(moved))


def price_the_rest(chance, rates):
    """A price for the model, the measure and the feature that were held."""
    complete = [
        replace(
            m, prices={"audio+rare" if "audio" in m.prices else "compute": flat("0.05")} | m.prices
        )
        for m in rates.models
    ]
    if not rates.find("unlisted"):
        shape = chance.choice([flat("0.2"), Price("graduated", (0, Decimal("0.2")), (500,))])
        complete.append(Model("unlisted", {"tokens": shape}))
    return replace(rates, models=tuple(complete))


def _with_one(chance, rates, change):
    chosen = chance.choice(rates.models)
    return replace(rates, models=tuple(change(m) if m is chosen else m for m in rates.models))


def _scaled(chance, prices):
    factor = Decimal(chance.choice(["0.5", "1.5", "2"]))
    return {measure: price.times(factor) for measure, price in prices.items()}
