"""Values from cells, as people and spreadsheets write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from functools import cached_property, lru_cache, partial
from itertools import repeat
from operator import attrgetter, itemgetter

from tollbook.catalog import encoding, moments, money
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError

_ZERO = Decimal(0)
_LARGEST = 10**18
_DECIMAL_COMMA = r"\d+,(\d{1,2}|\d{4,})|0,\d+|\d{1,3}([. ]\d{3})+,\d+"
_ABSENT = frozenset({"", "null", "none", "n/a", "-", "\\n"})
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False)
_MONTH = re.compile(r"\d{4}-\d\d|[A-Za-z]{3,9}[- ]\d{4}")
_TOTAL = re.compile(r"(.* )?(sub-?)?totals?( .*)?:?|sum:?", re.IGNORECASE)


def absent(text: str) -> bool:
    return text.strip().lower() in _ABSENT


def says_total(text: str) -> bool:
    return len(text) < 100 and _TOTAL.fullmatch(text.strip()) is not None


@lru_cache(maxsize=1 << 16)
def parse_name(text: str) -> str:
    text = text.strip()
    if not text.isascii():
        if encoding.UNREADABLE in text or re.search("[\ud800-\udfff]", text):
            raise TollbookError(f"{quoted(text)} {encoding.NOT_UTF8}")
        text = text.strip("\u200b\ufeff")
    if not text:
        raise TollbookError("is empty: every row needs one")
    return text


def flag(text: str) -> bool | None:
    """None for anything but a usual way to write true or false."""
    return _FLAGS.get(text.strip().lower())


def parse_flag(text: str) -> bool | None:
    if flag(text) is None and not absent(text):
        raise TollbookError(f"{quoted(text)} must be true or false")
    return flag(text)


@lru_cache(maxsize=256)
def is_cache_hit(text: str) -> bool:
    """True, or the id of the request whose answer was reused. Helicone's id for none is zeros."""
    said = flag(text)
    return said if said is not None else not absent(text) and bool(text.strip("0- "))


def parse_band(text: str) -> bool | None:
    """Whether a context band, such as `≤ 200k` or `200k-1M`, is the long one."""
    if absent(text) or text.strip() == "not_available":
        return None
    band = re.fullmatch(r"(\D*?|0-)\d+[km]( ?[-\u2013] ?\d+[km]|\+)?", text.strip().lower())
    return bool(band[2] or re.search("[>≥]", band[1])) if band else parse_flag(text)


@lru_cache(maxsize=1024)
def parse_features(text: str) -> tuple[str, ...]:
    return tuple(sorted(set(re.findall(r"[^\s,;|+]+", re.sub(r"""[\[\]"']""", "", text)))))


def parse_count(separator: str | None, text: str) -> int:
    """A whole number from a cell. `separator` is the CSV file's; None where there is none."""
    digits = (text := text.strip()).removesuffix(".0")
    if digits.isdigit() and digits.isascii() and len(digits) < 19:
        return int(digits)
    # Where commas part the cells, the decimal mark is a point, and a count has no fraction.
    if separator == "," and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", "")
    number = _number(text, separator, point_may_group=separator is not None)
    if number != int(number):
        raise TollbookError(f"{quoted(text)} is not a whole number")
    return int(number)


def parse_counts(separator: str | None, texts: Sequence[str]) -> list[int]:
    """A whole column, which is much quicker where it is nothing but digits."""
    digits = "".join(texts)
    if digits.isascii() and digits.encode().isdigit() and len(digits) < 19 * len(texts):
        try:
            counts = list(map(int, texts)) if all(texts) else [int(text or 0) for text in texts]
            if max(counts) < _LARGEST:
                return counts
        except ValueError:
            pass
    return [parse_count(separator, text) if text else 0 for text in texts]


def parse_seconds(separator: str | None, text: str) -> Decimal:
    return _number(text.strip(), separator, point_may_group=separator == ";") if text else _ZERO


def _number(text: str, separator: str | None, *, point_may_group: bool) -> Decimal:
    if absent(text):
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


class Dates:
    """One file's dates. `03/11/2026` is read if the others show whether the day comes first."""

    def __init__(self, every: Callable[[], Iterable[str]]) -> None:
        self._every = every

    def parse(self, text: str) -> datetime:
        """A month stands for its first day."""
        try:
            return moments.parse_moment(text.strip())
        except moments.Ambiguous:
            return moments.parse_moment(text.strip(), day_first=self.day_first)
        except TollbookError:
            if _MONTH.fullmatch(month := text.strip()):
                day = f"{month}-01" if month[0].isdigit() else f"1 {month}"
                with suppress(TollbookError):
                    return moments.parse_moment(day)
            raise

    def parse_all(self, texts: Sequence[str]) -> list[datetime]:
        """A whole column, which is much quicker where it is all ISO 8601 in UTC."""
        try:
            if set(map(itemgetter(4), texts)) == {"-"} and "1970" < min(texts) <= max(texts) < "3":
                read = list(map(datetime.fromisoformat, texts))
                zones = set(map(attrgetter("tzinfo"), read))
                if zones == {UTC}:
                    return read
                if zones == {None}:
                    return list(map(datetime.combine, read, map(datetime.time, read), repeat(UTC)))
        except (ValueError, IndexError):
            pass
        return list(map(self.parse, texts))

    @cached_property
    def day_first(self) -> bool | None:
        orders = set(map(moments.shows_day_first, self._every())) - {None}
        return orders.pop() if len(orders) == 1 else None


def each(parse: Callable[..., object], *given: object) -> Callable[[Sequence[str]], list[object]]:
    """A reader of a column, from a reader of a cell."""
    read = partial(parse, *given) if given else parse
    return lambda texts: list(map(read, texts))
