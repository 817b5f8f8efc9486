"""`tollbook sync`: compare our prices with the upstream catalogue, and take its numbers."""

import argparse
from collections.abc import Iterator
from decimal import Decimal

from tollbook.catalog import moments, money
from tollbook.catalog.terms import label, percent, ratio
from tollbook.cli.check import rates_arguments
from tollbook.render.document import Block, Bullets, Heading, Paragraph, Table, count
from tollbook.review import diff_json, formats
from tollbook.review.diff_report import refusal
from tollbook.review.folder import Folder
from tollbook.review.sync import Comparison, Difference, compare
from tollbook.review.trees import written_number
from tollbook.review.upstream import Upstream


def arguments(parser: argparse.ArgumentParser) -> None:
    rates_arguments(parser)
    parser.add_argument("--write", action="store_true", help="put upstream's prices in the files")
    formats.arguments(parser)


def run(args: argparse.Namespace) -> int:
    folder = Folder(args.rates, args.at)
    result = compare(folder, Upstream())
    if args.write:
        folder.save(result.edited)
    formats.show(
        args.format, lambda: list(_blocks(result, args.write)), lambda: _json(result, args.write)
    )
    left = [each for each in result.differences if each.obstacle or not args.write]
    return 1 if left or result.conflicts else 0


def _blocks(result: Comparison, write: bool) -> Iterator[Block]:
    differences = result.differences
    among = f"{result.source}, over {count(result.compared, 'model')}"
    if differences:
        verb = "differs" if len(differences) == 1 else "differ"
        yield Paragraph(f"{count(len(differences), 'price')} {verb} from {among}.", strong=True)
        header = ["Model", "Usage", "From", "Ours", "Upstream", "Change", "Where"]
        yield Table(header, [_cells(each) for each in differences], (3, 4, 5))
    else:
        yield Paragraph(f"No price differs from {among}.", strong=True)
    if taken := sum(each.obstacle is None for each in differences):
        done = f"Wrote {count(taken, 'price')} to {', '.join(result.edited)}."
        todo = f"tollbook sync --write takes {count(taken, 'price')}."
        caution = "Upstream calls its prices estimates: check them with the provider."
        yield Paragraph(f"{done if write else todo} {caution}")
    by_hand = [(e.subject, f"{label(e.measure)}: {e.obstacle}") for e in differences if e.obstacle]
    if by_hand := [*by_hand, *result.conflicts]:
        yield Heading("To settle by hand")
        yield Bullets([f"{subject}: {text}" for subject, text in by_hand])
    yield from refusal(result.violations, "The guards would block this")
    if result.skipped:
        reasons: dict[str, list[str]] = {}
        for subject, reason in result.skipped:
            reasons.setdefault(reason, []).append(subject)
        yield Heading("Not compared")
        yield Bullets([f"{reason}: {', '.join(names)}" for reason, names in reasons.items()])


def _cells(each: Difference) -> list[str]:
    moved = ratio(each.ours or Decimal(0), each.upstream)
    change = "was free" if moved is None else percent(moved)
    return [
        each.subject,
        f"{label(each.measure)}, per {each.written.per_label}",
        moments.label(each.starts) if each.starts else "now",
        "-" if each.ours is None else f"${written_number(each.ours)}",
        f"${written_number(each.upstream)}",
        "missing" if each.ours is None else change,
        str(each.written.place),
    ]


def _json(result: Comparison, write: bool) -> dict[str, object]:
    return {
        "source": result.source,
        "compared": result.compared,
        "differences": [
            {
                "provider": each.model.provider,
                "model": each.model.id,
                "measure": each.measure,
                "from": each.starts and moments.label(each.starts),
                "per": each.written.per_label,
                "ours": None if each.ours is None else money.plain(each.ours * 100),
                "upstream": money.plain(each.upstream * 100),
                "place": str(each.written.place),
                "obstacle": each.obstacle,
            }
            for each in result.differences
        ],
        "conflicts": [{"model": name, "reason": text} for name, text in result.conflicts],
        "skipped": [{"model": name, "reason": text} for name, text in result.skipped],
        "blocked": [diff_json.violation(each) for each in result.violations],
        "written": list(result.edited) if write else [],
    }
