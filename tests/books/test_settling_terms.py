"""A settlement is paid and taxed like the customer's own invoices. A token costs a cent."""

import pytest

from providers import subscribers
from tests.books.office import data
from tests.reporter.world import DAY


def subscribe(office, **terms):
    plan, stripe = office.deploy().manifest["plan"], office.stripe
    stripe.create_customer(id="cus_a")
    stripe.call("POST", "/v1/customers/cus_a", {"address": {"country": "DE"}})
    stripe.set_up_tax("DE")
    made = subscribers.subscribe(
        office.client,
        billing=office.billing,
        plan_id=office.manifest["stripe"]["plan_id"],
        customer="cus_a",
        currency=plan["currency"],
        interval=plan["interval"],
        arrangement=subscribers.Arrangement(**terms),
    )
    office.account("a", "cus_a", made.since)
    return made


def use(office, *amounts):
    for tokens in amounts:
        office.use("a", "chat", tokens)
        office.catch_up()


def settle_a_lost_event(office, before=lambda: None):
    use(office, 10_000, 30_000)
    office.stripe.lose_event(office.charges()[0])
    office.close_month()
    before()
    data("adjust", "--settle", "--yes")
    (made,) = (i for i in office.stripe.invoices("cus_a") if i["billing_reason"] == "manual")
    return made


def test_a_shortfall_is_sent_and_taxed_and_takes_no_coupon(empty):
    subscribe(empty, days_until_due=14, automatic_tax=True)
    made = settle_a_lost_event(
        empty, lambda: empty.stripe.give_coupon("cus_a", on_customer=True, percent_off=50)
    )
    assert (made["total"], made["discounts"]) == (11_900, [])
    assert (made["collection_method"], made["due_date"] - made["created"]) == (
        "send_invoice",
        14 * DAY,
    )


@pytest.mark.parametrize("empty", ["prepriced"], indirect=True)
def test_a_shortfall_has_the_subscriptions_tax_rates(empty):
    made = subscribe(empty)
    vat = {"display_name": "VAT", "percentage": 25, "inclusive": False}
    rates = {"default_tax_rates": [empty.stripe.call("POST", "/v1/tax_rates", vat)["id"]]}
    empty.stripe.call("POST", f"/v1/subscriptions/{made.id}", rates)
    assert settle_a_lost_event(empty)["total"] == 12_500


@pytest.mark.parametrize("by_quantity", [False, True])
def test_a_refund_under_automatic_tax_gives_the_tax_back(empty, by_quantity):
    subscribe(empty, automatic_tax=True)
    use(empty, 10_000, 30_000)
    empty.close_month()
    if by_quantity:  # after which Stripe takes no amount off that line
        (line,) = empty.invoice()["lines"]["data"]
        part = {"type": "invoice_line_item", "invoice_line_item": line["id"]}
        lines = [part | {"quantity": line["quantity"] // 40}]
        note = {"invoice": empty.invoice()["id"], "lines": lines, "credit_amount": 1190}
        empty.stripe.call("POST", "/v1/credit_notes", note)
    data("adjust", empty.charges()[0], "--reason", "goodwill", "--yes")
    assert empty.pays() == 35_700
