"""Events that Stripe counted and will never invoice, because their subscription ended."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import zip_longest

from reporter.context import Run
from reporter.ledger.store import exact_sum, read_sum
from reporter.ledger.tallies import Period
from reporter.periods import MINUTE
from reporter.rating.parts import ZERO
from reporter.subscriptions import GONE, Subscription, abandoned

# How long after its time an invoice may still be on its way.
PATIENCE = 15 * MINUTE


async def stranded(
    run: Run, period: Period, history: Sequence[Subscription]
) -> tuple[Decimal, bool]:
    """What was sent under subscriptions that ended, less what their invoices have of it.

    The second result says whether that is final.
    """
    stretches = [
        (max(each.since, period.start), min(after.since if after else period.until, period.until))
        for each, after in zip_longest(history, history[1:])
        if each.ended(period.until - 1)
        and each.period(run.plan["interval"], period.start)[0] == period.start
    ]
    if not (stretches := [(start, end) for start, end in stretches if start < end]):
        return ZERO, True
    # A cadence outlives its subscription, and may invoice the last usage when its period ends.
    # So may a subscription from which only our price was removed.
    outlived = not run.prepriced or history[-1].status == GONE
    if outlived and not run.closed(period.until + PATIENCE):
        return ZERO, False
    lines = await run.stripe.usage_lines(period.customer, period.start)
    lines = [n for n in lines if n.state != "pending" or not abandoned(history, n.start)]
    total, final = ZERO, True
    for start, end in stretches:
        (row,) = await run.ledger.query(
            f"""SELECT {exact_sum("iif(status = 'sent', amount, '0')")} AS sent,
                    max(status IN ('pending', 'doubt')) AS moving
                FROM charges WHERE customer = ? AND timestamp >= ? AND timestamp < ?""",
            period.customer,
            start,
            end,
        )
        # A line may begin earlier: Stripe does not always say when billing started again.
        own = [line for line in lines if start < line.end <= end]
        missing = read_sum(row["sent"] or "0 0") - sum(line.amount for line in own)
        # Each line is rounded.
        total += missing if abs(missing) >= len(own) else 0
        final &= not row["moving"]
        final &= all(line.state != "draft" for line in own) or run.closed(period.until + PATIENCE)
    return total, final
