"""Workbooks, compressed files and documents, and what takes a whole file to decide."""

import gzip
import io
import json
import zipfile
from datetime import datetime

import pytest
from openpyxl import Workbook

from tests.usage.support import FORMS, as_csv, row
from tollbook.usage import unpacking

HEADER = list(row(inputTokens=0))
CELLS = [datetime.fromisoformat("2026-11-03 10:00"), 1001, "openai", "gpt-4o", 1500.0]


def workbook(edit=lambda xml: xml, **sheets):
    book, saved, edited = Workbook(), io.BytesIO(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for cells in rows:
            sheet.append(cells)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if "sheets/" in name else old.read(name))
    return edited.getvalue()


def test_a_workbook_is_read_from_the_sheet_that_has_the_header(quote):
    rows = [
        ["November"],
        [],
        HEADER,
        CELLS,
        [],
        [*CELLS, None, 7],
        ["Total", None, None, None, 3],
    ]
    result = quote(workbook(Cover=[["Usage"]], Data=rows))
    assert (result.quantities, result.organizations) == ({"input": 3000}, ["1001"])
    assert list(result.notes("other_sheet")) == ["Cover"]
    assert result.notes("unused_column") == {"column 7": "7"}
    assert "on line 7" in result.text


def test_a_formula_counts_as_its_saved_value_and_never_as_zero(quote, refusal):
    rows = [HEADER, CELLS, [*CELLS[:4], "=2*50"]]
    assert "usage:3: inputTokens: '=(formula with no saved value)'" in refusal(workbook(Data=rows))

    def calculated(xml):
        return xml.replace(b"</f><v />", b"</f><v>100</v>").replace(
            b"</f><v></v>", b"</f><v>100</v>"
        )

    assert quote(workbook(calculated, Data=rows)).quantities == {"input": 1600}


def test_a_wrong_size_in_a_workbook_loses_no_rows(quote):
    book = workbook(lambda xml: xml.replace(b"A1:E3", b"A1:A1"), Data=[HEADER, CELLS, CELLS])
    assert quote(book).quantities == {"input": 3000}


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda xml: xml[: len(xml) * 3 // 4], "cannot be read"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "cannot be read"),
        (lambda xml: xml.replace(b'<row r="2"', b'<row r="999999999"'), "more than 1,048,576 rows"),
    ],
)
def test_a_damaged_workbook(refusal, edit, cause):
    assert cause in refusal(workbook(edit, Data=[HEADER, CELLS]))


def test_what_unpacks_past_the_limit_is_refused_before_it_is_parsed(refusal, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED", 2 * unpacking.MB)
    padding = b" " * 3 * unpacking.MB
    book = workbook(lambda xml: xml + padding, Data=[HEADER, CELLS])
    for content in gzip.compress(b"no header" + padding), book:
        assert "usage: this file unpacks to more than 2 MB" in refusal(content)


def test_a_compressed_file_that_was_cut_short(refusal):
    assert "damaged or cut short" in refusal(
        gzip.compress(as_csv([row(inputTokens=1)]).encode())[:-9]
    )


@pytest.mark.parametrize(
    ("telling", "months"),
    [("11/23/2026 10:00", ["2026-11-01"]), ("23/11/2026", ["2026-03-01", "2026-11-01"])],
)
def test_any_row_settles_the_order_of_day_and_month(quote, telling, months):
    dates = [*["11/3/2026 10:00"] * 600, telling]
    result = quote(as_csv([row(timestamp=date, inputTokens=1) for date in dates]))
    assert [invoice["period_start"] for invoice in result.data["invoices"]] == months


@pytest.mark.parametrize("others", [[], ["11/23/2026", "23/11/2026"]])
def test_an_order_that_no_row_settles_is_refused(refusal, others):
    rows = [row(timestamp=date, inputTokens=1) for date in ["11/3/2026", *others]]
    assert "usage:2: timestamp: '11/3/2026' is ambiguous" in refusal(as_csv(rows))


@pytest.mark.parametrize(("form", "line"), [*zip(FORMS.values(), [1402, 701, 5604], strict=True)])
def test_the_first_fault_is_reported_on_its_own_line(refusal, form, line):
    good = row(inputTokens=1, note="two\nlines")
    rows = [*[good] * 700, good | {"inputTokens": "x"}, good | {"timestamp": "y"}]
    assert refusal(form(rows)).startswith(f"usage:{line}: inputTokens: 'x' is not a number")


def test_rows_that_share_a_line_are_numbered(refusal):
    rows = [row(inputTokens=1), row(inputTokens=-1)]
    assert refusal(json.dumps(rows)).startswith("usage:1: row 2: inputTokens: '-1' is negative")


def test_a_row_s_own_list_does_not_make_it_an_envelope(quote):
    answer = row(data=[{"index": 0, "model": "x"}], usage={"prompt_tokens": 8})
    assert quote([answer]).quantities == {"input": 8}
