"""The product's money against the model's. A failure's first word says which check found it."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from decimal import Decimal

from reporter.periods import DAY, HOUR, from_iso, iso
from tests.simulation.generator import KINDS
from tests.simulation.model import Bill, half_up
from tests.simulation.payments import Paid

_HALF = Decimal("0.5")
# A prepriced event carries whole ten-thousandths of a cent.
_METER_UNIT = Decimal("0.0001")
_FINE = Decimal("0.01")


@dataclass
class Position:
    """One customer's period of use: what it should have cost, and what was paid for it."""

    customer: str
    period: int
    bill: Bill
    paid: Paid
    forgiven: int
    interrupted: bool
    carried_out: Decimal = Decimal(0)  # to later invoices
    carried_in: Decimal = Decimal(0)
    carried_lines: int = 0
    noted_elsewhere: int = 0  # by hand, on the invoices that it was carried to

    @property
    def excess(self):
        carried = self.bill.after_coupon(self.carried_out - self.carried_in)
        return self.paid.covered + carried + self.forgiven - self.bill.payable

    @property
    def owed(self):
        """A credit note made by hand counts toward a refund, and never creates a debt."""
        return -self.excess if self.excess < 0 else -max(self.excess - self.paid.by_hand, 0)

    @property
    def slack(self):
        """What does not go on its own invoice is rounded apart from the lines that do."""
        paid, bill = self.paid, self.bill
        apart = paid.usage != bill.usage or paid.collected or paid.refunded or paid.returned
        rounded = self.rounding + (self.lines if apart else 0) + self.lines * bool(bill.coupon)
        # A note made by hand may have given back carried usage, or an allowance that went unspent.
        unspent = bill.allowance if paid.mixed or paid.misdrawn else 0
        return rounded + self.noted_elsewhere + min(paid.by_hand, unspent)

    @property
    def lines(self):
        return max(len(self.bill.lines), len(self.paid.lines))

    @property
    def rounding(self):
        """Nothing, unless an amount was rounded on a line other than the model's."""
        lines = self.bill.lines.values()
        near = sum(bool(c % _METER_UNIT) and abs(c % 1 - _HALF) < _FINE for c in lines)
        # A pause or a return cuts a line in two.
        cut = max(len(self.paid.lines) - len(lines), 0) if self.interrupted else 0
        return near + cut + self.carried_lines + bool(self.bill.discount)

    def __str__(self):
        bill = self.bill
        return (
            f"{self.customer} in {day(self.period)} used {bill.exact:f} with an allowance of "
            f"{bill.allowance}, so {bill.payable} is due. Stripe has {self.paid}; carried out "
            f"{self.carried_out:f}, in {self.carried_in:f}; written off {self.forgiven}"
        )


def day(moment):
    return iso(moment)[:10]


def gist(message):
    return re.sub(r"\S*[\d_'\"]\S*", "_", str(message))[:70]


def money(schedule, status):
    """Paid plus owed is what is due, for each customer and period of use."""
    payments = schedule.payments()
    _grants(schedule, payments)
    counted = Counter(event.identifier for event in schedule.stack.stripe.events())
    twice = [identifier for identifier, times in counted.items() if times > 1]
    assert not twice, f"delivery: Stripe counted {twice} twice"
    owed = _owed(status)
    positions = _positions(schedule, payments, owed)
    for key, position in positions.items():
        if _ledger_can_know(schedule, position):
            # The ledger does not know of a credit note that was made by hand.
            least, most = sorted((position.owed, -position.excess))
            # A restored ledger takes what was carried here for an excess, and rounds it apart.
            slack = max(position.slack, bool(schedule.restored))
            # The ledger rounds a period's total, where a rate card rounds each line.
            if schedule.books.billing == "rate_card" and (owed[key] or position.owed):
                slack = max(slack, position.lines)
            assert least - slack <= owed[key] <= most + slack, (
                f"money: {position}. That leaves {position.owed} owed; status says {owed[key]}"
            )
            _invoice(schedule, position, owed[key])
        schedule.seen["period"] += 1
        schedule.seen["period with a top-up"] += bool(position.bill.top_up)
        schedule.seen["period with a discount"] += bool(schedule.books.deal(*key).discount)
        schedule.seen["period with usage carried out"] += bool(position.carried_out)
        schedule.seen["period owed by the customer"] += owed[key] > 0
        schedule.seen["period owed to the customer"] += owed[key] < 0
    return positions


