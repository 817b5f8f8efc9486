"""The provider's own usage block in a row."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from reporter.rating.variants import variant_of
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError
from tollbook.usage import cells, counting, documents
from tollbook.usage.counting import Convention, Counts
from tollbook.usage.grids import Grid
from tollbook.usage.kinds import KINDS, PRICED
from tollbook.usage.layouts import OWN
from tollbook.usage.notes import Tally
from tollbook.usage.steps import Step

_IN_STEP = re.compile(rf"{documents.STEPS}\.([0-9]+)\.(.+)")
# LangChain puts OpenAI's service tier into its keys, as in `input_flex_cache_read`.
_TIERED = re.compile(r"(input|output)_(flex|priority)(_.+)?")
_TOKENS = {name for name, kind in KINDS.items() if kind.within} | {"input", "output", "total"}
_BASIC = _TOKENS & {kind.name for kind in PRICED}


class Counted(NamedTuple):
    counts: Counts
    convention: Convention | None
    steps: tuple[Step, ...] = ()
    sums_steps: bool = False  # the counts are those of every step together
    variant: str = ""  # one that only the names of its keys show


class _Entry(NamedTuple):
    column: str
    key: str  # inside the block
    value: Any


class _Found(NamedTuple):
    counts: Counts
    keys: tuple[str, ...]  # of the counts that are not zero
    stated: frozenset[str]  # the kinds that it has, zeros included
    tier: str


class Blocks:
    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self.found_quantity = False

    def counted(self, grid: Grid, index: int, own: Counted) -> Counted:
        """A block that counts the input replaces the row's own token counts."""
        self._check_opened(grid, index)
        if len(grid.columns.blocks) > 1 and self._tally.layout is OWN:  # exports repeat theirs
            for position in chain.from_iterable(_filled(grid, index)[1:]):
                self._tally.unused(grid.name(position), [grid.batch.rows[index][position]], None)
        top: list[_Entry] = []
        listed: dict[str, list[_Entry]] = defaultdict(list)
        for entry in _entries(grid, index):
            if inner := _IN_STEP.fullmatch(entry.key):
                column = entry.column.removesuffix(entry.key) + f"{documents.STEPS}.{inner[2]}"
                listed[inner[1]].append(_Entry(column, inner[2], entry.value))
            else:
                top.append(entry)
        steps = tuple(map(self._step, listed.values()))
        counts, keys, stated, tier = self._found(top)
        if "input" not in stated:
            return Counted(
                own.counts | counts, own.convention, steps, self._tally.layout is not OWN
            )
        # Langfuse takes every detail out of the input and the output, except for this tier's.
        convention = counting.INCLUSIVE if tier == "priority" else counting.block_convention(keys)
        kept = {
            n: count for n, count in own.counts.items() if n not in _TOKENS or n in _BASIC - stated
        }
        block = Counted(kept | counts, convention, steps, counting.is_chat(keys), tier)
        layout = self._tally.layout
        if not steps and top[0].column.partition(".")[0] in layout.bodies.split():
            # The body of a stream may have been saved before its last counts came.
            whole = counting.settle(block.counts, convention).counts
            return own if counting.size(whole) < counting.size(own.counts) else block
        for name, count in own.counts.items() if layout is OWN else ():
            if count != block.counts.get(name):
                for position in grid.columns.fields.get(name, ()):
                    self._tally.unused(grid.name(position), [str(count)], None)
        return block

    def _check_opened(self, grid: Grid, index: int) -> None:
        """A block's own column is empty once its keys have become columns."""
        row = grid.batch.rows[index]
        for position in grid.columns.fields.get("usage", ()):
            if not isinstance(text := row[position], str) or not cells.absent(text):
                if "{" in str(text) or not any(grid.has(kind.name) for kind in PRICED):
                    raise TollbookError(
                        f"{grid.name(position)}: {quoted(str(text))} is not a provider's usage "
                        "block: it must be a whole JSON object. If it is a quantity, say which "
                        "with --column"
                    )
                self._tally.unused(grid.name(position), [text], grid.batch.separator)

    def _step(self, entries: list[_Entry]) -> Step:
        labels = {key: str(value) for _, key, value in entries if key in ("type", "model")}
        found = self._found(entry for entry in entries if entry.key not in labels)
        kind = variant_of(labels.get("type", "")) or "message"
        return Step(kind, labels.get("model", "").strip(), found.counts)

    def _found(self, entries: Iterable[_Entry]) -> _Found:
        counts: Counts = {}
        keys, stated, tier = [], set(), ""
        for column, key, value in entries:
            if tiered := _TIERED.fullmatch(key):
                key, tier = tiered[1] + (tiered[3] or "_text_tokens"), tiered[2]
            if (name := counting.kind_in_block(key)) is None:
                self._tally.unused(column, [value], None)
                continue
            self.found_quantity |= name != "total"
            stated.add(name)
            if count := _quantity(column, name, value):
                counts[name] = max(count, counts.get(name, 0))
                keys.append(key)
        return _Found(counts, tuple(keys), frozenset(stated), tier)


def _filled(grid: Grid, index: int) -> list[dict[int, str]]:
    """The blocks in which the row has values, best first."""
    row = grid.batch.rows[index]
    filled = ({n: key for n, key in b.items() if row[n] != ""} for b in grid.columns.blocks)
    return list(filter(None, filled))


def _entries(grid: Grid, index: int) -> Iterator[_Entry]:
    """Those of the row's first block that has any."""
    row = grid.batch.rows[index]
    for position, key in next(iter(_filled(grid, index)), {}).items():
        column, value = grid.name(position), row[position]
        if key == documents.STEPS and isinstance(value, str) and value.lstrip().startswith("["):
            try:  # a list stays in one cell when pandas spreads an object over columns
                keys, values = documents.row(documents.embedded(f'{{"{key}": {value}}}'))
            except TollbookError as error:
                raise TollbookError(f"{column}: {error}") from None
            root = column.removesuffix(key)
            yield from (_Entry(root + k, k, v) for k, v in zip(keys, values, strict=True))
        else:
            yield _Entry(column, key, value)


def _quantity(column: str, kind: str, text: object) -> Any:
    try:
        if not isinstance(text, str):
            raise TollbookError("must be text or a number")
        return (cells.parse_seconds if KINDS[kind].seconds else cells.parse_count)(None, text)
    except TollbookError as error:
        raise TollbookError(f"{column}: {error}") from None
