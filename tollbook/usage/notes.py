"""What was in a usage file besides what is priced: counted while it is read, and put in words."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from reporter.rating import kinds as rated
from tollbook.catalog import Catalog, money
from tollbook.catalog.faults import quoted
from tollbook.catalog.usage import Usage
from tollbook.errors import TollbookError
from tollbook.usage import cells, documents
from tollbook.usage.caching import Evidence
from tollbook.usage.kinds import KINDS
from tollbook.usage.layouts import OWN, Layout

UNASSIGNED = "unassigned"  # the organization of an export's row that names none

_MOST_NAMES = 1000  # of one kind, so that a column of free text cannot fill the memory
_OTHERS = "(others)"
_MOST_SHOWN = {"unused_column": 40}
_NUMBER = re.compile(r"[-+]?([0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})([eE][-+]?[0-9]{1,2})?")
_WRITTEN = re.compile(r"\s*[$€£]?[0-9][0-9.,'\s]{0,40}[$€£]?\s*")

# Each kind of remark about rows -> its words, given the `name` and the `rows` that it is about.
_ROWS = {
    "variant": "Held, as their model does not list the variant {name} under `variants`: {rows}.",
    "possible_variant": "Billed at the standard price, although {name}: {rows}. If that changes "
    "the price, map the column to `variant`.",
    "unknown_status": "The status {name} is not known to mean failure, so it is billed: {rows}.",
    "gateway_cache": "Answered from the gateway's own cache, and not billed: {rows}.",
    "no_usage": "Logged without any usage, so no tokens are billed: {requests}.",
    "no_organization": f"Listed under {UNASSIGNED!r}, as the file names no organization for "
    "them: {rows}. Choose another column with --column NAME=organizationId.",
    "no_provider": "The file names no provider, and not exactly one in the rates has the model "
    "{name}: {rows}. Add the model, or use --set provider=NAME.",
    "no_model": "Held, as the file names no model for them: {rows}. Export it grouped by model.",
    "mean_request": "These rows are totals, so long context is judged by their mean request, and "
    "a few long requests can be missed: {rows}.",
    "no_band": "These rows are totals that name no context band, so none is billed as long "
    "context: {tokens:,} tokens.",
}
_PARTS = {
    "added": "The numbers show that {:,} {} tokens were logged apart from the {}, so they were "
    "added to it.",
    "included": "The totals show that {:,} {} tokens were also counted in the {}, so they are "
    "billed once.",
}


@dataclass(frozen=True)
class Note:
    kind: str
    name: str  # the column, status, variant or model that it is about; may be empty
    total: Decimal | int  # a column's sum, or the tokens, rows or things that it counts
    message: str
    requests: int | None = None


@dataclass
class _Column:
    total: Decimal = Decimal(0)
    numbers: int = 0
    others: int = 0


class Tally:
    def __init__(self) -> None:
        self.layout: Layout = OWN
        self.rows = 0
        self.organizations: Counter[str] = Counter()  # rows, by the column that named theirs
        self.read_as: dict[str, str] = {}  # a column with a lesser name -> the documented one
        self.unpriced: Counter[tuple[str, bool]] = Counter()  # by kind, and whether it is held
        self.added: Counter[str] = Counter()  # by kind
        self.included: Counter[str] = Counter()  # by kind
        self.counts_cache = False  # whether the file has a place for cached tokens
        self.prices_cache = False  # whether a model in an export has a price for them
        self.unexplained = 0  # tokens
        self.beyond_total = 0  # tokens
        self.repeated = 0  # rows
        self.totals_lines: list[int] = []
        self.cache: dict[tuple[str, str], Evidence] = defaultdict(Evidence)
        self.remarks: dict[tuple[str, str], str] = {}  # kind and name -> words
        self._marked: dict[str, dict[str, list[int]]] = defaultdict(dict)
        self._unused: dict[str, _Column] = {}

    def mark(self, kind: str, usage: Usage, name: str = "") -> None:
        """Count a row toward one of the remarks in `_ROWS`."""
        names = self._marked[kind]
        sums = names.setdefault(
            name if name in names or len(names) < _MOST_NAMES else _OTHERS, [0, 0]
        )
        sums[0] += usage.requests
        sums[1] += max(usage.input_tokens, 0) + usage.output_tokens

    def unused(self, name: str, values: Sequence[Any], separator: str | None) -> None:
        texts = [value for value in values if value and isinstance(value, str)]
        self._sum(name, texts, separator)
        if "{" in "".join(texts) or (not separator and list in map(type, values)):
            found: dict[str, list[str]] = defaultdict(list)
            for value in values:
                for key, text in documents.inside(name, value):
                    found[key].append(text)
            for key, inner in found.items():
                self._sum(key, inner, None)

    def _sum(self, name: str, texts: Sequence[str], separator: str | None) -> None:
        numbers = list(map(Decimal, filter(_NUMBER.fullmatch, texts)))
        others = 0
        if len(numbers) < len(texts):
            rest = [text for text in texts if not _NUMBER.fullmatch(text)]
            written = [_written(text, separator) for text in filter(_WRITTEN.fullmatch, rest)]
            numbers += [number for number in written if number is not None]
            blank = sum(cells.absent(text) for text in rest if len(text) < 10)
            others = len(texts) - len(numbers) - blank
        if name not in self._unused and len(self._unused) >= _MOST_NAMES:
            if not numbers:
                return
            name, others = _OTHERS, 0
        column = self._unused.setdefault(name, _Column())
        column.numbers += len(numbers)
        column.others += others
        if numbers:
            with money.exact():
                column.total += sum(numbers)

    def numeric(self) -> dict[str, Decimal]:
        """The totals of unused columns in which at least half of the values are numbers."""
        columns = self._unused.items()
        return {name: c.total for name, c in columns if c.numbers and c.numbers >= c.others}

    def summary(self, file: str) -> str:
        rows = f"{_count(self.rows, 'row')} of {file} as {self.layout.name}"
        named = [quoted(name) for name, _ in self.organizations.most_common()]
        if len(named) > 1:
            counts = (_count(n, "row") for _, n in self.organizations.most_common())
            named = [f"{name} ({n})" for name, n in zip(named, counts, strict=True)]
        words = f"Read {rows}."
        if named:
            words += f" The organization is the column {', or else '.join(named)}."
        if self.read_as:
            pairs = (f"{quoted(name)} is {field}" for name, field in self.read_as.items())
            words += f" The column {', '.join(pairs)}."
        if self.layout.totals:
            words += " Each row is a total, and counts as one request."
        return words

    def notes(self, catalog: Catalog | None) -> list[Note]:
        """Those that bear on the money come first."""
        return [
            *self._unpriced(),
            *self._cache(catalog),
            *self._about_rows(),
            *self._about_counts(),
            *(Note(kind, name, 0, words) for (kind, name), words in self.remarks.items()),
            *(
                Note("unused_column", name, total, f"{quoted(name)} ({_shown(total)})")
                for name, total in sorted(self.numeric().items(), key=_likely_usage)
            ),
        ]

    def _unpriced(self) -> Iterator[Note]:
        for (name, held), total in self.unpriced.items():
            if kind := rated.KINDS.get(name):
                whole = kind.within[0].replace("_", " ")
                fate = "held" if held else f"billed as ordinary {whole} tokens"
                message = f"{total:,} {kind.meaning} are {fate}: their model has no `{name}` price."
            else:
                message = f"The count {name} ({total:,}) is held: it has no price in `counts`."
            yield Note("unpriced", name, total, message)

    def _cache(self, catalog: Catalog | None) -> Iterator[Note]:
        if self.prices_cache and not self.counts_cache:
            message = "The export has no count of cached tokens, so none get the cached price."
            yield Note("no_cache_count", "", 0, message)
        for (provider, name), evidence in self.cache.items():
            model = catalog.find(provider, name) if catalog else None
            if model and (advice := evidence.advice(model)):
                subject = f"{provider}/{name}"
                yield Note("cache_setting", subject, evidence.cache, advice, evidence.requests)

    def _about_rows(self) -> Iterator[Note]:
        for kind, words in _ROWS.items():
            for name, (requests, tokens) in sorted(self._marked.get(kind, {}).items()):
                counted = _count(requests, "request")
                message = words.format(
                    name=name if kind == "possible_variant" else quoted(name),
                    requests=counted,
                    tokens=tokens,
                    rows=f"{counted} with {_count(tokens, 'token')}" if tokens else counted,
                )
                yield Note(kind, name, tokens, message, requests)

    def _about_counts(self) -> Iterator[Note]:
        for kind, totals in (("added", self.added), ("included", self.included)):
            for name, total in totals.items():
                label = "cached" if name == "cached_input" else name.replace("_", " ")
                whole = KINDS[name].within.replace("_", " ")
                yield Note(kind, name, total, _PARTS[kind].format(total, label, whole))
        if self.unexplained:
            message = (
                f"The file's totals have {self.unexplained:,} more tokens than its input and "
                "output, which are not billed. They may be reasoning or cached tokens."
            )
            yield Note("unexplained_total", "", self.unexplained, message)
        if self.beyond_total:
            message = (
                f"The file's totals have {self.beyond_total:,} fewer tokens than were read, so "
                "some may be billed twice. If its input includes the cached tokens, add "
                "--set inputIncludesCached=true."
            )
            yield Note("small_total", "", self.beyond_total, message)
        if self.repeated:
            message = (
                f"Left out {_count(self.repeated, 'row')} whose request id comes again later: "
                "the last row of an id counts."
            )
            yield Note("repeated_id", "", self.repeated, message)
        if lines := self.totals_lines:
            first = f"{'from ' if len(lines) > 1 else 'on '}line {lines[0]}"
            message = f"Skipped {_count(len(lines), 'row')} of totals, {first}."
            yield Note("totals_row", "", len(lines), message)


def sentences(notes: Sequence[Note]) -> list[str]:
    """For people: unused columns share a sentence, and a long run of one kind is cut short."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for note in notes:
        kinds[note.kind].append(note.message)
    said = []
    for kind, messages in kinds.items():
        shown = messages[: _MOST_SHOWN.get(kind, 12)]
        if len(shown) < len(messages):
            shown.append(f"and {len(messages) - len(shown):,} more, which --json lists")
        if kind == "unused_column":
            shown = [
                f"Columns of numbers that were not used, with their totals: {', '.join(shown)}."
            ]
        said += shown
    return said


def _written(text: str, separator: str | None) -> Decimal | None:
    """A number with a currency sign, separated thousands or a decimal comma."""
    for parse in (cells.parse_count, cells.parse_seconds):
        try:
            return Decimal(parse(separator, re.sub("[$€£]", "", text)))
        except TollbookError:
            continue
    digits = re.fullmatch(r"\s*(\d{1,3}),(\d{3})\s*", text)
    return Decimal(f"{digits[1]}.{digits[2]}") if digits else None


def _likely_usage(column: tuple[str, Decimal]) -> tuple[bool, bool]:
    return not column[1], not re.search("token|second|char|count", column[0].lower())


def _shown(total: Decimal) -> str:
    whole, point, fraction = money.plain(
        total.quantize(Decimal("1e-9"), None, money.EXACT)
    ).partition(".")
    return f"{'-' if total < 0 else ''}{abs(int(whole)):,}{point}{fraction}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
