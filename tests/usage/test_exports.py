"""Each export, with the columns that its vendor writes, in each form that a file can take."""

import json

import pytest

from tests.usage.support import DAY, FORMS, as_csv

TIME = f"{DAY} 10:00:00.123"


@pytest.fixture(params=FORMS.values(), ids=FORMS)
def export(request, quote):
    return lambda rows, *words: quote(request.param(rows), *words)


def litellm(request_id, model, provider, cached=0, **more):
    return {
        "request_id": request_id,
        "call_type": "acompletion",
        "spend": 0.25,
        "total_tokens": 102_000,
        "prompt_tokens": 100_000,
        "completion_tokens": 2000,
        "startTime": TIME,
        "model": model,
        "model_group": "fast",
        "custom_llm_provider": provider,
        "metadata": {"usage_object": {"cache_read_input_tokens": cached}},
        "cache_hit": "None",
        "team_id": "team",
        "organization_id": "a",
        "status": "success",
    } | more


def test_litellm(export):
    result = export(
        [
            litellm("1", "sonnet", "anthropic", cached=90_000),  # 0.03 + 0.027 + 0.03
            litellm("2", "gpt-4o", "openai"),  # 0.25 + 0.02
            litellm("2_cache_hit", "gpt-4o", "openai", cache_hit="True"),
            litellm("3", "openai/gpt-4o", "openai", organization_id=""),
            litellm("4", "", "", status="failure"),
        ]
    )
    assert (result.dollars, result.held, result.data["failed_requests"]) == ("0.627", [], 1)
    assert result.organizations == ["a", "team"]
    assert result.notes("gateway_cache") == {"": "102000"}
    assert result.notes("unused_column") == {"spend": "1.25"}
    assert "as a LiteLLM export" in result.text
    assert "'organization_id' (4 rows), or else 'team_id' (1 row)" in result.text


def test_litellm_s_callback_reuses_an_id_for_another_request(export):
    usage = {"prompt_tokens": 1000, "prompt_tokens_details": {"cached_tokens": 600}}
    first = {
        "id": "same",
        "call_type": "aembedding",
        "startTime": 1797845675.919694,
        "response_cost": 0,
        "model": "gemini/flash",
        "custom_llm_provider": "vertex_ai",
        "prompt_tokens": 1000,
        "metadata": {"user_api_key_org_id": "a", "usage_object": usage},
        "response": {"created": 1797845675},
    }
    result = export([first, first, first | {"startTime": 1797845676.5}])
    assert result.quantities == {"input": 800, "cached_input": 1200}
    assert result.notes("unused_column") == {"response_cost": "0"}


def test_litellm_s_service_tier_may_be_only_in_the_response(export):
    logged = {
        "startTime": DAY,
        "custom_llm_provider": "openai",
        "model": "gpt-4o",
        "team_id": "a",
        "prompt_tokens": 1000,
    }
    answers = {"service_tier": "flex"}, {"service_tier": "default"}, '{"id": "cut sho'
    result = export([logged | {"response": answer} for answer in answers])
    assert (result.quantities, result.notes("variant")) == ({"input": 2000}, {"flex": "1000"})


OPENAI = {
    "start_time": 1793664000,
    "end_time": 1793750400,
    "project_id": "proj_a",
    "num_model_requests": 1000.0,
    "model": "gpt-5.4",
    "batch": False,
    "service_tier": "default",
    "input_tokens": 4_000_000.0,
    "output_tokens": 200_000.0,
    "input_cached_tokens": 3_000_000.0,
    "input_uncached_tokens": 1_000_000.0,
    "input_text_tokens": 1_000_000.0,
    "input_audio_tokens": 0.0,
}


