import os
import threading

import pytest

from tests.usage.support import FORMS, as_csv, row
from tollbook.usage.reading import UsageFile

SONNET = "anthropic/sonnet"


@pytest.fixture(params=FORMS.values(), ids=FORMS)
def priced(request, quote):
    return lambda rows, *words: quote(request.param(rows), *words)


def test_each_unused_column_of_numbers_is_named_once_with_its_total(priced):
    rows = [row(inputTokens=1, made=1000, share=0.1, note="x", fee="$1.50") for _ in range(1200)]
    result = priced([*rows, row(inputTokens=1, made="lost", share=None, note="7")])
    assert result.notes("unused_column") == {"made": "1200000", "share": "120", "fee": "1800"}
    assert result.text.count("'made' (1,200,000)") == 1


def test_a_file_with_no_quantity_is_an_error_unless_requests_are_priced(quote, refusal):
    assert "no quantity to bill" in refusal(as_csv([row(totalTokens=5)]))
    assert "no quantity to bill" in refusal([row()])
    assert quote(as_csv([row("openai/painter")] * 3)).dollars == "0.12"


def test_a_row_with_requests_is_a_total(priced):
    day = row("openai/gpt-5.4", requests=5000, inputTokens=8_000_000, outputTokens=1_000_000)
    result = priced([day, row("openai/painter", requests=10)])
    assert (result.dollars, result.data["requests"]) == ("35.4", 5010)
    assert priced([day | {"requests": 2}]).dollars == "62.5"


def test_the_last_row_of_a_request_id_counts(priced):
    first = row(requestId="r", inputTokens=100, outputTokens=2, latency=1)
    others = [row(requestId="", inputTokens=1)] * 1100
    last = first | {"outputTokens": 40}
    result = priced([first, *others, first, last, first | {"organizationId": "b"}])
    lines = [(n["organization"], n["measure"], n["quantity"]) for n in result.data["lines"]]
    assert lines == [
        ("a", "input", "1200"),
        ("a", "output", "40"),
        ("b", "input", "100"),
        ("b", "output", "2"),
    ]
    assert (result.notes("repeated_id"), result.notes("unused_column")) == (
        {"": "2"},
        {"latency": "2"},
    )


def test_a_pipe_can_be_looked_through_for_ids(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    text = as_csv([row(requestId="r", inputTokens=n) for n in (1, 2)])
    threading.Thread(target=pipe.write_text, args=[text], daemon=True).start()
    file = UsageFile(pipe)
    assert [usage.input_tokens for usage in (*file.read(), *file.read())] == [2, 2]


def test_one_rule_for_statuses(priced):
    statuses = [200, 499, "cancelled", "failure", "ERROR", "timeout", "timeout", None, 500.0]
    result = priced([row(inputTokens=10, status=status) for status in statuses])
    assert (result.quantities, result.data["failed_requests"]) == ({"input": 50}, 4)
    assert result.notes("unknown_status") == {"cancelled": "10", "timeout": "20"}


@pytest.mark.parametrize(
    ("counts", "output", "note"),
    [
        ({"outputTokens": 1000, "reasoningTokens": 900, "totalTokens": 1950}, 1900, "added"),
        ({"outputTokens": 1000, "reasoningTokens": 900, "totalTokens": 1050}, 1000, None),
        ({"outputTokens": 1000, "reasoningTokens": 900}, 1000, None),
        ({"outputTokens": 1000, "reasoningTokens": 9000}, 10_000, "added"),
        ({"outputTokens": 1000, "totalTokens": 1950}, 1000, "unexplained_total"),
    ],
)
def test_reasoning_is_added_where_the_numbers_show_it_was_logged_apart(
    priced, counts, output, note
):
    result = priced([row(inputTokens=50, **counts)])
    assert result.quantities["output"] == output
    assert [each["kind"] for each in result.data["notes"]] == ([note] if note else [])


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        ("ephemeral_1h_input_tokens", "cache_write_1h"),
        ("input_audio_tokens", "input_audio"),
        ("outputImageTokens", "output_image"),
        ("web_search_requests", "web_search"),
        ("images", "image"),
    ],
)
def test_what_has_no_price_is_held_and_named_with_its_total(priced, column, kind):
    plain = row(SONNET, inputTokens=900, outputTokens=900, cacheWriteTokens=1000)
    result = priced([plain | {column: 700}] * 2)
    assert result.notes("unpriced") == {kind: "1400"}
    assert sum(result.quantities.values()) == 5600 - 1400 * ("tokens" in column.lower())
    assert [held["detail"] for held in result.data["held"]] == [kind]
    assert "1,400" in result.text


