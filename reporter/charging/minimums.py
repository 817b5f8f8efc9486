"""Giving each period that has ended its minimum. The book then keeps it topped up."""

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book
from reporter.context import Run
from reporter.ledger.store import PAGE
from reporter.periods import DAY, MINUTE
from reporter.subscriptions import Subscription, cut_short

# A period's last window is waited for so long, so that a top-up seldom has to be corrected.
PATIENCE = 20 * MINUTE
# A new billing day ends a period, and may be noticed later.
LOOK_BACK = 3 * DAY


async def charge_minimums(run: Run, accounts: Accounts) -> None:
    if run.terms.first_minimum is None:
        return
    since = int(run.state.get("minimums", run.terms.first_minimum)) - LOOK_BACK
    until = max(int(run.state.get("cursor", 0)), run.began - PATIENCE)
    await accounts.load(run.terms.organizations)
    payers = accounts.joined
    customers = sorted({c for name in run.terms.organizations for _, c in payers[name] if c})
    known = [name for name in customers if not accounts.is_unknown(name)]
    due = [
        (name, *period, minimum)
        for name in known
        for period in _ended(accounts.history(name), run.plan["interval"], since, until)
        if (minimum := run.terms.minimum(payers, accounts.history(name), period))
    ]
    for offset in range(0, len(due), PAGE):
        if not run.may("price"):
            return
        book, some = Book(run, accounts), due[offset : offset + PAGE]
        await book.load_bounded(each[:3] for each in some)
        periods = [(book.periods[name, start], minimum) for name, start, _, minimum in some]
        if new := [(period, minimum) for period, minimum in periods if not period.minimum]:
            await book.set_minimums(new)
            await book.commit()
    if not any(each.assumed for name in customers for each in accounts.history(name)):
        await run.remember(minimums=str(until))


def _ended(
    history: list[Subscription], interval: str, since: int, until: int
) -> list[tuple[int, int]]:
    """The customer's periods that end in this time."""
    found = set()
    for each in history:
        moment = max(each.since, each.period(interval, since)[0])
        while moment < min(each.until or until, until):
            start, moment = each.period(interval, moment)
            if cut_short(history, interval, start, moment) <= until:
                found.add((start, moment))
    return sorted(found)