def test_openai(export):
    idle = dict.fromkeys(OPENAI) | {"start_time": 1793750400}
    result = export([OPENAI, idle, OPENAI | {"batch": True}])
    assert (result.dollars, result.data["requests"]) == ("6.25", 2000)
    assert result.held == [("gpt-5.4", "unknown_variant", 1000)]
    assert result.notes("variant") == {"batch": "4200000"}
    assert result.data["source"] == {
        "layout": "openai",
        "rows": 3,
        "organization_columns": ["project_id"],
    }


def test_openai_s_audio_input_leaves_out_its_cached_tokens(export, tmp_path):
    (tmp_path / "rates" / "realtime.yaml").write_text(
        "provider: openai\nmodels:\n  realtime:\n    input: 4/M\n    cached_input: 0.40/M\n"
        "    output: 16/M\n    input_audio: 32/M\n    cached_audio: 0.40/M\n"
    )
    spoken = {
        "model": "realtime",
        "input_tokens": 1_000_000,
        "output_tokens": 0,
        "input_cached_tokens": 300_000,
        "input_uncached_tokens": 700_000,
        "input_text_tokens": 100_000,
        "input_audio_tokens": 600_000,
        "input_cached_audio_tokens": 300_000,
    }
    assert export([OPENAI | spoken]).dollars == "19.72"


def test_openai_s_api_gives_results_inside_days(quote):
    results = [{key: value for key, value in OPENAI.items() if "time" not in key}]
    days = [
        {"start_time": 1793577600, "results": []},
        {"start_time": 1793664000, "results": results},
    ]
    assert quote(json.dumps({"object": "page", "data": days}, indent=1)).dollars == "6.25"


def test_an_export_that_was_not_grouped_is_held_and_says_why(export):
    result = export([OPENAI | {"model": None, "project_id": None}])
    assert result.held == [("unknown", "unknown_model", 1000)]
    assert result.notes("no_model") == result.notes("no_organization") == {"": "4200000"}


ANTHROPIC = {
    "usage_date_utc": DAY,
    "model_version": "sonnet",
    "api_key": "key",
    "workspace": "a",
    "usage_type": "standard",
    "context_window": "≤ 200k",
    "usage_input_tokens_no_cache": 1_000_000,
    "usage_input_tokens_cache_write_5m": 400_000,
    "usage_input_tokens_cache_write_1h": 0,
    "usage_input_tokens_cache_read": 10_000_000,
    "usage_output_tokens": 200_000,
    "web_search_count": 0,
    "inference_geo": "not_available",
    "speed": "",
}


@pytest.mark.parametrize(
    ("band", "dollars"),
    [("≤ 200k", "10.5"), ("0-200k", "10.5"), ("", "10.5"), ("> 200k", "19.5"), ("200k-1M", "19.5")],
)
def test_anthropic(export, band, dollars):
    result = export([ANTHROPIC | {"context_window": band}])
    assert (result.dollars, result.organizations) == (dollars, ["a"])
    assert bool(result.notes("no_band")) == (not band)


def test_anthropic_s_other_prices_are_named_or_held(export):
    more = {"usage_input_tokens_cache_write_1h": 100_000, "web_search_count": 7}
    result = export([ANTHROPIC | more, ANTHROPIC | {"usage_type": "batch", "inference_geo": "us"}])
    assert result.quantities["cache_write"] == 400_000
    assert result.notes("unpriced") == {"cache_write_1h": "100000", "web_search": "7"}
    assert [held["detail"] for held in result.data["held"]] == [
        "batch+us",
        "cache_write_1h",
        "web_search",
    ]


def test_openrouter(export):
    generation = {
        "generation_id": "gen-1",
        "created_at": TIME,
        "cost_total": 0.12,
        "tokens_prompt": 100_000,
        "tokens_completion": 5000,
        "tokens_reasoning": 3000,
        "tokens_cached": 80_000,
        "model_permaslug": "openai/o3",
        "provider_name": "OpenAI",
        "variant": "standard",
        "cancelled": False,
        "user": "",
        "api_key_name": "a",
    }
    result = export([generation])
    assert (result.dollars, result.organizations) == ("0.12", ["a"])


