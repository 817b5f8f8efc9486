"""What `add` writes for each model of the pinned catalogue, against its own calculator."""

import random
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from genai_prices import Usage as Theirs
from genai_prices.data_snapshot import get_snapshot

from tests.catalog.support import ROOT
from tollbook.catalog import CatalogError, guards, load, load_files
from tollbook.catalog.pricing import price_usage
from tollbook.catalog.usage import Usage
from tollbook.review import adding
from tollbook.review.editing import block
from tollbook.review.upstream import Entry, Unusable, Upstream

NOW = datetime(2026, 12, 21, tzinfo=UTC)
PLAN = b"meter: {event_name: e}\nplan: {key: k, currency: usd}\ntoken_pricing: split\n"
DETAILS = {
    "cache_write_1h": "cache_write_1h_tokens",
    "reasoning": "output_reasoning_tokens",
    "cached_audio": "cache_audio_read_tokens",
    "cached_image": "cache_image_read_tokens",
    **{
        f"{side}_{medium}": f"{side}_{medium}_tokens"
        for side in ("input", "output")
        for medium in ("audio", "image", "video")
    },
}
COUNTS = {
    "web_search": "web_searches",
    "storage_search": "storage_searches",
    "page": "input_document_pages",
    "annotated_page": "input_annotated_document_pages",
    "text_message": "input_text_messages",
}


def seeded(chance, model, context):
    """One request with usage of every kind, as we count it and as upstream does."""
    more = {name: chance.randint(1, 90) for name in (*DETAILS, *COUNTS)}
    more["input_audio"] += more["cached_audio"]
    more["input_image"] += more["cached_image"]
    more["page"] += more["annotated_page"]
    read, written, made = (chance.randint(400, 900) for _ in range(3))
    seconds, characters = chance.randint(1, 900), chance.randint(1, 900)
    theirs = Theirs(
        input_tokens=context,
        output_tokens=made,
        cache_read_tokens=read,
        cache_write_tokens=written,
        audio_seconds=seconds,
        input_audio_seconds=seconds,
        input_characters=characters,
        **{(DETAILS | COUNTS)[name]: count for name, count in more.items()},
    )
    given = context if model.input_includes_cached else context - read - written
    if not model.input_includes_cached:
        more["input_audio"] -= more["cached_audio"]
        more["input_image"] -= more["cached_image"]
    numbers = given, made, Decimal(0), read, written, Decimal(seconds), characters
    return Usage(NOW, "o", model.provider, model.id, *numbers, more=tuple(more.items())), theirs


def compare(catalog, model, provider, info, *, every_variant=True):
    chance, at = random.Random(info.id), catalog.at
    contexts = {"": None}
    for each in info.price_variants or ():
        (name,) = (value.rpartition("/")[2] for value in each.when.values())
        started = each.constraint is None or each.constraint.active(at)
        if started and name != "default" and (every_variant or name in model.variants):
            contexts[name] = each.when
    for size in (5000, 2_000_000, *(n + step for n in model.thresholds for step in (0, 1))):
        for variant, context in contexts.items():
            ours, theirs = seeded(chance, model, size)
            expected = info.calc_price(
                theirs, provider, genai_request_timestamp=at, price_context=context
            )
            cost = price_usage(catalog, [ours._replace(variant=variant)]).cost
            # A price has 12 decimal places of a cent, so some are a few in 10 million out.
            close = pytest.approx(expected.total_price * 100, rel=Decimal("1e-5"))
            assert (info.id, variant, size, cost) == (info.id, variant, size, close)


def test_each_model_costs_what_upstream_calculates_or_is_refused():
    priced, refused, sound = 0, {}, set()
    for provider in get_snapshot().providers:
        for info in provider.models:
            if not any(price is not None for price in vars(info.get_prices(NOW)).values()):
                continue
            priced += 1
            entry = Entry(info, None, provider.id)
            try:
                models = {"m": adding.described(entry, NOW, [])}
                key = repr((info.prices, info.price_variants, (info.name or "").isascii()))
                if key in sound:
                    continue
                text = block({"provider": "p", "other_tokens": "ordinary", "models": models})
                files = {"plan.yaml": PLAN, "p.yaml": "\n".join(text).encode()}
                catalogs = [load_files(files, at) for at in (NOW, *entry.dates(NOW))]
            except (Unusable, CatalogError) as reason:
                refused[provider.id, info.id] = reason
                continue
            if odd := [v for v in guards.check(None, catalogs[0]) if v.guard == "plausible"]:
                refused[provider.id, info.id] = odd[0].message
            else:
                sound.add(key)
            for catalog in catalogs:
                compare(catalog, catalog.models[0], provider, info)
    assert not any(isinstance(reason, CatalogError) for reason in refused.values())
    assert priced > 2000
    assert len(refused) <= priced * 0.02


@pytest.mark.parametrize("at", [NOW, datetime(2027, 1, 1, tzinfo=UTC)])
def test_the_shipped_rates_cost_what_upstream_calculates(at):
    catalog, upstream = load(ROOT / "rates", at), Upstream()
    providers = {provider.id: provider for provider in get_snapshot().providers}
    listed = [(m, entry) for m in catalog.models if (entry := upstream.find(m.provider, m.id))]
    assert len(listed) > 45
    for model, entry in listed:
        alone = replace(catalog, models=(model,))
        compare(alone, model, providers[model.provider], entry.info, every_variant=False)


def test_the_shipped_rates_fit_a_rate_card_when_split():
    files = {path.name: path.read_bytes() for path in (ROOT / "rates").iterdir()}
    files["plan.yaml"] = PLAN
    assert 400 < len(load_files(files, NOW).items) <= 500
