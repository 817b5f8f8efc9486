"""`tollbook diff`: what a change to the rates does to the money."""

import argparse
from pathlib import Path

from tollbook.catalog import moments
from tollbook.cli import usage_options
from tollbook.cli.check import rates_arguments
from tollbook.review import diff_json, diff_report, formats
from tollbook.review.impact import FileSample, Sample
from tollbook.review.review import review
from tollbook.review.sources import Source


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "old", nargs="?", default="HEAD", help="a folder, a git ref or REF:FOLDER (default: HEAD)"
    )
    parser.add_argument("new", nargs="?", help="likewise (default: the rates folder as it is now)")
    rates_arguments(parser)
    usage = parser.add_mutually_exclusive_group()
    usage.add_argument("--usage", type=Path, metavar="FILE", help="price this usage both ways")
    usage.add_argument(
        "--ledger", action="store_true", help="price the ledger's last 30 days both ways"
    )
    parser.add_argument("--stack", help="the Pulumi stack whose ledger to read; implies --ledger")
    usage_options.arguments(parser)
    formats.arguments(parser)


def run(args: argparse.Namespace) -> int:
    old = Source(args.old, args.rates)
    new = Source(str(args.rates) if args.new is None else args.new, args.rates)
    sample: Sample | None = None
    if file := usage_options.usage_file(args.usage, args):
        sample = FileSample(file)
    elif args.ledger or args.stack:
        from tollbook.deployment import Deployment
        from tollbook.review.ledger import LedgerUsage

        plan = new.load(args.at or moments.now()).plan
        with Deployment.open(args.stack, any_schema=True) as deployment:
            deployed = deployment.manifest["plan"]
            sample = LedgerUsage.read(deployment.query, deployment.now(), plan, deployed)
    result = review(old, new, args.at, sample)
    formats.show(args.format, lambda: diff_report.blocks(result), lambda: diff_json.as_json(result))
    return 1 if result.blocked else 0
