"""The price table: what a customer paid for some usage, beside what they will pay for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from reporter.rating.kinds import Part
from tollbook.catalog import money, terms
from tollbook.catalog.diff import Diff, billing_item, same_price
from tollbook.catalog.model import Item, Model, Plan
from tollbook.catalog.moves import largest_ratio


@dataclass(frozen=True)
class Row:
    subject: str
    usage: str
    old: Item | None
    new: Item | None
    direction: str  # rises, falls, changes, stays, new or removed
    ratio: Fraction | None = None


def rows(diff: Diff) -> list[Row]:
    """The largest moves first."""
    comparable = diff.old.plan.currency == diff.new.plan.currency
    changed: dict[tuple[str, str], set[str]] = {}
    for change in diff.changes:
        changed.setdefault((change.provider, change.model), set()).add(change.measure)
    found: list[Row] = []
    for name, measures in changed.items():
        old, new = diff.old.find(*name), diff.new.find(*name)
        found += _rows("/".join(name), measures, old, new, comparable)
    order = {"stays": 2, "new": 3, "removed": 4}

    def size(row: Row) -> tuple[int, float]:
        return order.get(row.direction, bool(row.ratio)), -round(abs(float(row.ratio or 0)), 4)

    return sorted(found, key=size)


def _rows(
    subject: str, measures: set[str], old: Model | None, new: Model | None, comparable: bool
) -> Iterator[Row]:
    pairs: dict[tuple[int, int], tuple[Item | None, Item | None, list[str]]] = {}
    items = [item for model in (old, new) if model for item in model.items]
    for part in dict.fromkeys(p for item in items if item.measure in measures for p in item.costs):
        was, now = (billing_item(model, part) if model else None for model in (old, new))
        pairs.setdefault((id(was), id(now)), (was, now, []))[2].append(part)
    for was, now, parts in pairs.values():
        usage = terms.label(parts[0]) if len(parts) == 1 else _together(parts)
        usage += _rule(new, parts[0]) if new and now else ""
        if was is None or now is None:
            yield Row(subject, usage, was, now, "new" if now else "removed")
        elif not comparable:
            yield Row(subject, usage, was, now, "changes")
        elif same_price(was, now):
            yield Row(subject, usage, was, now, "stays", Fraction(0))
        else:
            ratio = largest_ratio(was, now)
            shaped = was.tiers or now.tiers or was.package != now.package
            direction = "changes" if shaped else "falls" if ratio and ratio < 0 else "rises"
            yield Row(subject, usage, was, now, direction, ratio)


def _rule(model: Model, part: str) -> str:
    kind, band, _, feature = Part.of(part)
    if not feature and (block := model.blocks.get(kind)):
        return f" in {money.plain(Decimal(block) / 1000)} s blocks"
    return (
        f" above {model.thresholds[band - 1]:,}"
        if 0 < band <= len(model.thresholds) and not feature
        else ""
    )


def _together(parts: list[str]) -> str:
    """`input + output, long context`."""
    names = dict.fromkeys(terms.label(part).partition(", ")[0] for part in parts)
    shared = set.intersection(*(set(terms.label(part).split(", ")[1:]) for part in parts))
    return ", ".join([" + ".join(names), *sorted(shared)])


def cells(row: Row, old: Plan, new: Plan) -> list[str]:
    """Model, usage, old, new, percent and margin. Flat prices are in the new price's unit."""
    items = [item for item in (row.old, row.new) if item]
    usage, prices = row.usage, [item.display if item else "-" for item in (row.old, row.new)]
    flat = not any(item.tiers or item.package for item in items)
    if flat:
        unit = items[-1]
        usage += f", per {unit.per_label}"
        prices = [
            _amount(item, unit, plan) if item else "-"
            for item, plan in ((row.old, old), (row.new, new))
        ]
    if row.ratio is not None:
        change = ("" if flat else "up to ") + terms.percent(row.ratio) if row.ratio else "0%"
    elif len(items) == 2:
        change = "was free" if old.currency == new.currency else "currency"
    else:
        change = row.direction
    return [row.subject, usage, *prices, change, terms.margin(row.new) if row.new else "-"]


def _amount(item: Item, unit: Item, plan: Plan) -> str:
    if item.per == unit.per:
        return item.display.partition(" per ")[0]
    return terms.Terms(plan).rounded(Fraction(item.unit_amount) * Fraction(unit.per))
