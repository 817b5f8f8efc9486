"""Stripe's invoices and credit notes, as the books see them."""

import math
from dataclasses import dataclass
from decimal import Decimal

from reporter.rating.credit import Coupon
from tollbook.books.modes import Key


@dataclass(frozen=True)
class UsageLine:
    key: Key
    start: int
    end: int
    quantity: int
    amount: int
    id: str = ""


@dataclass(frozen=True)
class Entry:
    kind: str
    label: str
    amount: int
    start: int | None = None  # of the time that a fee pays for


@dataclass(frozen=True)
class CreditNote:
    id: str
    name: str
    amount: int
    batch: str | None  # None: it was made by hand
    usage: int  # before tax
    period: int | None  # what it settles; None if it does not say


@dataclass(frozen=True)
class Invoice:
    id: str
    name: str
    customer: str
    status: str
    lines: tuple[UsageLine, ...]
    extras: tuple[Entry, ...]  # fees, other products, tax and discounts
    discount: int  # what coupons took off the usage
    coupon: Coupon | None  # their terms, if Stripe still has them
    credits: int  # what credit grants paid of the usage
    free: int  # the part of that which came from an allowance or a discount, and not from a pack
    taxed: bool  # its lines carry tax or discounts, which a credit note has to follow
    total: int
    unpaid: int
    overdue: bool  # a charge has failed, or its due date has passed, or nothing collects it
    notes: tuple[CreditNote, ...]

    @property
    def draft(self) -> bool:
        return self.status == "draft"

    @property
    def usage(self) -> int:
        return sum(line.amount for line in self.lines)

    @property
    def cash(self) -> int:
        """What it asks to be paid for usage, before tax."""
        return self.usage - self.discount - self.credits

    @property
    def left(self) -> int:
        return self.total - sum(note.amount for note in self.notes)

    @property
    def gross(self) -> Decimal:
        """What tax multiplied the charges by."""
        before = self.total - sum(entry.amount for entry in self.extras if entry.kind == "tax")
        return Decimal(self.total) / before if before > 0 and self.total > 0 else Decimal(1)

    @property
    def offset(self) -> int:
        """The usage that credits on it paid, such as a leaver's unused fee.

        It is below zero on an invoice of ours that gave such usage back.
        """
        return self.cash - min(max(self.cash, 0), max(math.ceil(self.total / self.gross), 0))

    @property
    def creditable(self) -> int:
        """How much usage a further credit note can cover."""
        ours = sum(note.usage for note in self.notes if note.batch)
        return max(min(self.cash - ours, math.ceil(self.left / self.gross)), 0)


@dataclass(frozen=True)
class Settled:
    """What Stripe has of a period's settlements, beside the credit notes on its own invoices."""

    invoices: tuple[Invoice, ...] = ()  # one-off invoices for a shortfall
    drafts: tuple[str, ...] = ()  # of those, left by an interruption
    credit: int = 0  # given back as prepaid credit
    discounts: int = 0  # granted for the period alone
