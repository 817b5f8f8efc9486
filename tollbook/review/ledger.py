"""A deployed ledger's last 30 days, as usage to judge a change by."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from reporter import manifest
from reporter.rating.parts import AS_READ, Cutter, Sum
from reporter.rating.prices import Usage, named, price
from tollbook.catalog import money, pricing
from tollbook.catalog.model import Catalog, Plan
from tollbook.catalog.pricing import Unpriced
from tollbook.review.impact import Bill, Earning

DAY = 86_400
DAYS = 30

Query = Callable[..., list[dict[str, Any]]]

# A reading's id starts with its window, so this is a range of the primary key. Whole units and
# millionths are summed apart, because SQLite would sum fractions as floats.
_SUMS = """
    SELECT organization, provider, model, features, invalid, basis, variant,
        json_group_object(name, json_array(CAST(whole AS TEXT), millionths)) AS sums
    FROM (SELECT organization, provider, model, features, invalid, basis, VARIANT AS variant,
            j.key AS name,
            SUM(CAST(j.value AS INTEGER)) AS whole,
            SUM(CAST(round((j.value - CAST(j.value AS INTEGER)) * 1e6) AS INTEGER)) AS millionths
        FROM readings r, json_each(json_set(quantities, '$.requests', requests)) j
        WHERE r.id >= ? AND r.id < ? AND invalid != 1 AND reason IS NOT 'waived'
            AND reason IS NOT 'too_large' AND reason IS NOT 'invalid_value'
        GROUP BY 1, 2, 3, 4, 5, 6, 7, 8)
    GROUP BY 1, 2, 3, 4, 5, 6, 7"""

_PLANS = """SELECT organization_id AS name, plan FROM billing_accounts
    JOIN enrolments ON customer = stripe_customer_id WHERE since <= unixepoch() ORDER BY since"""


def _payers(query: Query, termed: set[str], enrolled: Iterable[str]) -> dict[str, str]:
    """For each organization that shares a plan or terms: the one under which they are counted."""
    rows = query("SELECT * FROM billing_accounts") if termed or enrolled else []
    customers = {row["organization_id"]: row["stripe_customer_id"] for row in rows}
    leaders: dict[str, str] = {}
    for name in filter(customers.__contains__, (*sorted(termed), *sorted(enrolled))):
        leaders.setdefault(customers[name], name)
    return {n: leaders[c] for n, c in customers.items() if leaders.get(c, n) != n}


@dataclass(frozen=True)
class _Total:
    period: int
    organization: str
    provider: str
    model: str
    features: str
    validity: int
    basis: frozenset[str]
    quantities: dict[str, Decimal]
    variant: str


@dataclass
class LedgerUsage:
    totals: list[_Total]
    used: set[tuple[str, str]]
    plans: dict[str, str] = field(default_factory=dict)  # each organization's, today
    label: str = f"the last {DAYS} days of usage"
    caveats: set[str] = field(default_factory=set)

    @classmethod
    def read(
        cls, query: Query, now: int, plan: Plan, deployed: manifest.Plan | None = None
    ) -> "LedgerUsage":
        """For tiers, the 30 days count as one period, unless the plan's periods are shorter."""
        enrolled = (
            {r["name"]: r["plan"] for r in query(_PLANS)} if "plans" in (deployed or {}) else {}
        )
        termed = {*plan.customers, *(deployed.get("customers", ()) if deployed else ())}
        payers = _payers(query, termed, enrolled)
        step, totals = DAY if plan.interval == "day" else 7 * DAY, []
        # A review may come before the `pulumi up` that migrates the ledger.
        is_old = query("SELECT 1 FROM state WHERE key = 'schema' AND value = '1'")
        sql = _SUMS.replace("VARIANT", "''" if is_old else "variant")
        for start in range(now - DAYS * DAY, now, step):
            period = start if plan.interval in ("day", "week") else 0
            for row in query(sql, f"{start:010}", f"{start + step:010}"):
                sums = json.loads(row["sums"]).items()
                quantities = {k: int(whole) + Decimal(part).scaleb(-6) for k, (whole, part) in sums}
                names = (
                    payers.get(row["organization"]) or row["organization"],
                    row["provider"],
                    row["model"],
                    row["features"],
                )
                basis = frozenset(row["basis"].split(","))
                totals.append(
                    _Total(period, *names, row["invalid"], basis, quantities, row["variant"])
                )
        used = query(
            """SELECT DISTINCT provider, model FROM readings
               WHERE id >= ? AND reason IS NOT 'waived'""",
            f"{max(now - plan.guards.recent_usage_days * DAY, 0):010}",
        )
        usage = cls(totals, {(row["provider"], row["model"]) for row in used}, enrolled)
        usage.caveats |= {
            f"{name} also stands for the organizations that share its customer."
            for name in payers.values()
        }
        return usage

    def recent(self) -> set[tuple[str, str]]:
        return self.used

    def bill(self, catalog: Catalog) -> Bill:
        prices = pricing.prices_of(catalog)
        sums: pricing.Sums = defaultdict(dict)
        held: dict[tuple[str, str, str, str], int] = defaultdict(int)
        plans = {name: plan for name, plan in self.plans.items() if plan in catalog.plans}
        firsts = {
            (t.organization, t.period): {plans.get(t.organization, ""): 0} for t in self.totals
        }
        with money.exact():
            for total in self.totals:
                usage = self._as_if_read(prices.find(total.provider, total.model), total)
                outcome = price(usage, [(0, prices)], AS_READ)
                if outcome.held:
                    who = total.organization, total.provider, total.model
                    held[*who, outcome.held.value] += usage.requests
                for each in outcome.priced:
                    key = total.organization, total.provider, each.model, total.period
                    used = sums[key].setdefault(plans.get(total.organization, ""), {})
                    used |= {part: used.get(part, 0) + n for part, n in each.parts.items()}
            lines = [
                Earning(line.organization, line.item, line.amount, line.cost)
                for _, _, line in pricing.lines_of(catalog, sums, firsts)
            ]
        unpriced = tuple(Unpriced(*key, count) for key, count in sorted(held.items()))
        return Bill(lines, unpriced, plans)

    def _as_if_read(self, cutter: Cutter | None, total: _Total) -> Usage:
        """The ledger holds sums, so a new threshold or block size cannot be applied exactly."""
        sums, basis = dict(total.quantities), set(total.basis)
        while cutter and (lacking := cutter.lacks(basis, AS_READ)):
            derived = {each.name: each for each in cutter.sums(basis)}
            for name in lacking:
                each = derived.get(name, Sum(name))
                if each.block:
                    sums[name] = sums.get(each.column, Decimal(0)) * 1000 / each.block
                    lacks = "each request's length, so rounding up to blocks is left out"
                elif each.above is not None:
                    lacks = "which requests were above the threshold, so all count as short"
                else:
                    lacks = f"{name}, so it counts as zero"
                subject = f"{total.provider}/{cutter.model['model']}"
                self.caveats.add(f"Estimate for {subject}: the ledger did not record {lacks}.")
            basis |= lacking
        features = named(total.features)
        requests = int(sums["requests"])
        logged = total.provider, total.model, features, total.validity
        return Usage(*logged, requests, sums, basis, total.variant)
