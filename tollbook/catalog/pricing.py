"""What usage costs under a catalog. Money is in minor units, and exact until a line is invoiced."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from reporter.periods import period
from reporter.rating import amounts, deals, variants
from reporter.rating.credit import apply_credit
from reporter.rating.kinds import Validity, failed_check
from reporter.rating.parts import Cutter, Parts, blocks
from reporter.rating.prices import Catalog as Prices
from tollbook.catalog import enrolling, money, pricebook
from tollbook.catalog.enrolling import Firsts
from tollbook.catalog.model import Catalog, Deal, Item, Model
from tollbook.catalog.summing import totals
from tollbook.catalog.usage import Usage

# By organization, provider, model and period, and then by plan.
Sums = dict[tuple[str, str, str, int], dict[str, Parts]]
_Held = Counter[tuple[str, str, str, str, str]]

OVERCACHED = "more cached tokens than input tokens"

_ZERO = Decimal(0)
# In the order in which `Usage` has them.
_COLUMNS = ("input", "output", "compute", "cached_input", "cache_write", "audio", "characters")
_NUMBERS = slice(4, 4 + len(_COLUMNS))


@dataclass(frozen=True)
class Line:
    """One organization's use of one item, over every period in the usage."""

    organization: str
    item: Item
    quantity: Decimal
    amount: Decimal
    cost: Decimal
    invoiced: Decimal  # the amount, rounded to whole minor units in each period
    blending: Decimal  # how much of the amount is there only because tokens are blended
    plan: str = ""


@dataclass(frozen=True)
class Invoice:
    """What one organization would owe for one period in which it has usage."""

    organization: str
    period: int  # its start, in Unix seconds
    usage: Decimal
    allowance: Decimal  # the part of the plan's allowance that the usage takes
    fee: Decimal
    total: Decimal
    top_up: Decimal = _ZERO  # to the customer's minimum
    plan: str = ""  # at the period's end


@dataclass(frozen=True)
class Unpriced:
    """Usage that the reporter would hold."""

    organization: str
    provider: str
    model: str  # as logged
    reason: str  # a `Reason`
    requests: int
    detail: str = ""  # the feature, the variant, the part or the plan


@dataclass(frozen=True)
class Bill:
    lines: tuple[Line, ...]
    unpriced: tuple[Unpriced, ...]
    invoices: tuple[Invoice, ...]
    amount: Decimal
    cost: Decimal
    invoiced: Decimal  # for usage: before the plan's fee and allowance
    blending: Decimal
    requests: int  # all that were read
    failed: int  # left unbilled because of their status


def amount(item: Item, quantity: Decimal | int) -> Decimal:
    """What one customer owes for one period's total of an item."""
    price = pricebook.to_item(item)
    with money.exact():
        if quantity < 0 and amounts.is_flat(price):
            return -amounts.amount(price, -quantity)
        return amounts.amount(price, quantity)


def parts(model: Model, usage: Usage) -> dict[str, Decimal]:
    """One request, cut into its non-zero parts. A part that no item bills is held.

    `input` is negative where the log claims more cached tokens than input tokens.
    """
    cutter = Cutter(pricebook.to_model(model))
    if (fresh := _fresh_input(cutter, usage)) < 0:
        return {"input": Decimal(fresh)}
    with money.exact():
        return _cut(cutter, usage)


def _fresh_input(cutter: Cutter, usage: Usage) -> int:
    cached = usage.cached_input_tokens + usage.cache_write_tokens
    return usage.input_tokens - (0 if cutter.cache_apart else cached)


def _numbers(usage: Usage) -> Parts:
    numbers: Any = usage[_NUMBERS]
    pairs = *zip(_COLUMNS, numbers, strict=True), *usage.more
    return {name: Decimal(n) for name, n in pairs if n}


def _contradiction(cutter: Cutter, usage: Usage) -> str | None:
    """Why its counts cannot be cut into parts."""
    if _fresh_input(cutter, usage) < 0:
        return OVERCACHED
    check = failed_check(numbers := _numbers(usage)) if usage.more else None
    if check is None or cutter.accepts(check.validity, numbers):
        return None
    if check.validity == Validity.OVERLAPPING:
        return "the cache must hold some of the audio, images or video, and no count says how much"
    return f"more {' and '.join(check.parts)} tokens than {check.wholes[0]} tokens"


def band_of(cutter: Cutter, usage: Usage) -> int:
    cached = usage.cached_input_tokens + usage.cache_write_tokens
    band = cutter.band(usage.input_tokens, cached, usage.requests)
    return band if usage.long is None else max(band, bool(cutter.bands)) * usage.long


def _cut(cutter: Cutter, usage: Usage) -> Parts:
    """It works out for one row what Analytics Engine does for each request."""
    sums = _numbers(usage)
    for band in cutter.bands[: band_of(cutter, usage)]:
        sums |= {each.name: sums.get(name, _ZERO) for name, each in band.items()}
    for name, size in cutter.model["blocks"].items():
        sums[cutter.blocks[name].name] = blocks(sums.get(name, _ZERO) * 1000, size)
    return cutter.cut(sums, usage.requests, usage.features, usage.variant)


