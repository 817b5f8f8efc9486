"""The Worker's entry point. Only this file knows that it runs on Cloudflare."""

import gc
import json
from typing import Any
from urllib.parse import urlsplit

import httpx
import tollbook_manifest
from js import JSON, AbortSignal, fetch
from workers import Response, WorkerEntrypoint

from reporter.context import Services
from reporter.database import BoundDatabase
from reporter.run import Report, consume, report
from reporter.webhook import Delivery, answer

TIMEOUT_MS = 30_000
_SET_BY_FETCH = {"host", "content-length", "connection", "accept-encoding"}

# A run makes many rows and few cycles, so the usual threshold mostly wastes CPU time.
gc.set_threshold(10_000)


class _Reply(httpx.Response):
    """A body that the runtime has already read and decoded, which httpx would do again."""

    def __init__(self, status: int, text: str, request: httpx.Request) -> None:
        self._body = text.encode()
        super().__init__(status, stream=httpx.ByteStream(self._body), request=request)

    @property
    def content(self) -> bytes:
        return self._body


class FetchTransport(httpx.AsyncBaseTransport):
    """httpx over the runtime's fetch: a Worker's Python has no ordinary sockets."""

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        raw = ((name.decode(), value.decode()) for name, value in request.headers.raw)
        headers = {name: value for name, value in raw if name.lower() not in _SET_BY_FETCH}
        options = {"method": request.method, "headers": headers}
        if request.content:
            options["body"] = request.content.decode()
        try:
            # One string crosses into JavaScript much faster than a dict does.
            init = JSON.parse(json.dumps(options))
            init.signal = AbortSignal.timeout(TIMEOUT_MS)
            reply = await fetch(str(request.url), init)
            text = await reply.text()
        except Exception as error:
            raise httpx.TransportError("fetch failed") from error
        return _Reply(reply.status, text, request)


class FetchClient(httpx.AsyncClient):
    """Skips httpx's cookies, authentication and redirects, a quarter of an event's CPU time."""

    def __init__(self) -> None:
        self._fetch = FetchTransport()
        super().__init__(transport=self._fetch, trust_env=False)

    async def send(self, request: httpx.Request, **_: Any) -> httpx.Response:
        return await self._fetch.handle_async_request(request)


class Default(WorkerEntrypoint):
    async def scheduled(self, controller: Any, env: Any, ctx: Any) -> None:
        async with FetchClient() as http:
            _log(await report(_manifest(), _services(self.env, http)))

    async def queue(self, batch: Any, env: Any = None, ctx: Any = None) -> None:
        async with FetchClient() as http:
            services = _services(self.env, http)
            for message in batch.messages:
                line = await consume(_manifest(), services, json.loads(message.body))
                _log(line)
                if line["ok"]:
                    message.ack()
                else:
                    message.retry()

    async def fetch(self, request: Any, env: Any = None, ctx: Any = None) -> Response:
        path = urlsplit(request.url).path
        delivery = Delivery(request.method, path, request.headers, request.bytes)
        async with FetchClient() as http:
            status, line = await answer(_manifest(), _services(self.env, http), delivery)
        if line:
            _log(line)
        return Response(None, status=status)


def _manifest() -> Any:
    return json.loads(tollbook_manifest.JSON)


def _services(env: Any, http: httpx.AsyncClient) -> Services:
    accounts, queue, bucket = (getattr(env, n, None) for n in ("ACCOUNTS", "QUEUE", "ARCHIVE"))
    return Services(
        http,
        BoundDatabase(env.LEDGER),
        env.STRIPE_API_KEY,
        env.ANALYTICS_TOKEN,
        webhook_url=getattr(env, "ALERT_WEBHOOK_URL", None),
        heartbeat_url=getattr(env, "HEARTBEAT_URL", None),
        accounts=BoundDatabase(accounts) if accounts else None,
        enqueue=(lambda message: queue.send(json.dumps(message))) if queue else None,
        archive=bucket.put if bucket else None,
        stripe_signing_secret=getattr(env, "STRIPE_SIGNING_SECRET", None),
        customer_alert_url=getattr(env, "CUSTOMER_ALERT_URL", None),
        customer_alert_secret=getattr(env, "CUSTOMER_ALERT_SECRET", None),
    )


def _log(line: Report) -> None:
    print(json.dumps(line))
