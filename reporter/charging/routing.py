"""How a charge reaches the customer: on its own invoice, on a later one, or not as an event."""

import json
from collections.abc import Callable, Iterable
from decimal import Decimal

from reporter.charging.accounts import Accounts
from reporter.context import OLDEST_EVENT, Run
from reporter.enrolments import DEFAULT, Enrolment, plan_at
from reporter.ledger.rows import Charge, Status
from reporter.ledger.tallies import Period
from reporter.rating import amounts
from reporter.rating.prices import Catalog
from reporter.subscriptions import first_billed

# A meter event's value has at most 15 digits.
MAX_VALUE = 10**15 - 1


class Router:
    def __init__(self, run: Run, accounts: Accounts, period: Callable[[str, int], Period]) -> None:
        self._run = run
        self._accounts = accounts
        self._period = period
        self._today: dict[str, Catalog] = {}  # by plan
        self._combinations: dict[str, set[tuple[str, str]]] = {}
        self.new_combinations: list[tuple[str, str, str]] = []

    async def load(self, customers: Iterable[str]) -> None:
        run, wanted = self._run, sorted(set(customers) - self._combinations.keys())
        if run.prepriced or not wanted:
            return
        for plan in {DEFAULT, *(self._plan(name, run.began).plan for name in wanted)}:
            self._today[plan] = await run.history.of(plan).at(run.began)
        rows = await self._run.ledger.query(
            """SELECT customer, json_group_array(json_array(provider, meter_value)) AS used
               FROM combinations WHERE customer IN (SELECT value FROM json_each(?)) GROUP BY 1""",
            wanted,
        )
        used = {row["customer"]: json.loads(row["used"]) for row in rows}
        self._combinations |= {name: set(map(tuple, used.get(name, ()))) for name in wanted}

    def _plan(self, customer: str, moment: int) -> Enrolment:
        return plan_at(self._accounts.plans(customer), moment)

    def _same_plan(self, charge: Charge, moment: int) -> bool:
        """Whether an event of this moment meets the prices that rated the charge."""
        if self._run.prepriced:
            return True
        plan = self._plan(charge.customer, moment)
        return plan.plan == charge.plan and plan.since <= charge.used_at

    def route(self, charge: Charge) -> Charge:
        """The charge with its timestamp and its status."""
        run = self._run
        subscription = self._accounts.subscription(charge.customer, charge.used_at)
        end = subscription.period(run.plan["interval"], charge.used_at)[1]
        # Stripe prices no event that is older than the subscription, or than its rate.
        rated = 0 if run.prepriced else charge.rated_at
        stamp = max(charge.used_at, subscription.since, rated)
        own = charge
        if (charge.timestamp, charge.carried, charge.reason) != (min(stamp, end - 1), 0, None):
            own = charge._replace(timestamp=min(stamp, end - 1), carried=0, reason=None)
        history = self._accounts.history(charge.customer)
        lost = charge.window_end <= run.restored and first_billed(history) <= run.restored
        if lost and charge.kind != "adjustment":
            if subscription.since >= end:
                return own._replace(status=Status.OWED)  # its period has no invoice
            # It may have been sent before the ledger was restored. Stripe's totals will tell.
            return own._replace(status=Status.SENT, reason="restored")
        if subscription.misses(max(stamp, run.began), end) or abs(charge.value) > MAX_VALUE:
            return own._replace(status=Status.OWED)
        if stamp < end and not run.closed(end):
            if run.now() - stamp <= OLDEST_EVENT:
                fits = self._same_plan(charge, stamp)
                return self._event(own) if fits else own._replace(status=Status.OWED)
            later = min(run.began, end - 1)
            same_line = run.history.of(charge.plan).counted_since(stamp, end, later) == stamp
            same_line &= self._same_plan(charge, later)
            if same_line or (charge.value >= 0 and self._priced_alike(charge)):
                return self._event(own._replace(timestamp=later, carried=1))
        elif not subscription.ended(max(stamp, run.began)) and self._may_carry(charge):
            return self._event(own._replace(timestamp=max(stamp, run.began), carried=1))
        return own._replace(status=Status.OWED)

    def _may_carry(self, charge: Charge) -> bool:
        """Only where the later invoice will charge exactly this amount for it."""
        own, later = (self._period(charge.customer, at) for at in (charge.used_at, self._run.began))
        if own.allowance or later.allowance or own.coupon.amount or own.coupon != later.coupon:
            return False
        if self._accounts.subscription(charge.customer, self._run.began).assumed:
            return False  # Stripe has yet to say that it runs, and by which periods
        if own.minimum:  # what late usage adds, its top-up may lose
            return False
        return charge.value >= 0 and not self._obstacle(charge) and self._priced_alike(charge)

    def _priced_alike(self, charge: Charge) -> bool:
        if self._run.prepriced:
            return True
        today = self._today[self._plan(charge.customer, self._run.began).plan]
        item = today.metered.get((charge.provider, charge.meter_value))
        if item is None or not amounts.is_flat(item):
            return False
        return charge.value * Decimal(item["unit_amount"]) == Decimal(charge.amount)

    def _obstacle(self, charge: Charge) -> str | None:
        if self._run.prepriced:
            return None
        if not self._today[DEFAULT].find(charge.provider, charge.model):
            return "removed_model"
        used = self._combinations[charge.customer]
        full = len(used) >= self._run.settings["max_combinations"]
        known = (charge.provider, charge.meter_value) in used
        return "combination_limit" if full and not known else None

    def _event(self, charge: Charge) -> Charge:
        if not charge.value:
            return charge._replace(status=Status.SENT)
        if obstacle := self._obstacle(charge):
            return charge._replace(status=Status.HELD, reason=obstacle)
        combination = charge.provider, charge.meter_value
        if not self._run.prepriced and combination not in self._combinations[charge.customer]:
            self._combinations[charge.customer].add(combination)
            self.new_combinations.append((charge.customer, *combination))
        return charge if charge.status == Status.PENDING else charge._replace(status=Status.PENDING)

    def warnings(self) -> dict[str, str]:
        """For customers that gained a combination and are near Stripe's limit."""
        limit = self._run.settings["max_combinations"]
        counts = {name: len(self._combinations[name]) for name, _, _ in self.new_combinations}
        return {
            f"combinations:{customer}": (
                f"Customer {customer} has used {count} of the {limit} model combinations that "
                "Stripe allows. Usage of further models will be held."
            )
            for customer, count in counts.items()
            if count >= limit * 4 // 5
        }
