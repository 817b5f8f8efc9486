"""The ledger's copy of each customer's plans."""

from collections.abc import Mapping, Sequence

from reporter.database import Database
from reporter.enrolments import Enrolment, merged


async def load(db: Database, customers: Sequence[str] | None = None) -> dict[str, list[Enrolment]]:
    """Of these customers, or of all. Those who have only had the default plan are left out."""
    if customers is None:
        rows = await db.query("SELECT * FROM enrolments ORDER BY since")
    else:
        chosen = "customer IN (SELECT value FROM json_each(?))"
        rows = await db.query(f"SELECT * FROM enrolments WHERE {chosen} ORDER BY since", customers)
    found: dict[str, list[Enrolment]] = {}
    for row in rows:
        found.setdefault(row["customer"], []).append(Enrolment(row["since"], row["plan"]))
    return found


async def store(
    db: Database, found: Mapping[str, Sequence[Sequence[Enrolment]]], asked: int
) -> None:
    """Keep what Stripe said when it was asked. What a command has recorded since then stays."""
    known = await load(db, list(found))
    now = {name: merged(known.get(name, ()), some) for name, some in found.items() if some}
    if not (changed := {name: new for name, new in now.items() if new != known.get(name, [])}):
        return
    rows = [(name, *each) for name, some in changed.items() for each in some]
    await db.query(
        """INSERT INTO enrolments SELECT value ->> 0, value ->> 1, value ->> 2, unixepoch()
           FROM json_each(?1) WHERE true ON CONFLICT DO UPDATE
           SET plan = excluded.plan, recorded_at = excluded.recorded_at
           WHERE plan != excluded.plan AND recorded_at <= 0 + ?2""",
        rows,
        asked,
    )
    await db.query(
        """DELETE FROM enrolments WHERE customer IN (SELECT value FROM json_each(?1))
           AND (customer, since) NOT IN (SELECT value ->> 0, value ->> 1 FROM json_each(?2))
           AND recorded_at <= 0 + ?3""",
        list(changed),
        rows,
        asked,
    )
