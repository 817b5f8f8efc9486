"""What a fresh read of an organization's window adds to the readings that the ledger has."""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from reporter.ledger.rows import Reading, numbers, stored
from reporter.rating import statuses
from reporter.rating.parts import ZERO, is_column
from reporter.rating.prices import Catalog, Validity
from reporter.rating.variants import variant_of
from reporter.sources.analytics import Group


class Revision(NamedTuple):
    written: list[Reading]
    dropped: list[str]


def billable(groups: Iterable[Group], catalog: Catalog, failed: Collection[str]) -> list[Group]:
    """Without the failed requests, and added up over what makes no difference to the price."""
    merged: dict[tuple[object, ...], Group] = {}
    for group in groups:
        if group.status and statuses.failed(group.status, failed):
            continue
        if group.validity == Validity.OVERCACHED:
            cutter = catalog.find(group.provider, group.model)
            if cutter and cutter.cache_apart:
                group = group._replace(validity=Validity.SOUND)
        if group.variant:
            group = group._replace(variant=variant_of(group.variant))
        key = *group[:6], group.variant
        if same := merged.get(key):
            group = group._replace(
                requests=same.requests + group.requests,
                points=same.points + group.points,
                sample_interval=max(same.sample_interval, group.sample_interval),
                sums=same.sums | {n: same.sums.get(n, ZERO) + q for n, q in group.sums.items()},
            )
        merged[key] = group
    return list(merged.values())


def reading_of(group: Group, window_end: int, basis: str, read_at: int) -> Reading:
    names = group.organization, group.provider, group.model, group.features, f"{group.validity:d}"
    variant = [group.variant] if group.variant else []
    digest = hashlib.sha256("\0".join([*names, *variant]).encode(errors="replace")).hexdigest()
    return Reading(
        id=f"{group.window:010}-{digest[:24]}-0",
        window_start=group.window,
        window_end=window_end,
        organization=group.organization,
        provider=group.provider,
        model=group.model,
        features=group.features,
        invalid=group.validity,
        revision=0,
        requests=group.requests,
        points=group.points,
        quantities=stored(group.sums),
        basis=basis,
        sample_interval=group.sample_interval,
        read_at=read_at,
        variant=group.variant,
    )


def revise(fresh: Sequence[Reading], earlier: Sequence[Reading]) -> Revision:
    """A read replaces an earlier one only if it stands on at least as many stored data points.

    So data that has aged, or that a coarser sample hides, never becomes a refund.
    """
    if not earlier:
        return Revision(list(fresh), [])
    if not fresh or _points(fresh) < _points(earlier):
        return Revision([], [])
    news = {reading.key: reading for reading in fresh}
    olds: dict[str, list[Reading]] = {}
    for reading in earlier:
        olds.setdefault(reading.key, []).append(reading)
    revision = Revision([new for key, new in news.items() if key not in olds], [])
    for key, old in olds.items():
        new = news.get(key) or _nothing(old[0], fresh[0])
        same = (new.requests, new.points) == (sum(r.requests for r in old), _points(old))
        wider = any(not {*new.basis.split(",")} <= {*r.basis.split(",")} for r in old)
        if not any(reading.passes or reading.reason == "waived" for reading in old):
            # Nothing of it was charged, so the better read simply takes its place.
            if wider or not same:
                revision.dropped.extend(reading.id for reading in old)
                revision.written.extend([new] if new.requests else [])
        elif not same:
            late = _difference(new, old)
            if late.requests < 0 and _columns(new) != _columns(old[0]):
                return Revision([], [])
            revision.written.append(late)
    return revision


def _difference(new: Reading, old: Sequence[Reading]) -> Reading:
    shared = [n for n in new.basis.split(",") if all(n in r.basis.split(",") for r in old)]
    sums: dict[str, Decimal] = numbers(new.quantities)
    if new.invalid != Validity.SENSELESS:
        before = [numbers(reading.quantities) for reading in old]
        sums = {n: sums.get(n, ZERO) - sum(each.get(n, ZERO) for each in before) for n in shared}
    number = max(reading.revision for reading in old) + 1
    requests = new.requests - sum(reading.requests for reading in old)
    # What was written off cannot be given back.
    waived = requests <= 0 and any(reading.reason == "waived" for reading in old)
    return new._replace(
        id=f"{new.key}-{number}",
        revision=number,
        requests=requests,
        points=_points([new]) - _points(old),
        quantities=stored(sums),
        basis=",".join(shared),
        reason="waived" if waived else "new",
    )


def _points(readings: Iterable[Reading]) -> int:
    """For a reading of schema 1, the fewest that it can stand on."""
    return sum(
        -(-r.requests // r.sample_interval) if r.points is None else r.points for r in readings
    )


def _columns(reading: Reading) -> set[str]:
    return set(filter(is_column, reading.basis.split(",")))


def _nothing(old: Reading, read: Reading) -> Reading:
    """What a read says of usage that it does not show."""
    return read._replace(
        id=f"{old.key}-0",
        provider=old.provider,
        model=old.model,
        features=old.features,
        variant=old.variant,
        invalid=old.invalid,
        requests=0,
        points=0,
        quantities="{}",
        sample_interval=1,
    )
