"""Many requests as few totals with the same bill, since adding is quicker than pricing."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from math import inf
from typing import Any

from reporter.periods import period
from tollbook.catalog.model import Catalog
from tollbook.catalog.usage import Usage

_MOST_TOTALS = 100_000


def totals(catalog: Catalog, rows: Iterable[Usage]) -> Iterator[Usage]:
    """Sums token counts within a billing period. A row that may be judged alone passes as it is."""
    short = {
        (model.provider, name): model.long_context_above
        for model in catalog.models
        for name in (model.id, *model.aliases)
        if model.long_context_above is not None
    }

    @lru_cache(maxsize=4096)
    def start(day: int) -> int:
        midnight = datetime.fromordinal(day).replace(tzinfo=UTC)
        return period(catalog.plan.interval, int(midnight.timestamp()))[0]

    sums: dict[tuple[Any, ...], list[Any]] = {}
    for row in rows:
        (
            moment, organization, provider, model, given, made, compute, read, written, audio,
            characters, features, status, requests, long, variant, more, plan,
        ) = row  # fmt: skip
        # A part with no price is held by the request, so only requests with the same parts add up.
        parts = not made, not read, not written, given == read + written
        when = start(moment.toordinal())
        key = organization, provider, model, when, features, status, parts, variant, plan
        if (total := sums.get(key)) is None:
            if len(sums) == _MOST_TOTALS:
                yield from _emptied(sums)
            sums[key] = [0, 0, 0, 0, 0, short.get((provider, model), inf), row]
            yield row
        elif compute or audio or characters or long or more or not (
            requests and read + written <= given <= total[5] - read - written
        ):  # fmt: skip
            yield row
        else:
            total[0] += requests
            total[1] += given
            total[2] += made
            total[3] += read
            total[4] += written
    yield from _emptied(sums)


def _emptied(sums: dict[tuple[Any, ...], list[Any]]) -> Iterator[Usage]:
    for requests, given, made, read, written, _, first in sums.values():
        if requests:
            yield Usage(
                first.timestamp,
                first.organization,
                first.provider,
                first.model,
                input_tokens=given,
                output_tokens=made,
                cached_input_tokens=read,
                cache_write_tokens=written,
                features=first.features,
                status=first.status,
                requests=requests,
                long=False,
                variant=first.variant,
                plan=first.plan,
            )
    sums.clear()
