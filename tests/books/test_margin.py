from decimal import Decimal
from pathlib import Path

import pytest

from tests.books.office import NOVEMBER, data, tollbook
from tests.reporter.world import at
from tollbook.books.period import Period
from tollbook.books.reconcile import provider_costs
from tollbook.errors import TollbookError

MODELS = """
  mini: {input: 0.15 per 1M tokens, output: 0.60 per 1M tokens, aliases: [mini-latest]}
  mixed: {input: 1 per 1M tokens, output: 5 per 1M tokens, blend: 80% input}
  exact: {input: 1 per 1M tokens, output: 5 per 1M tokens, token_pricing: split}
"""


def figures(row):
    return tuple(row[name] for name in ("revenue", "cost", "margin", "blending"))


@pytest.fixture
def used(empty):
    empty.deploy(MODELS, top="markup: 10%").subscribe("a", "b")
    empty.use("a", "mini", 8_000_000, 2_000_000)
    empty.use("a", "exact", 1_000_001, 0)
    empty.catch_up()
    return empty


def test_margin_and_what_blending_adds_to_it(used):
    report = data("margin")
    # Split, mini would have charged 240 x 1.1 = 264.
    assert {row["model"]: figures(row) for row in report["models"]} == {
        "mini": ("660", "240", "420", "396"),
        "exact": ("110.00011", "100.0001", "10.00001", "0"),
    }
    assert figures(report["organizations"][0]) == ("770.00011", "340.0001", "430.00001", "396")
    text = tollbook("margin").out
    assert "margin $4.30 (55.8% of revenue)" in text
    assert "Blended prices charged $3.96 more" in text


def test_one_customer_below_cost_is_a_finding_though_the_model_makes_money(used):
    used.use("a", "mixed", 10_000_000, 0)
    used.use("b", "mixed", 0, 1_000_000)
    used.catch_up()
    report = data("margin", code=1)
    assert [(row["organization"], *figures(row)) for row in report["rows"] if row["negative"]] == [
        ("b", "198", "500", "-302", "-352")
    ]
    assert not any(row["negative"] for row in report["models"])
    assert "Below cost: 1 line" in tollbook("margin").out


def test_a_refund_keeps_the_cost_unless_the_usage_never_happened(used):
    exact, mini = used.charges()
    data("adjust", exact, "--reason", "duplicate", "--yes")
    data("adjust", mini, "--reason", "goodwill", "--yes")
    assert figures(data("margin", code=1)["total"])[:3] == ("0", "240", "-240")


def test_provider_costs_are_compared_by_model_or_by_provider(used):
    def compared(text, code):
        Path("costs.csv").write_text(text)
        rows = data("reconcile", *NOVEMBER, "--provider-costs", "costs.csv", code=code)
        keys = "provider", "model", "ledger", "charged", "ok"
        return [tuple(row[key] for key in keys) for row in rows["provider_costs"]]

    assert compared("provider,cost\nAcme,3.40\n", 0) == [("acme", None, "340.0001", "340", True)]
    assert compared("provider,model,cost\nacme,mini-latest,1.90\nacme,exact,1.50\n", 1) == [
        ("acme", "exact", "100.0001", "150", False),
        ("acme", "mini", "240", "190", False),
    ]
    assert compared("provider,cost\nother,9\n", 1) == [
        ("acme", None, "340.0001", None, True),
        ("other", None, "0", "900", False),
    ]


def read(content):
    Path("costs.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return provider_costs.read(Path("costs.csv"), Period.at("month", at("2026-11-01")), "usd")


@pytest.mark.parametrize(
    "content",
    [
        'provider,cost\nacme,"$1,234.50"\n',
        "November costs\r\n\r\nVendor;Amount\r\nacme;1.234,50\r\n;\r\nTotal;1.234,50\r\n",
        "Provider\tCost\nacme\t1234.5 USD\n".encode("utf-16"),
        "provider,cost\nacme,1300\nacme,(60.50)\nacme,-$5\n",
        "date,provider,cost\n2026-10,acme,9\n2026-11,acme,1000\n30 Nov 2026,acme,234.5\nSum,,1\n",
        '{"provider": "acme", "cost": 1234.5, "currency": "USD"}\n',
    ],
)
def test_a_cost_file_reads_the_same_however_it_was_saved(content):
    assert read(content) == {("acme", ""): Decimal(123450)}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('provider,cost\nacme,"1,500"\n', "costs.csv:2: '1,500' is ambiguous"),
        ("provider;cost\nacme;1.500\n", "costs.csv:2: '1.500' is ambiguous"),
        ("provider,cost\nacme,€5\n", "not in usd"),
        ("provider,cost,currency\nacme,5,eur\n", "convert the costs to usd"),
        ("provider,cost\nacme,\n", "costs.csv:2: no cost"),
        ("provider,cost\nacme,5\n,5\n", "costs.csv:3: no provider"),
        ("provider,modell,cost\nacme,x,5\n", "did you mean model"),
        ("provider,cost,amount\nacme,5,5\n", "mean the same"),
        ("provider,cost,date\nacme,5,2026-10-01\n", "no costs for 2026-11"),
        ("who,what\nacme,5\n", "found no header"),
    ],
)
def test_a_cost_file_that_could_be_misread_is_refused(content, message):
    with pytest.raises(TollbookError) as raised:
        read(content)
    assert message in str(raised.value)