def test_openrouter_s_api_answers_with_one_generation_at_a_time(quote):
    generation = {
        "id": "gen-1",
        "created_at": TIME,
        "model": "openai/o3",
        "tokens_prompt": 90_000,
        "native_tokens_prompt": 100_000,
        "native_tokens_completion": 5000,
        "native_tokens_completion_images": 1000,
        "external_user": "a",
        "usage": 0.24,
    }
    replayed = generation | {"id": "gen-2", "response_cache_source_id": "gen-1"}
    result = quote([{"data": generation}, {"data": replayed}])
    assert (result.dollars, result.notes("unpriced")) == ("0.232", {"output_image": "1000"})


def test_openrouter_s_daily_activity(export):
    day = {"date": DAY, "model_permaslug": "openai/o3", "requests": 9, "workspace_id": "a"}
    result = export([day | {"prompt_tokens": 100_000, "cached_tokens": 80_000}])
    assert (result.dollars, result.organizations) == ("0.08", ["a"])  # 0.04 + 0.04


def test_openai_s_export_has_its_own_name_for_a_tier(export):
    assert export([OPENAI | {"service_tier": "flex-tier"}]).notes("variant") == {"flex": "4200000"}


def test_openai_s_web_searches(export):
    searches = {"start_time": 1793664000, "model": "gpt-4o", "num_model_requests": 3}
    assert export([searches | {"num_requests": 7}]).notes("unpriced") == {"web_search": "7"}


def test_cloudflare_ai_gateway(export):
    log = {
        "id": "1",
        "cached": False,
        "created_at": f"{DAY}T10:00:00.000Z",
        "metadata": '{"org": "a", "seat": "b"}',
        "model": "gpt-4o",
        "provider": "openai",
        "status_code": 200,
        "success": True,
        "tokens_in": 100_000,
        "tokens_out": 5000,
    }
    logs = [log, log | {"id": "2", "cached": True}, log | {"id": "3", "success": False}]
    result = export(logs)
    assert (result.dollars, result.organizations, result.data["failed_requests"]) == (
        "0.3",
        ["a"],
        1,
    )
    assert export(logs, "--column", "metadata.seat=org").organizations == ["b"]


def test_langfuse_counts_each_token_in_one_bucket(export):
    generation = {
        "id": "1",
        "trace_id": "t",
        "start_time": TIME,
        "level": "DEFAULT",
        "input": "hi",
        "output": {"content": "hello", "index": 3},
        "provided_model_name": "gpt-4o",
        "usage_details": {
            "input": 100,
            "input_cached_tokens": 40,
            "output": 50,
            "output_reasoning_tokens": 20,
            "total": 210,
        },
        "user_id": "a",
    }
    span = generation | {"id": "2", "provided_model_name": None, "usage_details": {}}
    result = export([span, generation, generation | {"id": "3", "level": "ERROR"}])
    assert result.quantities == {"input": 100, "cached_input": 40, "output": 70}
    assert (result.data["notes"], result.held, result.data["requests"]) == ([], [], 2)


def observed(**details):
    return {"id": "1", "start_time": TIME, "model": "sonnet", "usage_details": details}


@pytest.mark.parametrize(
    "writes",
    [
        {"cache_creation_input_tokens": 30_000, "input_cache_creation_1h": 20_000},
        {"input_cache_creation": 10_000, "input_cache_creation_1h": 20_000},
        {"input_cache_creation_5m": 10_000, "input_cache_creation_1h": 20_000},
        {
            "input_cache_creation": 30_000,
            "input_ephemeral_5m_input_tokens": 10_000,
            "input_ephemeral_1h_input_tokens": 20_000,
        },
        {
            "cache_creation_input_tokens": 30_000,
            "cache_creation_ephemeral_5m_input_tokens": 10_000,
            "cache_creation_ephemeral_1h_input_tokens": 20_000,
        },
    ],
)
def test_langfuse_s_cache_writes_are_billed_once(export, tmp_path, writes):
    path = tmp_path / "rates/anthropic.yaml"
    path.write_text(path.read_text() + "    cache_write_1h: 6 per 1M tokens\n")
    row = observed(input=1000, **writes, total=1000 + sum(writes.values())) | {"user_id": "a"}
    result = export([row])
    assert (result.dollars, result.data["notes"]) == ("0.1605", [])  # 0.003 + 0.0375 + 0.12


