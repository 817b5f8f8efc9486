"""`tollbook add`: add a model from the upstream catalogue."""

import argparse

from tollbook.cli.check import rates_arguments
from tollbook.render.document import Block, Code, Paragraph
from tollbook.review import adding, diff_json, formats
from tollbook.review.diff_report import refusal
from tollbook.review.folder import Folder
from tollbook.review.upstream import Upstream


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="PROVIDER/MODEL", help="its exact name, as in openai/o3")
    rates_arguments(parser)
    formats.arguments(parser)


def run(args: argparse.Namespace) -> int:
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
    advice = "Upstream calls its prices estimates: check them with the provider."
    if "cached_input:" in addition.yaml:
        advice += " See that input_includes_cached matches what your gateway logs."
    if addition.unmetered:
        advice += f" Upstream also lists {', '.join(addition.unmetered)}, which will not be billed."
    blocks: list[Block] = [Paragraph(outcome, strong=True), Code(addition.yaml, "yaml")]
    blocks += [Paragraph(advice), *refusal(violations, "The guards would block this")]
    data = {
        "written": [] if refused else [addition.file],
        "yaml": addition.yaml,
        "unmetered": addition.unmetered,
        "blocked": [diff_json.violation(each) for each in violations],
    }
    formats.show(args.format, lambda: blocks, lambda: data)
    return int(refused)
