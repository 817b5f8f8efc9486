"""The usage that a catalog prices."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from reporter.rating import statuses
from tollbook.catalog.model import Catalog

_ZERO = Decimal(0)


class Usage(NamedTuple):
    """One request, or the total of several."""

    timestamp: datetime  # UTC
    organization: str
    provider: str
    model: str
    input_tokens: int = 0
    output_tokens: int = 0
    compute_seconds: Decimal = _ZERO
    cached_input_tokens: int = 0
    cache_write_tokens: int = 0
    audio_seconds: Decimal = _ZERO
    characters: int = 0
    features: tuple[str, ...] = ()
    status: str = ""
    requests: int = 1
    long: bool | None = None  # the context band, if the source says; else the mean request decides
    variant: str = ""  # as `variant_of` gives it
    more: tuple[tuple[str, int], ...] = ()  # details such as `reasoning`, and counts, by name
    plan: str = ""

    @property
    def failed(self) -> bool:
        return statuses.failed(self.status)


def read_usage(path: Path | str, catalog: Catalog | None = None) -> Iterator[Usage]:
    """Stream a file's rows. `tollbook.usage.reading.UsageFile` also gives the notes on it."""
    from tollbook.usage.reading import UsageFile

    yield from UsageFile(path).read(catalog)
