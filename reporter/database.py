"""One statement at a time against D1, through a Worker's binding or over HTTP."""

import json
from typing import Any, Protocol

import httpx

Row = dict[str, Any]

# One encoder: `json.dumps` would make another for each call with these separators.
compact = json.JSONEncoder(separators=(",", ":")).encode


class DatabaseError(Exception):
    """D1 failed. A write may have happened all the same."""


class Database(Protocol):
    async def query(self, sql: str, *params: object) -> list[Row]: ...


def as_text(value: object) -> str:
    """Parameters travel as text: D1 binds a number as a float, which rounds large integers."""
    return value if isinstance(value, str) else compact(value)


class BoundDatabase:
    def __init__(self, binding: Any) -> None:
        self._binding = binding

    async def query(self, sql: str, *params: object) -> list[Row]:
        try:
            reply = await self._binding.prepare(sql).bind(*map(as_text, params)).all()
        except Exception as error:
            raise DatabaseError(f"D1 failed: {error}") from error
        return list(reply["results"])


class HttpDatabase:
    def __init__(self, http: httpx.AsyncClient, account_url: str, database_id: str, token: str):
        self._http = http
        self._url = f"{account_url}/d1/database/{database_id}/query"
        self._headers = {"Authorization": f"Bearer {token}"}

    async def query(self, sql: str, *params: object) -> list[Row]:
        body = {"sql": sql, "params": [as_text(param) for param in params]}
        try:
            response = await self._http.post(self._url, json=body, headers=self._headers)
            reply = response.json()
        except (httpx.HTTPError, ValueError) as error:
            raise DatabaseError(f"D1 gave no usable answer ({type(error).__name__})") from error
        if not reply.get("success"):
            causes = "; ".join(str(error.get("message")) for error in reply.get("errors") or [])
            raise DatabaseError(f"D1 answered {response.status_code}: {causes}")
        return list(reply["result"][0]["results"])
