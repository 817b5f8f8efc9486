"""The checks that stop a dangerous change, in `tollbook diff` and in `pulumi up` alike.

A violation names its change in words that depend only on the prices before and after. An override
repeats those words, so it covers no other change. The words hold no date: the override that lets
a dated price through review also lets it through on its day.
"""

import hashlib
import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from itertools import groupby

from reporter.rating.kinds import WHOLES, Part
from tollbook.catalog.diff import billing_item, by_name, counting, same_price, share
from tollbook.catalog.model import Catalog, Deal, Item, Model, Override, Place, Plan
from tollbook.catalog.moves import Move, moves
from tollbook.catalog.terms import (
    QUOTED,
    ROUNDING,
    Terms,
    kind,
    label,
    percent,
    ratio,
    unit_cost,
    unit_price,
)

# US cents for one unit. Wide enough for list prices, too narrow for most slips of 1,000 times.
PLAUSIBLE = {
    "tokens": (Decimal("0.0000004"), Decimal("0.09")),  # $0.004 to $900 per 1M
    "compute": (Decimal("0.0000002"), Decimal("0.01")),  # $0.000002 to $0.10 per second
    "audio": (Decimal("0.0000001"), Decimal("0.0004")),  # $0.00006 to $0.24 per minute
    "characters": (Decimal("0.0001"), Decimal("0.1")),  # $0.001 to $1 per 1K
    "requests": (Decimal("0.00001"), Decimal(1000)),  # $0.0001 per 1K to $10 each
    "counts": (Decimal("0.0001"), Decimal(1000)),  # $0.001 per 1K to $10 each
}

_AT_COST = 1 - ROUNDING

WAY_FORWARD = (
    "Correct the rates. Or, if this is intended, add the following to plan.yaml and give the"
    " reason. If the file has overrides already, add only the entries."
)

Recent = Collection[tuple[str, str]]


@dataclass(frozen=True)
class Violation:
    guard: str  # max_change, below_cost, plausible, max_removed_models, recent_usage or plan
    provider: str  # empty, like `model`, for a change to the whole plan
    model: str
    change: str  # what an override must repeat
    message: str
    place: Place | None = None
    starts: datetime | None = None  # of a dated price that is still to come
    override: Override | None = None

    @property
    def subject(self) -> str:
        return f"{self.provider}/{self.model}" if self.model else "plan"

    def __str__(self) -> str:
        when = f" from {self.starts:%Y-%m-%d}" if self.starts else ""
        return f"{self.subject}{when}: {self.message}"


def check(
    old: Catalog | None, new: Catalog, *, upcoming: Sequence[Catalog] = (), recent: Recent = ()
) -> list[Violation]:
    """The violations that no override covers. See `findings`."""
    found = findings(old, new, upcoming=upcoming, recent=recent)
    return [violation for violation in found if violation.override is None]


def findings(
    old: Catalog | None, new: Catalog, *, upcoming: Sequence[Catalog] = (), recent: Recent = ()
) -> list[Violation]:
    """Every violation, with its override if it has one.

    `old` is None on a first deployment. `upcoming` is the new rate files loaded at each moment in
    `new.upcoming`. `recent` holds the (provider, model as logged) pairs with recent usage.
    """
    found = list(_plan(old.plan, new.plan)) if old else []
    if old and old.plan.currency != new.plan.currency:
        old = None
    found += [*_every_plan(old, new, recent), *_deals(old, new)]
    for name in (name for name in new.plans if old and name in old.plans):
        found += _amounts((old or new).of(name).plan, new.of(name).plan)
    for before, after in zip((new, *upcoming), upcoming, strict=False):
        found += [replace(each, starts=after.at) for each in _every_plan(before, after, recent)]
    overrides = {_key(each): each for each in new.plan.guards.overrides}
    return [replace(each, override=overrides.get(_key(each))) for each in found]


def explain(violations: Sequence[Violation]) -> str:
    """The refusal: what tripped, and the YAML that lets it through."""
    lines = [f"  {f'{each.place}: ' if each.place else ''}{each}" for each in violations]
    return "\n".join(
        [
            "Blocked by the guards:",
            *lines,
            "",
            WAY_FORWARD,
            "",
            override_yaml(violations),
        ]
    )


