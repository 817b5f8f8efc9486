"""Selling a pack, and setting a customer's reloads: the reporter's code, under its lease."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from reporter.charging.accounts import Accounts
from reporter.charging.upgrade import upgraded
from reporter.context import Run
from reporter.credit import buyers, reloads
from reporter.credit.purchases import NotSold, Overtaken, Purchase, purchases, sell
from reporter.credit.reloads import Hold, Rule
from reporter.periods import DAY
from reporter.stripe_api import StripeError
from tollbook.accounts.credits import check_id, customer_of
from tollbook.books.adjust.work import Work
from tollbook.books.records import records_of
from tollbook.catalog import money
from tollbook.catalog.faults import quoted
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError


@dataclass(frozen=True)
class Bought:
    customer: str
    purchase: Purchase
    status: str  # granted, unchanged, invoiced, processing, declined or needs_customer


@dataclass(frozen=True)
class Reloading:
    customer: str
    rule: Rule | None
    this_month: int
    hold: Hold | None


def buy(deployment: Deployment, organization: str, pack: str, order: str | None) -> Bought:
    if order is not None:
        check_id(order)
    customer = customer_of(deployment, organization)
    with _work(deployment) as work:
        known = work.do(purchases(work.run, customer))
        if not _earlier(work.run, known, pack, order):
            _price(deployment, pack)
        return work.do(_buy(work.run, customer, pack, order))


def _earlier(run: Run, known: list[Purchase], pack: str, order: str | None) -> Purchase | None:
    """Without an id, a purchase of the same pack that is unpaid or under a day old is this one."""
    for each in reversed(known):
        if not each.order or each.status in ("draft", "void"):
            continue
        if each.order == order and each.pack != pack:
            raise TollbookError(
                f"The id {order} already stands for the pack {each.pack}, on invoice {each.name}. "
                "Nothing was charged: another purchase needs another id."
            )
        recent = each.unpaid or each.paid_at > run.now() - DAY
        if each.order == order or (order is None and each.pack == pack and recent):
            return each
    return None


async def _buy(run: Run, customer: str, pack: str, order: str | None) -> Bought:
    try:
        await buyers.expect(run, customer)
        known = await buyers.settle(run, customer)
        purchase = _earlier(run, known, pack, order)
        status = "unchanged" if purchase and purchase.status == "paid" else "granted"
        if purchase is None:
            purchase = await sell(run, customer, known, pack, order=order or uuid.uuid4().hex[:12])
            await buyers.await_payments(run, customer, [*known, purchase])
        if purchase.unpaid and not purchase.is_sent and await purchase.payment(run) != "processing":
            await purchase.charge(run)
        if purchase.unpaid:
            status = "invoiced" if purchase.is_sent else await purchase.payment(run)
        else:
            known = await buyers.settle(run, customer)
            purchase = {each.id: each for each in known}[purchase.id]
            if upgraded(run):
                await buyers.show_credit(run, Accounts(run), [customer])
    except NotSold as why:
        raise TollbookError(f"Nothing was charged: {why}.") from None
    except (StripeError, Overtaken) as error:
        again = "Run the same command again: it never charges twice."
        raise TollbookError(f"{str(error).rstrip('.')}. {again}") from None
    return Bought(customer, purchase, "declined" if status == "hopeless" else status)


def set_reload(deployment: Deployment, organization: str, rule: Rule | None) -> Reloading:
    if rule and rule.monthly_cap < (price := _price(deployment, rule.pack)):
        shown = money.show(price, deployment.manifest["plan"]["currency"])
        raise TollbookError(f"--monthly-cap must cover at least one {rule.pack} pack, at {shown}.")
    customer = customer_of(deployment, organization)
    with _work(deployment) as work:
        return work.do(_set_reload(work.run, customer, rule))


async def _set_reload(run: Run, customer: str, rule: Rule | None) -> Reloading:
    await buyers.expect(run, customer)
    known = await buyers.settle(run, customer)
    await reloads.write_rule(run, customer, rule)
    # Its failures are forgotten with it, and the next reload is made on the new terms.
    await reloads.drop_pending(run, known)
    await run.ledger.query("UPDATE buyers SET hold = NULL WHERE customer = ?", customer)
    return Reloading(customer, rule, reloads.reloaded(run, known), None)


def reloading(deployment: Deployment, organization: str) -> Reloading:
    customer = customer_of(deployment, organization)
    rows = deployment.query("SELECT hold FROM buyers WHERE customer = ? AND hold != ''", customer)
    with records_of(deployment) as records:
        work = Work(records)
        rule = work.do(reloads.read_rule(work.run, customer))
        this_month = reloads.reloaded(work.run, work.do(purchases(work.run, customer)))
    hold = Hold(**json.loads(rows[0]["hold"])) if rows and rule else None
    return Reloading(customer, rule, this_month, hold)


def _price(deployment: Deployment, pack: str) -> int:
    packs = deployment.manifest["plan"].get("packs", {})
    if pack not in packs:
        others = f"its packs are {', '.join(packs)}" if packs else "it has none"
        raise TollbookError(
            f"The deployed plan has no pack {quoted(pack)}: {others}. A pack goes under `packs` in "
            "plan.yaml, and can be sold after `pulumi up`."
        )
    return int(packs[pack]["price"])


@contextmanager
def _work(deployment: Deployment) -> Iterator[Work]:
    with records_of(deployment) as records:
        work = Work(records)
        with work.lease():
            yield work
