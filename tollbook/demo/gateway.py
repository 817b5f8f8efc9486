"""Plays the gateway: a request from a usage file becomes a data point."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from reporter.manifest import NUMBER_COLUMNS, quantities
from reporter.rating.kinds import DETAILS, KINDS, TOKENS, WHOLES, Part
from reporter.rating.parts import Cutter
from tollbook.catalog import Catalog, CatalogError, load, pricebook
from tollbook.catalog.pricing import band_of
from tollbook.catalog.usage import Usage
from tollbook.errors import TollbookError
from tollbook.usage.kinds import PRICED
from tollbook.usage.reading import UsageFile

_INDEX_BYTES = 96
_BLOB_BYTES = 16_000
_MOST_PIECES = 200_000
_SPARE_DOUBLES = [f"double{n}" for n in range(len(NUMBER_COLUMNS) + 1, 21)]
_FIELDS = {kind.name: kind.field for kind in PRICED}


def file_points(path: Path, say: Callable[[str], None]) -> list[dict[str, Any]]:
    """A file's data points, by the rates of the project in this folder if it has any."""
    try:
        catalog = load(Path(os.getenv("TOLLBOOK_RATES") or "rates"))
    except CatalogError:
        catalog = None
    reading = UsageFile(path).read(catalog)
    rows = list(reading)
    extra = extra_columns(rows)
    points = [data_point(each, extra) for row in rows for each in requests_in(row, catalog)]
    if extra:
        places = ", ".join(
            f"{name} in {at}" for name, at in zip(extra, _SPARE_DOUBLES, strict=False)
        )
        say(f"Logging {places}: map them so in tollbook:columns.")
    for remark in reading.remarks():
        say(remark)
    return points


def extra_columns(rows: Iterable[Usage]) -> list[str]:
    """The details and counts that these rows have, in the order of their doubles."""
    names = {name for row in rows for name, _ in row.more}
    names |= {whole for name in names for whole in WHOLES.get(name, ()) if whole in DETAILS}
    if len(names) > len(_SPARE_DOUBLES):
        raise TollbookError(
            f"The usage has {len(NUMBER_COLUMNS) + len(names)} kinds of quantity, and a data point "
            "of Analytics Engine holds 20: leave some out with --column NAME=ignore."
        )
    return quantities(names)


def column_map(extra: Sequence[str], catalogs: Iterable[Catalog]) -> dict[str, Any]:
    """The entries of `tollbook:columns` for these details and counts. Others are not logged."""
    counts = {name for catalog in catalogs for model in catalog.models for name in model.counts}
    places = dict.fromkeys((*DETAILS, *sorted(counts)), "none")
    places |= zip(extra, _SPARE_DOUBLES, strict=False)
    return {
        **{name: at for name, at in places.items() if name in KINDS},
        "counts": {name: at for name, at in places.items() if Part(name).counted},
    }


def requests_in(usage: Usage, catalog: Catalog | None) -> list[Usage]:
    """The requests to log for a row. A total becomes as few as are billed the same."""
    model = catalog.find(usage.provider, usage.model) if catalog else None
    if model is None or usage.failed or (usage.requests == 1 and usage.long is None):
        return [usage]
    cutter = Cutter(pricebook.to_model(model))
    own = _own_counts(usage, cutter)
    context = sum(own.get(name, 0) for name in TOKENS if "input" in (name, *WHOLES[name]))
    band = band_of(cutter, usage)
    pieces = 1
    if any("requests" in item.costs for item in model.items):
        pieces = usage.requests
    elif band and model.thresholds[band:]:
        pieces = max(usage.requests, 1)  # the mean request is in its band
    elif model.thresholds[band:]:
        slack = 3 + len(usage.more)  # each count may round up
        pieces = context // max(model.thresholds[0] - slack, 1) + 1
    if pieces > _MOST_PIECES:
        raise TollbookError(
            f"A row of {usage.organization!r} stands for {pieces:,} requests, and at most "
            f"{_MOST_PIECES:,} are replayed from one: `tollbook quote --usage` prices any number."
        )
    if min(own.values()) < 0 or not pieces:
        return [usage]
    return list(_cut(usage, own, pieces, cutter))


def _wholes(name: str, cutter: Cutter) -> Iterator[str]:
    """The logged counts that include this one."""
    for whole in WHOLES.get(name, ()):
        if not (cutter.cache_apart and KINDS[name].cache and not KINDS[whole].cache):
            yield whole


def _own_counts(usage: Usage, cutter: Cutter) -> dict[str, int]:
    """Each whole number without the others that it includes, so that any share of them is sound."""
    own = {k.name: getattr(usage, k.field) for k in PRICED if not k.seconds} | dict(usage.more)
    for name in reversed(TOKENS):
        for whole in _wholes(name, cutter) if own.get(name) else ():
            own[whole] = own.get(whole, 0) - own[name]
    return own


def _cut(usage: Usage, own: dict[str, int], pieces: int, cutter: Cutter) -> Iterator[Usage]:
    for n in range(pieces):
        logged = dict.fromkeys(own, 0)
        for name, count in own.items():
            for each in (name, *_wholes(name, cutter)):
                logged[each] = logged.get(each, 0) + (count + n) // pieces
        shares: dict[str, Any] = {
            _FIELDS[name]: logged.pop(name) for name in own if name in _FIELDS
        }
        if n:
            shares |= {kind.field: Decimal(0) for kind in PRICED if kind.seconds}
        yield usage._replace(**shares, more=tuple(logged.items()), requests=1, long=None)


def data_point(usage: Usage, extra: Sequence[str] = ()) -> dict[str, Any]:
    """The arguments of the sandbox's `analytics.write`."""
    if len(usage.organization.encode()) > _INDEX_BYTES:
        raise TollbookError(
            f"The organization {usage.organization[:40]!r}... is too long: Analytics Engine takes "
            f"an index of at most {_INDEX_BYTES} bytes."
        )
    features = ",".join(usage.features)
    if len(f"{usage.provider}{usage.model}{features}{usage.variant}error".encode()) > _BLOB_BYTES:
        raise TollbookError(
            f"The names in a request of {usage.organization!r} are too long: Analytics Engine "
            "takes 16 KB of text in one data point."
        )
    return {
        "organization": usage.organization,
        "provider": usage.provider,
        "model": usage.model,
        "input_tokens": usage.input_tokens,
        "output_tokens": usage.output_tokens,
        "compute_seconds": float(usage.compute_seconds),
        "cached_input": usage.cached_input_tokens,
        "cache_write": usage.cache_write_tokens,
        "audio_seconds": float(usage.audio_seconds),
        "characters": usage.characters,
        "features": features,
        "variant": usage.variant,
        "more": [dict(usage.more).get(name, 0) for name in extra],
        "status": "error" if usage.failed else "ok",
        "timestamp": int(usage.timestamp.timestamp()),
    }
