"""What coupons, the allowance and prepaid packs leave for a customer to pay."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

from reporter.rating.amounts import whole

Money = TypeVar("Money", int, Decimal)


class Pack(NamedTuple):
    left: int
    effective_at: int
    expires_at: int | None

    def serves(self, period_end: int) -> bool:
        """Stripe spends a grant on the invoices whose period ends within its life."""
        return self.effective_at <= period_end < (self.expires_at or period_end + 1)


class Minimum(NamedTuple):
    """The least that a period's usage comes to, before coupons and credit."""

    amount: int
    organization: str  # whose terms name it
    at: int  # the moment that its charges bear


class Coupon(NamedTuple):
    """What Stripe takes off an invoice's usage, before any credit."""

    share: str = "0"
    amount: int = 0

    def leaves(self, usage: Decimal) -> Decimal:
        return apply_credit(max(usage, Decimal(0)) * (1 - Decimal(self.share)), self.amount)

    def covers(self, money: int) -> int:
        """How much more usage this much more money pays for."""
        return int(money / (1 - Decimal(self.share) or 1))


def coupon_of(terms: Iterable[Mapping[str, Any]], product: str | None = None) -> Coupon:
    """Several of Stripe's coupons as one, without those that are for other products."""
    left, amount = Decimal(1), 0
    for each in terms:
        if product not in ((each.get("applies_to") or {}).get("products") or [product]):
            continue
        left *= 1 - Decimal(str(each.get("percent_off") or 0)) / 100
        amount += each.get("amount_off") or 0
    return Coupon(str(1 - left), amount)


def apply_credit(usage: Money, credit: Money | int) -> Money:
    """What is left to pay. Credit that the usage does not need is not paid out."""
    return usage - min(usage, credit)


def allowance(terms: Sequence[tuple[int, int]], start: int, end: int, subscribed_at: int) -> int:
    """A period's allowance: the first that the plan gives in it. `terms` are times and amounts."""
    start = subscribed_at if start < subscribed_at < end else start
    before = [amount for since, amount in terms if since <= start][-1:] or [terms[0][1]]
    during = [amount for since, amount in terms if start < since < end]
    return next(filter(None, before + during), 0)


def prorated(opening: int, changes: Iterable[tuple[int, int]], start: int, end: int) -> int:
    """An amount for each period, where each rise above the highest so far counts from its time."""
    total = highest = opening
    for moment, amount in changes:
        if amount > highest:
            total += whole(Decimal((amount - highest) * (end - moment)) / (end - start))
            highest = amount
    return total


def draw(packs: Iterable[Pack], period_end: int, payable: int) -> list[Pack]:
    """The packs after an invoice. Stripe draws on the one that expires first."""
    after = []
    for pack in sorted(packs, key=lambda each: (each.expires_at is None, each.expires_at)):
        rest = apply_credit(payable, pack.left) if pack.serves(period_end) else payable
        after.append(pack._replace(left=pack.left - (payable - rest)))
        payable = rest
    return after