def _ledger_can_know(schedule, position):
    """`status` does not read invoices, so some differences show only in `reconcile`."""
    paid = position.paid
    return not (
        (position.customer, position.period) in schedule.planted
        or position.customer in schedule.unseen
        or paid.misdrawn
        or (paid.mixed and position.bill.allowance)
        or (position.carried_in and paid.allowance)
        or (schedule.restored and (paid.collected or paid.refunded or paid.returned))
    )


def settlement(schedule, before, write_off):
    """Settling moves exactly what was owed, and gives back cash before credit."""
    if write_off:
        for key, position in before.items():
            if position.owed > position.slack:
                schedule.forgiven[key] += half_up(Decimal(position.owed))
    status = schedule.tollbook("status")[1]
    assert not status.get("owed") and not status["in_doubt"], f"settlement: it leaves {status}"
    payments = schedule.payments()
    _grants(schedule, payments)
    after = _positions(schedule, payments, Counter())
    for key, now in after.items():
        was = before.get(key, now)
        assert abs(now.excess - was.excess - was.owed) <= max(now.slack, was.slack), (
            f"settlement: {was.owed} was owed. Before: {was}. After: {now}"
        )
        if now.paid.returned > was.paid.returned:
            schedule.seen["refund as credit"] += 1
            if not now.carried_lines:
                assert now.paid.cash <= 0, f"credit: refunded before the cash was: {now}"
                assert now.paid.returned <= now.paid.packs, f"credit: no pack paid it: {now}"
        if now.paid.refunded > was.paid.refunded and not now.carried_lines:
            assert now.paid.cash >= 0, f"credit: paid out as cash: {now}"
        if write_off:
            assert now.paid.collected <= was.paid.collected, f"settlement: not written off: {now}"
    return after


def _positions(schedule, payments, owed):
    bills, coupons = schedule.bills(), schedule.books.coupons
    positions = {
        key: Position(
            *key,
            bills.get(key, Bill(0, coupons[key[0]])),
            payments.periods[key],
            schedule.forgiven[key],
            key[0] in schedule.interrupted,
        )
        for key in sorted({*bills, *payments.periods, *owed})
    }
    if any(position.owed != owed[key] for key, position in positions.items()):
        _follow_carried(schedule, positions)
    return positions


def _follow_carried(schedule, positions):
    """Stripe knows which invoice an event is on, but only the audit trail has its time of use."""
    books, lines = schedule.books, defaultdict(set)
    since = day(schedule.story.opening.at - DAY)
    for organization in books.payers:
        for charge in schedule.must("audit", organization, "--from", since)["charges"]:
            used, billed = (
                (charge["customer"], books.period(charge["customer"], from_iso(charge[name]))[0])
                for name in ("window_start", "timestamp")
            )
            sent = charge["status"] in ("sent", "doubt") and int(charge["value"])
            if used == billed or not sent:
                continue
            cents = Decimal(charge["amount"])
            if books.billing == "prepriced":
                cents = int(charge["value"]) * _METER_UNIT
            assert cents > 0 or books.corrections, f"money: a refund was carried: {charge}"
            if abs(cents) < 1 and billed not in positions:
                continue  # a cancellation stranded less than a cent
            assert {used, billed} <= positions.keys(), f"money: it has no invoice: {charge}"
            positions[used].carried_out += cents
            positions[billed].carried_in += cents
            for key in (used, billed):
                lines[key].add((charge["model"], charge["measure"], charge["catalog"], billed))
    for key, names in lines.items():
        positions[key].carried_lines = len(names)
        carriers = {billed for *_, billed in names} - {key}
        positions[key].noted_elsewhere = sum(positions[each].paid.by_hand for each in carriers)


def _owed(answer):
    owed = Counter()
    for entry in answer.get("owed", ()):
        owed[entry["customer"], from_iso(entry["period_start"])] += Decimal(entry["amount"])
    return owed


def _is_undisturbed(schedule, position):
    """Whether events alone had to bill it. None is sent for a model that has left the rates."""
    adjusted = any(position.customer == customer for customer, *_ in schedule.adjusted)
    later = [rates for since, rates in schedule.books.releases if since >= position.period]
    removed = any(not rates.find(use.model) for use in position.bill.uses for rates in later)
    return not (
        position.customer in (*schedule.left, *schedule.interrupted, *schedule.downgraded)
        or (position.customer, position.period) in schedule.books.minimums(schedule.now)
        or adjusted
        or removed
        or schedule.restored
        or schedule.cron.refused
    )


