"""`--column` and `--set`."""

import pytest

from tests.usage.support import DAY, as_csv, row

FOREIGN = f"Usage report\nwhen;Kunde;engine;n in;n out\n{DAY};a;gpt-4o;100000;5000\n"
MAPPED = ["when=timestamp", "kunde=org", "engine=model", "n in=input", "n out=outputTokens"]
COLUMNS = [word for pair in MAPPED for word in ("--column", pair)]


@pytest.mark.parametrize("provider", ["openai", "auto"])
def test_a_file_with_none_of_our_names(quote, provider):
    result = quote(FOREIGN, *COLUMNS, "--set", f"provider={provider}")
    assert (result.dollars, result.data["source"]["organization_columns"]) == ("0.3", ["Kunde"])


def test_nested_values_and_a_block_under_another_name(quote):
    event = {
        "time": DAY,
        "who": {"id": "a"},
        "data": {"model": "gpt-4o", "n": {"prompt_tokens": 4}},
    }
    words = ["--column", "who.id=org", "--column", "data.model=model", "--column", "data.n=usage"]
    for content in [event], as_csv([event]):
        assert quote(content, *words, "--set", "provider=openai").quantities == {"input": 4}


def test_a_chosen_column_displaces_the_usual_one_which_is_then_named(quote):
    result = quote([row(inputTokens=5, billable=3)], "--column", "billable=inputTokens")
    assert (result.quantities, result.notes("unused_column")) == (
        {"input": 3},
        {"inputTokens": "5"},
    )


def test_a_column_can_be_ignored(quote, refusal):
    rows = [row(inputTokens=5, output="an answer", variant="b")]
    assert "--column 'output=outputTokens', or map it to ignore" in refusal(rows)
    words = "--column", "output=ignore", "--column", "variant=ignore"
    assert quote(rows, *words).quantities == {"input": 5}


def test_set_fills_only_what_is_empty(quote):
    rows = as_csv([row(inputTokens=1), row(inputTokens=1, organizationId="")])
    result = quote(rows, "--set", "org=b", "--set", "provider=google")
    assert (result.organizations, result.held) == (["a", "b"], [])
    assert list(result.notes("unused_value")) == ["provider"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--column team", "write NAME=FIELD"),
        (
            "--column organizationId=team",
            "the file's column comes first, as in team=organizationId",
        ),
        ("--column n=inputTokns", "did you mean inputTokens?"),
        ("--column absent=output", "there is no column 'absent'. The columns are 'timestamp'"),
        ("--column absent=model", "there is no column 'absent'"),
        ("--column n=input --column n=output", "two meanings"),
        ("--column n=input --column inputTokens=input", "mean the same"),
        ("--set provider", "write FIELD=VALUE"),
        ("--set requestId=1", "the same in every row"),
        ("--set outputTokens=many", ":2: --set outputTokens: 'many' is not a number"),
    ],
)
def test_a_mistaken_option(refusal, words, cause):
    assert cause in refusal(as_csv([row(inputTokens=1, n=2)]), *words.split())


def test_a_missing_column_is_explained_with_the_options(refusal):
    said = refusal(f"date,team,model,inputTokens\n{DAY},a,gpt-4o,1\n")
    assert "no organizationId and no provider column" in said
    assert "--column NAME=organizationId" in said
    assert "'date', 'team', 'model', 'inputTokens'" in said


def test_a_lesser_name_is_read_and_that_is_said(quote):
    result = quote(as_csv([row(inputTokens=8, generated_tokens=1)]))
    assert result.quantities == {"input": 8, "output": 1}
    assert "'generated_tokens' is outputTokens" in result.text


@pytest.mark.parametrize("month", ["2026-11", "Nov 2026", "November-2026"])
def test_a_month_is_a_date(quote, month):
    totals = row(inputTokens=1_000_000, requests=10)
    assert quote([totals | {"timestamp": month}]).data == quote([totals]).data


def test_a_thirteenth_month_is_refused_as_written(refusal):
    assert "'2026-13' is not a date" in refusal([row(inputTokens=1) | {"timestamp": "2026-13"}])
