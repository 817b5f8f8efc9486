"""What one organization used and owes in a period, worked out from the ledger."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal

from reporter import manifest
from reporter.periods import DAY
from reporter.rating.deals import MONEY
from tollbook.books import figures, piles
from tollbook.books.bill import Bill, bills_of
from tollbook.books.invoices import Entry, Invoice
from tollbook.books.modes import terms
from tollbook.books.period import Period
from tollbook.books.piles import Pile
from tollbook.books.records import Records, records_of
from tollbook.books.standing import Standing
from tollbook.catalog import money
from tollbook.catalog.faults import quoted
from tollbook.catalog.model import Item
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError
from tollbook.render.document import count

_ESTIMATED = (
    "Some quantities are estimates: there were so many requests that only a sample was recorded, "
    "and each recorded request stands for several."
)


@dataclass(frozen=True)
class Line:
    item: Item
    since: int | None  # set on the later lines of an item that has several
    quantity: int
    amount: int


@dataclass(frozen=True)
class Day:
    day: int
    item: Item
    kind: str  # usage, carried or adjustment
    quantity: int
    amount: Decimal


@dataclass(frozen=True)
class Statement:
    organization: str
    period: Period
    plan: manifest.Plan
    lines: list[Line]
    extras: list[Entry]
    days: list[Day]
    invoices: list[Invoice]
    invoiced: int | None  # None until the period is closed
    refunds: list[Entry]
    settlements: list[Entry]  # one-off invoices for usage that the invoice lacks
    owed: int  # by the customer; negative if it is owed to them
    estimated: bool  # some of the usage was measured from a sample
    notes: list[str]

    @property
    def usage(self) -> int:
        return sum(line.amount for line in self.lines)

    @property
    def total(self) -> int:
        return self.usage + sum(entry.amount for entry in self.extras)

    @property
    def difference(self) -> int:
        """How much more Stripe charged than the ledger says."""
        return 0 if self.invoiced is None else self.invoiced - self.total

    @property
    def net(self) -> int:
        """What the customer pays in the end."""
        later = (*self.refunds, *self.settlements)
        return self.total + self.difference + sum(entry.amount for entry in later)


def statement(deployment: Deployment, organization: str, period: str) -> Statement:
    with records_of(deployment) as records:
        named = records.period(period)
        customers = payers(records, named, organization)
        bills = [bill for customer in customers for bill in bills_of(records, named, customer)]
        if bills:
            start, end = min(b.period.start for b in bills), max(b.period.end for b in bills)
            named = replace(named, start=start, end=end, began=min(b.period.key for b in bills))
        invoices = [invoice for bill in bills for invoice in bill.invoices]
        standings = [Standing(bill) for bill in bills if bill.closed]
        notes = [note for invoice in invoices for note in invoice.notes]
        notes += [note for each in standings for note in each.elsewhere]
        owed = sum(each.owed for each in standings)
        estimated = _is_estimated(records, named, bills)
        return Statement(
            organization=organization,
            period=named,
            plan={**records.plan, "display_name": _plan_names(records, bills)},
            lines=[line for bill in bills for line in _lines(bill)],
            extras=[entry for bill in bills for entry in _extras(bill)],
            days=_days(records, bills),
            invoices=invoices,
            invoiced=sum(i.total for i in invoices) if len(standings) == len(bills) else None,
            refunds=[Entry("credit_note", f"Credit note {n.name}", -n.amount) for n in notes],
            settlements=[
                Entry("invoice", f"Invoice {invoice.name}", invoice.total)
                for each in standings
                for invoice in each.settled.invoices
            ],
            owed=owed,
            estimated=estimated,
            notes=[
                *_notes(records, named, organization, bills),
                *_settling(standings, owed, records.plan["currency"]),
                *[_ESTIMATED] * estimated,
            ],
        )


def payers(records: Records, period: Period, organization: str) -> list[str]:
    """The Stripe customers that the organization was billed to in the period, or else is now."""
    found = piles.customers(records, period, organization) or {
        row["customer"]
        for row in records.query(
            "SELECT stripe_customer_id AS customer FROM billing_accounts WHERE organization_id = ?",
            organization,
        )
    }
    if not found:
        raise TollbookError(
            f"Organization {quoted(organization)} has no billing account, and no charges in "
            f"{period.label}. Check the name; `tollbook status` lists usage that is held."
        )
    return sorted(found)


def _plan_names(records: Records, bills: list[Bill]) -> str:
    moments = [
        (bill.customer, at)
        for bill in bills
        for at in (bill.period.start, *(each.since for each in records.plans(bill.customer)))
        if at in bill.period
    ]
    names = dict.fromkeys(records.offer(*each)["display_name"] for each in moments)
    return ", then ".join(names) or records.plan["display_name"]


def _name(item: Item) -> tuple[str, str, str]:
    return item.provider, item.model, item.measure


def _lines(bill: Bill) -> list[Line]:
    """Where one invoice line holds several prices, its amount is shared out among them."""
    lines = []
    for line in bill.lines:
        groups: dict[object, list[Pile]] = defaultdict(list)
        for pile in line.piles:
            groups[_name(pile.item), terms(pile.item)].append(pile)
        amounts = figures.apportion([piles.total(some) for some in groups.values()], line.amount)
        for some, amount in zip(groups.values(), amounts, strict=True):
            first = min(some, key=lambda pile: pile.first_window)
            history = bill.records.history.of(first.plan)
            released = history.times[history.index(first.first_window)]
            since = max(released, first.terms_at, min(pile.since for pile in some))
            lines.append(Line(some[-1].item, since, sum(p.quantity for p in some), amount))
    lines.sort(key=lambda line: (line.item.unit == MONEY, _name(line.item), line.since))
    return [
        line if n and _name(lines[n - 1].item) == _name(line.item) else replace(line, since=None)
        for n, line in enumerate(lines)
    ]


def _extras(bill: Bill) -> list[Entry]:
    allowance, given, prepaid = bill.credits(bill.usage)
    others = [entry for invoice in bill.invoices for entry in invoice.extras]
    if not bill.closed:
        others = [
            Entry("discount", "Discounts", bill.discounted(bill.usage) - bill.usage),
            Entry(
                "fee", "Fixed fee", int(bill.records.offer(bill.customer, bill.period.end)["fee"])
            ),
        ]
    credits = (
        Entry("allowance", "Allowance", -allowance),
        Entry("adjustment", "Correction", -given),
        Entry("credit", "Prepaid credit", -prepaid),
    )
    return [entry for entry in (*credits, *others) if entry.amount]


def _days(records: Records, bills: list[Bill]) -> list[Day]:
    daily = piles.piles(records, {(bill.customer, bill.period): bill.period.days for bill in bills})
    groups: dict[tuple[int, tuple[str, str, str], str], list[Pile]] = defaultdict(list)
    for bill in bills:
        for pile in filter(bill.includes, daily[bill.customer, bill.period]):
            kind = "adjustment" if pile.method else "usage" if pile.used_here else "carried"
            groups[pile.since // DAY * DAY, _name(pile.item), kind].append(pile)
    order = sorted(groups, key=lambda key: (*key[:2], key[2] != "usage", key[2]))
    return [
        Day(key[0], some[-1].item, key[2], sum(p.quantity for p in some), piles.total(some))
        for key in order
        for some in [groups[key]]
    ]


def _is_estimated(records: Records, period: Period, bills: list[Bill]) -> bool:
    """Whether the last read of any charged usage was a sample."""
    spans = [
        (row["organization"], max(start, row["since"]), min(end, row["until"]))
        for bill in bills
        for start, end in bill.period.stretches
        for row in records.payers
        if row["customer"] == bill.customer
    ]
    sql = f"""SELECT 1 FROM readings r WHERE id >= '{period.start:010}' AND id < '{period.end:010}'
        AND sample_interval > 1 AND passes > 0 AND EXISTS (SELECT 1 FROM json_each(?)
            WHERE organization = value ->> 0 AND window_start >= value ->> 1
            AND window_start < value ->> 2)
        AND NOT EXISTS (SELECT 1 FROM readings
            WHERE id = rtrim(r.id, '0123456789') || (r.revision + 1)) LIMIT 1"""
    return any(query(sql, spans) for query in records.sources("readings", period.start, period.end))


def _settling(standings: list[Standing], owed: int, currency: str) -> Iterator[str]:
    if credit := sum(each.settled.credit for each in standings):
        yield f"{money.show(credit, currency)} was given back as prepaid credit."
    if owed > 0:
        yield f"{money.show(owed, currency)} more is due for this period, and is billed separately."
    if owed < 0:
        yield f"{money.show(-owed, currency)} is still to be given back for this period."


def _notes(records: Records, period: Period, organization: str, bills: list[Bill]) -> Iterator[str]:
    if others := {pile.organization for bill in bills for pile in bill.piles} - {organization}:
        yield f"The same invoice, and so this statement, also covers {', '.join(sorted(others))}."
    later = [
        pile
        for bill in bills
        for pile in bill.piles
        if pile.counts
        and not (pile.method or bill.includes(pile))
        and not (pile.aside and bill.closed)
    ]
    if piles.total(later):
        amount = figures.fine(piles.total(later), records.plan["currency"])
        yield f"Usage worth {amount} did not reach this invoice, and goes on a later one."
    (held,) = records.query(
        """SELECT sum(requests) AS requests FROM readings WHERE reason IS NOT NULL
           AND reason != 'waived' AND organization = ?
           AND window_start >= ? AND window_start < ?""",
        organization,
        period.start,
        period.end,
    )
    if held["requests"]:
        yield f"Some usage is not billed yet, from {count(held['requests'], 'request')}."
    for bill in bills:
        if bill.minimum and records.now < bill.period.end:
            least = money.show(bill.minimum, records.plan["currency"])
            yield f"When the period ends, usage below {least} is topped up to that minimum."
    if not all(bill.closed for bill in bills) and records.query(
        "SELECT 1 FROM credits WHERE organization = ? LIMIT 1", organization
    ):
        yield "Prepaid credit that is left is taken off when the invoice closes."
