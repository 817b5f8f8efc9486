"""Details, counts, variants and context bands in rate files, and in the guards."""

from datetime import UTC, datetime

import pytest

from tests.catalog.support import FIXTURES, NOW, amounts, catalog, faults, request
from tollbook.catalog import guards, load, pricebook
from tollbook.catalog.diff import compare
from tollbook.catalog.pricing import price_usage
from tollbook.review import sheet

SPLIT = "token_pricing: split"
EVERYTHING = """
m:
  input: 4 per 1M tokens
  output: 16 per 1M tokens
  input_audio: 32 per 1M tokens
  cache_write_1h: 8 per 1M tokens
  counts:
    web_search: 10 per 1K
    image: 0.04 each
  variants:
    batch: -50%
    us: +10%
    eu: 0%
    priority: {input: 8 per 1M tokens, output: 32 per 1M tokens}
  long_context:
    - {above: 32K tokens, input: 6 per 1M tokens, output: 20 per 1M tokens}
"""
CHAT = "input: 4 per 1M tokens, output: 16 per 1M tokens"


def billed(rates, more=(), **quantities):
    bill = price_usage(rates, [request(more=tuple(dict(more).items()), **quantities)])
    lines = {line.item.measure: str(line.amount.normalize() + 0) for line in bill.lines}
    return lines, [held.detail for held in bill.unpriced]


@pytest.mark.parametrize(
    ("variant", "given", "lines", "held"),
    [
        ("", 20_000, {"input": "4", "input_audio": "32", "image": "8"}, []),
        ("eu", 20_000, {"input": "4", "input_audio": "32", "image": "8"}, []),
        ("priority", 20_000, {"input@priority": "8", "input_audio": "32", "image": "8"}, []),
        ("us", 20_000, {"input@us": "4.4", "input_audio@us": "35.2", "image@us": "8.8"}, []),
        ("", 40_000, {"input_long": "18", "input_audio": "32", "image": "8"}, []),
        (
            "batch",
            40_000,
            {"input_long@batch": "9", "input_audio@batch": "16", "image@batch": "4"},
            [],
        ),
        ("priority", 40_000, {"input_audio": "32", "image": "8"}, ["input_long@priority"]),
        ("flex", 20_000, {}, ["flex"]),
        ("batch@us", 20_000, {}, ["batch+us"]),
    ],
)
def test_a_model_with_everything(variant, given, lines, held):
    rates = catalog(EVERYTHING, plan=SPLIT)
    deployed = pricebook.from_manifest(pricebook.to_plan(rates), pricebook.to_prices(rates))
    more = {"input_audio": 10_000, "image": 2}
    for each in rates, deployed:
        assert billed(each, more, input_tokens=given, variant=variant) == (lines, held)


def test_a_variant_moves_cost_takes_the_markup_and_leaves_overhead_and_add_ons():
    terms = "markup: 50%, overhead: 1 per 1M tokens, features: {scan: 2 per 1M tokens}"
    rates = catalog(f"m: {{{CHAT}, {terms}, variants: {{batch: -50%}}}}")
    usage = request(input_tokens=10**6, variant="batch", features=("scan",))
    lines = [(n.item.measure, n.amount, n.cost) for n in price_usage(rates, [usage]).lines]
    assert lines == [("tokens@batch", 1300, 200), ("tokens+scan", 300, 200)]


def test_a_variant_of_one_side_is_blended_with_the_other():
    found = amounts(f"m: {{{CHAT}, blend: 50% input, variants: {{x: {{input: 8 per 1M tokens}}}}}}")
    assert found == {"m/tokens": "0.001", "m/tokens@x": "0.0012"}


def test_a_date_changes_or_ends_a_variant_and_a_threshold():
    bands = "[{above: 10, tokens: 2 per token}, {above: 20, tokens: 3 per token}]"
    later = "{variants: {a: none, b: {tokens: 7 per token}}, long_context: [{above: 20}]}"
    text = (
        f"m: {{tokens: 1 per token, long_context: {bands}, variants: {{a: -50%, b: +5%}}, "
        f"from: {{2027-01-01: {later}}}}}"
    )
    (model,) = catalog(text, datetime(2027, 1, 1, tzinfo=UTC)).models
    assert model.thresholds == (20,)
    prices = {item.measure: item.unit_amount for item in model.items}
    assert prices == {"tokens": 100, "tokens_long": 300, "tokens@b": 700}


