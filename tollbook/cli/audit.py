"""`tollbook audit`: every ledger row behind an organization's charges."""

import argparse
import json

from tollbook.books import options
from tollbook.books.audit import Scope, as_json, as_text, audit
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("organization", metavar="ORG")
    options.time_range(parser)
    options.common(parser, None)


def run(args: argparse.Namespace) -> int:
    with Deployment.open(args.stack) as deployment:
        span = options.span(args, deployment)
        if span is None:
            raise TollbookError("Say which time to audit: --from and --to, or --period.")
        trail = audit(
            deployment, Scope(args.organization, *span, args.model), is_period=bool(args.period)
        )
    print(json.dumps(as_json(trail), indent=2) if args.json else as_text(trail))
    return 0
