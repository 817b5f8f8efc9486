"""Finding rows that arrived late, at any age, by counting each day's stored data points."""

import json
from collections import Counter
from collections.abc import Awaitable, Callable

from reporter.context import Run
from reporter.periods import DAY
from reporter.sources.analytics import RETENTION, Analytics, Span
from reporter.sources.sampling import askable


async def find_late_rows(
    run: Run, source: Analytics, organizations: Callable[[], Awaitable[list[str]]]
) -> None:
    """Make the windows of a day due again if it has more data points than were read."""
    first = run.began - RETENTION
    if migrated := run.state.get("census_from"):
        # Schema 1 counted by other rules, which must not move the periods that it closed.
        first = max(first, run.period(int(migrated))[0])
    days = await run.ledger.select(
        ("day", "first", "last", "points", "unread"),
        f"""(SELECT start / {DAY} * {DAY} AS day, min(start) AS first, max(until) AS last,
             coalesce(sum(points), 0) AS points, max(basis = '') AS unread
             FROM windows WHERE start >= ? GROUP BY 1 ORDER BY 1)""",
        first,
    )
    if not days:
        return
    span = Span(days[0][1], days[-1][2], DAY)
    counted = await source.census(span)
    if (sampling := "yes" if counted is None else "no") != run.state.get("sampling", "no"):
        await run.remember(sampling=sampling)
    # A read also counts the rows of strangers. Counts by organization lack those, so they can be
    # compared only with one another.
    everyone, key = bool(counted), "census" if counted else "census_by_organization"
    counted = counted or await _count_each(run, source, span, organizations)
    # A count is acted on once: it may include rows that no read can reach.
    acted_on = dict(json.loads(run.state.get(key, "[]")))
    grown = {
        day: counted[day]
        for day, _, _, points, unread in days
        if not unread and counted.get(day, 0) > max(points if everyone else 0, acted_on.get(day, 0))
    }
    if grown:
        await run.ledger.query(
            f"""UPDATE windows SET due_at = start FROM json_each(?) j
                WHERE start >= max(j.value, 0 + ?) AND start < j.value + {DAY}""",
            list(grown),
            first,
        )
        kept = [(day, n) for day, n in (acted_on | grown).items() if day + DAY > first]
        await run.remember(**{key: json.dumps(kept)})


async def _count_each(
    run: Run, source: Analytics, span: Span, organizations: Callable[[], Awaitable[list[str]]]
) -> dict[int, int]:
    """Once a day, where a sample may hide some, each organization is asked for alone."""
    job = json.loads(run.state.get("counting", "{}"))
    if job.get("day") == run.began // DAY:
        return {}
    after, counted = job.get("after"), Counter(dict(job.get("counted", ())))
    try:
        for name in askable(await organizations()):
            if after is None or name > after:
                counted.update(await source.census(span, name) or {})
                after = name
    except Exception:
        await run.remember(counting=json.dumps({"after": after, "counted": [*counted.items()]}))
        raise
    await run.remember(counting=json.dumps({"day": run.began // DAY}))
    return counted
