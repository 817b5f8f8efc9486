"""Billing days, trials, pauses, cancellation and deleted customers, and the events that say so."""

from datetime import UTC, datetime

from tests.contract.account import DAY, DECLINED, HOUR, WORKS, everything, refusal
from tests.contract.shop import PriceSubscriber, Subscriber, shop_at_a_cent


def period(subscription):
    item = subscription["items"].data[0]
    return item.current_period_start, item.current_period_end


def day_of(moment):
    return datetime.fromtimestamp(moment, UTC).day


def test_without_an_anchor_the_billing_day_is_the_day_of_signing_up(account):
    payer = PriceSubscriber(account, "1", billing_cycle_anchor=None)
    start, end = period(payer.subscription)
    assert start == payer.subscription.billing_cycle_anchor == payer.start
    assert day_of(end) == day_of(start) or day_of(end + DAY) == 1
    payer.advance(end + HOUR)
    assert period(payer.retrieve())[0] == end


def test_a_new_anchor_invoices_the_usage_so_far_and_begins_a_period(account):
    payer = PriceSubscriber(account, "1")
    payer.use_for_an_hour(900)
    assert period(payer.update(billing_cycle_anchor={"type": "now"}))[0] == payer.now
    payer.advance(payer.end + 4 * DAY)
    assert payer.billed() == [(900, "paid")]


def test_usage_in_a_trial_is_metered_but_never_billed(account):
    payer = PriceSubscriber(
        account, "1", fee="3000", billing_cycle_anchor=None, trial_period_days=3
    )
    assert (payer.status(), period(payer.subscription)) == ("trialing", (payer.start, payer.end))
    payer.use(900)
    assert payer.close(900).total == 3000
    assert (payer.status(), payer.retrieve().billing_cycle_anchor) == ("active", payer.end)
    payer.use(70)
    payer.await_total(970)
    payer.advance(payer.end + 35 * DAY)
    assert payer.billed() == [(3000, "paid"), (3070, "paid")]


def test_a_trial_that_ends_without_a_card_pauses_and_the_pause_is_never_billed(account):
    ending = {"end_behavior": {"missing_payment_method": "pause"}}
    trial = {"billing_cycle_anchor": None, "trial_period_days": 1, "trial_settings": ending}
    payer = PriceSubscriber(account, "1", card=None, **trial)
    payer.advance(payer.start + 2 * DAY)
    assert payer.status() == "paused"
    payer.use_for_an_hour(500)
    payer.set_card(WORKS)
    assert period(account.v1.subscriptions.resume(payer.subscription.id))[0] == payer.now
    assert payer.status() == "active"
    payer.use(70)
    payer.await_total(570)
    payer.advance(payer.now + 35 * DAY)
    assert payer.billed() == [(70, "paid")]


def test_a_pause_bills_the_usage_before_it_and_none_within_it(account):
    payer = PriceSubscriber(account, "1")
    payer.use_for_an_hour(900)
    account.v1.subscriptions.pause(payer.subscription.id, {"invoicing_behavior": "invoice"})
    payer.use(500)
    payer.await_total(1400)
    payer.advance(payer.end + 4 * DAY)
    assert payer.status() == "paused"
    account.v1.subscriptions.resume(payer.subscription.id)
    payer.advance(payer.now + 35 * DAY)
    assert payer.billed() == [(900, "paid")]


def test_cancelling_at_once_drops_the_usage_and_a_new_subscription_does_not_bill_it(account):
    payer = PriceSubscriber(account, "1")
    payer.use_for_an_hour(900)
    ended = payer.cancel()
    assert (ended.status, ended.ended_at) == ("canceled", payer.now)
    assert refusal(payer.update, cancel_at_period_end=True)
    items = [{"price": payer.metered.id}]
    again = {"customer": payer.id, "items": items, "billing_cycle_anchor": payer.end}
    account.v1.subscriptions.create(again)
    payer.use(70)
    payer.close(970)
    assert payer.billed() == [(70, "paid")]


def test_a_final_invoice_has_the_usage_less_grants_and_the_unused_fee(account):
    payer = PriceSubscriber(account, "1", fee="3000")
    paid_ahead = payer.invoices()[0].total
    payer.grant(100)
    payer.use(900)
    payer.await_total(900)
    payer.advance(payer.start + 2 * DAY)
    payer.cancel(invoice_now=True, prorate=True)
    payer.advance(payer.end + 4 * DAY)
    final = payer.invoices()[-1]
    assert abs(final.total - (800 - paid_ahead / 3)) <= 1
    assert (final.status, final.period_end) == ("paid", payer.start + 2 * DAY)


