"""The reporter's manifest: drafted from the catalog, then dated by the ledger's own clock."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from reporter import schema
from reporter.database import Database
from reporter.ledger import releases
from reporter.manifest import FORMAT, Cloudflare, Manifest, Plan, Release, Settings, Stripe

# In seconds. Most runs take a few.
PATIENCE, PAUSE = 120, 2


def draft(
    plan: Plan,
    schedule: Sequence[Release],
    stripe: Stripe,
    cloudflare: Cloudflare,
    settings: Settings,
) -> Manifest:
    """A manifest without its dates. A first release effective at 0 starts when it is published."""
    if plan["billing"] == "rate_card":
        stripe = {**stripe, "moved_at": schedule[0]["effective_at"]}
    return {
        "format": FORMAT,
        "published_at": 0,
        "plan": plan,
        "stripe": stripe,
        "cloudflare": cloudflare,
        "settings": settings,
        "releases": list(schedule),
    }


def dated(undated: Manifest, published_at: int, effective_at: int) -> Manifest:
    current, later = _split(undated["releases"], effective_at)
    first: Release = {"effective_at": effective_at, "prices": current["prices"]}
    return {**undated, "published_at": published_at, "releases": [first, *later]}


async def publish(db: Database, undated: Manifest) -> Manifest:
    """Migrate the ledger and record the manifest. Repeating it moves no date."""
    await _migrate(db)
    now = int((await db.query("SELECT unixepoch() AS now"))[0]["now"])
    stored = await releases.published(db)
    history = await releases.History.load(db)
    effective_at = _effective_at(undated, history, now)
    published_at = now
    if stored:
        same = dated(undated, stored["published_at"], effective_at)
        if _is_recorded(same, stored, history):
            return same
        published_at = max(now, stored["published_at"])
    manifest = dated(undated, published_at, effective_at)
    await releases.publish(db, manifest)
    return manifest


async def _migrate(db: Database) -> None:
    """It waits for a run of the earlier release to end."""
    for _ in range(PATIENCE // PAUSE):
        with suppress(schema.LedgerBusy):
            await schema.migrate(db)
            return
        await asyncio.sleep(PAUSE)
    await schema.migrate(db)


def _split(schedule: Sequence[Release], moment: int) -> tuple[Release, list[Release]]:
    """A dated price may have started since the rates were read."""
    later = [release for release in schedule[1:] if release["effective_at"] > moment]
    return schedule[-len(later) - 1], later


def _effective_at(undated: Manifest, history: releases.History, now: int) -> int:
    current, _ = _split(undated["releases"], now)
    asked = current["effective_at"]
    if not history.times:
        # Reading starts here. If Stripe's release is older, an earlier ledger billed that usage.
        return max(asked, now)
    in_force = history.index(max(now, asked))
    since = history.times[in_force]
    if history.versions[in_force] == current["prices"]["version"]:
        return max(asked, since)
    # Only a release on Stripe can lie in the past. An alias or a cost changes nothing there.
    released = undated["plan"]["billing"] == "rate_card" and asked > max([since, *history.moves])
    return asked if released else max(now, since)


def _is_recorded(manifest: Manifest, stored: Manifest, history: releases.History) -> bool:
    if {**manifest, "releases": []} != stored:
        return False
    wanted = {each["effective_at"]: each["prices"]["version"] for each in manifest["releases"]}
    return (
        bool(history.times)
        and min(wanted) <= stored["published_at"]
        and all(history.versions[history.index(at)] == version for at, version in wanted.items())
        and all(at in wanted for at in history.times if at > min(wanted))
    )
