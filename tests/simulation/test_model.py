"""The model against amounts that were worked out by hand."""

import ast
from decimal import Decimal
from pathlib import Path

import pytest

from tests.simulation.generator import DAY, HOUR, MIDNIGHT
from tests.simulation.model import Books, Request
from tests.simulation.rates import Model, Price, Rates, flat

MODES = ("rate_card", "prepriced")
START, LATER = MIDNIGHT, MIDNIGHT + 9 * DAY


def tiers(shape, bound, *cents):
    return Price(shape, tuple(map(Decimal, cents)), (bound,))


def chat(price, **terms):
    return Rates((Model("chat", {"tokens": price}),), **terms)


def business(billing, *releases):
    """A release each hour, and one customer."""
    books = Books(billing, "day")
    for hour, rates in enumerate(releases):
        books.deploy(START + hour * HOUR, rates)
    books.subscribe(START, "a", "cus_a")
    return books


def tokens(hour, count, model="chat", **more):
    return Request(START + hour * HOUR, "a", model, {"input": count}, **more)


def due(books, *requests):
    return [bill.payable for _, bill in sorted(books.bills(requests, LATER).items())]


def test_it_imports_no_product_code():
    for name in ("model.py", "rates.py"):
        tree = ast.parse(Path(__file__).with_name(name).read_text(encoding="utf-8"))
        nodes = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        imported = {getattr(node, "module", node.names[0].name) for node in nodes}
        assert not {n.split(".")[0] for n in imported} & {"reporter", "tollbook", "providers"}
        assert {n for n in imported if n.startswith("tests")} <= {"tests.simulation.rates"}


@pytest.mark.parametrize(
    ("billing", "before", "after", "cents"),
    [
        # 99,000 at 0.5 and 2,000 at 0.75: the total reaches the cheap tier.
        ("prepriced", ("volume", 100_000, "1", "0.5"), ("volume", 100_000, "1.5", "0.75"), 51_000),
        # The count restarts: 99,000 at 1 and 2,000 at 1.5.
        ("rate_card", ("volume", 100_000, "1", "0.5"), ("volume", 100_000, "1.5", "0.75"), 102_000),
        ("prepriced", ("graduated", 100_000, "0", "1"), ("graduated", 100_000, "0", "2"), 2_000),
        ("rate_card", ("graduated", 100_000, "0", "1"), ("graduated", 100_000, "0", "2"), 0),
        # Two packages were opened at 10, and the third at 20.
        ("prepriced", ("package", 50_000, "10"), ("package", 50_000, "20"), 40),
    ],
)
def test_a_price_changes_within_a_count(billing, before, after, cents):
    books = business(billing, chat(tiers(*before)), chat(tiers(*after)))
    assert due(books, tokens(0, 99_000), tokens(1, 2_000)) == [cents]


@pytest.mark.parametrize("billing", MODES)
def test_each_period_has_its_own_allowance(billing):
    books = business(billing, chat(flat(1), allowance=10_000))
    assert due(books, tokens(23, 9_000), tokens(24, 12_000)) == [0, 2_000]


@pytest.mark.parametrize("billing", MODES)
def test_an_alias_means_what_it_meant_then(billing):
    def rates(*aliases):
        prices = {"old": flat(1), "new": flat(5)}
        pairs = zip(prices, aliases, strict=True)
        return Rates(tuple(Model(name, {"tokens": prices[name]}, own) for name, own in pairs))

    books = business(billing, rates(("latest",), ()), rates((), ("latest",)))
    assert due(books, tokens(0, 100, "latest", delay=DAY), tokens(1, 10, "latest")) == [150]


def test_earlier_usage_stays_with_the_old_customer():
    books = business("prepriced", chat(flat(1)))
    books.subscribe(START + HOUR, "a", "cus_new")
    assert due(books, tokens(0, 7, delay=DAY), tokens(1, 20, weight=10)) == [7, 200]


def test_a_request_is_cut_into_parts():
    prices = {"input": "2", "output": "8", "cached_input": "0.5", "audio": "1", "audio+x": "3"}
    prices |= {"input_long": "4", "output_long": "16", "cached_input_long": "1"}
    model = Model("m", {n: flat(c) for n, c in prices.items()}, long_above=100, block=15)
    books = business("prepriced", Rates((model,), markup=10))

    def cents(feature="", **numbers):
        return due(books, Request(START, "a", "m", numbers, feature))

    assert cents(input=100, cached_input=40, output=10) == [242]  # 120 + 20 + 80, and 10%
    assert cents(input=110, cached_input=40, output=10) == [528]  # 280 + 40 + 160
    assert cents("x", audio=16) == [132]  # 30 at 1 + 3


@pytest.mark.parametrize(
    ("request_", "reasons"),
    [
        (tokens(0, 5, status=" ERROR"), set()),
        (tokens(0, 5, status="499"), set()),
        (tokens(0, -5), {"invalid_value"}),
        (Request(START, "a", "chat", {"input": 5, "cached_input": 6}), {"invalid_value"}),
        (tokens(0, 5, "other"), {"unknown_model"}),
        (Request(START, "b", "chat", {"input": 5}), {"unknown_organization"}),
    ],
)
def test_what_is_not_billed(request_, reasons):
    assert business("prepriced", chat(flat(1))).judge(request_, LATER) == ([], reasons)
