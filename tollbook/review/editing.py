"""Edits to a rate file that leave every other byte alone: comments, layout, encoding, line ends."""

import codecs
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import yaml

from tollbook.catalog import encoding, moments
from tollbook.errors import TollbookError

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_BREAK = re.compile(r"\r\n|[\r\n\x85\u2028\u2029]")
_NUMBER = re.compile(r"(?:[0-9][0-9.,_]*(?:[' ][0-9]{3}[0-9.]*)*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SAFE = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9_./@ ()+-]*[A-Za-z0-9)])?")
_PERCENT = re.compile(r"[-+]?[0-9.]+%")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Amount:
    """A price. Over an existing one, only the number is replaced."""

    number: str
    per_label: str

    def __str__(self) -> str:
        return f"{self.number} per {self.per_label}"


class Default(str):
    """A text that is written only where its key is missing."""


# Names or dates -> an Amount, a text, another tree, or a list of texts or of trees.
Tree = Mapping[Any, Any]
Splice = tuple[int, int, str]


class Shared(Exception):
    """The edit would reach other models through a YAML anchor."""


class Unlike(Exception):
    """The file has a list where the edit has none, or one of another length."""


class RateFile:
    def __init__(self, name: str, content: bytes) -> None:
        self._mark = next((mark for mark in _MARKS if content.startswith(mark)), b"")
        self._codec = _MARKS.get(self._mark) or encoding.detect(content[:8])
        try:
            self._text = content.removeprefix(self._mark).decode(self._codec, "surrogateescape")
            # The loader takes these for spaces too. One for one, so that positions hold.
            plain = re.sub(r"[\xa0\u2007\u2009\u202f]", " ", self._text)
            self._root = yaml.compose(re.sub(r"[\udc80-\udcff]", "?", plain), _Loader)
        except (UnicodeError, yaml.YAMLError):
            raise TollbookError(f"{name} cannot be edited in place: save it as UTF-8.") from None
        breaks = list(_BREAK.finditer(self._text))
        self._newline = breaks[0][0] if breaks else "\n"
        self._starts = [0, *(each.end() for each in breaks), len(self._text)]
        self._uses = Counter[int]()
        self._count(self._root)
        self._splices: list[Splice] = []

    def merge(self, tree: Tree) -> None:
        """Set these values, adding the keys that are missing. All of them, or none."""
        self._splices += list(self._merge(self._root, tree, 2))

    def content(self) -> bytes:
        pieces, done = [], 0
        for start, end, text in sorted(self._splices, key=lambda splice: splice[0]):
            pieces += [self._text[done:start], text]
            done = end
        text = "".join([*pieces, self._text[done:]])
        return self._mark + text.encode(self._codec, "surrogateescape")

    def _count(self, node: Any) -> None:
        self._uses[id(node)] += 1
        if self._uses[id(node)] == 1 and not isinstance(node, yaml.ScalarNode):
            for child in node.value:
                self._count(child[1] if isinstance(node, yaml.MappingNode) else child)

    def _offset(self, mark: Any) -> int:
        return int(min(self._starts[mark.line] + mark.column, len(self._text)))

    def _merge(self, node: Any, tree: Tree, step: int) -> Iterator[Splice]:
        missing = {}
        for name, value in tree.items():
            found = next((pair for pair in node.value if _is(pair[0].value, name)), None)
            if found is None:
                missing[name] = value
                continue
            key, child = found
            if self._uses[id(child)] > 1:
                raise Shared
            if isinstance(value, Default):
                continue
            if isinstance(child, yaml.SequenceNode) and (
                isinstance(value, Mapping) or _trees(value)
            ):
                trees = value if isinstance(value, list) else [value]
                if len(trees) != len(child.value):
                    raise Unlike
                for entry, branch in zip(child.value, trees, strict=True):
                    if self._uses[id(entry)] > 1:
                        raise Shared
                    yield from self._merge(entry, branch, step)
            elif isinstance(child, yaml.MappingNode):
                if not isinstance(value, Amount | Mapping):
                    raise Unlike
                indent = child.value[0][0].start_mark.column if child.value else 0
                inner = step if child.flow_style else indent - key.start_mark.column
                branch = {"price": value} if isinstance(value, Amount) else value
                yield from self._merge(child, branch, inner)
            elif isinstance(value, Amount):
                yield self._renumber(child, value)
            else:
                start, end = self._offset(child.start_mark), self._offset(child.end_mark)
                yield start, end, f"{'' if child.value else ' '}{_flow(value)}"
        if missing:
            # A key added here would hide all that `<<` brings in under the same name.
            if any(key.value == "<<" for key, _ in node.value):
                raise Shared
            yield self._insert(node, missing, step)

    def _renumber(self, node: Any, amount: Amount) -> Splice:
        start, end = self._offset(node.start_mark), self._offset(node.end_mark)
        number = _NUMBER.search(self._text, start, end)
        if number is None or "free" in node.value.lower() or self._text[start] in "&!|>":
            return start, end, str(amount) + (self._newline if node.style in ("|", ">") else "")
        return number.start(), number.end(), amount.number

    def _insert(self, node: Any, tree: Tree, step: int) -> Splice:
        end = self._offset(node.end_mark)
        if node.flow_style:
            at = self._offset(node.value[0][0].start_mark) if node.value else end - 1
            return at, at, _flow(tree)[1:-1] + (", " if node.value else "")
        indent = node.value[0][0].start_mark.column
        # A mapping ends where the next key starts: step back over what introduces that key.
        last = len(self._starts) - 2 if end == len(self._text) else node.end_mark.line - 1
        while not (line := self._line(last)).strip() or len(line) - len(line.lstrip()) < indent:
            last -= 1
        at = self._starts[last] + len(line)
        lines = (" " * indent + each for each in block(tree, step))
        return at, at, "".join(self._newline + each for each in lines)

    def _line(self, number: int) -> str:
        return self._text[self._starts[number] : self._starts[number + 1]].rstrip("\r\n")


def block(tree: Tree, step: int = 2) -> Iterator[str]:
    """The lines of a tree as block YAML."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield f"{_flow(key)}:"
            yield from (" " * step + line for line in block(value, step))
        elif _trees(value):
            yield f"{_flow(key)}:"
            for entry in value:
                for number, line in enumerate(block(entry, step)):
                    yield " " * step + ("  " if number else "- ") + line
        else:
            yield f"{_flow(key)}: {_flow(value)}"


def _trees(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(entry, Mapping) for entry in value)


def _flow(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_flow(k)}: {_flow(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    text = moments.label(value) if isinstance(value, datetime) else str(value)
    return text if _SAFE.fullmatch(text) or _PERCENT.fullmatch(text) else _quoted(text)


def _quoted(text: str) -> str:
    """JSON escapes an emoji as two halves, which YAML refuses."""
    escaped = (json.dumps(c)[1:-1] if c <= "\uffff" else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(escaped)}"'


def _is(key: str, name: str | datetime) -> bool:
    if isinstance(name, datetime):
        return key != "<<" and moments.parse_moment(key) == name
    return key.strip() == name
