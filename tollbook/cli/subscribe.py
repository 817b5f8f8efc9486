"""`tollbook subscribe`: put one customer on a plan, or a file of them."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from providers.subscribers import Subscription
from reporter.enrolments import Enrolment, plan_at
from reporter.manifest import Plan, offer
from reporter.periods import iso
from tollbook import deployment
from tollbook.accounts import roster
from tollbook.accounts.roster import Entry
from tollbook.accounts.subscribing import Outcome, subscribe
from tollbook.accounts.terms import Terms
from tollbook.errors import TollbookError

_SKEW = 5  # seconds by which Stripe's clock may be ahead of the ledger's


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
        "--plan", default="", metavar="NAME", help="start on this plan, or change to it"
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
            defaults=Terms(args.days_until_due, args.billing_day, args.join_id, args.plan),
            join=args.join,
            progress=progress if args.file else lambda _: None,
        )
        plan, now = deployed.manifest["plan"], deployed.now()
    if outcome.failed and not args.file:
        raise TollbookError(
            f"{entries[0].customer} was not subscribed. {outcome.failed[entries[0]]}"
        )
    if args.json:
        accounts = [
            _json(e, outcome) | _plan_json(outcome.plans.get(e), plan, now) for e in entries
        ]
        print(json.dumps({"accounts": accounts}, indent=2))
    else:
        print("\n".join(_lines(entries, outcome, plan, now, bulk=bool(args.file))))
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
    if made := outcome.subscribed.get(entry) or outcome.replanned.get(entry):
        return data | {
            "status": "subscribed" if entry in outcome.subscribed else "changed",
            "subscription": made.id,
            "since": _since(made),
        }
    return data | {"status": "unchanged"}


def _plan_json(plans: Sequence[Enrolment] | None, plan: Plan, now: int) -> dict[str, object]:
    if not plans or "plans" not in plan:
        return {}
    data: dict[str, object] = {"plan": plan_at(plans, now + _SKEW).plan or plan["key"]}
    if waiting := _waiting(plans, now):
        data["next_plan"] = {"plan": waiting.plan or plan["key"], "from": iso(waiting.since)}
    return data


def _waiting(plans: Sequence[Enrolment], now: int) -> Enrolment | None:
    return next((each for each in plans[1:] if each.since > now + _SKEW), None)


def _standing(entry: Entry, outcome: Outcome, plan: Plan, now: int) -> str:
    plans, made = outcome.plans.get(entry, ()), outcome.subscribed.get(entry)
    current, waiting = plan_at(plans, now + _SKEW), _waiting(plans, now)
    name, billed = offer(plan, current.plan)["display_name"], f"billed to {entry.customer}"
    if waiting:
        lower = offer(plan, waiting.plan)["display_name"]
        return f"is on {name} until {iso(waiting.since)}, and then on {lower}, {billed}"
    if made:
        return (
            f"is on {name} since {iso(current.since) if current.since else _since(made)}, {billed}"
        )
    return f"is {'now' if entry in outcome.replanned else 'already'} on {name}, {billed}"


def _lines(
    entries: list[Entry], outcome: Outcome, plan: Plan, now: int, *, bulk: bool
) -> list[str]:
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
        changed = f"{len(outcome.replanned):,} changed plan, " if outcome.replanned else ""
        title = "" if "plans" in plan else f"{plan['display_name']}: "
        lines += notes
        lines.append(
            f"{title}{len(outcome.subscribed):,} subscribed, {changed}"
            f"{len(outcome.unchanged):,} already "
            f"recorded, {held}{len(outcome.failed):,} failed."
        )
        if outcome.failed:
            lines.append("Run the same command again to retry the failed ones.")
    elif outcome.held:
        lines += notes
    else:
        (entry,) = entries
        lines += [f"{entry.organization} {_standing(entry, outcome, plan, now)}.", *notes]
    lines += [
        f"{entry.organization} was billed to {was}, which keeps its charges, its credit and its "
        "subscription: if nobody else uses it, have Stripe cancel it at the end of its period."
        for entry, was in outcome.repointed.items()
    ]
    if outcome.repointed and ("plans" in plan or "customers" in plan):
        lines.append(
            "The plan, and the usage that counts toward a minimum, stay with the customer too. "
            "To give the new customer a plan, add --plan."
        )
    return lines
