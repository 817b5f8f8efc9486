"""Fires a deployed Worker's cron, and delivers its queues and requests, on CPython."""

import contextlib
import json
import subprocess
import sys
import tempfile
import threading
import traceback
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tollbook.errors import TollbookError
from tollbook.sandbox.cloudflare.account import Account, Message, Queue, Worker
from tollbook.sandbox.runtime.bindings import BindingError, Bindings
from tollbook.sandbox.wire import Service

Json = dict[str, Any]

_MOST_DELIVERIES = 10_000


class WorkerError(TollbookError):
    pass


def unpack(worker: Worker, directory: Path) -> None:
    for name, content in worker.modules.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(content)


class _Isolate:
    """One version of a Worker, kept warm between invocations."""

    def __init__(self, worker: Worker, version: Json) -> None:
        self.version = version["id"]
        self._bundle = tempfile.TemporaryDirectory("-worker")
        unpack(worker, Path(self._bundle.name))
        script = Path(__file__).with_name("isolate.py")
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", "-B", script, self._bundle.name, version["main_module"]],
            env={"TZ": "UTC"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self._writing = threading.Lock()

    def invoke(self, event: Json, bindings: Bindings) -> Json:
        assert self._process.stdout
        self._send(event)
        with ThreadPoolExecutor(32) as pool:
            for line in self._process.stdout:
                message: Json = json.loads(line)
                if "id" not in message:
                    return message
                pool.submit(self._answer, message, bindings)
        raise WorkerError("The Worker's process ended in the middle of a run.")

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(BrokenPipeError):
            self._process.communicate()
        self._bundle.cleanup()

    def _answer(self, call: Json, bindings: Bindings) -> None:
        try:
            reply = {"result": bindings.call(call["operation"], call["arguments"])}
        except BindingError as error:
            reply = {"error": str(error)}
        except Exception as error:
            traceback.print_exc()
            reply = {"error": f"The sandbox failed: {error!r}"}
        self._send({"id": call["id"], **reply})

    def _send(self, message: Json) -> None:
        assert self._process.stdin
        with self._writing, contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps(message) + "\n")
            self._process.stdin.flush()


class Runner:
    def __init__(self, account: Account, service: Service, url: str) -> None:
        self._account = account
        self._service = service
        self._url = url
        self._idle: list[_Isolate] = []
        self._lock = threading.Lock()
        self.log: list[str] = []  # every line that a Worker has printed

    def scheduled(self, name: str | None = None) -> Json:
        """One run of the cron handler, by default of the only Worker with a cron trigger."""
        workers = self._account.workers
        due = [each for each in workers if workers[each].schedules and name in (None, each)]
        if len(due) != 1:
            raise WorkerError(
                f"Several Workers have a cron trigger: {', '.join(due)}."
                if due
                else "No Worker has a cron trigger: run `pulumi up`, with the stack not paused."
            )
        worker = workers[due[0]]
        controller = {
            "cron": worker.schedules[0],
            "scheduledTime": self._account.clock.now() * 1000,
        }
        reply = self._invoke(worker, {"controller": controller})
        if lines := _json_lines(reply["log"]):
            return lines[-1]
        raise WorkerError(f"The Worker printed no log line.\n{reply['error'] or reply['log']}")

    def fetch(self, method: str, url: str, headers: dict[str, str], body: bytes = b"") -> int:
        """The status of a request to a Worker's address under workers.dev. No socket is used."""
        suffix = f".{self._account.subdomain}.workers.dev"
        name, under, rest = (urlsplit(url).hostname or "").partition(suffix)
        worker = self._account.workers.get(name) if under and not rest else None
        if not (worker and worker.deployed and worker.record.get("subdomain", {}).get("enabled")):
            return 404
        request = {"method": method, "url": url, "headers": headers}
        reply = self._invoke(worker, {"request": request | {"content": b64encode(body).decode()}})
        return int(reply["outcomes"].get("status", 500))

    def deliver(self) -> list[Json]:
        """Hand each message that is due to its consumer until none is left. Gives the log lines."""
        lines: list[Json] = []
        for _ in range(_MOST_DELIVERIES):
            now = self._account.clock.now()
            for queue in self._account.queues.values():
                due = [message for message in queue.messages if message.due_at <= now]
                if queue.consumer and due:
                    lines += self._consume(queue, queue.consumer, due)
                    break
            else:
                return lines
        raise WorkerError(f"The queues are not empty after {_MOST_DELIVERIES:,} deliveries.")

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _consume(self, queue: Queue, consumer: Json, due: list[Message]) -> list[Json]:
        settings = {"batch_size": 10, "max_retries": 3, "retry_delay": 0}
        settings.update(consumer.get("settings", {}))
        batch = due[: settings["batch_size"]]
        for message in batch:
            queue.messages.remove(message)
            message.attempts += 1
        sent = [{"id": each.id, "body": each.body, "attempts": each.attempts} for each in batch]
        worker = self._account.workers[consumer["script_name"]]
        reply = self._invoke(worker, {"queue": queue.record["queue_name"], "messages": sent})
        for message in batch:
            delay = reply["outcomes"].get(message.id, -1 if reply["error"] else None)
            if delay is None:
                continue
            if message.attempts <= settings["max_retries"]:
                wait = settings["retry_delay"] if delay < 0 else delay
                message.due_at = self._account.clock.now() + wait
                queue.messages.append(message)
            elif consumer.get("dead_letter_queue"):
                self._account.enqueue(consumer["dead_letter_queue"], message.body)
        return _json_lines(reply["log"])

    def _invoke(self, worker: Worker, event: Json) -> Json:
        """Invocations that overlap get an isolate each."""
        version = worker.deployed
        assert version
        with self._lock:
            if self._idle and self._idle[-1].version != version["id"]:
                self.close()
            isolate = self._idle.pop() if self._idle else _Isolate(worker, version)
        bindings = Bindings(self._account, worker, self._service, self._url)
        try:
            reply = isolate.invoke({**event, "bindings": worker.bindings}, bindings)
        except BaseException:
            isolate.close()
            raise
        self._idle.append(isolate)
        self.log += (reply["log"] + (reply["error"] or "")).splitlines()
        return reply


def _json_lines(log: str) -> list[Json]:
    lines = []
    for line in log.splitlines():
        if line.startswith("{"):
            with contextlib.suppress(ValueError):
                lines.append(json.loads(line))
    return lines
