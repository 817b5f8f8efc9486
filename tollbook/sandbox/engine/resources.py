"""The Cloudflare resources that the stand-in plugin knows, as the real provider treats them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    collection: str  # the API path under the account; {names} are inputs
    id_field: str  # where the API's reply has the id
    inputs: tuple[str, ...]  # those that a read brings back
    replaces: tuple[str, ...] | None = ()  # inputs whose change replaces it; None: all of them
    import_id: str | None = "{accountId}/{id}"
    deletes: bool = True  # False: the real provider only forgets it
    update: str = "PUT"
    unrefreshed: tuple[str, ...] = ()  # inputs that an import reads, and a refresh does not
    ignored: tuple[str, ...] = ()  # inputs that are accepted, and have no effect


KINDS = {
    "cloudflare:index/d1Database:D1Database": Kind(
        "d1/database",
        "uuid",
        ("name", "jurisdiction", "readReplication"),
        replaces=("name", "jurisdiction", "primaryLocationHint"),
    ),
    "cloudflare:index/worker:Worker": Kind(
        "workers/workers", "id", ("name", "logpush", "observability", "subdomain", "tags")
    ),
    "cloudflare:index/workerVersion:WorkerVersion": Kind(
        "workers/workers/{workerId}/versions",
        "id",
        ("mainModule", "compatibilityDate", "compatibilityFlags"),
        replaces=None,
        import_id="{accountId}/{workerId}/{id}",
        deletes=False,
        ignored=("limits",),
    ),
    "cloudflare:index/workersDeployment:WorkersDeployment": Kind(
        "workers/scripts/{scriptName}/deployments",
        "id",
        ("strategy", "versions"),
        replaces=None,
        import_id="{accountId}/{scriptName}/{id}",
        deletes=False,
    ),
    "cloudflare:index/workersCronTrigger:WorkersCronTrigger": Kind(
        "workers/scripts/{scriptName}/schedules",
        "scriptName",
        ("schedules",),
        replaces=("scriptName",),
        import_id="{accountId}/{scriptName}",
        deletes=False,
        unrefreshed=("schedules",),
    ),
    "cloudflare:index/queue:Queue": Kind("queues", "queueId", ("queueName", "settings")),
    "cloudflare:index/queueConsumer:QueueConsumer": Kind(
        "queues/{queueId}/consumers",
        "consumerId",
        ("type", "scriptName", "deadLetterQueue", "settings"),
        replaces=("queueId",),
        import_id=None,
    ),
    "cloudflare:index/r2Bucket:R2Bucket": Kind(
        "r2/buckets",
        "name",
        ("name",),
        replaces=("name", "jurisdiction", "location"),
        import_id="{accountId}/{id}/{jurisdiction}",
        update="PATCH",
    ),
}
