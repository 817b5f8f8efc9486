"""The rows of a CSV, JSON or .xlsx file, whatever its encoding, line ends and separator."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import accumulate, chain, groupby, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, TextIO, TypeVar

from tollbook.catalog import encoding
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError
from tollbook.usage import documents, workbooks
from tollbook.usage.documents import PADDING, BadLine, Score, Shared
from tollbook.usage.pages import Pages
from tollbook.usage.unpacking import Source

MAX_LINE = 1_000_000
MAX_TITLE_LINES = 50
BATCH = 500

T = TypeVar("T")
# Line number, column names, cells (none for the header itself), and the separator (None in JSON).
Row = tuple[int, tuple[str, ...], Sequence[Any], str | None]

_BLOCK = 1 << 16
_JSON = re.compile(r"\{|\[\s*[{\]]")


class Batch(NamedTuple):
    """Rows that have the same columns. The batch for a header has its line, and no rows."""

    names: tuple[str, ...]
    rows: Sequence[Sequence[Any]]  # a cell is text, except for JSON's lists and booleans
    lines: Sequence[int]
    separator: str | None  # None in JSON


@lru_cache(maxsize=4096)
def bare(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def rows(path: Path, score: Score, needs: Sequence[str]) -> Iterator[Row]:
    return Table(path, score, needs).rows()


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """Lists of items. Those read before an error still come first, so faults come in order."""
    items = iter(items)
    while True:
        chunk: list[T] = []
        try:
            chunk.extend(islice(items, size))
        except (TollbookError, csv.Error):
            if chunk:
                yield chunk
            raise
        if not chunk:
            return
        yield chunk


class Table:
    """A file that can be read any number of times, even while it is being read.

    The header is the first row in which `score` knows three names, or all of `needs`. Failing
    that it is the row with most, if it has at least `fewest`. Rows in JSON inherit the values
    around them whose names are `shared`: by default, all that `score` knows.
    """

    def __init__(
        self,
        path: Path,
        score: Score,
        needs: Sequence[str],
        fewest: int = 3,
        shared: Shared | None = None,
    ) -> None:
        self.path = path
        # What a whole reading left out, as the kind and name of a note -> its words.
        self.unread: dict[tuple[str, str], str] = {}
        self.partial = ""  # the words of one that surely leaves out rows
        self._shared = shared or (lambda name: score([name]) > 0)
        self._score, self._needs = score, needs
        self._enough = min(3, len(needs))
        self._fewest = min(fewest, self._enough)
        with self._placed():
            self._source = Source(path)

    def rows(self) -> Iterator[Row]:
        for names, some, lines, separator in self.batches():
            for line, cells in zip(lines, some or [()], strict=True):
                yield line, names, cells, separator

    def batches(self) -> Iterator[Batch]:
        with self._placed(), ExitStack() as files:
            raw = files.enter_context(self._source.open())
            magic = raw.peek(8)
            if magic.startswith(workbooks.MAGIC):
                yield from self._workbook(workbooks.Workbook(self._source, files))
                return
            try:
                file = io.TextIOWrapper(raw, encoding.detect(magic), "replace")
            except TollbookError as error:
                raise TollbookError(f"{error}, either CSV or JSON Lines") from None
            start = file.read(MAX_LINE).lstrip(PADDING)
            if not start:
                raise BadLine(1, "this file is empty: it needs at least a header")
            file.seek(0)
            yield from self._json(file) if _JSON.match(start) else self._csv(file)

    @contextmanager
    def _placed(self) -> Iterator[None]:
        try:
            yield
        except BadLine as error:
            raise TollbookError(f"{self.path}:{error.line}: {error}") from None
        except TollbookError as error:
            raise TollbookError(f"{self.path}: {error}") from None
        except OSError as error:
            raise TollbookError(f"{self.path}: {error.strerror}") from None

    def _json(self, file: TextIO) -> Iterator[Batch]:
        pages = Pages()
        for some in chunks(documents.records(file, self._score, self._shared, pages), BATCH):
            flat = [(*documents.row(pairs), line) for line, pairs in some]
            for names, alike in groupby(flat, itemgetter(0)):
                _, cells, lines = zip(*alike, strict=True)
                yield Batch(names, cells, lines, None)
        if pages.missing:
            self.partial = self.unread["missing_pages", pages.missing] = (
                f"The file is incomplete: its {quoted(pages.missing)} shows that the API has more "
                "pages. Fetch them all, and put them one after another in the file."
            )
        for name, read in pages.other_lists.items():
            self._passed_over("list", name, read, has_rows=True)

    def _passed_over(self, what: str, name: str, read: str, *, has_rows: bool) -> None:
        words = f"The {what} {quoted(name)} was not read, only {quoted(read)}."
        self.unread[f"other_{what}", name] = words
        if has_rows:
            self.partial = f"{words} Put the rows that you want together, and remove the other."

    def _csv(self, file: TextIO) -> Iterator[Batch]:
        lines: Iterator[str] = chain.from_iterable(_blocks(file))
        head = next(chunks(lines, MAX_TITLE_LINES))
        if len(head) < MAX_TITLE_LINES:  # the file has ended, or a line was too long
            file.seek(0)
            lines = islice(chain.from_iterable(_blocks(file)), len(head), None)
        readings = [
            max(
                (self._score(next(csv.reader([line[:100_000]], delimiter=mark), [])), mark)
                for mark in ",;\t|"
            )
            for line in head
        ]
        skipped = self._header([known for known, _ in readings], head)
        separator = readings[skipped][1]
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))  # a cell may hold a prompt
        reader = csv.reader(
            chain(head[skipped:], lines), delimiter=separator, skipinitialspace=True, strict=True
        )
        line = skipped + 1
        try:
            header = next(reader)
            yield Batch(tuple(header), [], [line], separator)
            line = skipped + reader.line_num + 1
            for some in chunks(reader, BATCH):
                starts: Sequence[int] = range(line, skipped + reader.line_num + 2)
                if len(starts) != len(some) + 1:
                    heights = ("".join(cells).count("\n") + 1 for cells in some)
                    starts = list(accumulate(heights, initial=line))
                line = starts[-1]
                yield from _tidied(header, some, starts[:-1], separator)
        except csv.Error as error:
            cause = f"not valid CSV ({error}): look for a stray quotation mark"
            raise BadLine(line, cause) from None

    def _workbook(self, book: workbooks.Workbook) -> Iterator[Batch]:
        heads = {sheet: list(islice(book.rows(sheet), MAX_TITLE_LINES)) for sheet in book.sheets}
        heads = {sheet: head for sheet, head in heads.items() if any(head)}
        if not heads:
            raise BadLine(1, "this file is empty: it needs at least a header")
        read = max(heads, key=lambda sheet: max(map(self._score, heads[sheet])))
        head = heads.pop(read)
        for sheet, other in heads.items():
            has_header = max(map(self._score, other)) >= self._enough
            self._passed_over("sheet", sheet, read, has_rows=has_header)
        skipped = self._header(list(map(self._score, head)), [",".join(row) for row in head])
        header, line = head[skipped], skipped + 1
        yield Batch(tuple(header), [], [line], "\t")
        for some in chunks(islice(book.rows(read), line, None), BATCH):
            # A sheet cannot shift its cells, so one with no heading is a column of its own.
            padded = header + [""] * (max(map(len, some)) - len(header))
            named = [name if name.strip() else f"column {n}" for n, name in enumerate(padded, 1)]
            lines = range(line + 1, line + 1 + len(some))
            yield from _tidied(named, [[] if c == header else c for c in some], lines, "\t")
            line += len(some)

    def _header(self, scores: list[int], lines: list[str]) -> int:
        wanted = max(self._fewest, min(self._enough, max(scores)))
        for index, known in enumerate(scores):
            if known >= wanted:
                return index
        first = next((line.strip() for line in lines if line.strip(PADDING)), "")
        raise BadLine(
            1,
            f"found no header in a file that starts {quoted(first)}: it needs a row with the "
            f"names {', '.join(self._needs)}, between commas, semicolons or tabs",
        )


def _blocks(file: TextIO) -> Iterator[Iterable[str]]:
    """Whole lines, many at a time."""
    line = 1
    while block := file.read(_BLOCK):
        block += file.readline(MAX_LINE + 1)
        last = block.rfind("\n", 0, -1) + 1
        if len(block) - last > MAX_LINE:
            yield io.StringIO(block[:last])
            raise BadLine(
                line + block.count("\n", 0, last),
                f"this line is over the limit of {MAX_LINE:,} characters: write each row on a "
                "line of its own",
            )
        line += block.count("\n")
        yield io.StringIO(block)


def _tidied(
    header: list[str], some: list[list[str]], lines: Sequence[int], separator: str
) -> Iterator[Batch]:
    """Without blank rows and repeats of the header, and with a cell under every name."""
    names, width = tuple(header), len(header)
    named = max(index for index, name in enumerate(names) if name.strip()) + 1
    if named == width and set(map(len, some)) == {width}:
        firsts = set(map(itemgetter(0), some))
        if header[0] not in firsts and min(firsts) > " " and max(firsts) < "\ufeff":
            yield Batch(names, some, lines, separator)
            return

    def kept() -> Iterator[tuple[list[str], int]]:
        for cells, line in zip(some, lines, strict=True):
            if not "".join(cells).strip(PADDING):
                continue
            if len(cells) > width or any(map(str.strip, cells[named:])):
                raise BadLine(
                    line,
                    f"{len(cells)} cells under {named} column names: quote any value that holds "
                    f"{separator!r}, or remove the extra one",
                )
            cells[0] = cells[0].lstrip("\ufeff")
            if cells != header:
                yield cells + [""] * (width - len(cells)), line

    for chunk in chunks(kept(), len(some)):
        yield Batch(names, [cells for cells, _ in chunk], [line for _, line in chunk], separator)
