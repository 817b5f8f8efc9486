"""The leases and the atomic commits through which the ledger is changed."""

import json
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

from reporter.database import Database, DatabaseError
from reporter.ledger.rows import Charge
from reporter.rating.amounts import EXACT

PAGE = 1000
# D1 takes 2 MB in a parameter, and JSON can spend 12 bytes on one character of a user's text.
PAGE_CHARACTERS = 120_000
# The ledger keeps amounts to 12 decimal places, and quantities to 9.
PLACES = 12


class LeaseLost(Exception):
    """Another run took over, because this one outlived its lease."""


class Ledger:
    def __init__(self, db: Database, owner: str) -> None:
        self.query = db.query
        self._owner = owner

    async def select(self, columns: Iterable[str], source: str, *params: object) -> list[list[Any]]:
        """Rows of up to 32 columns, as lists: a string leaves JavaScript faster than a dict."""
        sql = f"SELECT json_array({', '.join(columns)}) AS r FROM {source}"
        rows = await self.query(sql, *params)
        return list(json.loads(f"[{','.join(row['r'] for row in rows)}]"))

    async def charges(self, where: str, *params: object) -> list[Charge]:
        rows = await self.query(f"SELECT {', '.join(Charge._fields)} FROM charges {where}", *params)
        return [Charge(**row) for row in rows]

    async def state(self) -> dict[str, str]:
        return dict(await self.select(("key", "value"), "state WHERE key != 'manifest'"))

    async def organizations(self) -> list[str]:
        """Those that have an account, and those whose usage is held until they have one."""
        rows = await self.select(
            ["name"],
            """(SELECT organization AS name FROM payers UNION SELECT organization FROM readings
                WHERE reason IS NOT NULL AND reason = 'unknown_organization')""",
        )
        return [name for (name,) in rows]

    async def acquire(self, names: Sequence[str], seconds: int) -> list[str]:
        """Take those of the leases that are free or have run out."""
        rows = await self.query(
            """INSERT INTO leases SELECT value, ?1, unixepoch() + ?2 FROM json_each(?3) WHERE true
               ON CONFLICT DO UPDATE SET owner = excluded.owner, expires_at = excluded.expires_at
               WHERE expires_at <= unixepoch() OR owner = ?1 RETURNING name""",
            self._owner,
            seconds,
            names,
        )
        return [row["name"] for row in rows]

    async def release(self) -> None:
        await self.query("DELETE FROM leases WHERE owner = ?", self._owner)

    async def fenced(self, sql: str, *params: object) -> list[dict[str, Any]]:
        """A write with a condition that is true only while this run has a lease.

        `{running}` stands for the lease `run`, and `{delivering}` for that of a charge's shard.
        """
        mine = f"IN (SELECT name FROM leases WHERE owner = ?{len(params) + 1})"
        sql = sql.replace("{running}", f"'run' {mine}")
        sql = sql.replace("{delivering}", f"'shard:' || shard {mine}")
        return await self.query(sql, *params, self._owner)

    async def commit(self, **changes: Any) -> None:
        """Write all of it or none, and only while this run holds the lease `run`.

        The keywords are the columns of the view `commits`: `state` is a mapping, the rest are rows.
        """
        changes = {name: rows for name, rows in changes.items() if rows}
        if not changes:
            return
        sql = f"INSERT INTO commits (owner, {', '.join(changes)}) VALUES (?{', ?' * len(changes)})"
        try:
            await self.query(sql, self._owner, *changes.values())
        except DatabaseError as error:
            if "the lease was lost" in str(error):
                raise LeaseLost("another run took over") from error
            raise


def exact_sum(column: str) -> str:
    """SQL that adds up decimal text without a float: whole parts and fractions, as integers."""
    digits = f"substr(substr({column}, instr({column}, '.') + 1) || '{'0' * PLACES}', 1, {PLACES})"
    sign = f"iif({column} LIKE '-%', -1, 1)"
    return (
        f"sum(CAST({column} AS INTEGER)) || ' ' || "
        f"sum(iif(instr({column}, '.'), CAST({digits} AS INTEGER) * {sign}, 0))"
    )


def read_sum(text: Any) -> Decimal:
    whole, fraction = map(int, text.split())
    return Decimal(whole * 10**PLACES + fraction).scaleb(-PLACES, EXACT)
