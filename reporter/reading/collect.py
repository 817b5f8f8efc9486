"""Read the windows that are due, and keep what is new."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from reporter.context import Run
from reporter.ledger.rows import Reading, Window
from reporter.ledger.store import PAGE, PAGE_CHARACTERS
from reporter.periods import DAY, HOUR, MINUTE, iso
from reporter.rating import statuses
from reporter.rating.parts import Sum
from reporter.reading.census import find_late_rows
from reporter.reading.revising import billable, reading_of, revise
from reporter.reading.windows import MAX_WINDOWS, checks, follow_columns, plan_windows
from reporter.sources.analytics import RETENTION, Analytics, Group, Span
from reporter.sources.sampling import Survey
from reporter.watching.alerts import notice, quoted


class OutOfQueries(Exception):
    """The rest is for the next run."""


async def collect(run: Run, *, until_now: bool = False) -> None:
    """`until_now`: also what has not settled yet."""
    await follow_columns(run)
    await plan_windows(run, until_now=until_now)
    reader = _Reader(run)
    try:
        with suppress(OutOfQueries):
            if not await reader.dataset_exists():
                return
            # New windows go first, so that looking for late rows cannot delay the bill.
            await reader.read("basis = ''")
            if reader.interrupted:
                # Its first part is older than the census, and must not pass for the answer to it.
                await reader.read("basis != ''")
            await find_late_rows(run, reader.source, reader.organizations)
            await reader.read("basis != ''")
    finally:
        await reader.flush()


class _Reader:
    def __init__(self, run: Run) -> None:
        self.run = run
        token = run.services.analytics_token
        self.source = Analytics(run.services.http, run.manifest, token, self._spend_query)
        self.source.sampling = run.state.get("sampling") == "yes"
        # Where the read of a span has got to, by its start: it can outlast a run.
        self._jobs: dict[str, dict[str, Any]] = json.loads(run.state.get("reading", "{}"))
        self._basis: list[Sum] = []
        self._named = ""
        self._known: list[str] | None = None
        self._queries = self._rows = 0
        self._fresh: dict[tuple[Window, str], list[Reading]] = {}
        self._unflushed = 0
        self._finished: list[Window] = []
        self._statuses: set[str] = set()

    @property
    def interrupted(self) -> bool:
        return bool(self._jobs)

    async def _spend_query(self) -> None:
        limits = self.run.budget.limits
        room = self._rows < limits.rows and self._queries < limits.analytics_queries
        if not self.run.may("collect", room):
            raise OutOfQueries
        self._queries += 1
        self.run.budget.subrequests += 1

    async def organizations(self) -> list[str]:
        if self._known is None:
            self._known = await self.run.ledger.organizations()
        return self._known

    async def dataset_exists(self) -> bool:
        """Windows wait for the dataset, so that a mistyped name loses nothing."""
        run, dataset = self.run, self.run.settings["dataset"]
        if run.state.get("dataset") == dataset or "cursor" not in run.state:
            return "cursor" in run.state
        if await self.source.written():
            await run.remember(dataset=dataset)
            return True
        run.warnings["dataset"] = (
            f"Analytics Engine has no dataset {dataset!r} yet. "
            "It appears with the gateway's first data point; no usage is skipped meanwhile."
        )
        run.unfinished.discard("collect")
        return False

    async def read(self, which: str) -> None:
        run = self.run
        rows = await run.ledger.select(
            Window._fields,
            f"""windows INDEXED BY windows_due WHERE due_at <= ? AND {which}
                ORDER BY start LIMIT {MAX_WINDOWS}""",
            run.began,
        )
        if not (due := [Window(*row) for row in rows]):
            return
        run.may("collect", len(due) < MAX_WINDOWS)
        if not due[0].basis and due[0].start < run.began - RETENTION:
            message = (
                f"Windows from {iso(due[0].start)} are being read, but Analytics Engine keeps "
                "three months. Usage older than that cannot be billed."
            )
            await notice(run, {"retention": message})
        releases = await run.history.between(due[0].start, max(run.history.times))
        self._basis = self.source.basis({catalog for _, catalog in releases})
        self._named = ",".join(each.name for each in self._basis)
        for windows in self._spans(due):
            for changed in self._spans(await self._changed(windows)):
                await self._read_span(changed)
        await self.flush()

    def _spans(self, due: list[Window]) -> Iterator[list[Window]]:
        """Runs of windows that one query can cover. A longer range would be sampled sooner."""
        span: list[Window] = []
        for window in due:
            if span and not (
                span[-1].until == window.start
                and window.start % DAY
                and _step(window) == _step(span[0]) > 0
                and str(window.start) not in self._jobs
                and self._jobs.get(str(span[0].start), {}).get("end") != window.start
            ):
                yield span
                span = []
            span.append(window)
        if span:
            yield span

    async def _changed(self, windows: list[Window]) -> list[Window]:
        """Those that have to be read. Counting the data points of the others is enough."""
        span = _span(windows)
        if not (windows[0].basis and span.step) or str(span.start) in self._jobs:
            return windows
        census = await self.source.census(span)
        if census is None or (not census and self._thorough(windows)):
            return windows
        changed = []
        for window in windows:
            wider = not {*self._named.split(",")} <= {*window.basis.split(",")}
            if census.get(window.start, 0) > (window.points or 0) or (wider and window.points):
                changed.append(window)
            else:
                self._finish(window, 0, window.basis)
        return changed

    def _thorough(self, windows: list[Window]) -> bool:
        """Whether something more than the schedule asked for this read."""
        return any(w.basis and w.due_at not in checks(self.run, w) for w in windows)

    async def _read_span(self, windows: list[Window]) -> None:
        span, by_start = _span(windows), {window.start: window for window in windows}
        task = {"end": span.end, "basis": self._named}
        job = self._jobs.get(str(span.start), {})
        after, counted = job["progress"] if task.items() <= job.items() else (None, {})
        points = Counter({int(start): n for start, n in counted.items()})
        survey = Survey(
            self.source,
            span,
            self._basis,
            self.organizations,
            after=after,
            thorough=self._thorough(windows),
            again=bool(windows[0].basis),
        )
        async for groups in survey.answers():
            for group in groups:
                points[group.window] += group.points
            await self._take(groups, by_start)
            self._jobs[str(span.start)] = task | {"progress": [survey.after, dict(points)]}
            if self._unflushed >= PAGE:
                await self.flush()
        self._jobs.pop(str(span.start), None)
        for window in windows:
            self._finish(window, points[window.start], self._named)

    async def _take(self, groups: list[Group], windows: dict[int, Window]) -> None:
        run, failed = self.run, self.run.settings["failed_statuses"]
        self._statuses.update(group.status for group in groups)
        by_window: dict[int, list[Group]] = {}
        for group in groups:
            by_window.setdefault(group.window, []).append(group)
        for start, some in by_window.items():
            window = windows[start]
            for group in billable(some, await run.history.at(start), failed):
                reading = reading_of(group, window.until, self._named, run.began)
                self._fresh.setdefault((window, group.organization), []).append(reading)
        self._rows += len(groups)
        self._unflushed += len(groups)

    def _finish(self, window: Window, points: int, basis: str) -> None:
        due_at = min((at for at in checks(self.run, window) if at > self.run.began), default=None)
        points = max(points, window.points or 0) if window.basis else points
        self._finished.append(window._replace(due_at=due_at, points=points, basis=basis))

    async def flush(self) -> None:
        """Write the news, and with the last of them how far the read has come."""
        run, fresh, finished = self.run, self._fresh, self._finished
        self._fresh, self._finished, self._unflushed = {}, [], 0
        earlier = await self._earlier(fresh)
        written: list[Reading] = []
        dropped: list[str] = []
        for (window, organization), readings in fresh.items():
            revision = revise(readings, earlier.get((window.start, organization), ()))
            # What lowers the count of data points goes first, so that a repeat can finish it.
            written += sorted(revision.written, key=lambda reading: reading.points or 0)
            dropped += revision.dropped
        await self._name_statuses()
        *pages, last = _pages(written)
        for page in pages:
            await run.ledger.commit(dropped=dropped, readings=page)
            dropped = []
        jobs = json.dumps(self._jobs)
        state = {} if jobs == run.state.get("reading", "{}") else {"reading": jobs}
        await run.ledger.commit(dropped=dropped, readings=last, windows=finished, state=state)
        run.state.update(state)
        run.counts["read"] += len(written)

    async def _earlier(
        self, fresh: dict[tuple[Window, str], list[Reading]]
    ) -> dict[tuple[int, str], list[Reading]]:
        """A window that is read for the first time can hold only what a stopped run left."""
        prefixes = {
            f"{window.start:010}" if window.basis else reading.key
            for (window, _), readings in fresh.items()
            for reading in readings
        }
        found: dict[tuple[int, str], list[Reading]] = {}
        for row in prefixes and await self.run.ledger.select(
            (f"r.{name}" for name in Reading._fields),
            """json_each(?) j CROSS JOIN readings r ON r.id > j.value AND r.id < j.value || '.'
               WHERE substr(r.organization, 1, 96) IN (SELECT value FROM json_each(?))""",
            sorted(prefixes),
            sorted({organization[:96] for _, organization in fresh}),
        ):
            reading = Reading(*row)
            found.setdefault((reading.window_start, reading.organization), []).append(reading)
        return found

    async def _name_statuses(self) -> None:
        failed = self.run.settings["failed_statuses"]
        unknown = sorted(each for each in self._statuses if not statuses.known(each, failed))
        self._statuses.clear()
        advice = "is not known, so they are billed. If they failed, add it to `failedStatuses`."
        await notice(
            self.run,
            {
                f"status:{name}": f"Some requests have the status {name}, which {advice}"
                for name in map(quoted, unknown[:10])
            },
        )


def _step(window: Window) -> int:
    """Its length, if Analytics Engine can group by that."""
    length = window.until - window.start
    return length if not (length % MINUTE or HOUR % length or window.start % length) else 0


def _span(windows: list[Window]) -> Span:
    return Span(windows[0].start, windows[-1].until, _step(windows[0]))


def _pages(readings: list[Reading]) -> Iterator[list[Reading]]:
    page: list[Reading] = []
    characters = 0
    for reading in readings:
        if len(page) >= PAGE or characters >= PAGE_CHARACTERS:
            yield page
            page, characters = [], 0
        page.append(reading)
        characters += reading.characters
    yield page
