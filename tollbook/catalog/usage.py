"""Usage files: one request a row, as CSV or JSON Lines."""

import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from decimal import Decimal
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from reporter.rating import statuses
from tollbook.catalog import encoding, money, tables
from tollbook.catalog.faults import closest, quoted
from tollbook.catalog.moments import parse_moment
from tollbook.errors import TollbookError

_ZERO = Decimal(0)
_LARGEST = 10**18
_DECIMAL_COMMA = r"\d+,(\d{1,2}|\d{4,})|0,\d+|\d{1,3}([. ]\d{3})+,\d+"
_ABSENT = frozenset({"null", "none", "n/a", "-", "\\n"})


class Usage(NamedTuple):
    """One request, or the total of several."""

    timestamp: datetime  # UTC
    organization: str
    provider: str
    model: str
    input_tokens: int = 0
    output_tokens: int = 0
    compute_seconds: Decimal = _ZERO
    cached_input_tokens: int = 0
    cache_write_tokens: int = 0
    audio_seconds: Decimal = _ZERO
    characters: int = 0
    features: tuple[str, ...] = ()
    status: str = ""
    requests: int = 1
    long: bool | None = None  # the context band, if the source says; else the mean request decides

    @property
    def failed(self) -> bool:
        return statuses.failed(self.status)


# In the order of Usage's fields: the documented name, then others that gateways use.
_COLUMNS = (
    ("timestamp",),
    ("organizationId", "organization", "organisationId", "organisation", "orgId", "org"),
    ("provider",),
    ("model",),
    ("inputTokens", "promptTokens"),
    ("outputTokens", "completionTokens"),
    ("computeSeconds",),
    ("cachedInputTokens", "cachedTokens", "cacheReadTokens", "cacheReadInputTokens"),
    ("cacheWriteTokens", "cacheCreationInputTokens"),
    ("audioSeconds",),
    ("characters",),
    ("features",),
    ("status",),
)
_REQUIRED = range(4)
_QUANTITIES = range(4, 11)
_FIELDS = {name.lower(): field for field, names in enumerate(_COLUMNS) for name in names}
# Not read as they stand: in a log, `input` may be the prompt and `compute` may be milliseconds.
_SHORTHAND = {
    short: column
    for column, shorts in {
        "inputtokens": "input tokensin tokensinput",
        "outputtokens": "output tokensout tokensoutput",
        "computeseconds": "compute computems computetime",
        "cachedinputtokens": "cachedinput",
        "cachewritetokens": "cachewrite",
        "audioseconds": "audio audiominutes",
        "characters": "chars",
    }.items()
    for short in shorts.split()
}
_MEASURED = re.compile("token|second|character|^usage$|^quantity$")
_BLANK = list(Usage(datetime.fromisoformat("1970-01-01T00:00Z"), "", "", ""))

_Layout = list[tuple[int, int, Callable[[str], Any]]]  # cell, field, reader


def read_usage(path: Path | str) -> Iterator[Usage]:
    """Stream a file's requests. The first bad row raises, naming its line and column."""
    header: Sequence[str] = ()
    layout: _Layout = []
    for line, names, cells, separator in tables.rows(Path(path), _header_score):
        column = ""
        try:
            if names is not header:
                header, layout = names, _layout(names, separator)
            if not cells:
                continue
            values: list[Any] = _BLANK.copy()
            for cell, field, read in layout:
                column = names[cell]
                text = cells[cell]
                if not isinstance(text, str):
                    text = _json_text(text, listed=read is parse_features)
                values[field] = read(text.strip())
        except TollbookError as error:
            where = f"{path}:{line}: {column.strip()}" if column else f"{path}:{line}"
            raise TollbookError(f"{where}: {error}") from None
        yield Usage._make(values)


def _header_score(cells: Sequence[str]) -> int:
    return sum(tables.bare(cell) in _FIELDS for cell in cells)


