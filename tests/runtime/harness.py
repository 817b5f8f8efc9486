"""The deployed Worker under Pyodide in Node, with Miniflare's D1, queues and R2."""

import contextlib
import functools
import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tollbook.errors import TollbookError
from tollbook.sandbox import processes
from tollbook.sandbox.cache import cache_directory, locked
from tollbook.sandbox.runtime.runner import unpack
from tollbook.sandbox.world import Sandbox

HERE = Path(__file__).parent


@functools.cache
def node_packages() -> Path:
    """The folder with the locked packages, installed once outside the checkout."""
    npm = shutil.which("npm")
    if not (npm and shutil.which("node")):
        raise TollbookError("The runtime tests need Node.js 20 or later, with npm, on PATH.")
    lock = hashlib.sha256((HERE / "package-lock.json").read_bytes()).hexdigest()[:12]
    home = cache_directory() / f"node-{lock}"
    with locked(home):
        if not (home / "installed").exists():
            print(f"Installing Pyodide and Miniflare into {home} (once)", file=sys.stderr)
            home.mkdir(exist_ok=True)
            for name in ("package.json", "package-lock.json"):
                shutil.copy(HERE / name, home)
            command = [npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund"]
            result = processes.finish(processes.start(command, home), timeout=900)
            if result.returncode:
                raise TollbookError(f"`npm ci` failed:\n{result.stderr[-2000:]}")
            (home / "installed").touch()
    return home


class Runtime:
    def __init__(self, sandbox: Sandbox, process: subprocess.Popen[str]) -> None:
        self._sandbox = sandbox
        self._process = process

    def cron(self) -> dict[str, Any]:
        """Fire the cron and wait for the queue to empty. Gives the log lines and what it cost."""
        result: dict[str, Any] = self._ask(now=self._sandbox.clock.now())
        return result

    def post(self, url: str, headers: dict[str, str], body: bytes) -> dict[str, Any]:
        """Hand the Worker a request. Gives the status, the log lines and what it cost."""
        request = {"url": url, "method": "POST", "headers": headers, "body": body.decode()}
        return dict(self._ask(request=request, at=self._sandbox.clock.now()))

    def query(self, sql: str, *params: object) -> list[dict[str, Any]]:
        return list(self._ask(binding="LEDGER", sql=sql, params=params)["results"])

    def archived(self, key: str) -> str:
        return str(self._ask(binding="ARCHIVE", key=key))

    def _ask(self, **command: object) -> Any:
        assert self._process.stdin and self._process.stdout
        print(json.dumps(command), file=self._process.stdin, flush=True)
        reply = json.loads(self._process.stdout.readline() or '{"error": "Node has stopped."}')
        if "error" in reply:
            raise RuntimeError(reply["error"])
        return reply.get("result")


@contextlib.contextmanager
def runtime(
    sandbox: Sandbox, *, double_messages: bool = False, thin_fetch: bool = False
) -> Iterator[Runtime]:
    """The sandbox's one Worker, exactly as it was uploaded, with an empty database."""
    (worker,) = sandbox.cloudflare.workers.values()
    configuration: dict[str, object] = {
        "bindings": worker.bindings,
        "doubleMessages": double_messages,
        "thinFetch": thin_fetch,
    }
    for queue in sandbox.cloudflare.queues.values():
        if queue.consumer:
            configuration["consumer"] = queue.consumer
    with tempfile.TemporaryDirectory() as scratch:
        bundle = Path(scratch) / "bundle"
        unpack(worker, bundle)
        process = subprocess.Popen(
            ["node", HERE / "host.mjs", node_packages(), bundle, json.dumps(configuration)],
            cwd=scratch,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        try:
            yield Runtime(sandbox, process)
        finally:
            with contextlib.suppress(subprocess.TimeoutExpired):
                processes.finish(process, timeout=10)
