"""What the ledger says is deployed: the plan and prices that a change is measured against.

This runs before the ledger is migrated, so it must be able to read every earlier schema.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from reporter.database import Database
from reporter.ledger import releases
from reporter.manifest import Manifest, Prices
from reporter.periods import DAY


@dataclass(frozen=True)
class Baseline:
    manifest: Manifest
    prices: Prices  # in force now
    billed: bool  # whether anyone has been subscribed or charged
    started: bool  # whether the reporter has a cursor
    plan_prices: dict[str, Prices]  # of the named plans


async def published(db: Database) -> Manifest | None:
    """None until a first `pulumi up` has published, even in a database with no tables."""
    if not await db.query("SELECT 1 FROM sqlite_master WHERE name = 'state'"):
        return None
    return await releases.published(db)


async def read(db: Database) -> Baseline | None:
    manifest = await published(db)
    if manifest is None:
        return None
    (row,) = await db.query(
        """SELECT unixepoch() AS now, EXISTS (SELECT 1 FROM billing_accounts)
           OR EXISTS (SELECT 1 FROM charges) OR EXISTS (SELECT 1 FROM archives) AS billed,
           EXISTS (SELECT 1 FROM state WHERE key = 'cursor') AS started"""
    )
    names = manifest["plan"].get("plans", ())
    history = await releases.History.load(db, plans=bool(names))
    # Stripe's clock dates a rate card's release, and may be a little ahead of D1's.
    latest = manifest["plan"]["billing"] == "rate_card"
    prices = {}
    for name in ("", *names):
        own = history.of(name)
        prices[name] = (await own.at(own.times[-1] if latest else row["now"])).prices
    return Baseline(manifest, prices.pop(""), bool(row["billed"]), bool(row["started"]), prices)


async def accounts(
    db: Database, manifest: Manifest, organizations: Iterable[str]
) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The customers of these organizations, and by plan, the subscribers that have or await it."""
    rows = await db.query(
        "SELECT * FROM billing_accounts WHERE organization_id IN (SELECT value FROM json_each(?))",
        list(organizations),
    )
    enrolled: dict[str, list[str]] = {}
    if "plans" in manifest["plan"]:
        for row in await db.query(
            """SELECT DISTINCT plan, customer FROM enrolments e WHERE NOT EXISTS (SELECT 1 FROM
                   enrolments WHERE customer = e.customer AND since > e.since
                   AND since <= unixepoch())
               AND EXISTS (SELECT 1 FROM subscriptions WHERE customer = e.customer
                   AND (until IS NULL OR status IN (SELECT value FROM json_each(?))))
               ORDER BY 1, 2""",
            ["trialing", "paused", "incomplete"],
        ):
            enrolled.setdefault(row["plan"], []).append(row["customer"])
    return {row["organization_id"]: row["stripe_customer_id"] for row in rows}, enrolled


async def recent_usage(db: Database, days: int) -> set[tuple[str, str]]:
    """Each provider and model, as logged, that was read in the last `days`."""
    rows = await db.query(
        # A reading's id starts with its window, and is the only index on time.
        """SELECT DISTINCT provider, model FROM readings
           WHERE id >= printf('%010d', unixepoch() - CAST(? AS INTEGER))
           AND reason IS NOT 'waived'""",
        days * DAY,
    )
    return {(row["provider"], row["model"]) for row in rows}
