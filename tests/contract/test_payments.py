"""The payment behind a one-off invoice, and money that goes back."""

import pytest
import stripe

from tests.contract.account import DECLINED, everything
from tests.contract.shop import Payer, PriceSubscriber


def intent_of(account, invoice):
    wanted = {"invoice": invoice.id, "expand": ["data.payment.payment_intent"]}
    (payment,) = account.v1.invoice_payments.list(wanted).data
    return payment.payment.payment_intent


def test_a_declined_invoice_stays_open_with_a_link_and_can_be_voided(account):
    invoices = account.v1.invoices
    invoice = invoices.finalize_invoice(Payer(account, None, DECLINED).bill(700).id)
    with pytest.raises(stripe.CardError):
        invoices.pay(invoice.id)
    intent = intent_of(account, invoice)
    assert (intent.status, intent.last_payment_error.code) == (
        "requires_payment_method",
        "card_declined",
    )
    marked = invoices.update(invoice.id, {"metadata": {"failed": "1"}})
    assert (marked.status, marked.next_payment_attempt) == ("open", None)
    assert marked.hosted_invoice_url
    assert invoices.void_invoice(invoice.id).status == "void"


def test_a_charge_adds_up_its_refunds_and_leads_back_to_its_invoice(account):
    payer, v1 = Payer(account, None), account.v1
    invoice = v1.invoices.pay(payer.bill(700).id)
    intent = intent_of(account, invoice)
    v1.refunds.create({"payment_intent": intent.id, "amount": 100})
    note = payer.credit(invoice, 200, refund_amount=200)
    (charge,) = everything(v1.charges.list({"customer": payer.id}))
    assert (charge.amount_refunded, charge.disputed) == (300, False)
    assert [refund.amount_refunded for refund in note.refunds] == [200]
    wanted = {"type": "payment_intent", "payment_intent": charge.payment_intent}
    assert [each.invoice for each in v1.invoice_payments.list({"payment": wanted})] == [invoice.id]
    marked = v1.invoices.update(invoice.id, {"metadata": {"kept": "1"}})
    assert (marked.status, marked.post_payment_credit_notes_amount) == ("paid", 200)


def test_lists_show_a_new_invoice_and_a_new_grant_at_once(account):
    payer = PriceSubscriber(account, "1")
    draft = payer.bill(700)
    assert payer.invoices()[-1].id == draft.id
    grant = payer.grant(500)
    listed = account.v1.billing.credit_grants.list({"customer": payer.id})
    assert [each.id for each in listed] == [grant.id]
