"""The account's events: snapshots in v1, and thin events and error reports in v2."""

from fnmatch import fnmatchcase

from tollbook.sandbox.stripe import error_reports, feed
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import from_iso, iso
from tollbook.sandbox.stripe.error_reports import THIN_EVENT
from tollbook.sandbox.stripe.feed import Notice
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import Json, at_most_one, invalid
from tollbook.sandbox.stripe.responses import render
from tollbook.sandbox.stripe.routes import route

_STABLE_VERSION = "2026-09-30.endive"


def _check_types(params: Json) -> None:
    if len(params.get("types", ())) > 20:
        raise invalid("types", "there can be at most 20")


def _snapshots(account: Account) -> list[Notice]:
    """Objects of the v2 API have thin events only."""
    return [each for each in feed.visible(account) if not each.type.startswith("v2.")]


def _snapshot(account: Account, notice: Notice) -> Json:
    data = {"object": render(account, notice.subject, [], False)}
    if notice.previous:
        before = render(account, notice.subject | notice.previous, [], False)
        data["previous_attributes"] = {key: before[key] for key in notice.previous if key in before}
    return {
        "id": notice.id,
        "object": "event",
        "api_version": _STABLE_VERSION,
        "created": notice.created,
        "data": data,
        "livemode": account.live,
        "pending_webhooks": 0,
        "request": {"id": None, "idempotency_key": None},
        "type": notice.type,
    }


@route("GET /v1/events", "event_list", takes="created type types")
def list_snapshots(account: Account, params: Json) -> Listing:
    at_most_one(params, "type", "types")
    _check_types(params)
    heads = [
        {"id": each.id, "created": each.created, "type": each.type, "notice": each}
        for each in _snapshots(account)
        if "type" not in params or fnmatchcase(each.type, params["type"])
    ]
    found = select(account, "event", without(params, "type"), heads)
    return Listing(found.items, view=lambda head: _snapshot(account, head["notice"]))


@route("GET /v1/events/{}", "event_retrieve")
def retrieve_snapshot(account: Account, params: Json, id: str) -> Json:
    found = next((each for each in _snapshots(account) if each.id == id), None)
    return _snapshot(account, found) if found else account.get("event", id)


def _thin_type(notice: Notice) -> str:
    return notice.type if notice.type.startswith("v2.") else f"v1.{notice.type}"


def thin(account: Account, notice: Notice) -> Json:
    id, kind = notice.subject["id"], notice.subject["object"]
    v2 = kind.startswith("v2.")
    url = f"{'' if v2 else '/v1'}/{kind.replace('.', '/')}s/{id}"
    return {
        "id": notice.thin_id,
        "object": THIN_EVENT,
        "context": None,
        "created": iso(notice.created),
        "livemode": account.live,
        "reason": None,
        "related_object": {"id": id, "type": kind, "url": url},
        "snapshot_event": None if v2 else notice.id,
        "type": _thin_type(notice),
    }


@route("GET /v2/core/events", f"{THIN_EVENT}_list")
def list_thin(account: Account, params: Json) -> Listing:
    _check_types(params)
    error_reports.publish(account)
    filters = without(params, "object_id")
    bounds = params.get("created", {})
    filters["created"] = {name: iso(from_iso(each, "created")) for name, each in bounds.items()}
    oldest, types = iso(account.now - feed.KEPT), params.get("types")
    events = [each for each in account.all(THIN_EVENT) if each["created"] >= oldest]
    events += [
        thin(account, each)
        for each in feed.visible(account)
        if types is None or _thin_type(each) in types
    ]
    if "object_id" in params:
        about = params["object_id"]
        events = [each for each in events if each.get("related_object", {}).get("id") == about]
    return select(account, THIN_EVENT, filters, sorted(events, key=lambda each: each["created"]))


@route("GET /v2/core/events/{}", f"{THIN_EVENT}_retrieve")
def retrieve_thin(account: Account, params: Json, id: str) -> Json:
    found = next((each for each in feed.visible(account) if each.thin_id == id), None)
    return thin(account, found) if found else account.get(THIN_EVENT, id)
