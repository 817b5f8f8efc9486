"""Turn stored objects into responses that have every field the SDK's resource classes promise."""

from typing import Any

from tollbook.sandbox.stripe import sdk, taxes
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.params import PREVIEW_ONLY
from tollbook.sandbox.stripe.refusal import Json, invalid

_AS_STORED = {"v2.billing.meter_event", "billing.meter_event", "v2.core.event", "event"}
_EMPTY: Json = {"int": 0, "bool": False, "list": [], "map": {}}
_CONTAINERS = (dict, list)


def render(account: Account, body: Json, expand: list[str], preview: bool) -> Json:
    rendered: Json = _complete(body, None, preview)
    for path in expand:
        _expand(account, rendered, path.split("."), preview)
    return rendered


def _complete(value: Any, shape: sdk.Type | None, preview: bool) -> Any:
    if shape is not None and shape.kind == "union":
        shape = shape.members[0]
    if isinstance(value, list):
        member = shape.members[0] if shape and shape.kind == "list" else None
        return [_complete(each, member, preview) for each in value]
    if not isinstance(value, dict) or (shape is not None and shape.kind == "map"):
        return value
    name = value.get("object")
    if name in _AS_STORED:
        return value
    if value.get("deleted"):
        return {"id": value["id"], "object": name, "deleted": True}
    if name and name != "list":
        shape = sdk.resource(name)
    if shape is None or shape.kind != "record":
        return {key: _complete(each, None, preview) for key, each in value.items()}
    complete = _blank(shape, preview).copy()
    for key, each in value.items():
        if key in complete:
            nested = isinstance(each, _CONTAINERS)
            complete[key] = _complete(each, shape.fields[key].type, preview) if nested else each
    return complete


def _blank(shape: sdk.Type, preview: bool) -> Json:
    """The record with every field empty. Responses share its nested values."""
    if preview not in shape.blanks:
        shape.blanks[preview] = {
            key: _blank(field.type, preview)
            if field.type.kind == "record"
            else _EMPTY.get(field.type.kind)
            for key, field in shape.fields.items()
            if key != "deleted" and (preview or key not in PREVIEW_ONLY)
        }
    return shape.blanks[preview]


def _expand(account: Account, node: Any, path: list[str], preview: bool) -> None:
    if isinstance(node, list):
        for each in node:
            _expand(account, each, path, preview)
    elif node is not None and path:
        step = path[0]
        if isinstance(node, dict) and node.get("deleted"):
            return
        if not isinstance(node, dict) or step not in node:
            raise invalid("expand", f"{step} cannot be expanded")
        if (node.get("object"), step) == ("customer", "tax"):
            node[step] = taxes.of_customer(account, account.objects[node["id"]])
        if (node.get("object"), step) == ("coupon", "applies_to"):
            node[step] = account.objects[node["id"]].get(step)
        node[step] = _looked_up(account, node[step], step, preview)
        _expand(account, node[step], path[1:], preview)


def _looked_up(account: Account, value: Any, step: str, preview: bool) -> Any:
    if isinstance(value, list):
        return [_looked_up(account, each, step, preview) for each in value]
    if not isinstance(value, str):
        return value
    if value not in account.objects:
        raise invalid("expand", f"{step} cannot be expanded")
    return _complete(account.objects[value], None, preview)
