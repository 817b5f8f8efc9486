"""Event destinations: the webhook endpoints that thin events are sent to."""

import hashlib
import hmac
import json
from dataclasses import dataclass

from tollbook.sandbox.stripe import event_lists
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import iso
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, missing, not_emulated
from tollbook.sandbox.stripe.routes import route

KIND = "v2.core.event_destination"
_PATH = "/v2/core/event_destinations"
_TAKES = "name description enabled_events webhook_endpoint include"
_MOST = 16


@dataclass(frozen=True)
class Delivery:
    url: str
    body: bytes
    secret: str

    def headers(self, now: int) -> dict[str, str]:
        """Each attempt is signed anew."""
        mac = hmac.new(self.secret.encode(), f"{now}.".encode() + self.body, hashlib.sha256)
        return {
            "content-type": "application/json; charset=utf-8",
            "content-length": str(len(self.body)),
            "stripe-signature": f"t={now},v1={mac.hexdigest()}",
        }


def _view(found: Json, params: Json, secret: bool = False) -> Json:
    shown = ("url", "signing_secret") if secret else ("url",)
    included = [name for name in shown if f"webhook_endpoint.{name}" in params.get("include", ())]
    return found | {"webhook_endpoint": {name: found[name] for name in included}}


def _fields(account: Account, params: Json) -> Json:
    for name in params.get("enabled_events", ()):
        if not name.startswith(("v1.", "v2.")):
            raise invalid("enabled_events", f"{name} is not a thin event")
    endpoint: Json = params.get("webhook_endpoint", {})
    schemes = ("https://",) if account.live else ("https://", "http://")
    if endpoint and not endpoint["url"].startswith(schemes):
        raise invalid("webhook_endpoint.url", "it must start with https://")
    return without(params, "include", "webhook_endpoint") | endpoint | {"updated": iso(account.now)}


@route(f"POST {_PATH}", f"{KIND}_create", takes=f"{_TAKES} type event_payload")
def create(account: Account, params: Json) -> Json:
    if (params["type"], params["event_payload"]) != ("webhook_endpoint", "thin"):
        raise not_emulated("any destination but a webhook endpoint for thin events")
    if "webhook_endpoint" not in params:
        raise missing("webhook_endpoint")
    if len(account.all(KIND)) >= _MOST:
        raise Refusal(None, f"An account can have at most {_MOST} event destinations.")
    fields = _fields(account, params) | {"status": "enabled", "description": ""}
    fields |= {"signing_secret": account.new_id("whsec"), "sent_until": account.sequence}
    return _view(account.add(KIND, "ed", fields, KIND), params, secret=True)


@route(f"GET {_PATH}", f"{KIND}_list")
def listing(account: Account, params: Json) -> Listing:
    found = select(account, KIND, params, account.all(KIND))
    return Listing(found.items, view=lambda each: _view(each, params))


@route(f"GET {_PATH}/{{}}", f"{KIND}_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    return _view(account.get(KIND, id), params)


@route(f"POST {_PATH}/{{}}", f"{KIND}_update", takes=_TAKES)
def update(account: Account, params: Json, id: str) -> Json:
    return _view(account.update(account.get(KIND, id), _fields(account, params)), params)


@route(f"POST {_PATH}/{{}}/disable", f"{KIND}_disable")
def disable(account: Account, params: Json, id: str) -> Json:
    return _view(account.update(account.get(KIND, id), {"status": "disabled"}), params)


@route(f"POST {_PATH}/{{}}/enable", f"{KIND}_enable")
def enable(account: Account, params: Json, id: str) -> Json:
    return _view(account.update(account.get(KIND, id), {"status": "enabled"}), params)


@route(f"DELETE {_PATH}/{{}}", f"{KIND}_delete")
def delete(account: Account, params: Json, id: str) -> Json:
    account.remove(account.get(KIND, id), KIND)
    return {"id": id, "object": KIND, "deleted": True}


def take_deliveries(account: Account) -> list[Delivery]:
    """What has happened since the last call, even if the lists of events do not show it yet."""
    found = []
    for each in account.all(KIND):
        for notice in account.feed if each["status"] == "enabled" else ():
            event = event_lists.thin(account, notice)
            new = account.order[notice.id] > each["sent_until"]
            if new and event["type"] in each["enabled_events"]:
                body = json.dumps(event).encode()
                found.append(Delivery(each["url"], body, each["signing_secret"]))
        each["sent_until"] = account.sequence
    return found
