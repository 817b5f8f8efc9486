"""Times on the wire, and billing periods counted from an anchor."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

from tollbook.sandbox.stripe.refusal import invalid

HOUR = 3600
DAY = 86400
_THREE_YEARS = {"day": 1095, "week": 156, "month": 36, "year": 3}


def utc(moment: int) -> datetime:
    return datetime.fromtimestamp(moment, UTC)


@lru_cache(maxsize=1024)
def iso(moment: int) -> str:
    return utc(moment).strftime("%Y-%m-%dT%H:%M:%S.000Z")


def from_iso(text: str, param: str = "timestamp") -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or "T" not in text:
        raise invalid(param, f"'{text}' is not an RFC 3339 time")
    return int(moment.timestamp())


def seconds_of_day(hour: int, minute: int, second: int) -> int:
    if not (0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 60):
        raise invalid("time", f"{hour}:{minute}:{second} is not a time of day")
    return hour * HOUR + minute * 60 + second


@dataclass(frozen=True)
class Cycle:
    interval: str
    count: int
    year: int
    month: int
    day: int  # of the month; a shorter month ends on its last day
    second: int  # of the day

    def __post_init__(self) -> None:
        if not 1 <= self.count <= _THREE_YEARS[self.interval]:
            raise invalid("interval_count", "a period lasts from one interval to three years")
        if not 1 <= self.month <= 12 or not 1 <= self.day <= 31:
            raise invalid("billing cycle", "its month or day is out of range")

    @classmethod
    def anchored(cls, interval: str, count: int, anchor: int) -> "Cycle":
        date = utc(anchor)
        return cls(interval, count, date.year, date.month, date.day, anchor % DAY)

    def period(self, moment: int) -> tuple[int, int]:
        """The half-open period that holds `moment`."""
        if self.interval in ("day", "week"):
            length = self.count * DAY * (7 if self.interval == "week" else 1)
            start = moment - (moment - self._months_on(0)) % length
            return start, start + length
        step = self.count * (12 if self.interval == "year" else 1)
        date = utc(moment)
        months = ((date.year - self.year) * 12 + date.month - self.month) // step * step
        if self._months_on(months) > moment:
            months -= step
        return self._months_on(months), self._months_on(months + step)

    def _months_on(self, months: int) -> int:
        return _midnight(self.year * 12 + self.month - 1 + months, self.day) + self.second


@lru_cache(maxsize=1024)
def _midnight(months_since_year_0: int, day: int) -> int:
    year, index = divmod(months_since_year_0, 12)
    day = min(day, monthrange(year, index + 1)[1])
    return int(datetime(year, index + 1, day, tzinfo=UTC).timestamp())
