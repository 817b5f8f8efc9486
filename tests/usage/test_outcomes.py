"""A million input tokens of gpt-4o are $2.50."""

import pytest

from tests.usage.support import FORMS, row

MILLION = 1_000_000


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("success", True, False), ("ok", 1, 0), ("is_error", "no", "yes"), ("error", None, True)],
)
def test_a_column_of_yes_or_no_says_which_requests_failed(quote, form, column, good, bad):
    rows = [row(inputTokens=MILLION, **{column: answer}) for answer in (good, bad)]
    found = quote(form(rows))
    assert (found.dollars, found.notes("unknown_status")) == ("2.5", {})


def test_a_failure_in_any_column_counts(quote):
    ends = [(200, True), (200, False), (500, True)]
    found = quote([row(inputTokens=MILLION, status=code, success=ok) for code, ok in ends])
    assert found.dollars == "2.5"


def test_the_text_of_an_error_is_billed_and_named(quote):
    found = quote([row(inputTokens=MILLION, status=200, error="client went away")])
    assert (found.dollars, found.notes("unknown_status")) == (
        "2.5",
        {"client went away": "1000000"},
    )


def test_in_a_row_of_totals_failures_are_a_count(quote):
    found = quote([row(inputTokens=MILLION, requests=50, failed=1)])
    assert (found.dollars, found.notes("unused_column")) == ("2.5", {"failed": "1"})


def test_only_a_failed_request_may_lack_its_names(quote, refusal):
    nameless = row(inputTokens=5, status=401) | {"model": "", "organizationId": ""}
    assert quote([row(inputTokens=MILLION, status=200), nameless]).dollars == "2.5"
    assert "usage:2: organizationId: is empty" in refusal([nameless, nameless | {"status": 200}])


def test_langfuse_usage_in_another_unit_is_not_taken_for_tokens(quote):
    seen = {"startTime": "2026-11-03T10:00:00Z", "traceId": "t", "level": "DEFAULT", "userId": "a"}
    rows = [
        seen | {"id": unit, "model": "gpt-4o", "usage": {"input": MILLION, "unit": unit}}
        for unit in ("TOKENS", "CHARACTERS")
    ]
    found = quote(rows)
    assert (found.dollars, found.notes("variant")) == ("2.5", {"characters": "1000000"})


def test_a_total_of_no_requests_is_not_priced_as_one(quote):
    found = quote([row("openai/painter", requests=n) for n in (0, 3, 0)])
    assert found.dollars == "0.12"
