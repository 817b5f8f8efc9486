"""What a rate, a licence fee or a price charges. All arithmetic is in exact fractions."""

import math
import re
from fractions import Fraction

from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.refusal import Json, exactly_one, invalid, missing
from tollbook.sandbox.stripe.usage import Quantity

FIELDS = ("unit_amount", "tiers", "tiering_mode", "transform_quantity")
_AMOUNT = re.compile(r"[0-9]{1,20}(\.[0-9]{1,12})?")


def currency(code: str) -> str:
    if not re.fullmatch("[a-z]{3}", code):
        raise invalid("currency", f"'{code}' is not a three-letter code in lower case")
    return code


def amount(account: Account, text: str, param: str) -> str:
    """A decimal amount as Stripe gives it back."""
    if not _AMOUNT.fullmatch(text):
        rule = "is not a plain, non-negative decimal with at most 12 decimal places"
        raise invalid(param, f"'{text}' {rule}")
    return decimal(Fraction(text), pad=account.switches.pads_amounts)


def decimal(value: Quantity, pad: bool = False) -> str:
    whole, fraction = divmod(round_half_up(value * 10**12), 10**12)
    text = f"{whole}.{fraction:012}"
    return text if pad else text.rstrip("0").rstrip(".")


def round_half_up(value: Quantity) -> int:
    top, bottom = value.as_integer_ratio()
    return (2 * abs(top) + bottom) // (2 * bottom) * (-1 if top < 0 else 1)


def read(account: Account, params: Json) -> Json:
    """The checked pricing fields of a v2 rate or licence fee."""
    exactly_one(params, "unit_amount", "tiers")
    if ("tiers" in params) != ("tiering_mode" in params):
        raise invalid("tiering_mode", "it goes with tiers, and only with them")
    tariff: Json = {"unit_amount": None, "tiers": [], "tiering_mode": params.get("tiering_mode")}
    if "tiers" in params:
        tariff["tiers"] = _tiers(account, params["tiers"])
    else:
        tariff["unit_amount"] = amount(account, params["unit_amount"], "unit_amount")
    tariff["transform_quantity"] = transform = params.get("transform_quantity")
    if transform:
        if "tiers" in params:
            raise invalid("transform_quantity", "it cannot be combined with tiers")
        if transform["divide_by"] < 1:
            raise invalid("transform_quantity[divide_by]", "it must be at least 1")
        tariff["transform_quantity"] = transform | {"divide_by": str(transform["divide_by"])}
    return tariff


def _tiers(account: Account, given: list[Json]) -> list[Json]:
    tiers, below = [], Fraction(0)
    for number, tier in enumerate(given):
        exactly_one(tier, "up_to_decimal", "up_to_inf")
        if ("up_to_inf" in tier) != (number == len(given) - 1):
            raise invalid("tiers", "the last tier, and only the last, has no upper bound")
        if "up_to_decimal" in tier:
            if Fraction(tier["up_to_decimal"]) <= below:
                raise invalid("tiers", "their upper bounds must be positive and ascending")
            below = Fraction(tier["up_to_decimal"])
        names = [name for name in ("unit_amount", "flat_amount") if name in tier]
        if not names:
            raise missing(f"tiers[{number}][unit_amount]")
        tiers.append(tier | {name: amount(account, tier[name], name) for name in names})
    if not tiers:
        raise invalid("tiers", "there must be at least one")
    return tiers


def billable(tariff: Json, quantity: Quantity) -> Quantity:
    """The quantity on the invoice line: never negative, and in whole packages if there are any."""
    quantity = max(quantity, 0)
    if transform := tariff.get("transform_quantity"):
        packages = Fraction(quantity, int(transform["divide_by"]))
        return math.ceil(packages) if transform["round"] == "up" else math.floor(packages)
    return quantity


def charge(tariff: Json, quantity: Quantity) -> Fraction:
    """The exact amount for a billable quantity."""
    if not tariff.get("tiers"):
        return Fraction(tariff["unit_amount"]) * quantity
    total = below = Fraction(0)
    for tier in tariff["tiers"]:
        unit, flat = Fraction(tier.get("unit_amount", 0)), Fraction(tier.get("flat_amount", 0))
        top = min(Fraction(quantity), Fraction(tier.get("up_to_decimal", quantity)))
        total += flat + unit * (top - below)
        if top == quantity:
            return flat + unit * quantity if tariff["tiering_mode"] == "volume" else total
        below = top
    raise AssertionError("The last tier has no upper bound.")
