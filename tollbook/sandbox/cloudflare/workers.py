"""The API for Workers: versions, deployments, cron triggers and queues."""

import json
import re
from base64 import b64decode

from tollbook.sandbox.cloudflare.account import Account, Queue, Worker
from tollbook.sandbox.cloudflare.routes import Json, Refusal, body, found, page, route
from tollbook.sandbox.wire import Request, Response

_READ, _WRITE = "Workers Scripts Read", "Workers Scripts Write"
_NAME = re.compile(r"[a-z0-9]([a-z0-9_-]{0,61}[a-z0-9])?")
_MAX_VARIABLE = 5 * 1024


def _worker(account: Account, name_or_id: str) -> Worker:
    by_id = {worker.record["id"]: worker for worker in account.workers.values()}
    worker: Worker = found({**account.workers, **by_id}, name_or_id, 10007, "Worker")
    return worker


@route("GET workers/workers", _READ)
def list_workers(account: Account, request: Request) -> Response:
    return page(request, [worker.record for worker in account.workers.values()], 10)


@route("GET workers/subdomain", _READ)
def get_subdomain(account: Account, request: Request) -> Json:
    if account.subdomain is None:
        raise Refusal(404, 10007, "This account has no workers.dev subdomain")
    return {"subdomain": account.subdomain}


@route("GET workers/scripts", _READ)
def list_scripts(account: Account, request: Request) -> list[Json]:
    return [{"id": name, "tag": worker.record["id"]} for name, worker in account.workers.items()]


@route("POST workers/workers", _WRITE)
def create_worker(account: Account, request: Request) -> Json:
    sent = body(request, "name")
    if not _NAME.fullmatch(sent["name"]):
        raise Refusal(400, 10016, f"Invalid Worker name: {sent['name']}")
    if sent["name"] in account.workers:
        raise Refusal(409, 10040, f"A Worker named {sent['name']} already exists")
    record = {**sent, "id": account.new_id(), "created_on": account.stamp()}
    account.workers[sent["name"]] = Worker(record)
    return record


@route("GET workers/workers/*", _READ)
def get_worker(account: Account, request: Request, name: str) -> Json:
    return _worker(account, name).record


@route("PUT workers/workers/*", _WRITE)
def update_worker(account: Account, request: Request, name: str) -> Json:
    worker, sent = _worker(account, name), body(request, "name")
    if account.workers.get(sent["name"], worker) is not worker:
        raise Refusal(409, 10040, f"A Worker named {sent['name']} already exists")
    account.workers[sent["name"]] = account.workers.pop(worker.record["name"])
    worker.record = {**sent, **{key: worker.record[key] for key in ("id", "created_on")}}
    return worker.record


@route("DELETE workers/workers/*", _WRITE)
def delete_worker(account: Account, request: Request, name: str) -> None:
    name = _worker(account, name).record["name"]
    if any(q.consumer and q.consumer["script_name"] == name for q in account.queues.values()):
        raise Refusal(403, 10064, "Cannot delete this Worker as it is a consumer for a Queue")
    del account.workers[name]


def _shown(version: Json) -> Json:
    """A secret can be written, and never read back."""
    bindings = [
        {key: value for key, value in binding.items() if key != "text"}
        if binding["type"] == "secret_text"
        else binding
        for binding in version.get("bindings", [])
    ]
    return {**version, "bindings": bindings}


def _check_modules(version: Json) -> None:
    modules = {module["name"]: module for module in version["modules"]}
    if len(modules) < len(version["modules"]):
        raise Refusal(400, 10021, "Two modules have the same name")
    if version["main_module"] not in modules:
        raise Refusal(400, 10021, f"No such module: {version['main_module']}")
    for name, module in modules.items():
        if name.startswith("/") or ".." in name.split("/"):
            raise Refusal(400, 10021, f"Invalid module name: {name}")
        try:
            content = b64decode(module["content_base64"], validate=True)
            if module["content_type"] == "text/x-python":
                compile(content, name, "exec", dont_inherit=True)
        except (KeyError, SyntaxError, ValueError) as error:
            raise Refusal(400, 10021, f"Module {name} is not valid: {error!r}") from None
    python = modules[version["main_module"]]["content_type"] == "text/x-python"
    if python and "python_workers" not in version.get("compatibility_flags", []):
        raise Refusal(400, 10021, "The python_workers compatibility flag is required to use Python")


