"""Where coupons, credit notes, pauses and corrections meet. A token costs a cent."""

import pytest

from tests.books.office import NOVEMBER, data, tollbook
from tests.books.test_lifecycle import CENT, FREE_TIER, only_prepriced, settle, subscription, use
from tests.reporter.world import DAY, HOUR, MINUTE, at
from tollbook.sandbox.cloudflare.analytics import ReadSampling


def take_back(identifier):
    return data("adjust", identifier, "--reason", "duplicate", "--yes")


def join(office):
    """The customer already pays $200 a month for seats. Returns that product."""
    call = office.stripe.call
    office.stripe.create_customer(id="cus_a")
    product = call("POST", "/v1/products", {"name": "Seats"})["id"]
    price = {"product": product, "currency": "usd", "unit_amount": 20_000}
    price = call("POST", "/v1/prices", price | {"recurring": {"interval": "month"}})["id"]
    terms = {"billing_cycle_anchor": at("2026-12-01"), "proration_behavior": "none"}
    call("POST", "/v1/subscriptions", {"customer": "cus_a", "items": [{"price": price}]} | terms)
    office.clock.advance(MINUTE)
    data("subscribe", "a", "cus_a", "--join")
    return product


@pytest.mark.parametrize("order", ["corrected first", "taken back first"])
def test_taking_back_a_charge_and_a_downward_correction_do_not_add_up(empty, order):
    empty.deploy(CENT).subscribe("a")
    for _ in range(61):  # a sampled read that is too high
        empty.use("a", "chat", 1000)
    empty.box.analytics.read_sampling = ReadSampling(4, spare_one_index=False)
    empty.catch_up(30 * MINUTE)
    empty.box.analytics.read_sampling = None
    first = empty.charges()[0]
    if order == "taken back first":
        take_back(first)
    use(empty, 200_000)
    empty.catch_up(DAY + 2 * HOUR)
    assert empty.rows("SELECT requests < 0 FROM readings WHERE revision > 0") == [(1,)]
    if order == "corrected first":
        take_back(first)
    empty.close_month()
    assert empty.pays() == 200_000
    empty.reconciled()


@only_prepriced
@pytest.mark.parametrize("line", ["fee", "seats"])
def test_a_credit_note_on_another_line_is_no_refund_of_usage(empty, line):
    if line == "fee":
        empty.deploy(CENT, "fee: 200").subscribe("a")
    else:
        join(empty.deploy(CENT))
    use(empty, 6000, 4000)
    empty.close_month()
    invoice = empty.invoice()
    other = next(each["id"] for each in invoice["lines"]["data"] if each["amount"] == 20_000)
    lines = [{"type": "invoice_line_item", "invoice_line_item": other, "amount": 5000}]
    note = {"invoice": invoice["id"], "lines": lines, "credit_amount": 5000}
    empty.stripe.call("POST", "/v1/credit_notes", note)
    before = empty.pays()
    take_back(empty.charges()[1])
    settle()
    assert empty.pays() == before - 4000


@only_prepriced
def test_stranded_usage_keeps_its_amount_off(office):
    office.stripe.give_coupon("cus_a", amount_off=5000)
    use(office, 10_000)
    office.stripe.cancel("cus_a")
    office.close_month()
    assert office.owed() == {"cus_a": 5000}
    settle()
    assert office.pays() == 5000


def test_what_is_left_of_an_amount_off_covers_a_lost_event(office):
    office.stripe.give_coupon("cus_a", amount_off=5000)
    use(office, 1000, 3000)
    office.stripe.lose_event(office.charges()[1])
    office.close_month()
    settle()
    assert office.pays() == 0


@only_prepriced
def test_a_share_and_an_amount_together(office):
    office.stripe.give_coupon("cus_a", percent_off=50)
    office.stripe.give_coupon("cus_a", amount_off=2000)
    use(office, 6000, 4000)
    office.close_month()
    take_back(office.charges()[1])
    assert office.pays() == 6000 // 2 - 2000