def override_yaml(violations: Sequence[Violation]) -> str:
    lines = ["guards:", "  overrides:"]
    for each in {_key(each): each for each in violations}.values():
        fields = {"model": each.subject} if each.model else {}
        fields |= {"change": each.change, "reason": ""}
        entry = [f"{key}: {json.dumps(text, ensure_ascii=False)}" for key, text in fields.items()]
        lines.append("    - " + "\n      ".join(entry))
    return "\n".join(lines)


def _key(entry: Violation | Override) -> tuple[str, str, str]:
    return entry.provider, entry.model, " ".join(entry.change.split())


def _too_far(move: Fraction | None, plan: Plan) -> bool:
    return move is None or abs(move) > Fraction(plan.guards.max_change) + ROUNDING


def _limit(plan: Plan) -> str:
    return f"The limit is {percent(plan.guards.max_change).lstrip('+')} (max_change)."


def _plan(old: Plan, new: Plan) -> Iterator[Violation]:
    for what, was, now in (
        ("currency", old.currency, new.currency),
        ("interval", old.interval, new.interval),
        ("billing", old.billing, new.billing),
    ):
        if was != now:
            message = f"{what} changes from {was} to {now}, which alters every customer's bill."
            yield Violation("plan", "", "", f"{what} {was} to {now}", message)
    yield from _amounts(old, new)


def _amounts(old: Plan, new: Plan) -> Iterator[Violation]:
    whose = f" of {new.name}" if new.name else ""
    for what, before, after in (
        ("fee", old.fee, new.fee),
        ("allowance", old.allowance, new.allowance),
    ):
        if old.currency == new.currency and _too_far(ratio(before, after), new):
            span = f"{Terms(old).money(before)} to {Terms(new).money(after)}"
            message = f"the {what}{whose} goes from {span}. {_limit(new)}"
            yield Violation("max_change", "", "", f"{what}{whose} {span}", message)


def _every_plan(old: Catalog | None, new: Catalog, recent: Recent) -> Iterator[Violation]:
    """What only a named plan trips has one cause, its markup, and so takes one override."""
    found = list(_step(old, new, recent))
    yield from found
    known = {(each.guard, each.subject) for each in found}
    for name, own in new.plans.items():
        if old and name in old.plans:
            tripped = _step(old.of(name), own, recent)
        else:
            tripped = (
                v for m in own.models for v in _priced(new.find(m.provider, m.id), m, own.plan)
            )
        more = [each for each in tripped if (each.guard, each.subject) not in known]
        for guard in dict.fromkeys(each.guard for each in more):
            first, *rest = some = [each for each in more if each.guard == guard]
            digest = _digest([(each.subject, each.change) for each in some])
            change = f"prices of {name}, from {first.subject} on (list {digest})"
            others = f" So do {len(rest):,} more of its prices." if rest else ""
            yield Violation(guard, "", "", change, f"on {name}, {first}{others}")


def _deals(old: Catalog | None, new: Catalog) -> Iterator[Violation]:
    plan, before = new.plan, old.plan.customers if old else {}
    for name in sorted({*before, *plan.customers}):
        was, now = before.get(name, Deal()), plan.customers.get(name, Deal())
        if _too_far(ratio(1 - was.discount, 1 - now.discount), plan):
            span = f"{share(was.discount)} to {share(now.discount)}"
            message = f"the discount of {name!r} goes from {span}. {_limit(plan)}"
            yield Violation("max_change", "", "", f"discount of {name} {span}", message)
        if was.minimum and _too_far(ratio(was.minimum, now.minimum), plan):
            span = f"{Terms(plan).money(was.minimum)} to {Terms(plan).money(now.minimum)}"
            message = f"the minimum of {name!r} goes from {span}. {_limit(plan)}"
            yield Violation("max_change", "", "", f"minimum of {name} {span}", message)
        passed = _undercut(old, was.discount) if old and was.discount == now.discount else []
        if fresh := [each for each in _undercut(new, now.discount) if each not in passed]:
            more = f" and {len(fresh) - 1:,} more" if fresh[1:] else ""
            message = f"the discount of {name!r}, {share(now.discount)}, takes {fresh[0]}{more}"
            change = f"discount of {name} at {share(now.discount)}, below cost"
            yield Violation("below_cost", "", "", change, f"{message} below cost.")