def test_a_column_of_pictures_is_not_a_count_of_them(priced):
    assert priced([row(inputTokens=1, images=["a.png"], web_search=True)]).data["notes"] == []


def test_a_variant_is_held_and_a_possible_one_is_named(priced):
    tiers = ["default", "flex", "Priority", None]
    result = priced([row(inputTokens=10, service_tier=tier, region="eu") for tier in tiers])
    assert result.quantities == {"input": 20}
    assert [held["detail"] for held in result.data["held"]] == ["flex", "priority"]
    assert result.notes("possible_variant") == {"'region' is 'eu'": "40"}
    assert priced([row(inputTokens=1, region="eu")], "--column", "region=variant").dollars == "0"


def test_a_cache_setting_that_the_numbers_contradict(priced):
    inclusive = row(SONNET, prompt_tokens=120_010, cache_read_input_tokens=118_000)
    apart = row(prompt_tokens=10, cache_read_input_tokens=1000)
    result = priced([inclusive, inclusive, apart])
    assert result.notes("cache_setting") == {SONNET: "236000", "openai/gpt-4o": "1000"}
    assert "236,000 tokens are billed twice" in result.text
    assert result.held == [("gpt-4o", "invalid_value", 1)]
    told = priced([inclusive], "--set", "inputIncludesCached=true")
    assert (told.quantities, told.data["notes"]) == ({"input": 2010, "cached_input": 118_000}, [])


def test_a_cache_setting_that_fits_is_not_questioned(priced):
    rows = [row(SONNET, inputTokens=n, cachedInputTokens=1000) for n in (5000, 5000, 3)]
    assert priced([*rows, row(inputTokens=5, cachedInputTokens=5)]).data["notes"] == []


def test_rows_of_totals_are_skipped_with_a_note_but_a_customer_may_be_called_total(quote):
    rows = as_csv([row(inputTokens=5), row(organizationId="Total", inputTokens=5)])
    result = quote(f"{rows}Grand total,,,,10\n")
    assert (result.organizations, result.notes("totals_row")) == (["Total", "a"], {"": "1"})
    assert "Skipped 1 row of totals, on line 4." in result.text


def test_each_customer_s_invoices_stand_beside_their_cost(quote, tmp_path):
    plan = tmp_path / "rates/plan.yaml"
    plan.write_text(plan.read_text().replace("usd", "usd, fee: 1") + "markup: 20%\n")
    month = row(inputTokens=1_000_000)
    result = quote([month, month | {"timestamp": "2026-12-01"}])
    assert result.data["customers"] == [
        {"organization": "a", "amount": "800", "cost": "500", "margin": "300"}
    ]
    assert "Would pay Provider cost Margin a $8.00 $5.00 $3.00" in result.text


def test_a_column_that_only_sounds_like_a_variant(priced):
    rows = [row(inputTokens=1, size=size, batch=7, speed="turbo") for size in (2048, 1024)]
    result = priced(rows)
    assert (result.quantities, result.held) == ({"input": 2}, [])
    assert result.notes("unused_column") == {"size": "3072", "batch": "14"}
    assert result.notes("possible_variant") == {"'speed' is 'turbo'": "2"}


def test_an_answer_from_the_gateway_s_cache_does_not_displace_the_paid_request(priced):
    paid = row(requestId="r", inputTokens=9, gatewayCacheHit=False)
    assert priced([paid, paid | {"gatewayCacheHit": True}]).quantities == {"input": 9}


def test_a_tier_inside_json_that_is_not_read_is_named(quote):
    result = quote([row(inputTokens=5, options={"service_tier": "flex"})])
    assert result.notes("possible_variant") == {"'options.service_tier' is 'flex'": "5"}


def test_what_the_rounding_of_invoices_adds_is_said(quote):
    result = quote([row(organizationId=name, inputTokens=2000) for name in "abcd"])
    assert (result.dollars, result.data["invoices"][0]["total"]) == ("0.02", "1")
    assert "Rounding on the invoices adds $0.02." in result.text


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_numbers_inside_an_unused_cell_are_named(quote, form):
    steps = [{"index": 1, "usage": {"input_tokens": 5}}, {"usage": {"input_tokens": 6}}]
    logged = row(inputTokens=1, extra={"searches": 2, "note": "x"}, steps=steps, text="{oops")
    named = quote(form([logged, logged])).notes("unused_column")
    assert named == {"extra.searches": "4", "steps.usage.input_tokens": "22"}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_second_usage_block_is_named(quote, form):
    logged = row(usage={"input_tokens": 1_000_000}, response={"usage": {"input_tokens": 7}})
    priced = quote(form([logged]))
    assert priced.dollars == "2.5"
    assert priced.notes("unused_column") == {"response.usage.input_tokens": "7"}
