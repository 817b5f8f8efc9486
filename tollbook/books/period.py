"""The billing period that a user names."""

import re
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from reporter.periods import DAY, iso, period
from tollbook.errors import TollbookError

_WRITTEN = re.compile(r"([0-9]{4})(?:-([0-9]{1,2})(?:-([0-9]{1,2}))?)?")
_LABEL_LENGTH = {"year": 4, "month": 7, "week": 10, "day": 10}


@dataclass(frozen=True)
class Period:
    interval: str
    start: int
    end: int  # exclusive
    began: int | None = field(default=None, compare=False)  # before a new billing day cut it
    gaps: tuple[tuple[int, int], ...] = ()  # when the customer had another billing day

    @classmethod
    def at(cls, interval: str, moment: int) -> "Period":
        return cls(interval, *period(interval, moment))

    @classmethod
    def parse(cls, text: str, interval: str, now: int) -> "Period":
        """`current`, `last`, or a date that is at least as fine as the plan's interval."""
        current = cls.at(interval, now)
        if text == "current":
            return current
        if text == "last":
            return cls.at(interval, current.start - 1)
        fields = (
            [int(n) for n in found.groups() if n] if (found := _WRITTEN.fullmatch(text)) else []
        )
        try:
            if len(fields) < len(current.label.split("-")) or fields[0] < 1970:
                raise ValueError
            year, month, day = [*fields, 1, 1][:3]
            named = cls.at(interval, int(datetime(year, month, day, tzinfo=UTC).timestamp()))
        except ValueError:
            raise TollbookError(
                f"--period {text!r} does not name a {interval}, which is what the plan bills by: "
                f"write it like {current.label}, or as `last` or `current`."
            ) from None
        if named.start > now:
            raise TollbookError(f"--period {text} has not begun: today is {date(now)}.")
        return named

    @property
    def label(self) -> str:
        return label(self.interval, self.key)

    @property
    def key(self) -> int:
        """What the ledger knows it by."""
        return self.began or self.start

    @property
    def named(self) -> "Period":
        """The calendar period in which it begins."""
        return Period.at(self.interval, self.key)

    @property
    def days(self) -> range:
        return range(self.start // DAY * DAY, self.end, DAY)

    @property
    def stretches(self) -> list[tuple[int, int]]:
        edges = [self.start, *(edge for gap in self.gaps for edge in gap), self.end]
        return list(zip(edges[::2], edges[1::2], strict=True))

    def joined(self, later: "Period") -> "Period":
        gap = [(self.end, later.start)] if self.end < later.start else []
        return replace(self, end=later.end, gaps=(*self.gaps, *gap))

    def __contains__(self, moment: int) -> bool:
        return any(start <= moment < end for start, end in self.stretches)

    def as_json(self) -> dict[str, str]:
        return {"name": self.label, "start": iso(self.start), "end": iso(self.end)}


def label(interval: str, start: int) -> str:
    """What `--period` calls the period that begins then."""
    return iso(period(interval, start)[0])[: _LABEL_LENGTH[interval]]


def date(moment: int) -> str:
    return iso(moment)[:10]


def minute(moment: int) -> str:
    return iso(moment)[:16].replace("T", " ")
