"""How far a price moved, as the customer feels it.

Prices are matched by the name that usage is logged under and by the part of the usage they bill,
not by item. So a move shows when an id becomes another model's alias, or a blend is split.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from reporter.rating.kinds import KINDS, Part
from tollbook.catalog.diff import billing_item, same_price
from tollbook.catalog.model import Item, Model
from tollbook.catalog.pricing import amount
from tollbook.catalog.terms import ratio, unit_price


@dataclass(frozen=True)
class Move:
    part: str
    old: Item
    new: Item
    ratio: Fraction | None  # None: it was free


def moves(old: Model, new: Model) -> Iterator[Move]:
    billed = {part for item in old.items for part in item.costs}
    for part in sorted(billed.union(*(item.costs for item in new.items))):
        was, now = billing_item(old, part), billing_item(new, part)
        if was and now and not same_price(was, now):
            move = Move(part, was, now, largest_ratio(was, now))
            # A first price for cached tokens is meant to be far below the input price.
            kind = KINDS.get(Part.of(part).kind)
            first = kind and kind.cache and part not in billed
            if not (first and move.ratio is not None and move.ratio < 0):
                yield move


def largest_ratio(old: Item, new: Item) -> Fraction | None:
    """The largest move in a period's bill, over heavy use and each tier's or package's edge."""
    edges = {tier.up_to for item in (old, new) for tier in item.tiers} | {old.package, new.package}
    sizes = sorted(edge for edge in edges if edge)
    ratios = [ratio(unit_price(old), unit_price(new))]
    if old.tiers or new.tiers:
        sizes.append(1000 * max(sizes, default=1))
    ratios += [ratio(amount(old, size), amount(new, size)) for size in sizes]
    known = [each for each in ratios if each is not None]
    return max(known, key=abs) if len(known) == len(ratios) else None
