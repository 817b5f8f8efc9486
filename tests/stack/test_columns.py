from datetime import UTC, datetime

import pytest
import yaml

from tests.stack.project import ROOT
from tests.stack.rates import catalog
from tollbook.catalog import load
from tollbook.demo.gateway import column_map
from tollbook.errors import TollbookError
from tollbook.sandbox.cloudflare.analytics import EXTRA_COLUMNS
from tollbook.stack import columns
from tollbook.stack.settings import parse

HELD, FULL_PRICE = "held, and not billed: openai/m.", "full input price: openai/m."
SPLIT = "token_pricing: split, input: 3 per 1M tokens, output: 15 per 1M tokens"


def model(terms, at=None):
    return catalog(f"provider: openai\nmodels:\n  m: {{{terms}}}\n", at=at)


def decided(**given):
    return parse({"tollbook:columns": given}, {}).decided_columns


@pytest.mark.parametrize(
    ("terms", "column", "place", "outcome"),
    [
        (f"{SPLIT}, cached_input: 0.3 per 1M tokens", "cached_input", "double4", FULL_PRICE),
        (f"{SPLIT}, cache_write: 3.75 per 1M tokens", "cache_write", "double5", HELD),
        (f"{SPLIT}, cached_input: 4 per 1M tokens", "cached_input", "double4", HELD),
        (f"{SPLIT}, input_includes_cached: false", "cached_input", "double4", HELD),
        (f"{SPLIT}, input_includes_cached: false", "cache_write", "double5", HELD),
        # Blended, the input is billed at 15, which is dearer than a cache write.
        (
            "input: 3 per 1M tokens, output: 15 per 1M tokens, cache_write: 3.75 per 1M tokens",
            "cache_write",
            "double5",
            FULL_PRICE,
        ),
        ("audio: 0.006 per minute", "audio", "double6", HELD),
    ],
)
def test_a_column_is_warned_of_until_it_is_decided(terms, column, place, outcome):
    rates = [model(terms)]
    others = dict.fromkeys({"cached_input", "cache_write"} - {column}, "none")
    warning = columns.undecided(rates, decided(**others))
    assert [said for said in (HELD, FULL_PRICE) if said in warning] == [outcome]
    for remedy in place, "none":
        assert f"pulumi config set --path tollbook:columns.{column} {remedy}" in warning
        assert columns.undecided(rates, decided(**others, **{column: remedy})) is None


def test_a_model_without_tokens_needs_no_cache_column():
    rates = [model("compute: 0.001 per second, input_includes_cached: false")]
    assert columns.undecided(rates, decided()) is None


def test_an_add_on_with_a_price_needs_the_features_column_even_before_its_date():
    terms = (
        "audio: 0.006 per minute, features: {diarization: free},"
        "from: {2027-01-01: {features: {diarization: 0.001 per minute}}}"
    )
    today, later = (model(terms, datetime(year, 6, 1, tzinfo=UTC)) for year in (2026, 2027))
    columns.require_features([today], decided())
    with pytest.raises(TollbookError, match=r"openai/m \(diarization\)(?s:.*)features none"):
        columns.require_features([today, later], decided())
    for place in "blob3", "none":
        columns.require_features([today, later], decided(features=place))


def test_the_shipped_settings_and_the_demos_leave_nothing_undecided():
    rates = [load(ROOT / "rates")]
    assert "anthropic/" in columns.undecided(rates, decided())
    shipped = yaml.safe_load((ROOT / "Pulumi.dev.yaml").read_text())["config"]["tollbook:columns"]
    for given in shipped, EXTRA_COLUMNS | column_map([], rates):
        columns.require_features(rates, decided(**given))
        unlogged = [name for name, place in given.items() if place == "none"]
        assert columns.undecided(rates, decided(**given), unlogged) is None


def test_none_is_not_offered_as_a_way_to_bill_audio():
    warning = columns.undecided([model("audio: 0.006 per minute")], decided())
    assert "If it never serves these models: pulumi config set" in warning


@pytest.mark.parametrize(
    ("terms", "path", "words"),
    [
        ("counts: {search: 1 each}", "counts.search double8", HELD),
        ("output_audio: 64 per 1M tokens", "output_audio double8", HELD),
        ("reasoning: 1 per 1M tokens", "reasoning double8", "at the full output price"),
        ("variants: {batch: -50%}", "variant blob5", "at the standard price"),
    ],
)
def test_each_kind_of_price_asks_for_its_column(terms, path, words):
    warning = columns.undecided([model(f"{SPLIT}, {terms}")], decided())
    assert words in warning
    assert f"tollbook:columns.{path}" in warning


def test_a_dearer_variant_needs_its_column():
    rates = [model(f"{SPLIT}, variants: {{batch: -50%, priority: +75%}}")]
    with pytest.raises(TollbookError, match=r"openai/m \(priority\)"):
        columns.require_features(rates, decided())
    columns.require_features(rates, decided(variant="none"))


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ({"cache_write_1h": "double8"}, "must also map cache_write"),
        ({"counts": {"search": "blob8"}}, "must map search to double1"),
        ({"counts": {"input": "double8"}}, "has a meaning of its own"),
        ({"counts": {"search": "double1"}}, "both input and search"),
        ({"counts": "double8"}, "a name for each of its counts"),
    ],
)
def test_a_map_that_cannot_work_is_refused(given, fault):
    with pytest.raises(TollbookError, match=fault):
        decided(**given)
