"""The step for customers who buy packs. Stripe has the facts; `buyers` says whom to ask about."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from reporter.charging.accounts import Accounts
from reporter.context import Run
from reporter.credit import reloads
from reporter.credit.balances import update_balances
from reporter.credit.granting import credit_due, match_grants
from reporter.credit.purchases import Overtaken, Purchase, discard_drafts, purchases
from reporter.credit.reloads import Hold
from reporter.stripe_api import NoSuchCustomer, StripeError
from reporter.watching.alerts import money, notice, quoted
from reporter.watching.customer_alerts import CustomerAlert, tell
from reporter.watching.customers import follow_customers, look_at

BUYERS_A_RUN = 100
_COUNTER, _RESTORED = "tollbook_packs", "buyers_restored"
# The `check_at` of a customer who may have bought something that a restored ledger has lost.
_PERHAPS = 1
_INVOICE_EVENTS = ("v1.invoice.paid", "v1.invoice.voided", "v1.invoice.payment_failed")
_RETURN_EVENTS = {
    "v1.charge.refunded": "charges",
    "v1.charge.dispute.created": "disputes",
    "v1.charge.dispute.funds_withdrawn": "disputes",
    "v1.charge.dispute.closed": "disputes",
    "v1.credit_note.created": "credit_notes",
}
PACK_EVENTS = (*_INVOICE_EVENTS, *_RETURN_EVENTS)


def sells_packs(run: Run) -> bool:
    """Packs that were sold can be refunded after the plan has dropped them."""
    return "packs" in run.plan or _COUNTER in run.state


async def follow_buyers(run: Run, accounts: Accounts) -> None:
    """Grant what was paid, take back what was refunded, and reload low balances."""
    await _check_counter(run)
    if _RESTORED in run.state:
        # At every run, because a customer whom the ledger lost may be subscribed again later.
        await run.ledger.query(
            f"""INSERT OR IGNORE INTO buyers (customer, check_at)
                SELECT DISTINCT customer, {_PERHAPS} FROM payers WHERE customer != ''"""
        )
    rows = await run.ledger.select(
        ("customer",),
        f"""buyers b WHERE iif(check_at IS NOT NULL, check_at <= 0 + ?, below IS NOT NULL
            AND EXISTS ({reloads.SUBSCRIBED.format("b.customer")})
            AND EXISTS (SELECT 1 FROM balances WHERE CAST(balance AS INTEGER) < below
                AND organization_id IN ({reloads.ORGANIZATIONS.format("b.customer")})))
            ORDER BY check_at IS {_PERHAPS}, random() LIMIT {BUYERS_A_RUN}""",
        run.began,
    )
    run.may("packs", len(rows) < BUYERS_A_RUN)
    followed = []
    for (customer,) in rows:
        if not run.may("packs"):
            break
        try:
            await _follow(run, customer)
            followed.append(customer)
        except NoSuchCustomer:
            await run.ledger.query("REPLACE INTO buyers (customer) VALUES (?)", customer)
        except (StripeError, Overtaken) as error:
            run.fail("packs", error, f"The packs of {customer} wait for the next run: ")
    await show_credit(run, accounts, followed)


async def show_credit(run: Run, accounts: Accounts, customers: list[str]) -> None:
    """Let the gateway see new credit now, rather than after the next run."""
    if customers:
        await follow_customers(run, customers)
        await update_balances(run, accounts)


async def _follow(run: Run, customer: str) -> None:
    await _mark(run, customer)
    known, hold = await settle(run, customer), None
    rule = await reloads.read_rule(run, customer)
    if rule and not run.may_send:
        hold = Hold("waiting", "Reloads wait until the reporter may send again.", run.began)
    elif rule:
        paid = sum(each.status == "paid" for each in known)
        hold = await reloads.reload(run, customer, rule, known, partial(expect, run, customer))
        if sum(each.status == "paid" for each in known) > paid:
            known = await settle(run, customer)
    if hold and hold.about:
        await _alert(run, customer, hold)
    await await_payments(run, customer, known)
    await look_at(run, [customer])
    await run.ledger.fenced(
        """UPDATE buyers SET below = ?1 ->> 0, hold = ?1 ->> 1, check_at = ?1 ->> 2
           WHERE customer = ?2 AND {running}""",
        [rule and rule.below, hold and hold._asdict(), hold and hold.until],
        customer,
    )


async def settle(run: Run, customer: str) -> list[Purchase]:
    """Finish whatever charges nothing, and return the customer's purchases."""
    known = await purchases(run, customer)
    await discard_drafts(run, known)
    paid = [each for each in known if each.status == "paid"]
    due = await credit_due(run, customer, paid)
    for purchase in paid:
        revision, kept = purchase.kept
        if due[purchase.id] == kept:
            continue
        # Otherwise the credit that is taken back would be bought again at once.
        if due[purchase.id] < kept and (rule := await reloads.read_rule(run, customer)):
            await reloads.write_rule(run, customer, rule._replace(returned=purchase.name))
        message = (
            f"After a refund, a credit note or a dispute, invoice {purchase.name} gives {customer} "
            f"{money(run, due[purchase.id])} of its {money(run, purchase.credit)} of credit."
        )
        await notice(run, {f"returned:{purchase.id}:{revision}": message})
        await purchase.keep(run, due[purchase.id])
    await match_grants(run, customer, paid)
    return [each for each in known if each.status != "draft"]


