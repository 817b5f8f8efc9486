"""`tollbook report`: the Worker's own reporter, run from this machine against the real ledger."""

import argparse
import json
import sys
from dataclasses import replace
from decimal import Decimal
from typing import Any

from reporter.budget import Limits
from reporter.periods import DAY, iso
from reporter.run import report
from tollbook import deployment
from tollbook.catalog import moments, money
from tollbook.errors import TollbookError
from tollbook.rehearsal import rehearse
from tollbook.render.document import Block, Paragraph, Table, as_text, count

# Over HTTP, D1 and Analytics Engine share the API's limit of 1,200 calls in five minutes.
LIMITS = Limits(queries=600, analytics_queries=500, rows=100_000)
SHOWN = 50


def arguments(parser: argparse.ArgumentParser) -> None:
    how = parser.add_mutually_exclusive_group()
    how.add_argument(
        "--dry-run", action="store_true", help="show what would be sent, and write nothing"
    )
    how.add_argument(
        "--reread", metavar="DATE", help="first have this UTC day read again, for late rows"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    deployment.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with deployment.Deployment.open(args.stack) as deployed:
        manifest, settings = deployed.manifest, deployed.settings
        services = replace(
            deployed.services(),
            webhook_url=settings.alert_webhook_url,
            customer_alert_url=settings.customer_alert_url,
            customer_alert_secret=settings.customer_alert_secret,
            limits=LIMITS,
        )
        if args.dry_run:
            line = deployed.run(rehearse(manifest, replace(services, webhook_url=None)))
        elif manifest["settings"]["paused"]:
            raise TollbookError(
                "The reporter is paused. Use --dry-run, or set tollbook:paused to false and run "
                "`pulumi up`."
            )
        else:
            if args.reread:
                _reread(deployed, args.reread)
            line = deployed.run(report(manifest, services))
    if args.json:
        print(json.dumps(line, indent=2))
    else:
        currency = manifest["plan"]["currency"]
        print(as_text(_rehearsed(line, currency)) if args.dry_run else _ran(line))
        for message in (*line["warnings"], *line["errors"]):
            print(message, file=sys.stderr)
    return 0 if line["ok"] else 1


def _reread(deployed: deployment.Deployment, date: str) -> None:
    try:
        day = int(moments.parse_moment(date).timestamp()) // DAY * DAY
    except TollbookError as error:
        raise TollbookError(f"--reread: {error}") from None
    sql = "UPDATE windows SET due_at = start WHERE start >= ? AND start < ? RETURNING start"
    if not deployed.query(sql, day, day + DAY):
        raise TollbookError(f"--reread: the reporter has no windows on {iso(day)[:10]}.")


def _ran(line: dict[str, Any]) -> str:
    if "skipped" in line:
        return f"Nothing was done: {line['skipped']}."
    text = f"Read {count(line['read'], 'new row')} and sent {count(line['sent'], 'event')}."
    if line["pending"] is not None:
        text += f" {line['pending']:,} pending, {line['held']:,} held."
    if line["cursor"]:
        text += f" Usage is read up to {line['cursor']}."
    return text + (" There is more: run it again." if line["more"] else "")


def _rehearsed(line: dict[str, Any], currency: str) -> list[Block]:
    events = line["events"]
    with money.exact():
        total = sum((Decimal(event["amount"]) for event in events), Decimal(0))
    summary = (
        f"Dry run: it would send {count(len(events), 'event')} worth "
        f"{money.show(total, currency)}, with {count(line['held'], 'row')} held."
    )
    blocks: list[Block] = [Paragraph(summary + (" More would follow." if line["more"] else ""))]
    if events:
        rows = [
            (
                event["timestamp"],
                event["organization"],
                f"{event['provider']}/{event['model']}",
                event["measure"],
                f"{event['quantity']:,}",
                money.show(Decimal(event["amount"]), currency, exact=True),
            )
            for event in events[:SHOWN]
        ]
        header = ("Time", "Organization", "Model", "Measure", "Quantity", "Amount")
        blocks.append(Table(header, rows, (4, 5)))
    if len(events) > SHOWN:
        blocks.append(Paragraph(f"{len(events) - SHOWN:,} more: --json lists them all."))
    if line["holds"]:
        held = [
            (h["organization"], f"{h['provider']}/{h['model']}"[:60], h["reason"])
            for h in line["holds"][:SHOWN]
        ]
        blocks.append(Table(("Held for", "Model", "Reason"), held))
    return blocks
