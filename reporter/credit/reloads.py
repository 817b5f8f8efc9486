"""Buying packs for a customer whose balance is low. The rule is in the customer's metadata."""

import hashlib
import json
from collections.abc import Awaitable, Callable
from decimal import ROUND_CEILING, Decimal
from typing import NamedTuple

from reporter.context import Run
from reporter.credit.balances import fresh_balance
from reporter.credit.purchases import NotSold, Purchase, sell
from reporter.periods import DAY, HOUR, iso, period
from reporter.stripe_api import NoSuchObject, StripeError
from reporter.watching.alerts import money

# From each failed charge to the next. After the last, reloads pause.
BACK_OFF = (HOUR, 6 * HOUR, DAY)
ORGANIZATIONS = """SELECT organization FROM payers p WHERE p.customer = {0}
    AND since = (SELECT max(since) FROM payers WHERE organization = p.organization)"""
# Nobody could spend more credit, or switch its reloads off, once its organizations have moved.
SUBSCRIBED = f"""SELECT 1 FROM subscriptions s WHERE s.customer = {{0}} AND until IS NULL
    AND EXISTS ({ORGANIZATIONS})"""


class Rule(NamedTuple):
    pack: str
    below: int
    monthly_cap: int
    returned: str = ""  # the invoice whose refund or dispute paused it


class Hold(NamedTuple):
    """Why no reload is started, whatever the balance."""

    reason: str
    message: str
    until: int  # when to look again
    about: str = ""  # what makes it news again; empty if it is no cause for an alert
    link: str = ""


def _key(run: Run) -> str:
    """Two stacks may share a customer, and a key has 40 characters at most."""
    plan = hashlib.sha256(run.manifest["stripe"]["plan_id"].encode()).hexdigest()
    return f"tollbook_reload_{plan[:12]}"


async def read_rule(run: Run, customer: str) -> Rule | None:
    try:
        found = await run.stripe.get(f"/v1/customers/{customer}")
    except NoSuchObject:
        return None
    text = (found.get("metadata") or {}).get(_key(run))
    try:
        return Rule(**json.loads(text)) if text else None
    except (ValueError, TypeError):
        raise StripeError(
            f"The metadata {_key(run)} of {customer} was edited: run `tollbook credit reload` "
            "with its terms again."
        ) from None


async def write_rule(run: Run, customer: str, rule: Rule | None) -> None:
    text = json.dumps(rule._asdict()) if rule else ""
    await run.stripe.post(f"/v1/customers/{customer}", {"metadata": {_key(run): text}})


def pending(known: list[Purchase]) -> Purchase | None:
    return next((each for each in known if each.unpaid and not each.order), None)


async def drop_pending(run: Run, known: list[Purchase]) -> None:
    """Void a reload that could not be charged. One that was sent, or is being paid, stands."""
    purchase = pending(known)
    if purchase and not purchase.is_sent and await purchase.payment(run) != "processing":
        await purchase.void(run)


def reloaded(run: Run, known: list[Purchase]) -> int:
    """What reloads have cost in this calendar month, before tax."""
    start = period("month", run.now())[0]
    return sum(each.price for each in known if not each.order and each.paid_at >= start)


async def reload(
    run: Run,
    customer: str,
    rule: Rule,
    known: list[Purchase],
    before_sale: Callable[[], Awaitable[None]],
) -> Hold | None:
    """At most one charge. `known` must have their grants, and gains the invoice if one is made."""
    if not await run.ledger.query(SUBSCRIBED.format("?1"), customer):
        await drop_pending(run, known)
        return None
    if rule.returned:
        message = (
            f"Reloads are paused, because invoice {rule.returned} was refunded or disputed. Run "
            "`tollbook credit reload` with its terms again to resume them."
        )
        return Hold("returned", message, run.now() + DAY, rule.returned)
    purchase = pending(known)
    if purchase and (hold := await _wait(run, purchase)):
        return hold
    short = rule.below - await fresh_balance(run, customer)
    if short <= 0:
        await drop_pending(run, known)
        return None
    if not purchase:
        count = _count(run, rule, known, short)
        if isinstance(count, Hold):
            return count
        await before_sale()
        try:
            known.append(purchase := await sell(run, customer, known, rule.pack, count))
        except NotSold as why:
            month = iso(run.now())[:7]
            return Hold("not_sold", f"No reload was made: {why}.", run.now() + HOUR, month)
    if purchase.unpaid and not purchase.is_sent:
        await purchase.charge(run)
    return await _wait(run, purchase) if purchase.unpaid else None


def _count(run: Run, rule: Rule, known: list[Purchase], short: Decimal) -> int | Hold:
    """As many packs as end the shortfall, or as the cap has room for."""
    start, end = period("month", run.now())
    again, terms = min(end, run.now() + HOUR), run.plan.get("packs", {}).get(rule.pack)
    if terms is None:
        message = f"No reload was made: plan.yaml no longer has the pack {rule.pack}."
        return Hold("no_pack", message, again, f"{rule.pack}:{start}")
    used = reloaded(run, known)
    room = (rule.monthly_cap - used) // int(terms["price"])
    if room < 1:
        message = (
            f"No reload was made: {money(run, used)} this month and another pack would pass the "
            f"cap of {money(run, rule.monthly_cap)}."
        )
        return Hold("capped", message, again, f"{start}:{rule.monthly_cap}")
    return min(int((short / int(terms["credit"])).to_integral_value(ROUND_CEILING)), room)


async def _wait(run: Run, purchase: Purchase) -> Hold | None:
    """None if an unpaid reload may be charged now."""
    name, link, tomorrow = purchase.name, purchase.link, run.now() + DAY
    payment = "processing" if purchase.is_sent else await purchase.payment(run)
    count, last = purchase.failed
    if payment == "processing" and purchase.status == "open":
        return Hold(
            "awaiting_payment", f"Invoice {name} is waiting to be paid.", tomorrow, "", link
        )
    if payment == "needs_customer":
        message = f"The customer has to confirm the payment of invoice {name}, at {link}"
        return Hold("needs_customer", message, tomorrow, purchase.id, link)
    if payment == "hopeless" or count > len(BACK_OFF) or purchase.status != "open":
        message = (
            f"Reloads are paused, because invoice {name} could not be charged. They resume when "
            f"you run `tollbook credit reload` with its terms again, or once it is paid at {link}"
        )
        return Hold("paused", message, tomorrow, purchase.id, link)
    if count and run.now() < (retry := last + BACK_OFF[count - 1]):
        message = (
            f"The charge for invoice {name} failed, and is tried again at {iso(retry)}. It can "
            f"also be paid at {link}"
        )
        return Hold("declined", message, retry, purchase.id, link)
    return None
