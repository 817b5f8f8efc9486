import math
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.catalog.support import NOW, amounts, catalog, files, request
from tests.usage.test_files import CLEAN, OBJECT
from tollbook.catalog import CatalogError, load_files, pricebook, pricing
from tollbook.catalog.usage import read_usage
from tollbook.errors import TollbookError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
counts = st.integers(0, 400_000)

EVERY_SHAPE = """
    chat:
      name: Chat (new)
      aliases: [chat-latest]
      input: 3 per 1M tokens
      cached_input: 0.30 per 1M tokens
      output: 15 per 1M tokens
      long_context:
        above: 200K tokens
        input: 6 per 1M tokens
        cached_input: 0.60 per 1M tokens
        output: 22.5 per 1M tokens
      features: {priority: 1 per 1M tokens}
      from:
        2027-01-01: {blend: 80% input, overhead: [0.001 per request]}
    voice:
      audio: {price: 0.0025 per minute, block: 15 seconds}
      requests: {package: 10 per 1.5M requests}
      characters:
        cost: 0.01 per 1K characters
        graduated:
          - {up_to: 1K, price: free}
          - {up_to: 100K, price: 0.08 per 1K characters}
          - price: 0.06 per 1K characters
      compute:
        volume: [{up_to: 1 minute, price: 2 per hour}, {price: 1 per hour}]
"""
PLAN = """
    markup: 10%
    budgets: {default: 5, organizations: {a: 1}}
    exchange_rates: {eur: 1.1}
    guards:
      max_change: 5%
      plausible: {audio: [0 per hour, 9 per hour]}
      overrides: [{model: p/chat, change: c, reason: r}]
"""


@seeded
@given(
    price=st.decimals("0.0001", "1000", places=4),
    markup=st.decimals("-50", "300", places=1),
    per=st.sampled_from([("second", 1000), ("minute", 60_000), ("7 minutes", 420_000)]),
)
def test_a_unit_amount_is_the_exact_price_rounded_once(price, markup, per):
    exact = Fraction(price) * (100 + Fraction(markup)) / per[1]
    rounded = round(exact, 12)
    models = f"m: {{audio: {price} per {per[0]}, markup: {markup}%}}"
    if abs(rounded - exact) * 100_000 > exact:
        with pytest.raises(CatalogError, match="too fine"):
            catalog(models)
    else:
        assert Fraction(amounts(models)["m"]) == rounded


@seeded
@given(fresh=counts, read=counts, written=counts, output=counts, split=st.booleans())
def test_each_token_is_billed_once_however_the_input_is_logged(fresh, read, written, output, split):
    bills = []
    for includes, logged in ("true", fresh + read + written), ("false", fresh):
        plan = (
            f"input_includes_cached: {includes}\ntoken_pricing: {'split' if split else 'blended'}"
        )
        row = request(
            "chat",
            input_tokens=logged,
            cached_input_tokens=read,
            cache_write_tokens=written,
            output_tokens=output,
        )
        bills.append(
            pricing.price_usage(catalog(EVERY_SHAPE.split("  features")[0], plan=plan), [row])
        )
    assert bills[0].amount == bills[1].amount == bills[0].cost + bills[0].blending
    assert sum(line.quantity for line in bills[0].lines) == fresh + read + written + output
    assert bills[0].blending == 0 or not split


SHAPES = catalog(EVERY_SHAPE, plan=PLAN)
PRICES = pricebook.to_prices(SHAPES)


@seeded
@given(quantity=counts | st.sampled_from([1000, 60_000, 100_000, 1_500_000, 10**12]))
def test_every_shape_comes_to_what_is_worked_out_by_hand(quantity):
    items = {item.measure: item for item in SHAPES.items if item.model == "voice"}
    cheap = Fraction(max(quantity - 100_000, 0))
    expected = {
        "characters": (max(quantity - 1000, 0) - cheap) * Fraction("0.0088")
        + cheap * Fraction("0.0066"),
        "requests": math.ceil(Fraction(quantity, 1_500_000)) * 1100,
    }
    for measure, amount in expected.items():
        assert Fraction(pricing.amount(items[measure], quantity)) == amount


def test_a_deployed_catalog_reads_back_as_it_was():
    plan = pricebook.to_plan(SHAPES)
    again = pricebook.from_manifest(plan, PRICES)
    assert (pricebook.to_plan(again), pricebook.to_prices(again)) == (plan, PRICES)
    assert [(i.per, i.per_label) for i in again.items] == [
        (i.per, i.per_label) for i in SHAPES.items
    ]
    assert again.items[0].unblended == {"input": Decimal("0.00033"), "output": Decimal("0.00165")}
    assert [model.name for model in again.models] == ["Chat (new)", "voice"]
    row = request("voice", audio_seconds=Decimal(1), characters=5000)
    assert pricing.price_usage(again, [row]).amount == pricing.price_usage(SHAPES, [row]).amount


SCRAPS = [*"\n\t ,.:;-[]{}\"'&*!%#09eé\x00²", "", "&a ", "*a", "<<: ", "free", "[]", "{}", "1e99"]
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 25), st.sampled_from(SCRAPS)), min_size=1, max_size=3
)


def damage(text, changes):
    for where, length, scrap in changes:
        start = int(where * len(text))
        text = text[:start] + scrap + text[start + length :]
    return text.encode()


@settings(seeded, max_examples=400)
@given(name=st.sampled_from(["plan.yaml", "p.yaml"]), changes=edits)
def test_a_damaged_rate_file_loads_or_is_refused_by_line(name, changes):
    contents = files(EVERY_SHAPE, plan=PLAN)
    contents[name] = damage(contents[name].decode(), changes)
    try:
        assert all(item.unit_amount >= 0 for item in load_files(contents, NOW).items)
    except CatalogError as error:
        assert all(fault.place.line > 0 for fault in error.faults)


@settings(seeded, max_examples=400)
@given(text=st.sampled_from([CLEAN, OBJECT]), changes=edits)
def test_a_damaged_usage_file_is_read_or_refused(tmp_path_factory, text, changes):
    path = tmp_path_factory.getbasetemp() / "damaged-usage"
    path.write_bytes(damage(text, changes))
    with suppress(TollbookError):
        assert all(row.input_tokens >= 0 and row.organization for row in read_usage(path))
