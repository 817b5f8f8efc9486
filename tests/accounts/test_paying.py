"""How a customer pays, on which day, and with which tax."""

import pytest

from reporter.periods import DAY, HOUR, from_iso

pytestmark = pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
GERMANY = {"address": {"country": "DE"}}


def at(day, time="00:00"):
    return from_iso(f"{day}T{time}Z")


@pytest.fixture
def start(deploy):
    """Deploys with a fee of $30 a month."""

    def run(billing, **settings):
        return deploy(billing, fee=30, **settings)

    return run


def invoices(sandbox, customer, until):
    sandbox.clock.set(at(until))
    return sandbox.stripe.invoices(customer)


def period_ends(sandbox, customer, until):
    found = invoices(sandbox, customer, until)
    return sorted({i["period_end"] for i in found if i["period_end"] > i["period_start"]})


def seats(sandbox, customer, interval="month", currency="usd", **more):
    """A subscription to another product, at $5, from now on."""
    price = {"currency": currency, "unit_amount": 500, "recurring": {"interval": interval}}
    made = sandbox.stripe.call("POST", "/v1/prices", price | {"product_data": {"name": "Seat"}})
    params = {"customer": customer, "items": [{"price": made["id"]}], **more}
    return sandbox.stripe.call("POST", "/v1/subscriptions", params)["id"]


def existing(sandbox, billing, customer, interval="month"):
    """What the customer is billed by before tollbook, from now on."""
    if billing == "prepriced":
        return seats(sandbox, customer, interval)
    profile = sandbox.stripe.call("POST", "/v2/billing/profiles", {"customer": customer})
    params = {"payer": {"billing_profile": profile["id"]}, "billing_cycle": {"type": interval}}
    return sandbox.stripe.call("POST", "/v2/billing/cadences", params)["id"]


def test_a_customer_who_cannot_be_charged_is_refused_or_invoiced(sandbox, start, tollbook, billing):
    ledger, customer = start(billing), sandbox.stripe.create_customer(payment_method=False)
    calls = len(sandbox.stripe.log)
    assert "--days-until-due" in tollbook("subscribe", "acme", customer, code=2)
    assert {each.method for each in list(sandbox.stripe.log)[calls:]} == {"GET"}
    assert ledger.query("SELECT * FROM billing_accounts") == []

    tollbook("subscribe", "acme", customer, "--days-until-due", 14)
    assert "keeps" not in tollbook("subscribe", "acme", customer)
    assert "keeps" in tollbook("subscribe", "acme", customer, "--days-until-due", 60)
    found = invoices(sandbox, customer, "2026-12-02")
    assert sum(each["total"] for each in found) == 2900 + 3000
    assert {(i["collection_method"], i["due_date"] - i["created"]) for i in found} == {
        ("send_invoice", 14 * DAY)
    }
    assert ledger.query("SELECT customer, check_at FROM customers") == [
        {"customer": customer, "check_at": 0}
    ]


def test_a_returning_customer_keeps_the_day_and_the_way_of_paying(
    sandbox, start, tollbook, billing
):
    start(billing)
    customer = sandbox.stripe.create_customer()
    tollbook("subscribe", "acme", customer, "--days-until-due", 14, "--billing-day", 5)
    sandbox.stripe.cancel(customer, "period_end")
    sandbox.clock.set(at("2026-11-20"))
    tollbook("subscribe", "acme", customer)
    last = invoices(sandbox, customer, "2026-12-10")[-1]
    assert (last["period_end"], last["collection_method"]) == (at("2026-12-05"), "send_invoice")
    assert last["due_date"] == at("2026-12-19")


@pytest.mark.parametrize(
    ("day", "ends"),
    [
        ("5", [at("2026-11-05"), at("2026-12-05"), at("2027-01-05")]),
        ("31", [at("2026-11-30"), at("2026-12-31")]),
        ("2025-03-09T14:30Z", [at("2026-11-09", "14:30"), at("2026-12-09", "14:30")]),
    ],
)
def test_a_given_billing_day(sandbox, start, tollbook, billing, day, ends):
    start(billing)
    customer = sandbox.stripe.create_customer()
    for _ in range(2):
        assert "keeps" not in tollbook("subscribe", "acme", customer, "--billing-day", day)
    assert "keeps" in tollbook("subscribe", "acme", customer, "--billing-day", 12)
    assert period_ends(sandbox, customer, "2027-01-06") == ends


@pytest.mark.parametrize("flags", [(), ("--join",)])
def test_a_customer_is_not_moved_from_their_billing_day(sandbox, start, tollbook, billing, flags):
    start(billing)
    customer = sandbox.stripe.create_customer()
    sandbox.clock.set(at("2026-11-05", "09:00"))
    existing(sandbox, billing, customer)
    sandbox.clock.advance(15 * DAY)
    for _ in range(2):
        tollbook("subscribe", "acme", customer, *flags)
    assert period_ends(sandbox, customer, "2026-12-10") == [at("2026-12-05", "09:00")]
    seat = 1000 if billing == "prepriced" else 0
    assert sum(each["total"] for each in sandbox.stripe.invoices(customer)) == seat + 1500 + 3000
    kind = "subscription" if billing == "prepriced" else "v2.billing.cadence"
    assert len(sandbox.stripe.objects(kind)) == (1 if flags else 2)


