"""A delivery from Stripe. Polling gets the same event, so a delivery adds nothing but speed."""

import json
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from reporter.context import Services
from reporter.database import DatabaseError
from reporter.manifest import Manifest
from reporter.run import DELIVERY_SECONDS, Report, receive
from reporter.signatures import TOLERANCE, signed_at
from reporter.watching.events import pushed_types

PATH = "/stripe"
# A thin event has some hundreds of bytes.
LARGEST = 65_536


class Delivery(NamedTuple):
    method: str
    path: str
    headers: Mapping[str, str]
    read: Callable[[], Awaitable[bytes]]


async def answer(
    manifest: Manifest, services: Services, delivery: Delivery
) -> tuple[int, Report | None]:
    """The status, and a log line if it was an event. One that is not signed costs no query."""
    secret, header = services.stripe_signing_secret, delivery.headers.get("stripe-signature")
    if not secret or (delivery.method, delivery.path) != ("POST", PATH):
        return 404, None
    size = delivery.headers.get("content-length") or ""
    if not (header and size.isdecimal() and len(size) < 10 and int(size) <= LARGEST):
        return 400, None
    body = await delivery.read()
    if (at := signed_at(secret, header, body)) is None:
        return 400, None
    try:
        (clock,) = await services.ledger.query("SELECT unixepoch() AS now")
        event = json.loads(body)
        wanted = event["type"] in pushed_types(manifest["plan"])
    except DatabaseError:
        return 503, None
    except (ValueError, KeyError, TypeError):
        return 400, None
    if at < clock["now"] - TOLERANCE:
        return 400, None
    if not wanted:
        return 200, None
    # Alerts are left to the cron, which would raise one where each delivery would raise its own.
    limits = replace(services.limits, seconds=DELIVERY_SECONDS)
    return 200, await receive(manifest, replace(services, limits=limits, webhook_url=None), event)
