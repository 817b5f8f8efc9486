"""The ledger and the reporter on Cloudflare, adopted by name where the state has lost them."""

import base64
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pulumi
import pulumi_cloudflare as cloudflare
from pulumi import Output, ResourceOptions

from reporter.manifest import Manifest
from tollbook.stack import bundle
from tollbook.stack.account import Account
from tollbook.stack.dynamic import Schedule
from tollbook.stack.settings import Names, StackSettings, crons
from tollbook.stack.survey import Survey

_Modules = Sequence[cloudflare.WorkerVersionModuleArgsDict]

# Headroom only. Cloudflare is reported to ignore a version's limits, so every invocation must fit
# the defaults: 30 s of CPU and 10,000 subrequests.
_CPU_MS = 300_000
_SUBREQUESTS = 10_000


@dataclass(frozen=True)
class Storage:
    ledger: cloudflare.D1Database
    queue: cloudflare.Queue | None
    dead_letters: cloudflare.Queue | None
    bucket: cloudflare.R2Bucket | None


@dataclass(frozen=True)
class Reporter:
    version: cloudflare.WorkerVersion
    last: list[pulumi.Resource]


def storage(settings: StackSettings, names: Names, survey: Survey) -> Storage:
    ledger = cloudflare.D1Database(
        "ledger",
        account_id=settings.account_id,
        name=names.ledger,
        read_replication={"mode": "disabled"},  # the provider sends a bad request without it
        opts=ResourceOptions(protect=settings.protect, import_=survey.imports.get("ledger")),
    )
    queue = dead_letters = bucket = None
    if settings.reporter["queue"]:
        queue, dead_letters = (
            cloudflare.Queue(
                resource,
                account_id=settings.account_id,
                queue_name=name,
                opts=ResourceOptions(import_=survey.imports.get(resource)),
            )
            for resource, name in (("queue", names.queue), ("dead-letters", names.dead_letters))
        )
    if survey.archive:
        # It holds ledger rows, and Cloudflare deletes only empty buckets: destroy leaves it.
        bucket = cloudflare.R2Bucket(
            "archive",
            account_id=settings.account_id,
            name=names.bucket,
            opts=ResourceOptions(retain_on_delete=True, import_=survey.imports.get("archive")),
        )
    return Storage(ledger, queue, dead_letters, bucket)


def reporter(
    settings: StackSettings,
    names: Names,
    survey: Survey,
    stores: Storage,
    manifest: Output[Manifest],
    signing_secret: Output[str] | None = None,
) -> Reporter:
    account_id = settings.account_id
    worker = cloudflare.Worker(
        "reporter",
        account_id=account_id,
        name=names.worker,
        observability={"enabled": True, "logs": {"enabled": True, "invocation_logs": True}},
        subdomain={"enabled": signing_secret is not None, "previews_enabled": False},
        # Cloudflare refuses to delete a queue that a Worker is still bound to.
        opts=ResourceOptions(
            import_=survey.imports.get("reporter"),
            depends_on=[each for each in (stores.ledger, stores.queue) if each],
        ),
    )
    # Not confidential, but a preview prints any other value: a megabyte of base64.
    modules: Output[_Modules] = Output.secret(manifest.apply(_modules))
    version = cloudflare.WorkerVersion(
        "reporter",
        account_id=account_id,
        worker_id=worker.id,
        main_module=bundle.MAIN_MODULE,
        compatibility_date=bundle.COMPATIBILITY_DATE,
        compatibility_flags=list(bundle.COMPATIBILITY_FLAGS),
        limits={"cpu_ms": _CPU_MS, "subrequests": _SUBREQUESTS},
        modules=modules,
        bindings=_bindings(settings, stores, signing_secret),
        opts=ResourceOptions(additional_secret_outputs=["bindings", "modules"]),
    )
    deployment = cloudflare.WorkersDeployment(
        "reporter",
        account_id=account_id,
        script_name=worker.name,
        strategy="percentage",
        versions=[{"version_id": version.id, "percentage": 100}],
    )
    schedules = crons(settings.reporter)
    trigger = cloudflare.WorkersCronTrigger(
        "reporter",
        account_id=account_id,
        script_name=worker.name,
        schedules=[{"cron": cron} for cron in schedules],
        opts=ResourceOptions(depends_on=[deployment]),
    )
    kept = {"account": account_id, "worker": names.worker, "crons": json.dumps(schedules)}
    last: list[pulumi.Resource] = [
        Schedule("reporter", kept, ResourceOptions(depends_on=[trigger]))
    ]
    if stores.queue and stores.dead_letters:
        free = _freeing(survey.account, names.worker) if survey.stray_consumer else str
        last.append(
            cloudflare.QueueConsumer(
                "reporter",
                account_id=account_id,
                queue_id=stores.queue.queue_id.apply(free),
                type="worker",
                script_name=worker.name,
                dead_letter_queue=stores.dead_letters.queue_name,
                # A batch shares one invocation's CPU time, and a message may need all of it.
                settings={"batch_size": 1, "max_retries": 5, "retry_delay": 30},
                opts=ResourceOptions(depends_on=[deployment], delete_before_replace=True),
            )
        )
    return Reporter(version, last)


def _freeing(account: Account, worker: str) -> Callable[[str], str]:
    """A consumer cannot be imported and a queue takes only one, so a forgotten one must go."""

    def free(queue_id: str) -> str:
        if not pulumi.runtime.is_dry_run():
            account.remove_consumer(queue_id, worker)
        return queue_id

    return free


def _modules(manifest: Manifest) -> _Modules:
    return [
        {
            "name": module.name,
            "content_type": module.content_type,
            "content_base64": base64.b64encode(module.content).decode(),
        }
        for module in bundle.bundle(manifest)
    ]


def _bindings(
    settings: StackSettings, stores: Storage, signing_secret: Output[str] | None
) -> list[cloudflare.WorkerVersionBindingArgsDict]:
    bindings: list[cloudflare.WorkerVersionBindingArgsDict] = [
        {"name": "LEDGER", "type": "d1", "id": stores.ledger.id}
    ]
    accounts = settings.reporter["accounts"]
    if accounts and "database_id" in accounts:
        bindings.append({"name": "ACCOUNTS", "type": "d1", "id": accounts["database_id"]})
    if stores.queue:
        bindings.append({"name": "QUEUE", "type": "queue", "queue_name": stores.queue.queue_name})
    if stores.bucket:
        bindings.append({"name": "ARCHIVE", "type": "r2_bucket", "bucket_name": stores.bucket.name})
    for name, text in (
        ("STRIPE_API_KEY", settings.stripe_api_key),
        ("ANALYTICS_TOKEN", settings.analytics_token),
        ("ALERT_WEBHOOK_URL", settings.alert_webhook_url),
        ("HEARTBEAT_URL", settings.heartbeat_url),
        ("CUSTOMER_ALERT_URL", settings.customer_alert_url),
        ("CUSTOMER_ALERT_SECRET", settings.customer_alert_secret),
        ("STRIPE_SIGNING_SECRET", signing_secret),
    ):
        if text:
            bindings.append({"name": name, "type": "secret_text", "text": Output.secret(text)})
    return bindings
