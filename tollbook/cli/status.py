"""`tollbook status`: how far the reporter has read, and what is waiting, held or owed."""

import argparse
import json
from typing import Any

from reporter.ledger.store import Ledger
from reporter.periods import HOUR, MINUTE, iso
from reporter.watching.status import status
from tollbook import deployment
from tollbook.books.period import label
from tollbook.render.document import Block, Bullets, Heading, Paragraph, Table, as_text, count
from tollbook.render.owed import owed_blocks

SHOWN = 20
RECENT = 7 * 24 * HOUR


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print it as JSON")
    deployment.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    with deployment.Deployment.open(args.stack) as deployed:
        found = _gather(deployed)
    print(json.dumps(found, indent=2) if args.json else as_text(_blocks(found)))
    return 1 if found["problems"] or found["held"] or found["owed"] else 0


def _gather(deployed: deployment.Deployment) -> dict[str, Any]:
    ledger, now = Ledger(deployed.db, ""), deployed.now()
    standing = deployed.run(status(ledger))
    last = json.loads(deployed.run(ledger.state()).get("last_run", "{}"))
    settings = deployed.manifest["settings"]
    alerts = deployed.query(
        """SELECT cause, message, raised_at FROM alerts WHERE cause NOT GLOB 'standing:held:*'
           AND cause NOT GLOB 'standing:owed:*'
           AND (cause GLOB 'standing:*' OR raised_at > ?) ORDER BY raised_at DESC, cause""",
        now - RECENT,
    )
    problems = [row["message"] for row in alerts if row["cause"].startswith("standing:")]
    silent = now - max(last.get("at", 0), deployed.manifest["published_at"])
    if not settings["paused"] and silent > 3 * settings["interval_minutes"] * MINUTE:
        problems.insert(0, f"The reporter has not finished a run for {_duration(silent)}.")
    return {
        "stack": deployed.stack,
        "paused": settings["paused"],
        "catalog": deployed.history.versions[deployed.history.index(now)],
        "last_run": iso(last["at"]) if last else None,
        "cursor": iso(standing.cursor) if standing.cursor else None,
        "lag_seconds": now - standing.cursor if standing.cursor else None,
        "pending": standing.pending,
        "in_doubt": standing.in_doubt,
        "held": standing.held,
        "holds": [{**group._asdict(), "advice": group.explanation} for group in standing.groups],
        "currency": deployed.manifest["plan"]["currency"],
        "owed": [
            {
                "organization": owed.organization,
                "customer": owed.customer,
                "period": label(deployed.manifest["plan"]["interval"], owed.period),
                "period_start": iso(owed.period),
                "amount": str(owed.amount),
            }
            for owed in standing.owed
        ],
        "problems": problems,
        "alerts": [
            {"at": iso(row["raised_at"]), "message": row["message"]}
            for row in alerts
            if not row["cause"].startswith("standing:")
        ],
    }


def _blocks(found: dict[str, Any]) -> list[Block]:
    read = "nothing yet"
    if found["cursor"]:
        read = f"{found['cursor']} ({_duration(found['lag_seconds'])} ago)"
    doubt = f", {found['in_doubt']:,} being checked against Stripe" if found["in_doubt"] else ""
    blocks: list[Block] = [
        Table(
            ("Stack", found["stack"] + (" (paused)" if found["paused"] else "")),
            [
                ("Prices", found["catalog"]),
                ("Last run", found["last_run"] or "none yet"),
                ("Read up to", read),
                ("Pending", count(found["pending"], "row") + doubt),
                ("Held", count(found["held"], "row")),
            ],
        )
    ]
    if found["problems"]:
        blocks += [Heading("Problems"), Bullets(found["problems"])]
    if holds := found["holds"]:
        rows = [
            (h["organization"], f"{h['provider']}/{h['model']}"[:60], f"{h['rows']:,}", h["reason"])
            for h in holds[:SHOWN]
        ]
        blocks += [Heading("Held"), Table(("Organization", "Model", "Rows", "Reason"), rows, (2,))]
        if len(holds) > SHOWN:
            blocks.append(Paragraph("These are the largest: --json lists more."))
        blocks.append(Bullets(sorted({f"{h['reason']}: {h['advice']}." for h in holds})))
    if found["owed"]:
        blocks += [Heading("Owed"), *owed_blocks(found["owed"], found["currency"])]
    if alerts := found["alerts"]:
        lines = [f"{alert['at']} {alert['message']}" for alert in alerts[:SHOWN]]
        blocks += [Heading(f"{count(len(alerts), 'alert')} in the last 7 days"), Bullets(lines)]
    return blocks


def _duration(seconds: int) -> str:
    if seconds < 2 * HOUR:
        return count(seconds // MINUTE, "minute")
    return count(seconds // HOUR, "hour")
