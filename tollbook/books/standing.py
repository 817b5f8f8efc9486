"""How a closed period stands: what the customer should have paid for it, less what they did.

The ledger says what is due. Stripe says what was invoiced, discounted, credited and given back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from reporter.ledger.rows import Status
from reporter.rating.credit import apply_credit
from tollbook.books.bill import Bill, bill_of
from tollbook.books.invoices import CreditNote, Invoice, Settled
from tollbook.books.modes import is_flat
from tollbook.books.period import Period
from tollbook.books.piles import Pile
from tollbook.books.reader import Reader

# The `reason` of an adjustment to a charge that no event carried.
UNBILLED = "unbilled"


@dataclass(frozen=True)
class Refund:
    """How an overpayment goes back: first what was paid in cash, and then what packs paid."""

    notes: list[tuple[Invoice, int]]
    credit: int
    later: int  # it is on an invoice that has not closed yet
    balance: int = 0  # cash that no credit note can give back

    @property
    def cash(self) -> int:
        return sum(amount for _, amount in self.notes) + self.balance


class Standing:
    def __init__(self, bill: Bill, planned: Sequence[Pile] = ()) -> None:
        """`planned`: adjustments that are not in the ledger yet."""
        self.bill = bill
        due = [pile for pile in (*bill.piles, *planned) if pile.due_here and pile.counts]
        self._carried = [pile for pile in due if not pile.billed_here and not pile.aside]
        self._invoiced = [*filter(bill.includes, due), *self._carried]
        self._aside = [pile for pile in due if pile.aside]

    @property
    def known(self) -> bool:
        """Whether the period has closed, and the ledger knows which events Stripe counted."""
        return self.bill.closed and not any(p.unsure and p.metered for p in self.bill.piles)

    @cached_property
    def owed(self) -> int:
        """Positive if the customer owes it. It is 0 until it is known."""
        if not self.known:
            return 0
        if self._overpaid:
            return -(self.refund.cash + self.refund.credit + self.refund.later)
        return apply_credit(max(self._net, 0), self.bill.settled.get("write_off", 0))

    @cached_property
    def by_hand(self) -> int:
        """How much of the credit notes that were made by hand gave back an overpayment.

        The rest of them is a gift, and makes no debt. Usage that is still owed does not use them.
        """
        made = sum(note.usage for note in self._notes if not note.batch)
        counted = min(self.bill.settled.get("by_hand", 0), made)
        known = [p for p in self._aside if p.amount < 0 or p.status == Status.SETTLED]
        return counted + min(made - counted, max(-self._difference(known) - counted, 0))

    @cached_property
    def refund(self) -> Refund:
        if not (left := self._overpaid):
            return Refund([], 0, 0)
        later_standings = [Standing(bill) for bill in self._later_bills]
        sources = [*reversed(self.settled.invoices), *self.bill.invoices, *self._carriers]
        sources += (i for each in later_standings if each.known for i in each.settled.invoices)
        notes = []
        for invoice in sources:
            if amount := min(left, invoice.creditable):
                notes.append((invoice, amount))
                left -= amount
        balance = max(min(left, sum(invoice.offset for invoice in sources)), 0)
        left -= balance
        later = 0 if all(each.known and each.owed <= 0 for each in later_standings) else left
        packs = sum(invoice.credits - invoice.free for invoice in sources)
        credit = max(min(left - later, packs - self.settled.credit), 0)
        return Refund(notes, credit, later, balance)

    @cached_property
    def _net(self) -> int:
        return self._difference(self._aside) + self.by_hand

    @cached_property
    def _overpaid(self) -> int:
        """What was written off is not taken out of a refund of other usage, which was paid."""
        unpaid = [p for p in self._aside if not p.method or p.reason == UNBILLED]
        billed = sum(invoice.usage for invoice in self.settled.invoices)
        shortfall = max(self._payable(unpaid) - self._borne - billed, 0)
        return max(min(self.bill.settled.get("write_off", 0), shortfall) - self._net, 0)

    @property
    def is_settled(self) -> bool:
        """Whether something was done about the period, and nothing is left to do."""
        done = self.bill.settled or self._notes or self.settled != Settled()
        return self.known and bool(done) and not self.owed

    @cached_property
    def settled(self) -> Settled:
        bill = self.bill
        if not self._had_difference:
            return Settled()
        return Reader(bill.records).settled(bill.period, bill.customer)

    @cached_property
    def _had_difference(self) -> bool:
        """Stripe is asked about settlements only if there may have been something to settle."""
        return bool(self.bill.settled or self._aside or self._payable(self._aside) != self._borne)

    @cached_property
    def elsewhere(self) -> list[CreditNote]:
        """The period's credit notes that are not on its own invoices."""
        later = [Standing(bill) for bill in self._later_bills] if self._had_difference else []
        others = [i for each in later for i in (*each.bill.invoices, *each.settled.invoices)]
        key = self.bill.period.key
        own = [n for i in self.settled.invoices for n in i.notes if n.period in (None, key)]
        return own + [note for invoice in others for note in invoice.notes if note.period == key]

    @cached_property
    def _notes(self) -> list[CreditNote]:
        notes = (note for invoice in self.bill.invoices for note in invoice.notes)
        return [n for n in notes if n.period in (None, self.bill.period.key)] + self.elsewhere

    def _difference(self, aside: Sequence[Pile]) -> int:
        """What is due with these, less what the invoices and our settlements asked."""
        ours = [note for note in self._notes if note.batch]
        # Schema 1 gave back cash alone, and left the rest to the operator. That stands.
        standing = self._payable([]) - self._payable([p for p in self._aside if p.standing])
        standing -= self.bill.settled.get("standing", 0)
        given_back = max(sum(note.usage for note in ours if note.period is None), standing)
        given_back += sum(note.usage for note in ours if note.period) + self.settled.credit
        billed = sum(i.usage - i.discount - i.free for i in self.settled.invoices)
        return self._payable(aside) - (self._borne + billed - given_back)

    @cached_property
    def _own(self) -> int:
        """The period's usage that is on an invoice. Without carrying, it is its own invoice's."""
        bill = self.bill
        carried_in = any(bill.includes(pile) and not pile.due_here for pile in bill.piles)
        return bill.worth(self._invoiced) if self._carried or carried_in else bill.usage

    def _payable(self, aside: Sequence[Pile]) -> int:
        """What cash and packs should pay for the period, with these charges that no event has."""
        bill = self.bill
        usage = self._own + bill.worth([*self._invoiced, *aside]) - bill.worth(self._invoiced)
        return apply_credit(bill.discounted(max(usage - self._drift(aside), 0)), bill.allowance)

    def _drift(self, aside: Sequence[Pile]) -> int:
        """What a rate card's tiers charged more than the ledger's, for lack of these units."""
        bill = self.bill
        keys = {bill.records.mode.key(p.item) for p in aside if not (p.method or is_flat(p.item))}
        lines = [line for line in bill.lines if line.key in keys and not is_flat(line.rate)]
        own = (line for line in lines if not any(pile.legacy for pile in line.piles))
        return sum(line.amount - bill.worth(line.piles) for line in own)

    @cached_property
    def _borne(self) -> int:
        """What they were asked to pay for it by the subscription's invoices."""
        bill = self.bill
        asked = sum(invoice.usage - invoice.discount - invoice.free for invoice in bill.invoices)
        return asked + bill.discounted(self._own) - bill.discounted(bill.usage)

    @cached_property
    def _later_bills(self) -> list[Bill]:
        """Those that usage was carried to."""
        bill = self.bill
        moments = {at for pile in self._carried for at in (pile.first_at, pile.last_at)}
        periods: list[Period] = []
        moment = min(moments, default=0)
        while moments and moment <= max(moments):
            periods.append(bill.records.period_at(bill.customer, moment))
            moment = periods[-1].end
        return [bill_of(bill.records, period, bill.customer) for period in periods]

    @cached_property
    def _carriers(self) -> list[Invoice]:
        return [invoice for bill in self._later_bills for invoice in bill.invoices]
