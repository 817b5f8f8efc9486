"""The few Stripe calls that the reporter makes."""

import json
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, Literal, NamedTuple
from urllib.parse import quote

import httpx

from reporter import enrolments
from reporter.budget import Budget
from reporter.database import compact
from reporter.enrolments import Enrolment
from reporter.manifest import Manifest, plan_ids
from reporter.periods import iso
from reporter.rating.credit import Coupon, coupon_of
from reporter.subscriptions import Subscription, of_plan, of_price

# A Worker may wait on six connections.
LANES = 6
GRANTS = "/v1/billing/credit_grants"
_WITH_PRODUCTS = {"expand[0]": "applies_to"}
_CADENCES = "/v2/billing/cadences"


class StripeError(Exception):
    """Stripe did not answer a call, or refused it."""


class Denied(StripeError):
    def __init__(self, detail: str) -> None:
        super().__init__(
            f"Stripe refused the reporter's key ({detail}). Usage is kept as pending: set a "
            "working key and run `pulumi up`."
        )


class Refused(StripeError):
    """Stripe understood the call and would not do it, or a card was declined."""


class Forbidden(Denied):
    """The key works, but lacks a permission."""


class NoSuchObject(StripeError):
    """It was deleted."""


class NoSuchCustomer(NoSuchObject):
    """The customer was deleted, or belongs to another account."""


class Successor(NamedTuple):
    """The plan that is to follow a subscription which has ended."""

    since: int
    plan: str
    cadence: str
    ended: Subscription


class Found(NamedTuple):
    subscriptions: list[Subscription]
    coupon: Coupon
    plans: list[list[Enrolment]]  # of each subscription that Stripe lists
    successor: Successor | None


class _Listed(NamedTuple):
    subscription: Subscription
    plans: list[Enrolment]
    successor: Successor | None = None


_Asked = tuple[list[_Listed], Coupon]


class UsageLine(NamedTuple):
    start: int
    end: int
    amount: int
    state: Literal["pending", "draft", "final"]


class MeterEvent(NamedTuple):
    identifier: str
    customer: str
    value: int
    timestamp: int
    provider: str
    meter_value: str


class Answer(NamedTuple):
    """What became of one meter event. `busy` and `denied` are sure that it was not taken."""

    outcome: Literal["accepted", "refused", "busy", "denied", "unknown"]
    detail: str = ""


