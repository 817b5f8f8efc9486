"""Details, counts, variants and context bands, from Analytics Engine's columns to the invoice."""

import hashlib

import pytest

from reporter.manifest import default_settings
from reporter.rating.kinds import DETAILS
from reporter.sources.analytics import NAME_CHARACTERS
from tests.books.office import COLUMNS, data
from tests.review.rates import catalog
from tollbook.review.ledger import LedgerUsage

MORE = ("cache_write_1h", "reasoning", "input_audio", "cached_audio", "output_image", "search")
MAPPED = COLUMNS | {"variant": "blob5"} | {name: f"double{n}" for n, name in enumerate(MORE, 8)}
CHAT = """
  chat:
    token_pricing: split
    input: 0.02 per token
    output: 0.04 per token
    cached_input: 0.01 per token
    cache_write: 0.03 per token
"""
EVERYTHING = (
    CHAT
    + """\
    cache_write_1h: 0.06 per token
    reasoning: 0.08 per token
    input_audio: 0.20 per token
    cached_audio: 0.10 per token
    counts: {search: 1 each}
    variants: {batch: -50%, priority: {output: 0.12 per token}}
"""
)
BANDS = """
  chat:
    tokens: 0.01 per token
    output_image: 0.50 per token
    long_context:
      - {above: 100, tokens: 0.02 per token}
      - {above: 200, tokens: 0.03 per token, output_image: 1 per token}
"""


def use(office, *tokens, **given):
    more = [given.pop(name, 0) for name in MORE]
    office.use("a", "chat", *tokens, more=more, **given)


def test_each_kind_reaches_the_invoice_and_reconciles(empty):
    empty.deploy(EVERYTHING, columns=MAPPED).subscribe("a")
    details = {"cache_write_1h": 4, "reasoning": 6, "input_audio": 30, "cached_audio": 20}
    # Input 30 x 2, cached 30 x 1, written 6 x 3 and 4 x 6, audio 10 x 20 and 20 x 10, output
    # 4 x 4 and 6 x 8, searches 2 x 100: 796.
    for variant in "", "default", " Batch":
        use(empty, 100, 10, cached_input=50, cache_write=10, search=2, variant=variant, **details)
    use(empty, 1, 1, variant="priority")
    empty.catch_up()
    use(empty, 0, 2, variant="batch", search=1, timestamp=empty.clock.now() - 1200)
    empty.catch_up(3600)
    assert not empty.held()
    total = 796 * 2 + 398 + 14 + 54
    assert empty.billed("a") == [total]
    empty.catch_up()
    empty.reconciled("2026-11")
    assert data("statement", "a", "--period", "2026-11")["total"] == str(total)


def test_each_request_finds_its_own_band(empty):
    empty.deploy(BANDS, columns=MAPPED).subscribe("a")
    for given in 100, 101, 200, 201:
        use(empty, given, 3, output_image=2)
    empty.catch_up()
    assert empty.billed("a") == [101 + 2 * 102 + 2 * 201 + 3 * 202 + 3 * 100 + 200]


def test_what_has_no_price_is_held_and_takes_the_first_that_fits(empty):
    empty.deploy(CHAT + "    variants: {batch: -50%}\n", columns=MAPPED).subscribe("a")
    use(empty, 10, input_audio=4, search=1, variant="batch")
    use(empty, 0, 1, variant="priority")
    empty.catch_up()
    assert empty.held() == {"unpriced_measure": 1, "unknown_variant": 1}
    empty.deploy(EVERYTHING)
    empty.catch_up()
    assert not empty.held()
    assert empty.billed("a") == [6 + 40 + 50 + 12]


@pytest.mark.parametrize("column", ["search", "cache_write_1h", "reasoning"])
def test_a_price_whose_column_is_not_mapped_holds_the_usage_until_it_is(empty, column):
    columns = {name: at for name, at in MAPPED.items() if name != column}
    empty.deploy(EVERYTHING, columns=columns).subscribe("a")
    use(empty, 1, 1, cache_write=1, cache_write_1h=1, reasoning=1, search=1)
    empty.catch_up()
    assert empty.held() == {"missing_column": 1}
    empty.deploy(EVERYTHING, columns=MAPPED)
    empty.catch_up()
    empty.catch_up()
    assert empty.billed("a") == [114]


def test_a_gateway_without_them_says_so_once(empty):
    unlogged = ["cache_write", "reasoning", "input_audio", "search", "cached_input"]
    empty.deploy(EVERYTHING, columns=default_settings()["columns"], unlogged=unlogged)
    empty.subscribe("a").use("a", "chat", 1, 1)
    empty.catch_up()
    assert empty.billed("a") == [6]


def test_a_request_whose_counts_contradict_each_other_is_held_alone(empty):
    empty.deploy(EVERYTHING, columns=MAPPED).subscribe("a")
    use(empty, 0, 100)
    use(empty, 0, 1, reasoning=9)
    use(empty, 10, cached_input=8, input_audio=8)
    use(empty, 10, cached_input=8, input_audio=1, cached_audio=2)
    empty.catch_up()
    assert empty.held() == {"invalid_value": 3}
    assert empty.billed("a") == [400]


def test_a_query_for_every_column_and_many_thresholds_leaves_room_for_names(empty):
    names = (*DETAILS, "search", "page")
    columns = MAPPED | {name: f"double{n}" for n, name in enumerate(names, 8)}
    models = "".join(
        f"  m{n}: {{tokens: 1 per token, input_includes_cached: {n % 2 == 0}, "
        f"long_context: {{above: {n}00K, tokens: 2 per token}}}}\n"
        for n in range(1, 31)
    )
    empty.deploy(models, columns=columns).subscribe("a").use("a", "m1", 1)
    empty.catch_up()
    assert max(map(len, empty.box.analytics.queries)) < 10_000 - NAME_CHARACTERS
    assert empty.billed("a") == [100]


def test_a_reading_without_a_variant_keeps_its_id(empty):
    empty.deploy(EVERYTHING, columns=MAPPED).subscribe("a")
    for variant in "", "default", "batch":
        use(empty, 1, variant=variant)
    empty.catch_up()
    ids = dict(empty.rows("SELECT variant, id FROM readings"))
    digest = hashlib.sha256(b"a\0acme\0chat\0\0" + b"0").hexdigest()[:24]
    assert {variant: digest in each for variant, each in ids.items()} == {"": True, "batch": False}


def test_diff_prices_the_variants_and_counts_in_the_ledger(empty):
    empty.deploy(EVERYTHING, columns=MAPPED).subscribe("a")
    use(empty, 100, search=2)
    use(empty, 100, search=2, variant="batch")
    empty.catch_up()
    text = f"provider: acme\nmodels:\n{EVERYTHING}"
    old, new = (catalog(text.replace("-50%", change)) for change in ("-50%", "-25%"))
    usage = LedgerUsage.read(empty.d1.query, empty.clock.now(), old.plan)
    earned = [sum(line.amount for line in usage.bill(rates).lines) for rates in (old, new)]
    assert earned == [400 + 200, 400 + 300]


def test_more_cached_tokens_than_input_holds_those_requests_alone(empty):
    prices = "{input: 2.50 per 1M tokens, cached_input: 1.25 per 1M tokens}"
    empty.deploy(f"  chat: {prices}", columns=MAPPED).subscribe("a")
    for _ in range(10):
        use(empty, 100_000)
        use(empty, 50, cached_input=90_000)
    empty.catch_up()
    assert empty.rows("SELECT reason, requests FROM readings WHERE invalid") == [
        ("invalid_value", 10)
    ]
    assert empty.billed("a") == [250]
