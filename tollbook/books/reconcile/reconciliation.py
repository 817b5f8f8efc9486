"""A period's usage, ledger, meter and invoices side by side, and why they differ."""

from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from tollbook.books import bill, piles
from tollbook.books.figures import ZERO
from tollbook.books.period import Period, minute
from tollbook.books.reader import Reader
from tollbook.books.reconcile import collecting, provider_costs
from tollbook.books.reconcile.differences import CAUSES, SOURCES, Difference, Differences
from tollbook.books.reconcile.stripe_check import StripeCheck
from tollbook.books.reconcile.usage_check import UsageCheck
from tollbook.books.records import Records, records_of
from tollbook.books.standing import Standing
from tollbook.deployment import Deployment

THRESHOLD = Decimal("0.001")

Amounts = dict[str, Decimal]  # by source


class Owed(NamedTuple):
    organization: str
    customer: str
    amount: int  # positive if the customer owes it
    closed: bool  # it can be settled
    period_start: int


@dataclass(frozen=True)
class Reconciliation:
    period: Period
    currency: str
    threshold: Decimal
    closed: bool
    rows: dict[tuple[str, str, str], Amounts]  # by organization, provider and model
    differences: list[Difference]
    costs: list[provider_costs.Comparison] | None
    notes: list[str]
    owed: list[Owed]
    uncollected: list[collecting.Uncollected]
    unknown: list[str]  # whose closed invoice may or may not have some of their events

    @cached_property
    def totals(self) -> Amounts:
        return {name: sum((row[name] for row in self.rows.values()), ZERO) for name in SOURCES}

    @cached_property
    def faults(self) -> list[Difference]:
        return sorted(
            (d for d in self.differences if not d.explained), key=lambda d: -abs(d.amount)
        )

    @property
    def unexplained(self) -> Decimal:
        return sum((abs(fault.amount) for fault in self.faults), ZERO)

    @cached_property
    def failing(self) -> list[str]:
        """Each customer is judged alone, so that a large one cannot hide a small one's invoice."""
        off: dict[str, Decimal] = defaultdict(Decimal)
        for fault in self.faults:
            off[fault.organization] += abs(fault.amount)
        # What has no price cannot be shown to be small.
        unpriced = {fault.organization for fault in self.faults if fault.unpriced}
        return sorted(unpriced | {n for n in off if off[n] > self._allowed[n]})

    @cached_property
    def unsettled(self) -> list[Owed]:
        return [o for o in self.owed if o.closed and abs(o.amount) > self._allowed[o.organization]]

    @cached_property
    def _allowed(self) -> dict[str, Decimal]:
        allowed: dict[str, Decimal] = defaultdict(Decimal)
        for (organization, _, _), row in self.rows.items():
            allowed[organization] += self.threshold * max(row["usage"], row["ledger"])
        return allowed

    @property
    def ok(self) -> bool:
        costs = any(each.exceeds(self.threshold) for each in self.costs or ())
        return not (self.failing or self.unsettled or self.uncollected or self.unknown or costs)


