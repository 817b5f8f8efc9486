from decimal import Decimal

import openpyxl
import pytest

from tollbook.books.period import Period
from tollbook.errors import TollbookError
from tollbook.usage import costs

NOVEMBER = Period.at("month", 1793664000)
OPENAI = """\
start_time,end_time,amount_value,amount_currency,quantity,line_item,project_id,organization_id
1793664000,1793750400,0E-6176,usd,0.0,"gpt-realtime, cached input",proj_a,org-x
1793664000,1793750400,2.920000000000000000000000000000000,usd,100000.0,"gpt-realtime, input",p,o
1793664000,1793750400,2.72,usd,50000.0,"batch | gpt-realtime, output",proj_a,org-x
1793664000,1793750400,1.5E-7,usd,1,web search tool calls,proj_a,org-x
1793750400,1793836800,,,,,,
1796083200,1796169600,9,usd,1,"gpt-realtime, input",proj_a,org-x
"""
ANTHROPIC = """\
usage_date_utc,model,workspace,context_window,token_type,cost_usd,list_price_usd,cost_type
2026-11-03,Claude Sonnet 4.5,Default,≤ 200k,output,0.75,0.80,token
2026-11-04,Claude Sonnet 4.5,Default,≤ 200k,input_no_cache,0.25,0.30,token
2026-11-04,Claude Haiku 3.5,Default,≤ 200k,output,2,2,token
"""


@pytest.fixture
def read(tmp_path):
    def read(text, currency="usd"):
        (tmp_path / "costs").write_text(text, "utf-8")
        return costs.read(tmp_path / "costs", NOVEMBER, currency)

    return read


def test_openai(read):
    assert read(OPENAI).layout == "an OpenAI cost export"
    assert read(OPENAI) == {
        ("openai", "gpt-realtime"): 564,
        ("openai", "web search tool calls"): Decimal("0.000015"),
    }


def test_anthropic(read):
    assert read(ANTHROPIC) == {
        ("anthropic", "claude-sonnet-4-5"): 100,
        ("anthropic", "claude-3-5-haiku"): 200,
    }
    with pytest.raises(TollbookError, match="costs:2: the currency is 'usd'"):
        read(ANTHROPIC, "eur")


@pytest.mark.parametrize("name", ["Invoice date", "Posting Date", "service_month", "usageDate"])
@pytest.mark.parametrize(
    "dates", [("2026-11-30", "2026-12-31"), ("11/3/2026", "12/31/2026"), ("Nov 2026", "Dec 2026")]
)
def test_any_name_for_the_date_keeps_other_months_out(read, name, dates):
    rows = f"{dates[0]},2027-01-01,acme,100\n{dates[1]},2027-01-01,acme,142.77\n"
    assert read(f"{name},Due date,provider,cost\n{rows}") == {("acme", ""): 10_000}


def test_a_date_that_may_not_be_the_period_s_is_not_guessed(read):
    with pytest.raises(TollbookError, match="'Due date' may say which period"):
        read("Due date,provider,cost\n2026-12-15,acme,1\n")


def test_the_answers_of_the_providers_apis(read):
    days = {
        "openai": '"start_time": 1793664000, "results": [{"amount": {"value": 1.25, '
        '"currency": "usd"}, "line_item": "m, input"}]',
        "anthropic": '"starting_at": "2026-11-03T00:00:00Z", "results": [{"amount": "125.00", '
        '"currency": "USD", "model": "m"}]',
    }
    for provider, day in days.items():
        assert read(f'{{"data": [{{{day}}}], "has_more": false}}') == {(provider, "m"): 125}


def test_a_page_of_costs_is_not_the_whole_bill(read):
    day = '{"starting_at": "2026-11-03", "results": [{"amount": "125", "currency": "USD"}]}'
    first, last = (f'{{"data": [{day}], "has_more": {more}}}\n' for more in ("true", "false"))
    with pytest.raises(TollbookError, match="incomplete: its 'has_more'"):
        read(first)
    assert read(first + last) == {("anthropic", ""): 250}


def test_costs_on_a_second_sheet_are_not_passed_over(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "costs.xlsx"
    book.active.append(["Notes on the cost"])
    for name in ("openai", "anthropic"):
        sheet = book.create_sheet(name)
        sheet.append(["provider", "cost"])
        sheet.append([name, 1])
    book.save(path)
    with pytest.raises(TollbookError, match="The sheet 'anthropic' was not read"):
        costs.read(path, NOVEMBER, "usd")
    del book["anthropic"]
    book.save(path)
    assert costs.read(path, NOVEMBER, "usd") == {("openai", ""): 100}
