"""One request's way through Stripe: key, version, parameters, idempotency, handler, response."""

import json
import threading
import time
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import lru_cache
from importlib import import_module

from tollbook.sandbox.stripe import agenda, idempotency, paging, routes, sdk
from tollbook.sandbox.stripe.access import Keys, asks_for_preview
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.params import Checker, from_form, from_json
from tollbook.sandbox.stripe.refusal import Json, Refusal, not_emulated
from tollbook.sandbox.stripe.responses import render
from tollbook.sandbox.stripe.switches import Switches
from tollbook.sandbox.stripe.throttle import RateLimits, Throttle
from tollbook.sandbox.wire import Clock, Request, Response

_ENDPOINTS = (
    "cadences credit_notes credits customers destinations discounts event_lists events fees "
    "intents invoice_calls invoice_items items meters payment_methods payments "
    "plan_subscriptions plans prices rate_cards subscriptions tax_calls"
)
for _module in _ENDPOINTS.split():
    import_module(f"{__package__}.{_module}")


@dataclass(slots=True)
class Entry:
    """A line of the request log."""

    method: str
    path: str
    params: Json = field(default_factory=dict)
    status: int = 0
    code: str | None = None
    at: int = 0
    version: str | None = None
    idempotency_key: str | None = None
    replayed: bool = False


@dataclass(slots=True)
class Call:
    """A request that has arrived and has no answer yet."""

    request: Request
    entry: Entry
    route: routes.Route = field(init=False)
    ids: tuple[str, ...] = ()
    live: bool = False
    preview: bool = False
    after: str | None = None
    key: tuple[str, ...] | None = None
    claims: tuple[tuple[str, ...], ...] = ()
    refusal: Refusal | None = None


class Api:
    def __init__(self, clock: Clock, switches: Switches | None = None) -> None:
        self.clock = clock
        self.switches = switches or Switches()
        self.preview = True  # whether the account is in the private preview
        self.latency = 0.0  # seconds that `handle` takes
        self.rate_limits: RateLimits | None = None
        self.log: list[Entry] = []
        self._accounts = {live: Account(live, self.switches) for live in (False, True)}
        self._keys = Keys()
        self._replays = idempotency.Replays()
        self._throttle = Throttle()
        self._busy: set[tuple[str, ...]] = set()
        self._lock = threading.RLock()

    def handle(self, request: Request) -> Response:
        call = self.begin(request)
        if self.latency:
            time.sleep(self.latency)
        return self.finish(call)

    def begin(self, request: Request) -> Call:
        """Take a request in. Until `finish`, other calls for the same object get a 409."""
        entry = Entry(
            request.method,
            request.path,
            version=request.headers.get("stripe-version"),
            idempotency_key=request.headers.get("idempotency-key"),
        )
        call = Call(request, entry)
        with self._lock:
            try:
                self._admit(call)
                self._decode(call)
                self._occupy(call)
            except Refusal as refusal:
                call.refusal = refusal
        return call

    def finish(self, call: Call) -> Response:
        entry = call.entry
        with self._lock:
            self._busy.difference_update(call.claims)
            try:
                response = _refuse(call, call.refusal) if call.refusal else self._once(call)
            except Refusal as refusal:
                response = _refuse(call, refusal)
            entry.status, entry.at = response.status, self.clock.now()
            self.log.append(entry)
            headers = {"date": _date(entry.at), "request-id": f"req_{len(self.log):014}"}
        return Response(response.status, response.body, response.headers | headers)

    def _account(self, live: bool) -> Account:
        """Invoices that have fallen due are made before anything else can change the account."""
        account = self._accounts[live]
        account.switches = self.switches
        now = self.clock.now()
        if account.now != now:
            account.fresh.clear()
        agenda.run(account, None, now)
        return account

    def _admit(self, call: Call) -> None:
        request = call.request
        key = self._keys.authenticate(request.headers.get("authorization", ""))
        call.live = key[3:7] == "live"
        asked = asks_for_preview(call.entry.version, request.path.startswith("/v2/"))
        call.preview = asked and self.preview
        call.route, call.ids = routes.find(request.method, request.path)
        if call.route.preview and not call.preview:
            raise routes.unrecognized(request.method, request.path)
        self._keys.authorize(key, call.route)
        if self.rate_limits:
            self._throttle.admit(self.rate_limits, call.route)
        call.key = idempotency.scope(request, call.route, call.live, self.switches)

    def _decode(self, call: Call) -> None:
        request, route = call.request, call.route
        v2 = request.path.startswith("/v2/")
        form = not (v2 and request.method == "POST")
        expected = "application/x-www-form-urlencoded" if form else "application/json"
        if request.body and not request.headers.get("content-type", "").startswith(expected):
            raise Refusal("invalid_content_type", f"The Content-Type must be {expected}.")
        if form:
            text = "&".join(filter(None, (request.query, request.body.decode(errors="replace"))))
            given = from_form(text)
        else:
            given = from_json(request.body)
        if v2 and form and "page" in given:
            given, call.after = paging.read_token(given)
        call.entry.params = given
        checker = Checker(form, call.preview, update=route.params.endswith("_update"))
        call.entry.params = checker.record(given, sdk.params(route.params))
        if route.takes is not None and (others := given.keys() - route.takes):
            raise not_emulated(f"{', '.join(sorted(others))} on {route.method} {route.path}")

    def _occupy(self, call: Call) -> None:
        claims = [("idempotency_key_in_use", *call.key)] if call.key else []
        if call.route.claim:
            claim = call.route.claim(self._accounts[call.live], call.entry.params, *call.ids)
            claims += [claim] if claim else []
        for claim in claims:
            if claim in self._busy:
                raise Refusal(claim[0], "Another request for this object is in progress.", 409)
        self._busy.update(claims)
        call.claims = tuple(claims)

    def _once(self, call: Call) -> Response:
        if call.key is None:
            return Response.json(self._answer(call))
        # The handler may keep the parameters and change them later, so compare their text.
        seen = call.key, call.request.path, _canonical(call.entry.params), self.clock.now()
        if replay := self._replays.find(*seen):
            call.entry.replayed = True
            return replay
        try:
            response = Response.json(self._answer(call))
        except Refusal as refusal:
            response = _refuse(call, refusal)
        self._replays.keep(*seen, response)
        return response

    def _answer(self, call: Call) -> Json:
        account, path = self._account(call.live), call.request.path
        params = paging.without(call.entry.params, "expand")
        if call.route.resource == "meter_events":
            params["idempotency_key"] = call.entry.idempotency_key
        body = call.route.handler(account, params, *call.ids)
        if isinstance(body, paging.Listing):
            if path.startswith("/v2/"):
                body = paging.page_v2(account, body, path, params, call.after)
            else:
                body = paging.page_v1(account, body, path, params)
        return render(account, body, call.entry.params.get("expand", []), call.preview)


def _canonical(params: Json) -> str:
    return json.dumps(params, sort_keys=True)


def _refuse(call: Call, refusal: Refusal) -> Response:
    body = refusal.body(call.request.path.startswith("/v2/"))
    call.entry.code = body["error"].get("code")
    return Response.json(body, refusal.status, **refusal.headers)


@lru_cache(maxsize=16)
def _date(moment: int) -> str:
    return formatdate(moment, usegmt=True)
