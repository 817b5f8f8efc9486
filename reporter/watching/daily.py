"""The daily check: the ledger against Stripe's meter, subscriptions, and the margin."""

import json

from reporter.context import Run
from reporter.ledger.rows import UNSURE
from reporter.periods import DAY, HOUR, iso
from reporter.watching.alerts import notice, quoted
from reporter.watching.customers import look_at

CUSTOMERS_A_RUN = 100
DAYS_A_RUN = 7


async def check_days(run: Run) -> None:
    """Go on through the finished days, some customers in each run."""
    day, after = json.loads(run.state.get("daily", '[0, ""]'))
    quiet = run.quiet()
    room = CUSTOMERS_A_RUN
    for _ in range(DAYS_A_RUN):
        if day + DAY + 2 * HOUR > quiet or room <= 0 or not run.budget.within("daily"):
            return
        rows = await run.ledger.query(
            "SELECT min(timestamp) AS at FROM charges WHERE timestamp >= ?", day
        )
        day = (rows[0]["at"] or run.began) // DAY * DAY
        if day + DAY + 2 * HOUR <= quiet:
            if not after:
                await _check_margin(run, day)
            customers = await _check_customers(run, day, after, room, quiet)
            finished = len(customers) < room and run.budget.within("daily")
            room -= len(customers)
            day, after = (day + DAY, "") if finished else (day, max(customers, default=after))
        await run.remember(daily=json.dumps([day, after]))


async def _check_customers(run: Run, day: int, after: str, room: int, quiet: int) -> list[str]:
    rows = await run.ledger.query(
        f"""SELECT customer, CAST(sum(iif(status = 'sent', value, 0)) AS TEXT) AS sent,
               max({UNSURE} OR status = 'sent'
                   AND coalesce(attempted_at, created_at) > 0 + ?4) AS unsettled
            FROM charges INDEXED BY charges_time WHERE timestamp >= ?1 AND timestamp < ?2
            AND customer > ?3 GROUP BY 1 ORDER BY 1 LIMIT {room}""",
        day,
        day + DAY,
        after,
        quiet,
    )
    checked, differing, findings, date = [], [], {}, iso(day)[:10]
    for row in rows:
        if not run.budget.within("daily"):
            break
        customer = row["customer"]
        counted = sum((await run.stripe.totals(customer, day, day + DAY)).values())
        if counted != int(row["sent"]) and not row["unsettled"]:
            differing.append(customer)
            findings[f"mismatch:{customer}:{date}"] = (
                f"Stripe counted {counted} for {customer} on {date}, and the ledger sent "
                f"{row['sent']}. Run `tollbook reconcile`."
            )
        checked.append(customer)
    await notice(run, findings)
    await look_at(run, checked)
    if differing:
        await run.ledger.query(
            """UPDATE periods SET unsure = 1 WHERE customer IN (SELECT value FROM json_each(?))
               AND until > ? AND start < ?""",
            differing,
            day,
            day + DAY,
        )
    return checked


async def _check_margin(run: Run, day: int) -> None:
    # Each row is rounded on its own, so a shortfall of one unit a row is no loss.
    rows = await run.ledger.query(
        """SELECT provider, model FROM charges WHERE timestamp >= ?1 AND timestamp < ?2
           AND kind != 'adjustment' AND +status NOT IN ('replaced', 'waived', 'held')
           GROUP BY 1, 2 HAVING sum(amount_e4) + count(*) < sum(cost_e4)""",
        day,
        day + DAY,
    )
    names = [f"{row['provider']}/{row['model']}" for row in rows]
    await notice(
        run,
        {
            f"margin:{name}:{run.period(day)[0]}": (
                f"{quoted(name)} was billed below its provider's cost on {iso(day)[:10]}. "
                "See `tollbook margin`."
            )
            for name in names
        },
    )
