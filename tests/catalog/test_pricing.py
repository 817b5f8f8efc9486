import csv
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.catalog.support import FIXTURES, NOW, ROOT, catalog, files, request
from tollbook.catalog import load, load_files
from tollbook.catalog.pricing import amount, parts, price_usage
from tollbook.catalog.usage import read_usage

TRACE = ROOT.parent / "shared/acceptance/trace/AzureLLMInferenceTrace_conv.csv"


def billed(bill):
    return {line.item.measure: (line.quantity, line.amount) for line in bill.lines}


def test_the_worked_example():
    folder = FIXTURES / "worked-example"
    bill = price_usage(load(folder / "rates"), read_usage(folder / "usage.csv"))
    assert [(n.organization, n.item.model, n.quantity, n.invoiced) for n in bill.lines] == [
        ("org_a", "gpt-3.5", 45_000, 9),
        ("org_a", "gpt-4", 12_000, 72),
        ("org_a", "stable-diffusion-v1", 50_000, 2),
    ]
    assert [(invoice.organization, invoice.total) for invoice in bill.invoices] == [("org_a", 83)]
    assert [(held.model, held.reason) for held in bill.unpriced] == [
        ("gpt-4-unlisted", "unknown_model")
    ]


@pytest.mark.skipif(not TRACE.exists(), reason="the Azure trace is not distributed with tollbook")
def test_an_hour_of_real_traffic(tmp_path):
    models = [
        "openai,gpt-4o-mini-2024-07-18",
        "openai,gpt-4o",
        "anthropic,claude-haiku-4-5",
        "anthropic,claude-opus-4-5",
    ]
    rows = [
        f"{time},org_{n % 5},{models[n % 4]},{context},{generated}"
        for n, (time, context, generated) in enumerate(
            csv.reader(TRACE.read_text().splitlines()[1:])
        )
    ]
    path = tmp_path / "usage.csv"
    header = "timestamp,organizationId,provider,model,inputTokens,outputTokens"
    path.write_text("\n".join([header, *rows]))
    bill = price_usage(load(FIXTURES / "trace-rates"), read_usage(path))
    assert (bill.requests, len(bill.lines)) == (19_366, 30)
    assert sum(line.quantity for line in bill.lines) == 26_450_535
    assert [invoice.total for invoice in bill.invoices] == [2606, 2738, 2680, 2734, 2622]
    assert (bill.amount, bill.cost) == (Decimal("13380.98942"), Decimal("8973.02846"))


def test_names_match_exactly_and_never_by_prefix():
    shipped = load(ROOT / "rates", NOW)
    assert shipped.find("openai", "gpt-4o-mini-2024-07-18").id == "gpt-4o-mini"
    unknown = [("anthropic", "claude-sonnet-4-5-made-up"), ("openai", "GPT-4o"), ("x", "gpt-4o")]
    rows = [request(model, input_tokens=1)._replace(provider=p) for p, model in unknown]
    bill = price_usage(shipped, rows)
    assert not bill.lines
    assert [held.reason for held in bill.unpriced] == ["unknown_model"] * 3


@pytest.mark.parametrize(("includes", "logged"), [("true", 12_307), ("false", 3)])
def test_cached_tokens_are_billed_once(includes, logged):
    rates = catalog(
        "m: {input: 3 per 1M tokens, cache_write: 3.75 per 1M tokens, output: 15 per 1M tokens}",
        plan=f"token_pricing: split\ninput_includes_cached: {includes}",
    )
    row = request(input_tokens=logged, cache_write_tokens=12_304, output_tokens=550)
    assert price_usage(rates, [row]).amount == Decimal("5.4399")


@pytest.mark.parametrize(("includes", "expected"), [("true", 10), ("false", 14)])
def test_cached_tokens_without_a_price_of_their_own_are_input(includes, expected):
    (model,) = catalog(f"m: {{tokens: free, input_includes_cached: {includes}}}").models
    assert parts(model, request(input_tokens=10, cached_input_tokens=4)) == {"input": expected}


def test_long_context_reprices_the_whole_request_and_counts_cached_tokens():
    rates = catalog("""
        m:
          token_pricing: split
          input_includes_cached: false
          input: 3 per 1M tokens
          output: 15 per 1M tokens
          long_context: {above: 200K tokens, input: 6 per 1M tokens, output: 22.5 per 1M tokens}
    """)
    rows = [
        request(input_tokens=200_000, output_tokens=100),
        request(input_tokens=1, cached_input_tokens=200_000, output_tokens=100),
    ]
    assert billed(price_usage(rates, rows)) == {
        "input": (200_000, 60),
        "output": (100, Decimal("0.15")),
        "input_long": (200_001, Decimal("120.0006")),
        "output_long": (100, Decimal("0.225")),
    }


def test_blocks_round_each_request_and_features_add_to_them():
    rates = catalog("""
        m:
          audio: {price: 0.006 per minute, block: 15 seconds}
          features: {diarization: 0.0012 per minute, punctuation: free}
    """)
    rows = [
        request(audio_seconds=Decimal(15)),
        request(audio_seconds=Decimal("15.0001"), features=("diarization",)),
        request(audio_seconds=Decimal(1), features=("punctuation",)),
    ]
    assert billed(price_usage(rates, rows)) == {
        "audio": (60_000, Decimal("0.6")),
        "audio+diarization": (30_000, Decimal("0.06")),
        "audio+punctuation": (15_000, 0),
    }


