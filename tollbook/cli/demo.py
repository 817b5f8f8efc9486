"""`tollbook demo`: the whole path, from rate files to invoices, with no account and no key."""

import argparse
import io
import json
import sys
import tempfile
from pathlib import Path

from tollbook.catalog import guards
from tollbook.cli import usage_options
from tollbook.demo.project import inside
from tollbook.demo.scenario import scenario
from tollbook.demo.story import Story
from tollbook.review import diff_json
from tollbook.review.folder import Folder
from tollbook.sandbox import processes
from tollbook.sandbox.engine.install import engine
from tollbook.sandbox.world import Sandbox


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With --rates or --usage, the demo stops at the invoices."
    parser.add_argument(
        "--rates",
        type=Path,
        metavar="DIR",
        help="the rate files (default: the shipped ones; with --usage, ./rates if it is there)",
    )
    parser.add_argument(
        "--usage", type=Path, metavar="FILE", help="a usage file (default: synthetic usage)"
    )
    usage_options.arguments(parser)
    parser.add_argument(
        "--json", action="store_true", help="print the invoices as JSON, and progress to stderr"
    )


def run(args: argparse.Namespace) -> int:
    out = sys.stderr if args.json else sys.stdout
    if isinstance(out, io.TextIOWrapper):
        out.reconfigure(errors="backslashreplace")
    with processes.interrupt_on_termination(), tempfile.TemporaryDirectory("-demo") as name:
        scratch = Path(name).resolve()
        played = scenario(args.rates, usage_options.usage_file(args.usage, args), scratch)
        folder = Folder(played.rates, played.catalog.at)
        if blocked := guards.check(None, folder.catalog, upcoming=folder.upcoming):
            print(guards.explain(blocked), file=out)
            if args.json:
                found = [diff_json.violation(each) for each in blocked]
                print(json.dumps({"invoices": [], "held": [], "blocked": found}, indent=2))
            return 1
        engine()
        with Sandbox(now=played.start) as sandbox, inside(sandbox):
            data = Story(played, sandbox, scratch, out).tell()
    if args.json:
        print(json.dumps(data, indent=2))
    return 0 if data.get("reconciled", True) else 1
