"""`tollbook statement`: what a customer used and owes, by model and day."""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path

from tollbook.books import options
from tollbook.books.statement import formats, page
from tollbook.books.statement.statement import Statement, statement
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError

_FORMATS: dict[str, Callable[[Statement], str]] = {
    "text": formats.text,
    "json": lambda made: json.dumps(formats.as_json(made), indent=2) + "\n",
    "csv": formats.as_csv,
    "html": page.render,
}
_SUFFIXES = {"": "text", "txt": "text", "htm": "html"}


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exits 1 if the statement differs from Stripe's invoice."
    parser.add_argument("organization", metavar="ORG")
    options.common(parser, "current")
    parser.add_argument(
        "--format", choices=_FORMATS, help="default: text, or what the output file's name says"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="write it to a file")


def run(args: argparse.Namespace) -> int:
    if args.json and args.format not in (None, "json"):
        raise TollbookError(f"--json and --format {args.format} disagree: give one.")
    suffix = args.output.suffix[1:].lower() if args.output else ""
    name = "json" if args.json else args.format or _SUFFIXES.get(suffix, suffix)
    if name not in _FORMATS:
        raise TollbookError(
            f"{args.output}: end the name in .txt, .csv, .json or .html, or give --format."
        )
    with Deployment.open(args.stack) as deployment:
        made = statement(deployment, args.organization, args.period)
    content = _FORMATS[name](made)
    if args.output is None:
        sys.stdout.write(content)
    else:
        try:
            # Without a byte-order mark, Excel reads a CSV file in the machine's code page.
            args.output.write_bytes(content.encode("utf-8-sig" if name == "csv" else "utf-8"))
        except OSError as error:
            raise TollbookError(f"{args.output}: {error.strerror}") from None
        print(f"Wrote {args.output}.", file=sys.stderr)
    if made.difference and (args.output or name != "text"):
        print(formats.standing(made), file=sys.stderr)
    return 1 if made.difference else 0
