"""`packs` in plan.yaml: prepaid credit that customers can buy."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial

from tollbook.catalog.document import Map
from tollbook.catalog.faults import Faults, quoted
from tollbook.catalog.model import Pack
from tollbook.errors import TollbookError

# The most that Stripe charges at once, in minor units.
LARGEST = 99_999_999
_LONGEST_LIFE = 100 * 366
# The fewest and the most days that each has.
_DAYS = {"day": (1, 1), "week": (7, 7), "month": (28, 31), "year": (365, 366)}
_SHORTEST = {"day": "2 days", "week": "2 weeks", "month": "2 months", "year": "14 months"}


def read(
    section: Map, interval: str, amount: Callable[[Map, str], Decimal | None], faults: Faults
) -> dict[str, Pack]:
    packs = {}
    for name in sorted(section):
        faults.read("packs", name, _name)
        entry = section.section(name)
        price, credit = amount(entry, "price"), amount(entry, "credit")
        for key, value in (("price", price), ("credit", credit)):
            if value is not None and not 0 < value <= LARGEST:
                rule = f"must be above zero, and at most {LARGEST:,} minor units"
                faults.add(entry[key].place, f"{key}: {quoted(entry[key])} {rule}")
        expires = faults.read("expires", entry.at("expires"), partial(_life, interval=interval))
        if price:
            packs[str(name)] = Pack(price, credit or price, expires)
    return packs


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,39}", text, re.ASCII):
        raise TollbookError(f"{quoted(text)}: name a pack with up to 40 letters, digits and _ . -")
    return text


def _life(text: str, interval: str) -> str | None:
    if text.lower() == "never":
        return None
    found = re.fullmatch(r"([0-9]{1,5}) *(day|week|month|year)s?", text.lower())
    if not found:
        raise TollbookError(f"{quoted(text)} must be `never`, or a time such as '12 months'")
    count, unit = int(found[1]), found[2]
    if count * _DAYS[unit][0] <= _DAYS[interval][1]:
        raise TollbookError(
            f"{quoted(text)} is too short: Stripe spends credit only on periods that end before "
            f"it expires, so it must outlast a {interval}. Write {_SHORTEST[interval]} or more"
        )
    if count * _DAYS[unit][1] > _LONGEST_LIFE:
        raise TollbookError(f"{quoted(text)} is more than 100 years: write `never`")
    return f"{count} {unit}{'s' if count > 1 else ''}"