def _check_bindings(account: Account, bindings: list[Json]) -> None:
    if len({binding["name"] for binding in bindings}) < len(bindings):
        raise Refusal(400, 10021, "Two bindings have the same name")
    targets = {
        "d1": ("id", set(account.databases_by_id())),
        "queue": ("queue_name", set(account.queues)),
        "r2_bucket": ("bucket_name", set(account.buckets)),
    }
    for binding in bindings:
        name, kind = binding["name"], binding["type"]
        if kind in ("secret_text", "plain_text"):
            if "text" not in binding or len(binding["text"].encode()) > _MAX_VARIABLE:
                raise Refusal(400, 10054, f"Binding {name} needs a text of at most 5 KB")
        elif kind not in targets:
            raise Refusal(400, 10021, f"The sandbox has no binding of type {kind}")
        elif binding.get(targets[kind][0]) not in targets[kind][1]:
            raise Refusal(400, 10021, f"Binding {name} of type {kind} names nothing that exists")


@route("POST workers/workers/*/versions", _WRITE)
def create_version(account: Account, request: Request, name: str) -> Json:
    worker, sent = _worker(account, name), body(request, "main_module", "modules")
    _check_modules(sent)
    _check_bindings(account, sent.get("bindings", []))
    version = {
        **sent,
        "id": account.new_uuid(),
        "number": len(worker.versions) + 1,
        "created_on": account.stamp(),
    }
    worker.versions[version["id"]] = version
    return _shown(version)


@route("GET workers/workers/*/versions/*", _READ)
def get_version(account: Account, request: Request, name: str, version: str) -> Json:
    return _shown(found(_worker(account, name).versions, version, 100146, "version"))


@route("POST workers/scripts/*/deployments", _WRITE)
def create_deployment(account: Account, request: Request, name: str) -> Json:
    worker, sent = _worker(account, name), body(request, "strategy", "versions")
    for share in sent["versions"]:
        found(worker.versions, share["version_id"], 100146, "version")
    if sum(share["percentage"] for share in sent["versions"]) != 100:
        raise Refusal(400, 10210, "The percentages of a deployment must add up to 100")
    deployment = {**sent, "id": account.new_uuid(), "created_on": account.stamp()}
    worker.deployments.insert(0, deployment)
    return deployment


@route("GET workers/scripts/*/deployments", _READ)
def list_deployments(account: Account, request: Request, name: str) -> Json:
    return {"deployments": _worker(account, name).deployments}


@route("GET workers/scripts/*/deployments/*", _READ)
def get_deployment(account: Account, request: Request, name: str, deployment: str) -> object:
    by_id = {each["id"]: each for each in _worker(account, name).deployments}
    return found(by_id, deployment, 10336, "deployment")


@route("GET workers/scripts/*/schedules", _READ)
def get_schedules(account: Account, request: Request, name: str) -> Json:
    return {"schedules": [{"cron": cron} for cron in _worker(account, name).schedules]}


@route("PUT workers/scripts/*/schedules", _WRITE)
def put_schedules(account: Account, request: Request, name: str) -> object:
    worker = _worker(account, name)
    if not worker.deployed:
        raise Refusal(404, 10007, f"The Worker {name} has no deployment")
    if account.subdomain is None:
        raise Refusal(403, 10063, "You need a workers.dev subdomain in order to proceed")
    try:
        crons = [schedule["cron"] for schedule in json.loads(request.body)]
    except (KeyError, TypeError, ValueError):
        raise Refusal(400, 10026, "Could not parse request body: expected [{cron}]") from None
    for cron in crons:
        if not re.fullmatch(r"[\w*,/#-]+( [\w*,/#-]+){4}", cron):
            raise Refusal(400, 10100, f"Invalid cron string: {cron}")
    worker.schedules = crons
    return get_schedules(account, request, name)


