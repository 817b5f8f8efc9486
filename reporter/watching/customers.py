"""Following what happens to customers in Stripe: their subscriptions and their credit."""

from collections.abc import Sequence

from reporter.charging.accounts import record
from reporter.context import Run
from reporter.credit.packs import INVOICED_WITHIN, Credit, read_credit
from reporter.periods import HOUR, MINUTE
from reporter.stripe_api import StripeError
from reporter.subscriptions import Subscription

CUSTOMERS_A_RUN = 300
LOOK_AT = """INSERT INTO customers (customer, check_at) SELECT value, 0 FROM json_each(?)
    WHERE true ON CONFLICT DO UPDATE SET check_at = 0"""


async def look_at(run: Run, customers: Sequence[str]) -> None:
    """Have Stripe asked about them, in this run or the next."""
    if customers:
        await run.ledger.query(LOOK_AT, customers)


async def follow_customers(run: Run) -> None:
    due = await run.ledger.query(
        f"""SELECT customer FROM customers WHERE check_at <= ?
            ORDER BY check_at, random() LIMIT {CUSTOMERS_A_RUN}""",
        run.began,
    )
    subscriptions: dict[str, list[Subscription]] = {}
    updates = []
    for customer in (row["customer"] for row in due):
        if not run.may("customers"):
            break
        try:
            subscriptions[customer] = await run.stripe.subscriptions(customer)
            credit = await read_credit(run, customer)
        except StripeError as error:
            run.fail("customers", error)
            continue
        updates.append((customer, *credit, _next_look(run, subscriptions[customer], credit)))
    await record(run, subscriptions)
    if updates:
        await run.ledger.fenced(
            """REPLACE INTO customers SELECT value ->> 0, value -> 1, value ->> 2, value ->> 3
               FROM json_each(?1) WHERE {running}""",
            updates,
        )
    if subscriptions:
        await run.ledger.query(
            """UPDATE balances SET stale = stale + 1 WHERE organization_id IN (SELECT organization
               FROM payers WHERE customer IN (SELECT value FROM json_each(?)))""",
            list(subscriptions),
        )


def _next_look(run: Run, subscriptions: list[Subscription], credit: Credit) -> int | None:
    """While a pack has anything left, Stripe is asked what each invoice took from it."""
    if not subscriptions or not any(pack.left for pack in credit.packs.values()):
        return None
    start, end = subscriptions[-1].period(run.plan["interval"], run.began)
    if start > credit.spent_through:
        return min(run.began + 6 * HOUR, start + INVOICED_WITHIN)
    return end + (run.settings["grace_minutes"] + 1) * MINUTE