@only_prepriced
def test_removing_the_price_from_a_joined_subscription_bills_once(empty):
    join(empty.deploy(CENT))
    use(empty, 10_000)
    empty.catch_up(3 * HOUR)
    items = empty.stripe.call("GET", subscription(empty))["items"]["data"]
    ours = next(i["id"] for i in items if i["price"]["id"] == empty.manifest["stripe"]["plan_id"])
    empty.stripe.call("DELETE", f"/v1/subscription_items/{ours}")
    empty.catch_up()
    settle()
    empty.close_month()
    assert empty.pays() == 20_000 + 10_000


def test_a_deleted_customer_does_not_owe_what_a_pack_paid(office):
    data("credit", "grant", "a", "70", "--id", "pack")
    use(office, 10_000)
    office.close_month()
    office.reconciled()
    office.stripe.call("DELETE", "/v1/customers/cus_a")
    office.catch_up()
    assert data("reconcile", *NOVEMBER, code=1)["owed"] == []


@only_prepriced
def test_usage_is_not_carried_to_an_invoice_with_another_coupon(empty):
    empty.deploy(CENT).subscribe("a")
    empty.use("a", "mystery", 10_000)
    empty.close_month()
    empty.stripe.give_coupon("cus_a", percent_off=50)
    empty.deploy(CENT + "\n  mystery: {tokens: 0.01 per token}").catch_up()
    use(empty, 20_000)
    empty.until("2027-01-02")
    assert (empty.pays(), empty.owed()) == (10_000, {"cus_a": 10_000})


def test_a_small_invoice_does_not_decide_a_coupons_share(empty):
    empty.deploy(CENT).subscribe("a").stripe.give_coupon("cus_a", percent_off=10)
    use(empty, 6, 10_000)
    empty.stripe.lose_event(empty.charges()[1])
    empty.close_month()
    settle()
    assert empty.pays() == 9005


@only_prepriced
def test_what_is_owed_is_shown_after_the_coupon(office):
    office.stripe.give_coupon("cus_a", percent_off=25)
    use(office, 10_000)
    office.stripe.cancel("cus_a")
    office.catch_up()
    assert office.owed() == {"cus_a": 7500}


@only_prepriced
def test_a_voided_invoice_is_billed_again_only_if_it_is_named(office):
    office.stripe.pause_collection("cus_a", "void")
    use(office, 10_000)
    office.close_month()
    assert "was voided" in tollbook("reconcile", *NOVEMBER).out
    assert "was voided" in tollbook("adjust", "--settle", "--yes").out
    assert [each["status"] for each in office.stripe.invoices("cus_a")] == ["void"]
    (made,) = settle("--organization", "a", *NOVEMBER)["settlements"]
    assert made["amount"] == "10000"


@only_prepriced
def test_usage_that_a_leavers_unused_fee_paid_goes_back_to_their_balance(empty):
    empty.deploy(CENT, "fee: 300").subscribe("a")
    use(empty, 1000)
    data("unsubscribe", "a", "--now")
    before = empty.pays()
    assert empty.stripe.invoices("cus_a")[-1]["total"] < 0
    take_back(empty.charges()[0])
    settle()
    assert (empty.pays(), empty.owed()) == (before - 1000, {})


@only_prepriced
@pytest.mark.parametrize("returns", ["before", "after"])
def test_usage_that_a_pause_left_pending_is_billed_once_after_a_cancellation(office, returns):
    use(office, 700)
    pause = {"type": "subscription", "invoicing_behavior": "pending_invoice_item"}
    office.stripe.call("POST", f"{subscription(office)}/pause", pause)
    office.catch_up()
    resume = {"billing_cycle_anchor": {"type": "unchanged"}}
    office.stripe.call("POST", f"{subscription(office)}/resume", resume)
    office.catch_up()
    office.stripe.cancel("cus_a")
    office.catch_up()
    assert office.owed() == {"cus_a": 700}
    if returns == "after":
        settle()
    data("subscribe", "a", "cus_a")
    office.until("2027-01-02")
    settle()
    assert (office.pays(), office.owed()) == (700, {})


