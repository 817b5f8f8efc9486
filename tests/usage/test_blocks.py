"""Providers' usage blocks, against the extractors of genai-prices."""

import json
import random

import pytest
from genai_prices import extract_usage

from tests.usage.support import FORMS, as_bytes, as_csv, row
from tollbook.catalog import load
from tollbook.catalog.pricing import price_usage
from tollbook.catalog.usage import read_usage


def chat(fresh, read, written, answer, thought):
    return {
        "prompt_tokens": fresh + read + written,
        "completion_tokens": answer + thought,
        "total_tokens": fresh + read + written + answer + thought,
        "prompt_tokens_details": {"cached_tokens": read, "cache_write_tokens": written},
        "completion_tokens_details": {"reasoning_tokens": thought, "audio_tokens": 0},
    }


def responses(fresh, read, written, answer, thought):
    return {
        "input_tokens": fresh + read,
        "input_tokens_details": {"cached_tokens": read},
        "output_tokens": answer + thought,
        "output_tokens_details": {"reasoning_tokens": thought},
    }


def realtime(fresh, read, written, answer, thought):
    return {
        "input_tokens": fresh + read,
        "input_token_details": {
            "text_tokens": read,
            "audio_tokens": fresh,
            "cached_tokens": read,
            "cached_tokens_details": {"text_tokens": read, "audio_tokens": 0},
        },
        "output_tokens": answer + thought,
        "output_token_details": {"text_tokens": answer, "audio_tokens": thought},
    }


def embeddings(fresh, *_):
    return {"prompt_tokens": fresh, "total_tokens": fresh}


def messages(fresh, read, written, answer, thought):
    hour = written // 3
    return {
        "input_tokens": fresh,
        "cache_read_input_tokens": read,
        "cache_creation_input_tokens": written,
        "cache_creation": {
            "ephemeral_5m_input_tokens": written - hour,
            "ephemeral_1h_input_tokens": hour,
        },
        "output_tokens": answer + thought,
        "service_tier": "standard",
    }


def gemini(fresh, read, written, answer, thought):
    return {
        "promptTokenCount": fresh + read,
        "cachedContentTokenCount": read,
        "toolUsePromptTokenCount": written,
        "candidatesTokenCount": answer,
        "thoughtsTokenCount": thought,
        "totalTokenCount": fresh + read + written + answer + thought,
        "promptTokensDetails": [{"modality": "TEXT", "tokenCount": fresh + read}],
        "trafficType": "ON_DEMAND",
    }


def converse(fresh, read, written, answer, thought):
    return {
        "inputTokens": fresh,
        "cacheReadInputTokens": read,
        "cacheWriteInputTokens": written,
        "cacheDetails": [{"ttl": "5m", "inputTokens": written}],
        "outputTokens": answer,
        "totalTokens": fresh + read + written + answer,
    }


APIS = {
    chat: ("openai", "chat"),
    responses: ("openai", "responses"),
    realtime: ("openai", "realtime"),
    embeddings: ("openai", "embeddings"),
    messages: ("anthropic", "default"),
    gemini: ("google", "default"),
    converse: ("aws", "default"),
}


def flattened(value, prefix):
    if not isinstance(value, dict):
        return {prefix: value}
    return {k: v for key in value for k, v in flattened(value[key], f"{prefix}.{key}").items()}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("model", "inclusive"), [("openai/gpt-4o", True), ("anthropic/sonnet", False)]
)
def test_every_api_in_one_file_whatever_the_cache_setting(rates, tmp_path, form, model, inclusive):
    chance = random.Random(14)
    rows, expected = [], []
    for make in chance.choices(list(APIS), k=600):
        block = make(*(chance.choice([0, chance.randrange(10**5)]) for _ in range(5)))
        body = {"usage": block, "usageMetadata": block, "response": {"usage": block}}
        provider, flavor = APIS[make]
        theirs = extract_usage(body, provider_id=provider, api_flavor=flavor).usage
        read, written = theirs.cache_read_tokens or 0, theirs.cache_write_tokens or 0
        logged = (theirs.input_tokens or 0) - (0 if inclusive else read + written)
        expected.append((logged, theirs.output_tokens or 0, read, written, ()))
        rows.append(row(model, usage=block))
    (tmp_path / "usage").write_bytes(as_bytes(form(rows)))
    assert [
        (u.input_tokens, u.output_tokens, u.cached_input_tokens, u.cache_write_tokens, u.features)
        for u in read_usage("usage", load(tmp_path / "rates"))
    ] == expected