def reconcile(
    deployment: Deployment,
    period: str,
    *,
    threshold: Decimal = THRESHOLD,
    costs: Path | None = None,
) -> Reconciliation:
    """Reads everything and changes nothing. `threshold` is a fraction of a customer's usage."""
    with records_of(deployment) as records:
        named, currency = records.period(period), records.plan["currency"]
        charged = None if costs is None else provider_costs.read(costs, named, currency)
        activity = _activity(records)
        accounts = records.query(
            "SELECT organization_id AS name, stripe_customer_id AS customer FROM billing_accounts"
        )
        # Stripe is read before the ledger, so the ledger knows of every event that Stripe shows.
        stripe = Reader(records)
        invoices = stripe.invoices(named)
        customers = {
            *piles.customers(records, named),
            *(name for name, _ in invoices),
            *(a["customer"] for a in accounts),
        }
        meters = stripe.meters((c, own) for c in customers for own in records.periods(c, named))
        bills = bill.bills(records, named, customers, invoices)
        everything = [pile for each in bills for pile in each.piles]

        owners: dict[str, set[str]] = defaultdict(set)
        for pile in everything:
            owners[pile.customer].add(pile.organization)
        idle = customers - owners.keys()
        for account in (account for account in accounts if account["customer"] in idle):
            owners[account["customer"]].add(account["name"])
        # Organizations that share a customer share an invoice, and so a row.
        payers = {name: ", ".join(sorted(owners[name])) or name for name in customers}
        labels = {name: payers[customer] for customer, names in owners.items() for name in names}

        found = Differences()
        usage = UsageCheck(records, named, found, lambda name: labels.get(name, name))
        usage.run(everything)
        ledger: dict[tuple[str, str, str], Decimal] = defaultdict(Decimal)
        owed: list[Owed] = []
        uncollected: list[collecting.Uncollected] = []
        rows = records.query("SELECT * FROM periods INDEXED BY periods_owed WHERE owed != 0")
        so_far = {(row["customer"], row["start"]): row["owed"] for row in rows}
        for each in bills:
            standing = Standing(each)
            StripeCheck(
                standing, meters[each.customer, each.period], found, payers[each.customer]
            ).run()
            if (
                amount := standing.owed
                if standing.known
                else so_far.get((each.customer, each.period.key))
            ):
                whose = payers[each.customer], each.customer
                owed.append(Owed(*whose, amount, standing.known, each.period.key))
            uncollected += collecting.uncollected(standing, payers[each.customer])
            for pile in (pile for pile in each.piles if pile.metered):
                ledger[payers[each.customer], pile.item.provider, pile.item.model] += pile.amount

        notes, closed = usage.notes, all(each.closed for each in bills if each.piles)
        closed &= records.now >= named.end
        if costs and charged:
            notes.append(f"{costs.name} was read as {charged.layout}.")
        if not closed:
            periods = [each.period for each in bills if each.piles and not each.closed]
            closes = minute(max(map(records.closes_at, periods or [named])))
            notes.append(f"Not every invoice has closed: they are due at {closes}. Run this again.")
        waiting = (p for b in bills for p in b.piles if b.closed or p.method == "cancel")
        if any(
            pile.method not in (None, "invoice") and pile.status == "applying" for pile in waiting
        ):
            notes.append(
                "An adjustment is not finished: finish it with `tollbook adjust --resume`."
            )
        if any(not d.explained for d in found) and (activity[1] or activity != _activity(records)):
            notes.append("The reporter ran meanwhile, which can look like a fault. Run this again.")
        return Reconciliation(
            named,
            currency,
            threshold,
            closed,
            _rows(ledger, found),
            list(found),
            None if charged is None else provider_costs.compare(records, named, charged),
            notes,
            owed,
            uncollected,
            [payers[b.customer] for b in bills if b.closed and not Standing(b).known],
        )


def _activity(records: Records) -> tuple[str, int]:
    (row,) = records.query(
        """SELECT (SELECT value FROM state WHERE key = 'last_run') AS last,
           EXISTS (SELECT 1 FROM leases WHERE expires_at > unixepoch()) AS running"""
    )
    return row["last"], row["running"]


def _rows(
    ledger: dict[tuple[str, str, str], Decimal], found: Differences
) -> dict[tuple[str, str, str], Amounts]:
    steps: dict[tuple[str, str, str], Amounts] = defaultdict(lambda: defaultdict(Decimal))
    for d in found:
        steps[d.organization, d.provider, d.model][CAUSES[d.cause].source] += d.amount
    rows = {}
    for key in sorted({*ledger, *steps}, key=lambda key: (key[0], not key[2], key[1:])):
        base, step = ledger.get(key, ZERO), steps[key]
        meter = base + step["meter"]
        amounts = base - step["ledger"], base, meter, meter + step["invoice"]
        rows[key] = dict(zip(SOURCES, amounts, strict=True))
    return rows
