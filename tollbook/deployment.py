"""A deployed stack as the commands see it: its keys, its ledger and its Stripe account."""

import argparse
import asyncio
import getpass
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

import httpx

from reporter.context import Services
from reporter.database import Database, DatabaseError, HttpDatabase, Row
from reporter.ledger.releases import History, published
from reporter.manifest import Manifest
from reporter.schema import MIGRATIONS, NewerLedger, migrate
from reporter.sources.analytics import AnalyticsError
from reporter.stripe_api import StripeError
from tollbook.errors import TollbookError
from tollbook.stack.account import Account
from tollbook.stack.settings import Names, StackSettings, parse

if TYPE_CHECKING:
    from stripe import StripeClient

T = TypeVar("T")

TIMEOUT = 30
_PASSPHRASE_TRIES = 3
_MIGRATED = (
    "The ledger was migrated to this release of tollbook. Run `pulumi up` now: the deployed "
    "reporter bills nothing until it is upgraded too, and then catches up."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--stack", help="the Pulumi stack (default: the selected one, or dev)")


def configured(stack: str | None) -> tuple[str, dict[str, str]]:
    """The stack's name, and its configuration as the Pulumi program sees it.

    Outside a Pulumi project there is none, and the keys come from the environment.
    """
    stack = stack or os.environ.get("PULUMI_STACK")
    here = Path.cwd()
    in_project = any((folder / "Pulumi.yaml").exists() for folder in (here, *here.parents))
    if not (in_project and shutil.which("pulumi")):
        return stack or "dev", {}
    try:
        pulumi = _Pulumi()
        stack = stack or pulumi.run("stack", "--show-name").strip()
        config = json.loads(
            pulumi.run("config", "--json", "--show-secrets", "--stack", stack) or "{}"
        )
    except TollbookError as error:
        if "CLOUDFLARE_API_TOKEN" not in os.environ:
            raise
        print(f"{error}\nUsing the keys in the environment.", file=sys.stderr)
        return (stack or "dev").rpartition("/")[2], {}
    return stack.rpartition("/")[2], {key: entry["value"] for key, entry in config.items()}


class _Pulumi:
    """Pulumi prompts only when its output is a terminal, so when it wants a passphrase, we ask."""

    def __init__(self) -> None:
        self._environment = dict(os.environ)

    def run(self, *words: str) -> str:
        done = self._attempt(words)
        if "passphrase must be set" in done.stderr and sys.stdin and sys.stdin.isatty():
            for _ in range(_PASSPHRASE_TRIES):
                try:
                    typed = getpass.getpass("Enter the stack's passphrase to unlock its keys: ")
                except EOFError:
                    break
                self._environment["PULUMI_CONFIG_PASSPHRASE"] = typed
                done = self._attempt(words)
                if "incorrect passphrase" not in done.stderr:
                    break
                print("That is not the passphrase.", file=sys.stderr)
        if done.returncode:
            cause = " ".join(done.stderr.split())[:400]
            raise TollbookError(f"`pulumi {words[0]}` failed: {cause}")
        return done.stdout

    def _attempt(self, words: tuple[str, ...]) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            ["pulumi", "--non-interactive", *words],
            env=self._environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )


class Deployment:
    def __init__(
        self, stack: str, settings: StackSettings, http: httpx.AsyncClient, runner: asyncio.Runner
    ) -> None:
        if lacking := [line for line in settings.missing() if "Cloudflare" in line]:
            raise TollbookError("\n".join(lacking))
        self.stack = stack
        self.settings = settings
        self.http = http
        self._runner = runner
        self.account = Account(
            settings.cloudflare_api_base, settings.account_id, settings.cloudflare_token
        )
        name = Names.of(stack).ledger
        not_deployed = TollbookError(
            f"The stack {stack!r} is not deployed: account {settings.account_id} has no ledger "
            f"{name!r} with prices in it. Run `pulumi up`, or name another stack with --stack."
        )
        database_id = self.account.database_id(name)
        if database_id is None:
            raise not_deployed
        self.db = self.database(database_id)
        if not self.query("SELECT 1 FROM sqlite_master WHERE name = 'state'"):
            raise not_deployed
        stored = self.run(published(self.db))
        if stored is None:
            raise not_deployed
        # Keys go where this machine's settings say, never to an address read from the database.
        stored["stripe"]["api_base"] = settings.stripe_api_base
        stored["cloudflare"]["api_base"] = settings.cloudflare_api_base
        self.manifest: Manifest = stored

    @classmethod
    @contextmanager
    def open(cls, stack: str | None = None, *, any_schema: bool = False) -> Iterator["Deployment"]:
        """`any_schema`: the caller can read an older ledger, so it is left as it is."""
        name, config = configured(stack)
        with asyncio.Runner() as runner:
            http = httpx.AsyncClient(timeout=TIMEOUT)
            try:
                deployment = cls(name, parse(config), http, runner)
                if not any_schema and deployment.run(migrate(deployment.db)) < len(MIGRATIONS):
                    print(_MIGRATED, file=sys.stderr)
                yield deployment
            finally:
                runner.run(http.aclose())

    def database(self, database_id: str) -> Database:
        return HttpDatabase(self.http, self.account.url, database_id, self.account.token)

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Run some of the reporter's code. Call it from one thread only."""
        try:
            return self._runner.run(work)
        except (AnalyticsError, DatabaseError, NewerLedger, StripeError) as error:
            raise TollbookError(str(error)) from None

    def query(self, sql: str, *params: object) -> list[Row]:
        return self.run(self.db.query(sql, *params))

    def now(self) -> int:
        return int(self.query("SELECT unixepoch() AS now")[0]["now"])

    @cached_property
    def history(self) -> History:
        return self.run(History.load(self.db, plans="plans" in self.manifest["plan"]))

    @cached_property
    def stripe_key(self) -> str:
        if not self.settings.stripe_api_key:
            raise TollbookError("\n".join(self.settings.missing()))
        return self.settings.stripe_api_key

    @cached_property
    def stripe(self) -> "StripeClient":
        from providers.client import Refusal, connect

        preview = self.manifest["plan"]["billing"] == "rate_card"
        try:
            return connect(self.stripe_key, self.settings.stripe_api_base, preview=preview)
        except Refusal as error:
            raise TollbookError(str(error)) from None

    def services(self) -> Services:
        """What the Worker is given, over HTTP."""
        own = self.manifest["settings"]["accounts"]
        elsewhere = self.database(own["database_id"]) if own and "database_id" in own else None
        token = self.settings.analytics_token
        return Services(self.http, self.db, self.stripe_key, token, accounts=elsewhere)

    def archived(self, key: str) -> bytes:
        bucket = self.manifest["cloudflare"].get("archive_bucket") or Names.of(self.stack).bucket
        response = self.account.request("GET", f"r2/buckets/{bucket}/objects/{quote(key)}")
        if not response.is_success:
            raise self.account.refusal(response, "Workers R2 Storage: Read")
        return response.content