def test_cancelling_at_the_periods_end_bills_all_of_it_and_can_be_undone(account):
    payer = PriceSubscriber(account, "1", fee="3000")
    assert payer.update(cancel_at_period_end=True).cancel_at == payer.end
    assert payer.update(cancel_at_period_end=False).cancel_at is None
    leaving = payer.update(cancel_at="min_period_end")
    assert (leaving.status, leaving.cancel_at) == ("active", payer.end)
    payer.use(900)
    final = payer.close(900)
    assert (final.total, final.status) == (900, "paid")
    assert (payer.status(), payer.retrieve().ended_at) == ("canceled", payer.end)


def test_the_last_invoice_of_one_that_ends_with_its_period_takes_late_usage(account):
    payer = PriceSubscriber(account, "1")
    payer.update(cancel_at_period_end=True)
    payer.advance(payer.end + 300)
    payer.use(900, at=payer.end - 60)
    assert payer.close(900).total == 900


def test_cancelling_stops_the_collection_of_a_draft(account):
    payer = PriceSubscriber(account, "1")
    payer.draft_for(900)
    payer.cancel()
    payer.advance(payer.end + 20 * DAY)
    assert payer.billed() == [(900, "draft")]


def test_a_plan_that_is_deactivated_at_the_periods_end_bills_all_of_it(account):
    payer = Subscriber(shop_at_a_cent(account))
    payer.deactivate(when="current_billing_period_end")
    assert payer.retrieve().servicing_status_transitions.will_cancel_at
    payer.use(900, "small")
    assert (payer.status(), payer.close(900).total, payer.status()) == ("active", 900, "canceled")


def test_a_deleted_customer_keeps_its_invoices_and_loses_its_subscription(account):
    payer = PriceSubscriber(account, "1")
    payer.use(900)
    invoice = payer.close(900)
    account.v1.customers.delete(payer.id)
    assert account.v1.customers.retrieve(payer.id).deleted
    assert payer.status() == "canceled"
    assert account.v1.invoices.retrieve(invoice.id, {"expand": ["customer"]}).customer.deleted
    assert refusal(payer.grant, 100).code == "resource_missing"
    assert refusal(payer.bill).code == "resource_missing"


def test_events_tell_of_a_failed_payment_and_of_a_cancellation(account):
    since, payer = account.now(), PriceSubscriber(account, "1", card=DECLINED)
    payer.use(900)
    invoice = payer.close(900)
    payer.cancel()

    (deleted,) = account.events("customer.subscription.deleted", payer.subscription.id, since)
    assert (deleted.data.object.status, deleted.data.object.customer) == ("canceled", payer.id)
    updates = account.events("customer.subscription.updated", payer.subscription.id, since)
    changes = [
        (e.data.previous_attributes.to_dict().get("status"), e.data.object.status) for e in updates
    ]
    assert ("active", "past_due") in changes
    assert account.events("invoice.created", invoice.id, since)[0].data.object.status == "draft"
    assert account.events("invoice.finalized", invoice.id, since)[0].data.object.total == 900
    assert account.events("invoice.payment_failed", invoice.id, since)
    group = {"type": "customer.subscription.*", "created": {"gte": since}}
    assert deleted.id in [each.id for each in everything(account.v1.events.list(group))]
    assert account.v1.events.retrieve(deleted.id).type == deleted.type

    (thin,) = account.thin_events("v1.customer.subscription.deleted", payer.subscription.id)
    assert thin.fetch_related_object().status == "canceled"


def test_thin_events_tell_of_a_plans_failed_payment_and_of_its_end(account):
    payer, kind = Subscriber(shop_at_a_cent(account)), "v2.billing.pricing_plan_subscription"
    payer.set_card(DECLINED)
    payer.use(900, "small")
    payer.close(900)
    payer.deactivate()
    assert account.thin_events(f"{kind}.collection_past_due", payer.subscription)
    (ended,) = account.thin_events(f"{kind}.servicing_canceled", payer.subscription)
    assert ended.fetch_related_object().servicing_status == "canceled"
