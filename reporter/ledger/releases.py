"""The history of prices in the ledger: which catalog and which plan were in force when."""

import json
from bisect import bisect_right
from typing import cast

from reporter.database import Database
from reporter.ledger.tallies import Span
from reporter.manifest import Manifest, Prices, Release, schedules, stripe_plans, without_prices
from reporter.periods import MINUTE
from reporter.rating.deals import MINIMUM, MINIMUM_PRICES, all_discounted, listed
from reporter.rating.prices import Catalog


async def publish(db: Database, manifest: Manifest) -> None:
    """Record a manifest's releases and settings, unless a later one is there. Safe to repeat."""
    now = manifest["published_at"]
    if await published_at(db) > now:
        return
    history = await History.load(db)
    for plan, schedule in schedules(manifest).items():
        await _schedule(db, history.own(plan), plan, schedule, now)
    for plan, ids in stripe_plans(manifest).items():
        if moved_at := ids.get("moved_at"):
            await _put(db, "moves", plan, moved_at)
    await db.query(
        """REPLACE INTO terms SELECT ?1, ?2
           WHERE ?2 IS NOT (SELECT plan FROM terms ORDER BY effective_at DESC LIMIT 1)""",
        now,
        manifest["plan"],
    )
    await db.query("REPLACE INTO state VALUES ('manifest', ?)", without_prices(manifest))


async def _schedule(
    db: Database, history: "History", plan: str, schedule: list[Release], now: int
) -> None:
    current, *scheduled = schedule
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
        await _put(db, "releases", plan, moment, prices["version"])
    table = "plan_releases WHERE plan = ?3 AND" if plan else "releases WHERE ?3 = '' AND"
    await db.query(
        f"""DELETE FROM {table} effective_at > ?1
            AND effective_at NOT IN (SELECT value FROM json_each(?2))""",
        max(now, current["effective_at"]),
        list(times),
        plan,
    )


async def _put(db: Database, table: str, plan: str, *values: object) -> None:
    """The named plans have tables beside those of the default one."""
    table, values = (f"plan_{table}", (*values, plan)) if plan else (table, values)
    await db.query(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(values))})", *values)


async def published_at(db: Database) -> int:
    rows = await db.query("SELECT value ->> 'published_at' AS at FROM state WHERE key = 'manifest'")
    return int(rows[0]["at"]) if rows else -1


async def published(db: Database) -> Manifest | None:
    """The latest manifest, without its releases: `History` has those."""
    rows = await db.query("SELECT value FROM state WHERE key = 'manifest'")
    return cast(Manifest, json.loads(rows[0]["value"])) if rows else None


class History:
    """One plan's prices. That of the default plan leads to the others."""

    def __init__(self, db: Database, catalogs: dict[str, Catalog]) -> None:
        self._db = db
        self._catalogs = catalogs
        self.times: list[int] = []
        self.versions: list[str] = []
        # A new alias is a release that moves nobody, and a new fee is a move with no release.
        self.moves: list[int] = []
        self.plans = {"": self}

    @classmethod
    async def load(cls, db: Database, *, plans: bool = True) -> "History":
        """Without `plans`, it can read a ledger of schema 1."""
        sql = "SELECT effective_at, version, '' AS plan FROM releases"
        sql += " UNION ALL SELECT at, NULL, '' FROM moves"
        if plans:
            sql += " UNION ALL SELECT * FROM plan_releases"
            sql += " UNION ALL SELECT at, NULL, plan FROM plan_moves"
        history = cls(db, {})
        for row in await db.query(f"{sql} ORDER BY 1"):
            own = history.plans[row["plan"]] = history.own(row["plan"])
            if row["version"] is None:
                own.moves.append(row["effective_at"])
            else:
                own.times.append(row["effective_at"])
                own.versions.append(row["version"])
        return history

    def own(self, plan: str) -> "History":
        """It is empty for a plan that has had no release."""
        return self.plans.get(plan) or History(self._db, self._catalogs)

    def of(self, plan: str) -> "History":
        return self.plans.get(plan, self)

    def changes(self) -> set[int]:
        """Each release and each move, of any plan."""
        return {at for each in self.plans.values() for at in (*each.times, *each.moves)}

    def span(self, version: str, moment: int, plan: str, terms_at: int) -> Span:
        return Span(max(self.of(plan).applied(listed(version), moment), terms_at), terms_at, plan)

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
            self._catalogs[version] = Catalog(await self._prices(version))
        return self._catalogs[version]

    async def _prices(self, version: str) -> Prices:
        base, _, share = version.partition("/")
        if share:
            return all_discounted((await self.catalog(base)).prices, share)
        if version == MINIMUM:
            return MINIMUM_PRICES
        rows = await self._db.query("SELECT prices FROM catalogs WHERE version = ?", version)
        return cast(Prices, json.loads(rows[0]["prices"]))

    async def at(self, moment: int) -> Catalog:
        return await self.catalog(self.versions[self.index(moment)])

    async def between(self, start: int, end: int) -> list[tuple[int, Catalog]]:
        """The releases that are in force from one moment to another, each from when it applies."""
        first = self.index(start)
        return [
            (self.times[n] if n > first else start, await self.catalog(self.versions[n]))
            for n in range(first, max(self.index(end), first) + 1)
        ]
