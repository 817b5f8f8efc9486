"""Refunds, credit notes and disputes of a pack of 110.00 that cost 100.00."""

import pytest

from tests.books.office import data
from tests.reporter.world import DAY, KEY


@pytest.fixture
def sale(shop):
    invoice = data("credit", "buy", "a", "starter")["stripe_invoice_id"]
    shop.catch_up()
    return invoice


def left(shop):
    """Stripe and the gateway must agree."""
    shop.catch_up()
    assert shop.balance()[0] == shop.credit()
    return shop.credit()


@pytest.mark.parametrize("how", ["refund", "dispute"])
def test_money_that_goes_back_leaves_no_credit_to_spend(empty, how):
    """elizaOS/eliza, issue 10920."""
    shop = empty.open("budgets: {block_without_credit: true}")
    invoice = data("credit", "buy", "a", "starter")["stripe_invoice_id"]
    shop.spend(3000)
    getattr(shop.stripe, how)(invoice)
    shop.catch_up()
    assert shop.balance() == (0, True)
    assert len(shop.said("0.00 USD of its 110.00 USD of credit")) == 1
    shop.close_month()
    assert shop.invoice()["total"] == 3000


def test_two_partial_refunds_take_back_their_own_shares(shop, sale):
    """ChuanQiao1128/replyinmyvoice, issue 301."""
    shop.stripe.refund(sale, 2000)
    assert left(shop) == 8800
    shop.stripe.refund(sale, 3000)
    assert left(shop) == 5500
    grants = shop.stripe.objects("billing.credit_grant")
    assert (len(grants), len({grant["expires_at"] for grant in grants})) == (3, 1)


@pytest.mark.parametrize("how", ["refund_amount", "credit_amount", "out_of_band_amount"])
def test_a_credit_note_counts_once(shop, sale, how):
    shop.stripe.call("POST", "/v1/credit_notes", {"invoice": sale, "amount": 4000, how: 4000})
    assert left(shop) == 6600


def test_an_invoice_that_a_credit_note_cancels_grants_nothing(shop):
    shop.stripe.set_card("cus_a", "declined")
    invoice = data("credit", "buy", "a", "starter", code=1)["stripe_invoice_id"]
    shop.stripe.call("POST", "/v1/credit_notes", {"invoice": invoice, "amount": 10_000})
    assert (left(shop), len(shop.sales("paid"))) == (0, 1)


def test_a_credit_note_before_the_payment_counts_too(shop):
    shop.stripe.set_card("cus_a", "declined")
    invoice = data("credit", "buy", "a", "starter", code=1)["stripe_invoice_id"]
    shop.stripe.call("POST", "/v1/credit_notes", {"invoice": invoice, "amount": 4000})
    shop.stripe.set_card("cus_a", "works")
    data("credit", "buy", "a", "starter")
    assert (shop.charged(), shop.credit()) == ([6000], 6600)


def test_a_dispute_that_is_won_gives_back_what_was_unspent(shop, sale):
    shop.spend(3000)
    shop.close_month()
    shop.stripe.dispute(sale, "warning_needs_response")
    assert left(shop) == 8000
    shop.stripe.dispute(sale)
    assert left(shop) == 0
    assert len(shop.said("had already spent 30.00 USD")) == 1
    shop.stripe.dispute(sale, "won")
    assert left(shop) == 8000


@pytest.mark.parametrize("fault", ["lose_reply", "disconnect"])
@pytest.mark.parametrize("nth", range(1, 4))
def test_whichever_write_fails_the_next_run_finishes(shop, sale, fault, nth):
    shop.stripe.refund(sale, 5000)
    getattr(shop.faults, fault)("POST /v1/", nth=nth)
    shop.run(ok=False)
    shop.clock.advance(2 * DAY)
    assert left(shop) == 5500


def test_a_refund_pauses_reloads_until_they_are_set_again(shop, sale):
    shop.reload()
    shop.stripe.refund(sale)
    assert (left(shop), data("credit", "reload", "a")["status"]) == (0, "returned")
    shop.catch_up(2 * DAY)
    assert (shop.charged(), len(shop.said("Reloads are paused"))) == ([10_000], 1)
    shop.reload()
    assert left(shop) == 11_000


def test_a_grant_that_is_voided_by_hand_stays_void(shop, sale):
    (grant,) = shop.stripe.objects("billing.credit_grant")
    shop.stripe.call("POST", f"/v1/billing/credit_grants/{grant['id']}/void")
    data("credit", "buy", "a", "small")
    assert left(shop) == 1000


def test_the_refund_of_another_invoice_takes_nothing(shop, sale):
    call = shop.stripe.call
    other = call("POST", "/v1/invoices", {"customer": "cus_a"})["id"]
    call("POST", "/v1/invoiceitems", {"customer": "cus_a", "invoice": other, "amount": 900})
    shop.pay(other)
    shop.stripe.refund(other)
    assert left(shop) == 11_000


def test_a_refund_is_followed_after_the_plan_has_dropped_its_packs(shop, sale):
    shop.deploy().stripe.refund(sale)
    assert left(shop) == 0


def test_a_key_that_cannot_read_charges_delays_a_refund_and_stops_no_billing(shop, sale):
    shop.stripe.restrict_key(KEY, {"charges": "none", "*": "write"})
    shop.stripe.refund(sale)
    shop.use("a", "chat", 5)
    assert shop.run(ok=False)["sent"] == 1
    shop.run(DAY, ok=False)
    shop.stripe.restore_key(KEY)
    assert left(shop) == 0
