from datetime import UTC, datetime
from decimal import Decimal

import pytest

from tests.catalog.support import NOW, amounts, catalog, files
from tollbook.catalog import load_files, pricebook

PAIR = "m: {input: 1 per 1M tokens, output: 5 per 1M tokens}"


@pytest.mark.parametrize(
    "price",
    [
        "0.15 per 1M tokens",
        "$0.15 / 1M tokens",
        "0.15 per 1,000,000 tokens",
        "0.15/MTok",
        "$0.15/M",
        "$0.00015 / 1K",
        "$0.15 per 1M input tokens",
        "0.00015 per 1,000 tokens",
        "0.00000015 per token",
        "1.5e-7 per token",
        "USD .150 Per Million Tokens",
        "0.15\u00a0$ per 1\u202f000\u202f000 tokens",
        "150 per 1B tokens",
    ],
)
def test_spellings_of_one_price_make_one_version(price):
    written = catalog(f"m:\n  tokens: {price}")
    assert written.items[0].unit_amount == Decimal("0.000015")
    usual = catalog("m: {tokens: 0.15 per 1M tokens}")
    assert pricebook.to_prices(written)["version"] == pricebook.to_prices(usual)["version"]


def test_a_tiny_price_is_a_plain_decimal_and_never_zero():
    prices = pricebook.to_prices(catalog("m: {tokens: 0.075 per 1M tokens}"))
    assert prices["models"][0]["items"][0]["unit_amount"] == "0.0000075"


@pytest.mark.parametrize(
    ("plan", "expected"),
    [
        ("", {"m": "0.0005"}),
        ("token_pricing: split", {"m/input": "0.0001", "m/output": "0.0005"}),
        ("blend: 80% input", {"m": "0.00018"}),
        ("blend: 20% output", {"m": "0.00018"}),
        ("markup: 7.5%", {"m": "0.0005375"}),
        ("markup: -100%", {"m": "0"}),
        ("markup: 10%\noverhead: 0.5 per 1M tokens", {"m": "0.0006"}),
        ("overhead: [0.001 per request]", {"m/tokens": "0.0005", "m/requests": "0.1"}),
    ],
)
def test_settings(plan, expected):
    assert amounts(PAIR, plan=plan) == expected


def test_the_higher_price_is_found_across_units():
    (item,) = catalog("m: {input: 0.02 per 1K tokens, output: 5 per 1M tokens}").items
    assert item.display == "$0.02 per 1K tokens"
    assert item.costs == {"input": Decimal("0.002"), "output": Decimal("0.0005")}


def test_the_nearest_setting_wins():
    models = """
        a: {input: 1 per 1M tokens, output: 5 per 1M tokens}
        b: {input: 1 per 1M tokens, output: 5 per 1M tokens, markup: 0%, blend: higher}
    """
    found = amounts(models, plan="markup: 10%\nblend: 50% input", provider="markup: 20%")
    assert found == {"a": "0.00036", "b": "0.0005"}


def test_time_is_priced_by_the_millisecond_and_shown_as_written():
    (item,) = catalog("m: {audio: 0.0043 per minute}").items
    assert item.unit_amount == Decimal("0.000007166667")
    assert item.display == "$0.0043 per minute"
    assert amounts("m: {audio: 0.36 per hour}") == amounts("m: {audio: 0.0015 per 15 seconds}")


def test_a_tie_at_twelve_places_rounds_to_even():
    models = "a: {tokens: 1.000000005 per 1M tokens}\nb: {tokens: 1.000000015 per 1M tokens}"
    assert amounts(models) == {"a": "0.0001", "b": "0.000100000002"}


@pytest.mark.parametrize(
    ("currency", "unit_amount", "display"),
    [("jpy", "150", "¥150"), ("kwd", "150000", "KWD 150.000"), ("ugx", "15000", "UGX 150.00")],
)
def test_currencies_are_counted_in_their_own_minor_unit(currency, unit_amount, display):
    (item,) = catalog("m: {requests: 150 per request}", currency=currency).items
    assert (item.unit_amount, item.display) == (Decimal(unit_amount), f"{display} per request")


def test_a_providers_currency_is_converted_but_the_overhead_is_not():
    plan = "exchange_rates: {usd: 150}\noverhead: 10 per 1M tokens"
    (item,) = catalog(PAIR, plan=plan, provider="currency: usd", currency="jpy").items
    assert item.display == "¥760 per 1M tokens"
    assert item.costs["output"] == Decimal("0.00075")


