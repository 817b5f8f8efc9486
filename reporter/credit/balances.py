"""The table from which a gateway reads spend, balance and `blocked`.

Spend and budget are the organization's. Credit is the customer's, and its organizations share it.
"""

import json
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book
from reporter.context import Run
from reporter.credit.packs import INVOICED_WITHIN, read_credit
from reporter.enrolments import plan_at
from reporter.ledger.store import PAGE
from reporter.ledger.tallies import Period
from reporter.manifest import offer
from reporter.periods import DAY, iso
from reporter.rating.amounts import text
from reporter.rating.credit import Pack, apply_credit, draw
from reporter.rating.parts import ZERO
from reporter.stripe_api import StripeError
from reporter.subscriptions import Subscription
from reporter.watching.alerts import money, notice, quoted
from reporter.watching.customer_alerts import CustomerAlert, tell
from reporter.watching.customers import look_at

BUDGET_MARKS = (100, 80, 50)
SPIKE_DAYS = 14
# In major units a day: below this, a jump is not worth an alert.
SPIKE_FLOOR = 10

_STALE = f"""WITH stale AS (SELECT organization_id AS name, stale, blocked, balance, updated_at,
        coalesce((SELECT customer FROM payers WHERE organization = organization_id
            ORDER BY since DESC LIMIT 1), '') AS payer
        FROM balances WHERE stale > 0 AND organization_id > ?1 ORDER BY 1 LIMIT {PAGE})
    SELECT name, stale, blocked, balance, updated_at, payer, coalesce(c.packs, '{{}}') AS packs,
        coalesce(c.invoiced, '[]') AS invoiced,
        (SELECT json_group_array(json_array(day, amount_e4)) FROM spend
            WHERE organization = name AND day >= 0 + ?2) AS days,
        (SELECT json_group_array(json_array(customer, start, until)) FROM periods
            WHERE customer = payer AND until > c.read_at - {INVOICED_WITHIN} AND until <= 0 + ?3
            ) AS ended,
        (SELECT json_group_object(stripe_grant_id, json_array(amount, effective_at, expires_at))
            FROM payers p JOIN credits USING (organization) WHERE p.customer = payer
            AND p.since = (SELECT max(since) FROM payers WHERE organization = p.organization
                AND since <= effective_at)) AS bought
    FROM stale LEFT JOIN customers c ON c.customer = payer ORDER BY name"""


async def update_balances(run: Run, accounts: Accounts) -> None:
    if run.settings["accounts"]:
        # A user's own table is otherwise read for usage, of which the blocked have none.
        blocked = f"balances WHERE blocked ORDER BY random() LIMIT {PAGE}"
        await accounts.load(
            name for (name,) in await run.ledger.select(["organization_id"], blocked)
        )
    terms = str(run.manifest["published_at"])
    await run.ledger.query(
        "UPDATE balances SET stale = stale + 1 WHERE period_end <= 0 + ? OR ? = 'true'",
        run.began,
        run.state.get("balances") != terms,
    )
    if run.state.get("balances") != terms:
        await run.remember(balances=terms)
    # No period that is under way began before the previous calendar period.
    since = min(run.period(run.period(run.began)[0] - 1)[0], run.began - (SPIKE_DAYS + 1) * DAY)
    after = ""
    while run.may("balances") and (rows := await run.ledger.query(_STALE, after, since, run.began)):
        book = Book(run, accounts)
        await book.load_periods((row["payer"], run.began) for row in rows)
        await book.load_bounded(each for row in rows for each in json.loads(row["ended"]))
        findings: dict[str, str] = {}
        alerts: dict[str, CustomerAlert] = {}
        broke: list[str] = []
        updates = [_update(run, accounts, book, row, findings, alerts, broke) for row in rows]
        # Stripe tells of neither a new coupon nor a grant that was made by hand.
        await look_at(run, broke)
        await notice(run, findings)
        await tell(run, alerts)
        await run.ledger.fenced(
            """UPDATE balances SET stale = max(stale - (j.value ->> 1), 0), spend = j.value ->> 2,
               budget = j.value ->> 3, balance = j.value ->> 4, blocked = j.value ->> 5,
               period_start = j.value ->> 6, period_end = j.value ->> 7, updated_at = ?2
               FROM json_each(?1) j WHERE organization_id = j.value ->> 0 AND {running}""",
            updates,
            run.began,
        )
        if len(rows) < PAGE:
            return
        after = rows[-1]["name"]


