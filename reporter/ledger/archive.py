"""Moving settled periods from D1 to R2, as JSON Lines of whole rows."""

import hashlib
import json

from reporter.context import Run
from reporter.periods import DAY, iso

ROWS_AN_OBJECT = 2000

# Table -> its key, its time, and which rows before the cutoff will never change again.
_SETTLED = {
    "charges": (
        "identifier",
        "timestamp",
        # Settling a doubt takes the customer's other charges of that minute.
        """timestamp < ? AND (+status IN ('sent', 'replaced', 'credited', 'waived')
               OR +status = 'applying' AND method IS NULL)
           AND (customer, timestamp / 60) NOT IN (
               SELECT customer, timestamp / 60 FROM charges WHERE status = 'pending' UNION
               SELECT customer, timestamp / 60 FROM charges WHERE status = 'doubt')
           ORDER BY timestamp, rowid""",
    ),
    "readings": (
        "id",
        "window_start",
        "id < printf('%010d', ?) AND coalesce(reason, 'waived') = 'waived' ORDER BY id",
    ),
}


async def archive(run: Run) -> None:
    days, put = run.settings["archive_after_days"], run.services.archive
    if days is None or put is None:
        return
    # A window that is still to be read needs its readings.
    (oldest,) = await run.ledger.query(
        "SELECT min(start) AS start FROM windows INDEXED BY windows_due WHERE due_at IS NOT NULL"
    )
    cutoff = run.period(min(run.began - days * DAY, oldest["start"] or run.began))[0]
    await run.ledger.query("DELETE FROM windows WHERE start < ? AND due_at IS NULL", cutoff)
    moved = run.counts["read"] + run.counts["sent"]
    for table, (key, time, settled) in _SETTLED.items():
        sql = f"SELECT * FROM {table} WHERE {settled} LIMIT {ROWS_AN_OBJECT}"
        while rows := await run.ledger.query(sql, cutoff):
            if not run.may("archive", moved < 2 * run.budget.limits.rows):
                return
            body = "".join(json.dumps(row, separators=(",", ":")) + "\n" for row in rows)
            digest = hashlib.sha256(body.encode()).hexdigest()
            first = min(min(row[time], row["window_start"]) for row in rows)
            last = rows[-1][time]
            name = f"{table}/{iso(last)[:10]}/{digest[:32]}.jsonl"
            run.budget.subrequests += 1
            await put(name, body)
            await run.ledger.query(
                "INSERT INTO archiving VALUES (?, ?, ?, ?, ?, ?)",
                *(name, table, first, last, digest),
                [row[key] for row in rows],
            )
            moved += len(rows)
            run.counts["archived"] += len(rows)
