"""`tollbook credit buy` and `tollbook credit reload`: packs that the customer is charged for."""

import argparse
import json

from reporter.credit.reloads import Rule
from reporter.periods import iso
from tollbook.accounts import buying
from tollbook.accounts.credits import MAX_AMOUNT
from tollbook.catalog import money
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError

_LATER = "The credit is granted once it is paid"
_OUTCOMES = {
    "granted": "Invoice {invoice} for {total} is paid. {who} got {credit} of credit{until}.",
    "unchanged": "Nothing more was charged: {who} already bought {pack} as {id}, on invoice "
    "{invoice}. To buy another, give a new --id.",
    "invoiced": f"{{who}} was sent invoice {{invoice}} for {{total}}. {_LATER}: {{link}}",
    "processing": f"The payment of invoice {{invoice}} for {{total}} is under way. {_LATER}.",
    "declined": "Invoice {invoice} for {total} could not be charged to {who}. Run this again to "
    f"retry, or give the customer the link. {_LATER}: {{link}}",
    "needs_customer": "The bank wants {who} to confirm the payment of invoice {invoice} for "
    f"{{total}}. Give the customer the link. {_LATER}: {{link}}",
}


def buy(args: argparse.Namespace) -> int:
    with Deployment.open(args.stack) as deployed:
        currency = deployed.manifest["plan"]["currency"]
        bought = buying.buy(deployed, args.organization, args.pack, args.id)
    purchase, total = bought.purchase, bought.purchase.invoice["total"]
    expires = purchase.expires_at and iso(purchase.expires_at)
    result = {
        "id": purchase.order,
        "organization": args.organization,
        "customer": bought.customer,
        "pack": purchase.pack,
        "price": str(purchase.price),
        "total": str(total),
        "credit": str(purchase.kept[1]),
        "currency": currency,
        "expires_at": expires,
        "stripe_invoice_id": purchase.id,
        "link": purchase.link,
        "status": bought.status,
    }
    words = result | {
        "who": args.organization,
        "invoice": purchase.name,
        "total": money.show(total, currency),
        "credit": money.show(purchase.kept[1], currency),
        "until": f", until {expires}" if expires else "",
    }
    print(json.dumps(result, indent=2) if args.json else _OUTCOMES[bought.status].format(**words))
    return int(bought.status in ("declined", "needs_customer"))


def reload(args: argparse.Namespace) -> int:
    terms = {"PACK": args.pack, "--below": args.below, "--monthly-cap": args.monthly_cap}
    lacking = [name for name, value in terms.items() if value is None]
    if args.off and len(lacking) < len(terms):
        raise TollbookError("--off takes no pack and no amounts.")
    if 0 < len(lacking) < len(terms):
        raise TollbookError(
            f"A reload needs {' and '.join(lacking)}, as in `tollbook credit reload ORG starter "
            "--below 20 --monthly-cap 500`."
        )
    with Deployment.open(args.stack) as deployed:
        currency = deployed.manifest["plan"]["currency"]
        if lacking and not args.off:
            found = buying.reloading(deployed, args.organization)
        else:
            amounts = (_amount(flag, terms[flag], currency) for flag in list(terms)[1:])
            rule = None if args.off else Rule(args.pack, next(amounts), next(amounts))
            found = buying.set_reload(deployed, args.organization, rule)
    print((_as_json if args.json else _as_text)(args.organization, found, currency))
    return 0


def _amount(flag: str, text: str, currency: str) -> int:
    try:
        amount = int(money.parse_amount(text, currency))
    except TollbookError as error:
        raise TollbookError(f"{flag}: {error}") from None
    if not 0 < amount <= MAX_AMOUNT:
        raise TollbookError(f"{flag} must be above zero and at most {MAX_AMOUNT:,} minor units.")
    return amount


def _as_json(organization: str, found: buying.Reloading, currency: str) -> str:
    rule, hold = found.rule, found.hold
    result = {
        "organization": organization,
        "customer": found.customer,
        "pack": rule and rule.pack,
        "below": rule and str(rule.below),
        "monthly_cap": rule and str(rule.monthly_cap),
        "this_month": str(found.this_month),
        "currency": currency,
        "status": hold.reason if hold else "on" if rule else "off",
        "link": (hold and hold.link) or None,
    }
    return json.dumps(result, indent=2)


def _as_text(organization: str, found: buying.Reloading, currency: str) -> str:
    if not (rule := found.rule):
        return f"Reloads are off for {organization} ({found.customer})."
    below, cap, used = (
        money.show(each, currency) for each in (rule.below, rule.monthly_cap, found.this_month)
    )
    return (
        f"{organization} ({found.customer}) buys {rule.pack} whenever its balance is below "
        f"{below}, for at most {cap} a month before tax. This month: {used}."
    ) + (f"\n{found.hold.message}" if found.hold else "")
