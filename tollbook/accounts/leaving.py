"""Ending a subscription so that no usage is dropped."""

from dataclasses import dataclass

import stripe

from providers import subscribers
from providers.client import Refusal, explain, metadata
from reporter.charging.accounts import Accounts
from reporter.credit.allowances import grant_allowances
from reporter.credit.balances import update_balances
from reporter.credit.packs import ALLOWANCE
from reporter.credit.reloads import ORGANIZATIONS
from reporter.delivery.sending import deliver
from reporter.run import prepare
from tollbook.accounts import book
from tollbook.accounts.credits import customer_of
from tollbook.accounts.terms import offers_of
from tollbook.books.adjust.work import Work
from tollbook.books.bill import bill_of
from tollbook.books.reader import Reader
from tollbook.books.records import Records, records_of
from tollbook.catalog.faults import quoted
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError

_PAID_BY = ORGANIZATIONS.format("?")


@dataclass(frozen=True)
class Leaving:
    customer: str
    organizations: list[str]
    ends_at: int | None  # None: it had no subscription
    sent: int = 0  # events, before the final invoice


def unsubscribe(deployment: Deployment, organization: str, *, now: bool, shared: bool) -> Leaving:
    customer = customer_of(deployment, organization)
    names = {organization, *(row["organization"] for row in deployment.query(_PAID_BY, customer))}
    if (others := sorted(names - {organization})) and not shared:
        raise TollbookError(
            f"{customer} also pays for {', '.join(map(quoted, others))}. Add --shared to end the "
            "subscription for all of them."
        )
    if not now:
        if "plans" in deployment.manifest["stripe"]:  # a lower plan may be due to start
            with records_of(deployment) as records, (work := Work(records)).lease():
                work.catch_up([customer])
        ends_at = _cancel(deployment, customer, now=False)
        if "plans" in deployment.manifest["plan"]:  # a downgrade may have been waiting
            book.ask_stripe_about(deployment, [customer])
        return Leaving(customer, sorted(names), ends_at)
    with records_of(deployment) as records:
        work = Work(records)
        with work.lease():
            work.catch_up([customer])
            # If this stops midway, the reporter works the flag out again.
            records.query(
                """UPDATE balances SET blocked = 1, stale = stale + 1
                   WHERE organization_id IN (SELECT value FROM json_each(?))""",
                sorted(names),
            )
            _report(work, customer)
            _expire_allowances(records, customer)
            ends_at = _cancel(deployment, customer, now=True)
            work.renew()
            work.catch_up([customer])
            work.do(update_balances(work.run, Accounts(work.run)))
        return Leaving(customer, sorted(names), ends_at, work.run.counts["sent"])


def _report(work: Work, customer: str) -> None:
    """What is unread goes on the final invoice."""
    run = work.run
    while True:
        run.unfinished.clear()
        work.renew()
        accounts = work.do(prepare(run, until_now=True))
        work.do(grant_allowances(run))
        work.do(deliver(run, accounts))
        if run.errors or not run.unfinished:
            break
    unsent = "SELECT 1 FROM charges WHERE status = 'pending' AND customer = ? LIMIT 1"
    if run.errors or run.releasing or work.records.query(unsent, customer):
        raise TollbookError(
            f"The last usage of {customer} could not be reported, so its subscription goes on: "
            f"run this again. {' '.join(run.errors.values())}".strip()
        )


def _expire_allowances(records: Records, customer: str) -> None:
    """The last period's outlives it by some days, and would pay a final invoice within them."""
    start = records.period_at(customer, records.now).start
    last = records.period_at(customer, start - 1)
    for grant in Reader(records).grants(customer):
        earlier = metadata(grant).get(ALLOWANCE) == str(last.key)
        if earlier and grant.expires_at > records.now and bill_of(records, last, customer).closed:
            records.deployment.stripe.v1.billing.credit_grants.expire(grant.id)


def _cancel(deployment: Deployment, customer: str, *, now: bool) -> int | None:
    manifest = deployment.manifest
    try:
        return subscribers.unsubscribe(
            deployment.stripe,
            billing=manifest["plan"]["billing"],
            plan_id=manifest["stripe"]["plan_id"],
            customer=customer,
            now=now,
            offers=offers_of(manifest),
        )
    except (stripe.StripeError, Refusal) as error:
        raise TollbookError(explain(error)) from None
