"""`tollbook credit`: give an organization prepaid credit, or sell it a pack."""

import argparse
import json

from reporter.periods import iso
from tollbook import deployment
from tollbook.accounts.credits import Pack, grant
from tollbook.catalog import moments, money


def arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        command = actions.add_parser(name, help=summary, description=summary)
        command.add_argument("organization", metavar="ORG", help="as the gateway logs it")
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        deployment.add_arguments(command)
        return command

    command = action(
        "grant", "give an organization prepaid credit; safe to repeat with the same id"
    )
    command.add_argument("amount", metavar="AMOUNT", help="in the plan's currency: 50 or 49.99")
    command.add_argument("--id", required=True, help="your name for this pack, such as an order")
    command.add_argument("--expires", metavar="DATE", help="when it lapses (default: never)")

    command = action("buy", "charge for a pack, and grant its credit once it is paid")
    command.add_argument("pack", metavar="PACK", help="a name under `packs` in plan.yaml")
    command.add_argument("--id", help="your name for this purchase; one id is charged once")

    command = action("reload", "buy a pack whenever the balance is low; with ORG alone, show how")
    command.add_argument(
        "pack", metavar="PACK", nargs="?", help="a name under `packs` in plan.yaml"
    )
    command.add_argument("--below", metavar="AMOUNT", help="the balance below which to buy")
    command.add_argument(
        "--monthly-cap", metavar="AMOUNT", help="the most to charge in a calendar month, before tax"
    )
    command.add_argument("--off", action="store_true", help="stop reloading")


def run(args: argparse.Namespace) -> int:
    if args.action == "grant":
        return _grant(args)
    from tollbook.cli import credit_packs

    return credit_packs.buy(args) if args.action == "buy" else credit_packs.reload(args)


def _grant(args: argparse.Namespace) -> int:
    expires_at = (
        None if args.expires is None else int(moments.parse_moment(args.expires).timestamp())
    )
    with deployment.Deployment.open(args.stack) as deployed:
        currency = deployed.manifest["plan"]["currency"]
        amount = int(money.parse_amount(args.amount, currency))
        granted = grant(deployed, Pack(args.id, args.organization, amount, expires_at))
    expires = None if expires_at is None else iso(expires_at)
    if args.json:
        result = {
            "id": args.id,
            "organization": args.organization,
            "amount": str(amount),
            "currency": currency,
            "expires_at": expires,
            "stripe_grant_id": granted.stripe_grant_id,
            "status": "granted" if granted.new else "unchanged",
        }
        print(json.dumps(result, indent=2))
    else:
        print(
            f"{'Granted' if granted.new else 'Already granted'} {money.show(amount, currency)} to "
            f"{args.organization} as {args.id} ({granted.stripe_grant_id})"
            f"{f', until {expires}' if expires else ''}."
        )
    return 0