def _was_on_time(schedule, position):
    delivered = schedule.delivered.get((position.customer, position.period))
    return _is_undisturbed(schedule, position) and delivered == position.bill.uses


def _invoice(schedule, position, owed):
    """Settling is a last resort: it must not hide usage that events should have billed."""
    books, bill = schedule.books, position.bill
    if not _is_undisturbed(schedule, position):
        return
    if _was_on_time(schedule, position):
        schedule.seen["invoice that had to be complete"] += 1
        assert abs(position.paid.usage - position.carried_in - bill.usage) <= position.rounding, (
            f"invoice: everything was read in time, but {position}"
        )
    shapes = {use.price.shape for use in bill.uses}
    if books.billing == "prepriced":
        can_carry = "volume" not in shapes
    else:
        can_carry = shapes <= {"flat"} and len(books.releases) == 1
        can_carry &= len(books.plans[position.customer]) == 1
    if can_carry and not any(_allowances(books, position.customer)):
        settled = position.paid.collected + position.paid.refunded + position.paid.returned
        assert not owed and not settled, f"delivery: events could have billed it all: {position}"


def _allowances(books, customer):
    return [r.under(plan).allowance for _, r in books.releases for _, plan in books.plans[customer]]


def _grants(schedule, payments):
    """A customer's credit is their packs, their refunds, and one allowance a period."""
    packs = {g.id: (g.customer, g.cents) for g in payments.grants.values() if g.kind == "pack"}
    assert packs == schedule.packs, f"credit: Stripe has {packs}, for {schedule.packs}"
    for (customer, period), cents in payments.allowances.items():
        right = schedule.books.allowance(customer, period, schedule.now)
        # What an upgrade adds is owed, if no run comes between it and the period's end.
        assert cents == right or (cents < right and schedule.books.plans[customer][1:]), (
            f"credit: {customer} got an allowance of {cents} in {day(period)}, not {right}"
        )


def holds(schedule, status):
    """What cannot be billed is shown, with a reason that is true, and nothing else is."""
    books, right = schedule.books, defaultdict(set)
    for request in books.requests:
        if reasons := books.judge(request, schedule.now)[1]:
            right[request.organization, request.model] |= reasons
    shown = defaultdict(set)
    for hold in status["holds"]:
        shown[hold["organization"], hold["model"]].add(hold["reason"])
    for key in sorted({*right, *shown}):
        if _may_be_unseen(schedule, key[0]):
            continue
        assert shown[key] and shown[key] <= right[key], (
            f"held: {key} should be held for {right[key] or 'nothing'}, not {shown[key]}"
        )
        schedule.seen["hold"] += 1


def _may_be_unseen(schedule, organization):
    """In a sample, the reporter can find only the organizations that it knows to ask for."""
    sampled = schedule.story.read_sampling > 1 or any(r.weight > 1 for r in schedule.books.requests)
    return sampled and organization in {r.organization for r in schedule.books.requests} - {
        *schedule.books.payers
    }


def balances(schedule):
    """The row that the gateway reads, just after a run."""
    if schedule.story.features.isdisjoint(KINDS["credit"]) or schedule.has_news:
        return
    books, now, unsure = schedule.books, schedule.now, schedule.unsure()
    rows = {
        row["organization_id"]: row for row in schedule.stack.d1.query("SELECT * FROM balances")
    }
    bills, rates = schedule.bills(), books.rates(now)
    payments = schedule.payments() if schedule.packs else None
    for name, history in books.payers.items():
        if unsure & {customer for _, customer in history} or schedule.cron.refused:
            continue
        assert name in rows, f"balances: {name} has no row"
        payer = books.payer(name, now)
        if left := schedule.left.get(payer) or schedule.paused.get(payer):
            assert rows[name]["blocked"] or now < left + HOUR, (
                f"balances: {name} has left: {rows[name]}"
            )
            continue
        budgets = rates.under(books.plan(payer, now)).budgets
        row, budget = rows[name], budgets.get(name, budgets.get(None))
        stopped = {*schedule.left, *schedule.interrupted}
        if now < schedule.read_early + 2 * HOUR:
            stopped = set(books.subscribed)
        has_stopped = any(customer in stopped for _, customer in history)
        spend = None if has_stopped else _spend(schedule, bills, name)
        balance = None if payer in stopped else _balance(schedule, bills, payments, payer)
        said = f"balances: at {iso(now)} {name} has {row}"
        assert row["budget"] == (budget and str(budget)), f"{said}; its budget is {budget}"
        if spend is not None:
            schedule.seen["spend"] += bool(spend)
            near = _FINE + bool(books.discounts)
            assert abs(Decimal(row["spend"]) - spend) <= near, f"{said}; it spent {spend:f}"
        if balance is not None:
            schedule.seen["balance"] += bool(balance)
            near = max(sum(len(b.lines) for b in bills.values()) * bool(payments), _FINE)
            near += bool(books.discounts)
            assert abs(Decimal(row["balance"]) - balance) <= near, f"{said}; {balance} is left"
        over = budget is not None and Decimal(row["spend"]) >= budget
        blocked = over or (rates.block_without_credit and Decimal(row["balance"]) <= 0)
        assert row["blocked"] == blocked, f"{said}; blocked should be {blocked}"
        schedule.seen["blocked"] += blocked