def price_usage(catalog: Catalog, rows: Iterable[Usage], *, times: int = 1) -> Bill:
    """Price each row, `times` over, in memory that does not grow with the rows."""
    prices = prices_of(catalog)
    sums: Sums = defaultdict(dict)
    held: _Held = Counter()
    requests = failed = 0
    firsts: Firsts = {}
    rows = enrolling.noting(catalog, rows, firsts) if catalog.plans else rows
    with money.exact():
        for usage in totals(catalog, rows):
            count = usage.requests * times
            requests += count
            who = usage.organization, usage.provider, usage.model
            if usage.status and usage.failed:
                failed += count
            elif (plan := catalog.plan_named(usage.plan) if usage.plan else "") is None:
                held[*who, "unknown_plan", usage.plan] += count
            elif (cutter := prices.find(usage.provider, usage.model)) is None:
                held[*who, "unknown_model", ""] += count
            elif unknown := set(usage.features) - cutter.features:
                held[*who, "unknown_feature", ", ".join(sorted(unknown))] += count
            elif usage.variant and usage.variant not in cutter.variants:
                held[*who, "unknown_variant", variants.written(usage.variant)] += count
            elif contradiction := _contradiction(cutter, usage):
                held[*who, "invalid_value", contradiction] += count
            else:
                start, _ = period(catalog.plan.interval, int(usage.timestamp.timestamp()))
                by_plan = sums[usage.organization, usage.provider, cutter.model["model"], start]
                used = by_plan.setdefault(plan, {})
                for part, quantity in _cut(cutter, usage).items():
                    if part in cutter.billed:
                        used[part] = used.get(part, _ZERO) + quantity * times
                    else:
                        held[*who, "unpriced_measure", part] += count
        return _bill(catalog, sums, firsts, held, requests, failed)


def prices_of(catalog: Catalog) -> Prices:
    """The catalog as the reporter has it."""
    return Prices({"version": "", "models": list(map(pricebook.to_model, catalog.models))})


def lines_of(catalog: Catalog, sums: Sums, firsts: Firsts) -> Iterator[tuple[int, int, Line]]:
    """Each line, after its period and the position of its item in its model."""
    for (organization, provider, name, start), by_plan in sums.items():
        changed = enrolling.changes(catalog, firsts.get((organization, start), {}))
        share = catalog.plan.customers.get(organization, Deal()).discount
        spans = [
            (each.billed, model.items, by_plan[each.named])
            for each in changed
            if each.named in by_plan and (model := catalog.of(each.billed).find(provider, name))
        ]
        for position in range(len(spans[0][1]) if spans else 0):
            count = [(plan, items[position], total) for plan, items, total in spans]
            for line in _lines(organization, count, share, catalog.plan.billing == "prepriced"):
                yield start, position, line


def _lines(
    organization: str, count: list[tuple[str, Item, Parts]], share: Decimal, goes_on: bool
) -> Iterator[Line]:
    """One item's use under each plan in turn. On a rate card, tiers start anew with a plan."""
    used: dict[str, tuple[Item, Parts]] = {}
    for plan, item, total in count:
        if own := {part: total[part] for part in item.costs if part in total}:
            parts = used.setdefault(plan, (pricebook.discounted(item, share), {}))[1]
            parts |= {part: parts.get(part, _ZERO) + n for part, n in own.items()}
    spans = [
        (pricebook.to_item(item), money.whole(sum(parts.values(), _ZERO)))
        for item, parts in used.values()
    ]
    rated = amounts.rate(spans) if goes_on else [amounts.amount(*span) for span in spans]
    for plan, (price, quantity), owed in zip(used, spans, rated, strict=True):
        item, parts = used[plan]
        if quantity:
            split = sum(n * item.unblended[p] for p, n in parts.items()) if item.unblended else owed
            figures = owed, amounts.cost(price, parts), money.whole(owed), owed - split
            yield Line(organization, item, quantity, *figures, plan)


def _bill(
    catalog: Catalog, sums: Sums, firsts: Firsts, held: _Held, requests: int, failed: int
) -> Bill:
    merged: dict[tuple[str, str, str, int, str], Line] = {}
    used: dict[tuple[str, int], Decimal] = defaultdict(Decimal)
    for start, position, line in lines_of(catalog, sums, firsts):
        # A prepriced invoice has one line for all usage, so it is rounded once.
        once = catalog.plan.billing == "prepriced"
        used[line.organization, start] += line.amount if once else line.invoiced
        key = line.organization, line.item.provider, line.item.model, position, line.plan
        merged[key] = combine([merged[key], line]) if key in merged else line
    lines = tuple(merged[key] for key in sorted(merged))
    used = {key: money.whole(usage) for key, usage in used.items()}
    return Bill(
        lines,
        tuple(Unpriced(*key[:4], count, key[4]) for key, count in sorted(held.items())),
        tuple(invoice(catalog, *key, used[key], firsts.get(key, {})) for key in sorted(used)),
        sum((line.amount for line in lines), _ZERO),
        sum((line.cost for line in lines), _ZERO),
        sum(used.values(), _ZERO),
        sum((line.blending for line in lines), _ZERO),
        requests,
        failed,
    )


def invoice(
    catalog: Catalog, organization: str, start: int, usage: Decimal, firsts: Mapping[str, int]
) -> Invoice:
    """`firsts`: when each of its plans is first used in the period."""
    changed = enrolling.changes(catalog, firsts)
    fee, allowance = enrolling.fee_and_allowance(catalog, changed, start)
    top_up = deals.shortfall(catalog.plan.customers.get(organization, Deal()).minimum, usage)
    payable = apply_credit(usage + top_up, allowance)
    taken, total = usage + top_up - payable, payable + fee
    return Invoice(organization, start, usage, taken, fee, total, top_up, changed[-1].billed)


def combine(lines: Sequence[Line]) -> Line:
    """The sum of lines for one item, under the first one's organization."""
    with money.exact():
        figures = zip(
            *((n.quantity, n.amount, n.cost, n.invoiced, n.blending) for n in lines), strict=True
        )
        quantity, owed, cost, invoiced, blending = (sum(each, _ZERO) for each in figures)
    first = lines[0]
    return Line(
        first.organization, first.item, quantity, owed, cost, invoiced, blending, first.plan
    )
