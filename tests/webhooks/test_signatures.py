"""Signatures, held against the verifier in Stripe's SDK."""

import pytest
import stripe

from reporter.signatures import sign, signed_at
from tollbook.sandbox.stripe.destinations import Delivery

SECRET, AT, BODY = "whsec_test", 1700000000, '{"name": "é"}'
GOOD = stripe.WebhookSignature._compute_signature(f"{AT}.{BODY}", SECRET)


def sdk_accepts(header):
    try:
        return stripe.WebhookSignature.verify_header(BODY, header, SECRET)
    except stripe.SignatureVerificationError:
        return False


@pytest.mark.parametrize(
    ("header", "valid"),
    [
        (f"t={AT},v1={GOOD}", True),
        (f"t={AT},v1={'0' * 64},v1={GOOD},v0=other", True),
        (f"v1={GOOD},t={AT}", True),
        (f"t={AT + 1},v1={GOOD}", False),
        (f"t={AT},v0={GOOD}", False),
        (f"t={AT},v1={GOOD.upper()}", False),
        (f"t={AT},v1={GOOD[:-1]}", False),
        (f"t={AT},v1=", False),
        (f"t=soon,v1={GOOD}", False),
        (f"v1={GOOD}", False),
        ("", False),
    ],
)
def test_we_accept_what_the_sdk_accepts(header, valid):
    assert (signed_at(SECRET, header, BODY.encode()) == AT) == sdk_accepts(header) == valid


def test_a_header_that_is_not_ascii_is_refused():
    assert signed_at(SECRET, f"t={AT},v1=é\udc80", b"{}") is None
    assert signed_at(SECRET, "t=٣,v1=a", b"{}") is None


def test_the_sdk_accepts_what_we_and_the_sandbox_sign():
    assert sdk_accepts(sign(SECRET, AT, BODY.encode()))
    assert sdk_accepts(Delivery("", BODY.encode(), SECRET).headers(AT)["stripe-signature"])
