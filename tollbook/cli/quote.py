"""`tollbook quote`: price one request, or a usage file."""

import argparse
import json
import re
import textwrap
from decimal import Decimal
from pathlib import Path

from reporter.rating.kinds import DETAILS, KINDS
from reporter.rating.variants import variant_of
from tollbook.catalog import Catalog, Model, load, money, pricing, quoting, units
from tollbook.catalog.faults import closest, quoted
from tollbook.catalog.usage import Usage
from tollbook.cli import usage_options
from tollbook.cli.check import rates_arguments
from tollbook.errors import TollbookError
from tollbook.usage.cells import parse_features

_WIDTH = 100
_ABSURD = 10**22  # minor units
_QUANTITIES = {
    "input": "input tokens, as the gateway logs them: 1200, 200K or 1.5M",
    "output": "output tokens",
    "cached_input": "tokens read from a prompt cache",
    "cache_write": "tokens written to a prompt cache",
    "compute": "hardware time: seconds, or with a unit, as in 90s, 5min or 2h",
    "audio": "audio time",
    "characters": "characters",
    "requests": "how many such requests (default: 1)",
}


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: tollbook quote openai/gpt-4o --input 800K --output 200K"
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("model", nargs="?", metavar="PROVIDER/MODEL", help="price one request")
    what.add_argument("--usage", type=Path, metavar="FILE", help="price a usage file or an export")
    request = parser.add_argument_group("one request")
    for measure, meaning in _QUANTITIES.items():
        request.add_argument(_flag(measure), metavar="N", help=meaning)
    request.add_argument(
        "--feature", action="append", default=[], metavar="NAME", help="an add-on; may be repeated"
    )
    request.add_argument("--variant", default="", metavar="NAME", help="such as batch or priority")
    request.add_argument("--plan", default="", metavar="NAME", help="at this plan's prices")
    request.add_argument(
        "--count", action="append", default=[], metavar="NAME=N", help="as in web_search=3"
    )
    details = parser.add_argument_group("of its tokens, how many are")
    for name in DETAILS:
        details.add_argument(_flag(name), metavar="N", help=KINDS[name].meaning)
    usage_options.arguments(parser)
    rates_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with money in minor units")


def run(args: argparse.Namespace) -> int:
    if args.usage and not args.rates.exists():
        raise TollbookError(
            f"{args.rates}: there are no rates here. `tollbook add --from FILE` writes them for "
            "the models in a usage file."
        )
    catalog = load(args.rates, args.at)
    flags = *_QUANTITIES, *DETAILS, "feature", "variant", "count", "plan"
    if args.usage and any(getattr(args, flag) for flag in flags):
        raise TollbookError("--usage takes its quantities from the file: remove the other flags")
    file = usage_options.usage_file(args.usage, args)
    reading = file.read(catalog) if file else None
    bill = pricing.price_usage(catalog, reading) if reading else _one_request(catalog, args)
    if bill.amount >= _ABSURD:
        item = max(bill.lines, key=lambda line: line.amount).item
        raise TollbookError(
            f"{item.place}: {item.provider}/{item.model} at {item.display} comes to more than any "
            "invoice could: check the price, its unit and the quantity"
        )
    if args.json:
        about = reading.as_data() if reading else {}
        print(json.dumps(quoting.as_data(catalog, bill) | about, indent=2))
    elif reading:
        sections = [_wrapped(reading.summary), quoting.as_text(catalog, bill)]
        if any(held.reason == "unknown_model" for held in bill.unpriced):
            sections.append(
                "`tollbook add --from FILE` writes rates for the models that lack them."
            )
        if sentences := reading.sentences():
            sections.append("\n".join(["Notes", *(_wrapped(each, "- ") for each in sentences)]))
        print("\n\n".join(sections))
    else:
        print(quoting.as_text(catalog, bill))
    return 0


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _one_request(catalog: Catalog, args: argparse.Namespace) -> pricing.Bill:
    names = [catalog.plan.key.lower(), *catalog.plans]
    if args.plan and args.plan.lower() not in names:
        raise TollbookError(
            f"--plan: there is no plan {quoted(args.plan)}, only {', '.join(names)}"
        )
    model = _find(catalog.of(args.plan.lower()), args.model)
    given = {measure: _quantity(measure, getattr(args, measure)) for measure in _QUANTITIES}
    usage = Usage(
        catalog.at,
        "",
        model.provider,
        model.id,
        input_tokens=given["input"],
        output_tokens=given["output"],
        compute_seconds=Decimal(given["compute"]) / 1000,
        cached_input_tokens=given["cached_input"],
        cache_write_tokens=given["cache_write"],
        audio_seconds=Decimal(given["audio"]) / 1000,
        characters=given["characters"],
        features=parse_features(",".join(args.feature)),
        variant=variant_of(args.variant),
        more=tuple(_more(args).items()),
        plan=args.plan,
    )
    times = 1 if args.requests is None else given["requests"]
    bill = pricing.price_usage(catalog, [usage], times=times)
    if bill.unpriced or not bill.lines:
        if not bill.unpriced:
            cause = "nothing to price: give a quantity, such as --input 1000 or --audio 90s"
        elif bill.unpriced[0].detail == pricing.OVERCACHED:
            cause = "its input count includes cached tokens, so --input must be at least their sum"
        else:
            cause = quoting.why(bill.unpriced[0])
        prices = "".join(f"\n  {item.measure}: {item.display}" for item in model.items)
        raise TollbookError(f"{model.provider}/{model.id}: {cause}. Its prices are:{prices}")
    return bill


def _more(args: argparse.Namespace) -> dict[str, int]:
    more = {name: _quantity(name, getattr(args, name)) for name in DETAILS}
    for text in args.count:
        name, _, number = text.partition("=")
        if not number:
            raise TollbookError(f"--count {quoted(text)}: write NAME=N, as in web_search=3")
        more[name] = more.get(units.parse_count_name(name), 0) + _quantity("count", number)
    return {name: number for name, number in more.items() if number}


def _find(catalog: Catalog, name: str) -> Model:
    provider, _, rest = name.partition("/")
    if model := catalog.find(provider, rest):
        return model
    known = {f"{m.provider}/{n}": m for m in catalog.models for n in (m.id, *m.aliases)}
    named = [full for full in known if full.partition("/")[2] == name]
    if len(named) == 1:
        return known[named[0]]
    guess = " or ".join(named) or closest(name, known)
    advice = f"did you mean {guess}?" if guess else "`tollbook sheet` lists the models"
    raise TollbookError(f"{quoted(name)} has no price on {catalog.at:%Y-%m-%d}: {advice}")


def _flag(measure: str) -> str:
    return f"--{measure.replace('_', '-')}"


def _quantity(measure: str, text: str | None) -> int:
    """Single units: tokens, milliseconds, characters or requests."""
    if text is None or text == "0":
        return 0
    unit = units.unit_of(measure)
    try:
        if unit == "millisecond" and not re.search("[A-Za-z]", text):
            return units.parse_quantity(f"{money.parse_number(text):f} seconds", unit).size
        return units.parse_quantity(text, unit, bare=True).size
    except TollbookError as error:
        raise TollbookError(f"{_flag(measure)}: {error}") from None
