"""What quantities come to. Money is in minor units, and exact until Stripe rounds a line."""

from collections.abc import Mapping, Sequence
from decimal import ROUND_HALF_UP, Context, Decimal

from reporter.manifest import PREPRICED_UNIT, Item, Price
from reporter.rating.parts import ZERO, blocks

# Enough digits that no sum or product of a quantity and a price is ever rounded.
EXACT = Context(prec=100, rounding=ROUND_HALF_UP)
METER_UNIT = Decimal(PREPRICED_UNIT)
COST_PLACES = Decimal("1e-12")


def rate(spans: Sequence[tuple[Price, Decimal | int]]) -> list[Decimal]:
    """What each span of one item's count comes to. The spans are in the order of their prices.

    A count is one customer's use of one item in a period, and a span is the part of it that has one
    price. The whole count picks the volume tier. Graduated tiers and packages fill up in order.
    """
    # Stripe bills nothing for a negative total.
    quantities = [max(Decimal(quantity), ZERO) for _, quantity in spans]
    total, before, amounts = sum(quantities), ZERO, []
    for (price, _), quantity in zip(spans, quantities, strict=True):
        if is_flat(price):
            amounts.append(quantity * Decimal(price["unit_amount"]))
        elif price.get("tiering") == "volume":
            tier = next(t for t in price["tiers"] if t["up_to"] is None or total <= t["up_to"])
            amounts.append(quantity * Decimal(tier["unit_amount"]))
        else:
            amounts.append(_filled(price, before + quantity) - _filled(price, before))
        before += quantity
    return amounts


def amount(price: Price, quantity: Decimal | int) -> Decimal:
    """What a count with one price comes to."""
    return rate([(price, quantity)])[0]


def _filled(price: Price, quantity: Decimal) -> Decimal:
    if "package" in price:
        quantity = blocks(quantity, price["package"])
    if "tiers" not in price:
        return quantity * Decimal(price["unit_amount"])
    total = below = ZERO
    for tier in price["tiers"]:
        top = quantity if tier["up_to"] is None else min(quantity, Decimal(tier["up_to"]))
        total += (top - below) * Decimal(tier["unit_amount"])
        below = top
    return total


def whole(number: Decimal | int) -> int:
    """Rounded half away from zero, as Stripe rounds an invoice line."""
    return number if isinstance(number, int) else int(number.to_integral_value(ROUND_HALF_UP))


def cost(item: Item, parts: Mapping[str, Decimal]) -> Decimal:
    """What the provider charges for these parts."""
    return sum((n * Decimal(item["costs"][part]) for part, n in parts.items()), ZERO)


def price_of(item: Item) -> Price:
    """An item's price, without its names."""
    price: Price = {"unit_amount": item["unit_amount"]}
    if "tiers" in item:
        price["tiers"], price["tiering"] = item["tiers"], item["tiering"]
    if "package" in item:
        price["package"] = item["package"]
    return price


def is_flat(price: Price) -> bool:
    return "tiers" not in price and "package" not in price


def text(number: Decimal) -> str:
    return f"{number.normalize(EXACT):f}" if number else "0"