def _spend(schedule, bills, organization):
    """None if it shares a tiered count: who got the cheap units is a matter of opinion."""
    books = schedule.books
    periods = {books.period(payer, schedule.now)[0] for _, payer in books.payers[organization]}
    if len(periods) > 1:
        return None  # it has moved to a customer with another billing day
    (period,) = periods
    charged = [each for key, bill in bills.items() if key[1] == period for each in bill.charged]
    own = [(use, cents) for use, cents in charged if use.request.organization == organization]
    shared = {use.count for use, _ in charged if use.request.organization != organization}
    tiered = {use.count for use, _ in charged if use.price.shape != "flat"}
    if any(use.count in shared & tiered for use, _ in own):
        return None
    discounts = schedule.books.discounts
    off = sum(d.cents for d in discounts if (d.organization, d.period) == (organization, period))
    return sum(cents for _, cents in own) - Decimal(off)


def _balance(schedule, bills, payments, customer):
    """None while late usage is on its way to a pack, or to a settlement that no pack pays."""
    books, now = schedule.books, schedule.now
    current, end = books.period(customer, now)
    if (customer, current) in schedule.planted or customer in schedule.finalized:
        return None
    packs = payments.packs(customer) if payments else []
    left = {pack.id: pack.left for pack in packs}
    for (owner, period), bill in sorted(bills.items()):
        if owner != customer or period == current:
            continue
        until = books.end(customer, period)
        offers = set(map(bool, _allowances(books, customer)))
        if len(offers) > 1 and schedule.delivered.get((customer, period)) != bill.uses:
            return None  # it may have been carried to this period before that had an allowance
        if not packs:
            continue
        if payments.periods[customer, period].is_final:
            if payments.periods[customer, period].covered != bill.payable:
                return None
            continue
        if (
            schedule.restored
            or now >= until + HOUR
            or schedule.delivered.get((customer, period)) != bill.uses
        ):
            return None
        missed = bill.allowance != payments.allowances[customer, period]
        if missed or bill.top_up or (customer, period) in schedule.planted:
            return None
        payable = bill.payable
        for pack in packs:
            if _serves(pack, until):
                spent = min(left[pack.id], payable)
                left[pack.id], payable = left[pack.id] - spent, payable - spent
    credit = books.allowance(customer, current, now)
    credit += sum(left[pack.id] for pack in packs if _serves(pack, end))
    bill = bills.get((customer, current), Bill(0))
    return max(credit - bill.after_coupon(bill.exact), 0)


def _serves(pack, period_end):
    return pack.effective_at <= period_end < (pack.expires_at or period_end + 1)


def statement(schedule, positions):
    """One organization's statement for one period."""
    books, chance = schedule.books, schedule.stack.chance
    if not (used := [p for p in positions.values() if p.bill.charged and p.paid.is_final]):
        return
    position = chance.choice(used)
    key, bill, paid = (position.customer, position.period), position.bill, position.paid
    name = chance.choice(bill.charged)[0].request.organization
    moved = books.anchors[key[0]][-1][0]
    if len(books.payers[name]) > 1 or moved or paid.mixed:
        return  # it would cover two customers, or two periods
    code, shown = schedule.tollbook("statement", name, "--period", day(position.period))
    said = f"statement: {position}. It exits {code} with {shown}"
    assert code != 2, said
    invoiced = sum(invoice["total"] for invoice in paid.invoices)
    assert (code, int(shown["invoiced"])) == (int(shown["total"]) != invoiced, invoiced), said
    if not schedule.in_doubt:
        assert abs(int(shown.get("owed", 0)) - position.owed) <= position.slack, said
    if not position.carried_in:
        assert int(shown["net"]) == invoiced + paid.later, said
    if any(use.request.weight > 1 for use in bill.uses) != shown.get("estimated", False):
        raise AssertionError(f"{said}, though its requests are {schedule.books.requests}")
    if key in schedule.planted or schedule.restored or position.interrupted:
        return  # Stripe's invoice may not be what the ledger sent
    assert abs(sum(int(line["amount"]) for line in shown["lines"]) - paid.usage) <= 1, said
    if _was_on_time(schedule, position):
        quantities, right = Counter(), Counter()
        for line in shown["days"]:
            if line["kind"] == "usage":
                quantities[line["model"], line["measure"]] += int(line["quantity"])
        for use in bill.uses:
            right[use.model, use.measure] += use.quantity
        assert quantities == right, f"{said}, for {right}"
        if bill.allowance == schedule.payments().allowances[key]:
            assert code == 0, said
        schedule.seen["statement, line by line"] += 1
    schedule.seen["statement"] += 1


