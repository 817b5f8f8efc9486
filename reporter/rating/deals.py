"""Terms by customer, as prices: a discount is a lower catalog, and a minimum is one more item."""

from decimal import Decimal

from reporter.manifest import PREPRICED_UNIT, Item, Prices
from reporter.rating.amounts import EXACT, METER_UNIT, text

MINIMUM = "minimum"  # the version of its catalog, its model and its measure
MINIMUM_PROVIDER = "plan"
MONEY = "money"  # the unit of an item whose quantity is an amount
TOP_UP: Item = {
    "measure": MINIMUM,
    "meter_value": MINIMUM,
    "name": "Up to the agreed minimum",
    "unit": MONEY,
    "unit_amount": PREPRICED_UNIT,
    "costs": {},
    "display": "",
}
MINIMUM_PRICES: Prices = {
    "version": MINIMUM,
    "models": [
        {
            "provider": MINIMUM_PROVIDER,
            "model": MINIMUM,
            "aliases": [],
            "items": [TOP_UP],
            "input_includes_cached": True,
            "long_context_above": None,
            "blocks": {},
        }
    ],
}


def shortfall(minimum: Decimal | int, usage: Decimal) -> Decimal:
    return max(minimum - usage, Decimal(0))


def units(amount: Decimal) -> Decimal:
    """As a quantity of `TOP_UP`."""
    return amount / METER_UNIT


def version_with(version: str, share: str) -> str:
    return version if share == "0" else f"{version}/{share}"


def listed(version: str) -> str:
    """The version that a discounted one was made from."""
    return version.partition("/")[0]


def discounted(item: Item, share: str) -> Item:
    if share == "0":
        return item

    def less(amount: str) -> str:
        return text(EXACT.multiply(Decimal(amount), 1 - Decimal(share)))

    lower = item.copy()
    lower["unit_amount"] = less(item["unit_amount"])
    lower["display"] = f"{item['display']}, less {text(Decimal(share) * 100)}%"
    if "tiers" in item:
        lower["tiers"] = [
            {**tier, "unit_amount": less(tier["unit_amount"])} for tier in item["tiers"]
        ]
    if "unblended" in item:
        lower["unblended"] = {part: less(amount) for part, amount in item["unblended"].items()}
    return lower


def all_discounted(prices: Prices, share: str) -> Prices:
    return {
        "version": version_with(prices["version"], share),
        "models": [
            {**model, "items": [discounted(item, share) for item in model["items"]]}
            for model in prices["models"]
        ],
    }
