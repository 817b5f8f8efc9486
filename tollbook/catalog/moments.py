"""Dates and times as people and spreadsheets write them. A time without a zone is UTC."""

import os
import re
from datetime import UTC, datetime, timedelta

from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:^|[ T,]+|(?<=\d)t)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]\.?m\.?)?"
    r" ?(?:z|utc|gmt)? ?(?:([-+]\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO = "write it as 2027-01-31 or 2027-01-31T08:00:00Z"


class Ambiguous(TollbookError):
    """A date whose day and month could be either way round."""


def now() -> datetime:
    """The moment for which dated prices are resolved: `TOLLBOOK_NOW`, or the present."""
    try:
        return parse_moment(text) if (text := os.getenv("TOLLBOOK_NOW")) else datetime.now(UTC)
    except TollbookError as error:
        raise TollbookError(f"TOLLBOOK_NOW: {error}") from None


def label(moment: datetime) -> str:
    """`2027-01-01` at midnight, otherwise the whole time."""
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ").removesuffix("T00:00:00Z")


def shows_day_first(text: str) -> bool | None:
    """Whether a date such as 23/11/2026 puts its day first. None if it does not show."""
    date = re.match(r"\s*(\d\d?)[-/ ](\d\d?)[-/ ]\d{4}", text)
    if date is None or (int(date[1]) > 12) == (int(date[2]) > 12):
        return None
    return int(date[1]) > 12


def parse_moment(text: str, *, day_first: bool | None = None) -> datetime:
    """ISO 8601, Unix time, or any other spelling that can be read in only one way."""
    try:
        moment = _parse(text, day_first)
        if not 1970 <= moment.year < 3000:
            raise TollbookError(f"{quoted(text)} is not a believable time: check the year")
        if moment.tzinfo is UTC:
            return moment
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise TollbookError(f"{quoted(text)} is not a date or time: {_ISO}") from None


def _parse(text: str, day_first: bool | None) -> datetime:
    if text[4:5] == "-":
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    if len(text) > 80:
        raise ValueError
    text = " ".join(text.split())
    if unix := re.fullmatch(r"(\d{10})(?:\.(\d+)|(\d{3}|\d{6}|\d{9}))?", text):
        return _EPOCH + timedelta(0, int(unix[1]), _microseconds(unix[2] or unix[3]))
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        raise TollbookError(
            f"{quoted(text)} looks like a spreadsheet's day number: format the column as a date, "
            "as in 2027-01-31 08:00:00, and export it again"
        )
    if re.match(r"\d{8}(T|$)", text):
        return datetime.fromisoformat(text)
    clock = _CLOCK.search(text)
    day = _day(text[: clock.start()] if clock else text, text, day_first)
    if clock is None:
        return day
    hour = int(clock[1])
    if clock[5]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock[5][0] in "pP")
    offset = timedelta(
        hours=int(clock[6] or 0), minutes=int((clock[6] or "+")[0] + (clock[7] or "0"))
    )
    second, micro = int(clock[3] or 0), _microseconds(clock[4])
    return day.replace(hour=hour, minute=int(clock[2]), second=second, microsecond=micro) - offset


def _microseconds(fraction: str | None) -> int:
    return int((fraction or "")[:6].ljust(6, "0"))


def _day(date: str, text: str, day_first: bool | None) -> datetime:
    date = re.sub(
        r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(st|nd|rd|th)\b", "", date.lower()
    )
    fields = re.split(r"[-/., ]+", date.strip(",. "))
    if len(fields) != 3:
        raise ValueError
    named = [
        (field, number)
        for number, name in enumerate(_MONTHS.split(), 1)
        for field in fields
        if len(field) >= 3 and name.startswith(field)
    ]
    if len(fields[0]) == 4 and fields[0].isdigit():
        month = named[0][1] if named else int(fields[1])
        return datetime(int(fields[0]), month, int(fields[2]), tzinfo=UTC)
    if len(fields[2]) != 4:
        raise TollbookError(f"{quoted(text)} has no four-digit year: {_ISO}")
    if named:
        day = int(fields[1] if fields[0] == named[0][0] else fields[0])
        return datetime(int(fields[2]), named[0][1], day, tzinfo=UTC)
    first, second, year = map(int, fields)
    # Nobody writes the month first with points between the numbers.
    if "." in date or first > 12 or first == second or (day_first and second <= 12):
        return datetime(year, second, first, tzinfo=UTC)
    if second > 12 or day_first is False:
        return datetime(year, first, second, tzinfo=UTC)
    raise Ambiguous(f"{quoted(text)} is ambiguous, day first or month first: {_ISO}")
