"""A report as a list of blocks, written out as text or as Markdown. All content stays text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    strong: bool = False


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()  # the columns that align right


@dataclass(frozen=True)
class Code:
    text: str
    language: str = ""


Block = Heading | Paragraph | Bullets | Table | Code

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
# GitHub reads `$` as the start of mathematics, and an underscore inside a word as plain text.
_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|^[#+=-](?= )")
# GitHub links addresses, mentions and issue numbers even when they are escaped.
_LINKED = re.compile(r"(?<=@)(?=\w)|(?<=#)(?=\d)|(?<=:)(?=//)|(?<=www)(?=\.)")


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(map(_text, blocks))


def as_markdown(blocks: Sequence[Block], limit: int | None = None) -> str:
    """With a `limit` in characters, the longest lists lose their last entries, and say so."""

    def render(most: int | None) -> str:
        return "\n\n".join(_markdown(block, most) for block in blocks)

    whole = render(None)
    if limit is None or len(whole) <= limit:
        return whole
    fits, too_many = 0, whole.count("\n") + 1
    while too_many - fits > 1:
        middle = (fits + too_many) // 2
        fits, too_many = (middle, too_many) if len(render(middle)) <= limit else (fits, middle)
    return render(fits)


def fenced(text: str, language: str = "") -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"


def inert(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r", "\n"))
    return f"'{cell}" if formula else cell


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _plain(text: str) -> str:
    return _CONTROL.sub(" ", text)


def _escape(text: str) -> str:
    text = _plain(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _LINKED.sub("&#8203;", _MARKUP.sub(r"\\\g<0>", text))


def _text(block: Block) -> str:
    match block:
        case Heading(text):
            return f"== {_plain(text)} =="
        case Paragraph(text):
            return _plain(text)
        case Bullets(items):
            return "\n".join(f"- {_plain(item)}" for item in items)
        case Code(text):
            return text
        case Table(header, rows, numeric):
            cells = [[_plain(cell) for cell in row] for row in (header, *rows)]
            # One long cell, such as a list of tiers, should not push every other row apart.
            widths = [
                max(len(cell) for cell in column if len(cell) <= (24 if n in numeric else 60))
                for n, column in enumerate(zip(*cells, strict=True))
            ]
            return "\n".join(
                "  ".join(
                    cell.rjust(widths[n]) if n in numeric else cell.ljust(widths[n])
                    for n, cell in enumerate(row)
                ).rstrip()
                for row in cells
            )


def _markdown(block: Block, most: int | None) -> str:
    def rest(total: int) -> str:
        left = 0 if most is None else total - most
        return f"\n\n{left:,} more not shown: the text format has them all." if left > 0 else ""

    match block:
        case Heading(text):
            return f"#### {_escape(text)}"
        case Paragraph(text, strong):
            return f"**{_escape(text)}**" if strong else _escape(text)
        case Bullets(items):
            return "\n".join(f"- {_escape(item)}" for item in items[:most]) + rest(len(items))
        case Code(text, language):
            lines = text.split("\n")
            return fenced("\n".join(lines[:most]), language) + rest(len(lines))
        case Table(header, rows, numeric):
            rule = "|".join("--:" if n in numeric else "---" for n in range(len(header)))
            head, *body = ("|".join(map(_escape, row)) for row in (header, *rows[:most]))
            return "\n".join(f"|{line}|" for line in (head, rule, *body)) + rest(len(rows))