@pytest.mark.parametrize(
    "price",
    [
        "10 per 1K",
        "0.01 each",
        "$10/1k",
        "1 per 100 searches",
        "0.01 per search",
        "10 per thousand web searches",
        "10 per 1,000",
        "10000 per 1M",
        "0.01 per message",
    ],
)
def test_ways_to_write_a_count(price):
    assert amounts(f"m:\n  counts:\n    search: {price}") == {"m": "1"}


@pytest.mark.parametrize(
    ("terms", "fault"),
    [
        ("counts: {image: 0.04}", "has no unit"),
        ("counts: {image: 4 per 1M tokens}", "wrong unit"),
        ("counts: {audio: 1 each}", "has a meaning of its own"),
        ("counts: {a_long2: 1 each}", "has a meaning of its own"),
        ("counts: {a/b: 1 each}", "letters, digits"),
        ("variants: {batch: 0.5}", "needs a percent sign"),
        ("variants: {batch: -150%}", "negative"),
        ("variants: {batch: }", "batch is empty"),
        ("variants: {batch: {}}", "has no price"),
        ("variants: {default: -5%}", "the model's own prices"),
        ("variants: {a+b: 1%, B+A: 2%}", "the same variant"),
        ("variants: {a: {reasoning: 1 per 1M tokens}}", "does not: add that price"),
        ("variants: {a: {long_context: {input: 1 per 1M tokens}}}", "a threshold that 'm' has"),
        ("variants: {a: {markup: 5%}}", "unknown key 'markup'"),
        (f"long_context: [{{above: 9, {CHAT}}}, {{above: 9, {CHAT}}}]", "above the one before"),
        (f"long_context: [{{{CHAT}}}]", "needs `above:`"),
        ("long_context: [5]", "must be `key: value` lines"),
        ("reasoning: 1 per 1M input tokens", "is a price for input"),
    ],
)
def test_faults(terms, fault):
    (found,) = faults(f"m: {{{CHAT}, {terms}}}")
    assert found.startswith("p.yaml:3: ")
    assert fault in found


@pytest.mark.parametrize(
    ("before", "after", "tripped"),
    [
        ("", "variants: {priority: +100%}, output_audio: 64 per 1M tokens", []),
        ("", "reasoning: 64 per 1M tokens", ["max_change"]),
        ("variants: {batch: -50%}", "variants: {batch: -5%}", ["max_change"]),
        ("variants: {batch: 0%}", "variants: {batch: +90%}", ["max_change"]),
        ("variants: {batch: -50%}", "", ["recent_usage"]),
        ("variants: {batch: 0%}", "", ["recent_usage"]),
        ("counts: {search: 10 per 1K}", "", ["recent_usage"]),
        ("counts: {search: 10 per 1K}", "counts: {search: 10 each}", ["max_change"]),
        ("", "counts: {search: 35 each}", ["plausible"]),
        ("output_audio: 64 per 1M tokens", "", ["recent_usage"]),
    ],
)
def test_guards(before, after, tripped):
    old, new = (catalog(f"m: {{{CHAT}, {terms}}}", plan=SPLIT) for terms in (before, after))
    assert [each.guard for each in guards.check(old, new, recent={("p", "m")})] == tripped


def test_what_changes_no_price_is_still_in_the_diff():
    new = catalog(f"m: {{{CHAT}, other_tokens: ordinary, variants: {{eu: 0%}}}}")
    notes = compare(catalog(f"m: {{{CHAT}}}"), new).notes
    assert [note.new for note in notes] == ["ordinary", "standard prices"]


def test_the_sheet_says_when_each_price_applies():
    text = EVERYTHING + "    - {above: 128K, input: 9 per 1M tokens, output: 30 per 1M tokens}"
    entries = sheet.build(catalog(text), [], costs=False).entries
    said = {entry.item.measure: entry.conditions for entry in entries}
    assert said["tokens"] == "requests with input up to 32,000 tokens"
    assert said["tokens_long"] == "requests with input above 32,000 and up to 128,000 tokens"
    assert said["tokens_long2@us"] == "requests with input above 128,000 tokens; us requests only"
    assert said["input_audio"] == said["image"] == ""


def test_rates_that_use_none_of_it_keep_their_version():
    rates = load(FIXTURES / "worked-example/rates", NOW)
    assert pricebook.to_prices(rates)["version"] == "41c583197c654622"
