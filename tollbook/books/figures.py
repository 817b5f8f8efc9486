"""Numbers as the reports print them, and rounding that keeps a total."""

from collections.abc import Sequence
from decimal import ROUND_FLOOR, Decimal

from reporter.rating.deals import MONEY
from tollbook.catalog import money
from tollbook.render.document import count

ZERO = Decimal(0)


def apportion(amounts: Sequence[Decimal], total: int) -> list[int]:
    """Whole minor units that add up to `total`: the largest fractions are rounded up first."""
    shares = [int(amount.to_integral_value(ROUND_FLOOR)) for amount in amounts]
    if not shares:
        return shares
    order = sorted(range(len(shares)), key=lambda n: shares[n] - amounts[n])
    each, extra = divmod(total - sum(shares), len(shares))
    for rank, n in enumerate(order):
        shares[n] += each + (rank < extra)
    return shares


def quantity(number: int, unit: str) -> str:
    """Time is metered in milliseconds, and read in seconds."""
    if unit == "millisecond":
        return f"{Decimal(money.plain(Decimal(number).scaleb(-3))):,f} s"
    return "" if unit == MONEY else count(number, unit)


def fine(minor: Decimal | int, currency: str) -> str:
    """To a hundredth of a minor unit, for amounts that are often less than one."""
    return money.show(round(Decimal(minor), 2), currency, exact=True)


def padded(minor: Decimal | int, currency: str) -> str:
    """The same with every place written, so that a column lines up."""
    whole, _, fraction = fine(minor, currency).partition(".")
    return f"{whole}.{fraction.ljust(money.minor_digits(currency) + 2, '0')}"


def percent(share: Decimal | None, places: int = 1) -> str:
    return "n/a" if share is None else f"{share * 100:,.{places}f}%"
