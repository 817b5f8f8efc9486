"""The migrations that create the ledger's tables.

Stored ledgers must keep opening: add a migration, never edit one. Every statement can be repeated,
because D1's HTTP API does not promise that several statements are atomic. For the same reason the
reporter writes through the view `commits`: one INSERT, so all of it happens or none.
"""

from reporter.database import Database, DatabaseError
from reporter.ledger import schema_1, schema_2
from reporter.ledger.store import Ledger
from reporter.periods import MINUTE

MIGRATIONS = (schema_1.STATEMENTS, schema_2.STATEMENTS)


class NewerLedger(Exception):
    """The ledger was migrated by a later release of tollbook."""


class LedgerBusy(DatabaseError):
    """The ledger has to be migrated, and a run of the earlier release is at work in it."""


async def migrate(db: Database) -> int:
    """Returns the schema that the ledger had."""
    await db.query(
        "CREATE TABLE IF NOT EXISTS state (key TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT"
    )
    rows = await db.query("SELECT value FROM state WHERE key = 'schema'")
    version = int(rows[0]["value"]) if rows else 0
    if version > len(MIGRATIONS):
        raise NewerLedger(
            f"The ledger has schema {version} and this tollbook knows {len(MIGRATIONS)}: upgrade."
        )
    ledger = Ledger(db, "migration")
    for number, statements in enumerate(MIGRATIONS[version:], version + 1):
        if number > 1 and not await ledger.acquire(["run"], 5 * MINUTE):
            raise LedgerBusy(
                "The ledger needs a migration, and the reporter is at work in it: run this again "
                "in a few minutes."
            )
        for statement in statements:
            try:
                # D1's HTTP API is reported to split a trigger at its line breaks.
                await db.query(" ".join(statement.split()))
            except DatabaseError as error:
                if "duplicate column" not in str(error):  # ALTER TABLE has no IF NOT EXISTS
                    raise
        await db.query("REPLACE INTO state VALUES ('schema', ?)", number)
        await ledger.release()
    return version
