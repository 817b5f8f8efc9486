"""`tollbook credit buy`."""

import pytest

from tests.books.office import NOVEMBER, data, refusal, tollbook
from tests.packs.shop import PACKS, Shop
from tests.reporter.world import DAY, KEY, at

BUY = ("credit", "buy", "a", "starter")


def test_a_pack_is_charged_granted_and_spent_and_the_books_agree(empty):
    shop = empty.open()
    shop.catch_up()
    assert tollbook(*BUY).out.endswith(
        "for $100.00 is paid. a got $110.00 of credit, until 2027-11-27T00:20:00Z.\n"
    )
    assert (shop.charged(), shop.credit(), shop.balance()) == ([10_000], 11_000, (11_000, False))
    shop.spend(12_500)
    shop.close_month()
    assert (shop.invoice()["total"], shop.credit()) == (1500, 0)
    shop.reconciled()
    assert shop.sales()[0]["id"] not in str(data("statement", "a", *NOVEMBER))
    tollbook("adjust", "--settle", "--yes")
    assert (shop.pays(), shop.owed()) == (11_500, {})


def test_a_slow_purchase_that_is_retried_is_charged_once(shop):
    """akash-network/console, pull request 3449."""
    shop.faults.lose_reply("/pay")
    assert "it never charges twice" in refusal(*BUY, "--id", "order-1")
    for _ in range(2):
        shop.clock.advance(2 * DAY)
        assert data(*BUY, "--id", "order-1")["status"] == "unchanged"
    assert (shop.charged(), shop.credit()) == ([10_000], 11_000)


@pytest.mark.parametrize("fault", ["lose_reply", "disconnect"])
@pytest.mark.parametrize("nth", range(1, 7))
def test_whichever_write_fails_a_repeat_finishes_the_purchase(shop, fault, nth):
    failed = getattr(shop.faults, fault)("POST /v1/", nth=nth)
    refusal(*BUY)
    assert failed.fired
    data(*BUY)
    assert ([each["status"] for each in shop.sales()], shop.credit()) == (["paid"], 11_000)


def test_the_reporter_grants_what_an_interrupted_command_charged(shop):
    shop.faults.disconnect("POST /v1/billing/credit_grants")
    refusal(*BUY)
    shop.catch_up()
    assert shop.balance() == (11_000, False)


def test_without_an_id_a_pack_is_bought_once_a_day(shop):
    first = data(*BUY)
    shop.clock.advance(DAY - 1)
    assert f"already bought starter as {first['id']}" in tollbook(*BUY).out
    assert data(*BUY, "--id", "more")["status"] == "granted"
    shop.clock.advance(DAY)
    assert data(*BUY)["status"] == "granted"
    assert shop.charged() == [10_000] * 3


@pytest.mark.parametrize(
    ("card", "status"),
    [("declined", "declined"), (None, "declined"), ("needs_authentication", "needs_customer")],
)
def test_an_unpaid_pack_gives_a_link_and_no_credit_until_it_is_paid(shop, card, status):
    shop.stripe.set_card("cus_a", card)
    bought = data(*BUY, code=1)
    assert bought["status"] == status
    assert bought["link"] in tollbook(*BUY).out
    shop.catch_up(2 * DAY)
    assert (shop.attempts(), len(shop.sales()), shop.credit()) == (2, 1, 0)
    shop.deploy(top=PACKS.replace("110", "500"))
    shop.pay(bought["stripe_invoice_id"])
    shop.catch_up()
    assert shop.balance() == (11_000, False)


def test_a_customer_who_pays_by_invoice_is_sent_one(empty):
    empty.deploy(top=PACKS)
    customer = empty.stripe.call("POST", "/v1/customers", {"email": "a@example.com"})["id"]
    data("subscribe", "a", customer, "--days-until-due", "30")
    assert data(*BUY)["status"] == "invoiced"
    (sale,) = empty.sales("open")
    assert (sale["due_date"], sale["auto_advance"], empty.attempts()) == (at("2026-12-27"), True, 0)
    empty.catch_up()
    empty.stripe.call("POST", f"/v1/invoices/{sale['id']}/pay", {"paid_out_of_band": True})
    empty.catch_up()
    assert empty.balance() == (11_000, False)


