"""Credit belongs to the customer, and a refund goes back the way that it was paid."""

import pytest

from tests.books.office import NOVEMBER, data
from tests.reporter.world import HOUR

CENT = "  chat: {tokens: 0.01 per token}"
BLOCKING = "budgets: {block_without_credit: true}"
VOLUME = """
  chat:
    tokens: {volume: [{up_to: 100000 tokens, price: 0.01 per token}, {price: 0.006 per token}]}
"""
FREE_TIER = """
  chat: {tokens: {graduated: [{up_to: 100000 tokens, price: free}, {price: 0.01 per token}]}}"""


def adjust(*words):
    return data("adjust", *words, "--reason", "goodwill", "--yes")


def use(office, *amounts):
    for tokens in amounts:
        office.use("a", "chat", tokens)
        office.catch_up()


def test_organizations_that_share_a_customer_share_its_credit(empty):
    empty.deploy(CENT, "allowance: 50", BLOCKING).subscribe("a")
    data("subscribe", "b", "cus_a")
    data("credit", "grant", "a", "100", "--id", "pack")
    empty.use("b", "chat", 4999)
    use(empty, 10_000)
    assert empty.balance("a") == empty.balance("b") == (1, False)
    use(empty, 1)
    assert empty.balance("a") == empty.balance("b") == (0, True)
    empty.close_month()
    assert (empty.balance("a"), empty.pays()) == ((5000, False), 0)


def test_a_pack_stays_with_the_customer_that_bought_it(empty):
    empty.deploy(CENT, top=BLOCKING).subscribe("a")
    data("credit", "grant", "a", "500", "--id", "pack")
    empty.catch_up()
    assert empty.balance() == (50_000, False)
    data("subscribe", "a", empty.stripe.create_customer(id="cus_new"), "--repoint")
    empty.catch_up()
    assert empty.balance() == (0, True)


def test_what_a_pack_paid_goes_back_as_credit_once_and_cash_goes_first(empty):
    empty.deploy(CENT, top=BLOCKING).subscribe("a")
    data("credit", "grant", "a", "100", "--id", "pack")
    use(empty, 2000, 9000)
    empty.close_month()
    for _ in range(2):
        adjust(empty.charges()[1])
        adjust("--settle")
        empty.catch_up()
        assert (empty.pays(), empty.credit(), empty.balance()) == (0, 8000, (8000, False))
    empty.reconciled()


def test_a_doubled_event_that_a_pack_paid_is_given_back_as_credit(office):
    data("credit", "grant", "a", "500", "--id", "pack")
    use(office, 10_000)
    office.stripe.double_event(office.charges()[0])
    office.close_month()
    adjust("--organization", "a", *NOVEMBER, "--invoice")
    office.catch_up()
    assert (office.pays(), office.credit(), office.balance()[0]) == (0, 40_000, 40_000)


def test_a_doubled_event_that_support_refunded_is_not_refunded_again(office):
    use(office, 10_000, 30_000)
    office.stripe.double_event(office.charges()[0])
    office.close_month()
    by_hand = {"invoice": office.invoice()["id"], "amount": 10_000, "credit_amount": 10_000}
    office.stripe.call("POST", "/v1/credit_notes", by_hand)
    adjust("--settle")
    assert (office.pays(), office.owed()) == (40_000, {})
    office.reconciled()


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize(
    ("models", "uses", "full"),
    [
        (VOLUME, [120_000], 72_000),
        (FREE_TIER, [70_000, 50_000], 20_000),
        ("  chat: {requests: 4 per request}", [0] * 3, 1200),
    ],
)
def test_twenty_percent_off_is_twenty_percent_of_the_money(empty, models, uses, full, closed):
    use(empty.deploy(models).subscribe("a"), *uses)
    if closed:
        empty.close_month()
    words = "--organization", "a", *NOVEMBER, "--model", "acme/chat", "--percent", "20"
    adjust(*words)
    assert adjust(*words)["adjustments"] == []
    if not closed:
        assert data("statement", "a")["total"] == str(full * 8 // 10)
        empty.close_month()
    assert (empty.pays(), empty.owed()) == (full * 8 // 10, {})
    assert data("statement", "a", *NOVEMBER)["net"] == str(full * 8 // 10)
    empty.reconciled()


def test_an_offset_that_misses_its_invoice_is_owed_and_not_lost_in_the_next(office):
    use(office, 40_000)
    office.until("2026-11-30T20:00")
    adjust(office.charges()[0])
    office.until("2026-12-01T08:00")
    assert office.owed() == {"cus_a": -40_000}
    use(office, 1000)
    data("adjust", "--resume", "--yes")
    office.until("2027-01-01T02:00")
    assert office.pays() == 1000


def test_a_refund_of_carried_usage_waits_for_the_invoice_that_has_it(office):
    office.until("2026-11-30T23:00")
    office.use("a", "chat", 300)
    office.until("2026-12-01T06:00")
    assert adjust(office.charges()[0])["settlements"][0]["later"] == "300"
    office.until("2027-01-01T02:00")
    assert (office.pays(), office.owed()) == (300, {"cus_a": -300})
    adjust("--settle")
    assert (office.pays(), office.owed()) == (0, {})
    office.reconciled()
    office.reconciled("2026-12")


@pytest.mark.parametrize("empty", ["prepriced"], indirect=True)
def test_a_final_invoice_can_be_corrected_before_the_month_ends(office):
    use(office, 10_000, 30_000)
    (subscription,) = office.stripe.objects("subscription", "cus_a")
    office.stripe.call("DELETE", f"/v1/subscriptions/{subscription['id']}", {"invoice_now": True})
    office.clock.advance(2 * HOUR)
    adjust(office.charges()[1])
    assert office.pays() == 10_000
    office.close_month()
    assert office.reconciled() == {"credit_notes": -30_000}