def _queue(account: Account, queue_id: str) -> Queue:
    by_id = {queue.record["queue_id"]: queue for queue in account.queues.values()}
    queue: Queue = found(by_id, queue_id, 11000, "queue")
    return queue


def _described(queue: Queue) -> Json:
    return {**queue.record, "consumers": [queue.consumer] if queue.consumer else []}


@route("GET queues", "Queues Read")
def list_queues(account: Account, request: Request) -> Response:
    return page(request, [_described(queue) for queue in account.queues.values()], 100)


@route("POST queues", "Queues Write")
def create_queue(account: Account, request: Request) -> Json:
    sent = body(request, "queue_name")
    name = sent["queue_name"]
    if not _NAME.fullmatch(name):
        raise Refusal(400, 11003, f"Invalid queue name: {name}")
    if name in account.queues:
        raise Refusal(409, 11009, f"Queue name '{name}' is already taken")
    account.queues[name] = Queue(
        {**sent, "queue_id": account.new_id(), "created_on": account.stamp()}
    )
    return _described(account.queues[name])


@route("GET queues/*", "Queues Read")
def get_queue(account: Account, request: Request, queue_id: str) -> Json:
    return _described(_queue(account, queue_id))


@route("PUT queues/*", "Queues Write")
def update_queue(account: Account, request: Request, queue_id: str) -> Json:
    queue = _queue(account, queue_id)
    queue.record["settings"] = body(request).get("settings", {})
    return _described(queue)


@route("DELETE queues/*", "Queues Write")
def delete_queue(account: Account, request: Request, queue_id: str) -> None:
    name = _queue(account, queue_id).record["queue_name"]
    for script, worker in account.workers.items():
        if any(binding.get("queue_name") == name for binding in worker.bindings.values()):
            raise Refusal(400, 11005, f"Cannot delete queue '{name}': Worker {script} binds it")
    del account.queues[name]


def _consumer(account: Account, request: Request, queue: Queue, consumer_id: str) -> Json:
    sent = body(request, "type", "script_name")
    if not _worker(account, sent["script_name"]).deployed:
        raise Refusal(400, 11001, f"The Worker {sent['script_name']} has no queue handler")
    if sent.get("dead_letter_queue"):
        found(account.queues, sent["dead_letter_queue"], 11000, "queue")
    queue.consumer = {**sent, "consumer_id": consumer_id, "queue_name": queue.record["queue_name"]}
    return queue.consumer


@route("POST queues/*/consumers", "Queues Write")
def create_consumer(account: Account, request: Request, queue_id: str) -> Json:
    queue = _queue(account, queue_id)
    if queue.consumer:
        raise Refusal(400, 11004, f"Queue '{queue.record['queue_name']}' already has a consumer")
    return _consumer(account, request, queue, account.new_id())


@route("GET queues/*/consumers", "Queues Read")
def list_consumers(account: Account, request: Request, queue_id: str) -> object:
    return _described(_queue(account, queue_id))["consumers"]


@route("GET queues/*/consumers/*", "Queues Read")
def get_consumer(account: Account, request: Request, queue_id: str, consumer_id: str) -> object:
    consumers = _described(_queue(account, queue_id))["consumers"]
    return found({each["consumer_id"]: each for each in consumers}, consumer_id, 11006, "consumer")


@route("PUT queues/*/consumers/*", "Queues Write")
def update_consumer(account: Account, request: Request, queue_id: str, consumer_id: str) -> Json:
    get_consumer(account, request, queue_id, consumer_id)
    return _consumer(account, request, _queue(account, queue_id), consumer_id)


@route("DELETE queues/*/consumers/*", "Queues Write")
def delete_consumer(account: Account, request: Request, queue_id: str, consumer_id: str) -> None:
    get_consumer(account, request, queue_id, consumer_id)
    _queue(account, queue_id).consumer = None
