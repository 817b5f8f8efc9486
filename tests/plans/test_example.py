"""The worked example of docs/plans.md: as it is quoted, and as the deployed stack invoices it."""

import re
from pathlib import Path

import pytest

from tests.books.office import data, tollbook
from tests.stack.project import Project

PAGE = (Path(__file__).parents[2] / "docs" / "plans.md").read_text("utf-8")
BLOCKS = dict(re.findall(r"```(yaml|csv|text)\n(.*?)```", PAGE, re.DOTALL))
MODELS = "provider: acme\nmodels: {chat: {tokens: 10 per 1M tokens}}"
NOVEMBER = {
    "globex": 200_000 + 50_000,
    "hobby": 0,
    "initech": 12_000 - 5000 + 5000,
    "startup": 390 + 6000 - (500 + 4500 // 2) + 5000 // 2,
}


def write(plan=BLOCKS["yaml"]):
    Path("rates").mkdir()
    Path("rates/plan.yaml").write_text(plan)
    Path("rates/acme.yaml").write_text(MODELS)
    Path("november.csv").write_text(BLOCKS["csv"])


def test_the_quote_is_as_the_page_shows_it():
    write()
    assert BLOCKS["text"] in tollbook("quote", "--usage", "november.csv").out
    invoices = data("quote", "--usage", "november.csv")["invoices"]
    assert {each["organization"]: int(each["total"]) for each in invoices} == NOVEMBER


@pytest.mark.engine
def test_the_demo_invoices_the_same_and_decembers_fees_in_advance():
    write()
    invoices = data("demo", "--rates", "rates", "--usage", "november.csv")["invoices"]
    fees = {"globex": 50_000, "hobby": 0, "initech": 5000, "startup": 5000}
    totals = {each["organization"]: int(each["total"]) for each in invoices}
    assert totals == {name: NOVEMBER[name] + fees[name] for name in NOVEMBER}


@pytest.mark.engine
@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
def test_up_adds_plans_and_removes_only_one_that_nobody_has(sandbox, tmp_path, billing):
    (tmp_path / "project").mkdir()
    stack = Project(sandbox, tmp_path / "project", billing)
    stack.up()
    stack.subscribe("old")
    before, writes = stack.outputs(), len(stack.stripe_writes())
    stack.write(plan=stack.plan + "plans: {pro: {fee: 50, markup: 10%}, spare: {fee: 5}}")
    stack.up()
    assert stack.outputs()["catalogVersion"] == before["catalogVersion"]
    paths = [entry.path for entry in stack.stripe_writes()[writes:]]
    assert paths
    assert not [path for path in paths if "intents" in path or "subscriptions" in path]

    customer = sandbox.stripe.create_customer()
    data("subscribe", "new", customer, "--plan", "pro")
    sandbox.analytics.write("new", "openai", "large", 1_000_000)
    sandbox.clock.advance(3600)
    stack.report()
    assert stack.ledger("SELECT plan, amount FROM charges") == [{"plan": "pro", "amount": "1100"}]

    writes = len(stack.stripe_writes())
    stack.write(plan=stack.plan)
    assert f"pro: 1 on it or moving to it, such as {customer}" in stack.refused()
    stack.write(plan=stack.plan + "plans: {pro: {fee: 50, markup: 200%}}")
    assert "on pro, openai/large" in stack.refused()
    assert len(stack.stripe_writes()) == writes

    data("unsubscribe", "new", "--now")
    stack.write(plan=stack.plan)
    stack.up()
    stack.report()
    stack.pulumi("preview", "--refresh", "--expect-no-changes")


@pytest.mark.engine
def test_the_demo_follows_a_change_in_the_first_second_and_a_downgrade():
    write()
    rows = "01,up,free", "01,up,pro", "02,down,enterprise", "10,down,pro"
    lines = [BLOCKS["csv"].splitlines()[0], *(f"2026-11-{row},acme,chat,10000000" for row in rows)]
    Path("november.csv").write_text("\n".join(lines))
    invoices = data("demo", "--rates", "rates", "--usage", "november.csv")["invoices"]
    totals = {each["organization"]: int(each["total"]) for each in invoices}
    assert totals == {"up": 24_000 - 5000 + 2 * 5000, "down": 22_000 + 50_000 + 5000}