def test_a_customer_who_comes_back_pays_by_invoice_as_before(empty):
    empty.deploy(CENT).stripe.create_customer(id="cus_a", payment_method=False)
    empty.stripe.call("POST", "/v1/customers/cus_a", {"email": "payer@example.com"})
    data("subscribe", "a", "cus_a", "--days-until-due", 30)
    empty.clock.advance(HOUR)
    data("unsubscribe", "a", "--now")
    empty.clock.advance(HOUR)
    data("subscribe", "a", "cus_a")
    empty.clock.advance(HOUR)
    use(empty, 500)
    empty.close_month()
    last = empty.stripe.invoices("cus_a")[-1]
    assert (last["total"], last["collection_method"]) == (500, "send_invoice")


def test_usage_waits_until_stripe_has_told_the_billing_day(empty):
    empty.deploy(CENT, "allowance: 1").stripe.create_customer(id="cus_a")
    data("subscribe", "a", "cus_a", "--billing-day", 5)
    empty.faults.fail("subscriptions", 500, times=None)
    empty.use("a", "chat", 300)
    empty.run(30 * MINUTE, ok=False)
    assert empty.stripe.objects("billing.credit_grant") == []
    empty.faults.clear()
    empty.close_month()
    use(empty, 400)
    empty.until("2026-12-06")
    assert (empty.pays(), empty.owed()) == (600, {})


@pytest.mark.parametrize("empty", ["rate_card"], indirect=True)
def test_a_rate_card_counts_tiers_anew_when_a_customer_comes_back(empty):
    empty.deploy(FREE_TIER).subscribe("a").catch_up()
    empty.stripe.cancel("cus_a")
    use(empty, 12_000)
    empty.clock.advance(HOUR)
    data("subscribe", "a", "cus_a")
    empty.clock.advance(HOUR)
    use(empty, 10_500)
    empty.close_month()
    assert (empty.pays(), empty.owed()) == (500, {"cus_a": 2000})
    settle()
    assert empty.pays() == 2500
    empty.reconciled()


@only_prepriced
@pytest.mark.parametrize("what", ["balance", "money"])
def test_a_coupon_for_another_product_takes_nothing_off_usage(empty, what):
    seats = join(empty.deploy(CENT, top="budgets: {block_without_credit: true}"))
    empty.stripe.give_coupon("cus_a", percent_off=100, applies_to={"products": [seats]})
    if what == "balance":
        data("credit", "grant", "a", "100", "--id", "pack")
        use(empty, 30_000, 0)
        assert empty.balance() == (0, True)
    else:
        use(empty, 30_000)
        empty.stripe.cancel("cus_a")
        empty.close_month()
        settle()
        assert empty.pays() == 30_000


@only_prepriced
def test_another_metered_product_does_not_spend_the_allowance(empty):
    call = empty.deploy(CENT, "allowance: 100").subscribe("a").stripe.call
    meter = {"display_name": "Other", "event_name": "other"}
    meter = call("POST", "/v1/billing/meters", meter | {"default_aggregation": {"formula": "sum"}})
    recurring = {"interval": "month", "usage_type": "metered", "meter": meter["id"]}
    product = call("POST", "/v1/products", {"name": "Other"})["id"]
    price = {"product": product, "currency": "usd", "unit_amount": 1, "recurring": recurring}
    call(
        "POST", subscription(empty), {"items": [{"price": call("POST", "/v1/prices", price)["id"]}]}
    )
    use(empty, 3000)
    payload = {"stripe_customer_id": "cus_a", "value": "5000"}
    call("POST", "/v1/billing/meter_events", {"event_name": "other", "payload": payload})
    empty.close_month()
    assert (empty.pays(), settle()["settlements"]) == (5000, [])
    empty.reconciled()


@pytest.mark.parametrize("empty", ["rate_card"], indirect=True)
def test_a_rejected_event_that_filled_a_free_tier_costs_what_it_adds(empty):
    use(empty.deploy(FREE_TIER).subscribe("a"), 9000, 4000)
    empty.stripe.reject_event(empty.charges()[0])
    empty.until("2026-12-02")
    empty.catch_up(2 * HOUR)
    assert (empty.pays(), empty.owed()) == (0, {"cus_a": 3000})
    settle()
    assert (empty.pays(), empty.owed()) == (3000, {})
    empty.reconciled()