DATED = """
    m:
      input: 1 per 1M tokens
      output: 2 per 1M tokens
      long_context: {above: 200K, input: 2 per 1M tokens, output: 4 per 1M tokens}
      from:
        2027-03-01T08:00+02:00: {markup: 50%, long_context: none}
        2027-01-01: {output: 3 per 1M tokens}
    new:
      from:
        2027-01-01: {tokens: 9 per 1M tokens}
"""
JANUARY, MARCH = datetime(2027, 1, 1, tzinfo=UTC), datetime(2027, 3, 1, 6, tzinfo=UTC)


def test_dated_prices_start_at_their_moment_and_build_on_each_other():
    eve = datetime(2026, 12, 31, 23, 59, 59, tzinfo=UTC)
    assert amounts(DATED, at=eve) == {"m/tokens": "0.0002", "m/tokens_long": "0.0004"}
    assert amounts(DATED, at=JANUARY) == {
        "m/tokens": "0.0003",
        "m/tokens_long": "0.0004",
        "new": "0.0009",
    }
    assert amounts(DATED, at=MARCH) == {"m": "0.00045", "new": "0.0009"}
    assert catalog(DATED, NOW).upcoming == (JANUARY, MARCH)
    assert catalog(DATED, JANUARY).upcoming == (MARCH,)


def test_a_dated_price_keeps_the_block_and_the_cost():
    models = """
        m:
          audio: {price: 2 per second, cost: 1 per second, block: 15 seconds}
          from: {2027-01-01: {audio: 3 per second}}
    """
    (model,) = catalog(models, JANUARY).models
    assert model.blocks == {"audio": 15_000}
    assert model.items[0].unit_amount == Decimal("0.3")
    assert model.items[0].costs == {"audio": Decimal("0.1")}


def test_the_environment_can_move_today(monkeypatch):
    monkeypatch.setenv("TOLLBOOK_NOW", "2027-01-01T00:00:00Z")
    assert load_files(files(DATED)).at == JANUARY


def test_names_that_yaml_would_retype_are_kept():
    names = ["3.10", "no", "null", "1e3", "0x10", "2027-01-01", "007"]
    found = catalog("\n".join(f"{name}: {{tokens: free}}" for name in names))
    assert [model.id for model in found.models] == sorted(names)


def test_anchors_and_merges():
    models = """
        a: &usual {tokens: 1 per 1M tokens, markup: 10%}
        b: *usual
        c: {<<: *usual, markup: 0%}
    """
    assert amounts(models) == {"a": "0.00011", "b": "0.00011", "c": "0.0001"}


def test_the_whole_plan():
    text = """
        meter: {event_name: e}
        plan: {key: k, currency: USD, interval: Week, fee: $19.99, allowance: 5}
        billing: prepriced
        budgets: {default: 500, organizations: {007: "1,000.50"}, block_without_credit: yes}
        guards:
          max_change: 25%
          max_removed_models: 0
          plausible: {tokens: [1 per 1M tokens, 1 per 1K tokens]}
          overrides: [{model: p/org/m, change: c, reason: r}, {change: d, reason: s}]
    """
    plan = load_files(files(PAIR) | {"plan.yaml": text.encode()}).plan
    assert (plan.currency, plan.interval, plan.billing) == ("usd", "week", "prepriced")
    assert (plan.fee, plan.allowance, plan.budgets.default) == (1999, 500, 50000)
    assert plan.budgets.organizations == {"007": 100050}
    assert plan.budgets.block_without_credit
    guards = plan.guards
    assert (guards.max_change, guards.max_removed_models) == (Decimal("0.25"), 0)
    assert guards.plausible == {"tokens": (Decimal("0.0001"), Decimal("0.1"))}
    assert [(o.provider, o.model) for o in guards.overrides] == [("p", "org/m"), ("", "")]


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_files_saved_on_windows(codec, line_end):
    clean = files("m:\n  name: Café\n  tokens: 1 per 1M tokens")
    saved = {k: v.decode().replace("\n", line_end).encode(codec) for k, v in clean.items()}
    assert load_files(saved, NOW) == load_files(clean, NOW)


def test_a_legacy_code_page_is_harmless_in_a_comment():
    saved = {name: text + "# vérifié".encode("cp1252") for name, text in files(PAIR).items()}
    assert load_files(saved, NOW) == catalog(PAIR)
