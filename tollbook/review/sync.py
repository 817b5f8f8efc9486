"""Our written prices beside upstream's, today and on every date that either side names."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Context, Decimal
from fractions import Fraction
from itertools import groupby
from typing import Any

from reporter.rating import variants
from reporter.rating.kinds import Part
from tollbook.catalog import CatalogError, guards, load_files, modes, money, units
from tollbook.catalog.model import Model, Written
from tollbook.catalog.terms import ROUNDING
from tollbook.review import trees
from tollbook.review.editing import Amount, RateFile, Shared, Unlike
from tollbook.review.folder import Folder
from tollbook.review.upstream import Entry, Price, Prices, Unusable, Upstream


@dataclass
class Difference:
    model: Model
    measure: str
    starts: datetime | None  # None: today
    written: Written
    ours: Decimal | None  # dollars for `written.per`; None if the model lacks this price
    upstream: Decimal
    obstacle: str | None = None  # why it cannot be written
    thresholds: tuple[int, ...] = ()

    @property
    def subject(self) -> str:
        return f"{self.model.provider}/{self.model.id}"


@dataclass
class Comparison:
    source: str
    compared: int = 0  # models
    differences: list[Difference] = field(default_factory=list)
    conflicts: list[tuple[str, str]] = field(default_factory=list)  # model, what needs a person
    skipped: list[tuple[str, str]] = field(default_factory=list)  # model, what was not compared
    violations: list[guards.Violation] = field(default_factory=list)
    edited: dict[str, bytes] = field(default_factory=dict)  # the files with upstream's prices


def compare(folder: Folder, upstream: Upstream) -> Comparison:
    result = Comparison(upstream.name)
    catalogs = (folder.catalog, *folder.upcoming)
    first = {(m.provider, m.id): (m, c.at) for c in reversed(catalogs) for m in c.models}
    for _, (model, since) in sorted(first.items()):
        subject = f"{model.provider}/{model.id}"
        try:
            comparer = _Comparer(folder, upstream, model, since)
            result.differences += list(comparer.differences())
        except Unusable as reason:
            result.skipped.append((subject, str(reason)))
            continue
        result.compared += 1
        result.conflicts += [(subject, text) for text in dict.fromkeys(comparer.conflicts)]
        result.skipped += [(subject, text) for text in dict.fromkeys(comparer.skipped)]
    _leave_out_variants(folder, result)
    _draft(folder, result)
    return result


def _leave_out_variants(folder: Folder, result: Comparison) -> None:
    """Where a rate card has no room for every variant, choosing among them is no fault."""
    missing = {(e.subject, e.measure) for e in result.differences if e.ours is None}
    rates = len(folder.catalog.items) + len(missing)
    if folder.catalog.plan.billing != "rate_card" or rates <= modes.MAX_RATES:
        return
    kept = []
    left: dict[tuple[str, str], None] = {}
    for each in result.differences:
        variant = Part.of(each.measure).variant
        if variant and variant not in each.model.variants:
            reason = (
                f"upstream also prices {variant}, and a rate card has no room for every variant"
            )
            left[each.subject, reason] = None
        else:
            kept.append(each)
    result.differences = kept
    result.skipped += left


class _Comparer:
    def __init__(self, folder: Folder, upstream: Upstream, model: Model, since: datetime) -> None:
        self.folder, self.model, self.since = folder, model, since
        self.conflicts: list[str] = []
        self.skipped: list[str] = []
        names = (model.id, *model.aliases)
        self.entries = {n: entry for n in names if (entry := upstream.find(model.provider, n))}
        if model.provider not in upstream.providers:
            raise Unusable("upstream does not list this provider")
        if not self.entries:
            raise Unusable("upstream has no model of exactly this name")
        if model.currency != "usd":
            raise Unusable("upstream's prices are in usd, and this file's are not")

    def differences(self) -> Iterator[Difference]:
        name, entry = next(iter(self.entries.items()))
        dates = {*entry.dates(self.since), *self.folder.catalog.upcoming}
        # What each written price will be once the earlier differences are taken.
        corrected: dict[tuple[str, Written | None], Decimal] = {}
        for moment in sorted({self.since, *(date for date in dates if date > self.since)}):
            model = self.folder.at(moment).find(self.model.provider, self.model.id) or self.model
            theirs = entry.prices(moment)
            self._check_shape(model, theirs, moment, name)
            starts = None if moment == self.folder.catalog.at else moment
            thresholds = model.thresholds or theirs.thresholds
            for measure, written in (*model.written.items(), *_missing(model, theirs, corrected)):
                price = _counterpart(measure, theirs)
                if price is None:
                    self.skipped.append(f"upstream has no price like our {measure}")
                    continue
                listed = measure in model.written
                key = measure, written if listed else None
                ours = corrected.get(key, self._cost(model, measure, written) if listed else None)
                wanted = price.amount(written.per)
                if ours is None or abs(Fraction(ours - wanted)) > Fraction(wanted) * ROUNDING:
                    corrected[key] = wanted
                    obstacle = None if written.plain else "it has tiers, a package or its own cost"
                    yield Difference(
                        model, measure, starts, written, ours, wanted, obstacle, thresholds
                    )

    def _cost(self, model: Model, measure: str, written: Written) -> Decimal:
        """What the file says that the provider charges: the price, unless it has a `cost`."""
        if written.plain or self.folder.catalog.plan.currency != "usd":
            return written.amount
        part = _as(measure, "input") if Part.of(measure).kind == "tokens" else measure
        cost = next(item.costs[part] for item in model.items if part in item.costs)
        return Context(prec=6).normalize(cost * written.per / 100)

    def _check_shape(self, model: Model, theirs: Prices, moment: datetime, matched: str) -> None:
        for name, other in self.entries.items():
            if not _agrees(other, theirs, moment):
                self.conflicts.append(
                    f"upstream prices {name} differently from {matched}: make it a model of its own"
                )
        if model.thresholds and not theirs.thresholds:
            self.conflicts.append("upstream has no long-context prices for it")
        elif model.thresholds and model.thresholds != theirs.thresholds:
            above, ours = (" and ".join(f"{n:,}" for n in m.thresholds) for m in (theirs, model))
            self.conflicts.append(f"long context starts above {above} tokens, not {ours}")
        for variant in theirs.variants:
            share, label = theirs.percentage(variant), variants.written(variant)
            if variant in model.percentages and model.percentages[variant] != share:
                said = "no one percentage" if share is None else trees.percentage(share)
                ours = trees.percentage(model.percentages[variant])
                self.conflicts.append(f"the variant {label} is {said} upstream, not {ours}")
            elif share == 0 and variant not in model.variants:
                self.skipped.append(f"upstream also lists the variant {label}, at 0%")
        for variant in sorted(model.percentages.keys() - {*theirs.variants}):
            self.skipped.append(f"upstream has no variant like our {variants.written(variant)}")


def _missing(
    model: Model, theirs: Prices, taken: Iterable[tuple[str, Written | None]]
) -> Iterator[tuple[str, Written]]:
    """The prices that the model lacks, each as it would be written."""
    since = max(filter(None, (each.since for each in model.written.values())), default=None)
    same_bands = model.thresholds in ((), theirs.thresholds)
    names = dict.fromkeys([*theirs.measures, *(name for name, written in taken if not written)])
    for part in sorted(map(Part.of, names), key=trees.in_order):
        as_tokens = part.kind in ("input", "output") and _as(part.name, "tokens") in model.written
        if as_tokens or part.name in model.written or part.variant in model.percentages:
            continue
        if (same_bands or not part.band) and (price := theirs.find(part)):
            unit = units.unit_of(part.kind)
            yield (
                part.name,
                Written(Decimal(0), price.per, price.per_label, unit, model.place, since=since),
            )


def _as(measure: str, kind: str) -> str:
    return Part.of(measure)._replace(kind=kind).name


def _agrees(entry: Entry, prices: Prices, moment: datetime) -> bool:
    try:
        return entry.prices(moment) == prices
    except Unusable:
        return True


def _counterpart(measure: str, theirs: Prices) -> Price | None:
    part = Part.of(measure)
    if part.kind != "tokens":
        return theirs.find(part)
    one, other = (theirs.find(part._replace(kind=kind)) for kind in ("input", "output"))
    return one if other in (None, one) else None


def _draft(folder: Folder, result: Comparison) -> None:
    """Edit the files in memory, leaving out each model whose upstream price is implausible."""
    result.edited = _edit(folder.files, result.differences)
    if not result.edited:
        return
    try:
        result.violations = folder.violations(result.edited)
    except CatalogError:
        _set_aside(folder, result)
        result.violations = folder.violations(result.edited)
    if refused := {each.subject for each in result.violations if each.guard == "plausible"}:
        for difference in result.differences:
            if difference.subject in refused:
                difference.obstacle = "upstream's price is implausible"
        result.edited = _edit(folder.files, result.differences)


def _set_aside(folder: Folder, result: Comparison) -> None:
    """Take the models one by one, and leave out each with which the rates would not load."""
    taken: list[Difference] = []
    for _, some in groupby(result.differences, lambda each: each.subject):
        group = list(some)
        try:
            load_files(folder.files | _edit(folder.files, [*taken, *group]), folder.catalog.at)
            taken += group
        except CatalogError as error:
            for each in group:
                each.obstacle = f"with it, {error.faults[0].message}"
    result.edited = _edit(folder.files, result.differences)


def _edit(files: Mapping[str, bytes], differences: Sequence[Difference]) -> dict[str, bytes]:
    by_model: dict[tuple[str, str], list[Difference]] = {}
    for each in differences:
        if each.obstacle is None:
            by_model.setdefault((each.model.place.file, each.model.id), []).append(each)
    opened = {name: RateFile(name, files[name]) for name in {name for name, _ in by_model}}
    for (name, model), group in by_model.items():
        try:
            opened[name].merge({"models": {model: _tree(group)}})
        except Shared:
            for each in group:
                each.obstacle = "other models share it through a YAML anchor"
        except Unlike:
            for each in group:
                each.obstacle = "its long_context does not list every threshold"
    contents = {name: file.content() for name, file in sorted(opened.items())}
    return {name: content for name, content in contents.items() if content != files[name]}


def _tree(differences: Iterable[Difference]) -> dict[Any, Any]:
    tree: dict[Any, Any] = {}
    for each in differences:
        since = each.starts or each.written.since
        branch = tree.setdefault("from", {}).setdefault(since, {}) if since else tree
        part = Part.of(each.measure)
        price: object = Amount(trees.written_number(each.upstream), each.written.per_label)
        # A price under a new date replaces the whole of the earlier one, block and all.
        if since != each.written.since and (block := each.model.blocks.get(each.measure)):
            price = {"price": price, "block": f"{money.plain(Decimal(block) / 1000)} seconds"}
        trees.put(branch, part, price, each.thresholds, new=not each.model.thresholds)
    return tree
