"""Stripe's scheme for signing a webhook: `t=SECONDS,v1=HEX`, an HMAC of the time and the body."""

import hashlib
import hmac
import re

# In seconds, as in Stripe's libraries.
TOLERANCE = 300


def _digest(secret: str, at: int, body: bytes) -> str:
    return hmac.new(secret.encode(), b"%d.%s" % (at, body), hashlib.sha256).hexdigest()


def sign(secret: str, at: int, body: bytes) -> str:
    return f"t={at},v1={_digest(secret, at, body)}"


def signed_at(secret: str, header: str, body: bytes) -> int | None:
    """None unless the secret signed the body. While one is rolled, a header has two signatures."""
    parts = [part.partition("=")[::2] for part in header.split(",")]
    at = next((value for name, value in parts if name == "t"), "")
    if not re.fullmatch(r"[0-9]{1,12}", at):
        return None
    expected = _digest(secret, int(at), body).encode()
    given = (value.encode(errors="replace") for name, value in parts if name == "v1")
    return int(at) if any(hmac.compare_digest(expected, each) for each in given) else None
