"""The plan's allowance: one credit grant for each customer and period, and one for an upgrade."""

from typing import Any

from reporter.charging.accounts import Accounts, in_turn
from reporter.charging.book import Book
from reporter.context import Run
from reporter.credit.packs import ALLOWANCE, grant_terms, unreplaced
from reporter.ledger import plans
from reporter.ledger.store import PAGE
from reporter.manifest import Manifest
from reporter.periods import DAY, HOUR, MINUTE, iso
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
    if not run.terms.has_allowance:
        return
    histories: dict[str, list[Subscription]] = {}
    latest = {}
    for *row, start, amount in await run.ledger.select(
        (*(f"s.{name}" for name in Subscription._fields), "period_start", "amount"),
        """subscriptions s LEFT JOIN allowances a ON a.customer = s.customer AND period_start = (
               SELECT max(period_start) FROM allowances
               WHERE customer = s.customer AND stripe_grant_id IS NOT NULL)
           WHERE s.customer IN (SELECT customer FROM subscriptions
               WHERE until IS NULL AND stripe_id IS NOT NULL) ORDER BY since""",
    ):
        histories.setdefault(row[0], []).append(Subscription(*row))
        latest[row[0]] = {start: amount}
    enrolled = await plans.load(run.ledger) if run.terms.has_plans else {}
    if enrolled:  # until Stripe has been asked, they may be on another plan than the ledger says
        for (customer,) in await run.ledger.select(
            ["customer"], "customers WHERE check_at <= ?", run.began
        ):
            if customer in enrolled:
                histories.pop(customer, None)
    wanted = []
    for customer in in_turn(run, histories):
        history = histories[customer]
        running = next(each for each in reversed(history) if each.until is None and each.stripe_id)
        start, end = running.period(run.plan["interval"], run.began)
        granted = latest[customer].get(start)
        amount = run.terms.allowance(history, enrolled.get(customer, ()), (start, end), granted)
        if amount > (granted or 0):
            wanted.append((customer, start, end, amount, customer in enrolled))
    run.may("allowances", len(wanted) <= GRANTS_A_RUN)
    made, gone = [], []
    for customer, start, end, amount, may_rise in wanted[:GRANTS_A_RUN]:
        if not run.may("allowances"):
            break
        try:
            granted_now = await _grant(run, customer, start, end, amount, may_rise)
            made.append((customer, start, *granted_now))
        except NoSuchCustomer:
            gone.append(customer)
        except StripeError as error:
            run.fail("allowances", error, f"No allowance yet for {customer}: ")
    await look_at(run, gone)
    await _record(run, made)


async def _find(run: Run, customer: str, start: int) -> tuple[int, str] | None:
    """What Stripe has for the period in all, and one of its grants."""
    grants = unreplaced(await run.stripe.grants(customer))
    own = [each for each in grants if (each.get("metadata") or {}).get(ALLOWANCE) == str(start)]
    return (sum(each["amount"]["monetary"]["value"] for each in own), own[0]["id"]) if own else None


async def _grant(
    run: Run, customer: str, start: int, end: int, amount: int, may_rise: bool
) -> tuple[int, str]:
    found = await _find(run, customer, start)
    if found and (found[0] >= amount or not may_rise):
        return found
    before = found[0] if found else 0
    terms = period_terms(run.manifest, amount - before, start, end, run.now()) | {
        "customer": customer,
        "name": f"{'More allowance' if found else 'Allowance'} from {iso(start)[:10]}",
        "priority": 0,
        "metadata": {ALLOWANCE: start},
    }
    key = f"tollbook-allowance-{customer}-{start}-{run.began // HOUR}"
    return amount, await run.stripe.grant(f"{key}-{before}" if found else key, terms)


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
        ("p.customer", "start", "until", "iif(stripe_grant_id IS NULL, 0, amount)"),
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
        if period.allowance > granted:
            if not run.may("close"):
                break
            # The grant may have been made by a run that died before it could say so.
            if grant := await _find(run, customer, start):
                found.append((customer, start, *grant))
            if not grant or accounts.plans(customer):
                period.missed = max(period.allowance - (grant[0] if grant else 0), 0)
        period.closed = True
    await _record(run, found)
    await book.commit()
