"""What the demo plays: rates, requests, and when things happen. All checked before it starts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from reporter.periods import DAY, period
from tollbook.books.period import Period, date
from tollbook.catalog import Catalog, enrolling, load
from tollbook.catalog.faults import quoted
from tollbook.catalog.usage import Usage
from tollbook.demo.gateway import column_map, data_point, extra_columns, requests_in
from tollbook.demo.synthetic import synthetic_usage
from tollbook.errors import TollbookError
from tollbook.template.project import shipped
from tollbook.usage.reading import Reading, UsageFile

_YEARS = range(1971, 2100)  # Analytics Engine's times have 32 bits
_LONGEST = 5 * 366 * DAY


@dataclass(frozen=True)
class Scenario:
    rates: Path
    catalog: Catalog  # as it stands when the first period starts
    requests: list[Usage]
    points: list[dict[str, Any]]
    columns: dict[str, Any]  # where the points have their details and counts
    periods: list[Period]  # those with requests, in order
    usage_file: Path | None  # None: the requests are synthetic
    sample: bool  # the rates are the demo's own copy, so it may change them
    reading: Reading | None = None  # of the usage file
    first_plans: dict[str, str] = field(default_factory=dict)  # by organization
    changes: Sequence[tuple[int, str, str]] = ()  # when an organization asks for which plan

    @property
    def request_count(self) -> int:
        return sum(row.requests for row in self.requests)

    @property
    def start(self) -> int:
        return int(self.catalog.at.timestamp())


def scenario(rates: Path | None, file: UsageFile | None, scratch: Path) -> Scenario:
    usage = file.path if file else None
    sample = rates is None and usage is None
    rates = rates or (None if sample else _own_rates()) or _copy_shipped(scratch)
    today = load(rates)
    interval = today.plan.interval
    reading = file.read(today) if file else None
    requests = list(reading or ())
    if requests:
        first = _checked_start(requests, usage)
    else:
        first = period(interval, int(today.at.timestamp()))[0] - 1
    start, end = period(interval, first)
    catalog = load(rates, datetime.fromtimestamp(start, UTC))
    if not usage:
        requests = synthetic_usage(catalog, start, end)
    extra = extra_columns(requests)
    points = [data_point(each, extra) for row in requests for each in requests_in(row, today)]
    starts = sorted({period(interval, point["timestamp"])[0] for point in points})
    periods = [Period.at(interval, moment) for moment in starts]
    columns = column_map(extra, [catalog, *(load(rates, moment) for moment in catalog.upcoming)])
    plans = _enrolments(catalog, requests, usage) if catalog.plans else ({}, [])
    return Scenario(
        rates.resolve(), catalog, requests, points, columns, periods, usage, sample, reading, *plans
    )


def _enrolments(
    catalog: Catalog, requests: list[Usage], file: Path | None
) -> tuple[dict[str, str], list[tuple[int, str, str]]]:
    firsts: enrolling.Firsts = {}
    for row in enrolling.noting(catalog, requests, firsts):
        if catalog.plan_named(row.plan) is None:
            raise TollbookError(f"{file}: there is no plan {quoted(row.plan)} in plan.yaml.")
    found, first, latest = [], dict[str, str](), dict[str, str]()
    for (name, start), seen in sorted(firsts.items()):
        for n, (since, plan, _) in enumerate(enrolling.changes(catalog, seen)):
            if plan != latest.get(name, first.setdefault(name, plan)):
                # A lower fee has to be asked for before the period that it opens.
                lower = catalog.of(plan).plan.fee < catalog.of(latest[name]).plan.fee
                found.append((since if n else start - lower, name, plan))
            latest[name] = plan
    return first, sorted(found, key=lambda each: each[0])


def _own_rates() -> Path | None:
    if named := os.environ.get("TOLLBOOK_RATES"):
        return Path(named)
    return Path("rates") if Path("rates").is_dir() else None


def _copy_shipped(scratch: Path) -> Path:
    for name, content in shipped().items():
        if name.startswith("rates/"):
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).write_bytes(content)
    return scratch / "rates"


def _checked_start(requests: list[Usage], file: Path | None) -> int:
    moments = [request.timestamp for request in requests]
    earliest, latest = min(moments), max(moments)
    first, last = int(earliest.timestamp()), int(latest.timestamp())
    if last - first > _LONGEST or earliest.year not in _YEARS or latest.year not in _YEARS:
        raise TollbookError(
            f"{file}: the requests run from {date(first)} to {date(last)}. The demo replays every "
            "day, for at most five years between 1971 and 2099: check the dates, or split the file."
        )
    return first
