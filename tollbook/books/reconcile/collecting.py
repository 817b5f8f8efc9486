"""The last step of a reconciliation: whether the invoices turned into cash."""

from collections.abc import Iterator
from typing import NamedTuple

from reporter.credit.packs import INVOICED_WITHIN
from tollbook.books.standing import Standing

STATES = {
    "draft": "still a draft: finalize it in Stripe",
    "unpaid": "unpaid: its charge failed, it is past its due date, or nothing collects it",
    "uncollectible": "marked uncollectible",
}


class Uncollected(NamedTuple):
    organization: str
    customer: str
    invoice: str
    state: str
    amount: int


def uncollected(standing: Standing, organization: str) -> Iterator[Uncollected]:
    bill = standing.bill
    stuck = bill.records.now >= bill.period.end + INVOICED_WITHIN
    for invoice in (*bill.found, *(standing.settled.invoices if bill.closed else ())):
        state = "unpaid" if invoice.overdue else invoice.status
        amount = invoice.total if invoice.draft else invoice.unpaid
        if amount and state in STATES and (stuck or not invoice.draft):
            yield Uncollected(organization, bill.customer, invoice.name, state, amount)
