"""The output options that `diff`, `sync` and `sheet` share."""

import argparse
import io
import json
import sys
from collections.abc import Callable, Sequence

from tollbook.render.document import Block, as_markdown, as_text

# GitHub takes 65,536 characters in a comment. The rest is for the preview beneath the diff.
MARKDOWN_LIMIT = 60_000


def arguments(
    parser: argparse.ArgumentParser, formats: Sequence[str] = ("text", "markdown", "json")
) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--format", choices=formats, help=f"default: {formats[0]}")
    group.add_argument(
        "--json",
        dest="format",
        action="store_const",
        const="json",
        help="the same as --format json",
    )


def show(
    format: str | None, blocks: Callable[[], Sequence[Block]], data: Callable[[], object]
) -> None:
    if format == "json":
        emit(json.dumps(data(), indent=2) + "\n")
    elif format == "markdown":
        emit(as_markdown(blocks(), MARKDOWN_LIMIT) + "\n")
    else:
        emit(as_text(blocks()) + "\n")


def emit(text: str) -> None:
    """Always UTF-8: Windows gives a redirected output a code page that lacks most names."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace", newline="\n")
    sys.stdout.write(text)
