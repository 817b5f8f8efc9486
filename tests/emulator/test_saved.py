"""An account that the first release saved at 00:30 on 1 December, within November's grace.

Each customer pays a cent a unit, and used 100 units in October and 200 in November. `cus_plan` is
on a rate card and the others on a price. `cus_price` had a grant of 150, `cus_leaving` ends with
November, and `cus_cardless` has no payment method.
"""

import pickle
from pathlib import Path

import pytest

from tests.contract.account import DAY, HOUR


@pytest.fixture
def saved():
    return pickle.loads((Path(__file__).parent / "saved-1.pickle").read_bytes())


def test_billing_goes_on_where_it_stopped(saved):
    customers = [each["id"] for each in saved.objects("customer")]
    for customer in customers:
        for value, at in (("7", saved.clock.now() - HOUR), ("400", saved.clock.now())):
            payload = {"stripe_customer_id": customer, "value": value}
            event = {"event_name": "usage", "payload": payload, "timestamp": at}
            saved.call("POST", "/v1/billing/meter_events", event)
    saved = pickle.loads(pickle.dumps(saved))
    saved.clock.advance(32 * DAY)
    assert {
        customer: [(each["total"], each["status"]) for each in saved.invoices(customer)]
        for customer in customers
    } == {
        "cus_price": [(0, "paid"), (157, "paid"), (400, "paid")],
        "cus_plan": [(100, "paid"), (207, "paid"), (400, "paid")],
        "cus_leaving": [(100, "paid"), (207, "paid")],
        "cus_cardless": [(100, "open"), (207, "open"), (400, "open")],
    }
    assert len({each["number"] for each in saved.invoices()}) == 11


def test_its_customers_have_cards_and_only_new_changes_make_events(saved):
    cards = saved.call("GET", "/v1/customers/cus_price/payment_methods")["data"]
    assert [each["card"]["last4"] for each in cards] == ["4242"]
    saved.clock.advance(HOUR)
    saved.cancel("cus_price")
    wanted = {"types": ["customer.subscription.created", "customer.subscription.deleted"]}
    events = saved.call("GET", "/v1/events", wanted)["data"]
    assert (events[0]["type"], events[0]["data"]["object"]["customer"]) == (
        "customer.subscription.deleted",
        "cus_price",
    )
    assert "customer.subscription.created" not in [each["type"] for each in events]


def test_its_invoices_can_be_credited_and_voided(saved):
    (invoice,) = saved.invoices("cus_cardless")
    line = {"type": "invoice_line_item", "invoice_line_item": invoice["lines"]["data"][0]["id"]}
    params = {"invoice": invoice["id"], "lines": [line | {"amount": 40}]}
    note = saved.call("POST", "/v1/credit_notes", params)
    assert saved.call("POST", f"/v1/credit_notes/{note['id']}/void")["total"] == 40
    assert saved.call("POST", f"/v1/invoices/{invoice['id']}/void")["status"] == "void"