def test_a_pack_is_taxed_like_the_subscription_and_takes_no_coupon(empty):
    empty.stripe.set_up_tax("DE")
    empty.deploy(top=PACKS, automatic_tax=True).stripe.create_customer(id="cus_a")
    empty.stripe.call("POST", "/v1/customers/cus_a", {"address": {"country": "DE"}})
    data("subscribe", "a", "cus_a")
    empty.stripe.give_coupon("cus_a", on_customer=True, percent_off=50)
    empty.stripe.call(
        "POST", "/v1/invoiceitems", {"customer": "cus_a", "amount": 7, "currency": "usd"}
    )
    assert (data(*BUY)["total"], empty.credit()) == ("11900", 11_000)


def test_a_subscriptions_own_tax_rates_and_card_are_used(shop):
    rate = {"display_name": "VAT", "percentage": 20, "inclusive": False}
    terms = {"default_tax_rates": [shop.stripe.call("POST", "/v1/tax_rates", rate)["id"]]}
    path = f"/v1/subscriptions/{shop.stripe.objects('subscription')[0]['id']}"
    shop.stripe.call("POST", path, terms | {"default_payment_method": "pm_card_visa"})
    shop.stripe.set_card("cus_a", "declined")
    data(*BUY)
    assert shop.charged() == [12_000]


def test_a_retry_uses_the_card_that_the_subscription_has_now(shop):
    path = f"/v1/subscriptions/{shop.stripe.objects('subscription')[0]['id']}"
    for card, code in (("pm_card_chargeCustomerFail", 1), ("pm_card_visa", 0)):
        shop.stripe.call("POST", path, {"default_payment_method": card})
        data(*BUY, code=code)
    assert (len(shop.sales()), shop.credit()) == (1, 11_000)


def test_nothing_is_charged_without_room_for_the_grant(shop):
    amount = {"type": "monetary", "monetary": {"currency": "usd", "value": 1}}
    scope = {"scope": {"price_type": "metered"}}
    for _ in range(96):
        terms = {"customer": "cus_a", "amount": amount, "applicability_config": scope}
        shop.stripe.call("POST", "/v1/billing/credit_grants", terms)
    assert "limit of 100 unused credit grants" in refusal(*BUY)
    assert shop.sales() == []
    shop.spend(10)
    shop.close_month()
    assert data(*BUY)["status"] == "granted"


def test_a_key_that_cannot_follow_a_charge_makes_none(shop):
    shop.stripe.restrict_key(KEY, {"charges": "none", "*": "write"})
    assert "403 for GET /v1/charges" in refusal(*BUY)
    assert shop.sales() == []


def test_bad_input_charges_nothing(shop):
    data(*BUY, "--id", "one")
    assert "its packs are small, starter" in refusal("credit", "buy", "a", "large")
    assert "no billing account" in refusal("credit", "buy", "z", "starter")
    assert "--id 'a b' must be" in refusal(*BUY, "--id", "a b")
    assert "stands for the pack starter" in refusal("credit", "buy", "a", "small", "--id", "one")
    shop.stripe.cancel("cus_a")
    assert "no active subscription" in refusal(*BUY, "--id", "two")
    assert len(shop.sales()) == 1


def test_a_restored_ledger_finds_the_purchases_that_it_forgot(shop):
    shop.catch_up()
    backup = shop.backup()
    shop.stripe.set_card("cus_a", "declined")
    invoice = data(*BUY, "--id", "one", code=1)["stripe_invoice_id"]
    shop.restore(backup)
    shop.pay(invoice)
    shop.catch_up()
    assert shop.balance() == (11_000, False)
    shop.restore(backup)
    assert data(*BUY, "--id", "one")["status"] == "unchanged"
    assert (shop.charged(), shop.credit()) == ([10_000], 11_000)


def test_a_plan_without_packs_needs_no_call_for_them(sandbox):
    plain = Shop(sandbox).deploy().subscribe("a")
    plain.stripe.restrict_key(KEY, {"charges": "none", "customers": "none", "*": "write"})
    statements = []
    plain.d1.connection.set_trace_callback(statements.append)
    plain.spend(100)
    assert [sql for sql in statements if "FROM buyers" in sql] == []
    polled = next(each for each in plain.stripe.log if each.path == "/v2/core/events")
    assert [name for name in polled.params["types"] if "invoice" in name] == []
