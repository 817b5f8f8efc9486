"""`tollbook adjust`: correct charges or settle what is owed, after showing what that does."""

import argparse
import json
import sys
from decimal import Decimal

from tollbook.books import options
from tollbook.books.adjust import applying, formats
from tollbook.books.adjust.selection import REASONS, Request
from tollbook.books.audit import Scope
from tollbook.books.records import records_of
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError
from tollbook.usage.cells import parse_count

MAX_NOTE = 500


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Reasons: " + "; ".join(f"{code}: {text}" for code, text in REASONS.items())
    parser.add_argument(
        "charges", nargs="*", metavar="CHARGE", help="identifiers, from `tollbook audit`"
    )
    parser.add_argument("--organization", metavar="ORG", help="or all its charges in a time")
    options.time_range(parser)
    options.common(parser, None)
    parser.add_argument("--reason", choices=REASONS, metavar="CODE", help="why; listed below")
    parser.add_argument("--note", help="kept in the ledger, and not shown to the customer")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--quantity", metavar="N", help="the right quantity; time in milliseconds")
    how.add_argument(
        "--percent", help="take back this share of each charge's amount (default: 100%%)"
    )
    how.add_argument("--held", action="store_true", help="write off held usage instead")
    how.add_argument(
        "--settle",
        action="store_true",
        help="settle what is owed, both ways; --organization and --period narrow it",
    )
    how.add_argument(
        "--invoice", action="store_true", help="the same as --settle --write-off, for one invoice"
    )
    how.add_argument("--resume", action="store_true", help="only finish an interrupted adjustment")
    parser.add_argument(
        "--write-off", action="store_true", help="with --settle: give up what customers owe"
    )
    parser.add_argument("--yes", action="store_true", help="do it without asking")


def run(args: argparse.Namespace) -> int:
    with Deployment.open(args.stack) as deployment:
        request = _request(args, deployment)
        with records_of(deployment) as records:
            plan = applying.preview(records, request)
        if not args.json:
            print(formats.as_text(plan), flush=True)
        outcome = None
        if plan and (args.yes or _agreed(args)):
            with records_of(deployment) as records:
                outcome = applying.apply(records, request, plan)
    if args.json:
        print(json.dumps(formats.as_json(plan, outcome), indent=2))
    elif outcome is not None:
        print(f"\n{formats.done(plan, outcome)}")
    elif plan:
        print("\nNothing was changed. Add --yes to do this.")
    return 1 if outcome and outcome.failed else 0


def _agreed(args: argparse.Namespace) -> bool:
    try:
        asks = sys.stdin.isatty() and not args.json
        return asks and input("\nDo this? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _request(args: argparse.Namespace, deployment: Deployment) -> Request:
    span = options.span(args, deployment)
    if args.resume:
        if args.charges or args.organization or span:
            raise TollbookError("--resume finishes every interrupted adjustment: give it alone.")
        return Request()
    if args.write_off and not args.settle:
        raise TollbookError("--write-off goes with --settle.")
    if args.settle and (args.charges or args.model or args.start):
        raise TollbookError(
            "--settle settles whole periods: narrow it with --organization or --period."
        )
    if not (args.settle or args.charges or (args.organization and span)):
        raise TollbookError(
            "Say what to correct: a charge's identifier from `tollbook audit`, or --organization "
            "with --period or with --from and --to."
        )
    if args.charges and (args.held or args.invoice or args.model):
        raise TollbookError(
            "--held, --invoice and --model go with --organization, not with a CHARGE."
        )
    if args.invoice and (args.model or not args.period):
        raise TollbookError(
            "--invoice settles one whole invoice: give --organization and --period."
        )
    if not (args.reason or args.settle):
        raise TollbookError(f"Give a --reason: {', '.join(REASONS)}.")
    if args.reason == "other" and not args.note:
        raise TollbookError("--reason other needs a --note that says why.")
    if args.note and (len(args.note) > MAX_NOTE or not args.note.isprintable()):
        raise TollbookError(f"--note takes one line of at most {MAX_NOTE} characters.")
    quantity = None
    if args.quantity is not None:
        try:
            if not any(map(str.isdigit, args.quantity)):
                raise TollbookError(f"{args.quantity!r} is not a number")
            quantity = parse_count(None, args.quantity)
        except TollbookError as error:
            raise TollbookError(f"--quantity: {error}") from None
    scope = None
    if span or args.organization:
        scope = Scope(args.organization or "", *(span or (0, 0)), args.model)
    return Request(
        reason=args.reason,
        note=args.note,
        identifiers=tuple(args.charges),
        scope=scope,
        by_invoice=bool(args.period),
        held=args.held,
        settle=args.settle or args.invoice,
        write_off=args.write_off or args.invoice,
        invoice=args.invoice,
        quantity=quantity,
        percent=Decimal(100)
        if args.percent is None
        else options.percentage("--percent", args.percent),
    )