def test_without_rates_the_cache_is_counted_as_the_provider_counts_it(rates, tmp_path):
    counts = 10_000, 90_000, 0, 2000, 0
    rows = [row("anthropic/sonnet", usage=chat(*counts)), row(usage=messages(*counts))]
    (tmp_path / "usage").write_bytes(as_bytes(rows))
    bill = price_usage(load(tmp_path / "rates"), read_usage("usage"))
    assert bill.amount * 100 == 870 + 1575


def test_blocks_as_pandas_saves_them(quote):
    blocks = [responses(10, 30, 0, 5, 0), messages(100, 300, 0, 50, 0)]
    expected = {"input": 110, "cached_input": 330, "output": 55}
    assert quote(as_csv([row(usage=repr(block)) for block in blocks])).quantities == expected
    twice = [row(usage=json.dumps(json.dumps(block))) for block in blocks]
    assert quote(as_csv(twice)).quantities == expected
    spread = [flattened(block, "usage") for block in blocks]
    zeros = dict.fromkeys(
        {*spread[0], *spread[1], "usage.prompt_tokens"} - {"usage.service_tier"}, 0
    )
    assert quote(as_csv([row(**zeros | each) for each in spread])).quantities == expected


def test_an_unknown_model_keeps_its_name_and_its_usage(quote):
    result = quote([row("openai/gpt-4o-2031-01-01", usage=embeddings(5))])
    assert result.held == [("gpt-4o-2031-01-01", "unknown_model", 1)]


def test_what_a_block_has_besides_is_named_or_held(quote):
    spoken = {
        "promptTokenCount": 100,
        "promptTokensDetails": [{"modality": "AUDIO", "tokenCount": 60}],
        "newKindOfToken": 9,
    }
    searched = {"input_tokens": 1, "server_tool_use": {"web_search_requests": 4}}
    result = quote(
        [
            row("google/flash", usageMetadata=spoken),
            row(usage=searched),
            row(usage={"input_tokens": 7, "service_tier": "priority"}),
            row(usage=None),
        ]
    )
    assert result.notes("unpriced") == {"input_audio": "60", "web_search": "4"}
    assert result.notes("unused_column") == {"usageMetadata.newKindOfToken": "9"}
    assert result.notes("variant") == {"priority": "7"}
    assert "without any usage, so no tokens are billed: 1 request" in result.text


def test_a_block_wins_over_the_row_s_own_counts_and_they_are_named(quote):
    result = quote(
        [row(inputTokens=5, usage=embeddings(7)), row(inputTokens=3, usage=embeddings(3))]
    )
    assert (result.quantities, result.notes("unused_column")) == (
        {"input": 10},
        {"inputTokens": "5"},
    )


@pytest.mark.parametrize(
    ("usage", "cause"),
    [
        ({"prompt_tokens": -1}, ":1: usage.prompt_tokens: '-1' is negative"),
        ({"prompt_tokens": [1]}, ":1: usage.prompt_tokens: must be text or a number"),
        ('{"prompt_tokens": 1', "it must be a whole JSON object"),
        (500, ":1: usage: '500' is not a provider's usage block"),
        ({"units": 5}, "no quantity to bill"),
    ],
)
def test_a_bad_block(refusal, usage, cause):
    assert cause in refusal([row(usage=usage)])


def test_audio_tokens_under_their_short_names(quote):
    result = quote([row(usage={"input": 10, "input_audio": 20, "output": 1, "output_audio": 2})])
    assert result.quantities == {"input": 10, "output": 1}
    assert result.notes("unpriced") == {"input_audio": "20", "output_audio": "2"}


def test_a_modality_that_is_listed_twice_is_added_up(quote):
    details = [{"modality": "AUDIO", "tokenCount": count} for count in (30, 50)]
    block = {"promptTokenCount": 100, "promptTokensDetails": details}
    result = quote([row("google/flash", usageMetadata=block)])
    assert (result.quantities, result.notes("unpriced")) == ({"input": 20}, {"input_audio": "80"})


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_numbers_in_a_block_s_lists_are_named(quote, form):
    tools = [{"type": "maps", "count": 900}, {"type": "maps", "count": 100}]
    result = quote(form([row(usage={"input_tokens": 10, "grounding_tool_count": tools})]))
    assert result.notes("unused_column") == {"usage.grounding_tool_count.maps.count": "1000"}


MEDIA = """
provider: google
models:
  omni: {input: 1/M, input_audio: 10/M, input_image: 3/M, output: 20/M}
"""


