"""A dry run: the real reporter reads and prices, on a throwaway copy of the ledger's open rows."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from decimal import localcontext

from reporter.charging.upgrade import upgraded
from reporter.context import Services
from reporter.database import Row, as_text
from reporter.ledger.releases import History
from reporter.manifest import Manifest
from reporter.periods import DAY, iso
from reporter.rating.amounts import EXACT
from reporter.run import Report, begin, prepare, read_notes, step
from reporter.schema import migrate
from reporter.watching.status import status
from tollbook.errors import TollbookError

PAGE = 5000

# Table -> its key, and the rows that reading and pricing can depend on.
_COPIED = {
    "state": ("key", "true"),
    "terms": ("effective_at", "true"),
    "billing_accounts": ("organization_id", "true"),
    "payers": ("organization, since", "true"),
    "subscriptions": ("customer, since", "true"),
    "enrolments": ("customer, since", "true"),
    "allowances": ("customer, period_start", "true"),
    "periods": ("customer, start", "true"),
    "tallies": (
        "period, customer, since, provider, model, measure",
        """period >= (SELECT min(start) FROM periods WHERE until > (SELECT min(at) FROM (
               SELECT min(start) AS at FROM windows INDEXED BY windows_due WHERE due_at IS NOT NULL
               UNION SELECT 0 + value FROM state WHERE key = 'cursor'
               UNION SELECT min(window_start) FROM readings WHERE reason IS NOT NULL)))""",
    ),
    "combinations": ("customer, provider, meter_value", "true"),
    "windows": ("start", "due_at IS NOT NULL"),
    "readings": (
        "id",
        """id IN (SELECT id FROM readings INDEXED BY readings_open WHERE reason IS NOT NULL
           UNION SELECT r.id FROM windows w CROSS JOIN readings r
           ON r.id > printf('%010d', w.start) AND r.id < printf('%010d', w.start + 1)
           WHERE w.due_at <= unixepoch() + 600)""",
    ),
    "charges": ("rowid", "status = 'pending' OR status = 'doubt' OR status = 'held'"),
}
_SHOWN = (
    "identifier, organization, customer, provider, model, measure, quantity, value, amount, "
    "timestamp, carried"
)


class _Copy:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    async def query(self, sql: str, *params: object) -> list[Row]:
        return [dict(row) for row in self._connection.execute(sql, [*map(as_text, params)])]


async def rehearse(manifest: Manifest, services: Services) -> Report:
    if sqlite3.sqlite_version_info < (3, 38):
        raise TollbookError(
            f"A dry run needs SQLite 3.38, and this Python has {sqlite3.sqlite_version}."
        )
    real = services.ledger
    now = (await real.query("SELECT unixepoch() AS now"))[0]["now"]
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        connection.row_factory = sqlite3.Row
        connection.create_function("unixepoch", 0, lambda: now)
        copy = _Copy(connection)
        await migrate(copy)
        for table, (key, wanted) in _COPIED.items():
            offset = 0
            connection.execute(f"DELETE FROM {table}")  # what a trigger made of an earlier table
            while rows := await real.query(
                f"SELECT * FROM {table} WHERE {wanted} ORDER BY {key} LIMIT {PAGE} OFFSET {offset}"
            ):
                marks = ", ".join(f":{name}" for name in rows[0])
                connection.executemany(f"REPLACE INTO {table} VALUES ({marks})", rows)
                offset += len(rows)
        run = await begin(
            manifest, replace(services, ledger=copy, accounts=services.accounts or real)
        )
        run.history = await History.load(real)
        await run.ledger.acquire(["run"], run.lease_seconds())
        run.state = await run.ledger.state()
        if not upgraded(run):
            raise TollbookError(
                "The reporter has yet to take over the charges of the earlier release: let it run "
                "once, or run `tollbook report`."
            )
        # A census would take the windows that were not copied for unread.
        run.state["census_from"] = str(now + 400 * DAY)
        with localcontext(EXACT):
            await step(run, "notes", read_notes(run))
            await prepare(run)
        events = await copy.query(f"SELECT {_SHOWN} FROM charges WHERE status = 'pending'")
        standing = await status(run.ledger)
    return {
        "ok": not run.errors,
        "more": bool(run.unfinished),
        "events": [
            event | {"timestamp": iso(event["timestamp"]), "carried": bool(event["carried"])}
            for event in events
        ],
        "held": standing.held,
        "holds": [group._asdict() for group in standing.groups],
        "errors": list(run.errors.values()),
        "warnings": list(run.warnings.values()),
    }
