"""What already exists on Cloudflare, and which of it the state has lost. Writes nothing."""

from dataclasses import dataclass

from tollbook.stack import baseline, checks
from tollbook.stack.account import Account
from tollbook.stack.baseline import Baseline
from tollbook.stack.settings import Names, StackSettings
from tollbook.stack.state import State

_LEDGER = "cloudflare:index/d1Database:D1Database"
_WORKER = "cloudflare:index/worker:Worker"
_TRIGGER = "cloudflare:index/workersCronTrigger:WorkersCronTrigger"
_QUEUE = "cloudflare:index/queue:Queue"
_CONSUMER = "cloudflare:index/queueConsumer:QueueConsumer"
_BUCKET = "cloudflare:index/r2Bucket:R2Bucket"


@dataclass(frozen=True)
class Survey:
    account: Account
    ledger_id: str | None
    baseline: Baseline | None
    archive: bool  # once there is a bucket it stays, since `audit` needs what is in it
    stray_consumer: bool
    ledger_gone: bool  # the state has one, and Cloudflare does not
    schedules: list[str] | None  # None: there is no Worker, or it was never given a trigger
    imports: dict[str, str]  # resource name -> import id


def survey(settings: StackSettings, names: Names, state: State) -> Survey:
    account = Account(settings.cloudflare_api_base, settings.account_id, settings.cloudflare_token)
    checks.same_ledger(state.outputs(_LEDGER, "ledger"), account.id, names.ledger)
    ledger_id = account.database_id(names.ledger)
    deployed = account.with_database(ledger_id, baseline.read) if ledger_id else None
    queue = settings.reporter["queue"]
    archive = settings.reporter["archive_after_days"] is not None or bool(
        deployed and "archive_bucket" in deployed.manifest["cloudflare"]
    )
    found: dict[str, str | None] = {}
    if not state.holds(_LEDGER, "ledger"):
        found["ledger"] = ledger_id
    if not state.holds(_WORKER, "reporter"):
        found["reporter"] = account.worker_id(names.worker)
    for resource, name in (("queue", names.queue), ("dead-letters", names.dead_letters)):
        if queue and not state.holds(_QUEUE, resource):
            found[resource] = account.queue_id(name)
    if archive and not state.holds(_BUCKET, "archive") and account.has_bucket(names.bucket):
        found["archive"] = f"{names.bucket}/default"
    return Survey(
        account,
        ledger_id,
        deployed,
        archive,
        stray_consumer=queue and not state.holds(_CONSUMER, "reporter"),
        ledger_gone=state.holds(_LEDGER, "ledger") and not ledger_id,
        schedules=account.schedules(names.worker) if state.holds(_TRIGGER, "reporter") else None,
        imports={resource: f"{account.id}/{id_}" for resource, id_ in found.items() if id_},
    )
