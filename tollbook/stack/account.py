"""A Cloudflare account over its REST API, for what the Pulumi provider does not do."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any, TypeVar

import httpx

from reporter.database import Database, DatabaseError, HttpDatabase
from reporter.schema import NewerLedger
from tollbook.errors import TollbookError

T = TypeVar("T")

_TIMEOUT = 60
_PAUSES = (0.25, 1.0)
_PAGE = 100
_tls = cache(httpx.create_ssl_context)


class CloudflareError(TollbookError):
    def __init__(
        self, message: str, status: int | None = None, codes: Iterable[object] = ()
    ) -> None:
        super().__init__(message)
        self.status = status
        self.codes = set(codes)  # Cloudflare's own


@dataclass(frozen=True)
class Account:
    api_base: str
    id: str
    token: str = field(repr=False)

    @property
    def url(self) -> str:
        return f"{self.api_base}/accounts/{self.id}"

    def request(self, method: str, path: str, **options: Any) -> httpx.Response:
        """Passing failures are retried, so the call must be safe to repeat."""
        headers = {"Authorization": f"Bearer {self.token}"}
        with httpx.Client(headers=headers, timeout=_TIMEOUT, verify=_tls()) as http:
            pauses = list(_PAUSES)
            while True:
                try:
                    response = http.request(method, f"{self.url}/{path}", **options)
                    if not pauses or (response.status_code < 500 and response.status_code != 429):
                        return response
                except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
                    if not pauses:
                        raise CloudflareError(
                            f"Cloudflare did not answer at {self.api_base} "
                            f"({type(error).__name__})."
                        ) from None
                time.sleep(pauses.pop(0))

    def call(self, method: str, path: str, permission: str, **options: Any) -> Any:
        response = self.request(method, path, **options)
        if response.is_success:
            try:
                return response.json()["result"]
            except (ValueError, KeyError, TypeError):
                pass
        raise self.refusal(response, permission)

    def refusal(self, response: httpx.Response, permission: str) -> CloudflareError:
        status = response.status_code
        try:
            errors = response.json()["errors"]
            cause = "; ".join(str(error["message"]) for error in errors)
        except (ValueError, KeyError, TypeError):
            errors, cause = [], " ".join(response.text.split())[:200]
        if status in (401, 403):
            message = (
                f"Cloudflare refused the token ({cause}). It must be valid for account {self.id} "
                f"and have the permission {permission}."
            )
        else:
            what = response.request.url.path.partition(f"/{self.id}/")[2]
            message = f"Cloudflare answered {status} for {what}: {cause}"
        return CloudflareError(message, status, (error.get("code") for error in errors))

    def find(self, method: str, path: str, permission: str, **options: Any) -> Any:
        """Like `call`, but None for an object that is not there."""
        try:
            return self.call(method, path, permission, **options)
        except CloudflareError as error:
            if error.status == 404:
                return None
            raise

    def database_id(self, name: str) -> str | None:
        return self._listed("d1/database", "D1: Edit", "name", name, "uuid")

    def queue_id(self, name: str) -> str | None:
        return self._listed("queues", "Queues: Edit", "queue_name", name, "queue_id")

    def worker_id(self, name: str) -> str | None:
        worker = self.find("GET", f"workers/workers/{name}", "Workers Scripts: Edit")
        return str(worker["id"]) if worker else None

    def has_bucket(self, name: str) -> bool:
        return self.find("GET", f"r2/buckets/{name}", "Workers R2 Storage: Edit") is not None

    def schedules(self, worker: str) -> list[str] | None:
        reply = self.find("GET", f"workers/scripts/{worker}/schedules", "Workers Scripts: Edit")
        return None if reply is None else [each["cron"] for each in reply["schedules"]]

    def set_schedules(self, worker: str, crons: Iterable[str]) -> None:
        wanted = [{"cron": cron} for cron in crons]
        self.call(
            "PUT", f"workers/scripts/{worker}/schedules", "Workers Scripts: Edit", json=wanted
        )

    def stop_cron(self, worker: str) -> None:
        self.find("PUT", f"workers/scripts/{worker}/schedules", "Workers Scripts: Edit", json=[])

    def remove_consumer(self, queue_id: str, worker: str) -> None:
        path = f"queues/{queue_id}/consumers"
        for consumer in self.call("GET", path, "Queues: Edit"):
            if worker in (consumer.get("script_name"), consumer.get("script")):
                self.find("DELETE", f"{path}/{consumer['consumer_id']}", "Queues: Edit")

    def analytics(self, sql: str) -> httpx.Response:
        response = self.request("POST", "analytics_engine/sql", content=sql)
        if not response.is_success:
            raise self.refusal(response, "Account Analytics: Read")
        return response

    def with_database(self, database_id: str, work: Callable[[Database], Awaitable[T]]) -> T:
        """Run `work` on a D1 database, again if D1 fails: it must be safe to repeat."""

        async def attempts() -> T:
            async with httpx.AsyncClient(timeout=_TIMEOUT, verify=_tls()) as http:
                db = HttpDatabase(http, self.url, database_id, self.token)
                for pause in _PAUSES:
                    try:
                        return await work(db)
                    except DatabaseError:
                        await asyncio.sleep(pause)
                return await work(db)

        # A Pulumi program already runs inside an event loop.
        with ThreadPoolExecutor(1) as thread:
            try:
                return thread.submit(asyncio.run, attempts()).result()
            except (DatabaseError, NewerLedger) as error:
                raise CloudflareError(f"{error} (database {database_id})") from None

    def _listed(self, path: str, permission: str, key: str, name: str, wanted: str) -> str | None:
        """The `name` filter is a search, so other names come back too."""
        for page in count(1):
            query = {"name": name, "page": page, "per_page": _PAGE}
            response = self.request("GET", path, params=query)
            try:
                reply = response.raise_for_status().json()
                found = {each[key]: str(each[wanted]) for each in reply["result"] or []}
            except (httpx.HTTPStatusError, ValueError, KeyError, TypeError):
                raise self.refusal(response, permission) from None
            info = reply.get("result_info") or {}
            if name in found or len(found) < info.get("per_page", _PAGE):
                break
            if page >= info.get("total_pages", page + 1):
                break
        return found.get(name)
