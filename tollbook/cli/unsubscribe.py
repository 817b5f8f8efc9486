"""`tollbook unsubscribe`: end a customer's subscription, with its last usage billed."""

import argparse
import json

from reporter.periods import iso
from tollbook import deployment
from tollbook.accounts.leaving import Leaving, unsubscribe


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("organization", metavar="ORG", help="as the gateway logs it")
    parser.add_argument(
        "--now",
        action="store_true",
        help="block it, report its last usage and end at once (default: at the period's end)",
    )
    parser.add_argument(
        "--shared", action="store_true", help="also for the organizations that share its customer"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    deployment.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with deployment.Deployment.open(args.stack) as deployed:
        left = unsubscribe(deployed, args.organization, now=args.now, shared=args.shared)
    data = {
        "organization": args.organization,
        "organizations": left.organizations,
        "customer": left.customer,
        "status": "unchanged" if left.ends_at is None else "ended" if args.now else "ending",
        "ends_at": left.ends_at and iso(left.ends_at),
    }
    print(json.dumps(data, indent=2) if args.json else _said(left, now=args.now))
    return 0


def _said(left: Leaving, *, now: bool) -> str:
    whose = f"{', '.join(left.organizations)} ({left.customer})"
    if left.ends_at is None:
        return f"{whose} has no subscription to end."
    later = "Usage that misses the last invoice is owed: `tollbook status` shows it."
    if now:
        return f"{whose} is blocked, and its subscription ended at {iso(left.ends_at)}. {later}"
    return (
        f"The subscription of {whose} ends at {iso(left.ends_at)}, and it is blocked from then. "
        f"{later} `tollbook subscribe` takes this back."
    )
