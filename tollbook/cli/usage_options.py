"""The options of every command that reads a usage file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from tollbook.errors import TollbookError

if TYPE_CHECKING:
    from tollbook.usage.reading import UsageFile


def arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a file with other columns")
    group.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME=FIELD",
        help="read the file's column NAME as FIELD, as in team=organizationId; may be repeated",
    )
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="fill a field that the file lacks, as in provider=openai; may be repeated",
    )


def usage_file(path: Path | None, args: argparse.Namespace) -> "UsageFile | None":
    if path is not None:  # a command without a file does not wait for these imports
        from tollbook.usage.columns import Choices
        from tollbook.usage.reading import UsageFile

        return UsageFile(path, Choices.parse(args.column, args.set))
    if args.column or args.set:
        raise TollbookError("--column and --set describe a usage file: name one, or remove them")
    return None
