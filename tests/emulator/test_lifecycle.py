"""States that need a Dashboard setting, a fixed date or many months."""

from datetime import datetime

import pytest

from tests.contract.account import DAY, HOUR, code, everything, refusal
from tests.contract.lifecycle_probes import deactivation_bills
from tests.contract.shop import PriceSubscriber, Subscriber, shop_at_a_cent
from tollbook.sandbox.stripe import Switches

MONTH = 31 * DAY


@pytest.fixture(params=["price", "plan"])
def payer(account, emulator, request):
    emulator.switches = Switches(cadence_shows_draft=True)
    if request.param == "price":
        return PriceSubscriber(account, "1")
    return Subscriber(shop_at_a_cent(account))


def date(text):
    return int(datetime.fromisoformat(f"{text}T00:00Z").timestamp())


def fail_to_pay(payer, emulator):
    emulator.set_card(payer.id, "declined")
    payer.use(900, payer.model)
    invoice = payer.close(900)
    payer.use(70, payer.model)
    payer.advance(payer.end + HOUR + 15 * DAY - 1)
    assert payer.status() == "past_due"
    payer.advance(payer.now + 1)
    return invoice


def test_an_unpaid_subscription_leaves_drafts_until_its_invoice_is_paid(account, emulator, payer):
    emulator.switches = Switches(after_retries="unpaid")
    invoice = fail_to_pay(payer, emulator)
    assert (payer.status(), account.v1.invoices.retrieve(invoice.id).attempt_count) == ("unpaid", 4)
    payer.advance(payer.end + MONTH + DAY)
    assert payer.billed() == [(900, "open"), (70, "draft")]
    emulator.set_card(payer.id, "works")
    account.v1.invoices.pay(invoice.id)
    assert (payer.status(), payer.billed()) == ("active", [(900, "paid"), (70, "draft")])


def test_stripes_own_cancellation_drops_the_running_period(account, emulator):
    emulator.switches = Switches(after_retries="canceled")
    payer = PriceSubscriber(account, "1")
    fail_to_pay(payer, emulator)
    ended = payer.retrieve()
    assert (ended.ended_at, ended.cancellation_details.reason) == (payer.now, "payment_failed")
    payer.advance(payer.end + 2 * MONTH)
    assert (payer.status(), payer.billed()) == ("canceled", [(900, "open")])
    assert len(account.v1.events.list({"type": "customer.subscription.deleted"}).data) == 1


def test_a_card_that_needs_its_holder_says_so(account, emulator, payer):
    emulator.set_card(payer.id, "needs_authentication")
    payer.use(900, payer.model)
    invoice = payer.close(900)
    assert account.events("invoice.payment_action_required", invoice.id, 0)
    assert (invoice.status, payer.status()) == ("open", "past_due")


def test_the_dashboard_pauses_collection_and_gives_a_coupon(emulator, payer):
    emulator.give_coupon(payer.id, amount_off=200)
    emulator.pause_collection(payer.id, "keep_as_draft")
    payer.use(900, payer.model)
    payer.advance(payer.end + 1)
    assert emulator.invoices() == []
    emulator.pause_collection(payer.id, None)
    payer.use(270, payer.model)
    payer.advance(payer.end + 50 * DAY)
    assert [(each["total"], each["status"]) for each in emulator.invoices()] == [
        (700, "draft"),
        (70, "paid"),
    ]


def test_the_dashboard_cancels_now_or_with_the_period(emulator, payer):
    emulator.cancel(payer.id, "period_end")
    assert payer.status() == "active"
    emulator.cancel(payer.id)
    assert payer.status() == "canceled"
    with pytest.raises(ValueError, match="0 running subscriptions"):
        emulator.cancel(payer.id)


def test_a_customers_coupon_reaches_one_off_invoices_unless_they_opt_out(emulator, payer):
    emulator.give_coupon(payer.id, on_customer=True, percent_off=12.5)
    assert (payer.bill(1000).total, payer.bill(1000, discounts="").total) == (875, 1000)
    payer.use(200, payer.model)
    assert payer.close(200).total == 175


def test_a_repeating_coupon_ends_after_its_months(account, emulator):
    payer = PriceSubscriber(account, "1", fee="1000")
    emulator.give_coupon(payer.id, percent_off=50, duration="repeating", duration_in_months=2)
    payer.advance(payer.end + 2 * MONTH + DAY)
    assert [total for total, _ in payer.billed()[1:]] == [500, 500, 1000]


def test_an_amount_off_never_exceeds_the_invoice_and_loses_no_cent(account):
    payer = PriceSubscriber(account, "1")
    for off, shares in ((100, [33, 34, 33]), (5000, [700, 700, 700])):
        coupon = account.coupon(amount_off=off, currency="usd")
        draft = payer.bill(700, 700, 700, discounts=[{"coupon": coupon}])
        assert [each.discount_amounts[0].amount for each in payer.lines(draft)] == shares


def test_credit_notes_for_all_of_a_line_add_up_to_the_invoice(account):
    payer = PriceSubscriber(account, "1", default_tax_rates=[account.tax_rate(7.7)])
    payer.update(discounts=[{"coupon": account.coupon(percent_off=33.3)}])
    payer.grant(101)
    payer.use(1000)
    invoice, totals = payer.close(1000), []
    for amount in (333, 333, 334):
        totals.append(account.v1.credit_notes.preview(payer.crediting(invoice, amount)).total)
        payer.credit(invoice, amount, refund_amount=totals[-1])
    assert sum(totals) == invoice.total == 610  # 1000 - 333 - 101, and 43.58 of tax


