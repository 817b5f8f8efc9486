"""`tollbook subscribe`: put one customer on the plan, or a file of them."""

import argparse
import json
import sys
from pathlib import Path

from providers.subscribers import Subscription
from reporter.periods import iso
from tollbook import deployment
from tollbook.accounts import roster
from tollbook.accounts.roster import Entry
from tollbook.accounts.subscribing import Outcome, subscribe
from tollbook.accounts.terms import Terms
from tollbook.errors import TollbookError


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("organization", nargs="?", metavar="ORG", help="as the gateway logs it")
    parser.add_argument("customer", nargs="?", metavar="CUSTOMER", help="a Stripe id: cus_...")
    parser.add_argument(
        "--from",
        dest="file",
        type=Path,
        metavar="FILE",
        help="CSV or JSON Lines with organizationId and stripeCustomerId",
    )
    parser.add_argument(
        "--repoint", action="store_true", help="let an organization change its Stripe customer"
    )
    parser.add_argument(
        "--recheck",
        action="store_true",
        help="with --from, ask Stripe about the accounts that are already recorded too",
    )
    parser.add_argument(
        "--days-until-due",
        default="",
        metavar="DAYS",
        help="send invoices that are due after this many days, instead of charging a card",
    )
    parser.add_argument(
        "--billing-day",
        default="",
        metavar="DAY",
        help="when periods begin: a day of the month, or a date such as that of the sign-up",
    )
    parser.add_argument(
        "--join", action="store_true", help="bill on the subscription that the customer already has"
    )
    parser.add_argument(
        "--join-id", default="", metavar="ID", help="which one to join, if there are several"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    deployment.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    if (args.organization is not None) if args.file else (args.customer is None):
        raise TollbookError("Give either ORG and CUSTOMER, or --from FILE.")
    if args.file and args.join_id:
        raise TollbookError("--join-id is for one customer: give the file a joinId column.")
    entries = roster.read(args.file) if args.file else roster.one(args.organization, args.customer)

    def progress(outcome: Outcome) -> None:
        failed = f", {len(outcome.failed):,} failed" if outcome.failed else ""
        print(f"{outcome.done:,} of {len(entries):,} accounts done{failed}", file=sys.stderr)

    with deployment.Deployment.open(args.stack) as deployed:
        outcome = subscribe(
            deployed,
            entries,
            repoint=args.repoint,
            recheck=args.recheck or not args.file,
            defaults=Terms(args.days_until_due, args.billing_day, args.join_id),
            join=args.join,
            progress=progress if args.file else lambda _: None,
        )
        plan = deployed.manifest["plan"]["display_name"]
    if outcome.failed and not args.file:
        raise TollbookError(
            f"{entries[0].customer} was not subscribed. {outcome.failed[entries[0]]}"
        )
    if args.json:
        print(json.dumps({"accounts": [_json(entry, outcome) for entry in entries]}, indent=2))
    else:
        print("\n".join(_lines(entries, outcome, plan, bulk=bool(args.file))))
    return 1 if outcome.failed else 0


def _since(made: Subscription) -> str:
    return iso(made.since or made.started_at)


def _json(entry: Entry, outcome: Outcome) -> dict[str, object]:
    data: dict[str, object] = {"organization": entry.organization, "customer": entry.customer}
    if entry in outcome.failed:
        return data | {"status": "failed", "error": outcome.failed[entry]}
    if entry in outcome.notes:
        data["notes"] = outcome.notes[entry]
    if held := outcome.held.get(entry):
        return data | {"status": "held", "subscription": held.id, "stripe_status": held.status}
    if made := outcome.subscribed.get(entry):
        return data | {
            "status": "subscribed",
            "subscription": made.id,
            "since": _since(made),
        }
    return data | {"status": "unchanged"}


def _lines(entries: list[Entry], outcome: Outcome, plan: str, *, bulk: bool) -> list[str]:
    lines = [
        entry.about(f"{entry.organization} ({entry.customer}): {outcome.failed[entry]}")
        for entry in entries
        if entry in outcome.failed
    ]
    lines += [
        entry.about(
            f"{entry.organization} is billed to {entry.customer}, whose subscription is "
            f"{outcome.held[entry].status}. Its usage is held until the subscription is active, "
            "and billed then."
        )
        for entry in entries
        if entry in outcome.held
    ]
    notes = [entry.about(note) for entry in entries for note in outcome.notes.get(entry, ())]
    if bulk:
        held = f"{len(outcome.held):,} held, " if outcome.held else ""
        lines += notes
        lines.append(
            f"{plan}: {len(outcome.subscribed):,} subscribed, {len(outcome.unchanged):,} already "
            f"recorded, {held}{len(outcome.failed):,} failed."
        )
        if outcome.failed:
            lines.append("Run the same command again to retry the failed ones.")
    elif outcome.held:
        lines += notes
    else:
        (entry,) = entries
        made = outcome.subscribed.get(entry)
        state = f"is on {plan} since {_since(made)}" if made else f"is already on {plan}"
        lines += [f"{entry.organization} {state}, billed to {entry.customer}.", *notes]
    lines += [
        f"{entry.organization} was billed to {was}, which keeps its charges, its credit and its "
        "subscription: if nobody else uses it, have Stripe cancel it at the end of its period."
        for entry, was in outcome.repointed.items()
    ]
    return lines
