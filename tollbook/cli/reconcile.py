"""`tollbook reconcile`: usage, ledger, meter and invoices for a period, side by side."""

import argparse
import json
from pathlib import Path

from tollbook.books import options
from tollbook.books.reconcile.formats import as_json, as_text
from tollbook.books.reconcile.reconciliation import reconcile
from tollbook.deployment import Deployment


def arguments(parser: argparse.ArgumentParser) -> None:
    options.common(parser, "last")
    parser.add_argument(
        "--threshold",
        default="0.1%",
        metavar="PERCENT",
        help="exit 1 if more than this of any customer's usage is unexplained (default: 0.1%%)",
    )
    parser.add_argument(
        "--provider-costs",
        type=Path,
        metavar="FILE",
        help="what the providers charged: columns provider and cost, and optionally model and date",
    )
    parser.add_argument("--all", action="store_true", help="list every customer and model")


def run(args: argparse.Namespace) -> int:
    threshold = options.percentage("--threshold", args.threshold) / 100
    with Deployment.open(args.stack) as deployment:
        result = reconcile(deployment, args.period, threshold=threshold, costs=args.provider_costs)
    print(
        json.dumps(as_json(result), indent=2) if args.json else as_text(result, everything=args.all)
    )
    return 0 if result.ok else 1
