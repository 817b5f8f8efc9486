"""The steps that Cloudflare's provider has no resource for.

State refers to the provider classes by module and name: never move or rename them.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import pulumi
from pulumi import dynamic

from providers import subscribers
from providers.base import DRIFT, Props, Provider, Resource, plainly
from providers.client import Refusal
from reporter.manifest import schedules
from tollbook.errors import TollbookError
from tollbook.stack import baseline, checks, manifest
from tollbook.stack.account import Account
from tollbook.stack.settings import CLOUDFLARE_TOKEN, parse


class _CloudflareProvider(Provider):
    @contextmanager
    def account(self, props: Props) -> Iterator[Account]:
        settings = parse({CLOUDFLARE_TOKEN: self._config.get(CLOUDFLARE_TOKEN)})
        try:
            yield Account(settings.cloudflare_api_base, props["account"], settings.cloudflare_token)
        except TollbookError as error:
            raise Refusal(str(error)) from None


class PublicationProvider(_CloudflareProvider):
    outputs = ("published_at", "effective_at", "plans_at")

    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        undated = json.loads(news["manifest"])
        with self.account(news) as account:
            done = account.with_database(news["database"], lambda db: manifest.publish(db, undated))
        starts = {name: own[0]["effective_at"] for name, own in schedules(done).items()}
        dates = done["published_at"], starts.pop(""), json.dumps(starts)
        return "publication", dict(zip(self.outputs, dates, strict=True))

    def observe(self, id_: str, props: Props) -> Props | None:
        with self.account(props) as account:
            if not account.find("GET", f"d1/database/{props['database']}", "D1: Edit"):
                return None
            stored = account.with_database(props["database"], baseline.published)
        if stored and stored["published_at"] == props["published_at"]:
            return {DRIFT: []}
        return {DRIFT: ["the ledger holds other prices or settings, perhaps from a backup"]}


class Publication(Resource, module="tollbook", name="Publication"):
    """Migrates the ledger, and records the prices and settings in it.

    Inputs: `account`, `database`, `revision` and `manifest` (JSON, undated), and some for show.
    """

    provider_class = PublicationProvider
    published_at: pulumi.Output[float]
    effective_at: pulumi.Output[float]
    plans_at: pulumi.Output[str | None]  # JSON: the same for each named plan


class ScheduleProvider(_CloudflareProvider):
    def diff(self, _id: str, _olds: Props, _news: Props) -> dynamic.DiffResult:
        """It asks Cloudflare even without a refresh: nothing is billed while the cron is gone."""
        if super().diff(_id, _olds, _news).changes:
            return dynamic.DiffResult(changes=True)
        with plainly():
            found = self.observe(_id, _news)
        return dynamic.DiffResult(changes=found is None or bool(found[DRIFT]))

    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        wanted = json.loads(news["crons"])
        with self.account(news) as account:
            running = account.schedules(news["worker"])
            if running is None:
                raise Refusal(
                    f"The Worker {news['worker']} is no longer on Cloudflare, so nothing is being "
                    "billed. Run `pulumi up --refresh` to create it again."
                )
            if running != wanted:
                account.set_schedules(news["worker"], wanted)
        return "schedule", {}

    def observe(self, id_: str, props: Props) -> Props | None:
        with self.account(props) as account:
            running = account.schedules(props["worker"])
        if running is None:
            return None
        same = running == json.loads(props["crons"])
        return {DRIFT: [] if same else [f"the reporter {checks.runs_at(running)}"]}


class Schedule(Resource, module="tollbook", name="Schedule"):
    """Restores a schedule that was changed by hand, which Cloudflare's provider never reads back.

    Inputs: `account`, `worker` and `crons` (JSON, since a refresh drops an empty list).
    """

    provider_class = ScheduleProvider


class ShutdownProvider(_CloudflareProvider):
    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        return "shutdown", {}

    def retire(self, id_: str, props: Props) -> None:
        client = self.client(preview=props["billing"] == "rate_card")
        for plan in (props["plan"], *props.get("plans", ())):
            subscribers.require_none(client, props["billing"], plan)
        with self.account(props) as account:
            account.stop_cron(props["worker"])


class Shutdown(Resource, module="tollbook", name="Shutdown"):
    """Depends on everything, so `pulumi destroy` deletes it first.

    That refuses while there are subscribers, and then clears the schedule, which deleting the
    trigger would leave running. Inputs: `account`, `worker`, `billing`, `plan` and `plans`.
    """

    provider_class = ShutdownProvider
