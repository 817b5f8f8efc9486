"""The ways in which one source can differ from the next: usage, ledger, meter, invoice."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from tollbook.books.figures import ZERO
from tollbook.catalog.model import Item

SOURCES = ("usage", "ledger", "meter", "invoice")


class Cause(NamedTuple):
    source: str  # the source that differs from the one before it
    explained: bool
    label: str


CAUSES = {
    "not_read": Cause("ledger", True, "Not read or priced yet"),
    "sampling": Cause("ledger", True, "Analytics Engine now answers from a coarser sample"),
    "held": Cause("ledger", True, "Held"),
    "written_off": Cause("ledger", True, "Written off"),
    "carried_out": Cause("ledger", True, "Carried to a later period"),
    "carried_in": Cause("ledger", True, "Carried from an earlier period"),
    "owed": Cause("ledger", True, "Owed, as no event could carry it"),
    "settled": Cause("ledger", True, "Settled outside the meter"),
    "adjustments": Cause("ledger", True, "Adjustments"),
    "minimum": Cause("ledger", True, "Up to the agreed minimum"),
    "wrong_minimum": Cause("ledger", False, "A top-up that does not match the minimum"),
    "wrong_plan": Cause("ledger", False, "Charged under a plan that the customer did not have"),
    "never_read": Cause("ledger", False, "Usage that the ledger never read"),
    "not_in_analytics": Cause("ledger", False, "Usage that Analytics Engine does not show"),
    "ledger_quantity": Cause("ledger", False, "Charges that do not match the usage read"),
    "ledger_price": Cause("ledger", False, "Charges that do not match the catalog"),
    "pending": Cause("meter", True, "Pending"),
    "undelivered": Cause("meter", True, "Held after pricing"),
    "lagging": Cause("meter", True, "Not in Stripe's summaries yet"),
    "tier_counts": Cause("meter", True, "Tiers and packages, as Stripe counts them"),
    "meter_rounding": Cause("meter", True, "Rounding"),
    "lost": Cause("meter", False, "Sent, but not counted by Stripe"),
    "doubled": Cause("meter", False, "Counted by Stripe, but not sent"),
    "customer_deleted": Cause("meter", False, "The customer was deleted, so its meter is unknown"),
    "meter_value": Cause("meter", False, "Events that do not match their charges"),
    "not_closed": Cause("invoice", True, "Invoice not closed yet"),
    "caught_up": Cause("invoice", True, "Invoiced ahead of the summaries"),
    "rounding": Cause("invoice", True, "Rounding"),
    "credits": Cause("invoice", True, "Allowance and prepaid credit"),
    "fee": Cause("invoice", True, "Fixed fees"),
    "other": Cause("invoice", True, "Tax, discounts and other charges"),
    "credit_notes": Cause("invoice", True, "Credit notes"),
    "settlements": Cause("invoice", True, "Invoices for what was owed"),
    "manual_credit_notes": Cause("invoice", True, "Credit notes made outside tollbook"),
    "no_invoice": Cause("invoice", False, "No invoice"),
    "not_invoiced": Cause("invoice", False, "Invoiced quantity differs from the meter"),
    "wrong_rate": Cause("invoice", False, "Invoiced at the wrong rate"),
    "repriced": Cause("invoice", False, "Whole period invoiced at one price"),
    "wrong_fee": Cause("invoice", False, "A fixed fee that is not the plan's"),
    "allowance_missed": Cause("invoice", False, "Allowance not applied"),
}


@dataclass
class Difference:
    organization: str
    provider: str
    model: str  # both empty where it is not about one model
    cause: str
    amount: Decimal = ZERO  # what it adds to the source before
    unpriced: bool = False  # some of it has no price, so `amount` understates it
    corrected: bool = False  # the period was settled
    details: list[str] = field(default_factory=list)

    @property
    def explained(self) -> bool:
        return self.corrected or CAUSES[self.cause].explained


class Differences:
    """One entry for each organization, model and cause. Opposite faults do not cancel out."""

    def __init__(self) -> None:
        self._entries: dict[tuple[object, ...], Difference] = {}

    def __iter__(self) -> Iterator[Difference]:
        return iter(self._entries.values())

    def add(
        self,
        place: tuple[str, str, str],
        cause: str,
        amount: Decimal | int | None,
        detail: str = "",
        *,
        corrected: bool = False,
    ) -> None:
        """An amount of None is usage that has no price."""
        if amount == 0:
            return
        sign = not CAUSES[cause].explained and (amount or 0) < 0
        key = *place, cause, sign, corrected
        entry = self._entries.setdefault(key, Difference(*place, cause, corrected=corrected))
        entry.amount += amount or 0
        entry.unpriced |= amount is None
        if detail and detail not in entry.details:
            entry.details.append(detail)


def worth(item: Item) -> Decimal:
    """The list price of one unit that was never billed. With tiers it is the dearest tier's."""
    if item.package:
        return round(item.unit_amount / item.package, 12)
    return max((tier.unit_amount for tier in item.tiers), default=item.unit_amount)
