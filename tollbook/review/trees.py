"""Prices in the shape that a rate file gives them under a model."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from reporter.rating import variants
from reporter.rating.kinds import Part
from tollbook.catalog import money
from tollbook.review.editing import Default

Tree = dict[Any, Any]


def put(tree: Tree, part: Part, price: object, thresholds: Sequence[int], *, new: bool) -> None:
    """`new`: the file may lack the threshold, so it is named even where there is only one."""
    if part.variant:
        tree = tree.setdefault("variants", {}).setdefault(variants.written(part.variant), {})
    if part.band:
        bands = [{"above": Default(_tokens(above))} for above in thresholds]
        if bands[1:]:
            tree = tree.setdefault("long_context", bands)[part.band - 1]
        else:
            tree = tree.setdefault("long_context", bands[0] if new and not part.variant else {})
    if part.counted:
        tree = tree.setdefault("counts", {})
    tree[part.kind] = price


def put_variant(tree: Tree, variant: str, change: Decimal | None) -> None:
    """As a percentage, or with None as one that has ended."""
    text = "none" if change is None else percentage(change)
    tree.setdefault("variants", {})[variants.written(variant)] = text


def in_order(part: Part) -> tuple[str, int, bool]:
    return part.variant, part.band, part.counted


def percentage(change: Decimal) -> str:
    return f"{'+' if change > 0 else ''}{money.plain(change * 100)}%"


def written_number(dollars: Decimal) -> str:
    """`3`, `0.60`, `0.075`: as price lists write them."""
    text = money.plain(dollars)
    return text + "0" if len(text.partition(".")[2]) == 1 else text


def _tokens(count: int) -> str:
    return f"{count} tokens" if count % 1000 else f"{count // 1000}K tokens"