def _update(
    run: Run,
    accounts: Accounts,
    book: Book,
    row: dict[str, Any],
    findings: dict[str, str],
    alerts: dict[str, CustomerAlert],
    broke: list[str],
) -> tuple[object, ...]:
    name, customer, budgets = row["name"], row["payer"], run.plan["budgets"]
    now = book.period(customer, run.began)
    days = [(day, Decimal(amount).scaleb(-4)) for day, amount in json.loads(row["days"])]
    spent = sum((amount for day, amount in days if day >= now.start), ZERO)
    # A pack that was just bought counts before Stripe lists it.
    packs = json.loads(row["bought"]) | json.loads(row["packs"])
    earlier = [book.periods[customer, start] for _, start, _ in sorted(json.loads(row["ended"]))]
    held = [Pack(*pack) for pack in packs.values()]
    balance = max(_balance(held, json.loads(row["invoiced"]), earlier, now), ZERO)
    plan = offer(run.plan, plan_at(accounts.plans(customer), run.began).plan)
    budget = budgets["organizations"].get(name, plan["budget"])
    over = budget is not None and spent >= Decimal(budget)
    findings |= _spike(run, name, days)
    empty = budgets["block_without_credit"] and balance <= 0
    if empty and not row["blocked"]:
        broke.append(customer)
    blocked = over or empty or _is_out(run, accounts.history(customer))
    about = {"organization": name, "customer": customer, "blocked": blocked}
    if budget is not None and spent > 0:
        alerts |= _budget_alert(run, about, now, spent, budget)
    alerts |= _balance_alert(run, about, row, balance)
    return (
        name,
        row["stale"],
        text(spent),
        budget,
        text(balance),
        int(blocked),
        now.start,
        now.until,
    )


def _budget_alert(
    run: Run, about: dict[str, Any], now: Period, spent: Decimal, budget: str
) -> dict[str, CustomerAlert]:
    name, limit = about["organization"], Decimal(budget)
    mark = next((each for each in BUDGET_MARKS if spent * 100 >= limit * each), None)
    if not mark:
        return {}
    message = (
        f"{quoted(name)} has reached {mark}% of its budget: {money(run, spent)} of "
        f"{money(run, limit)}.{' It is now blocked.' if spent >= limit else ''}"
    )
    data = {"percent": mark, "spend": text(spent), "budget": budget, "period_end": iso(now.until)}
    cause = f"budget:{name}:{now.start}:{budget}:{mark}"
    return {cause: CustomerAlert("budget.reached", message, about | data)}


def _balance_alert(
    run: Run, about: dict[str, Any], before: dict[str, Any], balance: Decimal
) -> dict[str, CustomerAlert]:
    """Each time that it falls below the mark, and so never for one who has had no credit."""
    name, low = about["organization"], run.plan["budgets"].get("low_balance")
    if low is None or not balance < Decimal(low) <= Decimal(before["balance"]):
        return {}
    message = f"{quoted(name)} has {money(run, balance)} of credit left."
    data = {"balance": text(balance), "low_balance": low}
    cause = f"low:{name}:{before['updated_at']}"
    return {cause: CustomerAlert("balance.low", message, about | data)}


def _is_out(run: Run, history: list[Subscription]) -> bool:
    """Whether the customer has left, is paused, or is as far behind as the stack allows."""
    if not history or history[-1].status == "trialing":
        return False
    last = history[-1]
    return last.ended(run.began) or last.status in run.settings.get("block_when", ())


async def fresh_balance(run: Run, customer: str) -> Decimal:
    """By the grants that Stripe has now, which a ledger may not know."""
    credit = await read_credit(run, customer)
    # An invoice that closes during a read counts twice.
    if credit != await read_credit(run, customer):
        raise StripeError("Its credit changed while it was read.")
    ended = await run.ledger.select(
        ("customer", "start", "until"),
        "periods WHERE customer = ? AND until > 0 + ? AND until <= 0 + ? ORDER BY start",
        *(customer, run.began - INVOICED_WITHIN, run.began),
    )
    book = Book(run, Accounts(run))
    await book.load_periods([(customer, run.began)])
    await book.load_bounded(ended)
    earlier = [book.periods[customer, start] for _, start, _ in ended]
    now = book.period(customer, run.began)
    return _balance(list(credit.packs.values()), credit.invoiced, earlier, now)


def _balance(
    packs: list[Pack], invoiced: Sequence[Sequence[int]], ended: list[Period], now: Period
) -> Decimal:
    """Negative by the usage that no credit pays for.

    `packs` are as Stripe had them after the lines in `invoiced`.
    """

    def payable(period: Period, usage: Decimal | int) -> int:
        return period.payable(Decimal(usage), period.allowance - period.missed)

    def drawn(period: Period) -> int:
        return payable(period, sum(n for at, _, n in invoiced if period.start <= at < period.until))

    for period in ended:
        if all(end != period.until for _, end, _ in invoiced):
            rest = max(payable(period, period.metered) - drawn(period), 0)
            packs = draw(packs, period.until, rest)
    left = sum(pack.left for pack in packs if pack.serves(now.until))
    used = apply_credit(now.coupon.leaves(now.metered + now.unsettled), drawn(now))
    return now.allowance + left - used


def _spike(run: Run, name: str, days: list[tuple[int, Decimal]]) -> dict[str, str]:
    today = run.began // DAY * DAY
    before = [(day, amount) for day, amount in days if today - SPIKE_DAYS * DAY <= day < today]
    spent = sum((amount for day, amount in days if day >= today), ZERO)
    if not before or spent < SPIKE_FLOOR * 10 ** run.plan["minor_digits"]:
        return {}
    usual = sum((amount for _, amount in before), ZERO) / len({day // DAY for day, _ in before})
    if spent <= usual * run.settings["spike_factor"]:
        return {}
    return {
        f"spike:{name}:{today}": (
            f"{quoted(name)} has spent {money(run, spent)} today, "
            f"against {money(run, usual)} on a usual day."
        )
    }
