"""Plans and terms in the rate files, and in all that reads those alone."""

import csv
import io
from decimal import Decimal
from pathlib import Path

import pytest

from tests.books.office import data, refusal, tollbook
from tests.browser import page  # noqa: F401

PLAN = """\
meter: {event_name: ai_usage}
plan: {key: base, currency: usd, fee: 10, allowance: 2}
billing: prepriced
markup: 50%
plans:
  free: {fee: 0, budget: 2, limits: {requests: 10 per minute, concurrent: 1}}
  pro: {fee: 50, markup: 30%}
customers:
  secret_org: {discount: 12.5%, minimum: 777}
"""
MODELS = """\
provider: acme
models:
  chat: {tokens: 10 per 1M tokens}
  tiny: {tokens: 1 per 1M tokens}
  own: {tokens: 10 per 1M tokens, markup: 100%}
"""
USAGE = """\
timestamp,organizationId,plan,provider,model,inputTokens
2026-11-02,a,Pro,acme,chat,1000000
2026-11-02,b,,acme,chat,1000000
2026-11-02,secret_org,pro,acme,chat,8000000
"""


def write(folder="rates", plan=PLAN, models=MODELS):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "plan.yaml").write_text(plan)
    Path(folder, "acme.yaml").write_text(models)
    Path("usage.csv").write_text(USAGE)


def diff(old, new, *words, code=0, models=MODELS):
    write("old", old)
    write("new", new, models)
    return data("diff", "old", "new", *words, code=code)


def test_a_plan_takes_what_it_leaves_out_from_the_default_and_a_models_markup_wins():
    write()
    amounts = [
        data("quote", f"acme/{model}", "--input", "1M", "--plan", plan)["amount"]
        for model in ("chat", "own")
        for plan in ("base", "free", "pro")
    ]
    assert amounts == ["1500", "1500", "1300", "2000", "2000", "2000"]
    terms = [(p["name"], p["fee"], p["allowance"]) for p in data("sheet")["plans"]]
    assert terms == [("base", "1000", "200"), ("free", "0", "200"), ("pro", "5000", "200")]
    assert "only base, free, pro" in refusal("quote", "acme/chat", "--input", 1, "--plan", "gold")
    assert "does not enforce them" in tollbook("check").out


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("prepriced", "rate_card", "plan.yaml:9: customers: a rate card has the same prices"),
        ("  pro:", "  Base:", "plan.yaml:7: 'Base' is the name of the default plan"),
        ("  pro:", "  FREE:", "plan.yaml:7: 'FREE' is the name of another plan"),
        ("  pro:", "  pro plus:", "name a plan with up to 24 letters"),
        ("fee: 50", "fees: 50", "did you mean 'fee'?"),
        ("fee: 50", "fee: 0.001", "plan.yaml:7: fee"),
        ("12.5%", "15", "needs a percent sign"),
        ("12.5%", "-15%", "must be from 0% to 100%"),
        ("12.5%", "12.505%", "more than two decimal places"),
        ("10 per minute", "10 per day", "must be a number a minute"),
    ],
)
def test_a_fault_has_its_place_and_its_cause(old, new, said):
    write(plan=PLAN.replace(old, new))
    assert said in refusal("check")


def test_an_unknown_plan_is_held_and_rates_with_one_plan_ignore_the_column():
    write()
    Path("usage.csv").write_text(USAGE.replace("a,Pro", "a,gold"))
    (held,) = data("quote", "--usage", "usage.csv")["held"]
    assert (held["reason"], held["detail"]) == ("unknown_plan", "gold")
    write(plan=PLAN.partition("plans:")[0])
    assert data("quote", "--usage", "usage.csv")["amount"] == "15000"


