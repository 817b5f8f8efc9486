"""The history of prices in the ledger: which catalog and which plan were in force when."""

import json
from bisect import bisect_right
from typing import cast

from reporter.database import Database
from reporter.manifest import Manifest
from reporter.periods import MINUTE
from reporter.rating.prices import Catalog


async def publish(db: Database, manifest: Manifest) -> None:
    """Record a manifest's releases and settings, unless a later one is there. Safe to repeat."""
    now = manifest["published_at"]
    if await published_at(db) > now:
        return
    current, *scheduled = manifest["releases"]
    history = await History.load(db)
    times = {release["effective_at"]: release["prices"] for release in scheduled}
    if not history.times:
        times[current["effective_at"]] = current["prices"]
    elif history.versions[index := history.index(now)] != current["prices"]["version"]:
        # History only grows at its end: new prices never reach back before the last ones began.
        # The last may be replaced within its first minute, when it has priced nothing yet.
        began, last = current["effective_at"], history.times[index]
        appends = began > last or now - last < MINUTE
        times[max(began, last) if appends else now] = current["prices"]
    for moment, prices in sorted(times.items()):
        await db.query("INSERT OR IGNORE INTO catalogs VALUES (?, ?)", prices["version"], prices)
        await db.query("REPLACE INTO releases VALUES (?, ?)", moment, prices["version"])
    await db.query(
        """DELETE FROM releases WHERE effective_at > ?
           AND effective_at NOT IN (SELECT value FROM json_each(?))""",
        max(now, current["effective_at"]),
        list(times),
    )
    if moved_at := manifest["stripe"].get("moved_at"):
        await db.query("INSERT OR IGNORE INTO moves VALUES (?)", moved_at)
    await db.query(
        """REPLACE INTO terms SELECT ?1, ?2
           WHERE ?2 IS NOT (SELECT plan FROM terms ORDER BY effective_at DESC LIMIT 1)""",
        now,
        manifest["plan"],
    )
    await db.query("REPLACE INTO state VALUES ('manifest', ?)", {**manifest, "releases": []})


async def published_at(db: Database) -> int:
    rows = await db.query("SELECT value ->> 'published_at' AS at FROM state WHERE key = 'manifest'")
    return int(rows[0]["at"]) if rows else -1


async def published(db: Database) -> Manifest | None:
    """The latest manifest, without its releases: `History` has those."""
    rows = await db.query("SELECT value FROM state WHERE key = 'manifest'")
    return cast(Manifest, json.loads(rows[0]["value"])) if rows else None


async def allowances(db: Database) -> list[tuple[int, int]]:
    """The plan's allowance, from each change of its terms."""
    rows = await db.query("SELECT effective_at, plan ->> 'allowance' AS n FROM terms ORDER BY 1")
    return [(row["effective_at"], int(row["n"])) for row in rows]


class History:
    def __init__(
        self, db: Database, times: list[int], versions: list[str], moves: list[int]
    ) -> None:
        self._db = db
        self._catalogs: dict[str, Catalog] = {}
        self.times = times
        self.versions = versions
        # A new alias is a release that moves nobody, and a new fee is a move with no release.
        self.moves = moves

    @classmethod
    async def load(cls, db: Database) -> "History":
        rows = await db.query("SELECT effective_at, version FROM releases ORDER BY effective_at")
        times, versions = ([row[name] for row in rows] for name in ("effective_at", "version"))
        moves = [row["at"] for row in await db.query("SELECT at FROM moves ORDER BY at")]
        return cls(db, times, versions, moves)

    def counted_since(self, start: int, end: int, moment: int) -> int:
        """Tiers and packages count from a period's start, and anew at each move within it."""
        return max([start, *self.moves[1 : bisect_right(self.moves, min(moment, end - 1))][-1:]])

    def index(self, moment: int) -> int:
        """Which release was in force. The first one also covers the time before it."""
        return max(bisect_right(self.times, moment) - 1, 0)

    def applied(self, version: str, moment: int) -> int:
        """When the release began under which a catalog priced usage of this moment."""
        first = self.index(moment)
        if self.versions[first] == version:
            return self.times[first]
        order = (*range(first, len(self.times)), *range(first - 1, -1, -1))
        return self.times[next((n for n in order if self.versions[n] == version), first)]

    async def catalog(self, version: str) -> Catalog:
        if version not in self._catalogs:
            rows = await self._db.query("SELECT prices FROM catalogs WHERE version = ?", version)
            self._catalogs[version] = Catalog(json.loads(rows[0]["prices"]))
        return self._catalogs[version]

    async def at(self, moment: int) -> Catalog:
        return await self.catalog(self.versions[self.index(moment)])

    async def between(self, start: int, end: int) -> list[tuple[int, Catalog]]:
        """The releases that are in force from one moment to another, each from when it applies."""
        first = self.index(start)
        return [
            (self.times[n] if n > first else start, await self.catalog(self.versions[n]))
            for n in range(first, max(self.index(end), first) + 1)
        ]