def _undercut(catalog: Catalog, discount: Decimal) -> list[str]:
    """The prices that it takes below cost on every plan: the files do not say who is on which."""
    everywhere = zip(*(each.items for each in (catalog, *catalog.plans.values())), strict=True)
    return [
        f"the {label(item.measure)} price of {item.provider}/{item.model}"
        for item, *others in (everywhere if discount else ())
        for best in [max(map(unit_price, (item, *others)))]
        if best * Fraction(1 - discount) < unit_cost(item) * _AT_COST <= best
    ]


def _digest(listed: object) -> str:
    return hashlib.sha256(json.dumps(listed).encode()).hexdigest()[:8]


def _step(old: Catalog | None, new: Catalog, recent: Recent) -> Iterator[Violation]:
    before, after = by_name(old) if old else {}, by_name(new)
    for model in new.models:
        names = (model.id, *model.aliases)
        earlier = {was.id: was for name in names if (was := before.get((model.provider, name)))}
        for was in sorted(earlier.values(), key=lambda each: each.id):
            yield from _moved(was, model, new.plan)
        yield from _priced(earlier.get(model.id), model, new.plan)
    if old:
        yield from _removed(old, after, new.plan, set(recent))


def _moved(old: Model, new: Model, plan: Plan) -> Iterator[Violation]:
    terms = Terms(plan)
    far = [move for move in moves(old, new) if _too_far(move.ratio, plan)]
    recounted = _recounted(old, new, plan)
    if far or recounted:
        origin = "" if old.id == new.id else f"usage that was billed as {old.id}: "
        change = "; ".join([*_name(far, terms), *recounted])
        told = "; ".join([*_tell(far), *recounted])
        place = far[0].new.place if far else new.place
        message = f"{origin}{told}. {_limit(plan)}"
        yield Violation("max_change", new.provider, new.id, origin + change, message, place)


def _tell(far: Sequence[Move]) -> Iterator[str]:
    for (old, new, size), group in groupby(far, lambda move: (move.old, move.new, move.ratio)):
        parts = [label(move.part) for move in group]
        was = old.display
        if not (old.tiers or new.tiers or old.package or new.package):
            was = was.removesuffix(f" per {new.per_label}")
        verb = "goes" if len(parts) == 1 else "go"
        moved = "" if size is None else f" ({percent(size)})"
        yield f"{' and '.join(parts)} {verb} from {was} to {new.display}{moved}"


def _name(far: Sequence[Move], terms: Terms) -> Iterator[str]:
    """By the provider's price where that moved, so a later markup leaves the override valid."""
    groups: dict[str, list[str]] = {}
    for move in far:
        old, new, part = move.old, move.new, move.part
        if old.tiers or new.tiers or old.package or new.package:
            yield f"{part} {terms.price(old)} to {terms.price(new)}"
            continue
        whose, size, was, now = "price", "", old.unit_amount, new.unit_amount
        costs = [item.costs[part] for item in (old, new) if part in item.costs]
        if move.ratio is not None and len(set(costs)) == 2:
            whose, size, (was, now) = "cost", f" ({percent(move.ratio)})", costs
        groups.setdefault(f"{whose} per {QUOTED[kind(part)][1]}", []).append(
            f"{part} {terms.quoted(was, part)} to {terms.quoted(now, part)}{size}"
        )
    yield from (f"{title}: {', '.join(spans)}" for title, spans in groups.items())


