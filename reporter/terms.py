"""What plan.yaml said at each time, beside the prices: allowances, and terms by customer."""

import json
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

from reporter.database import Database
from reporter.enrolments import DEFAULT, Enrolment, plan_at
from reporter.manifest import Deal
from reporter.rating import credit
from reporter.subscriptions import Subscription, cut_short, first_billed

# For each organization: when it came to each of its customers, and that customer.
Payers = Mapping[str, Sequence[tuple[int, str]]]


class Edition(NamedTuple):
    since: int
    allowances: dict[str, int]  # by plan
    deals: dict[str, Deal]  # by organization


class Terms:
    def __init__(self, editions: Sequence[Edition], interval: str) -> None:
        self._editions = editions
        self._interval = interval
        self._offers: dict[str, list[tuple[int, int]]] = {}
        for each in editions:
            for plan, amount in each.allowances.items():
                self._offers.setdefault(plan, []).append((each.since, amount))
        self.has_plans = len(self._offers) > 1  # now, or at any time before
        self.has_allowance = any(n for each in editions for n in each.allowances.values())
        self.organizations = sorted({name for each in editions for name in each.deals})
        self.deal_changes = [new.since for old, new in pairwise(editions) if old.deals != new.deals]
        minimums = (e.since for e in editions if any(int(d["minimum"]) for d in e.deals.values()))
        self.first_minimum = next(minimums, None)

    @classmethod
    async def load(cls, db: Database, interval: str) -> "Terms":
        editions = []
        for row in await db.query(
            """SELECT effective_at, plan ->> 'allowance' AS allowance, plan -> 'plans' AS plans,
               plan -> 'customers' AS deals FROM terms ORDER BY 1"""
        ):
            plans, deals = (json.loads(row[name] or "{}") for name in ("plans", "deals"))
            amounts = {
                name: int(each["allowance"]) for name, each in {**plans, DEFAULT: row}.items()
            }
            editions.append(Edition(row["effective_at"], amounts, deals))
        return cls(editions, interval)

    def allowance(
        self,
        history: Sequence[Subscription],
        plans: Sequence[Enrolment],
        period: tuple[int, int],
        granted: int | None,
    ) -> int:
        """For one of a customer's periods. A grant stands: only a change of plan adds to it."""
        if granted is not None and not plans:
            return granted
        start, end = period[0], cut_short(history, self._interval, *period)
        billed = (each for each in history if each.since != each.until and not each.ended(start))
        opens = next((max(each.since, start) for each in billed if each.since < end), start)
        changes = [each for each in plans[1:] if opens < each.since < end]
        offers = self._offers_of(plan_at(plans, opens).plan)
        until = changes[0].since if changes else end
        opening = credit.allowance(offers, start, until, first_billed(history))
        rises = [(at, credit.allowance(self._offers_of(plan), at, at, 0)) for at, plan in changes]
        return max(credit.prorated(opening, rises, *period), granted or 0)

    def _offers_of(self, plan: str) -> list[tuple[int, int]]:
        return self._offers.get(plan) or self._offers[DEFAULT]

    def deal(self, payers: Payers, customer: str, moment: int) -> tuple[str, Deal] | None:
        """A customer's terms, and whose they are. Its organizations share them."""
        index = bisect_right(self._editions, moment, key=itemgetter(0))
        for name, deal in sorted(self._editions[max(index - 1, 0)].deals.items()):
            if [payer for since, payer in payers.get(name, ()) if since <= moment][-1:] == [
                customer
            ]:
                return name, deal
        return None

    def discounts(self, payers: Payers, customer: str) -> list[tuple[int, str]]:
        """The share that comes off a customer's usage, from each time that it changes."""
        own = {
            n: payers[n] for n in self.organizations if customer in dict(payers.get(n, ())).values()
        }
        moments = {*self.deal_changes, *(since for some in own.values() for since, _ in some)}
        found = [(0, "0")]
        for moment in sorted(moments) if own else ():
            deal = self.deal(own, customer, moment)
            if (share := deal[1]["discount"] if deal else "0") != found[-1][1]:
                found.append((moment, share))
        return found

    def minimum(
        self, payers: Payers, history: Sequence[Subscription], period: tuple[int, int]
    ) -> credit.Minimum | None:
        """By the terms of the last moment for which the customer is billed in the period."""
        start, end = period[0], cut_short(history, self._interval, *period)
        for each in reversed(history):
            since, until = max(each.since, start), min(each.until or end, end)
            if since < until and each.period(self._interval, since) == period:
                name, deal = self.deal(payers, each.customer, until - 1) or ("", None)
                if deal and (amount := int(deal["minimum"])):
                    return credit.Minimum(amount, name, max((until - 1) // 60 * 60, since))
                break
        return None


def discount_at(
    discounts: Sequence[tuple[int, str]], joined: Sequence[tuple[int, str]], customer: str, at: int
) -> tuple[int, str]:
    """Usage from before its organization came to the customer has the discount of that moment."""
    current = max(bisect_right(joined, at, key=itemgetter(0)) - 1, 0)
    came = next((since for since, payer in joined[current:] if payer == customer), at)
    return discounts[bisect_right(discounts, max(at, came), key=itemgetter(0)) - 1]


def disagreements(deals: Mapping[str, object], payers: Mapping[str, str]) -> list[str]:
    """A sentence for each organization that shares its customer with one that has other terms."""
    first: dict[str, str] = {}
    pairs = (
        (name, first.setdefault(payers[name], name)) for name in sorted(deals) if name in payers
    )
    return [
        f"{other!r} and {name!r} are both billed to {payers[name]}, and have different terms under "
        "`customers` in plan.yaml. One invoice has one set of terms: give them the same, or name "
        "only one of them"
        for name, other in pairs
        if deals[name] != deals[other]
    ]
