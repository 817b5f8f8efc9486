"""`tollbook add`: add a model, or those of a usage file, from the upstream catalogue."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path

from reporter.rating.kinds import DETAILS
from tollbook.cli import usage_options
from tollbook.cli.check import rates_arguments
from tollbook.render.document import Block, Bullets, Code, Paragraph, Table, count
from tollbook.review import adding, adding_logged, diff_json, formats
from tollbook.review.diff_report import refusal
from tollbook.review.folder import Folder
from tollbook.review.upstream import Upstream
from tollbook.usage.reading import UsageFile

_ESTIMATES = "Upstream calls its prices estimates: check them with the provider."
_HELD = (
    "These models have rates, but some of their usage in the file will be held. Write a missing "
    "price from the provider's price list: a variant under the model's `variants`, as in "
    "`flex: -50%`, and a count under its `counts`, as in `web_search: 10 per 1K`."
)
_COLUMNS = "Some of these prices need a column of their own: `pulumi preview` names any you lack."


def arguments(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "model", nargs="?", metavar="PROVIDER/MODEL", help="its exact name, as in openai/o3"
    )
    what.add_argument(
        "--from", dest="usage", type=Path, metavar="FILE", help="every model in this usage file"
    )
    usage_options.arguments(parser)
    rates_arguments(parser)
    formats.arguments(parser)


def run(args: argparse.Namespace) -> int:
    file = usage_options.usage_file(args.usage, args)
    return _add_logged(file, args) if file else _add_one(args)


def _add_one(args: argparse.Namespace) -> int:
    folder, upstream = Folder(args.rates, args.at), Upstream()
    addition = adding.draft(folder, upstream, args.model)
    edited = {addition.file: addition.content}
    violations = folder.violations(edited)
    refused = any(each.guard == "plausible" for each in violations)
    if refused:
        outcome = f"{args.model} was not added: its price in {upstream.name} is implausible."
    else:
        folder.save(edited)
        outcome = f"Added {args.model} to {addition.file}, from {upstream.name}."
    advice = _ESTIMATES
    if "cached_input:" in addition.yaml:
        advice += " See that input_includes_cached matches what your gateway logs."
    if re.search(rf"\b(variants|counts|{'|'.join(DETAILS)}):", addition.yaml):
        advice += f" {_COLUMNS}"
    blocks: list[Block] = [Paragraph(outcome, strong=True), Code(addition.yaml, "yaml")]
    blocks += [Paragraph(advice), *refusal(violations, "The guards would block this")]
    data = {
        "written": [] if refused else [addition.file],
        "yaml": addition.yaml,
        "unmetered": [],
        "blocked": [diff_json.violation(each) for each in violations],
    }
    formats.show(args.format, lambda: blocks, lambda: data)
    return int(refused)


def _add_logged(file: UsageFile, args: argparse.Namespace) -> int:
    folder, upstream = adding_logged.open_folder(args.rates, args.at), Upstream()
    reading = file.read(folder.catalog)
    result = adding_logged.draft(folder, upstream, adding_logged.logged_models(reading))
    held = adding_logged.still_held(folder, result, file)
    plans = []
    if result.edited:
        plans = [name for name in folder.files if not Path(name).exists()]
        folder.save(result.edited)
    written = [*plans, *sorted(result.edited)]

    def blocks() -> Iterator[Block]:
        yield Paragraph(" ".join([reading.summary, *file.table.unread.values()]))
        outcome = f"Added {count(len(result.added), 'model')} from {upstream.name}"
        if result.already:
            outcome += f"; {result.already:,} had rates already"
        if written:
            outcome += f". Wrote {', '.join(written)}"
        yield Paragraph(f"{outcome}.", strong=True)
        if result.added:
            rows = [
                [each.subject, ", ".join(each.names), "an alias" if each.priced else "its prices"]
                for each in result.added
            ]
            yield Table(["Model", "In the file as", "Added"], rows)
            yield Paragraph(_ESTIMATES)
        if plans:
            yield Paragraph(f"The plan has no markup yet: set yours in {plans[0]}.")
        if result.prepriced:
            yield Paragraph("It has `billing: prepriced`, as a rate card cannot hold these models.")
        if result.skipped:
            yield Paragraph(
                "These were not added. Their usage is held until you write their rates:"
            )
            yield Bullets([f"{p}/{model}: {why}." for (p, model), why in result.skipped.items()])
        if held:
            yield Paragraph(_HELD)
            rows = [[f"{n.provider}/{n.model}", n.why, f"{n.requests:,}"] for n in held]
            yield Table(["Model", "Reason", "Requests"], rows)
        yield from refusal(result.violations, "The guards would block this")
        yield Paragraph("Next, `tollbook quote --usage FILE` shows what each customer would pay.")

    data = {
        "source": reading.as_data()["source"],
        "unread": list(file.table.unread.values()),
        "written": written,
        "added": [
            {
                "provider": each.provider,
                "model": each.id,
                "logged_as": each.names,
                "alias_only": each.priced,
                "unmetered": [],
            }
            for each in result.added
        ],
        "already_priced": result.already,
        "skipped": [
            {"provider": provider, "model": model, "reason": why}
            for (provider, model), why in result.skipped.items()
        ],
        "held": [each._asdict() for each in held],
        "blocked": [diff_json.violation(each) for each in result.violations],
    }
    formats.show(args.format, lambda: list(blocks()), lambda: data)
    return int(bool(result.skipped))
