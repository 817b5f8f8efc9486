"""The process that a deployed Worker runs in, with stand-ins for `workers` and `js`.

It is started as a script with `python -I -S`, so it sees the standard library and the uploaded
modules, and nothing else. All I/O is JSON lines to the sandbox, over standard input and output.
"""

import asyncio
import base64
import contextlib
import importlib
import io
import itertools
import json
import sys
import threading
import traceback
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

Json = dict[str, Any]

_pipe = sys.stdout
_numbers = itertools.count()
_waiting: dict[int, asyncio.Future[Json]] = {}


class JsException(Exception):
    pass


def _send(message: Json) -> None:
    _pipe.write(json.dumps(message) + "\n")
    _pipe.flush()


async def _call(operation: str, **arguments: object) -> Any:
    number = next(_numbers)
    _send({"id": number, "operation": operation, "arguments": arguments})
    _waiting[number] = asyncio.get_running_loop().create_future()
    reply = await _waiting[number]
    if "error" in reply:
        raise (OSError if operation == "fetch" else JsException)(reply["error"])
    return reply["result"]


def _encoded(body: str | bytes | None) -> str:
    return base64.b64encode(body.encode() if isinstance(body, str) else body or b"").decode()


class _Result(dict[str, Any]):
    """The SDK's results take both `reply["results"]` and `reply.results`."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


class _Statement:
    def __init__(self, binding: str, sql: str, params: tuple[object, ...] = ()) -> None:
        self._binding = binding
        self.parts = (sql, params)

    def bind(self, *params: object) -> "_Statement":
        return _Statement(self._binding, self.parts[0], params)

    async def all(self) -> _Result:
        return _Result((await _call("d1", binding=self._binding, statements=[self.parts]))[0])

    run = all


class _Database:
    def __init__(self, binding: str) -> None:
        self._binding = binding

    def prepare(self, sql: str) -> _Statement:
        return _Statement(self._binding, sql)

    async def batch(self, statements: list[_Statement]) -> list[_Result]:
        parts = [statement.parts for statement in statements]
        return list(map(_Result, await _call("d1", binding=self._binding, statements=parts)))


class _Queue:
    def __init__(self, binding: str) -> None:
        self._binding = binding

    async def send(self, body: object, options: Json | None = None, **more: object) -> None:
        await self.sendBatch([{"body": body}], options, **more)

    async def sendBatch(
        self, messages: list[Json], options: Json | None = None, **more: object
    ) -> None:
        sent = [{**(options or {}), **more, **message} for message in messages]
        await _call("enqueue", binding=self._binding, messages=sent)


class _Body:
    def __init__(self, content: str, **attributes: object) -> None:
        self._content = base64.b64decode(content)
        vars(self).update(attributes)

    async def text(self) -> str:
        return self._content.decode()

    async def bytes(self) -> bytes:
        return self._content


class _Response:
    def __init__(self, body: object = None, status: int = 200) -> None:
        self.status = status


class _Bucket:
    def __init__(self, binding: str) -> None:
        self._binding = binding

    async def put(self, key: str, value: str | bytes) -> None:
        await _call("put", binding=self._binding, key=key, content=_encoded(value))

    async def get(self, key: str) -> _Body | None:
        content = await _call("get", binding=self._binding, key=key)
        return None if content is None else _Body(content, key=key)


async def _fetch(
    url: str,
    *,
    method: str = "GET",
    headers: Any = (),
    body: str | bytes | None = None,
    signal: float | None = None,
    redirect: str = "follow",
) -> _Body:
    if body is not None and method in ("GET", "HEAD"):
        raise OSError("Request with a GET or HEAD method cannot have a body.")
    call = _call("fetch", url=url, method=method, headers=dict(headers), body=_encoded(body))
    async with asyncio.timeout(signal):  # TimeoutError is an OSError, like the runtime's own
        reply = await call
    return _Body(reply["body"], status=reply["status"], headers=reply["headers"])


async def _js_fetch(url: str, options: SimpleNamespace) -> _Body:
    try:
        return await _fetch(url, **vars(options))
    except OSError as error:
        raise JsException(str(error)) from None


class _WorkerEntrypoint:
    def __init__(self, ctx: object, env: object) -> None:
        self.ctx = ctx
        self.env = env


def _install(name: str, **members: object) -> None:
    sys.modules[name] = ModuleType(name)
    vars(sys.modules[name]).update(members)


def _batch(event: Json, outcomes: dict[str, object]) -> SimpleNamespace:
    """The first of `ack` and `retry` counts. An outcome is None, or the delay before a retry."""

    def settle(ids: list[str], retry: bool) -> Callable[..., None]:
        def call(options: Json | None = None, **more: object) -> None:
            for each in ids:
                delay = {**(options or {}), **more}.get("delaySeconds", -1)
                outcomes.setdefault(each, delay if retry else None)

        return call

    messages = [
        SimpleNamespace(**each, ack=settle([each["id"]], False), retry=settle([each["id"]], True))
        for each in event["messages"]
    ]
    ids = [message.id for message in messages]
    return SimpleNamespace(
        queue=event["queue"],
        messages=messages,
        ackAll=settle(ids, False),
        retryAll=settle(ids, True),
    )


async def _invoke(main_module: str, event: Json) -> None:
    kinds: dict[str, Callable[[str], object]] = {
        "d1": _Database,
        "queue": _Queue,
        "r2_bucket": _Bucket,
    }
    env = {
        name: kinds[binding["type"]](name) if binding["type"] in kinds else binding["text"]
        for name, binding in event["bindings"].items()
    }
    outcomes: dict[str, object] = {}
    log, error = io.StringIO(), None
    try:
        with contextlib.redirect_stdout(log):
            worker = importlib.import_module(main_module).Default(None, SimpleNamespace(**env))
            # Cloudflare passes None for the handlers' `env` and `ctx`.
            if "messages" in event:
                await worker.queue(_batch(event, outcomes), None, None)
            elif "request" in event:
                outcomes["status"] = (await worker.fetch(_Body(**event["request"]))).status
            else:
                controller = SimpleNamespace(**event["controller"], noRetry=lambda: None)
                await worker.scheduled(controller, None, None)
    except Exception:
        error = traceback.format_exc()
    _send({"log": log.getvalue(), "error": error, "outcomes": outcomes})


async def _serve(main_module: str) -> None:
    loop = asyncio.get_running_loop()
    inbox: asyncio.Queue[Json | None] = asyncio.Queue()

    def listen() -> None:
        for line in sys.stdin:
            loop.call_soon_threadsafe(inbox.put_nowait, json.loads(line))
        loop.call_soon_threadsafe(inbox.put_nowait, None)

    threading.Thread(target=listen, daemon=True).start()
    running = None
    while message := await inbox.get():
        if "id" not in message:
            running = loop.create_task(_invoke(main_module, message))
        elif not (future := _waiting.pop(message["id"])).done():
            future.set_result(message)
    if running:
        running.cancel()


if __name__ == "__main__":
    bundle, main_file = sys.argv[1:]
    sys.path[:0] = [bundle, f"{bundle}/python_modules"]
    _install("workers", WorkerEntrypoint=_WorkerEntrypoint, Response=_Response, fetch=_fetch)
    _install(
        "js",
        AbortSignal=SimpleNamespace(timeout=lambda milliseconds: milliseconds / 1000),
        JSON=SimpleNamespace(parse=lambda text: SimpleNamespace(**json.loads(text))),
        fetch=_js_fetch,
    )
    asyncio.run(_serve(main_file.removesuffix(".py")))
