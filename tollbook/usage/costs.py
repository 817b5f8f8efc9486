"""What the providers charged, from a spreadsheet."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Protocol

from tollbook.catalog import encoding, money
from tollbook.catalog.faults import closest, quoted
from tollbook.errors import TollbookError
from tollbook.usage import cells
from tollbook.usage.tables import Table, bare

Charged = dict[tuple[str, str], Decimal]  # provider and model ("" for all of them) -> minor units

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
# Taken, in this order, only where the file has none of the names above.
_LESSER = {
    "cost": ("costusd", "amountusd", "totalcost", "total"),
    "date": (
        *("usagedate", "usagedateutc", "periodstart", "billingperiod", "billingmonth", "startdate"),
        *("starttime", "invoicedate", "billingdate", "timestamp", "day"),
    ),
}
_DATE_LIKE = re.compile(r".*(date|period|month)(utc)?")
_OTHER_DATE = re.compile("due|paid|payment|update|export|end")
_NEEDS = ("provider", "cost")
_LONG_NUMBER = re.compile(r"[0-9]{1,18}(\.[0-9]{13,60})|[0-9](\.[0-9]{1,60})?[eE]-[0-9]{1,4}")
_FINEST = Decimal("1e-18")


class _Export(NamedTuple):
    name: str
    provider: str
    sign: tuple[str, ...]
    columns: dict[str, str]
    in_cents: bool = False


_EXPORTS = (
    _Export(
        "an OpenAI cost export",
        "openai",
        ("starttime", "amountvalue"),
        {
            "starttime": "date",
            "amountvalue": "cost",
            "amountcurrency": "currency",
            "lineitem": "model",
        },
    ),
    _Export(
        "an Anthropic cost export",
        "anthropic",
        ("usagedateutc", "costusd"),
        {"usagedateutc": "date", "costusd": "cost", "model": "model"},
    ),
    _Export(
        "an Anthropic cost report",
        "anthropic",
        ("startingat", "amount"),
        {"startingat": "date", "amount": "cost", "currency": "currency", "model": "model"},
        in_cents=True,
    ),
)
_KNOWN = {
    *_FIELDS,
    *(name for names in _LESSER.values() for name in names),
    *(name for export in _EXPORTS for name in export.columns),
}


class Costs(Charged):
    layout = "a list of costs"  # what the file was recognised as


class Period(Protocol):
    """A span of Unix seconds that has a name."""

    @property
    def label(self) -> str: ...

    def __contains__(self, moment: int, /) -> bool: ...


def read(path: Path, period: Period, currency: str) -> Costs:
    """Rows for the same model add up, and rows dated outside the period are left out."""
    table = Table(path, _score, _NEEDS)
    dates = cells.Dates(lambda: _every_date(table))
    charged = Costs()
    for line, names, values, separator in table.rows():
        try:
            export, columns = _columns(names)
            if not values:
                continue
            row = {field: _text(field, values[n]) for field, n in columns.items()}
            if export:
                charged.layout = export.name
                if not row["cost"] and not row.get("model"):
                    continue  # a day without usage
                row |= {"provider": export.provider, "model": _model(row.get("model", ""))}
            label = (
                row.get("date")
                if export
                else next(filter(None, (row["provider"], *row.values())), "")
            )
            if (label or "").lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
                continue
            if not row["provider"]:
                raise TollbookError("no provider: every row needs one, so remove any row of totals")
            if "date" in row and int(dates.parse(row["date"]).timestamp()) not in period:
                continue
            named = "usd" if bare(names[columns["cost"]]).endswith("usd") else row.get("currency")
            if named and named.lower() != currency:
                raise TollbookError(
                    f"the currency is {quoted(named)}: convert the costs to {currency}"
                )
            cost = _cost(row["cost"], separator, currency)
            if export and export.in_cents:
                cost = cost.scaleb(-money.minor_digits(currency), money.EXACT)
        except TollbookError as error:
            raise TollbookError(f"{path}:{line}: {error}") from None
        key = row["provider"], row.get("model", "")
        charged[key] = money.EXACT.add(charged.get(key, 0), cost)
    if table.partial:  # a part of the bill would look like a difference from the ledger
        raise TollbookError(f"{path}: {table.partial}")
    if not charged:
        raise TollbookError(f"{path}: there are no costs for {period.label} in this file")
    return charged


def _score(names: Sequence[str]) -> int:
    return sum(bare(name) in _KNOWN for name in names)


@lru_cache(maxsize=64)
def _columns(names: tuple[str, ...]) -> tuple[_Export | None, dict[str, int]]:
    keys = [bare(name) for name in names]
    for export in _EXPORTS:
        if set(export.sign) <= set(keys) and "provider" not in keys:
            return export, {f: keys.index(key) for key, f in export.columns.items() if key in keys}
    columns: dict[str, int] = {}
    for n, (name, key) in enumerate(zip(names, keys, strict=True)):
        if field := _FIELDS.get(key):
            if columns.setdefault(field, n) != n:
                first = quoted(names[columns[field]])
                raise TollbookError(f"columns {first} and {quoted(name)} mean the same: keep one")
        elif key not in _KNOWN and (guess := closest(key, _FIELDS, 0.85)):
            raise TollbookError(f"unknown column {quoted(name)}: did you mean {guess}?")
    for field, lesser in _LESSER.items():
        for key in (key for key in lesser if key in keys):
            columns.setdefault(field, keys.index(key))
    if absent := [field for field in _NEEDS if field not in columns]:
        raise TollbookError(f"no {' and no '.join(absent)} column: every row needs one")
    # Without its date, a row of another month would be added to this one.
    if "date" not in columns and (dated := [key for key in keys if _DATE_LIKE.fullmatch(key)]):
        likely = [key for key in dated if not _OTHER_DATE.search(key)]
        if len(likely) != 1:
            listed = " or ".join(quoted(names[keys.index(key)]) for key in likely or dated)
            raise TollbookError(
                f"{listed} may say which period a cost is for: call the one that does date, or "
                "remove them if none does"
            )
        columns["date"] = keys.index(likely[0])
    return None, columns


def _model(label: str) -> str:
    """An id from OpenAI's `batch | gpt-4o, input` or Anthropic's `Claude Sonnet 4.5`."""
    if claude := re.fullmatch(r"Claude (\w+) (\d+)(?:\.(\d+))?", label):
        family, version = claude[1].lower(), "-".join(filter(None, claude.groups()[1:]))
        return f"claude-{version}-{family}" if int(claude[2]) < 4 else f"claude-{family}-{version}"
    return "" if not label.strip("-") else label.rpartition("|")[2].partition(",")[0].strip()


def _every_date(table: Table) -> Iterator[str]:
    with suppress(TollbookError):
        for _, names, values, _ in table.rows():
            if values and (position := _columns(names)[1].get("date")) is not None:
                yield str(values[position])


def _text(field: str, cell: object) -> str:
    if not isinstance(cell, str | None):
        raise TollbookError(f"{field} must be text or a number")
    if cell and encoding.UNREADABLE in cell:
        raise TollbookError(f"{field}: {quoted(cell)} {encoding.NOT_UTF8}")
    return " ".join((cell or "").replace("\u200b", "").split())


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
    if _LONG_NUMBER.fullmatch(number):  # OpenAI writes 34 digits, and zero as 0E-6176
        major = Decimal(number).quantize(_FINEST, None, money.EXACT).normalize(money.EXACT)
    else:
        major = money.parse_major(number, currency)
    return money.EXACT.multiply(sign * 10 ** money.minor_digits(currency), major)
