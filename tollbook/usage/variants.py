"""A request's service tier, region or size, from whichever columns name one."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

from reporter.rating.variants import variant_of
from tollbook.usage import cells
from tollbook.usage.columns import last_key
from tollbook.usage.grids import Grid
from tollbook.usage.tables import bare

# Columns of which only some values name a variant.
_SOMETIMES = {
    "batch": {"true": "batch", "1": "batch", "yes": "batch", "batch": "batch"},
    "speed": {"fast": "fast"},
    "calltype": {"retrievebatch": "batch", "aretrievebatch": "batch"},
}
_ORDINARY = ("message", "standardonly", "tokens")  # Anthropic's and Langfuse's standard price
_NUMBER = re.compile(r"\s*[-+]?[0-9.,]+\s*")


def named(grid: Grid) -> list[tuple[str, ...]]:
    """Each row's variants. It may be in several at once, such as a tier and a region.

    Of columns with one name, the first with a value counts: a request may ask for one tier, and
    its answer say that it got another.
    """
    said: dict[str, Sequence[str]] = {}
    for position in grid.columns.fields.get("variant", ()):
        key, texts = _key(grid, position), grid.column(position, "variant")
        if key in said:
            texts = [b if cells.absent(a) else a for a, b in zip(said[key], texts, strict=True)]
        said[key] = texts
    found: list[tuple[str, ...]] = [()] * grid.size
    for key, texts in said.items():
        found = list(map(merged, found, map(partial(_variants, key), texts)))
    if value := grid.given("variant"):
        found = [variants or _variants("", value) for variants in found]
    return found


def doubtful(grid: Grid) -> Iterator[tuple[str, Sequence[str], Sequence[str]]]:
    """Columns that may name a variant: the name, each row's word if any, and the numbers."""
    loose = [
        n for n in grid.columns.fields.get("variant", ()) if _key(grid, n) in ("batch", "speed")
    ]
    for position in (*grid.columns.possible_variants, *loose):
        key = _key(grid, position)
        texts = [cell.strip() if isinstance(cell, str) else "" for cell in grid.cells[position]]
        if position in loose:
            texts = ["" if _variants(key, t) or cells.flag(t) is False else t for t in texts]
        words = [t if _variants("", t) and not _NUMBER.fullmatch(t) else "" for t in texts]
        yield grid.name(position), words, list(filter(_NUMBER.fullmatch, texts))


@lru_cache(maxsize=1024)
def merged(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted({*first, *second}))


def _key(grid: Grid, position: int) -> str:
    return last_key(grid.name(position))


@lru_cache(maxsize=1024)
def _variants(column: str, text: str) -> tuple[str, ...]:
    if column in _SOMETIMES:
        text = _SOMETIMES[column].get(text.strip().lower().removesuffix(".0").replace("_", ""), "")
    elif column == "servicetier":
        text = text.strip().removesuffix("-tier")  # OpenAI's usage export has `flex-tier`
    if cells.absent(text) or cells.flag(text) is False or bare(text) in _ORDINARY:
        return ()
    return tuple(filter(None, variant_of(text).split("@")))
