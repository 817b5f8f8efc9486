"""What the ledger says is deployed: the plan and prices that a change is measured against.

This runs before the ledger is migrated, so it must be able to read every earlier schema.
"""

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
    history = await releases.History.load(db)
    # Stripe's clock dates a rate card's release, and may be a little ahead of D1's.
    latest = manifest["plan"]["billing"] == "rate_card"
    catalog = await history.at(history.times[-1] if latest else row["now"])
    return Baseline(manifest, catalog.prices, bool(row["billed"]), bool(row["started"]))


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
