"""Rows that have the same columns, read a column at a time, which is what makes it quick."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

from tollbook.errors import TollbookError
from tollbook.usage import cells, documents, tables, tools
from tollbook.usage.columns import Columns, documented
from tollbook.usage.kinds import is_count
from tollbook.usage.tables import Batch, bare

T = TypeVar("T")

_LISTS = ("features", "variant")
_YES_OR_NO = ("status", "variant", "long", "includes_cached", "cache_hit")


class Grid:
    def __init__(self, batch: Batch, columns: Columns, values: Mapping[str, str]) -> None:
        self.batch, self.columns, self._values = batch, columns, values
        self.size = len(batch.rows)
        self.fields = {**columns.fields, **values}.keys()

    @cached_property
    def cells(self) -> list[Sequence[Any]]:
        return list(zip(*self.batch.rows, strict=True))

    def has(self, field: str) -> bool:
        return field in self.fields

    def given(self, field: str) -> str | None:
        return self._values.get(field)

    def name(self, position: int) -> str:
        return self.batch.names[position].strip()

    def column(self, position: int, field: str = "") -> Sequence[str]:
        values = self.cells[position]
        if self.batch.separator or set(map(type, values)) == {str}:
            return values
        try:
            return [_text(value, field) for value in values]
        except TollbookError as error:
            raise TollbookError(f"{self.name(position)}: {error}") from None

    def texts(self, field: str, *, filled: bool = True) -> Sequence[str]:
        """Each row's first value among the field's columns, and then that of `--set`."""
        choices = [self.column(n, field) for n in self.columns.fields.get(field, ())]
        if filled and field in self._values:
            choices.append([self._values[field]] * self.size)
        texts = choices[0] if choices else [""] * self.size
        for other in choices[1:]:
            if empty := set(filter(cells.absent, set(texts))):
                texts = [b if a in empty else a for a, b in zip(texts, other, strict=True)]
        return texts

    def sources(self, field: str) -> Iterator[tuple[str, int]]:
        """How many rows took the field from each of its columns."""
        rows: Sequence[int] = range(self.size)
        for position in self.columns.fields.get(field, ()):
            texts = self.column(position, field)
            empty = set(filter(cells.absent, set(texts)))
            rest = [n for n in rows if texts[n] in empty] if empty else []
            if len(rest) < len(rows):
                yield self.name(position), len(rows) - len(rest)
            rows = rest

    def read(self, field: str, parse: Callable[[Sequence[str]], T]) -> T:
        """A fault names its column rightly in a grid of one row."""
        texts = self.texts(field)
        try:
            return parse(texts)
        except TollbookError as error:
            names = [name for name, _ in self.sources(field)]
            if field in self._values:
                names.append(f"--set {documented(field)}")
            names += map(self.name, self.columns.fields.get(field, ()))
            raise TollbookError(f"{names[0]}: {error}") from None


def opened(batch: Batch, holders: Mapping[str, bool], path: object) -> Iterator[Batch]:
    """With the JSON in the cells of some columns spread into columns of its own."""
    held = {n: holders[key] for n, key in enumerate(map(bare, batch.names)) if key in holders}
    listing = [
        n
        for n, name in enumerate(batch.names)
        if name.rpartition(".")[2] in tools.LISTS
        and _lists_calls("".join([row[n] for row in batch.rows if type(row[n]) is str]))
    ]
    if not listing and not any(row[position] for position in held for row in batch.rows):
        yield batch
        return
    for line, row in zip(batch.lines, batch.rows, strict=True):
        names, values = list(batch.names), list(row)
        for position, strict in held.items():
            name, text = names[position].strip(), row[position]
            if not isinstance(text, str) or cells.absent(text):
                continue
            if strict or text.lstrip().startswith(("{", '"{')):
                try:
                    documents.flatten(documents.embedded(text.strip()), f"{name}.", names, values)
                    values[position] = ""
                except TollbookError as error:
                    if strict:
                        raise TollbookError(f"{path}:{line}: {name}: {error}") from None
        for position in (n for n in listing if _lists_calls(row[n])):
            with suppress(TollbookError):  # like any body, it may have been cut short
                calls = tools.calls(documents.embedded_list(row[position]))
                documents.flatten(calls, f"{names[position].strip()}.", names, values)
        if batch.separator:
            values = [value if isinstance(value, str) else _nested(value) for value in values]
        yield Batch(tuple(names), [values], [line], batch.separator)


def gathered(batches: Iterable[Batch]) -> Iterator[list[tuple[Batch, Sequence[int]]]]:
    """Rows that follow each other, grouped by their columns, with their numbers from 1."""
    done = 0
    for some in _runs(batches):
        if len(some) == 1:
            yield [(some[0], range(done + 1, done + 1 + len(some[0].rows)))]
            done += len(some[0].rows)
            continue
        groups: dict[tuple[str, ...], list[Batch]] = {}
        numbers: dict[tuple[str, ...], list[int]] = {}
        for batch in some:
            groups.setdefault(batch.names, []).append(batch)
            numbers.setdefault(batch.names, []).extend(range(done + 1, done + 1 + len(batch.rows)))
            done += len(batch.rows)
        yield [(_joined(group), numbers[names]) for names, group in groups.items()]


def _runs(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    run: list[Batch] = []
    rows = 0
    try:
        for batch in batches:
            run.append(batch)
            rows += len(batch.rows) or tables.BATCH  # a header goes alone
            if rows >= tables.BATCH:
                yield run
                run, rows = [], 0
    except TollbookError:
        if run:
            yield run
        raise
    if run:
        yield run


def _joined(group: list[Batch]) -> Batch:
    rows = list(chain.from_iterable(batch.rows for batch in group))
    lines = list(chain.from_iterable(batch.lines for batch in group))
    return group[0]._replace(rows=rows, lines=lines)


def _lists_calls(cell: object) -> bool:
    return isinstance(cell, str) and "[" in cell and any(name in cell for name in tools.NAMES)


def _nested(value: object) -> str:
    """A list or a boolean from the JSON in a cell, as a CSV file would have it."""
    if isinstance(value, list):
        return f"[{','.join(entry for entry in value if isinstance(entry, str))}]"
    return str(value).lower() if isinstance(value, bool) else "{...}"


def _text(value: object, field: str) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) and field in _YES_OR_NO:
        return str(value).lower()
    if isinstance(value, list) and field in _LISTS and all(isinstance(v, str) for v in value):
        return ",".join(value)
    if is_count(field):
        return ""
    raise TollbookError("must be text or a number")
