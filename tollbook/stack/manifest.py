"""The reporter's manifest: drafted from the catalog, then dated by the ledger's own clock."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy

from reporter import schema
from reporter.database import Database
from reporter.ledger import releases
from reporter.manifest import (
    FORMAT,
    Cloudflare,
    Manifest,
    Plan,
    Release,
    Settings,
    Stripe,
    schedules,
    stripe_plans,
    without_prices,
)

# In seconds. Most runs take a few.
PATIENCE, PAUSE = 120, 2


def draft(
    plan: Plan,
    schedule: Sequence[Release],
    stripe: Stripe,
    cloudflare: Cloudflare,
    settings: Settings,
    others: Mapping[str, list[Release]] | None = None,
) -> Manifest:
    """A manifest without its dates. A first release effective at 0 starts when it is published.

    `others`: the schedules of the named plans.
    """
    undated: Manifest = {
        "format": FORMAT,
        "published_at": 0,
        "plan": plan,
        "stripe": deepcopy(stripe),
        "cloudflare": cloudflare,
        "settings": settings,
        "releases": list(schedule),
    }
    if others:
        undated["plan_releases"] = dict(others)
    for name, ids in stripe_plans(undated).items() if plan["billing"] == "rate_card" else ():
        ids["moved_at"] = schedules(undated)[name][0]["effective_at"]
    return undated


def dated(
    undated: Manifest, published_at: int, effective_at: int, others: Mapping[str, int] | None = None
) -> Manifest:
    """`others`: when the prices of each named plan take effect."""
    own = _from(undated["releases"], effective_at)
    manifest: Manifest = {**undated, "published_at": published_at, "releases": own}
    if others:
        planned = undated["plan_releases"]
        manifest["plan_releases"] = {name: _from(planned[name], others[name]) for name in planned}
    return manifest


def _from(schedule: Sequence[Release], moment: int) -> list[Release]:
    current, later = _split(schedule, moment)
    return [{"effective_at": moment, "prices": current["prices"]}, *later]


async def publish(db: Database, undated: Manifest) -> Manifest:
    """Migrate the ledger and record the manifest. Repeating it moves no date."""
    await _migrate(db)
    now = int((await db.query("SELECT unixepoch() AS now"))[0]["now"])
    stored = await releases.published(db)
    history = await releases.History.load(db)
    on_card = undated["plan"]["billing"] == "rate_card"
    starts = {
        name: _effective_at(schedule, history.own(name), now, on_card)
        for name, schedule in schedules(undated).items()
    }
    effective_at, published_at = starts.pop(""), now
    if stored:
        same = dated(undated, stored["published_at"], effective_at, starts)
        if without_prices(same) == stored and all(
            _is_recorded(schedule, stored["published_at"], history.own(name))
            for name, schedule in schedules(same).items()
        ):
            return same
        published_at = max(now, stored["published_at"])
    manifest = dated(undated, published_at, effective_at, starts)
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


def _effective_at(
    schedule: Sequence[Release], history: releases.History, now: int, on_card: bool
) -> int:
    current, _ = _split(schedule, now)
    asked = current["effective_at"]
    if not history.times:
        # Reading starts here. If Stripe's release is older, an earlier ledger billed that usage.
        return max(asked, now)
    in_force = history.index(max(now, asked))
    since = history.times[in_force]
    if history.versions[in_force] == current["prices"]["version"]:
        return max(asked, since)
    # Only a release on Stripe can lie in the past. An alias or a cost changes nothing there.
    released = on_card and asked > max([since, *history.moves])
    return asked if released else max(now, since)


def _is_recorded(schedule: Sequence[Release], published_at: int, history: releases.History) -> bool:
    wanted = {each["effective_at"]: each["prices"]["version"] for each in schedule}
    return (
        bool(history.times)
        and min(wanted) <= published_at
        and all(history.versions[history.index(at)] == version for at, version in wanted.items())
        and all(at in wanted for at in history.times if at > min(wanted))
    )
