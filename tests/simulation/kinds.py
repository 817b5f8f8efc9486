"""A story retold with token details, a count, variants and a second context threshold."""

from dataclasses import replace

from tests.simulation.model import ABSURD
from tests.simulation.rates import flat

_VARIANTS = ("", "", "default", "batch", "Batch", "priority", "us,batch")


def with_kinds(story, chance):
    # A cache that is not mapped cannot say how much of it was audio, or kept for an hour.
    cache = story.opening.cache_is_mapped

    def retold(value):
        if hasattr(value, "models"):
            return replace(value, models=tuple(_model(model, cache) for model in value.models))
        return _request(chance, value, cache) if hasattr(value, "numbers") else value

    steps = [
        replace(step, given={name: retold(value) for name, value in step.given.items()})
        for step in story.steps
    ]
    return replace(
        story,
        opening=replace(story.opening, rates=retold(story.opening.rates)),
        requests=tuple(map(retold, story.requests)),
        steps=tuple(steps),
        features=story.features | {"kinds"},
    )


def _model(model, cache):
    if not {"tokens", "input"} & model.prices.keys():
        return replace(model, variants={"batch": -50})
    prices = {"input_audio": flat("0.4"), "search": flat(3)}
    variants = {"batch": -50, "priority": {"input_audio": flat("0.9"), "search": flat(5)}}
    if model.name.endswith("0"):
        prices["reasoning"] = flat("0.6")
    if cache:
        prices |= {"cached_audio": flat("0.2"), "cache_write_1h": flat("0.8")}
    # A story prices `compute` to release what was held, so these come with it.
    if "compute" in model.prices:
        prices["output_image"] = flat(2)
        variants["batch+us"] = -40
    if model.long_above:
        prices |= {"input_long2": flat("1.5"), "output_long2": flat("2.5")}
        model = replace(model, longer_above=1500)
    return replace(model, prices=model.prices | prices, variants=variants)


def _request(chance, request, cache):
    numbers = dict(request.numbers)

    def some_of(most):
        return chance.choice([0, most, chance.randint(0, most)]) if most > 0 else 0

    if "input" in numbers and all(0 <= number <= ABSURD for number in numbers.values()):
        read, written = (numbers.get(name, 0) for name in ("cached_input", "cache_write"))
        numbers["input_audio"] = some_of(numbers["input"] - read - written)
        numbers["reasoning"] = some_of(numbers.get("output", 0))
        if chance.random() < 0.2:
            numbers["output_image"] = some_of(numbers.get("output", 0) - numbers["reasoning"])
        if cache and read + written <= numbers["input"]:
            numbers |= {"cached_audio": some_of(read), "cache_write_1h": some_of(written)}
            numbers["input_audio"] += numbers["cached_audio"]
        numbers["search"] = chance.choice([0, 0, 1, 4])
    return replace(request, numbers=numbers, variant=chance.choice(_VARIANTS))
