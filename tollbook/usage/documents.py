"""Rows from JSON: one on each line, in a list, or inside the answer of an API.

Objects are tuples of pairs, so that a repeated key is noticed. Numbers stay text: nothing passes
through a float, and a model called 3.10 keeps its name.
"""

import ast
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TextIO

from tollbook.errors import TollbookError
from tollbook.usage import tools
from tollbook.usage.pages import Pages

MAX_DOCUMENT = 100_000_000
PADDING = " \t\n\ufeff\x1a"
STEPS = "iterations"  # the list in a usage block whose entries are billed one by one

Pairs = tuple[tuple[str, Any], ...]
Score = Callable[[Sequence[str]], int]  # how many of these column names mean something
Shared = Callable[[str], bool]  # whether an envelope's value of this name is true of each row

_MAX_DEPTH = 6
_SURELY_A_ROW = 3  # an object with this many known names is no envelope
_LISTS = ("data", "result", "results")
_LABELS = ("modality", "ttl")  # Gemini and Bedrock list their details as a label and a count
_WHOLE = re.compile("[0-9]{1,18}")
_TOKENS = re.compile("tokens|token_?count", re.IGNORECASE)
_JSON_CELL = re.compile(r"\[?\s*\{")
_BRACE = re.compile(r'(?:[^"{}]++|"(?:[^"\\]++|\\.)*+")*+([{}])')
_TOO_LARGE = (
    f"this JSON document is over the limit of {MAX_DOCUMENT:,} characters: write each row on a "
    "line of its own, as `jq -c '.[]'` does"
)
_VALUE = itemgetter(1)
_GAP = re.compile(f"[{PADDING}]*")

_decoder = partial(json.JSONDecoder, parse_float=str, parse_int=str, parse_constant=str)
_decode = _decoder(object_pairs_hook=tuple).decode
_decode_start = _decoder(object_pairs_hook=tuple).raw_decode