def test_diff_shows_what_each_plan_and_customer_gains():
    new = PLAN.replace("markup: 30%", "markup: 40%").replace("777", "800")
    result = diff(PLAN, new, "--usage", "usage.csv")
    assert result["changes"] == []
    assert result["summary"].startswith("2 prices rise and the terms of 1 customer change, taking")
    (pro,) = result["plans"]
    assert [(c["model"], Decimal(c["new"]) * 10**6) for c in pro["changes"]] == [
        ("chat", 1400),
        ("tiny", 140),
    ]
    assert [(each["subject"], each["old"], each["new"]) for each in result["settings"]] == [
        ("plan pro", "30%", "40%"),
        ("customer secret_org", "$777.00", "$800.00"),
    ]
    assert result["impact"]["plans"] == [{"plan": "pro", "old": "88600", "new": "91000"}]
    assert result["impact"]["invoices"] == [
        {"organization": "secret_org", "old": "82500", "new": "84800"},
        {"organization": "a", "old": "6100", "new": "6200"},
    ]
    said = tollbook("diff", "old", "new", "--usage", "usage.csv").out
    assert all(words in said for words in ("Model, on pro", "Invoices by plan", "+$23.00"))


def test_a_new_plan_is_compared_with_the_default_for_those_who_take_it():
    result = diff(
        PLAN.partition("plans:")[0], PLAN.partition("customers")[0], "--usage", "usage.csv"
    )
    assert (result["impact"]["old"], result["impact"]["new"]) == ("15000", "13200")
    offered = [each["subject"] for each in result["settings"] if each["setting"] == "offered"]
    assert offered == ["plan free", "plan pro"]


@pytest.mark.parametrize(
    ("old", "new", "guards"),
    [
        ("markup: 30%", "markup: 300%", ["max_change"]),
        ("markup: 30%", "markup: -10%", ["below_cost"]),
        ("fee: 50", "fee: 500", ["max_change"]),
        ("  pro:", "  cheap: {markup: -1%}\n  pro:", ["below_cost"]),
        ("12.5%", "40%", ["below_cost"]),
        ("12.5%", "90%", ["max_change", "below_cost"]),
        ("777", "7770", ["max_change"]),
    ],
)
def test_a_guard_takes_one_override_for_one_edit(old, new, guards):
    changed = PLAN.replace(old, new)
    blocked = diff(PLAN, changed, code=1)["blocked"]
    assert [each["guard"] for each in blocked] == guards
    overrides = [{"change": each["change"], "reason": "agreed"} for each in blocked]
    allowed = f"{changed}guards: {{overrides: {overrides}}}\n"
    assert len(diff(PLAN, allowed)["allowed"]) == len(guards)
    assert diff(allowed, changed)["blocked"] == [], "what is in force has passed before"


def test_a_providers_price_takes_no_further_override_for_the_plans():
    models = MODELS.replace("chat: {tokens: 10", "chat: {tokens: 100")
    assert [each["model"] for each in diff(PLAN, PLAN, code=1, models=models)["blocked"]] == [
        "chat"
    ]


def test_the_sheet_has_the_plans_side_by_side_and_no_customers_terms():
    write(
        models=MODELS.replace(
            "own:", "later: {from: {2099-01-01: {tokens: 2 per 1M tokens}}}\n  own:"
        )
    )
    sheets = {
        name: tollbook("sheet", "--format", name).out
        for name in ("markdown", "csv", "json", "html")
    }
    for text in sheets.values():
        assert not any(words in text for words in ("secret", "12.5%", "777", "inimum", "iscount"))
    markdown = sheets["markdown"].replace("\\", "")
    assert "|Fixed fee each month|$10.00|none|$50.00|" in markdown
    assert "|$15.00 per 1M tokens|$15.00 per 1M tokens|$13.00 per 1M tokens|" in markdown
    assert "|$3.00 per 1M tokens|$3.00 per 1M tokens|$2.60 per 1M tokens|from 2099" in markdown
    rows = [row for row in csv.DictReader(io.StringIO(sheets["csv"])) if row["model"] == "chat"]
    assert {row["plan"]: row["price"] for row in rows} == {"base": "15", "free": "15", "pro": "13"}


def test_the_sheets_estimate_follows_the_chosen_plan(page):  # noqa: F811
    write()
    tollbook("sheet", "-o", "prices.html")
    page.goto(Path("prices.html").resolve().as_uri())
    page.get_by_label("chat: tokens").fill("1M")
    assert page.locator("#total").inner_text() == "$23.00"
    page.get_by_label("Plan", exact=True).select_option("pro")
    assert page.locator("#total").inner_text() == "$61.00"