def reconcile(schedule, positions, *, settled):
    """It passes exactly when the money is right."""
    books, chance, periods = schedule.books, schedule.stack.chance, defaultdict(list)
    for position in positions.values():
        if position.bill.lines or position.paid.usage or position.carried_in:
            periods[books.period(None, position.period)[0]].append(position)
    planted = {books.period(None, period)[0] for _, period in schedule.planted}
    chosen = set(planted)
    if periods and chance.random() < 0.5:
        chosen.add(chance.choice(sorted(periods)))
    for period in sorted(chosen):
        some = periods[period]
        code, answer = _reconciled(schedule, period)
        said = f"exits {code} where {'; '.join(map(str, some))}. It says {_findings(answer)}"
        owed = _owed(answer)
        # A meter that is off is a finding until it is settled, even if it cost nobody a cent.
        astray = schedule.restored or period in planted
        harmless = [
            (astray and (not settled or abs(Decimal(each["amount"])) < 2))
            or _may_be_unseen(schedule, each["organization"])
            # So is usage that a cancellation stranded, even where the allowance would have paid it.
            or (
                not settled
                and each["cause"] in ("not_invoiced", "no_invoice")
                and schedule.interrupted
            )
            for each in answer["unexplained"]
        ]
        uncollected = {each["customer"] for each in answer.get("uncollected", ())}
        for invoice in (invoice for position in some for invoice in position.paid.invoices):
            failed = invoice["status"] == "uncollectible" or invoice["attempt_count"]
            if failed and invoice["amount_remaining"]:
                assert invoice["customer"] in uncollected, f"reconcile misses no cash: it {said}"
                schedule.seen["uncollected invoice"] += 1
        if any(abs(position.owed) > position.slack for position in some):
            assert code == 1, f"reconcile passes wrong money: it {said}"
            schedule.seen["reconcile failed rightly"] += 1
        elif uncollected:
            # Cancelling at once stops the collection of an invoice that is still a draft.
            assert code == 1 and uncollected <= schedule.unpaid | schedule.interrupted, (
                f"reconcile calls a paid invoice uncollected: it {said}"
            )
        elif not (harmless and all(harmless)) and (settled or not owed):
            assert code == 0, f"reconcile fails right money: it {said}"
            schedule.seen["reconcile passed rightly"] += 1
        # While an event is in doubt, it gives the ledger's estimate.
        for position in () if schedule.in_doubt else some:
            gap = owed[position.customer, position.period] - position.owed
            assert abs(gap) <= position.slack, f"reconcile names another amount: it {said}"


def reconcile_sees_unread(schedule, request):
    """A row that the reporter has yet to find leaves a closed period short."""
    books, now = schedule.books, schedule.now
    with_it, without = (books.bills(rows, now) for rows in (books.requests, books.requests[:-1]))
    for key, bill in with_it.items():
        if abs(bill.payable - without.get(key, Bill(0)).payable) > len(bill.lines):
            code, answer = _reconciled(schedule, key[1])
            assert code == 1, f"reconcile passes without {request}: {_findings(answer)}"
            schedule.seen["reconcile failed rightly"] += 1


def _reconciled(schedule, period):
    code, answer = schedule.tollbook("reconcile", "--period", day(period), "--threshold", 0)
    assert code != 2, f"reconcile refuses: {answer}"
    return code, answer


def _findings(answer):
    return {
        name: [(each["organization"], each.get("cause"), each["amount"]) for each in answer[name]]
        for name in ("explained", "unexplained", "owed")
        if answer.get(name)
    }
