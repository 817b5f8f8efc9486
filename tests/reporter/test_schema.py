"""The ledger's migrations."""

import asyncio
import hashlib

import pytest

from reporter import schema
from reporter.database import DatabaseError
from reporter.ledger import schema_2
from reporter.ledger.rows import Charge, Reading, Window
from reporter.ledger.tallies import Count, Period
from tests.reporter.world import Direct
from tollbook.sandbox.cloudflare.d1 import D1
from tollbook.sandbox.wire import Clock

TABLES = "SELECT name, sql FROM sqlite_master ORDER BY name"


def test_a_released_migration_never_changes():
    digests = [hashlib.sha256("".join(m).encode()).hexdigest()[:16] for m in schema.MIGRATIONS]
    assert digests[:2] == ["454827ef33200eaf", "4d28ffdcea941a31"]


def test_rows_are_written_in_the_order_of_their_fields():
    rows = {"_WINDOW": Window._fields, "_READING": Reading._fields, "_CHARGE": Charge._fields}
    rows |= {"_TALLY": (*Count._fields, "spans", "adjusted", "sent")}
    rows |= {"_PERIOD": (*Period.COLUMNS.split(), "owed")}
    assert {name: tuple(getattr(schema_2, name).split()) for name in rows} == rows


def test_a_migration_that_stops_anywhere_is_finished_by_the_next_run():
    class Failing(Direct):
        async def query(self, sql, *params):
            if self.d1.queries == stop:
                raise DatabaseError("down")
            return await super().query(sql, *params)

    whole = D1(Clock(0))
    asyncio.run(schema.migrate(Direct(whole)))
    for stop in range(whole.queries):
        d1 = D1(Clock(0))
        with pytest.raises(DatabaseError):
            asyncio.run(schema.migrate(Failing(d1)))
        assert d1.queries == stop
        asyncio.run(schema.migrate(Direct(d1)))
        assert d1.query(TABLES) == whole.query(TABLES)


def test_a_newer_ledger_is_left_alone(card):
    card.use("a", "chat", 5)
    card.d1.query("UPDATE state SET value = '99' WHERE key = 'schema'")
    assert "upgrade" in card.run(ok=False)["errors"][0]
    assert card.rows("SELECT count(*) FROM readings") == [(0,)]
