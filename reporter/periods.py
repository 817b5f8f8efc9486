"""Billing periods and times, in Unix seconds."""

import math
from calendar import monthrange
from datetime import UTC, datetime
from functools import lru_cache

MINUTE = 60
HOUR = 3600
DAY = 86400


def period(interval: str, moment: int) -> tuple[int, int]:
    """The half-open UTC calendar period that holds `moment`. A week begins on Monday."""
    return _period(interval, moment // DAY)


@lru_cache(maxsize=256)
def _period(interval: str, day: int) -> tuple[int, int]:
    if interval == "day":
        return day * DAY, (day + 1) * DAY
    date = datetime.fromtimestamp(day * DAY, UTC)
    if interval == "week":
        monday = day - date.weekday()
        return monday * DAY, (monday + 7) * DAY
    if interval == "month":
        start = date.replace(day=1)
        end = start.replace(year=start.year + start.month // 12, month=start.month % 12 + 1)
    else:
        start = date.replace(month=1, day=1)
        end = start.replace(year=start.year + 1)
    return int(start.timestamp()), int(end.timestamp())


def cycle(interval: str, anchor: int | None, moment: int) -> tuple[int, int]:
    """The same for a subscription whose periods begin at `anchor`, as Stripe counts them."""
    if anchor is None:
        return period(interval, moment)
    first, after = period(interval, moment)
    start = _anchored(interval, anchor, first)
    if start <= moment:
        return start, _anchored(interval, anchor, after)
    return _anchored(interval, anchor, period(interval, first - 1)[0]), start


@lru_cache(maxsize=1024)
def _anchored(interval: str, anchor: int, calendar_start: int) -> int:
    """When a period begins within a calendar period. The 31st is a shorter month's last day."""
    if interval in ("day", "week"):
        return calendar_start + anchor - period(interval, anchor)[0]
    at, within = (datetime.fromtimestamp(each, UTC) for each in (anchor, calendar_start))
    month = within.month if interval == "month" else at.month
    day = min(at.day, monthrange(within.year, month)[1])
    return int(at.replace(year=within.year, month=month, day=day).timestamp())


def later(moment: int, duration: str) -> int:
    """After a duration such as "12 months". The 31st is a shorter month's last day."""
    number, unit = duration.removesuffix("s").split()
    if unit in ("day", "week"):
        return moment + int(number) * (7 if unit == "week" else 1) * DAY
    at = datetime.fromtimestamp(moment, UTC)
    years, month = divmod(at.month - 1 + int(number) * (12 if unit == "year" else 1), 12)
    first = datetime(at.year + years, month + 1, 1, tzinfo=UTC)
    return _anchored("month", moment, int(first.timestamp()))


@lru_cache(maxsize=256)
def iso(moment: int) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def from_iso(text: str) -> int:
    """Rounded up, so that an event stamped with it is never before the moment itself."""
    return math.ceil(datetime.fromisoformat(text).timestamp())