class StripeApi:
    def __init__(
        self, http: httpx.AsyncClient, manifest: Manifest, key: str, budget: Budget
    ) -> None:
        self._http = http
        self._budget = budget
        self._plan = manifest["plan"]
        self._ids = manifest["stripe"]
        self._base = self._ids["api_base"].rstrip("/")
        self._dimensions = self._plan["billing"] == "rate_card"
        self._headers = {
            "Authorization": f"Bearer {key}",
            "Stripe-Version": self._ids["api_version"],
        }
        plans = "/v2/billing/pricing_plans" if self._dimensions else "/v1/prices"
        self._plan_ids = plan_ids(manifest)
        self._plan_paths = {name: f"{plans}/{id_}" for name, id_ in self._plan_ids.items()}
        self._events_url = httpx.URL(f"{self._base}/v2/billing/meter_events")
        fixed = {"Host": self._events_url.netloc.decode(), "Content-Type": "application/json"}
        self._event_headers = httpx.Headers(self._headers | fixed).raw

    async def send(self, sent: MeterEvent) -> Answer:
        identifier, timestamp = sent.identifier, sent.timestamp
        payload = {"stripe_customer_id": sent.customer, "value": str(sent.value)}
        if self._dimensions:
            payload |= {"provider": sent.provider, "model": sent.meter_value}
        event = {"event_name": self._plan["event_name"], "identifier": identifier}
        if sent.value > 0:
            # The key may protect a retry for 30 days, where the identifier does for 24 hours.
            body = compact({**event, "timestamp": iso(timestamp), "payload": payload}).encode()
            own = (b"Idempotency-Key", identifier.encode()), (b"Content-Length", b"%d" % len(body))
            # With `json`, httpx would take three times as long to put the same request together.
            request = httpx.Request(
                "POST",
                self._events_url,
                headers=[*self._event_headers, *own],
                stream=httpx.ByteStream(body),
            )
            request.read()
        else:
            # Only v1 takes a negative value. It replays errors for a key, so it gets none.
            form = {f"payload[{name}]": text for name, text in payload.items()}
            request = httpx.Request(
                "POST",
                f"{self._base}/v1/billing/meter_events",
                headers=self._headers,
                data={**event, "timestamp": str(timestamp), **form},
            )
        request.extensions["timeout"] = self._http.timeout.as_dict()
        self._budget.subrequests += 1
        try:
            response = await self._http.send(request)
        except httpx.HTTPError as error:
            # Even a "connect" error can follow a request that the server received.
            return Answer("unknown", type(error).__name__)
        return _answer(response, identifier)

    async def events(self, types: Sequence[str], since: int) -> list[dict[str, Any]]:
        query = {f"types[{n}]": name for n, name in enumerate(types)}
        query |= {"created[gte]": iso(since), "limit": "100"}
        return [event async for event in self.each("/v2/core/events", query)]

    async def totals(self, customer: str, start: int, end: int) -> dict[tuple[str, str], int]:
        """What the meter has counted, by provider and model; by ("", "") without dimensions."""
        query = {"customer": customer, "start_time": str(start), "end_time": str(end)}
        if self._dimensions:
            query["dimension_group_by_keys[0]"] = "provider"
            query["dimension_group_by_keys[1]"] = "model"
        totals: dict[tuple[str, str], int] = {}
        path = f"/v1/billing/meters/{self._ids['meter_id']}/event_summaries"
        async for summary in self.each(path, query):
            names = summary.get("dimensions") or {}
            key = (names.get("provider", ""), names.get("model", ""))
            totals[key] = totals.get(key, 0) + round(summary["aggregated_value"])
        return totals

    async def plan(self, name: str = "") -> Any:
        """The pricing plan, or the metered price."""
        return await self.get(self._plan_paths[name])

    async def notes(self, plan: str = "") -> dict[str, str]:
        return dict((await self.plan(plan)).get("metadata") or {})

    async def note(self, key: str, value: str) -> None:
        await self.post(self._plan_paths[""], {"metadata": {key: value}})

    async def subscriptions(self, customer: str, *, coupons: bool = False) -> Found:
        """Those to our plans under which Stripe has invoiced usage, the oldest first."""
        ask = self._plan_subscriptions if self._dimensions else self._price_subscriptions
        found, coupon = await ask(customer, coupons)
        joined: list[Subscription] = []
        found.sort(key=lambda each: (each.subscription.since, not each.subscription.until))
        for each, *_ in found:
            # Stripe may move a subscriber to new prices by ending one and starting the next.
            if self._dimensions and joined and joined[-1].until == each.since:
                each = each._replace(since=joined.pop().since)
            joined.append(each)
        successor = found[-1].successor if found else None
        return Found(joined, coupon, [each.plans for each in found], successor)

    async def _price_subscriptions(self, customer: str, coupons: bool) -> _Asked:
        price = self._ids["plan_id"]
        query = {"customer": customer, "price": price, "status": "all"}
        if coupons:
            query |= {"expand[0]": "data.discounts", "expand[1]": "data.customer"}
        listed = [each async for each in self.each("/v1/subscriptions", query)]
        terms, product = [], None
        for each in listed[:1] if coupons else ():
            prices = (item["price"] for item in each["items"]["data"])
            product = next((n["product"] for n in prices if n["id"] == price), None)
            for discount in filter(None, each["discounts"] or [each["customer"].get("discount")]):
                # Without it, a balance is too low until the invoice shows what was spent.
                with suppress(NoSuchObject, Forbidden):
                    path = f"/v1/coupons/{quote(discount['source']['coupon'], safe='')}"
                    terms.append(await self._call("GET", path, {}, params=_WITH_PRODUCTS))
        found = [
            _Listed(of_price(customer, n, price), enrolments.of_price(n, price)) for n in listed
        ]
        return found, coupon_of(terms, product)

    async def _plan_subscriptions(self, customer: str, coupons: bool) -> _Asked:
        payer = {"payer[type]": "customer", "payer[customer]": customer}
        cadences: dict[str, Any] = {}
        found = []
        async for each in self.each("/v2/billing/pricing_plan_subscriptions", payer):
            if each["pricing_plan"] in self._plan_ids.values():
                if (name := each["billing_cadence"]) not in cadences:
                    query = {"include[0]": "invoice_discount_rules"}
                    cadences[name] = await self._call(
                        "GET", f"{_CADENCES}/{name}", {}, params=query
                    )
                if billed := of_plan(customer, each, cadences[name]):
                    found.append(self._with_plans(billed, each, cadences[name]))
        rules = [rule for c in cadences.values() for rule in c.get("invoice_discount_rules") or ()]
        return found, coupon_of(rule["percent_off"] for rule in rules if rule.get("percent_off"))

    def _with_plans(self, billed: Subscription, found: Any, cadence: Any) -> _Listed:
        plans = enrolments.of_plan(found, cadence, self._plan_ids)
        if billed.is_over and enrolments.successor(found, cadence, self._plan_ids):
            return _Listed(billed, plans, Successor(*plans[-1], cadence["id"], billed))
        return _Listed(billed, plans)

    async def customer_of(self, subscription: str) -> str:
        if not self._dimensions:
            return str(
                (await self._call("GET", f"/v1/subscriptions/{subscription}", {}))["customer"]
            )
        path = f"/v2/billing/pricing_plan_subscriptions/{subscription}"
        cadence = (await self._call("GET", path, {}))["billing_cadence"]
        return str((await self._call("GET", f"{_CADENCES}/{cadence}", {}))["payer"]["customer"])

    async def usage_lines(self, customer: str, since: int) -> list[UsageLine]:
        """What the customer's invoices have charged for our usage since then."""
        found = []
        query = {"customer": customer, "created[gte]": str(since)}
        async for invoice in self.each("/v1/invoices", query):
            lines = invoice["lines"]["data"]
            if invoice["lines"]["has_more"]:
                lines = [n async for n in self.each(f"/v1/invoices/{invoice['id']}/lines", {})]
            for line in filter(self._is_usage, lines if invoice["status"] != "void" else ()):
                state: Any = "draft" if invoice["status"] == "draft" else "final"
                found.append(UsageLine(**line["period"], amount=line["amount"], state=state))
        # A pause leaves the usage before it for the next invoice.
        pending = {"customer": customer, "pending": "true"}
        async for item in self.each("/v1/invoiceitems", pending):
            if self._is_usage(item):
                found.append(UsageLine(**item["period"], amount=item["amount"], state="pending"))
        return found

    def _is_usage(self, line: Mapping[str, Any]) -> bool:
        pricing = line.get("pricing") or {}
        if self._dimensions:
            return bool(pricing.get("rate_card_rate_details"))
        return bool((pricing.get("price_details") or {}).get("price") == self._ids["plan_id"])

    async def grants(self, customer: str) -> list[dict[str, Any]]:
        return [grant async for grant in self.each(GRANTS, {"customer": customer})]

    async def transactions(self, customer: str) -> list[dict[str, Any]]:
        """Every change to the customer's credit grants."""
        path = "/v1/billing/credit_balance_transactions"
        return [each async for each in self.each(path, {"customer": customer})]

    async def grant(self, key: str, terms: Mapping[str, object]) -> str:
        return str((await self.post(GRANTS, terms, key))["id"])

    async def get(self, path: str) -> Any:
        return await self._call("GET", path, {})

    async def post(self, path: str, params: Mapping[str, object], key: str = "") -> Any:
        headers = {"Idempotency-Key": key} if key else {}
        if path.startswith("/v2/"):
            return await self._call("POST", path, headers, json=params)
        return await self._call("POST", path, headers, data=dict(_form(params)))

    async def delete(self, path: str) -> None:
        await self._call("DELETE", path, {})

    async def each(self, path: str, query: Mapping[str, str]) -> AsyncIterator[dict[str, Any]]:
        params: dict[str, str] | None = dict(query)
        if path.startswith("/v1/"):
            params = {**query, "limit": "100"}
        while True:
            try:
                page = await self._call("GET", path, {}, params=params)
            except NoSuchCustomer:
                return
            for entry in page["data"]:
                yield entry
            if page.get("next_page_url"):
                path, params = httpx.URL(page["next_page_url"]).raw_path.decode(), None
            elif page.get("has_more") and params:
                params["starting_after"] = page["data"][-1]["id"]
            else:
                return

    async def _call(self, method: str, path: str, headers: dict[str, str], **options: Any) -> Any:
        self._budget.subrequests += 1
        call = f"{method} {path.partition('?')[0]}"
        try:
            response = await self._http.request(
                method, self._base + path, headers=self._headers | headers, **options
            )
            if response.is_success:
                return json.loads(response.content, parse_float=Decimal)
        except (httpx.HTTPError, ValueError) as error:
            raise StripeError(f"Stripe did not answer {call} ({type(error).__name__})") from error
        if response.status_code in (401, 403):
            refused = Denied if response.status_code == 401 else Forbidden
            raise refused(f"{response.status_code} for {call}")
        refusal = _error(response)
        code = refusal.get("code") or "no code"
        missing = code == "resource_missing" and refusal.get("param") == "customer"
        kind = Refused if response.status_code in (400, 402) else StripeError
        kind = NoSuchObject if code == "resource_missing" else kind
        kind = NoSuchCustomer if missing or code == "customer_not_found" else kind
        raise kind(f"Stripe answered {call} with {response.status_code} ({code})")


def _form(fields: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Nested parameters as v1 takes them."""
    for key, value in fields.items():
        name = f"{prefix}[{key}]" if prefix else key
        if isinstance(value, list):
            value = {str(n): each for n, each in enumerate(value)}
        yield from _form(value, name) if isinstance(value, dict) else [(name, value)]


def _error(response: httpx.Response) -> dict[str, Any]:
    try:
        return dict(response.json()["error"])
    except (ValueError, KeyError, TypeError):
        return {}


def _answer(response: httpx.Response, identifier: str) -> Answer:
    status = response.status_code
    if response.is_success:
        return Answer("accepted")
    error = _error(response)
    code, message = error.get("code") or "", error.get("message") or ""
    if status in (401, 403):
        return Answer("denied", str(status))
    if status == 429 or (status == 409 and code == "too_many_concurrent_requests"):
        return Answer("busy", str(status))
    if status not in (400, 404) or not error or "idempotency" in f"{code}{error.get('type')}":
        return Answer("unknown", str(status))
    # v1 has no code for a duplicate: its message names the identifier.
    if code == "duplicate_meter_event" or (identifier in message and "already" in message):
        return Answer("accepted")
    return Answer("refused", code or str(error.get("type") or status))