async def _alert(run: Run, customer: str, hold: Hold) -> None:
    rows = await run.ledger.query(reloads.ORGANIZATIONS.format("?"), customer)
    names = sorted(row["organization"] for row in rows)
    message = f"{quoted(', '.join(names))} ({customer}): {hold.message}"
    data = {"organizations": names, "customer": customer, "reason": hold.reason}
    alert = CustomerAlert("reload.failed", message, data | {"link": hold.link or None})
    await tell(run, {f"reload:{customer}:{hold.reason}:{hold.about}": alert})


async def _mark(run: Run, customer: str) -> None:
    """If this process dies, the next run goes on with the customer."""
    await run.ledger.query(
        "INSERT INTO buyers (customer, check_at) VALUES (?, 0) "
        "ON CONFLICT DO UPDATE SET check_at = 0",
        customer,
    )


async def expect(run: Run, customer: str) -> None:
    """Call it before Stripe gets an invoice or a rule, so that a restored ledger is noticed."""
    count = await _check_counter(run) + 1
    await _mark(run, customer)
    await run.remember(**{_COUNTER: str(count)})
    await run.stripe.note(_COUNTER, str(count))


async def _check_counter(run: Run) -> int:
    """A ledger that is behind Stripe has forgotten some buyers, and cannot tell which."""
    ours, theirs = (int(each.get(_COUNTER, 0)) for each in (run.state, await run.stripe.notes()))
    if theirs > ours:
        await run.ledger.query(
            f"UPDATE buyers SET check_at = iif(below IS NULL AND unpaid = '[]', {_PERHAPS}, 0)"
        )
        await run.remember(**{_COUNTER: str(theirs), _RESTORED: str(run.began)})
    return max(ours, theirs)


async def await_payments(run: Run, customer: str, known: list[Purchase]) -> None:
    """An invoice's event names no customer, so keep whose the unpaid ones are."""
    unpaid = [each.id for each in known if each.unpaid]
    sql = "UPDATE buyers SET unpaid = ?1 WHERE customer = ?2 AND {running}"
    await run.ledger.fenced(sql, unpaid, customer)


async def unpaid_invoices(run: Run) -> dict[str, str]:
    """The customer of each."""
    return dict(await run.ledger.select(("j.value", "customer"), "buyers, json_each(unpaid) j"))


async def take_hint(run: Run, event: Mapping[str, Any], unpaid: Mapping[str, str]) -> bool:
    """An event only says whom to ask about. Returns whether it was about a buyer."""
    name = event["related_object"]["id"]
    customer = unpaid.get(name)
    if kind := _RETURN_EVENTS.get(event["type"]):
        found = await run.stripe.get(f"/v1/{kind}/{name}")
        if kind == "disputes":
            found = await run.stripe.get(f"/v1/charges/{found['charge']}")
        customer = found["customer"]
    sql = "UPDATE buyers SET check_at = 0 WHERE customer = ? RETURNING 1"
    return bool(customer and await run.ledger.query(sql, customer))
