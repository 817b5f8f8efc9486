"""`tollbook check`: validate the rate files."""

import argparse
import json
import os
from datetime import datetime
from pathlib import Path

from tollbook.catalog import Item, guards, load, moments, money, schema
from tollbook.errors import TollbookError
from tollbook.render.document import count


def rates_arguments(parser: argparse.ArgumentParser) -> None:
    """`--rates` and `--at`, for `load(args.rates, args.at)`."""
    parser.add_argument(
        "--rates",
        type=Path,
        default=Path(os.getenv("TOLLBOOK_RATES") or "rates"),
        metavar="DIR",
        help="the folder of rate files (default: rates)",
    )
    parser.add_argument(
        "--at", type=_moment, metavar="DATE", help="use the prices of this date (default: now)"
    )


def _moment(text: str) -> datetime:
    try:
        return moments.parse_moment(text)
    except TollbookError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def arguments(parser: argparse.ArgumentParser) -> None:
    rates_arguments(parser)
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print the compiled prices as JSON")
    output.add_argument("--schema", action="store_true", help="print the JSON Schema for editors")


def run(args: argparse.Namespace) -> int:
    if args.schema:
        print(schema.PATH.read_text("utf-8"), end="")
        return 0
    catalog = load(args.rates, args.at)
    plan = catalog.plan
    odd = (each for each in guards.check(None, catalog) if each.guard == "plausible")
    notes = [*catalog.notes, *(f"{each.place}: {each}" for each in odd)]
    if args.json:
        result = {
            "items": [_item(item) for item in catalog.items],
            "currency": plan.currency,
            "billing": plan.billing,
            "upcoming": [moments.label(moment) for moment in catalog.upcoming],
            "notes": notes,
            "plans": {name: list(map(_item, own.items)) for name, own in catalog.plans.items()},
        }
        print(json.dumps(result, indent=2))
        return 0
    providers = {model.provider for model in catalog.models}
    print(
        f"{args.rates} is valid: {count(len(catalog.items), 'price')} for "
        f"{count(len(catalog.models), 'model')} from {count(len(providers), 'provider')}, "
        f"in {plan.currency}."
    )
    if catalog.plans:
        print(f"Its plans are {plan.key} (the default), {', '.join(catalog.plans)}.")
    if catalog.upcoming:
        print(f"Prices change on {', '.join(map(moments.label, catalog.upcoming))}.")
    for note in notes:
        print(f"Note: {note}")
    return 0


def _item(item: Item) -> dict[str, object]:
    data: dict[str, object] = {
        "provider": item.provider,
        "model": item.model,
        "measure": item.measure,
        "unit_amount": money.plain(item.unit_amount),
        "unit": item.unit,
        "price": item.display,
    }
    if item.tiers:
        data["tiering"] = item.tiering
        data["tiers"] = [
            {"up_to": tier.up_to, "unit_amount": money.plain(tier.unit_amount)}
            for tier in item.tiers
        ]
    if item.package:
        data["package"] = item.package
    return data
