"""The experiments on collection, cancellation, tax and events."""

import pytest
import stripe

from tests.contract.account import DAY, DECLINED, HOUR, MINUTE
from tests.contract.probing import one_of, probe
from tests.contract.shop import Payer, PriceSubscriber, Subscriber, shop_at_a_cent


@probe
def note_shares_grants(account):
    payer = PriceSubscriber(account, "1")
    payer.grant(400)
    payer.use(1000)
    note = account.v1.credit_notes.preview(payer.crediting(payer.close(1000), 500))
    return one_of({300: True, 500: False}, note.total)


@probe
def cadence_shows_draft(account):
    payer = Subscriber(shop_at_a_cent(account))
    payer.use_for_an_hour(100)
    payer.advance(payer.end + 10 * MINUTE)
    return one_of({((100, "draft"),): True, (): False}, tuple(payer.billed()))


@probe
def held_draft_gathers_usage(account):
    payer = PriceSubscriber(account, "1")
    draft = payer.draft_for(100)
    account.v1.invoices.update(draft.id, {"auto_advance": False})
    payer.advance(payer.end + 73 * HOUR)
    payer.use(1000, at=payer.end - HOUR)
    payer.await_total(1100)
    payer.advance(payer.now + HOUR)
    return one_of({1100: True, 100: False}, account.v1.invoices.finalize_invoice(draft.id).total)


@probe
def grants_pay_paused_usage(account):
    payer = PriceSubscriber(account, "1")
    payer.grant(400)
    payer.use_for_an_hour(1000)
    account.v1.subscriptions.pause(payer.subscription.id, {})
    account.v1.subscriptions.resume(payer.subscription.id)
    payer.advance(payer.now + 35 * DAY)
    return one_of({600: True, 1000: False}, sum(total for total, _ in payer.billed()))


@probe
def finalizes_without_location(account):
    account.set_up_tax()
    payer = PriceSubscriber(account, "1")
    account.v1.customers.update(payer.id, {"address": {"country": "DE"}})
    payer.update(automatic_tax={"enabled": True})
    account.v1.customers.update(payer.id, {"address": ""})
    payer.draft_for(1000)
    payer.advance(payer.end + 73 * HOUR)
    return one_of({(1000, "paid"): True, (1000, "draft"): False}, payer.billed()[0])


def after_the_last_retry(account):
    payer = PriceSubscriber(account, "1", fee="3000")
    payer.set_card(DECLINED)
    invoice = payer.close(0)
    while invoice.next_payment_attempt:
        payer.advance(invoice.next_payment_attempt + HOUR)
        invoice = account.v1.invoices.retrieve(invoice.id)
    return payer, invoice


@probe
def after_retries(account):
    return after_the_last_retry(account)[0].status()


@probe
def dunning_writes_off(account):
    return one_of({"uncollectible": True, "open": False}, after_the_last_retry(account)[1].status)


@probe
def after_overdue(account):
    """The Dashboard's longest wait is 90 days."""
    sent = {"collection_method": "send_invoice", "days_until_due": 1}
    payer = PriceSubscriber(account, "1", fee="3000", **sent)
    for days in (50, 95):
        payer.advance(payer.start + days * DAY)
    return payer.status()


@probe
def charges_profile_card(account):
    payer = Subscriber(shop_at_a_cent(account))
    card = account.v1.customers.retrieve(payer.id).invoice_settings.default_payment_method
    account.v2.profiles.update(payer.profile, {"default_payment_method": card})
    payer.set_card(DECLINED)
    payer.use(900, payer.model)
    return one_of({"paid": True, "open": False}, payer.close(900).status)


@probe
def declined_pay_has_code(account):
    payer = Payer(account, None, card=DECLINED)
    with pytest.raises(stripe.CardError) as declined:
        account.v1.invoices.pay(payer.bill(700).id)
    assert payer.billed() == [(700, "open")]
    return declined.value.code is not None


@probe
def final_invoice_needs_prorate(account):
    payer = PriceSubscriber(account, "1")
    payer.use_for_an_hour(900)
    payer.cancel(invoice_now=True)
    payer.advance(payer.end + 4 * DAY)
    return one_of({0: True, 900: False}, sum(total for total, _ in payer.billed()))


@probe
def final_invoice_waits(account):
    payer = PriceSubscriber(account, "1")
    payer.use_for_an_hour(900)
    payer.cancel(invoice_now=True, prorate=True)
    return payer.invoices()[-1].status == "draft"


@probe
def deactivation_bills(account):
    payer = Subscriber(shop_at_a_cent(account))
    payer.use_for_an_hour(900)
    payer.deactivate()
    payer.advance(payer.now + HOUR)
    at_once = len(payer.billed())
    payer.advance(payer.end + 73 * HOUR)
    outcomes = {(1, 1): "at_once", (0, 1): "period_end", (0, 0): "never"}
    return one_of(outcomes, (at_once, len(payer.billed())))


@probe
def event_lag(account):
    payer, since = PriceSubscriber(account, "1"), account.now()
    payer.cancel()
    (event,) = account.events("customer.subscription.deleted", payer.subscription.id, since)
    return account.now() - event.created
