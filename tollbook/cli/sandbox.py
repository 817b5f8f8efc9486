"""`tollbook sandbox`: run a command against local stand-ins for Stripe and Cloudflare."""

import argparse
import json
import os
import re
import sys
from datetime import UTC, datetime
from pathlib import Path

import httpx

from reporter.periods import iso
from tollbook.catalog import moments
from tollbook.catalog.usage import Usage
from tollbook.demo.gateway import data_point, file_points
from tollbook.errors import TollbookError
from tollbook.sandbox import foreground, processes
from tollbook.sandbox.engine.workspace import Workspace, find_project
from tollbook.sandbox.session import Session, session
from tollbook.sandbox.stripe.payment_methods import WORKS
from tollbook.usage.cells import parse_count

_INSIDE = "TOLLBOOK_SANDBOX"
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_LAST_MOMENT = 4_102_444_800  # the year 2100: Analytics Engine's times have 32 bits


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] [-- COMMAND ...]"
    parser.epilog = "The options act in the order shown, and then the command runs."
    add = parser.add_argument
    add("--reset", action="store_true", help="start again with empty accounts")
    add("--now", metavar="DATE", help="set the clock; only a new sandbox can start in the past")
    add("--customer", metavar="NAME", help="create a customer with a card, and print its id")
    add(
        "--request",
        nargs=5,
        metavar=("ORG", "PROVIDER", "MODEL", "INPUT", "OUTPUT"),
        help="log one request with these token counts, now",
    )
    add("--usage", type=Path, metavar="FILE", help="log a file's requests, each at its own time")
    add("--advance", metavar="TIME", help="move the clock forward: 90s, 30m, 2h or 31d")
    add("--cron", action="store_true", help="run the deployed reporter until it has caught up")
    add("words", nargs=argparse.REMAINDER, metavar="COMMAND", help="such as pulumi up, or a shell")


def run(args: argparse.Namespace) -> int:
    command = args.words[1:] if args.words[:1] == ["--"] else args.words
    options = (args.now, args.customer, args.request, args.usage, args.advance)
    if not (command or args.reset or args.cron or any(each is not None for each in options)):
        raise TollbookError(
            "Give the sandbox a command, as in `tollbook sandbox -- pulumi preview`, or see --help."
        )
    now = None if args.now is None else _moment(args.now)
    seconds = None if args.advance is None else _duration(args.advance)
    points = file_points(args.usage, _say) if args.usage else []
    request = _request(*args.request) if args.request else None
    directory = Path(os.environ.get(_INSIDE) or find_project(Path.cwd()) / ".sandbox")
    with processes.interrupt_on_termination(), session(directory, reset=args.reset, now=now) as box:
        if args.reset:
            _say("The sandbox is empty again.")
        if now is not None:
            _move_clock(box, now)
        if args.customer is not None:
            print(_create_customer(box, args.customer), flush=True)
        if request:
            box.ask("write", [{**data_point(request), "timestamp": None}])
            _say(f"Logged 1 request at {iso(box.ask('clock'))}.")
        if args.usage:
            _write(box, points)
        if seconds is not None:
            _move_clock(box, box.ask("clock") + seconds)
        if args.cron and not _catch_up(box):
            return 1
        if not command:
            return 0
        settings = {**box.ask("settings"), _INSIDE: str(directory)}
        return foreground.run(command, Workspace(directory).environment(settings, Path.cwd()))


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _moment(text: str) -> int:
    moment = int(moments.parse_moment(text).timestamp())
    if not 0 < moment < _LAST_MOMENT:
        raise TollbookError(f"--now {text}: the sandbox's clock runs from 1970 to 2099.")
    return moment


def _duration(text: str) -> int:
    if not re.fullmatch(r"(\d{1,9}[smhd])+", text):
        raise TollbookError(f"--advance {text}: write a number and a unit, as in 30m, 2h or 31d.")
    return sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"(\d+)(\w)", text))


def _request(organization: str, provider: str, model: str, *counts: str) -> Usage:
    try:
        tokens_in, tokens_out = (parse_count(None, count) for count in counts)
    except TollbookError as error:
        raise TollbookError(f"--request: {error}") from None
    return Usage(datetime.now(UTC), organization, provider, model, tokens_in, tokens_out)


def _move_clock(box: Session, moment: int) -> None:
    if moment < (now := box.ask("clock")):
        raise TollbookError(
            f"The sandbox's clock shows {iso(now)}, and only moves forward. Add --reset to start "
            "again at an earlier time."
        )
    if moment >= _LAST_MOMENT:
        raise TollbookError("The sandbox's clock ends with the year 2099.")
    _say(f"The sandbox's clock shows {iso(box.ask('clock', moment))}.")


def _create_customer(box: Session, name: str) -> str:
    key = {"Authorization": f"Bearer {box.ask('settings')['STRIPE_API_KEY']}"}
    card = {"payment_method": WORKS, "invoice_settings[default_payment_method]": WORKS}
    fields = {"name": name, **card}
    reply = httpx.post(f"{box.url}/v1/customers", data=fields, headers=key, trust_env=False)
    if reply.is_error:
        raise TollbookError(f"--customer: {reply.json()['error']['message']}")
    return str(reply.json()["id"])


def _write(box: Session, points: list[dict[str, int]]) -> None:
    box.ask("write", points)
    if not points:
        _say("The file has no requests.")
        return
    times = [point["timestamp"] for point in points]
    _say(
        f"Logged {len(points):,} requests from {iso(min(times))} to {iso(max(times))}. "
        f"The sandbox's clock shows {iso(box.ask('clock'))}."
    )


def _catch_up(box: Session) -> bool:
    while True:
        lines = box.ask("cron")
        for line in lines:
            print(json.dumps(line), flush=True)
        if not all(line.get("ok") for line in lines):
            return False
        if not lines[0].get("more"):
            return True