def test_langfuse_takes_predicted_tokens_out_of_the_output(export):
    predicted = {"output_accepted_prediction_tokens": 30, "output_rejected_prediction_tokens": 20}
    assert export([observed(output=50, **predicted)]).quantities == {"output": 100}


def test_langfuse_s_own_sum_of_a_count_and_its_breakdown_is_not_used(export):
    writes = {"cache_creation_input_tokens": 300, "input_cache_creation_5m": 300}
    result = export([observed(input=10, **writes) | {"promptTokens": 610}])
    assert result.quantities == {"input": 10, "cache_write": 300}


@pytest.mark.parametrize(
    ("details", "variant"),
    [
        (
            {"input": 0, "input_flex": 20_000, "input_flex_cache_read": 80_000}
            | {"output": 0, "output_flex": 600, "output_flex_reasoning": 400},
            "@flex",
        ),
        (
            {"input": 100_000, "input_priority": 20_000, "input_priority_cache_read": 80_000}
            | {"output": 1000, "output_priority": 600, "output_priority_reasoning": 400},
            "@priority",
        ),
        (
            {"input": 0, "input_modality_1": 20_000, "cached_modality_1": 80_000}
            | {"cached_content_token_count": 80_000, "output": 0, "output_modality_1": 600}
            | {"thoughts_token_count": 400},
            "",
        ),
    ],
)
def test_langfuse_as_langchain_fills_it(export, tmp_path, details, variant):
    path = tmp_path / "rates/anthropic.yaml"
    path.write_text(path.read_text() + "    variants: {flex: -50%, priority: +100%}\n")
    result = export([observed(**details, total=101_000) | {"user_id": "a"}])
    billed = {"input": 20_000, "cached_input": 80_000, "output": 1000}
    assert result.quantities == {name + variant: count for name, count in billed.items()}
    assert result.data["notes"] == []


HELICONE = {
    "response_id": "1",
    "response_status": 200,
    "request_created_at": TIME,
    "request_properties": {},
    "request_user_id": "a",
    "model": "gpt-4o-2024-08-06",
    "prompt_tokens": 100_000,
    "completion_tokens": 5000,
}


def test_helicone(export):
    plain = export([HELICONE])
    assert (plain.dollars, plain.notes("no_cache_count")) == ("0.3", {"": "0"})
    more = {"provider": "OPENAI", "prompt_cache_read_tokens": 80_000}
    cached = export([HELICONE | more])
    assert (cached.dollars, cached.data["notes"]) == ("0.4", [])


def test_helicone_s_audio_is_in_its_counts_and_its_reasoning_is_not(export):
    counts = {"prompt_audio_tokens": 40_000, "reasoning_tokens": 1000, "total_tokens": 116_000}
    result = export([HELICONE | counts | {"prompt_cache_read_tokens": 10_000}])
    assert result.quantities == {"input": 60_000, "cached_input": 10_000, "output": 6000}
    assert (result.notes("unpriced"), result.notes("small_total")) == ({"input_audio": "40000"}, {})


