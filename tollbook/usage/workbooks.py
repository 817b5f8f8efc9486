"""The sheets of an .xlsx workbook, as rows of text."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import date
from decimal import Decimal
from itertools import islice
from typing import Any

from tollbook.errors import TollbookError
from tollbook.usage.unpacking import Source

MAGIC = b"PK\x03\x04"
# Stands for a formula that no spreadsheet has calculated, so that it is never taken for zero.
UNCALCULATED = "=(formula with no saved value)"

_MAX_ROWS = 1_048_576


class Workbook:
    def __init__(self, source: Source, files: ExitStack) -> None:
        self._source, self._files = source, files
        with _readable(), source.open() as file, zipfile.ZipFile(file) as archive:
            source.check_unpacked(sum(member.file_size for member in archive.infolist()))
        self._book = self._load(values=False)
        self.sheets: list[str] = [sheet.title for sheet in self._book.worksheets]

    def rows(self, sheet: str) -> Iterator[list[str]]:
        """Every row from the first, blank ones too, without the empty cells at its end."""
        saved: Iterator[tuple[Any, ...]] | None = None
        for number, row in enumerate(_cells(self._book, sheet)):
            if saved is None and any(cell.data_type == "f" for cell in row):
                saved = islice(_cells(self._load(values=True), sheet), number, None)
            values = row if saved is None else next(saved)
            texts = [_text(cell, value) for cell, value in zip(row, values, strict=True)]
            while texts and not texts[-1]:
                texts.pop()
            yield texts

    def _load(self, *, values: bool) -> Any:
        from openpyxl import load_workbook

        file = self._files.enter_context(self._source.open())
        with _readable():
            return load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _cells(book: Any, name: str) -> Iterator[tuple[Any, ...]]:
    sheet = book[name]
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    rows = sheet.iter_rows()
    for _ in range(0, _MAX_ROWS + 1, 256):
        with _readable():
            some = list(islice(rows, 256))
        if not some:
            return
        yield from some
    raise TollbookError(f"a sheet has more than {_MAX_ROWS:,} rows, which is a workbook's limit")


def _text(written: Any, saved: Any) -> str:
    value = saved.value
    if value is None:
        return UNCALCULATED if written.data_type == "f" and saved.data_type != "str" else ""
    if isinstance(value, float):
        return format(Decimal(f"{value:.15g}"), "f")  # a spreadsheet keeps 15 digits
    return value.isoformat() if isinstance(value, date) else str(value)


@contextmanager
def _readable() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except TollbookError:
        raise
    except Exception:  # openpyxl lets out whatever a damaged part makes its parsers raise
        raise TollbookError(
            "this file is a workbook that cannot be read, or another kind of zip archive: "
            "unpack it, or save it as .xlsx or CSV"
        ) from None
