import json
from pathlib import Path

import pytest

from tests.usage.support import DAY, row

ROW = row(inputTokens=1_000_000)  # $2.50


@pytest.mark.parametrize(
    ("key", "first", "last"),
    [
        ("has_more", {"has_more": True, "next_page": "p2"}, {"has_more": False, "next_page": "p3"}),
        ("next_page", {"next_page": "p2"}, {"next_page": None}),
        ("nextPageToken", {"nextPageToken": "p2"}, {}),
        ("cursor", {"meta": {"cursor": "p2"}}, {"meta": {}}),
        ("totalPages", *({"meta": {"page": n, "totalPages": 2}} for n in (2, 1))),
        ("total_pages", *({"page": n, "total_pages": 2} for n in (1, 2))),
        (
            "total_count",
            *({"result_info": {"page": n, "per_page": 1, "total_count": 2}} for n in (1, 2)),
        ),
    ],
)
def test_missing_pages_are_named(quote, key, first, last):
    pages = [{"data": [ROW]} | first, {"data": [ROW]} | last]
    for one in (pages[:1], json.dumps(pages[0], indent=1), [{"result": pages[0]}]):
        assert quote(one).notes("missing_pages") == {key: "0"}
    assert "The file is incomplete" in quote(pages[:1]).text
    for both in (pages, json.dumps(pages, indent=1)):
        assert (quote(both).dollars, quote(both).notes("missing_pages")) == ("5", {})


def test_a_row_is_no_page(quote):
    assert not quote([ROW | {"has_more": True, "tags": ["a"]}]).notes("missing_pages")


def test_add_says_that_pages_are_missing(run):
    Path("page").write_text(json.dumps({"data": [ROW], "has_more": True}))
    assert "The file is incomplete" in run("add", "--from", "page")[1]


def test_a_second_list_of_rows_is_named(quote):
    priced = quote([{"november": [ROW], "december": [ROW], "errors": [{"code": 1}]}])
    assert (priced.dollars, priced.notes("other_list")) == ("2.5", {"december": "0"})


@pytest.mark.parametrize(
    ("beside", "words"),
    [
        ({"outputTokens": 7}, ()),
        ({"total_tokens": 2_000_000}, ()),
        ({"request_id": "of-the-answer"}, ()),
        ({"requests": 2}, ()),
        ({"out": 7}, ("--column", "out=outputTokens")),
    ],
)
def test_rows_do_not_inherit_a_total_or_an_id(quote, beside, words):
    long = row("openai/gpt-5.4", inputTokens=400_000, **dict.fromkeys(words and ["out"], 0))
    undated = {key: value for key, value in long.items() if key not in ("timestamp", "out")}
    priced = quote([{"date": DAY, **beside, "data": [long, undated]}], *words)
    assert (priced.dollars, priced.notes("unexplained_total")) == ("4", {})
