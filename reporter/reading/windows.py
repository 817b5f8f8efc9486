"""Which windows exist: the cursor that adds them, and what a new dataset or map does to the old."""

import json

from reporter.context import Run
from reporter.ledger.rows import Window
from reporter.manifest import quantities
from reporter.periods import MINUTE
from reporter.sources.analytics import RETENTION

MAX_WINDOWS = 3500


async def plan_windows(run: Run, *, until_now: bool = False) -> None:
    """Move the cursor over the windows that have settled.

    A window is cut where a price, a plan, a discount or a payer changes, so each has one of each.
    """
    step = run.settings["interval_minutes"] * MINUTE
    first = run.settings["start_at"]
    if first is None:
        first = run.history.times[0] // step * step
    start = int(run.state.get("cursor", first))
    settled = run.began - run.settings["settle_minutes"] * MINUTE
    last = run.began if until_now else settled // step * step
    if start >= last:
        return
    moved = await run.ledger.query(
        """SELECT since FROM payers WHERE since > ?1
           UNION SELECT joined FROM payers WHERE joined > ?1
               AND organization IN (SELECT value FROM json_each(?2))
           UNION SELECT since FROM enrolments e WHERE since > ?1
               AND since > (SELECT min(since) FROM enrolments WHERE customer = e.customer)""",
        start,
        run.terms.organizations,
    )
    changes = *run.history.changes(), *run.terms.deal_changes, *(row["since"] for row in moved)
    cuts = [moment for moment in changes if moment > start]
    windows: list[Window] = []
    while start < last:
        if not run.may("collect", len(windows) < MAX_WINDOWS):
            break
        end = min(start // step * step + step, last, *(at for at in cuts if at > start))
        windows.append(Window(start, end, due_at=run.began))
        start = end
    if windows:
        await run.ledger.commit(state={"cursor": str(start)}, windows=windows)
        run.state["cursor"] = str(start)


def checks(run: Run, window: Window) -> list[int]:
    """When a window is read again, whether or not a census asks for it."""
    return [window.until + age * MINUTE for age in run.settings["recheck_minutes"]]


async def follow_columns(run: Run) -> None:
    """Under another dataset or map, data points that were billed would look like new usage.

    So a window of which anything was charged is never read again, and any other is read afresh:
    a wrong map, under which everything was held or zero, can be put right.
    """
    source = {"dataset": run.settings["dataset"], **run.settings["columns"]}
    source.pop("status", None)
    known = json.loads(run.state.get("columns", "{}"))
    if known == source:
        return
    if known:
        changed = {name for name in known | source if known.get(name) != source.get(name)}
        # What is held cannot be found again in another dataset, so it stays.
        kept = "true" if "dataset" in changed else "(passes > 0 OR reason = 'waived')"
        kept = f"(SELECT window_start FROM readings WHERE id >= printf('%010d', ?1) AND {kept})"
        statements = [
            f"""UPDATE windows SET due_at = start, points = NULL, basis = ''
                WHERE start >= ?1 AND start NOT IN {kept}
                AND (points > 0 OR {int("dataset" in changed)})""",
            f"""DELETE FROM readings WHERE id >= printf('%010d', ?1) AND window_start IN
                (SELECT start FROM windows WHERE start NOT IN {kept})""",
        ]
        # A number that is only added or dropped leaves the other sums as they were.
        if changed - (set(quantities(changed - {"dataset"})) - (known.keys() & source.keys())):
            statements.append(
                f"DELETE FROM windows WHERE (start < ?1 AND basis != '' OR start IN {kept})"
            )
        for sql in statements:
            await run.ledger.fenced(sql + " AND {running}", run.began - RETENTION)
    counts = dict.fromkeys(("census", "census_by_organization"), "[]")
    await run.remember(columns=json.dumps(source), reading="{}", counting="{}", **counts)
