"""Filter lists and cut them into pages."""

import json
import operator
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.refusal import Json, at_most_one, invalid

_NOT_FILTERS = {"limit", "starting_after", "ending_before", "expand", "include"}
_ANY_OF = {"lookup_keys": "lookup_key", "ids": "id", "types": "type"}
_RANGE = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}


@dataclass
class Listing:
    items: list[Json]
    default_size: int = 20  # of a v2 page
    view: Callable[[Json], Json] = dict


def select(account: Account, kind: str, filters: Json, oldest_first: Iterable[Json]) -> Listing:
    """The objects whose fields match `filters` and that the list shows already, newest first."""
    hidden = account.read_list(kind)
    items = [each for each in oldest_first if each["id"] not in hidden]
    for name, wanted in filters.items():
        if name in _ANY_OF:
            items = [each for each in items if each.get(_ANY_OF[name]) in wanted]
        elif name not in _NOT_FILTERS:
            items = [each for each in items if _matches(each.get(name), wanted)]
    return Listing(items[::-1])


def _matches(value: Any, wanted: object) -> bool:
    if not isinstance(wanted, dict) or value is None:
        return bool(value == wanted)
    if isinstance(value, dict):
        return all(value.get(name) == each for name, each in wanted.items())
    return all(_RANGE[name](value, bound) for name, bound in wanted.items())


def without(params: Json, *names: str) -> Json:
    rest = dict(params)
    for name in names:
        rest.pop(name, None)
    return rest


def embedded(url: str, items: list[Json]) -> Json:
    """A v1 list inside another object shows only its first ten."""
    return {"object": "list", "url": url, "has_more": len(items) > 10, "data": items[:10]}


def page_v1(account: Account, listing: Listing, path: str, params: Json) -> Json:
    at_most_one(params, "starting_after", "ending_before")
    size, items = _size(params, 10), listing.items
    if "ending_before" in params:
        items = items[: _split(account, items, params["ending_before"])[0]]
        data = items[-size:]
    else:
        if "starting_after" in params:
            items = items[_split(account, items, params["starting_after"])[1] :]
        data = items[:size]
    shown = [listing.view(each) for each in data]
    return {"object": "list", "url": path, "has_more": len(items) > size, "data": shown}


def page_v2(account: Account, listing: Listing, path: str, params: Json, after: str | None) -> Json:
    size = min(_size(params, listing.default_size), account.switches.page_size)
    items = listing.items[_split(account, listing.items, after)[1] :] if after else listing.items
    following = None
    if len(items) > size:
        token = urlsafe_b64encode(json.dumps([params, items[size - 1]["id"]]).encode())
        following = f"{path}?page={token.decode().rstrip('=')}"
    shown = [listing.view(each) for each in items[:size]]
    return {"data": shown, "next_page_url": following, "previous_page_url": None}


def read_token(query: Json) -> tuple[Json, str]:
    """The filters and the cursor in a `next_page_url`."""
    try:
        params, after = json.loads(urlsafe_b64decode(query["page"] + "=="))
        params, after = dict(params), str(after)
    except (ValueError, TypeError):
        raise invalid("page", "it is not a token from next_page_url") from None
    if len(query) > 1:
        raise invalid("page", "filters cannot change after the first page")
    return params, after


def _size(params: Json, default: int) -> int:
    size: int = params.get("limit", default)
    if not 1 <= size <= 100:
        raise invalid("limit", "it must be between 1 and 100")
    return size


def _split(account: Account, items: list[Json], cursor: str) -> tuple[int, int]:
    """Where the items before the cursor end and those after it start."""
    for position, each in enumerate(items):
        if each["id"] == cursor:
            return position, position + 1
    if cursor not in account.order:
        raise invalid("cursor", f"there is no object '{cursor}'")
    newer = sum(account.order.get(each["id"], 0) > account.order[cursor] for each in items)
    return newer, newer
