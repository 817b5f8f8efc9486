"""Customers who already have a subscription in Stripe, in prepriced mode."""

import pytest

from reporter.periods import DAY
from tests.accounts.test_paying import seats


def subscribed_at(ledger):
    return [row["subscribed_at"] for row in ledger.query("SELECT * FROM billing_accounts")]


@pytest.mark.parametrize("status", ["trialing", "paused", "incomplete"])
def test_a_subscription_that_invoices_no_usage_is_not_recorded_as_one(
    sandbox, deploy, tollbook, status
):
    ledger, stripe = deploy("prepriced", fee=30), sandbox.stripe
    customer = stripe.create_customer()
    params = {"customer": customer, "items": [{"price": p["id"]} for p in stripe.objects("price")]}
    if status == "incomplete":
        stripe.set_card(customer, "declined")
    trial = {"trial_period_days": 7} if status == "trialing" else {}
    made = stripe.call("POST", "/v1/subscriptions", params | trial)
    if status == "paused":
        stripe.call("POST", f"/v1/subscriptions/{made['id']}/pause", {"type": "subscription"})
    assert f"is {status}. Its usage is held" in tollbook("subscribe", "acme", customer)
    (result,) = tollbook("subscribe", "acme", customer, "--json")["accounts"]
    assert (result["status"], result["stripe_status"]) == ("held", status)
    assert (subscribed_at(ledger), len(stripe.objects("subscription"))) == ([None], 1)

    if status == "trialing":
        sandbox.clock.advance(8 * DAY)
    elif status == "paused":
        stripe.call("POST", f"/v1/subscriptions/{made['id']}/resume")
    else:
        stripe.set_card(customer, "works")
        stripe.call("POST", f"/v1/invoices/{made['latest_invoice']}/pay")
    assert " since " in tollbook("subscribe", "acme", customer)
    assert subscribed_at(ledger) != [None]


def test_a_subscription_in_another_currency_is_not_joined(sandbox, deploy, tollbook):
    deploy("prepriced")
    customer = sandbox.stripe.create_customer()
    seats(sandbox, customer, currency="eur")
    assert "is in eur, not usd" in tollbook("subscribe", "acme", customer, "--join", code=2)


def test_a_joined_subscription_brings_its_own_way_of_paying(sandbox, deploy, tollbook):
    deploy("prepriced", fee=30)
    customer = sandbox.stripe.create_customer(payment_method=False)
    host = seats(sandbox, customer, collection_method="send_invoice", days_until_due=20)
    assert f"its fee are billed on {host}" in tollbook("subscribe", "acme", customer, "--join")


def test_a_second_price_on_the_meter_is_refused(sandbox, deploy, tollbook):
    deploy("prepriced")
    stripe, customer = sandbox.stripe, sandbox.stripe.create_customer()
    (ours,) = stripe.objects("price")
    recurring = {name: ours["recurring"][name] for name in ("interval", "usage_type", "meter")}
    price = {"currency": "usd", "unit_amount": 1, "recurring": recurring}
    made = stripe.call("POST", "/v1/prices", price | {"product": ours["product"]})
    items = [{"price": made["id"]}]
    stripe.call("POST", "/v1/subscriptions", {"customer": customer, "items": items})
    assert "billed twice" in tollbook("subscribe", "acme", customer, code=2)
