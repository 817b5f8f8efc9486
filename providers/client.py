"""The Stripe client that everything shares: its keys, its patience and its errors."""

import hashlib
import json
import math
import re
import time
from collections.abc import Callable, Iterator
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import stripe

from providers.transport import Transport

GA_API_VERSION = "2026-09-30.endive"
PREVIEW_API_VERSION: str = stripe.api_version

# Stripe's v2 lists trail its writes. These are the seconds to wait between looks.
PAUSES = (0.1, 0.2, 0.4, 0.8, 1.5)
SHORT_PAUSES = (0.3, 0.7)  # where nothing tells us what the list should hold
LONG_PAUSES = (*PAUSES, 3.0, 6.0, 12.0)

_KEY = re.compile(r"\b[spr]k_(?:live|test)_[\w*]+")
T = TypeVar("T")


class Refusal(Exception):
    """Something that must not, or cannot, be done in Stripe. Says why, and the way forward."""


def connect(api_key: str, api_base: str | None = None, *, preview: bool) -> stripe.StripeClient:
    """A client for Stripe's private preview, or for its generally available API alone."""
    if not re.fullmatch(r"[!-~]+", api_key):
        raise Refusal("The Stripe key is empty, or holds a space or a line break: copy it again.")
    base = (api_base or stripe.DEFAULT_API_BASE).rstrip("/")
    return stripe.StripeClient(
        api_key,
        stripe_version=PREVIEW_API_VERSION if preview else GA_API_VERSION,
        base_addresses={"api": base},
        max_network_retries=0,
        http_client=Transport(live=is_live(api_key)),
    )


def is_live(api_key: str) -> bool:
    return api_key.startswith(("sk_live_", "rk_live_"))


def check_key(api_key: str | None, *, live: bool) -> str:
    """The key, if it is of the kind that the stack says it uses."""
    if not api_key:
        raise Refusal(
            "There is no Stripe key: run `pulumi config set --secret tollbook:stripeApiKey`, "
            "or set STRIPE_API_KEY. For a trial, use the key of a Stripe Sandbox."
        )
    if api_key.startswith("pk_"):
        raise Refusal("The Stripe key is a publishable key: use a secret or a restricted key.")
    if is_live(api_key) and not live:
        raise Refusal(
            "The Stripe key is a live key, but this stack is not live: use the key of a Stripe "
            "Sandbox, or run `pulumi config set tollbook:live true` if the stack is meant to bill "
            "real customers."
        )
    if live and not is_live(api_key):
        raise Refusal(
            "This stack is live (tollbook:live), but the Stripe key is not a live key: "
            "use the live key, or another stack for testing."
        )
    return api_key


def code(error: stripe.StripeError) -> str:
    """The SDK leaves `error.code` empty for some statuses; the body always has it."""
    return getattr(error.error, "code", None) or error.code or ""


def explain(error: Exception) -> str:
    """One sentence for the user, with no key in it."""
    if isinstance(error, stripe.AuthenticationError):
        return (
            "Stripe does not accept the key: check tollbook:stripeApiKey or STRIPE_API_KEY, "
            "and that the key has not been revoked."
        )
    if isinstance(error, stripe.APIConnectionError):
        return "Stripe did not answer: check the network, then run the same command again."
    said = error.user_message if isinstance(error, stripe.StripeError) else str(error)
    text = _KEY.sub("[key]", " ".join((said or "no reason given").split()))
    if not isinstance(error, stripe.StripeError):
        return text
    text = text.rstrip(".")[:400]
    if isinstance(error, stripe.PermissionError):
        return f"The Stripe key lacks a permission ({text})."
    if (error.http_status or 0) >= 500 or error.http_status in (409, 429):
        return (
            f"Stripe kept answering {error.http_status} ({text}): "
            "run the same command again, and it continues where it stopped."
        )
    return f"Stripe refused a request ({code(error) or error.http_status}): {text}."


def looks(pauses: tuple[float, ...] = PAUSES) -> Iterator[None]:
    """One turn at once, and one more after each pause."""
    yield
    for seconds in pauses:
        time.sleep(seconds)
        yield


def settled(read: Callable[[], T], expected: Callable[[T], object]) -> T:
    """What a list says once it says what is expected, or once it has had time to catch up."""
    for _ in looks():
        if expected(value := read()):
            break
    return value


def awaited(find: Callable[[], T | None], what: str) -> T:
    """An object that is known to exist, once a list shows it."""
    for _ in looks(LONG_PAUSES):
        if (found := find()) is not None:
            return found
    raise Refusal(f"Stripe has {what} but does not list it yet: run the same command again.")


def retrieved(retrieve: Callable[[str], T], id_: str) -> T | None:
    try:
        return retrieve(id_)
    except stripe.InvalidRequestError as error:
        if error.http_status == 404:
            return None
        raise


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:24]


def once(*identity: object) -> stripe.RequestOptions:
    """Makes a create happen once, even across runs.

    Never for a change of price: v2 keeps a key for 30 days, and would skip the end of A -> B -> A.
    """
    return {"idempotency_key": f"tollbook-{digest(*identity)}"}


def metadata(found: Any) -> dict[str, str]:
    return dict(found.metadata.to_dict()) if getattr(found, "metadata", None) else {}


def answered_at(answer: Any) -> int:
    """Stripe's own time when it gave this object or error."""
    headers = getattr(answer, "last_response", answer).headers
    return int(parsedate_to_datetime(headers["Date"]).timestamp())


def unix(moment: str) -> int:
    """Rounded up: usage is stamped in whole seconds, and must not precede what prices it."""
    return math.ceil(datetime.fromisoformat(moment).timestamp())
