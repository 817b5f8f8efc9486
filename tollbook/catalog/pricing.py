"""What usage costs under a catalog. Money is in minor units, and exact until a line is invoiced."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from reporter.periods import period
from tollbook.catalog import money
from tollbook.catalog.model import Catalog, Item, Model, Plan
from tollbook.catalog.usage import Usage

_Quantities = dict[str, int | Decimal]
_Sums = dict[tuple[str, "_Cutter", int], _Quantities]  # by organization, model and period
_Held = Counter[tuple[str, str, str, str, str]]

_ZERO = Decimal(0)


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


@dataclass(frozen=True)
class Invoice:
    """What one organization would owe for one period in which it has usage."""

    organization: str
    period: int  # its start, in Unix seconds
    usage: Decimal
    allowance: Decimal  # the part of the plan's allowance that the usage takes
    fee: Decimal
    total: Decimal


@dataclass(frozen=True)
class Unpriced:
    """Usage that the reporter would hold."""

    organization: str
    provider: str
    model: str  # as logged
    reason: str  # unknown_model, unknown_feature, unpriced_measure or invalid_value
    requests: int
    detail: str = ""  # the feature or the part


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
    with money.exact():
        quantity = Decimal(quantity)
        if quantity <= 0 and (item.package or item.tiers):
            return Decimal(0)
        if item.package:
            packages, rest = divmod(quantity, item.package)
            return (packages + bool(rest)) * item.unit_amount
        total = below = Decimal(0)
        for tier in item.tiers:
            if tier.up_to is None or quantity <= tier.up_to:
                if item.tiering == "volume":
                    return quantity * tier.unit_amount
                return total + (quantity - below) * tier.unit_amount
            total += (tier.up_to - below) * tier.unit_amount
            below = Decimal(tier.up_to)
        return quantity * item.unit_amount


def parts(model: Model, usage: Usage) -> dict[str, Decimal]:
    """One request, cut into its non-zero parts. A part that no item bills is held.

    `input` is negative where the log claims more cached tokens than input tokens.
    """
    with money.exact():
        cut = _Cutter(model).cut(usage)
    return {part: Decimal(quantity) for part, quantity in cut.items()}


class _Cutter:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.billed = {part: item for item in model.items for part in item.costs}
        self.features = {part.partition("+")[2] for part in self.billed}

    def cut(self, usage: Usage) -> _Quantities:
        model, billed = self.model, self.billed
        read, written = usage.cached_input_tokens, usage.cache_write_tokens
        fresh = usage.input_tokens - (read + written if model.input_includes_cached else 0)
        if fresh < 0:
            return {"input": fresh}
        long = ""
        if (above := model.long_context_above) is not None:
            by_size = fresh + read + written > above * max(usage.requests, 1)
            long = "_long" if (by_size if usage.long is None else usage.long) else ""
        cut: _Quantities = {}
        for part, tokens in ("cached_input" + long, read), ("cache_write" + long, written):
            if part not in billed:
                fresh += tokens
            elif tokens:
                cut[part] = tokens
        if fresh:
            cut["input" + long] = fresh
        if usage.output_tokens:
            cut["output" + long] = usage.output_tokens
        if usage.compute_seconds:
            cut["compute"] = self._milliseconds("compute", usage.compute_seconds)
        if usage.audio_seconds:
            cut["audio"] = self._milliseconds("audio", usage.audio_seconds)
        if usage.characters:
            cut["characters"] = usage.characters
        if "requests" in billed and usage.requests:
            cut["requests"] = usage.requests
        if usage.features:
            added = {
                f"{part}+{name}": size for part, size in cut.items() for name in usage.features
            }
            cut.update((part, size) for part, size in added.items() if part in billed)
        return cut

    def _milliseconds(self, part: str, seconds: Decimal) -> Decimal:
        if block := self.model.blocks.get(part):
            blocks, rest = divmod(seconds * 1000, block)
            return (blocks + bool(rest)) * block
        return seconds * 1000


def price_usage(catalog: Catalog, rows: Iterable[Usage], *, times: int = 1) -> Bill:
    """Price each row, `times` over, in memory that does not grow with the rows."""
    cutters = {
        (model.provider, name): cutter
        for model in catalog.models
        for cutter in [_Cutter(model)]
        for name in (model.id, *model.aliases)
    }
    sums: _Sums = defaultdict(dict)
    held: _Held = Counter()
    requests = failed = 0
    with money.exact():
        for usage in rows:
            count = usage.requests * times
            requests += count
            if usage.status and usage.failed:
                failed += count
                continue
            who = usage.organization, usage.provider, usage.model
            cutter = cutters.get(who[1:])
            if cutter is None:
                held[*who, "unknown_model", ""] += count
                continue
            if usage.features and (unknown := set(usage.features) - cutter.features):
                held[*who, "unknown_feature", ", ".join(sorted(unknown))] += count
                continue
            start, _ = period(catalog.plan.interval, int(usage.timestamp.timestamp()))
            total = sums[usage.organization, cutter, start]
            for part, quantity in cutter.cut(usage).items():
                if quantity < 0:
                    held[*who, "invalid_value", "more cached tokens than input tokens"] += count
                elif part in cutter.billed:
                    total[part] = total.get(part, 0) + quantity * times
                else:
                    held[*who, "unpriced_measure", part] += count
        return _bill(catalog.plan, sums, held, requests, failed)


def _bill(plan: Plan, sums: _Sums, held: _Held, requests: int, failed: int) -> Bill:
    merged: dict[tuple[str, str, str, int], Line] = {}
    used: dict[tuple[str, int], Decimal] = defaultdict(Decimal)
    for (organization, cutter, start), total in sums.items():
        for position, item in enumerate(cutter.model.items):
            if line := _line(organization, item, total):
                # A prepriced invoice has one line for all usage, so it is rounded once.
                once = plan.billing == "prepriced"
                used[organization, start] += line.amount if once else line.invoiced
                key = organization, item.provider, item.model, position
                merged[key] = combine([merged[key], line]) if key in merged else line
    lines = tuple(merged[key] for key in sorted(merged))
    used = {key: money.whole(usage) for key, usage in used.items()}
    return Bill(
        lines,
        tuple(Unpriced(*key[:4], count, key[4]) for key, count in sorted(held.items())),
        tuple(
            Invoice(*key, usage, free, plan.fee, usage - free + plan.fee)
            for key, usage in sorted(used.items())
            for free in [min(usage, plan.allowance)]
        ),
        sum((line.amount for line in lines), _ZERO),
        sum((line.cost for line in lines), _ZERO),
        sum(used.values(), _ZERO),
        sum((line.blending for line in lines), _ZERO),
        requests,
        failed,
    )


def _line(organization: str, item: Item, total: _Quantities) -> Line | None:
    used = {part: Decimal(total[part]) for part in item.costs if part in total}
    quantity = money.whole(sum(used.values(), _ZERO))
    if not quantity:
        return None
    owed = amount(item, quantity)
    cost = sum((size * item.costs[part] for part, size in used.items()), _ZERO)
    unblended = item.unblended
    split = sum(size * unblended[part] for part, size in used.items()) if unblended else owed
    return Line(organization, item, quantity, owed, cost, money.whole(owed), owed - split)


def combine(lines: Sequence[Line]) -> Line:
    """The sum of lines for one item, under the first one's organization."""
    with money.exact():
        figures = zip(
            *((n.quantity, n.amount, n.cost, n.invoiced, n.blending) for n in lines), strict=True
        )
        return Line(lines[0].organization, lines[0].item, *(sum(f, _ZERO) for f in figures))
