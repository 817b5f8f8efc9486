"""The few Stripe calls that the reporter makes."""

import json
from collections.abc import AsyncIterator, Iterator, Mapping
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import httpx

from reporter.budget import Budget
from reporter.manifest import Manifest
from reporter.periods import iso
from reporter.subscriptions import Subscription, of_plan, of_price

ERROR_EVENTS = ("v1.billing.meter.error_report_triggered", "v1.billing.meter.no_meter_found")
_GRANTS = "/v1/billing/credit_grants"


class StripeError(Exception):
    """Stripe did not answer a call, or refused it."""


class Denied(StripeError):
    def __init__(self, detail: str) -> None:
        super().__init__(
            f"Stripe refused the reporter's key ({detail}). Usage is kept as pending: set a "
            "working key and run `pulumi up`."
        )


class NoSuchCustomer(StripeError):
    """The customer was deleted, or belongs to another account."""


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
        self._plan_path = f"{plans}/{self._ids['plan_id']}"
        self._events_url = httpx.URL(f"{self._base}/v2/billing/meter_events")

    async def send(self, sent: MeterEvent) -> Answer:
        identifier, timestamp = sent.identifier, sent.timestamp
        payload = {"stripe_customer_id": sent.customer, "value": str(sent.value)}
        if self._dimensions:
            payload |= {"provider": sent.provider, "model": sent.meter_value}
        event = {"event_name": self._plan["event_name"], "identifier": identifier}
        if sent.value > 0:
            # The key may protect a retry for 30 days, where the identifier does for 24 hours.
            request = httpx.Request(
                "POST",
                self._events_url,
                headers={**self._headers, "Idempotency-Key": identifier},
                json={**event, "timestamp": iso(timestamp), "payload": payload},
            )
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

    async def error_events(self, since: int) -> list[dict[str, Any]]:
        query = {f"types[{n}]": name for n, name in enumerate(ERROR_EVENTS)}
        query |= {"created[gte]": iso(since)}
        return [event async for event in self._list("/v2/core/events", query)]

    async def totals(self, customer: str, start: int, end: int) -> dict[tuple[str, str], int]:
        """What the meter has counted, by provider and model; by ("", "") without dimensions."""
        query = {"customer": customer, "start_time": str(start), "end_time": str(end)}
        if self._dimensions:
            query["dimension_group_by_keys[0]"] = "provider"
            query["dimension_group_by_keys[1]"] = "model"
        totals: dict[tuple[str, str], int] = {}
        path = f"/v1/billing/meters/{self._ids['meter_id']}/event_summaries"
        async for summary in self._list(path, query):
            names = summary.get("dimensions") or {}
            key = (names.get("provider", ""), names.get("model", ""))
            totals[key] = totals.get(key, 0) + round(summary["aggregated_value"])
        return totals

    async def notes(self) -> dict[str, str]:
        """The metadata of the pricing plan, or of the metered price."""
        return dict((await self._call("GET", self._plan_path, {})).get("metadata") or {})

    async def note(self, key: str, value: str) -> None:
        if self._dimensions:
            await self._call("POST", self._plan_path, {}, json={"metadata": {key: value}})
        else:
            await self._call("POST", self._plan_path, {}, data={f"metadata[{key}]": value})

    async def subscriptions(self, customer: str) -> list[Subscription]:
        """Those to our plan under which Stripe has invoiced usage, the oldest first."""
        plan = self._ids["plan_id"]
        if self._dimensions:
            payer = {"payer[type]": "customer", "payer[customer]": customer}
            listed = self._list("/v2/billing/pricing_plan_subscriptions", payer)
            found = [of_plan(customer, s) async for s in listed if s["pricing_plan"] == plan]
        else:
            query = {"customer": customer, "price": plan, "status": "all"}
            found = [of_price(customer, s) async for s in self._list("/v1/subscriptions", query)]
        joined: list[Subscription] = []
        for each in sorted(filter(None, found), key=lambda each: (each.since, not each.until)):
            # Stripe may move a subscriber to new prices by ending one and starting the next.
            if self._dimensions and joined and joined[-1].until == each.since:
                each = each._replace(since=joined.pop().since)
            joined.append(each)
        return joined

    async def grants(self, customer: str) -> list[dict[str, Any]]:
        return [grant async for grant in self._list(_GRANTS, {"customer": customer})]

    async def transactions(self, customer: str) -> list[dict[str, Any]]:
        """Every change to the customer's credit grants."""
        path = "/v1/billing/credit_balance_transactions"
        return [each async for each in self._list(path, {"customer": customer})]

    async def grant(self, key: str, terms: Mapping[str, object]) -> str:
        return str(
            (await self._call("POST", _GRANTS, {"Idempotency-Key": key}, data=dict(_form(terms))))[
                "id"
            ]
        )

    async def _list(self, path: str, query: Mapping[str, str]) -> AsyncIterator[dict[str, Any]]:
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
            raise Denied(f"{response.status_code} for {call}")
        refusal = _error(response)
        code = refusal.get("code") or "no code"
        missing = code == "resource_missing" and refusal.get("param") == "customer"
        kind = NoSuchCustomer if missing or code == "customer_not_found" else StripeError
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