def test_only_one_fitting_subscription_is_joined(sandbox, start, tollbook, billing):
    start(billing)
    customer = sandbox.stripe.create_customer()
    words = "subscribe", "acme", customer
    assert "has none" in tollbook(*words, "--join", code=2)
    yearly = existing(sandbox, billing, customer, "year")
    assert f"{yearly} is not billed every month" in tollbook(*words, "--join", code=2)
    _, second = (existing(sandbox, billing, customer) for _ in range(2))
    assert "--join-id" in tollbook(*words, "--join", code=2)
    assert "no running" in tollbook(*words, "--join-id", "sub_other", code=2)
    assert "give neither" in tollbook(*words, "--join", "--billing-day", 5, code=2)
    tollbook(*words, "--join-id", second)
    if billing == "prepriced":
        items = [len(each["items"]["data"]) for each in sandbox.stripe.objects("subscription")]
        assert items == [1, 1, 3]
    else:
        (made,) = sandbox.stripe.objects("v2.billing.pricing_plan_subscription")
        assert made["billing_cadence"] == second


def test_a_file_gives_each_customer_their_terms(sandbox, start, tollbook, tmp_path, billing):
    ledger, file = start(billing), tmp_path / "accounts.csv"
    a, b = sandbox.stripe.create_customer(), sandbox.stripe.create_customer(payment_method=False)
    header = "org,customer,Days until due,billing_day\n"
    file.write_text(f"{header}a,{a},,32\nb,{b},soon,\nc,{a},,5\nd,{a},,6\ne,{b},0,\n")
    said = tollbook("subscribe", "--from", file, code=2)
    assert [f"csv:{line}: " in said for line in range(2, 7)] == [True, True, False, True, True]
    assert ledger.query("SELECT * FROM billing_accounts") == []

    file.write_text(f"{header}a,{a},,5\nb,{b},45.0,\n")
    tollbook("subscribe", "--from", file, "--billing-day", 20)
    first, second = (invoices(sandbox, each, "2026-11-21")[-1] for each in (a, b))
    assert (first["period_end"], first["status"]) == (at("2026-11-05"), "paid")
    assert second["due_date"] == at("2026-11-20") + 45 * DAY


def test_automatic_tax_on_a_new_subscriber(sandbox, start, tollbook, billing):
    start(billing, automaticTax=True)
    customer = sandbox.stripe.create_customer()
    words = "subscribe", "acme", customer, "--days-until-due", 10
    assert "Stripe Tax is not active" in tollbook(*words, code=2)
    sandbox.stripe.set_up_tax("DE")
    assert "billing address" in tollbook(*words, code=2)
    sandbox.stripe.call("POST", f"/v1/customers/{customer}", GERMANY)
    tollbook(*words)
    found = invoices(sandbox, customer, "2026-12-02")
    assert sum(each["total"] for each in found) == 7021  # $29 and $30, and 19%
    assert found[-1]["due_date"] == at("2026-12-11")


def test_doctor_follows_tax_from_nothing_to_ready(sandbox, start, tollbook, billing):
    def checks():
        found = tollbook("doctor", "--json", code=1)["checks"]  # there is no Worker
        return {each["check"]: f"{each['status']}: {each['message']}" for each in found}

    start(billing, automaticTax=True)
    assert "not active" in checks()["tax"]
    sandbox.stripe.set_up_tax(tax_behavior=None)
    lacking = "default tax behaviour" if billing == "prepriced" else "no active registration"
    assert lacking in checks()["tax"]
    sandbox.stripe.set_up_tax("DE")
    customer = sandbox.stripe.create_customer()
    sandbox.stripe.call("POST", f"/v1/customers/{customer}", GERMANY)
    tollbook("subscribe", "acme", customer)
    found = checks()
    assert found["tax"] == "ok: Stripe Tax is active, and collects in DE."
    assert found["subscribers' tax"].startswith("ok")
    sandbox.stripe.call("POST", f"/v1/customers/{customer}", {"address": {"country": "US"}})
    assert checks()["subscribers' tax"].startswith(f"failed: Without an address: {customer}")


def test_a_pack_pays_for_our_usage_alone(sandbox, deploy, tollbook, billing):
    deploy(billing)
    stripe, customer = sandbox.stripe, sandbox.stripe.create_customer()
    tollbook("subscribe", "acme", customer)
    tollbook("credit", "grant", "acme", 100, "--id", "pack")
    meter = {"display_name": "GB", "event_name": "gb", "default_aggregation": {"formula": "sum"}}
    metered = {"interval": "month", "usage_type": "metered"}
    metered["meter"] = stripe.call("POST", "/v1/billing/meters", meter)["id"]
    price = {"currency": "usd", "unit_amount": 100, "recurring": metered}
    made = stripe.call("POST", "/v1/prices", price | {"product_data": {"name": "Storage"}})
    stripe.call(
        "POST", "/v1/subscriptions", {"customer": customer, "items": [{"price": made["id"]}]}
    )
    sandbox.clock.advance(HOUR)
    payload = {"stripe_customer_id": customer, "value": "7"}
    stripe.call("POST", "/v1/billing/meter_events", {"event_name": "gb", "payload": payload})
    if billing == "rate_card":
        rate = next(each for each in stripe.rates() if each["unit_amount"])
        conditions = rate["metered_item"]["meter_segment_conditions"]
        payload |= {each["dimension"]: each["value"] for each in conditions}
    ours = stripe.objects("billing.meter")[0]["event_name"]
    event = {"event_name": ours, "payload": payload | {"value": "1000000"}}
    stripe.call("POST", "/v1/billing/meter_events", event)
    first, second = invoices(sandbox, customer, "2026-12-04")
    assert (first["subtotal"] > 0, first["total"], second["total"]) == (True, 0, 700)
