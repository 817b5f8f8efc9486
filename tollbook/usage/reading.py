"""A usage file: its rows as `Usage`, and notes on everything else that was in it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

from tollbook.catalog import Catalog, money
from tollbook.catalog.faults import quoted
from tollbook.catalog.usage import Usage
from tollbook.errors import TollbookError
from tollbook.usage import cells, columns, grids, layouts, notes
from tollbook.usage.columns import DOCUMENTED, REQUIRED, Choices, documented
from tollbook.usage.converting import Converter
from tollbook.usage.grids import Grid
from tollbook.usage.kinds import KINDS, PRICED, is_count
from tollbook.usage.notes import Note, Tally
from tollbook.usage.tables import Batch, Table, bare

_QUANTITIES = (KINDS.keys() - {"total"}) | {"requests"}
_FIRST_ROWS = 100  # JSON has no header, so these show its layout
_Numbered = tuple[Batch, Sequence[int]]


class UsageFile:
    """Can be read any number of times, even from a pipe."""

    def __init__(self, path: Path | str, choices: Choices | None = None) -> None:
        self.path = Path(path)
        self.choices = choices or Choices()
        needs = [DOCUMENTED[field] for field in REQUIRED]
        self.table = Table(self.path, self.choices.score, needs, 1, self.choices.shared)
        self.dates = cells.Dates(self._times)
        self._match = lru_cache(maxsize=1024)(self._columns)

    def read(self, catalog: Catalog | None = None) -> "Reading":
        """The catalog says how each model's cache is logged, and which provider has a model.

        Without one, cached tokens are counted as the provider's own API counts them.
        """
        return Reading(self, catalog)

    @cached_property
    def layout(self) -> layouts.Layout:
        names: set[str] = set()
        with suppress(TollbookError):  # a fault is for the reading to report, in its order
            for _, columns_here, values, _ in islice(self.table.rows(), _FIRST_ROWS):
                names.update(columns_here)
                if not values:
                    break
        return layouts.recognise(names)

    def groups(self) -> Iterator[list[_Numbered]]:
        holders = columns.nested(self.layout, self.choices)
        spread = (grids.opened(batch, holders, self.path) for batch in self.table.batches())
        return grids.gathered(chain.from_iterable(spread))

    def grid(self, batch: Batch, counts: tuple[str, ...] = ()) -> Grid:
        return Grid(batch, self._match(batch.names, bool(batch.rows), counts), self.choices.values)

    @cached_property
    def superseded(self) -> set[int]:
        """The numbers of the rows whose organization has the same request id again later."""
        last: dict[str, int] = {}
        earlier = set()
        for grid, numbers in self._ahead():
            if not grid.has("id"):
                continue
            parts = ("id", "organization", *(["timestamp"] if self.layout.reuses_ids else []))
            with suppress(TollbookError):
                # An answer from a gateway's cache may have the id of the request that was paid for.
                hits = map(cells.is_cache_hit, grid.texts("cache_hit"))
                for number, hit, *key in zip(numbers, hits, *map(grid.texts, parts), strict=True):
                    if not hit and not cells.absent(key[0]):
                        name = "\0".join(map(str.strip, key))
                        if (other := last.setdefault(name, number)) != number:
                            earlier.add(min(other, number))
                            last[name] = max(other, number)
        return earlier

    def _columns(
        self, names: tuple[str, ...], has_rows: bool, counts: tuple[str, ...]
    ) -> columns.Columns:
        if not has_rows:  # a header cannot show what the JSON in its columns will hold
            holders = columns.nested(self.layout, self.choices).keys() & set(map(bare, names))
            inner = (*self.choices.columns, *" ".join(self.layout.columns.values()).split())
            deep = (n for n in inner if "." in n and bare(n.partition(".")[0]) in holders)
            names = (*names, *(n for n in dict.fromkeys(deep) if bare(n) not in map(bare, names)))
        return columns.match(names, self.layout, self.choices, counts)

    def _times(self) -> Iterator[str]:
        for grid, _ in self._ahead():
            with suppress(TollbookError):
                yield from grid.texts("timestamp")

    def _ahead(self) -> Iterator[tuple[Grid, Sequence[int]]]:
        """A look through the whole file. Its faults are left for the reading, in their order."""
        with suppress(TollbookError):
            for batch, numbers in chain.from_iterable(self.groups()):
                with suppress(TollbookError):
                    if batch.rows:
                        yield self.grid(batch), numbers


class Reading:
    """One pass over a file. The first bad row raises, naming its line, column and cause.

    What it says about the file is complete once every row has been taken.
    """

    def __init__(self, file: UsageFile, catalog: Catalog | None) -> None:
        self._file, self._catalog = file, catalog
        self.tally = Tally()
        self._converter = Converter(catalog, self.tally, file.dates)
        models = catalog.models if catalog else ()
        self._counts = tuple(sorted({name for model in models for name in model.counts}))
        self._names: dict[str, None] = {}
        self._chosen: set[str] = set()
        self._filled: set[str] = set()  # the fields for which `--set` was needed
        self._has_quantity = False  # in a column, or in any usage block
        self._per_request = False
        self._nameless: tuple[int, int] | None = None  # a row that is right only as the last one
        self._last = 0
        self._rows = chain.from_iterable(self._lists())

    def __iter__(self) -> Iterator[Usage]:
        return self._rows

    @property
    def summary(self) -> str:
        return self.tally.summary(quoted(self._file.path.name))

    @property
    def notes(self) -> list[Note]:
        return self.tally.notes(self._catalog)

    def sentences(self) -> list[str]:
        return notes.sentences(self.notes)

    def remarks(self) -> list[str]:
        """For a report on something else: the notes, and how the file was read if that is news."""
        plain = self.tally.layout is layouts.OWN and not self.tally.read_as
        return [*([] if plain else [self.summary]), *self.sentences()]

    def as_data(self) -> dict[str, object]:
        return {
            "source": {
                "layout": self.tally.layout.key,
                "rows": self.tally.rows,
                "organization_columns": [n for n, _ in self.tally.organizations.most_common()],
            },
            "notes": [vars(note) | {"total": money.plain(note.total)} for note in self.notes],
        }

    def _lists(self) -> Iterator[Sequence[Usage]]:
        self.tally.layout = self._file.layout
        for groups in self._file.groups():
            try:
                done = [self._convert(*group) for group in groups]
            except TollbookError:
                yield from self._until_fault(groups)
                raise
            if len(done) == 1 and len(done[0][0]) <= len(groups[0][1]):
                yield list(filter(None, done[0][1]))
            else:
                pairs = chain.from_iterable(zip(*each, strict=True) for each in done)
                yield [usage for _, usage in sorted(pairs, key=itemgetter(0)) if usage]
        self._finish()

    def _until_fault(self, groups: list[_Numbered]) -> Iterator[Sequence[Usage]]:
        """Go over the rows again one by one, to find the first that is bad."""
        singles = [
            (number, batch._replace(rows=batch.rows[n : n + 1], lines=batch.lines[n : n + 1]))
            for batch, numbers in groups
            for n, number in enumerate(numbers or [0])
        ]
        shared = len({batch.lines[0] for _, batch in singles}) < len(singles)
        for number, batch in sorted(singles, key=itemgetter(0)):
            try:
                _, rows = self._convert(batch, [number] if batch.rows else [])
            except TollbookError as error:
                place = f"{batch.lines[0]}: row {number}" if shared else batch.lines[0]
                raise TollbookError(f"{self._file.path}:{place}: {error}") from None
            yield list(filter(None, rows))

    def _convert(
        self, batch: Batch, numbers: Sequence[int]
    ) -> tuple[Sequence[int], Sequence[Usage | None]]:
        grid = self._file.grid(batch, self._counts)
        self._note_columns(grid)
        self._has_quantity |= any(n in _QUANTITIES or is_count(n) for n in grid.fields)
        if not batch.rows:
            return (), ()
        self.tally.rows += grid.size
        self._last = max(self._last, numbers[-1])
        skipped = self._totals(grid, numbers)
        if grid.has("id") and (superseded := self._file.superseded):
            repeats = {n for n, number in enumerate(numbers) if number in superseded} - skipped
            self.tally.repeated += len(repeats)
            skipped |= repeats
        if skipped:
            kept = [n for n in range(grid.size) if n not in skipped]
            if not kept:
                return (), ()
            numbers = [numbers[n] for n in kept]
            grid = self._file.grid(batch._replace(rows=[batch.rows[n] for n in kept]), self._counts)
        rows, origins = self._converter.convert(grid)
        self._has_quantity |= self._converter.found_block
        if not (self._has_quantity or self._per_request) and self._catalog:
            models = (self._catalog.find(row.provider, row.model) for row in rows if row)
            parts = (item.costs for model in models if model for item in model.items)
            self._per_request = any("requests" in costs for costs in parts)
        return [*numbers, *(numbers[n] for n in origins)] if origins else numbers, rows

    def _totals(self, grid: Grid, numbers: Sequence[int]) -> set[int]:
        """The rows that sum others: no time and no model, and a label such as `Total`.

        The last row needs no label, if it has no organization either.
        """
        fields = [name for name in ("model", "timestamp") if name in grid.columns.fields]
        telling = [grid.texts(name, filled=False) for name in fields or ["organization"]]
        if not fields and "organization" not in grid.columns.fields:
            return set()
        if not any(map(_blank_or_total, set(telling[0]))):
            return set()
        found = set()
        for index, texts in enumerate(zip(*telling, strict=True)):
            if not all(map(_blank_or_total, texts)):
                continue
            line = grid.batch.lines[index]
            row = (cell for cell in grid.batch.rows[index] if isinstance(cell, str))
            if not any(map(cells.says_total, row)):
                if self._nameless not in (None, (numbers[index], line)):
                    continue
                if grid.texts("organization", filled=False)[index].strip():
                    continue
                self._nameless = numbers[index], line
            self.tally.totals_lines.append(line)
            found.add(index)
        return found

    def _note_columns(self, grid: Grid) -> None:
        self._chosen |= grid.columns.chosen
        if len(self._names) < 100:
            self._names |= dict.fromkeys(grid.batch.names)
        if not grid.size:
            return
        for field in self._file.choices.values.keys() - self._filled:
            if any(map(cells.absent, grid.texts(field, filled=False))):
                self._filled.add(field)
        if self.tally.layout is layouts.OWN:
            for field in ("timestamp", "model", "status", "requests", "input", "output"):
                for name in map(grid.name, grid.columns.fields.get(field, ())):
                    if bare(name) != bare(DOCUMENTED[field]):
                        self.tally.read_as[name] = DOCUMENTED[field]

    def _finish(self) -> None:
        file, tally = self._file, self.tally
        if self._nameless and self._nameless[0] != self._last:
            raise TollbookError(
                f"{file.path}:{self._nameless[1]}: this row has no time, organization or model: "
                "fill them in, or remove it if it is a row of totals"
            )
        listing = columns.listing(list(self._names))
        for name in file.choices.columns:
            if name not in self._chosen and tally.rows:
                raise TollbookError(
                    f"{file.path}: --column: there is no column {quoted(name)}. {listing}"
                )
        if not self._names:
            raise TollbookError(f"{file.path}: this file has no rows")
        # A model that is priced by the request needs no quantity. Without rates, any might be.
        plain = tally.rows and not tally.numeric()
        if not self._has_quantity and not (self._per_request if self._catalog else plain):
            wanted = ", ".join(kind.column for kind in PRICED)
            raise TollbookError(
                f"{file.path}: no quantity to bill: the quantities are {wanted}, requests, or a "
                f"provider's usage block. Name one with --column NAME=inputTokens. {listing}"
            )
        for field in sorted(file.choices.values.keys() - self._filled):
            tally.remarks["unused_value", documented(field)] = (
                f"--set {documented(field)} changed nothing, as every row has a value of its own."
            )
        tally.remarks |= file.table.unread


@lru_cache(maxsize=4096)
def _blank_or_total(text: str) -> bool:
    return cells.absent(text) or cells.says_total(text)