def test_gemini_s_tool_results_and_documents_have_their_medium_s_price(quote, tmp_path):
    def details(**counts):
        return [{"modality": name, "tokenCount": count} for name, count in counts.items()]

    (tmp_path / "rates/omni.yaml").write_text(MEDIA)
    block = {
        "promptTokenCount": 40_000,
        "promptTokensDetails": details(TEXT=10_000, AUDIO=10_000, IMAGE=5000, DOCUMENT=15_000),
        "toolUsePromptTokenCount": 100_000,
        "toolUsePromptTokensDetails": details(TEXT=20_000, AUDIO=50_000, IMAGE=30_000),
        "totalTokenCount": 140_000,
    }
    result = quote([row("google/omni", usageMetadata=block)])
    assert result.quantities == {"input": 30_000, "input_audio": 60_000, "input_image": 50_000}
    assert (result.dollars, result.data["notes"]) == ("0.78", [])  # 0.03 + 0.60 + 0.15


def test_gemini_s_interactions(quote, tmp_path):
    (tmp_path / "rates/omni.yaml").write_text(MEDIA)
    block = {
        "total_input_tokens": 30_000,
        "input_tokens_by_modality": [{"modality": "audio", "tokens": 20_000}],
        "total_output_tokens": 1000,
        "total_thought_tokens": 4000,
        "total_tokens": 35_000,
    }
    assert quote([row("google/omni", usage=block)]).dollars == "0.31"  # 0.01 + 0.20 + 0.10


def test_openai_s_twelve_hour_cache_is_not_billed_as_an_ordinary_one(quote):
    writes = {"ttl_12h_tokens": 600, "ttl_30m_tokens": 300}
    details = {"cached_tokens": 0, "cache_write_tokens": 900, "cache_write_tokens_details": writes}
    block = {"input_tokens": 1000, "input_tokens_details": details}
    result = quote([row("anthropic/sonnet", usage=block)])
    assert result.quantities == {"input": 100, "cache_write": 300}
    assert [(n["name"], n["total"]) for n in result.data["notes"]] == [("cache_write_12h", "600")]


@pytest.mark.parametrize(
    ("block", "billed", "included"),
    [
        (
            {"input": 1, "output": 10, "output_reasoning": 4, "total": 11},
            {"input": 1, "output": 10},
            {"reasoning": "4"},
        ),
        (  # as LiteLLM sends it to Langfuse: only the cache reads are taken out of the input
            {
                "input": 310,
                "cache_creation_input_tokens": 300,
                "cache_read_input_tokens": 700,
                "total": 1010,
            },
            {"input": 10, "cache_write": 300, "cached_input": 700},
            {"cache_write": "300"},
        ),
        (
            {
                "promptTokenCount": 5,
                "candidatesTokenCount": 30,
                "thoughtsTokenCount": 20,
                "totalTokenCount": 35,
            },
            {"input": 5, "output": 30},
            {"thoughts": "20"},
        ),
    ],
)
def test_a_part_that_the_total_shows_to_be_counted_twice(quote, block, billed, included):
    result = quote([row("anthropic/sonnet", usage=block)])
    assert (result.quantities, result.notes("included")) == (billed, included)
    assert result.notes("small_total") == {}


@pytest.mark.parametrize(
    ("block", "doubted"),
    [
        ({"input": 100, "input_cache_read": 90, "output": 1, "total": 101}, {"": "90"}),
        ({"input_tokens": 100, "cache_read_input_tokens": 90, "total_tokens": 100}, {"": "90"}),
        ({"input": 1, "output": 10, "output_reasoning": 4, "total": 12}, {"": "3"}),
        ({"input": 100, "input_cache_read": 90, "output": 1, "total": 191}, {}),
        ({"input_tokens": 10, "cache_read_input_tokens": 90, "total_tokens": 10}, {}),
    ],
)
def test_a_total_that_is_less_than_the_counts_is_noted(quote, block, doubted):
    assert quote([row(usage=block)]).notes("small_total") == doubted


def test_the_advice_on_a_small_total_works(quote):
    block = {"input": 100, "input_cache_read": 90, "total": 100}
    result = quote([row(usage=block)], "--set", "inputIncludesCached=true")
    assert (result.quantities, result.data["notes"]) == ({"input": 10, "cached_input": 90}, [])


def test_text_tokens_beside_the_input_are_part_of_it(quote):
    block = {"input_tokens": 100, "input_text_tokens": 100}
    assert quote([row(usage=block)]).quantities == {"input": 100}
