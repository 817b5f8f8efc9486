"""`plans` and `customers` in plan.yaml: more plans on the meter, and terms by customer."""

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal

from tollbook.catalog import units
from tollbook.catalog.document import Map
from tollbook.catalog.faults import Faults, quoted
from tollbook.catalog.model import Deal, Plan
from tollbook.errors import TollbookError

# A credit grant names the rate card of each, and the metered price keeps a note for each.
MOST_PLANS = 19
_FINEST_DISCOUNT = Decimal("0.0001")

Amount = Callable[[Map, str], Decimal | None]


def plans(section: Map, default: Plan, amount: Amount, faults: Faults) -> dict[str, Plan]:
    """By name, in lower case. What one leaves out is as in the default plan."""
    found: dict[str, Plan] = {}
    for written in section:
        name, entry = str(written).lower(), section.section(written)
        faults.read("plans", written, _name)
        if name in (*found, default.key.lower()):
            other = "another plan" if name in found else "the default plan (plan.key)"
            faults.add(written.place, f"{quoted(written)} is the name of {other}: choose another")
        if len(found) == MOST_PLANS:
            faults.add(written.place, f"there can be {MOST_PLANS} plans beside the default one")
        fee, allowance, budget = (amount(entry, key) for key in ("fee", "allowance", "budget"))
        label = faults.read("display_name", entry.at("display_name"), units.parse_label)
        found[name] = replace(
            default,
            name=name,
            key=f"{default.key}:{name}",
            display_name=label or (name.title() if written == name else str(written)),
            fee=default.fee if fee is None else fee,
            allowance=default.allowance if allowance is None else allowance,
            budgets=default.budgets if budget is None else replace(default.budgets, default=budget),
            markup=faults.read("markup", entry.at("markup"), units.parse_change),
            limits={
                str(key): faults.read(key, text, _count if key == "concurrent" else _rate) or ""
                for key, text in entry.section("limits").items()
            },
        )
    return found


def customers(section: Map, billing: str, amount: Amount, faults: Faults) -> dict[str, Deal]:
    if section and billing != "prepriced":
        faults.add(
            section.place,
            "customers: a rate card has the same prices for everyone, so terms by customer need "
            "`billing: prepriced`. On a rate card, give the customer a plan of its own",
        )
    found = {}
    for name in sorted(section):
        entry = section.section(name)
        share = faults.read("discount", entry.at("discount"), _discount)
        found[str(name)] = Deal(share or Decimal(0), amount(entry, "minimum") or Decimal(0))
    return found


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,23}", text, re.ASCII):
        raise TollbookError(f"{quoted(text)}: name a plan with up to 24 letters, digits, _ and -")
    return text


def _discount(text: str) -> Decimal:
    share = units.parse_percent(text)
    if not 0 <= share <= 1:
        raise TollbookError(f"{quoted(text)} must be from 0% to 100%: 15% takes that much off")
    if share % _FINEST_DISCOUNT:
        raise TollbookError(f"{quoted(text)} has more than two decimal places: round it")
    return share


def _count(text: str) -> str:
    return f"{units.parse_count(text):,}"


def _rate(text: str) -> str:
    number, per, span = text.lower().partition(" per ")
    if not per or span.strip() != "minute":
        raise TollbookError(f"{quoted(text)} must be a number a minute, as in '10 per minute'")
    return f"{units.parse_quantity(number, 'token', bare=True).size:,} per minute"