class BadLine(TollbookError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class _Placed(Pairs):
    line: int


def records(
    file: TextIO, score: Score, shared: Shared, pages: Pages
) -> Iterator[tuple[int, Pairs]]:
    """Each row, with the line on which it starts. `pages` is told of every envelope."""
    unwrapper = _Unwrapper(score, shared, pages)
    for line, value in _values(file):
        for entry in value if isinstance(value, list) else [value]:
            if not entry or not isinstance(entry, tuple):
                raise BadLine(line, "a row in JSON must be an object with values")
            if list in map(type, map(_VALUE, entry)) or entry[0][0] in _LISTS:
                yield from unwrapper.rows(entry, line)
            else:
                yield getattr(entry, "line", line), entry


def row(pairs: Pairs) -> tuple[tuple[str, ...], Sequence[Any]]:
    """An object's column names and cells."""
    names: list[str] = []
    cells: list[Any] = []
    flatten(pairs, "", names, cells)
    return tuple(names), cells


def flatten(pairs: Pairs, prefix: str, names: list[str], cells: list[Any], depth: int = 0) -> None:
    """Add an object's values to a row. `{"a": {"b": 1}}` gives the column `a.b`."""
    for key, value in pairs:
        if type(value) is str:
            names.append(prefix + key)
            cells.append(value)
            continue
        if isinstance(value, list) and key == STEPS:
            value = tuple((str(number), step) for number, step in enumerate(value, 1))
        elif isinstance(value, list) and value:
            if key in tools.LISTS:
                flatten(tools.calls(value), f"{prefix}{key}.", names, cells)
            value = _labelled(value) or ("usage" in prefix.lower() and _typed(value)) or value
        if isinstance(value, tuple) and value and depth < _MAX_DEPTH:
            flatten(value, f"{prefix}{key}.", names, cells, depth + 1)
        else:
            names.append(prefix + key)
            cells.append("" if value is None or value == () else value)


def embedded(text: str) -> Pairs:
    """The object in a cell, as JSON or as Python and pandas print one."""
    try:
        try:
            value = _decode(text)
        except ValueError:
            with warnings.catch_warnings(action="ignore"):
                value = _decode(json.dumps(ast.literal_eval(text)))
        if isinstance(value, str):  # encoded twice, as a text column of JSON often is
            value = _decode(value)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        value = None
    if not isinstance(value, tuple):
        raise TollbookError("is not a whole JSON object: see that the export did not cut it short")
    return value


def embedded_list(text: str) -> list[Any]:
    """The list in a cell."""
    (_, value), *rest = embedded(f'{{"list": {text}}}')
    if rest or not isinstance(value, list):
        raise TollbookError("is not a whole JSON list")
    return value


def inside(name: str, cell: object) -> Iterator[tuple[str, str]]:
    """The values within a cell that holds JSON, under their column names.

    Lists hold conversations, whose numbers are mostly positions, so only their tokens are given.
    """
    if isinstance(cell, str):
        if not _JSON_CELL.match(cell):
            return
        try:
            cell = embedded_list(cell) if cell.startswith("[") else embedded(cell)
        except TollbookError:
            return
    todo = [(name, cell, False, 0)]
    while todo:
        key, value, listed, depth = todo.pop()
        if isinstance(value, str):
            if not listed or _TOKENS.search(key, len(name)):
                yield key, value
        elif isinstance(value, tuple) and depth < _MAX_DEPTH:
            todo += [(f"{key}.{k}", v, listed, depth + 1) for k, v in reversed(value)]
        elif isinstance(value, list):
            todo += [(key, entry, True, depth) for entry in value if isinstance(entry, tuple)]


def _values(file: TextIO) -> Iterator[tuple[int, Any]]:
    """A file whose first line is a whole value is streamed, and any other is one document."""
    streaming = False
    for number, line in enumerate(iter(partial(file.readline, MAX_DOCUMENT + 1), ""), 1):
        if len(line) > MAX_DOCUMENT:
            raise BadLine(number, _TOO_LARGE)
        if not (text := line.strip(PADDING)):
            continue
        try:
            value, end = _decode_start(text)
            if end < len(text):
                raise json.JSONDecodeError("Extra data", text, end)
        except (ValueError, RecursionError) as error:
            if streaming:
                advice = "write each row as one whole JSON object on its own line"
                raise BadLine(number, f"not JSON Lines ({_cause(error)}): {advice}") from None
            yield from _document(line + file.read(MAX_DOCUMENT + 1 - len(line)), number)
            return
        streaming = True
        yield number, value


def _document(text: str, first: int) -> Iterator[tuple[int, Any]]:
    if len(text) > MAX_DOCUMENT:
        raise BadLine(first, _TOO_LARGE)
    lines = _object_lines(text, first)

    def placed(pairs: list[tuple[str, Any]]) -> Pairs:
        made = _Placed(pairs)
        made.line = next(lines)
        return made

    decode, end = _decoder(object_pairs_hook=placed).raw_decode, 0
    while (gap := _GAP.match(text, end)) and gap.end() < len(text):
        try:
            value, end = decode(text, gap.end())
        except (ValueError, RecursionError) as error:
            line = first + getattr(error, "lineno", 1) - 1
            raise BadLine(line, f"not valid JSON ({_cause(error)})") from None
        yield first, value


def _object_lines(text: str, line: int) -> Iterator[int]:
    """Where each object starts, in the order in which a decoder finishes them."""
    unfinished: list[int] = []
    at = 0
    while brace := _BRACE.match(text, at):
        line += text.count("\n", at, brace.end())
        at = brace.end()
        if brace[1] == "{":
            unfinished.append(line)
        else:
            yield unfinished.pop()


def _cause(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"{error.msg.removesuffix(' at')} at character {error.colno}"
    return "nested too deeply"


class _Unwrapper(NamedTuple):
    score: Score
    shared: Shared
    pages: Pages

    def rows(
        self, pairs: Pairs, line: int, inherited: Pairs = (), depth: int = 0
    ) -> Iterator[tuple[int, Pairs]]:
        """An envelope holds a list of things that are more like rows than it is itself.

        Its rows inherit the values that describe them all, such as the date of a day's results.
        """
        line = getattr(pairs, "line", line)
        if inherited:
            own = {key for key, _ in pairs}
            pairs = (*pairs, *(pair for pair in inherited if pair[0] not in own))
        if (held := self._held(pairs, depth)) is None:
            yield line, pairs
            return
        if not depth:
            self.pages.start()
        self.pages.see(pairs)
        shared = tuple((k, v) for k, v in pairs if isinstance(v, str) and self.shared(k))
        for row in held:
            if not row or not isinstance(row, tuple):
                raise BadLine(line, "a row in JSON must be an object with values")
            yield from self.rows(row, line, shared, depth + 1)

    def _held(self, pairs: Pairs, depth: int) -> Sequence[Any] | None:
        """None for an object that is no envelope."""
        inner = [v for key, v in pairs if key in _LISTS and isinstance(v, tuple) and v]
        lists = [(key, value) for key, value in pairs if isinstance(value, list)]
        if not (inner or lists):
            return None
        known = self.score([key for key, _ in pairs])
        if len(inner) == 1 and depth < _MAX_DEPTH and not known:
            return inner  # an answer with one row
        if not lists or known >= _SURELY_A_ROW:
            return None
        likeness = [_likeness(value, self.score, depth) for _, value in lists]
        listed = [value for key, value in lists if key in _LISTS]
        if max(likeness) > known or (listed and not known and depth < _MAX_DEPTH):
            if not max(likeness):
                return listed[0]
            read, rows = lists[likeness.index(max(likeness))]
            for (key, _), like in zip(lists, likeness, strict=True):
                if key != read and like > 1:
                    self.pages.other_lists[key] = read
            return rows
        return [] if listed and not any(listed) else None


def _likeness(entries: list[Any], score: Score, depth: int) -> int:
    best = 0
    for entry in entries if depth < _MAX_DEPTH else ():
        if isinstance(entry, tuple):
            inner = (_likeness(v, score, depth + 1) for _, v in entry if isinstance(v, list))
            best = max(best, score([key for key, _ in entry]), *inner)
            if best >= _SURELY_A_ROW:
                break
    return best


def _labelled(entries: list[Any]) -> Pairs:
    """`[{"modality": "AUDIO", "tokenCount": 5}]` as `{"AUDIO": 5}`; nothing for other lists.

    The counts of a label that comes again are added up.
    """
    pairs: list[tuple[str, Any]] = []
    for entry in entries:
        if not isinstance(entry, tuple) or len(entry) > 2:
            return ()
        labels = [value for key, value in entry if key in _LABELS and isinstance(value, str)]
        if not labels:
            return ()
        pairs += [(labels[0], value) for key, value in entry if key not in _LABELS]
    if all(isinstance(count, str) and _WHOLE.fullmatch(count) for _, count in pairs):
        sums: Counter[str] = Counter()
        for label, count in pairs:
            sums[label] += int(count)
        return tuple((label, str(count)) for label, count in sums.items())
    return tuple(pairs)


def _typed(entries: list[Any]) -> Pairs:
    """The objects in a usage block's list, each under its `type`, so that their numbers show."""
    objects = [entry for entry in entries if isinstance(entry, tuple)]
    types = (dict(entry).get("type") for entry in objects)
    return tuple(
        (name if isinstance(name, str) else "item", entry)
        for name, entry in zip(types, objects, strict=True)
    )
