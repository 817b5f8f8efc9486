"""Drafts, cards, failed payments, invoices that are sent, and pauses in collection."""

import pytest
import stripe

from tests.contract.account import DAY, DECLINED, HOUR, MINUTE, WORKS, refusal
from tests.contract.shop import Payer, PriceSubscriber, Subscriber, shop_at_a_cent


@pytest.fixture(params=["price", "plan"])
def payer(account, request):
    """A cent a unit, in each of the two ways to bill."""
    if request.param == "price":
        return PriceSubscriber(account, "1")
    return Subscriber(shop_at_a_cent(account))


def test_a_periods_invoice_is_a_draft_that_takes_late_usage_until_it_is_final(account):
    payer = PriceSubscriber(account, "1")
    draft = payer.draft_for(100)
    assert (draft.total, draft.auto_advance, draft.number) == (100, True, None)
    assert draft.automatically_finalizes_at > payer.now
    assert refusal(account.v1.invoices.delete, draft.id)
    payer.use(20, payer.model, at=payer.end - HOUR)
    payer.use(3000, payer.model)
    final = payer.close(3120)
    assert (final.id, final.total, final.status) == (draft.id, 120, "paid")


def test_a_held_draft_waits_until_it_is_let_go(account):
    payer = PriceSubscriber(account, "1")
    draft = payer.draft_for(900)
    account.v1.invoices.update(draft.id, {"auto_advance": False})
    payer.advance(payer.end + 20 * DAY)
    held = account.v1.invoices.retrieve(draft.id)
    assert (held.status, held.total, held.automatically_finalizes_at) == ("draft", 900, None)
    account.v1.invoices.update(draft.id, {"auto_advance": True})
    payer.advance(payer.end + 24 * DAY)
    assert account.v1.invoices.retrieve(draft.id).amount_paid == 900


def test_an_attached_card_is_charged_only_once_it_is_the_default(account):
    payer, cards = Payer(account, None), account.v1.payment_methods
    wanted = {"expand": ["invoice_settings.default_payment_method"]}
    first = account.v1.customers.retrieve(payer.id, wanted).invoice_settings.default_payment_method
    assert first.card.last4 == "4242"
    cards.detach(first.id)
    second = cards.attach(WORKS, {"customer": payer.id})
    assert account.v1.customers.retrieve(payer.id).invoice_settings.default_payment_method is None
    assert [each.id for each in account.v1.customers.payment_methods.list(payer.id)] == [second.id]
    invoice = account.v1.invoices.finalize_invoice(payer.bill(700).id)
    with pytest.raises(stripe.StripeError):
        account.v1.invoices.pay(invoice.id)
    assert account.v1.invoices.pay(invoice.id, {"payment_method": second.id}).status == "paid"


def test_a_failed_charge_is_past_due_until_a_retry_succeeds(account, payer):
    payer.set_card(DECLINED)
    payer.use(900, payer.model)
    invoice = payer.close(900)
    assert (invoice.status, invoice.amount_remaining, invoice.attempted) == ("open", 900, True)
    assert (payer.status(), account.v1.customers.retrieve(payer.id).delinquent) == (
        "past_due",
        True,
    )
    payer.set_card(WORKS)
    payer.advance(invoice.next_payment_attempt + HOUR)
    assert account.v1.invoices.retrieve(invoice.id).status == "paid"
    assert payer.status() == "active"


def test_an_uncollectible_invoice_keeps_its_amount_and_can_still_be_paid(account, payer):
    payer.set_card(DECLINED)
    payer.use(900, payer.model)
    lost = account.v1.invoices.mark_uncollectible(payer.close(900).id)
    assert (lost.status, lost.amount_remaining, lost.auto_advance) == ("uncollectible", 900, False)
    assert payer.status() == "active"
    payer.set_card(WORKS)
    assert account.v1.invoices.pay(lost.id).amount_paid == 900


def test_a_void_invoice_gives_its_grants_back(account, payer):
    payer.set_card(DECLINED)
    grant = payer.grant(300)
    payer.use(900, payer.model)
    invoice = payer.close(900)
    assert (invoice.total, payer.balance(grant)) == (600, 0)
    account.v1.invoices.void_invoice(invoice.id)
    assert (payer.balance(grant), payer.status()) == (300, "active")


def test_a_first_fee_that_is_declined_leaves_the_subscription_incomplete_for_23_hours(account):
    payer = PriceSubscriber(account, "1", fee="3100", card=DECLINED)
    assert payer.status() == "incomplete"
    payer.advance(payer.start + DAY)
    assert (payer.status(), payer.invoices()[0].status) == ("incomplete_expired", "void")


def test_an_incomplete_subscription_begins_when_its_invoice_is_paid(account):
    payer = PriceSubscriber(account, "1", fee="3100", payment_behavior="default_incomplete")
    assert payer.status() == "incomplete"
    account.v1.invoices.pay(payer.subscription.latest_invoice)
    payer.advance(payer.start + DAY)
    assert payer.status() == "active"


def test_error_if_incomplete_makes_no_subscription(account):
    payer = PriceSubscriber(account, "1", card=DECLINED)
    params = {"customer": payer.id, "items": [{"price": payer.price("3100").id}]}
    with pytest.raises(stripe.CardError):
        account.v1.subscriptions.create(params | {"payment_behavior": "error_if_incomplete"})
    assert len(account.v1.subscriptions.list({"customer": payer.id, "status": "all"}).data) == 1


def test_a_sent_invoice_needs_no_card_and_is_past_due_after_its_date(account):
    sent = {"collection_method": "send_invoice", "days_until_due": 14}
    payer = PriceSubscriber(account, "1", fee="3100", card=None, **sent)
    payer.advance(payer.start + 13 * DAY)
    first = payer.invoices()[0]
    assert (first.status, (first.due_date - payer.start) // DAY) == ("open", 14)
    assert payer.status() == "active"
    payer.advance(payer.start + 15 * DAY)
    assert payer.status() == "past_due"
    for invoice in payer.invoices():
        account.v1.invoices.pay(invoice.id, {"paid_out_of_band": True})
    assert payer.status() == "active"


def test_a_cadence_sends_invoices_with_the_due_date_of_its_bill_settings(account):
    sent = account.v2.collection_settings.create({"collection_method": "send_invoice"})
    wait = {"time_until_due": {"interval": "day", "interval_count": 14}}
    bill = account.v2.bill_settings.create({"invoice": wait})
    settings = {"collection": {"id": sent.id}, "bill": {"id": bill.id}}
    payer = Subscriber(shop_at_a_cent(account), settings=settings)
    payer.use(900, "small")
    invoice = payer.close(900)
    assert (invoice.status, (invoice.due_date - payer.end) // DAY) == ("open", 14)
    payer.advance(invoice.due_date + DAY)
    assert payer.status() == "past_due"


@pytest.mark.parametrize(
    ("behavior", "status"),
    [("keep_as_draft", "draft"), ("mark_uncollectible", "uncollectible"), ("void", "void")],
)
def test_paused_collection_leaves_the_subscription_active(account, behavior, status):
    payer = PriceSubscriber(account, "1")
    payer.update(pause_collection={"behavior": behavior, "resumes_at": payer.end + 10 * DAY})
    payer.use(900)
    payer.await_total(900)
    payer.advance(payer.end + 73 * HOUR + MINUTE)
    assert payer.status() == "active"
    payer.use(70)
    payer.await_total(970)
    payer.advance(payer.end + 35 * DAY)
    assert payer.billed() == [(900, status), (70, "paid")]
    assert payer.retrieve().pause_collection is None
