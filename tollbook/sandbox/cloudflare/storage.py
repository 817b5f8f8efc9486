"""The API for Analytics Engine, D1 and R2."""

import hashlib
import re
from urllib.parse import unquote

from tollbook.sandbox.cloudflare.account import ANALYTICS_READ, Account, Bucket, Database
from tollbook.sandbox.cloudflare.d1 import D1Error, is_split_badly, split
from tollbook.sandbox.cloudflare.routes import Json, Refusal, body, found, page, parameters, route
from tollbook.sandbox.wire import Request, Response

_R2_READ, _R2_WRITE = "Workers R2 Storage Read", "Workers R2 Storage Write"


@route("POST analytics_engine/sql", ANALYTICS_READ)
def analytics_sql(account: Account, request: Request) -> Response:
    return account.analytics.sql(request.body.decode(errors="replace"))


def _database(account: Account, uuid: str) -> Database:
    database: Database = found(account.databases_by_id(), uuid, 7404, "database")
    return database


def _described(database: Database) -> Json:
    return {**database.record, "file_size": database.d1.size()}


@route("GET d1/database", "D1 Read")
def list_databases(account: Account, request: Request) -> Response:
    wanted = parameters(request).get("name", "")  # a search, not an exact match
    rows = [_described(each) for name, each in account.databases.items() if wanted in name]
    return page(request, rows, 1000)


@route("POST d1/database", "D1 Write")
def create_database(account: Account, request: Request) -> Json:
    sent = body(request, "name")
    if sent["name"] in account.databases:
        raise Refusal(400, 7502, f"A database with that name already exists: {sent['name']}")
    database = account.create_database(sent["name"])
    database.record.update(sent)
    database.record.pop("primary_location_hint", None)
    return _described(database)


@route("GET d1/database/*", "D1 Read")
def get_database(account: Account, request: Request, uuid: str) -> Json:
    return _described(_database(account, uuid))


@route("PUT d1/database/*", "D1 Write")
def update_database(account: Account, request: Request, uuid: str) -> Json:
    database = _database(account, uuid)
    database.record["read_replication"] = body(request, "read_replication")["read_replication"]
    return _described(database)


@route("DELETE d1/database/*", "D1 Write")
def delete_database(account: Account, request: Request, uuid: str) -> None:
    del account.databases[_database(account, uuid).record["name"]]


@route("POST d1/database/*/query", "D1 Read")
def query_database(account: Account, request: Request, uuid: str) -> list[Json]:
    d1 = _database(account, uuid).d1
    sent = body(request, "sql")
    statements, params = list(split(sent["sql"])), sent.get("params") or []
    if not statements:
        raise Refusal(400, 7400, "The request is malformed: no SQL statements detected")
    if params and len(statements) > 1:
        raise Refusal(400, 7400, "The request is malformed: params with multiple statements")
    if any(map(is_split_badly, statements)):
        raise Refusal(400, 7500, "incomplete input: SQLITE_ERROR")
    token = request.headers["authorization"].removeprefix("Bearer ")
    try:
        # Cloudflare does not promise that several statements are atomic, so here they are not.
        return [
            d1.batch([(sql, params)], read_only="D1 Write" not in account.tokens[token])[0]
            for sql in statements
        ]
    except D1Error as error:
        raise Refusal(400, 7500, str(error)) from None


def _bucket(account: Account, name: str) -> Bucket:
    bucket: Bucket = found(account.buckets, name, 10006, "bucket")
    return bucket


@route("GET r2/buckets", _R2_READ)
def list_buckets(account: Account, request: Request) -> Json:
    wanted = parameters(request).get("name_contains", "")
    return {"buckets": [each.record for name, each in account.buckets.items() if wanted in name]}


@route("POST r2/buckets", _R2_WRITE)
def create_bucket(account: Account, request: Request) -> Json:
    sent = body(request, "name")
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]{1,61}[a-z0-9]", sent["name"]):
        raise Refusal(400, 10005, "The specified bucket name is not valid.")
    if sent["name"] in account.buckets:
        raise Refusal(409, 10004, "The bucket you tried to create already exists, and you own it.")
    defaults = {"jurisdiction": "default", "location": "ENAM", "storage_class": "Standard"}
    record = {**defaults, **sent, "creation_date": account.stamp()}
    account.buckets[sent["name"]] = Bucket(record)
    return record


@route("PATCH r2/buckets/*", _R2_WRITE)
def update_bucket(account: Account, request: Request, name: str) -> Json:
    record = _bucket(account, name).record
    record["storage_class"] = body(request).get("storage_class", "Standard")
    return record


@route("GET r2/buckets/*", _R2_READ)
def get_bucket(account: Account, request: Request, name: str) -> Json:
    return _bucket(account, name).record


@route("DELETE r2/buckets/*", _R2_WRITE)
def delete_bucket(account: Account, request: Request, name: str) -> None:
    if _bucket(account, name).objects:
        raise Refusal(409, 10008, "The bucket you tried to delete is not empty.")
    del account.buckets[name]


def _listed(key: str, content: bytes) -> Json:
    etag = hashlib.md5(content, usedforsecurity=False).hexdigest()
    return {"key": key, "size": len(content), "etag": etag}


@route("GET r2/buckets/*/objects", _R2_READ)
def list_objects(account: Account, request: Request, name: str) -> list[Json]:
    prefix = parameters(request).get("prefix", "")
    objects = sorted(_bucket(account, name).objects.items())
    return [_listed(key, content) for key, content in objects if key.startswith(prefix)]


@route("GET r2/buckets/*/objects/**", _R2_READ)
def get_object(account: Account, request: Request, name: str, key: str) -> Response:
    content = found(_bucket(account, name).objects, unquote(key), 10007, "key")
    return Response(200, content, {"content-type": "application/octet-stream"})


@route("PUT r2/buckets/*/objects/**", _R2_WRITE)
def put_object(account: Account, request: Request, name: str, key: str) -> Json:
    _bucket(account, name).objects[unquote(key)] = request.body
    return _listed(unquote(key), request.body)


@route("DELETE r2/buckets/*/objects/**", _R2_WRITE)
def delete_object(account: Account, request: Request, name: str, key: str) -> None:
    _bucket(account, name).objects.pop(unquote(key), None)
