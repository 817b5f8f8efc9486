"""What the providers charged, from a spreadsheet."""

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Protocol

from tollbook.catalog import encoding, moments, money, tables
from tollbook.catalog.faults import closest, quoted
from tollbook.errors import TollbookError

_FIELDS = {
    "provider": "provider",
    "vendor": "provider",
    "model": "model",
    "cost": "cost",
    "amount": "cost",
    "date": "date",
    "period": "date",
    "month": "date",
    "currency": "currency",
}
_NEEDS = ("provider", "cost")

Charged = dict[tuple[str, str], Decimal]  # provider and model ("" for all of them) -> minor units


class Period(Protocol):
    """A span of Unix seconds that has a name."""

    @property
    def label(self) -> str: ...

    def __contains__(self, moment: int, /) -> bool: ...


def read(path: Path, period: Period, currency: str) -> Charged:
    """Rows for the same model add up, and rows dated outside the period are left out."""
    charged: Charged = defaultdict(Decimal)
    for line, names, cells, separator in tables.rows(path, _score, _NEEDS):
        try:
            columns = _columns(names)
            if not cells:
                continue
            row = {field: _text(field, cells[n]) for field, n in columns.items()}
            label = next(filter(None, (row["provider"], *row.values())), "")
            if label.lower().rstrip(":") in ("total", "sum", "grand total"):
                continue
            if not row["provider"]:
                raise TollbookError("no provider: every row needs one, so remove any row of totals")
            if "date" in row and not _dated(row["date"], period):
                continue
            if (row.get("currency") or currency).lower() != currency:
                raise TollbookError(
                    f"the currency is {quoted(row['currency'])}: convert the costs to {currency}"
                )
            cost = _cost(row["cost"], separator, currency)
        except TollbookError as error:
            raise TollbookError(f"{path}:{line}: {error}") from None
        charged[row["provider"], row.get("model", "")] += cost
    if not charged:
        raise TollbookError(f"{path}: there are no costs for {period.label} in this file")
    return charged


def _score(cells: Sequence[str]) -> int:
    return sum(tables.bare(cell) in _FIELDS for cell in cells)


def _columns(names: Sequence[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for n, name in enumerate(names):
        if field := _FIELDS.get(tables.bare(name)):
            if columns.setdefault(field, n) != n:
                first = quoted(names[columns[field]])
                raise TollbookError(f"columns {first} and {quoted(name)} mean the same: keep one")
        elif guess := closest(tables.bare(name), _FIELDS, 0.85):
            raise TollbookError(f"unknown column {quoted(name)}: did you mean {guess}?")
    if absent := [field for field in _NEEDS if field not in columns]:
        raise TollbookError(f"no {' and no '.join(absent)} column: every row needs one")
    return columns


def _text(field: str, cell: object) -> str:
    if not isinstance(cell, str | None):
        raise TollbookError(f"{field} must be text or a number")
    if cell and encoding.UNREADABLE in cell:
        raise TollbookError(f"{field}: {quoted(cell)} {encoding.NOT_UTF8}")
    return " ".join((cell or "").replace("\u200b", "").split())


def _dated(text: str, period: Period) -> bool:
    day = f"{text}-01" if re.fullmatch(r"\d{4}-\d\d", text) else text
    return int(moments.parse_moment(day).timestamp()) in period


def _cost(text: str, separator: str | None, currency: str) -> Decimal:
    """A refund is negative, or in brackets as accountants write it."""
    if not text:
        raise TollbookError("no cost: write 0 if there was none")
    number = re.sub(r"^[-\u2212] ?|^\((.*)\)$", r"\1", text)
    sign = 1 if number == text else -1
    # Where semicolons part the cells the decimal mark is usually a comma, and a point groups.
    if separator == ";" and re.fullmatch(r"\D*[1-9]\d{0,2}\.\d{3}\D*", number):
        raise TollbookError(
            f"{quoted(text)} is ambiguous, as a point separates thousands in many countries: "
            "export the column with two decimal places"
        )
    if separator and re.fullmatch(r"\D*(\d+|\d{1,3}([. ]\d{3})+),(\d{1,2}|\d{4,})\D*", number):
        number = number.replace(".", "").replace(",", ".")
    return sign * money.parse_major(number, currency).scaleb(money.minor_digits(currency))