def test_fractions_of_a_millisecond_are_summed_before_they_are_rounded():
    rows = [request(compute_seconds=Decimal("0.0004"))] * 1000
    assert billed(price_usage(catalog("m: {compute: 1 per second}"), rows))["compute"] == (400, 40)


@pytest.mark.parametrize(
    ("quantity", "graduated", "volume"),
    [(0, 0, 0), (10, 0, 0), (11, 300, 3300), (20, 3000, 6000), (21, 3200, 4200)],
)
def test_tiers(quantity, graduated, volume):
    tiers = """[{up_to: 10, price: free}, {up_to: 20 requests, price: 3 per request},
        {price: 2 per request}]"""
    for tiering, expected in ("graduated", graduated), ("volume", volume):
        (item,) = catalog(f"m: {{requests: {{{tiering}: {tiers}}}}}").items
        assert amount(item, quantity) == expected
        assert item.costs == {"requests": 200}


@pytest.mark.parametrize(
    ("quantity", "cents"), [(0, 0), (1, 1100), (1_500_000, 1100), (1_500_001, 2200)]
)
def test_packages_round_up(quantity, cents):
    (item,) = catalog("m: {requests: {package: 10 per 1.5M requests}, markup: 10%}").items
    assert amount(item, quantity) == cents


def test_tiers_fee_and_allowance_apply_to_each_customer_in_each_period():
    contents = files("m: {tokens: {graduated: [{up_to: 5, price: free}, {price: 1 per token}]}}")
    contents["plan.yaml"] = contents["plan.yaml"].replace(b"usd", b"usd, fee: 20, allowance: 2")
    rows = [
        request(input_tokens=4),
        request(output_tokens=4),
        request(input_tokens=6, timestamp=datetime(2027, 1, 1, tzinfo=UTC)),
        request(input_tokens=5, organization="other"),
    ]
    bill = price_usage(load_files(contents), rows)
    assert [(i.organization, i.usage, i.allowance, i.total) for i in bill.invoices] == [
        ("org", 300, 200, 2100),
        ("org", 100, 100, 2000),
        ("other", 0, 0, 2000),
    ]


def test_what_has_no_price_is_held_and_the_rest_is_billed():
    rows = [
        request(input_tokens=1, audio_seconds=Decimal(3)),
        request(input_tokens=10, features=("made-up",)),
        request(input_tokens=100, cached_input_tokens=101),
        request(input_tokens=1000, status="503"),
        request(input_tokens=10_000, status="200"),
    ]
    bill = price_usage(catalog("m: {tokens: 1 per token}"), rows)
    assert billed(bill) == {"tokens": (10_001, 1_000_100)}
    reasons = [held.reason for held in bill.unpriced]
    assert (reasons, bill.failed) == (["invalid_value", "unknown_feature", "unpriced_measure"], 1)


def test_the_blended_gap_leaves_out_the_markup():
    rates = catalog("m: {input: 1 per 1M tokens, output: 5 per 1M tokens, markup: 10%}")
    bill = price_usage(rates, [request(input_tokens=10**6, output_tokens=10**6)])
    assert (bill.amount, bill.cost, bill.blending) == (1100, 600, 440)


def test_amounts_beyond_28_digits_stay_exact():
    rates = catalog("m: {tokens: 1234.56789012345678 per token}")
    bill = price_usage(rates, [request(input_tokens=10**17 + 1)])
    assert bill.amount == Decimal(f"{123456789012345678 * (10**17 + 1)}e-12")


BANDS = """
    m:
      token_pricing: split
      input: 1 per 1M tokens
      output: 1 per 1M tokens
      long_context: {above: 200K tokens, input: 2 per 1M tokens, output: 2 per 1M tokens}
"""


@pytest.mark.parametrize(
    ("tokens", "requests", "long", "measure"),
    [
        (1_000_000, 5, None, "input"),
        (1_000_001, 5, None, "input_long"),
        (1_000_000, 1, False, "input"),
        (10, 5, True, "input_long"),
        (10, 0, None, "input"),
    ],
)
def test_a_total_is_in_the_band_that_it_names_or_in_that_of_its_mean_request(
    tokens, requests, long, measure
):
    row = request(input_tokens=tokens, requests=requests, long=long)
    assert billed(price_usage(catalog(BANDS), [row])).keys() == {measure}


def test_a_long_band_means_nothing_to_a_model_with_one_price():
    (model,) = catalog("m: {tokens: free}").models
    assert parts(model, request(input_tokens=10, long=True)) == {"input": 10}


def test_a_total_counts_as_all_of_its_requests():
    rows = [
        request(requests=40),
        request(requests=5, status="Failure"),
        request("other", requests=7),
    ]
    bill = price_usage(catalog("m: {requests: 0.01 per request}"), rows, times=2)
    assert billed(bill) == {"requests": (80, 80)}
    assert (bill.requests, bill.failed, bill.unpriced[0].requests) == (104, 10, 14)
