"""Usage that public bug reports found mispriced, without its price and with it."""

from pathlib import Path

import pytest

from tests.usage.support import row

TEXT = "input: 4 per 1M tokens, cached_input: 0.40 per 1M tokens, output: 16 per 1M tokens"
OPUS = (
    "input_includes_cached: false, input: 5 per 1M tokens, cached_input: 0.50 per 1M tokens, "
    "cache_write: 6.25 per 1M tokens, output: 25 per 1M tokens"
)
SONNET = "input: 3 per 1M tokens, output: 15 per 1M tokens"
FLASH = "input: 0.30 per 1M tokens, output: 2.50 per 1M tokens"
GPT5 = "input: 1.25 per 1M tokens, output: 10 per 1M tokens"


@pytest.fixture
def priced(quote):
    def priced(terms, rows, *words):
        Path("rates/acme.yaml").write_text(f"provider: acme\nmodels:\n  m: {{{terms}}}\n")
        return quote([row("acme/m", **each) for each in rows], *words)

    return priced


CASES = {
    "one-hour cache": (
        OPUS,
        "cache_write_1h: 10 per 1M tokens",
        [
            {
                "input_tokens": 20_000,
                "cache_read_input_tokens": 400_000,
                "cache_creation_input_tokens": 200_000,
                "ephemeral_1h_input_tokens": 200_000,
                "output_tokens": 4000,
            }
        ],
        "2.4",
    ),
    "flex": (
        GPT5,
        "variants: {flex: -50%}",
        [{"inputTokens": 200_000, "outputTokens": 75_000, "service_tier": "flex"}],
        "0.5",
    ),
    "priority": (
        GPT5,
        "variants: {priority: {input: 2.50 per 1M tokens, output: 20 per 1M tokens}}",
        [
            {"inputTokens": 200_000, "outputTokens": 75_000, "service_tier": tier}
            for tier in ("default", "Priority")
        ],
        "3",
    ),
    "region": (
        SONNET,
        "variants: {us: +10%}",
        [{"inputTokens": 500_000, "outputTokens": 100_000, "inference_geo": "us"}],
        "3.3",
    ),
    "two at once": (
        f"{SONNET}",
        "variants: {us: +10%, batch: -50%, us+batch: -45%}",
        [{"inputTokens": 1_000_000, "inference_geo": "us", "service_tier": "batch"}],
        "1.65",
    ),
    "searches": (
        SONNET,
        "counts: {web_search: 10 per 1K}",
        [{"inputTokens": 5000, "outputTokens": 1000, "web_search_requests": 4}] * 100,
        "7",
    ),
    "realtime audio": (
        TEXT,
        "input_audio: 32 per 1M tokens, output_audio: 64 per 1M tokens",
        [
            {
                "input_tokens": 100_000,
                "output_tokens": 50_000,
                "input_audio_tokens": 90_000,
                "output_audio_tokens": 40_000,
            }
        ],
        "5.64",
    ),
    "image tokens": (
        FLASH,
        "output_image: 30 per 1M tokens",
        [{"inputTokens": 100, "outputTokens": 1290, "outputImageTokens": 1290}] * 100,
        "3.873",
    ),
    "images": ("requests: free", "counts: {image: 0.04 each}", [{"images": 4}], "0.16"),
    "cached audio in a usage block": (
        TEXT,
        "input_audio: 32 per 1M tokens, cached_audio: 1 per 1M tokens",
        [
            {
                "usage": {
                    "input_tokens": 1_000_000,
                    "input_token_details": {
                        "audio_tokens": 700_000,
                        "cached_tokens": 600_000,
                        "cached_tokens_details": {"audio_tokens": 500_000},
                    },
                }
            }
        ],
        "7.74",  # 200K of text, 100K of it cached, 200K of audio, 500K of it cached
    ),
}


@pytest.mark.parametrize(("terms", "price", "rows", "dollars"), CASES.values(), ids=CASES)
def test_it_is_held_without_its_price_and_billed_with_it(priced, terms, price, rows, dollars):
    assert priced(terms, rows).held
    result = priced(f"{terms}, {price}", rows)
    assert (result.dollars, result.held, result.data["notes"]) == (dollars, [], [])
    assert result.data["cost"] == result.data["amount"]


def test_a_cache_that_is_logged_apart_bills_the_same(priced):
    terms, price, rows, dollars = CASES["cached audio in a usage block"]
    assert priced(f"{terms}, {price}, input_includes_cached: false", rows).dollars == dollars


@pytest.mark.parametrize(
    "counts",
    [
        {
            "inputTokens": 40_000,
            "outputTokens": 1000,
            "reasoningTokens": 9000,
            "totalTokens": 50_000,
        },
        {
            "usageMetadata": {
                "promptTokenCount": 40_000,
                "candidatesTokenCount": 1000,
                "thoughtsTokenCount": 9000,
            }
        },
    ],
)
def test_reasoning_is_output_unless_it_has_a_price(priced, counts):
    assert priced(FLASH, [counts] * 100).dollars == "3.7"
    assert priced(f"{FLASH}, reasoning: 3.50 per 1M tokens", [counts] * 100).dollars == "4.6"


def test_other_tokens_can_be_ordinary_and_are_then_named(priced):
    terms, _, rows, _ = CASES["realtime audio"]
    result = priced(f"{terms}, other_tokens: ordinary", rows)
    assert (result.dollars, result.held) == ("1.2", [])
    assert "90,000 input audio tokens are billed as ordinary input tokens" in result.text


@pytest.mark.parametrize(
    ("given", "dollars"), [(32_000, "0.0084"), (32_001, "0.0168004"), (150_000, "0.128")]
)
def test_several_thresholds(priced, given, dollars):
    terms = (
        "input: 0.20 per 1M tokens, output: 1 per 1M tokens, long_context: ["
        "{above: 32K tokens, input: 0.40 per 1M tokens, output: 2 per 1M tokens}, "
        "{above: 128K tokens, input: 0.80 per 1M tokens, output: 4 per 1M tokens}]"
    )
    assert priced(terms, [{"inputTokens": given, "outputTokens": 2000}]).dollars == dollars


@pytest.mark.parametrize(
    ("column", "words"),
    [("slide", ()), ("Slides", ()), ("made", ("--column", "made=counts.slide"))],
)
def test_a_column_is_named_for_a_count(priced, column, words):
    result = priced("counts: {slide: 0.25 per slide}", [{column: 6}, {column: 2}], *words)
    assert (result.dollars, result.data["notes"]) == ("2", [])


def test_a_count_takes_the_name_that_the_rates_give_it(priced):
    assert priced("counts: {images: 0.04 each}", [{"num_images": 4}]).dollars == "0.16"


def test_media_that_must_have_been_cached_is_held_only_where_it_has_a_price(priced):
    rows = [{"inputTokens": 1000, "cachedInputTokens": 900, "inputImageTokens": 800}]
    assert priced(TEXT, rows).quantities == {"input": 100, "cached_input": 900}
    assert priced(f"{TEXT}, input_image: 5 per 1M tokens", rows).held == [("m", "invalid_value", 1)]


def test_one_request_with_flags(run, priced):
    terms = "counts: {image: 0.04 each}, variants: {hd: +100%}, reasoning: 20 per 1M tokens"
    priced(f"{TEXT}, {terms}", [{"images": 1}])
    flags = "--output", "1M", "--reasoning", "500K", "--count", "image=3", "--variant", "HD"
    assert "$36.24" in run("quote", "acme/m", *flags)[1]
    assert "more reasoning tokens than output" in run("quote", "acme/m", "--reasoning", "5")[2]
