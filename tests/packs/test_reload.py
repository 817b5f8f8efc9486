"""`tollbook credit reload`, and the reporter's reloads."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.books.office import data, refusal, tollbook
from tests.reporter.world import DAY, HOUR, MINUTE

SHOW = ("credit", "reload", "a")


def test_a_low_balance_is_reloaded_in_the_run_that_sees_it(empty):
    shop = empty.open("budgets: {block_without_credit: true}", plan="allowance: 50")
    shop.reload(below=20)
    shop.spend(3000)
    assert (shop.charged(), shop.balance()) == ([], (2000, False))
    shop.spend(2500)
    assert (shop.charged(), shop.balance()) == ([10_000], (10_500, False))
    shop.close_month()
    assert (shop.charged(), shop.invoice()["total"], shop.credit()) == ([10_000], 0, 10_500)
    shop.reconciled()


def test_a_large_shortfall_is_one_charge(shop):
    """getlago/lago-api, pull request 6177."""
    shop.use("a", "chat", 50_000)
    shop.clock.advance(HOUR)
    shop.reload(below=20)
    for _ in range(3):
        shop.catch_up()
    assert (shop.charged(), shop.balance()) == ([50_000], (5000, False))


def test_a_payment_that_is_under_way_counts(shop):
    shop.stripe.set_card("cus_a", "slow")
    shop.reload()
    for _ in range(3):
        shop.catch_up(DAY)
    assert data(*SHOW)["status"] == "awaiting_payment"
    shop.reload()
    shop.catch_up(2 * DAY)
    assert (shop.attempts(), shop.charged(), shop.balance()) == (1, [10_000], (11_000, False))


def test_the_cap_holds_for_a_calendar_month_and_not_for_purchases(shop):
    data("credit", "buy", "a", "small")
    shop.reload(cap=350)
    shop.catch_up()
    shop.spend(90_000)
    shop.catch_up(2 * HOUR)
    assert shop.charged() == [1000, 10_000, 20_000]
    assert len(shop.said("300.00 USD this month and another pack would pass the cap")) == 1
    assert (data(*SHOW)["status"], data(*SHOW)["this_month"]) == ("capped", "30000")
    shop.close_month()
    assert shop.charged() == [1000, 10_000, 20_000, 10_000]


def test_a_dead_card_is_tried_four_times_and_then_left_alone(shop):
    """akash-network/console, pull request 3760."""
    shop.stripe.set_card("cus_a", "declined")
    shop.reload()
    tried = []
    for hour in range(60):
        shop.catch_up(HOUR)
        tried += [hour] * (shop.attempts() - len(tried))
    assert (tried, len(shop.sales())) == ([0, 1, 7, 31], 1)
    assert (len(shop.said("is tried again")), len(shop.said("Reloads are paused"))) == (1, 1)
    shop.stripe.set_card("cus_a", "works")
    shop.reload()
    shop.catch_up()
    assert ([each["status"] for each in shop.sales()], shop.credit()) == (["void", "paid"], 11_000)


@pytest.mark.parametrize(
    ("card", "status"), [("stolen", "paused"), ("needs_authentication", "needs_customer")]
)
def test_a_card_that_a_retry_cannot_help_gives_a_link(shop, card, status):
    shop.stripe.set_card("cus_a", card)
    shop.reload()
    for _ in range(3):
        shop.catch_up(DAY)
    (sale,) = shop.sales("open")
    assert (shop.attempts(), data(*SHOW)["status"]) == (1, status)
    assert len(shop.said(sale["hosted_invoice_url"])) == 1
    shop.pay(sale["id"])
    shop.catch_up()
    assert (shop.balance(), data(*SHOW)["status"]) == ((11_000, False), "on")


@pytest.mark.parametrize("why", ["credit", "left", "off"])
def test_a_declined_reload_is_dropped_once_it_is_not_needed(shop, why):
    shop.stripe.set_card("cus_a", "declined")
    shop.reload()
    shop.catch_up()
    shop.stripe.set_card("cus_a", "works")
    if why == "credit":
        data("credit", "grant", "a", "50", "--id", "gift")
    elif why == "left":
        shop.stripe.cancel("cus_a")
    else:
        assert data(*SHOW, "--off")["status"] == "off"
    shop.catch_up(2 * HOUR)
    assert ([each["status"] for each in shop.sales()], shop.attempts()) == (["void"], 1)


def test_a_grant_that_the_ledger_has_not_seen_prevents_a_charge(shop):
    shop.catch_up()
    backup = shop.backup()
    data("credit", "grant", "a", "50", "--id", "gift")
    shop.restore(backup)
    shop.reload()
    shop.catch_up()
    assert (shop.sales(), shop.balance()) == ([], (5000, False))


def test_a_restored_ledger_repeats_no_charge_and_revives_no_rule(shop):
    shop.reload()
    backup = shop.backup()
    shop.catch_up()
    shop.restore(backup)
    shop.catch_up()
    assert shop.charged() == [10_000]
    backup = shop.backup()
    data(*SHOW, "--off")
    shop.restore(backup)
    shop.spend(20_000)
    assert shop.charged() == [10_000]


def test_a_restored_ledger_finds_a_rule_that_it_forgot(shop):
    backup = shop.backup()
    shop.reload()
    shop.restore(backup)
    shop.catch_up()
    assert shop.charged() == [10_000]


def test_a_rule_comes_back_with_an_account_that_the_ledger_lost(shop):
    backup = shop.backup()
    shop.subscribe("b")
    data("credit", "reload", "b", "small", "--below", "5", "--monthly-cap", "10")
    shop.restore(backup)
    shop.catch_up()
    data("subscribe", "b", "cus_b")
    shop.catch_up()
    assert shop.charged() == [1000]


def test_a_process_that_was_overtaken_charges_nothing(shop):
    """Its lease runs out while it waits for Stripe, and the next run reloads."""

    def overtake(_):
        shop.d1.query("DELETE FROM leases")
        with ThreadPoolExecutor(1) as other:
            other.submit(shop.run, MINUTE).result()

    shop.reload()
    shop.faults.hook("POST /v1/invoices", overtake)
    shop.run(ok=False)
    shop.catch_up()
    assert ([each["status"] for each in shop.sales()], shop.credit()) == (["paid"], 11_000)


def test_organizations_that_share_a_customer_share_one_reload(shop):
    data("subscribe", "b", "cus_a")
    shop.reload()
    shop.catch_up()
    assert (shop.charged(), shop.balance("b")) == ([10_000], (11_000, False))


def test_a_pack_that_left_the_plan_is_an_alert(shop):
    shop.reload()
    shop.deploy().catch_up()
    assert (len(shop.said("no longer has the pack starter")), shop.sales()) == (1, [])


def test_an_invoice_that_stripe_refuses_is_one_alert_and_no_failed_run(shop):
    shop.stripe.set_up_tax("DE")
    shop.stripe.call("POST", "/v1/customers/cus_a", {"address": {"country": "DE"}})
    path = f"/v1/subscriptions/{shop.stripe.objects('subscription')[0]['id']}"
    shop.stripe.call("POST", path, {"automatic_tax": {"enabled": True}})
    shop.stripe.call("POST", "/v1/customers/cus_a", {"address": ""})
    shop.reload()
    shop.catch_up()
    shop.catch_up(2 * HOUR)
    assert (len(shop.said("customer_tax_location_invalid")), shop.sales()) == (1, [])
    shop.stripe.call("POST", "/v1/customers/cus_a", {"address": {"country": "DE"}})
    shop.catch_up(2 * HOUR)
    assert shop.charged() == [11_900]


def test_a_deleted_customer_is_let_go(shop):
    data("credit", "buy", "a", "starter")
    shop.reload(below=500)
    shop.stripe.call("DELETE", "/v1/customers/cus_a")
    shop.catch_up()
    assert shop.rows("SELECT below, check_at FROM buyers") == [(None, None)]
    assert shop.charged() == [10_000]


def test_terms_that_were_edited_in_stripe_charge_nothing(shop):
    shop.reload()
    (key,) = shop.stripe.call("GET", "/v1/customers/cus_a")["metadata"]
    shop.stripe.call("POST", "/v1/customers/cus_a", {"metadata": {key: "off"}})
    assert "was edited" in shop.run(ok=False)["errors"][0]
    assert shop.sales() == []
    shop.reload()
    shop.catch_up()
    assert shop.charged() == [10_000]


def test_a_customer_with_enough_credit_costs_no_call(shop):
    shop.reload()
    shop.catch_up()
    shop.catch_up()
    shop.stripe.log.clear()
    shop.catch_up()
    assert [each.path for each in shop.stripe.log if "cus_a" in f"{each.path}{each.params}"] == []


def test_bad_terms_are_refused(shop):
    assert "needs --monthly-cap" in refusal(*SHOW, "starter", "--below", "20")
    terms = ("--below", "20", "--monthly-cap")
    assert "at least one starter pack, at $100.00" in refusal(*SHOW, "starter", *terms, "99")
    assert "--monthly-cap: 'lots'" in refusal(*SHOW, "starter", *terms, "lots")
    assert "--below must be above" in refusal(*SHOW, "small", "--below", "0", "--monthly-cap", "10")
    assert "no pack 'large'" in refusal(*SHOW, "large", *terms, "500")
    assert "--off takes no pack" in refusal(*SHOW, "starter", "--off")
    assert tollbook(*SHOW).out == "Reloads are off for a (cus_a).\n"


def test_a_customer_whose_organization_has_moved_buys_no_more(shop):
    shop.reload(below=20, cap=100)
    shop.catch_up()
    shop.spend(11_000)
    assert data(*SHOW)["status"] == "capped"
    data("subscribe", "a", shop.stripe.create_customer(), "--repoint")
    shop.close_month()
    assert shop.charged() == [10_000]
