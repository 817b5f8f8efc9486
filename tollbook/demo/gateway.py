"""Plays the gateway: a request from a usage file becomes a data point."""

import os
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

from tollbook.catalog import Catalog, CatalogError, load
from tollbook.catalog.pricing import parts
from tollbook.catalog.usage import Usage
from tollbook.errors import TollbookError
from tollbook.usage.kinds import PRICED
from tollbook.usage.reading import UsageFile

_INDEX_BYTES = 96
_BLOB_BYTES = 16_000
_MOST_PIECES = 200_000


def file_points(path: Path, say: Callable[[str], None]) -> list[dict[str, Any]]:
    """A file's data points, by the rates of the project in this folder if it has any."""
    try:
        catalog = load(Path(os.getenv("TOLLBOOK_RATES") or "rates"))
    except CatalogError:
        catalog = None
    reading = UsageFile(path).read(catalog)
    points = [data_point(each) for row in reading for each in requests_in(row, catalog)]
    for remark in reading.remarks():
        say(remark)
    return points


def requests_in(usage: Usage, catalog: Catalog | None) -> list[Usage]:
    """The requests to log for a row. A total becomes as few as are billed the same."""
    model = catalog.find(usage.provider, usage.model) if catalog else None
    if model is None or usage.failed or (usage.requests == 1 and usage.long is None):
        return [usage]
    cache = usage.cached_input_tokens + usage.cache_write_tokens
    fresh = usage.input_tokens - (cache if model.input_includes_cached else 0)
    above = model.long_context_above
    long = above is not None and any(part.endswith("_long") for part in parts(model, usage))
    pieces = 1
    if any("requests" in item.costs for item in model.items):
        pieces = usage.requests
    elif above and not long:
        pieces = (fresh + cache) // max(above - 3, 1) + 1  # each of three counts may round up
    if pieces > _MOST_PIECES:
        raise TollbookError(
            f"A row of {usage.organization!r} stands for {pieces:,} requests, and at most "
            f"{_MOST_PIECES:,} are replayed from one: `tollbook quote --usage` prices any number."
        )
    if fresh < 0 or not pieces:
        return [usage]
    return list(_cut(usage._replace(input_tokens=fresh), pieces, model.input_includes_cached))


def _cut(usage: Usage, pieces: int, inclusive: bool) -> Iterator[Usage]:
    for n in range(pieces):
        shares: dict[str, Any] = {
            kind.field: (getattr(usage, kind.field) + n) // pieces
            for kind in PRICED
            if not kind.seconds
        }
        if inclusive:
            shares["input_tokens"] += shares["cached_input_tokens"] + shares["cache_write_tokens"]
        if n:
            shares |= {kind.field: Decimal(0) for kind in PRICED if kind.seconds}
        yield usage._replace(**shares, requests=1, long=None)


def data_point(usage: Usage) -> dict[str, Any]:
    """The arguments of the sandbox's `analytics.write`."""
    if len(usage.organization.encode()) > _INDEX_BYTES:
        raise TollbookError(
            f"The organization {usage.organization[:40]!r}... is too long: Analytics Engine takes "
            f"an index of at most {_INDEX_BYTES} bytes."
        )
    features = ",".join(usage.features)
    if len(f"{usage.provider}{usage.model}{features}error".encode()) > _BLOB_BYTES:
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
        "status": "error" if usage.failed else "ok",
        "timestamp": int(usage.timestamp.timestamp()),
    }
