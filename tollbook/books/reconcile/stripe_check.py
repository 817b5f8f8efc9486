"""One customer's charges against the catalog, Stripe's meter and Stripe's invoice."""

from collections import defaultdict
from decimal import Decimal

from reporter.enrolments import plan_at
from reporter.ledger.rows import Status
from reporter.ledger.tallies import Tally
from reporter.rating.amounts import price_of, whole
from reporter.rating.deals import MINIMUM, MINIMUM_PROVIDER, listed, shortfall
from tollbook.books import figures, piles
from tollbook.books.bill import Line
from tollbook.books.invoices import UsageLine
from tollbook.books.modes import WHOLE, Key, is_flat, terms
from tollbook.books.piles import Pile
from tollbook.books.reconcile.differences import CAUSES, Differences, worth
from tollbook.books.standing import Standing
from tollbook.catalog import pricebook
from tollbook.catalog.model import Item

# In prepriced mode the meter is told a period's total to within a unit, so this is never reached.
_METER_ROUNDING = Decimal("0.05")


class StripeCheck:
    def __init__(
        self, standing: Standing, counted: dict[Key, int] | None, out: Differences, payer: str
    ) -> None:
        self._standing = standing
        self._bill = bill = standing.bill
        self._deleted = counted is None
        self._counted = counted or {}
        self._out = out
        self._payer = payer
        self._mode = bill.records.mode
        self._corrected = bill.closed and standing.is_settled

    def run(self) -> None:
        self._catalog()
        self._terms()
        bill, by_key = self._bill, defaultdict(list)
        for pile in bill.piles:
            self._explain(pile)
            if pile.metered:
                by_key[self._mode.key(pile.item)].append(pile)
        lines, charged = defaultdict(list), defaultdict(list)
        for line in bill.lines_of(p for p in bill.piles if p.metered and p.status == "sent"):
            lines[line.key].append(line)
        for usage in (usage for invoice in bill.invoices for usage in invoice.lines):
            charged[usage.key].append(usage)
        if self._deleted and (by_key or charged):
            self._counted = {key: sum(line.value for line in some) for key, some in lines.items()}
            self._add(WHOLE, "customer_deleted", None, bill.customer)
        for key in sorted({*by_key, *charged, *self._counted}):
            self._compare(key, by_key[key], lines[key], charged[key])
        self._extras()

    def _add(
        self, item: Item | Key, cause: str, amount: Decimal | int | None, detail: str = ""
    ) -> None:
        names = (item.provider, item.model) if isinstance(item, Item) else item
        source, explained, _ = CAUSES[cause]
        stripes = source != "ledger" and cause not in ("meter_value", "wrong_fee")
        corrected = self._corrected and stripes and not explained
        self._out.add((self._payer, *names), cause, amount, detail, corrected=corrected)

    def _explain(self, pile: Pile) -> None:
        item, amount = pile.item, pile.amount
        if pile.method:
            if pile.metered:
                self._add(item, "adjustments", amount)
        elif not pile.counts:
            if pile.used_here:
                self._add(item, "written_off", -amount)
        elif pile.aside:
            if pile.used_here:
                self._add(item, "owed" if pile.status == Status.OWED else "settled", -amount)
        elif pile.used_here != pile.billed_here:
            cause, sign = ("carried_in", 1) if pile.billed_here else ("carried_out", -1)
            self._add(item, cause, sign * amount)
        if pile.metered and pile.status == "held":
            self._add(item, "undelivered", -amount, pile.reason or "")
        elif pile.metered and pile.status != "sent":
            self._add(item, "pending", -amount)

    def _catalog(self) -> None:
        """The amounts that the reporter froze, worked out again from their quantities."""
        bill, history = self._bill, self._bill.records.history
        counts: dict[tuple[object, ...], list[Pile]] = defaultdict(list)
        for pile in bill.piles:
            if pile.due_here and pile.counts and not pile.money:
                since = bill.counted_since(pile)
                counts[since, pile.item.provider, pile.item.model, pile.item.measure].append(pile)
        for some in counts.values():
            # Schema 1 counted tiers by other rules, and what it sent stands.
            if any(pile.legacy and not is_flat(pile.item) for pile in some):
                continue
            tally = Tally()
            for pile in some:
                span = history.span(pile.catalog, pile.rated_at, pile.plan, pile.terms_at)
                tally.add(span, price_of(pricebook.to_item(pile.item)), Decimal(pile.quantity))
            catalogs = ", ".join(sorted({pile.catalog for pile in some}))
            wrong = piles.total(some) - tally.due()
            self._add(some[-1].item, "ledger_price", wrong, f"catalog {catalogs}")

    def _terms(self) -> None:
        """The customer's plan and minimum as they are known now, against what was charged."""
        bill, records = self._bill, self._bill.records
        own = [pile for pile in bill.piles if pile.due_here and pile.counts and not pile.money]
        for pile in (pile for pile in own if not pile.tops_up):
            plan = plan_at(records.plans(bill.customer), pile.first_window).plan
            if plan != pile.plan:
                name = pile.item.provider, pile.item.model, pile.item.measure
                charged = records.items(listed(pile.catalog))[name]
                right = records.items(records.version_at(pile.rated_at, plan)).get(name, charged)
                wrong = pile.amount * (1 - worth(right) / worth(charged)) if worth(charged) else 0
                self._add(pile.item, "wrong_plan", round(Decimal(wrong), 12), pile.plan)
        topped = due = piles.total([pile for pile in own if pile.tops_up])
        if bill.closed:
            due = (
                shortfall(bill.minimum, piles.total(own) - topped) if bill.minimum else figures.ZERO
            )
        wrong = topped - due if abs(topped - due) > _METER_ROUNDING else 0
        self._add((MINIMUM_PROVIDER, MINIMUM), "minimum", topped - wrong)
        self._add((MINIMUM_PROVIDER, MINIMUM), "wrong_minimum", wrong)

    def _compare(
        self, key: Key, metered: list[Pile], lines: list[Line], charged: list[UsageLine]
    ) -> None:
        rate = lines[-1].rate if lines else self._rate(key, metered)
        counted, sent = self._counted.get(key, 0), sum(line.value for line in lines)
        amount = sum(usage.amount for usage in charged)
        if rate is None:
            detail = f"{counted:,} units of a model that no catalog has"
            self._add(key, "doubled", amount or None, detail)
            return
        expected = sum((line.price() for line in lines), figures.ZERO)
        frozen = piles.total([pile for line in lines for pile in line.piles])
        if not all(is_flat(line.rate) and line.value >= 0 for line in lines):
            self._add(rate, "tier_counts", expected - frozen)
        else:
            small = abs(expected - frozen) < _METER_ROUNDING
            self._add(rate, "meter_rounding" if small else "meter_value", expected - frozen)

        # A difference in quantity is priced on the line where the invoice shows one.
        odd = [
            line for line in lines if not line.charged or _units(line.charged, line) != line.value
        ]
        at = (odd or lines or [Line(key, rate, [], None)])[-1]

        def price(more: int) -> Decimal:
            return at.price(more) - at.price()

        def units(number: int) -> str:
            if key == WHOLE:
                return figures.fine(number * rate.unit_amount, self._bill.records.plan["currency"])
            return figures.quantity(number, rate.unit)

        unsure = [pile.value for pile in metered if pile.unsure]
        recent = [-pile.value for pile in metered if pile.status == "sent" and pile.recent]
        off = _excess(counted - sent, unsure + recent)
        self._add(rate, "lagging", price(counted - sent) - price(off))
        if off:
            # Inside a free tier or a package it costs nothing now, but it moves the next unit.
            detail = f"the ledger sent {units(sent)}, Stripe counted {units(counted)}"
            harmless = None if worth(rate) else 0
            self._add(rate, "lost" if off < 0 else "doubled", price(off) or harmless, detail)
        meter = expected + price(counted - sent)
        if not self._bill.closed:
            self._add(rate, "not_closed", -meter)
            return
        if not self._bill.invoices:
            voided = ", ".join(f"{name} was voided" for name in self._bill.voided)
            detail = voided or f"does {self._bill.customer} have a subscription?"
            if whole(meter):
                self._add(rate, "no_invoice", -meter, detail)
            else:
                self._add(rate, "rounding", -meter)
            return

        covered = {line.charged: line for line in lines}
        invoiced = sum(
            _units(usage, line, off if line is at else 0)
            for usage in charged
            for line in [covered.get(usage, at)]
        )
        # A negative total is invoiced as zero.
        more = invoiced - sum(max(line.value, 0) for line in lines)
        unbilled = price(_excess(more, unsure)) - price(off)
        detail = f"Stripe counted {units(counted)} and invoiced {units(invoiced)}"
        self._add(rate, "not_invoiced", unbilled, detail)
        self._add(rate, "caught_up", price(more) - price(counted - sent) - unbilled)
        rest = amount - expected - price(more)
        if abs(rest) < len(charged):
            self._add(rate, "rounding", rest)
        elif len({terms(line.rate) for line in lines}) > len(charged):
            self._add(rate, "repriced", rest, "the price changed within the period")
        else:
            currency = self._bill.records.plan["currency"]
            due, got = (figures.fine(each, currency) for each in (amount - rest, amount))
            self._add(rate, "wrong_rate", rest, f"{got} where the catalog gives {due}")

    def _rate(self, key: Key, metered: list[Pile]) -> Item | None:
        """The price of something of which the ledger sent nothing."""
        records, period = self._bill.records, self._bill.period
        plans = records.plans(self._bill.customer)
        known = (
            item
            for moment in (period.end - 1, period.start)
            for item in records.items(
                records.version_at(moment, plan_at(plans, moment).plan)
            ).values()
            if self._mode.key(item) == key
        )
        item = metered[-1].item if metered else next(known, None)
        return item and self._mode.rate(item)

    def _fee(self) -> None:
        """The ledger has only the latest plan, which says nothing of periods before it."""
        bill, manifest = self._bill, self._bill.records.manifest
        entries = (entry for invoice in bill.invoices for entry in invoice.extras)
        end = bill.period.end
        fees = [e.amount for e in entries if e.kind == "fee" and e.start == end and e.amount > 0]
        # An upgrade in the period's first second still comes after its renewal.
        planned = min(int(bill.records.offer(bill.customer, at)["fee"]) for at in (end - 1, end))
        if fees and planned not in (0, *fees) and manifest["published_at"] < bill.period.end:
            self._add(WHOLE, "fee", planned - fees[0])
            self._add(WHOLE, "wrong_fee", fees[0] - planned)

    def _extras(self) -> None:
        bill = self._bill
        for invoice in bill.invoices:
            for entry in invoice.extras:
                self._add(WHOLE, "fee" if entry.kind == "fee" else "other", entry.amount)
        self._fee()
        usage = sum(invoice.usage for invoice in bill.invoices)
        owed = sum(bill.credits(usage))
        self._add(WHOLE, "credits", -owed)
        self._add(WHOLE, "allowance_missed", owed - sum(i.credits for i in bill.invoices))
        notes = [note for invoice in bill.invoices for note in invoice.notes]
        if bill.closed:
            one_offs = self._standing.settled.invoices
            self._add(WHOLE, "settlements", sum(invoice.total for invoice in one_offs))
            notes += [note for invoice in one_offs for note in invoice.notes]
        for note in notes:
            cause, name = ("credit_notes", "") if note.batch else ("manual_credit_notes", note.name)
            self._add(WHOLE, cause, -note.amount, name)


def _units(usage: UsageLine, line: Line, off: int = 0) -> int:
    """An invoice counts packages, which any total inside the last package agrees with."""
    size = line.rate.package or 1
    most = usage.quantity * size
    return line.value + off if most - size < line.value + off <= most else most


def _excess(difference: int, possible: list[int]) -> int:
    """The part of a difference that no choice among the possible ones accounts for."""
    low, high = sum(n for n in possible if n < 0), sum(n for n in possible if n > 0)
    return difference - max(low, min(difference, high))