def _recounted(old: Model, new: Model, plan: Plan) -> list[str]:
    was, now = counting(old), counting(new)
    if was == now:
        return []
    sizes = [(old.blocks.get(part, 1), new.blocks.get(part, 1)) for part in ("audio", "compute")]
    sizes += zip(old.thresholds, new.thresholds, strict=False)
    tokens = all(billing_item(model, "input") for model in (old, new))
    flipped = tokens and old.input_includes_cached != new.input_includes_cached
    if not flipped and not any(_too_far(Fraction(b, a) - 1, plan) for a, b in sizes):
        return []
    return [
        f"{what}: {was.get(what, 'none')} to {now.get(what, 'none')}"
        for what in sorted({*was, *now})
        if was.get(what) != now.get(what)
    ]


def _priced(old: Model | None, new: Model, plan: Plan) -> Iterator[Violation]:
    """The guards on a price itself. One that is already in force has passed them before."""
    earlier = {item.measure: item for item in old.items} if old else {}
    for item in new.items:
        was = earlier.get(item.measure)
        if was and same_price(was, item) and was.costs == item.costs:
            continue
        terms, price, cost = Terms(plan), unit_price(item), unit_cost(item)
        if price < cost * _AT_COST:
            paid = terms.rate(cost, item.measure)
            message = f"the {label(item.measure)} price, {item.display}, is below cost: {paid}."
            change = f"{item.measure} at {terms.price(item)}, below cost of {paid}"
            yield Violation("below_cost", new.provider, new.id, change, message, item.place)
        if (odd := _implausible(item, plan)) and not (was and _implausible(was, plan)):
            (low, high), rate = _range(item, plan), terms.rate(odd, item.measure)
            message = (
                f"the {label(item.measure)} price, {rate}, is outside the"
                f" plausible {terms.span(low, high, item.measure)}. Is the unit right?"
            )
            change = f"{item.measure} at {terms.price(item)}, with an unusual price"
            change += "" if terms.price(item) == rate else f" of {rate}"
            yield Violation("plausible", new.provider, new.id, change, message, item.place)


def _range(item: Item, plan: Plan) -> tuple[Decimal, Decimal]:
    dollar = plan.exchange_rates.get("usd") if plan.currency != "usd" else None
    cent = dollar.scaleb(plan.minor_digits - 2) if dollar else 1
    name = kind(item.measure)
    low, high = plan.guards.plausible.get(name) or (end * cent for end in PLAUSIBLE[name])
    part = Part.of(item.measure)
    discounted = (
        "cached_input" in (part.kind, *WHOLES.get(part.kind, ())) or part.feature or part.variant
    )
    return low / 10 if discounted else low, high


def _implausible(item: Item, plan: Plan) -> Fraction | None:
    """The first price out of range. Free is not: nobody gets there by a wrong unit."""
    low, high = _range(item, plan)
    prices: list[Decimal | Fraction] = [
        *(item.costs[part] for part in sorted(item.costs)),
        *(t.unit_amount for t in item.tiers),
        unit_price(item) if item.package else item.unit_amount,
    ]
    return next((Fraction(price) for price in prices if price and not low <= price <= high), None)


def _removed(
    old: Catalog, after: dict[tuple[str, str], Model], plan: Plan, recent: set[tuple[str, str]]
) -> Iterator[Violation]:
    gone = sorted(f"{m.provider}/{m.id}" for m in old.models if (m.provider, m.id) not in after)
    if len(gone) > plan.guards.max_removed_models:
        change = f"remove {len(gone)} models, {gone[0]} to {gone[-1]} (list {_digest(gone)})"
        message = (
            f"{len(gone)} models are removed at once."
            f" The limit is {plan.guards.max_removed_models} (max_removed_models)."
        )
        yield Violation("max_removed_models", "", "", change, message)
    for (provider, name), was in by_name(old).items():
        if (provider, name) not in recent:
            continue
        change = "removed"
        if now := after.get((provider, name)):
            lost = sorted(p for i in was.items for p in i.costs if not billing_item(now, p))
            lost += (
                f"the variant {v}"
                for v, p in was.variants.items()
                if not p and v not in now.variants
            )
            if not lost:
                continue
            change = f"price of {', '.join(lost)} removed"
        message = f"{change}, but it has recent usage. Such usage would be held, not billed."
        yield Violation("recent_usage", provider, name, change, message)
