"""The `tollbook` command. Each subcommand is a module with `arguments(parser)` and `run(args)`.

Exit 0: fine. 1: a finding. 2: bad input.
"""

import argparse
import importlib
import io
import os
import sys
from collections.abc import Sequence

from tollbook.errors import TollbookError

COMMANDS = {
    "demo": "run the whole path in the sandbox, with no account and no key",
    "init": "start a project: rates, Pulumi program and workflows",
    "sandbox": "run a command against local stand-ins for Stripe and Cloudflare",
    "check": "validate the rate files",
    "diff": "show what a change to the rates does to the money",
    "quote": "price some usage",
    "sheet": "write the price list as CSV, Markdown, JSON or HTML",
    "sync": "compare prices with the upstream catalogue",
    "add": "add a model from the upstream catalogue",
    "doctor": "check keys, permissions and the dataset, read-only",
    "subscribe": "put customers on the plan",
    "unsubscribe": "end a subscription, with its last usage billed",
    "credit": "grant or sell prepaid credit, and set up reloads",
    "status": "show the reporter's cursor, backlog and held usage",
    "report": "run the reporter from this machine",
    "reconcile": "compare usage, ledger, meter and invoices for a period",
    "margin": "show revenue, provider cost and margin",
    "statement": "show what a customer used and owes",
    "audit": "list the ledger rows behind a charge",
    "adjust": "correct a charge, or settle what is owed",
}


def _version() -> str:
    from importlib import metadata

    return metadata.version("tollbook")


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="tollbook", description="Billing as code for companies that resell AI usage."
    )
    version = _version() if "--version" in words else ""
    parser.add_argument("--version", action="version", version=f"tollbook {version}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    named = [name for name in COMMANDS if words[:1] == [name]]
    for name in named or COMMANDS:
        command = commands.add_parser(name, help=COMMANDS[name], description=COMMANDS[name])
        if named:
            module = importlib.import_module(f"tollbook.cli.{name}")
            module.arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words or ["--help"])
    try:
        return int(args.run(args))
    except TollbookError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
