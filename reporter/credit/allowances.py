"""The plan's allowance: one credit grant for each customer and period."""

from typing import Any

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book
from reporter.context import Run
from reporter.credit.packs import ALLOWANCE, grant_terms
from reporter.ledger.store import PAGE
from reporter.manifest import Manifest
from reporter.periods import DAY, HOUR, MINUTE, iso
from reporter.rating.credit import allowance
from reporter.stripe_api import NoSuchCustomer, StripeError
from reporter.subscriptions import Subscription
from reporter.watching.customers import look_at

GRANTS_A_RUN = 300


def period_terms(manifest: Manifest, amount: int, start: int, end: int, now: int) -> dict[str, Any]:
    """A grant serves the invoices whose period ends within its life: this one, and no other."""
    terms = grant_terms(manifest, amount) | {"category": "promotional"}
    terms["expires_at"] = end + min(4 * DAY, (end - start) // 2)
    if not start + MINUTE <= now < end - MINUTE:
        terms["effective_at"] = start + 2 * MINUTE if now < start + MINUTE else end - 1
    return terms


async def grant_allowances(run: Run) -> None:
    """Stripe cannot backdate a grant, so only a period that is under way gets one."""
    if not any(amount for _, amount in run.allowances):
        return
    wanted = []
    for *row, first, granted in await run.ledger.select(
        (
            *Subscription._fields,
            """(SELECT min(since) FROM subscriptions
                WHERE customer = s.customer AND until IS NOT since)""",
            """(SELECT max(period_start) FROM allowances a
                WHERE a.customer = s.customer AND stripe_grant_id IS NOT NULL)""",
        ),
        "subscriptions s WHERE until IS NULL AND stripe_id IS NOT NULL ORDER BY random()",
    ):
        subscription = Subscription(*row)
        start, end = subscription.period(run.plan["interval"], run.began)
        amount = allowance(run.allowances, start, end, first)
        if amount and granted != start:
            wanted.append((subscription.customer, start, end, amount))
    run.may("allowances", len(wanted) <= GRANTS_A_RUN)
    made, gone = [], []
    for customer, start, end, amount in wanted[:GRANTS_A_RUN]:
        if not run.may("allowances"):
            break
        try:
            made.append((customer, start, *await _grant(run, customer, start, end, amount)))
        except NoSuchCustomer:
            gone.append(customer)
        except StripeError as error:
            run.fail("allowances", error, f"No allowance yet for {customer}: ")
    await look_at(run, gone)
    await _record(run, made)


async def _find(run: Run, customer: str, start: int) -> tuple[int, str] | None:
    for grant in await run.stripe.grants(customer):
        if (grant.get("metadata") or {}).get(ALLOWANCE) == str(start):
            return grant["amount"]["monetary"]["value"], grant["id"]
    return None


async def _grant(run: Run, customer: str, start: int, end: int, amount: int) -> tuple[int, str]:
    if found := await _find(run, customer, start):
        return found
    terms = period_terms(run.manifest, amount, start, end, run.now()) | {
        "customer": customer,
        "name": f"Allowance from {iso(start)[:10]}",
        "priority": 0,
        "metadata": {ALLOWANCE: start},
    }
    key = f"tollbook-allowance-{customer}-{start}-{run.began // HOUR}"
    return amount, await run.stripe.grant(key, terms)


async def _record(run: Run, grants: list[tuple[str, int, int, str]]) -> None:
    if grants:
        await run.ledger.query(
            """REPLACE INTO allowances SELECT value ->> 0, value ->> 1, value ->> 2, value ->> 3
               FROM json_each(?)""",
            grants,
        )


async def close_periods(run: Run, accounts: Accounts) -> None:
    """An allowance that Stripe did not have by the period's end is owed to the customer."""
    ended = await run.ledger.select(
        ("p.customer", "start", "until", "stripe_grant_id IS NOT NULL"),
        f"""periods p INDEXED BY periods_open LEFT JOIN allowances a ON a.customer = p.customer
            AND period_start = start WHERE closed = 0 AND until <= ? LIMIT {PAGE}""",
        run.began,
    )
    run.may("close", len(ended) < PAGE)
    book = Book(run, accounts)
    await book.load_bounded(row[:3] for row in ended)
    found = []
    for customer, start, _, granted in ended:
        period = book.periods[customer, start]
        if period.allowance and not granted:
            if not run.may("close"):
                break
            # The grant may have been made by a run that died before it could say so.
            if grant := await _find(run, customer, start):
                found.append((customer, start, *grant))
            else:
                period.missed = period.allowance
        period.closed = True
    await _record(run, found)
    await book.commit()
