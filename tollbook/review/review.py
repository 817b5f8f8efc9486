"""Everything that a reviewer is told about a change, as one value for every output format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, cached_property
from itertools import pairwise

from tollbook.catalog import guards, moments
from tollbook.catalog.diff import Change, Diff, compare, same_price
from tollbook.catalog.model import Catalog
from tollbook.review.impact import Impact, Sample, measure
from tollbook.review.rows import Row, rows
from tollbook.review.sources import Source


@dataclass(frozen=True)
class Step:
    starts: datetime | None  # None: as soon as it is deployed
    diff: Diff
    impact: Impact | None

    @cached_property
    def rows(self) -> list[Row]:
        return rows(self.diff)

    @cached_property
    def plan_rows(self) -> dict[str, list[Row]]:
        return {name: rows(diff) for name, diff in self.diff.plans.items()}


@dataclass(frozen=True)
class Review:
    now: Step
    dated: tuple[Step, ...]  # what this change does to later dates
    scheduled: tuple[Step, ...]  # dated prices that were there before this change, and stay
    blocked: tuple[guards.Violation, ...]
    allowed: tuple[guards.Violation, ...]  # by an override
    sample: Sample | None


Timeline = Callable[[datetime], Catalog]


def review(old: Source, new: Source, at: datetime | None, sample: Sample | None) -> Review:
    today = moments.now()
    at = at or today
    new_at = cache(new.load)
    old_at = cache((lambda m: replace(new_at(m), models=(), plans={})) if old.empty else old.load)
    baseline, after = None if old.empty else old_at(at), new_at(at)
    now = _step(None, compare(old_at(at), after), sample)
    dated = [_step(diff.new.at, diff, sample) for diff in _dated(old_at, new_at, at)]
    scheduled = [
        # In money only for a date that is being previewed: the others are no news.
        _step(diff.new.at, diff, sample if diff.new.at <= at else None)
        for diff in _scheduled(old_at, new_at, min(at, today))
    ]
    found = guards.findings(
        baseline,
        after,
        upcoming=[new_at(moment) for moment in after.upcoming],
        recent=sample.recent() if sample else (),
    )
    return Review(now, tuple(dated), tuple(scheduled), *_judge(found, baseline), sample)


def _step(starts: datetime | None, diff: Diff, sample: Sample | None) -> Step:
    old, new = diff.old, diff.new
    if sample is None or old.plan.currency != new.plan.currency:
        return Step(starts, diff, None)
    return Step(starts, diff, measure(sample.bill(old), sample.bill(new), old, new))


def _dated(old: Timeline, new: Timeline, at: datetime) -> Iterator[Diff]:
    """Each later date against the day before, or against what was planned for it, if anything."""
    if old(at).plan.currency != new(at).plan.currency:
        return
    for last, moment in pairwise([at, *sorted({*old(at).upcoming, *new(at).upcoming})]):
        views = old(last), old(moment), new(last), new(moment)
        plans = {
            name: _expected(*(each.of(name) for each in views)) if name in old(at).plans else own
            for name, own in new(moment).plans.items()
        }
        diff = compare(replace(_expected(*views), plans=plans), new(moment))
        if diff.changes or diff.notes or diff.plans:
            yield diff


def _expected(was: Catalog, planned: Catalog, before: Catalog, after: Catalog) -> Catalog:
    """The new prices of the day before, with what the old files planned for the date."""
    unchanged = {(m.provider, m.id): m for m in was.models}
    models = {(m.provider, m.id): m for m in before.models}
    models |= {
        (m.provider, m.id): m
        for m in planned.models
        if m != unchanged.get((m.provider, m.id)) and after.find(m.provider, m.id)
    }
    return replace(after, models=tuple(models.values()))


def _scheduled(old: Timeline, new: Timeline, since: datetime) -> Iterator[Diff]:
    for last, moment in pairwise([since, *old(since).upcoming]):
        planned = compare(old(last), old(moment))
        if kept := tuple(each for each in planned.changes if _holds(each, new(moment))):
            yield replace(planned, changes=kept, notes=(), plans={})


def _holds(change: Change, catalog: Catalog) -> bool:
    model = catalog.find(change.provider, change.model)
    items = {item.measure: item for item in model.items} if model else {}
    return same_price(change.new, items.get(change.measure))


def _judge(
    found: list[guards.Violation], old: Catalog | None
) -> tuple[tuple[guards.Violation, ...], tuple[guards.Violation, ...]]:
    """An override that was there before was written for an earlier change, and is spent."""
    earlier = old.plan.guards.overrides if old else ()
    spent = {(each.provider, each.model, each.change, each.reason) for each in earlier}
    blocked, allowed = [], []
    for each in found:
        override = each.override
        if override is None:
            blocked.append(each)
        elif (override.provider, override.model, override.change, override.reason) not in spent:
            allowed.append(each)
        elif each.starts is None:
            message = f"{each.message} The override at {override.place} is from an earlier change."
            blocked.append(replace(each, message=f"{message} Give it a new reason.", override=None))
    return tuple(blocked), tuple(allowed)