@lru_cache(maxsize=256)
def _layout(names: tuple[str, ...], separator: str | None) -> _Layout:
    cells: dict[int, int] = {}
    for cell, name in enumerate(names):
        field = _FIELDS.get(tables.bare(name))
        if field is not None and cells.setdefault(field, cell) != cell:
            raise TollbookError(
                f"columns {quoted(names[cells[field]])} and {quoted(name)} mean the same: keep one"
            )
    missing = {
        _COLUMNS[f][0].lower(): _COLUMNS[f][0] for f in range(len(_COLUMNS)) if f not in cells
    }
    # A misspelt quantity would otherwise count as zero.
    for name in (name for name in names if tables.bare(name) not in _FIELDS):
        guess = _SHORTHAND.get(tables.bare(name)) or closest(tables.bare(name), missing, 0.85)
        if guess and guess in missing:
            raise TollbookError(f"unknown column {quoted(name)}: did you mean {missing[guess]}?")
        if _MEASURED.search(tables.bare(name)) and cells.keys().isdisjoint(_QUANTITIES):
            wanted = ", ".join(_COLUMNS[field][0] for field in _QUANTITIES)
            raise TollbookError(f"unknown column {quoted(name)}: the quantities are {wanted}")
    if absent := [_COLUMNS[field][0] for field in _REQUIRED if field not in cells]:
        raise TollbookError(f"no {' and no '.join(absent)} column: every row needs one")
    count, seconds = partial(parse_count, separator), partial(parse_seconds, separator)
    readers: list[Callable[[str], Any]] = [parse_moment, _name, _name, _name, count, count, seconds]
    readers += [count, count, seconds, count, parse_features, str]
    return [(cell, field, readers[field]) for field, cell in cells.items()]


def _json_text(value: object, *, listed: bool) -> str:
    if value is None:
        return ""
    if listed and isinstance(value, list) and all(isinstance(entry, str) for entry in value):
        return ",".join(value)
    raise TollbookError("must be text or a number")


def _name(text: str) -> str:
    if not text:
        raise TollbookError("is empty: every row needs one")
    if not text.isascii():
        if encoding.UNREADABLE in text or re.search("[\ud800-\udfff]", text):
            raise TollbookError(f"{quoted(text)} {encoding.NOT_UTF8}")
        return text.strip("\u200b\ufeff")
    return text


def parse_features(text: str) -> tuple[str, ...]:
    return tuple(sorted(set(re.findall(r"[^\s,;|+]+", text)))) if text else ()


def parse_count(separator: str | None, text: str) -> int:
    """A whole number from a cell. `separator` is the CSV file's; None where there is none."""
    if text.isdigit() and text.isascii() and len(text) < 19:
        return int(text)
    # Where commas part the cells, the decimal mark is a point, and a count has no fraction.
    if separator == "," and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", "")
    number = _number(text, separator, point_may_group=separator is not None)
    if number != int(number):
        raise TollbookError(f"{quoted(text)} is not a whole number")
    return int(number)


def parse_seconds(separator: str | None, text: str) -> Decimal:
    return _number(text, separator, point_may_group=separator == ";") if text else _ZERO


def _number(text: str, separator: str | None, *, point_may_group: bool) -> Decimal:
    if not text or text.lower() in _ABSENT:
        return _ZERO
    if point_may_group and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise TollbookError(
            f"{quoted(text)} is ambiguous, as a point separates thousands in many countries: "
            "export the column without thousands separators, and not with three decimal places"
        )
    short = re.fullmatch(r"[1-9][.,]?(\d*)E\+(\d\d?)", text) if separator else None
    if short and int(short[2]) > len(short[1]):
        raise TollbookError(
            f"{quoted(text)} was shortened by a spreadsheet and may have lost digits: format the "
            "column as a number and export it again"
        )
    plain = " ".join(text.split())
    if separator and re.fullmatch(_DECIMAL_COMMA, plain):
        plain = re.sub("[. ]", "", plain).replace(",", ".")
    number = money.parse_number(plain)
    if number >= _LARGEST:
        raise TollbookError(f"{quoted(text)} is too large: the limit is 10^18")
    return number