def test_helicone_s_dashboard(export):
    about = {
        "requestId": "1",
        "createdAt": TIME,
        "promptTokens": 20_000,
        "promptCacheReadTokens": 80_000,
        "completionTokens": 5000,
        "user": "someone",
        "status": {"code": 200, "statusType": "success"},
        "customProperties": {"Tenant": "a"},
        "provider": "OPENAI",
    }
    failed = about | {"requestId": "2", "status": {"code": 429}}
    rows = [
        {"id": "x", "model": "gpt-4o", "raw": {}, "heliconeMetadata": n} for n in (about, failed)
    ]
    result = export(rows)
    assert (result.dollars, result.organizations) == ("0.2", ["a"])  # 0.05 + 0.10 + 0.05


GATEWAY = {"created_at": TIME, "cached": False, "success": True, "provider": "openai"}
WITH_BODIES = {
    "litellm": (litellm("1", "gpt-4o", "openai", metadata={}), "proxy_server_request", "response"),
    "helicone": (HELICONE, "request_body", "response_body"),
    "cloudflare": (
        GATEWAY | {"model": "gpt-4o", "tokens_in": 100_000, "tokens_out": 5000},
        "request_head",
        "response_head",
    ),
}


@pytest.mark.parametrize(("row", "request_body", "answer"), WITH_BODIES.values(), ids=WITH_BODIES)
@pytest.mark.parametrize(
    ("asked", "got", "held"),
    [
        (None, {"service_tier": "flex"}, ["flex"]),
        ("priority", {"service_tier": "default"}, []),
        ("priority", '{"id": "cut sho', ["priority"]),
        ("auto", {"usage": {"service_tier": "batch", "inference_geo": "us"}}, ["batch+us"]),
        ("standard_only", {}, []),
    ],
)
def test_a_tier_is_the_answer_s_or_else_the_request_s(
    export, row, request_body, answer, asked, got, held
):
    result = export([row | {request_body: {"service_tier": asked}, answer: got}])
    assert list(result.notes("variant")) == held


@pytest.mark.parametrize(("row", "_", "answer"), WITH_BODIES.values(), ids=WITH_BODIES)
def test_an_answer_s_usage_block_has_what_the_columns_lack(export, row, _, answer):
    usage = {"prompt_tokens": 100_000, "prompt_tokens_details": {"cached_tokens": 80_000}}
    whole = export([row | {answer: {"usage": usage | {"completion_tokens": 5000}}}])
    assert whole.dollars == "0.2"  # 0.05 + 0.10 + 0.05
    early = export([row | {answer: {"usage": {"prompt_tokens": 100_000, "completion_tokens": 1}}}])
    assert early.dollars == export([row]).dollars


def test_a_model_that_two_providers_sell_is_not_guessed(quote, tmp_path):
    azure = "provider: azure\nmodels: {gpt-4o-2024-08-06: {tokens: 1 per 1M tokens}}"
    (tmp_path / "rates/azure.yaml").write_text(azure)
    result = quote(as_csv([HELICONE]))
    assert (result.dollars, result.notes("no_provider")) == ("0", {"gpt-4o-2024-08-06": "105000"})
    assert quote(as_csv([HELICONE]), "--set", "provider=azure").dollars == "0.105"


@pytest.mark.parametrize("cell", ['{"usage_object": {"cache', "[object Object]"])
def test_an_export_s_broken_json_is_a_fault(refusal, cell):
    broken = as_csv([litellm("1", "sonnet", "anthropic", metadata=cell)])
    assert "usage:2: metadata: is not a whole JSON object" in refusal(broken)


def test_diff_reads_an_export_by_each_side_s_cache_setting(run, rates, tmp_path):
    (tmp_path / "new").mkdir()
    for path in (tmp_path / "rates").iterdir():
        (tmp_path / "new" / path.name).write_text(path.read_text().replace("false", "true"))
    (tmp_path / "usage").write_text(as_csv([ANTHROPIC]), "utf-8")
    data = json.loads(run("diff", "rates", "new", "--usage", "usage", "--json")[1])
    assert (data["impact"]["old"], data["impact"]["new"]) == ("1050", "1050")
    assert "an Anthropic usage export" in data["caveats"][0]
