"""Taking Stripe's totals as sent, for a period in which the ledger may be wrong about them."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book
from reporter.context import Run
from reporter.delivery.restoring import doubt_invoices
from reporter.delivery.stranding import stranded
from reporter.enrolments import Enrolment, plan_at
from reporter.ledger.rows import UNSURE
from reporter.ledger.tallies import Period
from reporter.periods import HOUR, MINUTE
from reporter.rating import amounts
from reporter.rating.parts import ZERO
from reporter.stripe_api import StripeError
from reporter.subscriptions import Subscription, subscription_at

PERIODS_A_RUN = 200
# The Worker cannot read the archive. `reconcile` can.
_ARCHIVED = "EXISTS (SELECT 1 FROM archives WHERE source = 'charges' AND last_at >= start)"


async def compare_totals(run: Run, accounts: Accounts) -> None:
    """What the ledger has as sent and Stripe does not is owed, and likewise the reverse."""
    await doubt_invoices(run)
    unsure = await run.ledger.select(
        ("customer", "start", "until", _ARCHIVED),
        f"""periods INDEXED BY periods_unsure WHERE unsure = 1
            ORDER BY random() LIMIT {PERIODS_A_RUN}""",
    )
    if not unsure or not run.may_send:
        return
    book = Book(run, accounts)
    await book.load_bounded(row[:3] for row in unsure)
    for customer, start, _, archived in unsure:
        if not run.may("compare"):
            break
        period = book.periods[customer, start]
        if archived:
            period.unsure = False
            continue
        history = accounts.history(customer)
        try:
            lost, final = await stranded(run, period, history)
            astray = await _astray(run, period, history, accounts.plans(customer))
        except StripeError as error:
            run.fail("compare", error)
            continue
        period.unsure = astray is None or not final
        astray = period.astray if astray is None else astray
        change = astray + lost - period.astray - period.stranded
        period.unsettled += change
        period.metered -= change
        period.astray, period.stranded = astray, lost
    await book.commit()


async def _astray(
    run: Run, period: Period, history: Sequence[Subscription], plans: Sequence[Enrolment]
) -> Decimal | None:
    """None while Stripe's summaries may not be final."""
    # Where a subscription has ended, its invoices count, and not the meter.
    last = subscription_at(history, period.until - 1)
    if (
        last.ended(period.until - 1)
        or last.period(run.plan["interval"], period.start)[0] != period.start
    ):
        return ZERO
    # Events bear the start of their window, so those of the last hours are still being sent.
    end = period.until
    if not run.closed(end):
        end = min(end, max(run.quiet() - 2 * HOUR, run.restored + 1, last.since + 1))
    start, end = last.minutes(max(period.start, last.since if history[1:] else 0), end)
    if start >= end:
        return ZERO if start > run.restored else None
    # On a rate card, each move of the subscribers starts new lines, at the prices of its time.
    changes = {each.since for each in plans[1:] if not run.prepriced}
    for name, own in run.history.plans.items():
        changes.update(at for at in own.moves[1:] if plan_at(plans, at).plan == name)
    moves = {at // MINUTE * MINUTE for at in changes if start < at < end}
    total = ZERO
    for since, until in pairwise(sorted({start, *moves, end})):
        plan = plan_at(plans, until - 1).plan
        if (lacking := await _lacking(run, period, plan, since, until)) is None:
            return None
        total += lacking
    return total


async def _lacking(run: Run, period: Period, plan: str, start: int, end: int) -> Decimal | None:
    """What the ledger booked for these events, less what Stripe's count of them comes to."""
    counted = await run.stripe.totals(period.customer, start, end)
    keys = "'' AS provider, '' AS name" if run.prepriced else "provider, meter_value AS name"
    rows = await run.ledger.query(
        f"""SELECT {keys}, CAST(sum(iif(status = 'sent', value, 0)) AS TEXT) AS sent,
                sum(iif(status = 'sent', amount_e4, 0)) AS amount_e4,
                max({UNSURE} OR status = 'sent' AND attempted_at > 0 + ?) AS moving
            FROM charges WHERE customer = ? AND timestamp >= ? AND timestamp < ? GROUP BY 1, 2""",
        run.quiet(),
        period.customer,
        start,
        end,
    )
    if any(row["moving"] for row in rows):
        return None
    sent = {(row["provider"], row["name"]): int(row["sent"]) for row in rows}
    if run.prepriced:
        return (sum(sent.values()) - sum(counted.values())) * amounts.METER_UNIT
    booked = {(row["provider"], row["name"]): Decimal(row["amount_e4"]).scaleb(-4) for row in rows}
    items = (await run.history.of(plan).at(end - 1)).metered
    invoiced = {key: amounts.amount(items[key], n) for key, n in counted.items() if key in items}
    differing = {key for key in {*sent, *counted} if sent.get(key, 0) != counted.get(key, 0)}
    if run.closed(period.until):
        differing |= {key for key in invoiced if not amounts.is_flat(items[key])}
    return sum((booked.get(key, ZERO) - invoiced.get(key, ZERO) for key in differing), ZERO)
