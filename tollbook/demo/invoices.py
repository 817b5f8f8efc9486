"""The invoices as Stripe's API gives them, with names and provider costs from the ledger."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from tollbook.books import figures, piles
from tollbook.books.bill import Bill, bills
from tollbook.books.invoices import Entry
from tollbook.books.modes import terms
from tollbook.books.period import Period
from tollbook.books.piles import Pile
from tollbook.books.reader import Reader
from tollbook.books.records import records_of
from tollbook.catalog import Item
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError


@dataclass(frozen=True)
class Line:
    item: Item
    quantity: int
    amount: int
    cost: Decimal


@dataclass(frozen=True)
class Invoice:
    organization: str
    period: Period
    lines: list[Line]
    extras: list[Entry]
    total: int

    @property
    def cost(self) -> Decimal:
        return sum((line.cost for line in self.lines), Decimal(0))


def read_invoices(
    deployment: Deployment, periods: Sequence[Period], organizations: Mapping[str, str]
) -> list[Invoice]:
    """`organizations` is keyed by Stripe customer."""
    invoices = []
    with records_of(deployment) as records:
        reader = Reader(records)
        opening = _opening_fees(deployment, periods[0]) if periods else {}
        for period in periods:
            found = reader.invoices(period)
            for bill in bills(records, period, {name for name, _ in found}, found):
                fees = opening.pop(bill.customer, [])
                extras = [*fees, *(entry for invoice in bill.found for entry in invoice.extras)]
                if credits := sum(invoice.credits for invoice in bill.found):
                    extras.append(Entry("allowance", "Allowance", -credits))
                invoices.append(
                    Invoice(
                        organizations[bill.customer],
                        period,
                        sorted(_lines(bill), key=lambda line: _name(line.item)),
                        extras,
                        sum(each.total for each in bill.found) + sum(fee.amount for fee in fees),
                    )
                )
    return sorted(invoices, key=lambda invoice: (invoice.period.start, invoice.organization))


def _opening_fees(deployment: Deployment, first: Period) -> dict[str, list[Entry]]:
    """A prepriced subscription pays its first fee at once. On a rate card, that fee waits."""
    listing = deployment.stripe.v1.invoices.list({"created": {"lt": first.end}, "limit": 100})
    return {
        str(invoice.customer): [Entry("fee", "Fixed fee, paid on subscribing", invoice.total)]
        for invoice in listing.auto_paging_iter()
        if invoice.total
    }


def _name(item: Item) -> tuple[str, str, str]:
    return item.provider, item.model, item.measure


def _lines(bill: Bill) -> Iterator[Line]:
    """A prepriced invoice has one line, whose amount is shared out here among the prices."""
    for charged in (line for invoice in bill.found for line in invoice.lines):
        by_item: dict[object, list[Pile]] = defaultdict(list)
        for pile in (p for line in bill.lines if line.charged == charged for p in line.piles):
            by_item[*_name(pile.item), terms(pile.item)].append(pile)
        if charged.amount and not by_item:
            raise TollbookError(f"Stripe invoiced {'/'.join(charged.key)}, unknown to the ledger.")
        groups = list(by_item.values())
        amounts = figures.apportion([piles.total(group) for group in groups], charged.amount)
        for group, amount in zip(groups, amounts, strict=True):
            item = group[-1].item
            in_units = bill.records.mode.stripe_prices and not item.package
            quantity = charged.quantity if in_units else sum(pile.quantity for pile in group)
            yield Line(item, quantity, amount, sum((pile.cost for pile in group), Decimal(0)))
