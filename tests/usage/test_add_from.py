"""A newcomer with an export: `add --from`, then `quote`."""

import json
from decimal import Decimal
from pathlib import Path

import pytest
from genai_prices import Usage, calc_price

from tests.usage.support import RATES, as_bytes, as_csv, row
from tests.usage.test_exports import HELICONE, litellm
from tollbook.catalog import load
from tollbook.review.upstream import Upstream


@pytest.fixture
def add(run):
    def add(content, *words, code=0):
        Path("usage").write_bytes(as_bytes(content))
        result = run("add", "--from", "usage", "--json", *words)
        assert result[0] == code, result
        return json.loads(result[1])

    return add


@pytest.mark.parametrize("planned", [False, True])
def test_from_nothing_to_what_it_cost(run, add, planned):
    if planned:
        Path("rates").mkdir()
        Path("rates/plan.yaml").write_text(RATES["plan.yaml"])
    models = [
        ("claude-sonnet-4-5-20250929", "anthropic", "anthropic"),
        ("claude-3-5-haiku-20241022", "anthropic", "anthropic"),
        ("openai/gpt-4o-2024-05-13", "openai", "openai"),
        ("gpt-4o-2024-08-06", "openai", "openai"),
        ("gpt-4o", "azure", "azure"),
        ("gemini/gemini-2.0-flash-001", "gemini", "google"),
        ("us.anthropic.claude-sonnet-4-5-20250929-v1:0", "bedrock", "aws"),
    ]
    export = as_csv([litellm(n, *names[:2], cached=90_000) for n, names in enumerate(models)])
    assert ("rates/plan.yaml" in add(export)["written"]) != planned
    quote = json.loads(run("quote", "--usage", "usage", "--json")[1])
    used = Usage(input_tokens=100_000, cache_read_tokens=90_000, output_tokens=2000)
    prices = (calc_price(used, m.rpartition("/")[2], provider_id=p) for m, _, p in models)
    assert quote["held"] == []
    assert Decimal(quote["customers"][0]["cost"]) == 100 * sum(p.total_price for p in prices)
    again = add(export)
    assert (again["written"], again["already_priced"]) == ([], 7)
    assert run("sync")[0] == 0


def test_a_model_with_no_provider_is_looked_up(add):
    assert [(n["provider"], n["model"]) for n in add([HELICONE])["added"]] == [("openai", "gpt-4o")]


def test_what_cannot_be_added_is_named_and_the_rest_is_written(add):
    names = ["anthropic/claude-sonnet-4-5-made-up", "acme/x", "openai/o3"]
    rows = [*(row(name, inputTokens=1) for name in names), row("openai/typo", status=404)]
    result = add(rows, code=1)
    assert [each["model"] for each in result["skipped"]] == ["x", "claude-sonnet-4-5-made-up"]
    assert [model.id for model in load(Path("rates")).models] == ["o3"]


def test_nothing_is_written_for_a_bad_file_or_one_with_nothing_to_add(run, add):
    add([row("acme/x", inputTokens=1)], code=1)
    Path("usage").write_bytes(as_bytes([row(inputTokens=1), row(inputTokens=-1)]))
    assert run("add", "--from", "usage")[0] == 2
    assert not Path("rates").exists()


def test_another_name_for_a_priced_model_takes_the_reviewed_price(add, rates):
    before = Path("rates/openai.yaml").read_text()
    assert add([row("openai/gpt-4o-2024-11-20", inputTokens=1)])["added"][0]["alias_only"]
    assert Path("rates/openai.yaml").read_text() == before.replace("06]", "06, gpt-4o-2024-11-20]")


def test_aliases_that_cannot_be_edited_safely_are_left_to_the_user(add, rates):
    path = Path("rates/openai.yaml")
    path.write_text(text := path.read_text().replace(" [gpt-4o-2024-08-06]", "\n    - old"))
    result = add([row("openai/gpt-4o-2024-11-20", inputTokens=1)], code=1)
    assert "by hand to the aliases of gpt-4o" in result["skipped"][0]["reason"]
    assert path.read_text() == text


def test_the_cache_setting_follows_the_file(add):
    add([row("openai/gpt-4o", inputTokens=3, cachedInputTokens=900)])
    assert not load(Path("rates")).models[0].input_includes_cached


def test_where_the_file_does_not_tell_the_cache_is_counted_as_its_provider_does(run, add):
    counts = {"inputTokens": 100_000, "cachedInputTokens": 60_000, "outputTokens": 1000}
    add([row("anthropic/claude-haiku-4-5", **counts), row("openai/gpt-4o", **counts)])
    quote = json.loads(run("quote", "--usage", "usage", "--json")[1])
    haiku = 10 + Decimal("0.6") + Decimal("0.5")  # 100,000 fresh tokens at $1 per 1M
    gpt = 10 + Decimal("7.5") + 1  # 40,000 at $2.50
    assert Decimal(quote["cost"]) == haiku + gpt


def test_it_says_what_a_quote_will_still_hold(run, add):
    rows = [
        row("openai/o3", inputTokens=1, variant="turbo"),
        row("openai/o3", inputTokens=1, variant="turbo", organizationId="b"),
        row("openai/o3", inputTokens=1, images=4),
        row("openai/o3", inputTokens=1),
    ]
    held = [(n["model"], n["reason"], n["detail"], n["requests"]) for n in add(rows)["held"]]
    assert held == [("o3", "unknown_variant", "turbo", 2), ("o3", "unpriced_measure", "image", 1)]
    again = " ".join(run("add", "--from", "usage")[1].split())
    assert "openai/o3 no price for the variant 'turbo' 2" in again
    assert add([rows[-1], row("acme/x", inputTokens=1)], code=1)["held"] == []


def test_names_as_gateways_log_them(add):
    logged = {
        ("claude-3-5-sonnet-latest", "anthropic"): "claude-3-5-sonnet",
        ("bedrock/converse/us.amazon.nova-pro-v1:0", "bedrock"): "amazon.nova-pro-v1:0",
        ("ft:gpt-4o-mini-2024-07-18:acme::abc", "openai"): "ft:gpt-4o-mini",
        ("responses/o3", "openai"): "o3",
    }
    added = add([litellm(str(n), *names) for n, names in enumerate(logged)])["added"]
    assert [each["model"] for each in added] == list(logged.values())


def test_providers_that_differ_in_case_get_files_that_differ_in_more(add):
    written = add([row(name, inputTokens=1) for name in ("OpenAI/o3", "openai/o3")])["written"]
    assert len({name.lower() for name in written}) == 3


def test_a_first_plan_has_no_rate_card_if_the_models_do_not_fit_on_one(run, add):
    names = {entry.info.id for entry in Upstream().providers["openai"].values()}
    rows = [row(f"openai/{name}", inputTokens=1) for name in sorted(names) if name[:4] == "gpt-"]
    Path("usage").write_bytes(as_bytes(rows))
    assert "It has `billing: prepriced`" in run("add", "--from", "usage")[1]
    catalog = load(Path("rates"))
    assert (catalog.plan.billing, len(catalog.items) > 500) == ("prepriced", True)
