"""A deployed stack in this process: the real providers, reporter and commands, on the emulators."""

import asyncio
import io
import json
import math
import os
import tempfile
from contextlib import ExitStack, chdir, contextmanager, redirect_stderr, redirect_stdout
from email.utils import formatdate
from functools import cache, lru_cache, partial
from unittest.mock import patch
from urllib.parse import urlsplit

import httpx
from requests.structures import CaseInsensitiveDict

from providers.client import connect
from providers.transport import Transport
from reporter.database import DatabaseError, HttpDatabase, as_text
from reporter.manifest import default_settings
from tests.releasing import release
from tests.simulation.dataset import Dataset
from tests.simulation.rates import files
from tollbook.cli import main
from tollbook.sandbox.cloudflare import ACCOUNT_ID, API_TOKEN, PREFIX, Cloudflare
from tollbook.sandbox.cloudflare.d1 import D1, D1Error
from tollbook.sandbox.environment import without_accounts
from tollbook.sandbox.server import serve
from tollbook.sandbox.stripe import StripeEmulator
from tollbook.sandbox.wire import Clock, Request, Response
from tollbook.stack import manifest as manifests

KEY = "sk_test_sandbox"
LEDGER = "tollbook-dev"


class Crash(BaseException):
    """The process is gone: no handler of the product gets to do anything."""


class Client(httpx.AsyncClient):
    """Without cookies and redirects, which would take a fifth of the simulation's time."""

    async def request(self, method, url, *, content=None, data=None, **options):
        given = {name: options.get(name) for name in ("json", "params", "headers")}
        request = httpx.Request(method, _url(url), content=content, data=data, **given)
        response = await self._transport.handle_async_request(request)
        response.request = request
        return response


_url = lru_cache(httpx.URL)


class Stack:
    def __init__(self, billing, interval, now):
        self.billing, self.interval = billing, interval
        self.clock = Clock(now)
        self.stripe = StripeEmulator(self.clock)
        self.cloudflare = Cloudflare(self.clock)
        self.cloudflare.create_database(LEDGER)
        self.settings = default_settings()
        self.ids = {}
        self.manifest = self.dataset = None
        self.writes_left = math.inf  # until the command that is running is killed

    def wrote(self):
        self.writes_left -= 1
        if self.writes_left <= 0:
            raise Crash

    @contextmanager
    def running(self, chance, sampling=1):
        """Inside, the product's clients reach this stack."""
        self.chance = chance
        self.dataset = Dataset(self.clock, chance, sampling)
        self._seed_ledger()
        try:
            with _front().leading_to(self):
                yield self
        finally:
            self.dataset.db.close()
            self.dataset = self.chance = None

    @property
    def d1(self):
        return self.cloudflare.databases[LEDGER].d1

    def restore(self, image):
        """D1's Time Travel."""
        self.cloudflare.databases[LEDGER].d1 = D1(self.clock, image)
        self._seed_ledger()

    def _seed_ledger(self):
        self.d1.connection.create_function("random", 0, partial(self.chance.getrandbits, 62))

    async def query(self, sql, *params):
        try:
            return self.d1.query(sql, *map(as_text, params))
        except D1Error as error:
            raise DatabaseError(str(error)) from error

    def handle(self, request):
        if request.path.endswith("/analytics_engine/sql"):
            return self.dataset.handle(request)
        if request.path.startswith(PREFIX):
            return self.cloudflare.handle(request)
        reply = self.stripe.handle(request)
        date = {"date": formatdate(self.clock.now(), usegmt=True)}
        return Response(reply.status, reply.body, date | reply.headers)

    def deploy(self, rates):
        """What `pulumi up` does, without the engine."""
        url, written = _front().url, files(rates, self.billing, self.interval)
        client = connect(KEY, url, preview=self.billing == "rate_card")
        account = {"api_base": url + PREFIX, "account_id": ACCOUNT_ID}
        converge = partial(self._converge, client)
        draft = release(client, converge, written, self.clock.now(), url, account, self.settings)
        self.manifest = asyncio.run(manifests.publish(self, draft))

    def _converge(self, client, kind, props, plan):
        """As in the engine, a resource whose inputs are unchanged is left alone."""
        id_, before = self.ids.get((kind, plan), (None, None))
        if props != before:
            provider = kind()
            provider.client = lambda **_: client
            id_, _ = provider.converge(id_, {}, props)
            self.ids[kind, plan] = id_, props
        return id_

    def tollbook(self, *words):
        """The exit code, and the JSON or else the message."""
        out, err = io.StringIO(), io.StringIO()
        with redirect_stdout(out), redirect_stderr(err):
            try:
                code = main([*map(str, words), "--json"])
            except SystemExit as refusal:
                code = refusal.code
        return code, json.loads(out.getvalue()) if out.getvalue() else err.getvalue().strip()


def wire(request):
    path, _, query = request.url.raw_path.decode().partition("?")
    return Request(request.method, path, query, dict(request.headers), request.read())


class _Front:
    """A loopback port that serves the running stack, and a short cut to it that needs no socket."""

    def __init__(self):
        self.stack = None
        self.url = serve(self).url
        self.folder = tempfile.TemporaryDirectory()

    def handle(self, request):
        reply = self.stack.handle(request)
        if request.method != "GET" and not request.path.startswith(PREFIX):
            self.stack.wrote()
        return reply

    async def _for_d1(self, sql, *params):
        before = self.stack.d1.connection.total_changes
        rows = await self.stack.query(sql, *params)
        if self.stack.d1.connection.total_changes > before:
            self.stack.wrote()
        return rows

    def _for_httpx(self, request):
        reply = self.handle(wire(request))
        return httpx.Response(reply.status, headers=reply.headers, content=reply.body)

    def _for_stripe(self, method, url, headers, body):
        address, lowered = urlsplit(url), {name.lower(): text for name, text in headers.items()}
        sent = Request(method.upper(), address.path, address.query, lowered, (body or "").encode())
        reply = self.handle(sent)
        return reply.body, reply.status, CaseInsensitiveDict(reply.headers)

    @contextmanager
    def leading_to(self, stack):
        keys = {
            "STRIPE_API_KEY": KEY,
            "STRIPE_API_BASE": self.url,
            "CLOUDFLARE_API_TOKEN": API_TOKEN,
            "CLOUDFLARE_ACCOUNT_ID": ACCOUNT_ID,
            "CLOUDFLARE_BASE_URL": self.url + PREFIX,
            "LANGUAGE": "C",  # or argparse looks on disk for a translation of each message
        }
        direct = {"transport": httpx.MockTransport(self._for_httpx), "trust_env": False}
        self.stack = stack
        with ExitStack() as inside:
            for change in (
                patch.dict(os.environ, without_accounts(os.environ) | keys, clear=True),
                patch.object(httpx, "Client", partial(httpx.Client, **direct)),
                patch.object(httpx, "AsyncClient", partial(Client, **direct)),
                patch.object(HttpDatabase, "query", staticmethod(self._for_d1)),
                patch.object(Transport, "send", staticmethod(self._for_stripe)),
                patch("time.sleep", lambda _: None),
                chdir(self.folder.name),  # outside any Pulumi project
            ):
                inside.enter_context(change)
            yield


_front = cache(_Front)
