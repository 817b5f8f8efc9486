"""Anthropic's `usage.iterations`: a request that called a model more than once."""

from pathlib import Path

import pytest

from tests.usage.support import FORMS, RATES, as_csv, row
from tests.usage.test_exports import litellm

SONNET = "anthropic/sonnet"
OPUS = """\
  opus:
    input: 5/M
    cached_input: 0.50/M
    cache_write: 6.25/M
    cache_write_1h: 10/M
    output: 25/M
    counts: {web_search: 10 per 1K}
"""


def step(kind, given, made, **more):
    return {"type": kind, "input_tokens": given, "output_tokens": made, **more}


def block(given, made, *steps, **more):
    return {"input_tokens": given, "output_tokens": made, "iterations": list(steps), **more}


COMPACTED = block(23_000, 1000, step("compaction", 180_000, 3500), step("message", 23_000, 1000))
ADVISED = [
    step("message", 10_000, 100),
    step("advisor_message", 20_000, 2000, model="opus"),
    step("message", 30_000, 900, cache_read_input_tokens=10_000),
]


@pytest.fixture(params=FORMS.values(), ids=FORMS)
def priced(request, quote):
    Path("rates/anthropic.yaml").write_text(RATES["anthropic.yaml"] + OPUS)
    return lambda *rows: quote(request.param(list(rows)))


def test_compaction_is_billed_and_each_step_has_its_own_context(priced):
    result = priced(row(SONNET, usage=COMPACTED))
    assert result.dollars == "0.6765"  # 203,000 at $3 and 4,500 at $15: neither step is long
    assert (result.data["requests"], result.data["notes"]) == (1, [])


def test_only_the_step_that_is_long_has_the_long_price(priced):
    usage = block(10_000, 0, step("compaction", 300_000, 2000), step("message", 10_000, 0))
    assert priced(row(SONNET, usage=usage)).dollars == "1.875"  # 1.80 + 0.045 + 0.03


def test_a_request_that_paused_after_compaction(priced):
    result = priced(row(SONNET, usage=block(0, 0, step("compaction", 100_000, 2000))))
    assert (result.dollars, result.data["notes"]) == ("0.33", [])


@pytest.mark.parametrize("given", [10_000, 40_000], ids=["the first step's input", "their sum"])
def test_an_advisor_has_its_own_model_s_prices(priced, given):
    result = priced(row(SONNET, usage=block(given, 1000, *ADVISED)))
    assert result.dollars == "0.288"  # 0.12 + 0.003 + 0.015, and the advisor's 0.10 + 0.05


@pytest.mark.parametrize(("named", "held"), [({"model": "new"}, "new"), ({}, "unknown")])
def test_an_advisor_without_rates_is_held(priced, named, held):
    steps = step("message", 10_000, 0), step("advisor_message", 20_000, 2000, **named)
    result = priced(row(SONNET, usage=block(10_000, 0, *steps)))
    assert (result.dollars, result.held) == ("0.03", [(held, "unknown_model", 1)])


def test_litellm_s_sum_of_every_step_is_not_billed_again(priced):
    usage = {
        "prompt_tokens": 70_000,
        "completion_tokens": 3000,
        "total_tokens": 73_000,
        "prompt_tokens_details": {"cached_tokens": 10_000, "text_tokens": 60_000},
        "cache_read_input_tokens": 10_000,
        "iterations": ADVISED,
    }
    logged = litellm("1", "sonnet", "anthropic", metadata={"usage_object": usage})
    assert priced(logged | {"prompt_tokens": 70_000}).dollars == "0.288"


def fell_back(made):
    declined = step("message", 10_000, made, model="opus")
    return block(10_000, 200, declined, step("fallback_message", 10_000, 200, model="sonnet"))


@pytest.mark.parametrize("logged", [SONNET, "anthropic/opus"])
def test_each_attempt_with_output_is_billed_by_its_model(priced, logged):
    assert priced(row(logged, usage=fell_back(400))).dollars == "0.093"  # 0.06 + 0.033


@pytest.mark.parametrize(("price", "dollars"), [("0%", "0.083"), ("-100%", "0.033")])
def test_an_attempt_without_output_is_held_until_the_rates_say(priced, price, dollars):
    result = priced(row(SONNET, usage=fell_back(0)))
    assert (result.dollars, result.held) == ("0.033", [("opus", "unknown_variant", 1)])
    assert result.notes("variant") == {"declined": "10000"}
    with Path("rates/anthropic.yaml").open("a") as file:
        file.write(f"    variants: {{declined: {price}}}\n")
    assert priced(row(SONNET, usage=fell_back(0))).dollars == dollars


def test_a_new_type_of_step_is_held(priced):
    usage = block(1000, 0, step("message", 1000, 0), step("dreaming", 500, 20))
    result = priced(row(SONNET, usage=usage))
    assert (result.dollars, result.notes("variant")) == ("0.003", {"dreaming": "520"})


def test_what_only_the_request_counts_is_billed_once(priced):
    steps = [step("message", 1000, 0, cache_creation_input_tokens=n) for n in (30_000, 10_000)]
    usage = block(
        12_000,
        0,
        *steps,
        cache_creation_input_tokens=40_000,
        cache_creation={"ephemeral_1h_input_tokens": 32_000, "ephemeral_5m_input_tokens": 8000},
        server_tool_use={"web_search_requests": 2},
    )
    result = priced(row("anthropic/opus", usage=usage))
    assert (result.dollars, result.held) == ("0.45", [])  # 0.06 + 0.32 + 0.05 + 0.02


def test_rows_with_and_without_steps_in_one_file(priced):
    plain, failed = row(SONNET, usage=block(1000, 0)), row(SONNET, usage=COMPACTED, status=500)
    result = priced(plain, row(SONNET, usage=COMPACTED, organizationId="b"), failed, plain)
    assert [each["cost"] for each in result.data["customers"]] == ["0.6", "67.65"]
    assert (result.data["requests"], result.data["failed_requests"]) == (4, 1)


def test_steps_as_pandas_saves_them(quote):
    spread = {f"usage.{key}": repr(value) for key, value in COMPACTED.items()}
    assert quote(as_csv([row(SONNET, **spread)])).dollars == "0.6765"


def test_a_bad_count_in_a_step(refusal):
    bad = row(SONNET, usage=block(1, 1, step("compaction", -5, 0)))
    assert ":1: usage.iterations.input_tokens: '-5' is negative" in refusal([bad])
