"""Following what happens to customers in Stripe: their subscriptions, coupons and credit."""

import asyncio
from collections.abc import Sequence

from reporter.charging.accounts import record
from reporter.context import Run
from reporter.credit.packs import INVOICED_WITHIN, Credit, read_credit
from reporter.ledger import plans
from reporter.periods import HOUR, MINUTE
from reporter.rating.credit import Coupon
from reporter.stripe_api import LANES, Found, StripeError
from reporter.watching.downgrades import start_successor

CUSTOMERS_A_RUN = 600
LOOK_AT = """INSERT INTO customers (customer, check_at) SELECT value, 0 + ?2 FROM json_each(?1)
    WHERE value IN (SELECT customer FROM payers) ON CONFLICT DO UPDATE
    SET check_at = min(coalesce(check_at, excluded.check_at), excluded.check_at)"""


async def look_at(run: Run, customers: Sequence[str], at: int = 0) -> None:
    """Have Stripe asked about those who have an account. The lowest `at` goes first."""
    if customers:
        await run.ledger.query(LOOK_AT, customers, at)


async def unasked(run: Run, among: Sequence[str] | None = None) -> list[str]:
    """Subscribers whose billing day is not known yet."""
    rows = await run.ledger.query(
        """SELECT customer FROM subscriptions JOIN customers USING (customer)
           WHERE stripe_id IS NULL AND until IS NULL AND check_at = 0
           AND (?1 = 'null' OR customer IN (SELECT value FROM json_each(?1)))""",
        among,
    )
    return [row["customer"] for row in rows]


async def follow_customers(run: Run, customers: Sequence[str] = ()) -> None:
    """Ask about these, or else about those who are due."""
    rows = [[name] for name in customers] or await run.ledger.select(
        ("customer",),
        f"customers WHERE check_at <= ? ORDER BY check_at, random() LIMIT {CUSTOMERS_A_RUN}",
        run.began,
    )
    due = [customer for (customer,) in reversed(rows)]
    run.may("customers", len(due) < CUSTOMERS_A_RUN)
    listed: dict[str, Found] = {}
    seen: dict[str, tuple[Found, Credit]] = {}

    async def lane() -> None:
        while due and run.may("upgrade" if customers else "customers"):
            customer = due.pop()
            try:
                found = await run.stripe.subscriptions(customer, coupons=True)
                if found.successor:
                    await plans.store(run.ledger, {customer: found.plans}, run.began)
                    await start_successor(run, found.successor)
                    found = await run.stripe.subscriptions(customer, coupons=True)
                if found.successor:
                    continue  # it has not left, and is asked about again
                listed[customer] = found
                seen[customer] = found, await read_credit(run, customer)
            except StripeError as error:
                run.fail("customers", error)

    await asyncio.gather(*(lane() for _ in range(min(LANES, len(due)))))
    if not listed:
        return
    await record(run, listed)
    await _record_coupons(run, {name: found for name, (found, _) in seen.items()})
    # First, because once `check_at` is cleared, nothing would make up for a crash.
    await run.ledger.query(
        """UPDATE balances SET stale = stale + 1 WHERE organization_id IN (SELECT organization
           FROM payers WHERE customer IN (SELECT value FROM json_each(?)))""",
        list(listed),
    )
    await run.ledger.fenced(
        """REPLACE INTO customers (customer, packs, invoiced, read_at, check_at)
           SELECT value ->> 0, value -> 1, value -> 2, ?2, value ->> 3
           FROM json_each(?1) WHERE {running}""",
        [(name, *credit, _next_look(run, found, credit)) for name, (found, credit) in seen.items()],
        run.began,
    )


async def _record_coupons(run: Run, seen: dict[str, Found]) -> None:
    """One that a customer has when first seen counts for all of their usage, and a later from now.

    A coupon may go with its subscription, and should still count for the usage that is left.
    """
    coupons = {
        name: found.coupon
        for name, found in seen.items()
        if found.coupon != Coupon() or any(each.until is None for each in found.subscriptions)
    }
    changed = await run.ledger.query(
        """REPLACE INTO coupons SELECT key, iif(read_at, 0 + ?2, 0), value FROM json_each(?1) j
           LEFT JOIN customers ON customer = key WHERE value != coalesce(
           (SELECT terms FROM coupons WHERE customer = j.key ORDER BY since DESC LIMIT 1), ?3)
           RETURNING customer, since""",
        coupons,
        run.began,
        Coupon(),
    )
    if changed:
        await run.ledger.query(
            """UPDATE periods SET unsure = 1 FROM json_each(?) j
               WHERE owed != 0 AND customer = j.key AND until > j.value""",
            {row["customer"]: row["since"] for row in changed},
        )


def _next_look(run: Run, found: Found, credit: Credit) -> int | None:
    changes = [each.since for some in found.plans for each in some if each.since > run.began]
    if run.terms.has_plans and not run.prepriced:
        # No event tells of a change from one pricing plan to another.
        running = (each for each in found.subscriptions if each.until is None)
        changes += (each.period(run.plan["interval"], run.began)[1] for each in running)
    return min(filter(None, (*changes, _next_invoice(run, found, credit))), default=None)


def _next_invoice(run: Run, found: Found, credit: Credit) -> int | None:
    """While a pack has anything left, Stripe is asked what each invoice took from it."""
    if not found.subscriptions or not any(pack.left for pack in credit.packs.values()):
        return None
    start, end = found.subscriptions[-1].period(run.plan["interval"], run.began)
    if run.began < start + INVOICED_WITHIN and all(line[1] != start for line in credit.invoiced):
        return min(run.began + 6 * HOUR, start + INVOICED_WITHIN)
    return end + (run.settings["grace_minutes"] + 1) * MINUTE