def test_automatic_tax_needs_settings_and_a_tax_behaviour_and_spares_the_exempt(account, emulator):
    payer, automatic = PriceSubscriber(account, "1"), {"automatic_tax": {"enabled": True}}
    account.v1.customers.update(payer.id, {"address": {"country": "GB"}})
    assert account.v1.tax.settings.retrieve().status == "pending"
    assert code(payer.update, **automatic) == "stripe_tax_inactive"
    emulator.set_up_tax("GB", "US", tax_behavior=None)
    assert refusal(payer.update, **automatic).param == "tax_behavior"
    account.v1.prices.update(payer.metered.id, {"tax_behavior": "inclusive"})
    payer.update(**automatic)
    payer.use(1200)
    invoice = payer.close(1200)
    assert (invoice.total, invoice.total_excluding_tax) == (1200, 1000)
    account.v1.customers.update(payer.id, {"tax_exempt": "reverse"})
    draft = payer.bill(**automatic)
    payer.item(1000, invoice=draft.id, tax_behavior="exclusive")
    assert account.v1.invoices.finalize_invoice(draft.id).total == 1000


def test_a_billing_day_of_31_ends_with_a_shorter_month(account):
    config = {"day_of_month": 31, "hour": 0, "minute": 0, "second": 0}
    payer = PriceSubscriber(
        account, "1", billing_cycle_anchor=None, billing_cycle_anchor_config=config
    )
    payer.advance(date("2027-04-01"))
    ends = ["2026-11-30", "2026-12-31", "2027-01-31", "2027-02-28", "2027-03-31"]
    assert [each.period_end for each in payer.invoices()] == [date(each) for each in ends]


def test_cancelling_on_a_date_prorates_the_fee_and_bills_usage_until_then(account):
    payer = PriceSubscriber(account, "1", fee="3000")
    payer.update(cancel_at=date("2026-11-19"))
    payer.advance(date("2026-11-18"))
    payer.use(70)
    payer.advance(date("2026-11-19"))
    payer.use(5000)
    payer.advance(date("2027-01-01"))
    # 3 days of the 31 to 9 November, then 10 of the next 30, then the usage
    assert [total for total, _ in payer.billed()] == [290, 1000, 70]


def test_a_trial_can_begin_later_and_end_early(account):
    payer = PriceSubscriber(account, "1")
    payer.use_for_an_hour(900)
    assert payer.update(trial_end=payer.now + 10 * DAY).status == "trialing"
    payer.use(5000)
    payer.advance(payer.now + 5 * DAY)
    assert payer.update(trial_end="now").status == "active"
    payer.use(70)
    payer.advance(payer.now + 2 * MONTH)
    assert payer.billed() == [(900, "paid"), (70, "paid")]


@pytest.mark.parametrize(
    ("ending", "status"), [("cancel", "canceled"), ("create_invoice", "past_due")]
)
def test_a_trial_that_ends_without_a_card(account, ending, status):
    settings = {"end_behavior": {"missing_payment_method": ending}}
    trial = {"billing_cycle_anchor": None, "trial_period_days": 3, "trial_settings": settings}
    payer = PriceSubscriber(account, "1", fee="3000", card=None, **trial)
    payer.advance(payer.end + DAY)
    assert payer.status() == status


def test_swapping_a_metered_price_without_prorations_discards_its_usage(account):
    payer = PriceSubscriber(account, "1")
    item = payer.subscription["items"].data[0].id
    for unit, behaviour, used in (("2", "none", 5000), ("3", "create_prorations", 100)):
        payer.use(used)
        payer.advance(payer.now + HOUR)
        price = payer.price(unit, usage_type="metered", meter=payer.meter.id)
        payer.update(items=[{"id": item, "price": price.id}], proration_behavior=behaviour)
    assert payer.close(5100).total == 200


def test_a_draft_that_is_finalized_early_takes_no_more_usage(account, payer):
    draft = payer.draft_for(100)
    payer.use(20, payer.model, at=payer.end - HOUR)
    assert account.v1.invoices.finalize_invoice(draft.id).total == 120
    payer.use(3000, payer.model, at=payer.end - HOUR)
    payer.advance(payer.end + 2 * MONTH)
    assert payer.billed() == [(120, "paid")]


def test_a_deleted_customers_draft_stays_a_draft(account, payer):
    payer.draft_for(900)
    account.v1.customers.delete(payer.id)
    payer.advance(payer.end + 2 * MONTH)
    assert (payer.status(), payer.billed()) == ("canceled", [(900, "draft")])


def test_a_deactivation_that_bills_at_once_bills_once(account, emulator):
    emulator.switches = Switches(deactivation_bills="at_once")
    assert deactivation_bills(account) == "at_once"
    assert [each["total"] for each in emulator.invoices()] == [900]


def test_events_are_paged_newest_first_keep_their_snapshot_and_last_30_days(account, emulator):
    payer = PriceSubscriber(account, "1")
    for n in range(12):
        payer.update(metadata={"n": str(n)})
    updates = everything(account.v1.events.list({"types": ["customer.subscription.updated"]}))
    assert [each.data.object.metadata["n"] for each in updates] == [str(11 - n) for n in range(12)]
    thin = {"types": ["v1.customer.subscription.updated"], "limit": 5}
    assert len(everything(account.stable.v2.core.events.list(thin))) == 12
    emulator.clock.advance(30 * DAY + 1)
    payer.cancel()
    assert [each.type for each in account.v1.events.list()] == ["customer.subscription.deleted"]
