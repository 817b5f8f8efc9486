from itertools import count

import pytest
import stripe

from providers.client import Refusal
from providers.subscribers import Arrangement
from reporter import periods
from tests.providers import changes
from tests.providers.bench import START, Bench, Killed
from tests.providers.test_faults import FAULTS
from tollbook.sandbox.stripe import Switches

BOTH = pytest.mark.parametrize("billing", ["rate_card", "prepriced"])


@BOTH
def test_subscribing_again_changes_nothing(either, rates, billing):
    rates.billing = billing
    either.up(rates)
    customer = either.subscribe(rates)
    for pause in (0, 0, 45 * 86400):
        either.clock.advance(pause)
        either.subscribe(rates, customer)
    either.assert_equals(rates, subscribed=1)
    assert either.count("v2.billing.profile") == either.count("v2.billing.cadence") <= 1


@BOTH
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("release_between", [False, True])
def test_a_broken_subscribe_is_finished_by_the_next(either, rates, billing, fault, release_between):
    rates.billing, rates.plan["fee"] = billing, 5
    either.up(rates)
    customer, start = either.stripe.create_customer(), either.save()
    for nth in count(1):
        either.restore(start)
        FAULTS[fault](either.faults, nth)
        try:
            either.subscribe(rates, customer)
            break
        except (stripe.StripeError, Killed):
            either.faults.clear()
        rates.plan["fee"] = 6 if release_between else 5
        either.up(rates)
        either.subscribe(rates, customer)
        either.assert_equals(rates, subscribed=1)
        assert either.count("v2.billing.profile") == either.count("v2.billing.cadence") <= 1
    assert nth > 1


@BOTH
def test_a_customer_who_subscribes_at_any_point_of_a_release_ends_up_on_it(either, rates, billing):
    rates.billing = billing
    either.up(rates)
    either.subscribe(rates)
    either.clock.advance(3600)
    changes.reprice_one(rates)
    rates.plan["fee"] = 5
    start = either.save()
    for nth in count(1):
        either.restore(start)
        joined = either.faults.hook("", lambda _: either.subscribe(rates), nth=nth)
        either.up(rates)
        if not joined.fired:
            break
        either.assert_equals(rates, subscribed=2)
    assert nth > 8


@pytest.mark.parametrize(
    ("billing", "last_write"), [("rate_card", "/commit"), ("prepriced", "POST /v1/subscriptions")]
)
def test_a_whole_release_during_one_subscribe(either, rates, billing, last_write):
    rates.billing = billing
    either.up(rates)
    rates.plan["fee"] = 5
    released = either.faults.hook(last_write, lambda _: either.up(rates))
    either.subscribe(rates)
    assert released.fired
    either.assert_equals(rates, subscribed=1)


def test_the_start_of_a_subscription_outlasts_its_moves(either, rates):
    either.up(rates)
    customer = either.subscribe(rates)
    for edit in (changes.reprice_one, changes.add_a_model):
        either.clock.advance(3600)
        edit(rates)
        either.up(rates)
    either.subscribe(rates, customer)
    found = either.subscription
    assert (found.id, found.started_at) == (either.running()[0]["id"], START)


def test_a_customer_whose_cadence_was_cancelled_gets_another(either, rates):
    either.up(rates)
    customer = either.subscribe(rates)
    cadence = either.running()[0]["billing_cadence"]
    either.cancel_everyone()
    either.stripe.call("POST", f"/v2/billing/cadences/{cadence}/cancel")
    either.subscribe(rates, customer)
    either.assert_equals(rates, subscribed=1)


def test_a_fee_that_could_not_be_paid_can_be_tried_again(bench, rates):
    rates.billing, rates.plan["fee"] = "prepriced", 5
    bench.up(rates)
    customer = bench.stripe.create_customer()
    bench.stripe.set_card(customer, "declined")
    with pytest.raises(stripe.StripeError):
        bench.subscribe(rates, customer)
    bench.stripe.set_card(customer, "works")
    bench.subscribe(rates, customer)
    bench.assert_equals(rates, subscribed=1)


def test_a_deleted_customer_is_refused(bench, rates):
    bench.up(rates)
    customer = bench.stripe.create_customer()
    bench.stripe.call("DELETE", f"/v1/customers/{customer}")
    with pytest.raises(Refusal, match="has been deleted"):
        bench.subscribe(rates, customer)


@BOTH
@pytest.mark.parametrize("interval", ["day", "week", "month", "year"])
def test_invoices_follow_the_reporters_periods(bench, rates, billing, interval):
    rates.billing, rates.plan["interval"], rates.plan["fee"] = billing, interval, 5
    bench.up(rates)
    bench.clock.advance(2 * 86400 + 5000)
    customer = bench.subscribe(rates)
    _, end = periods.period(interval, bench.clock.now())
    bench.clock.set(end + 3600)
    assert bench.stripe.invoices(customer)[-1]["period_end"] == end


def test_a_late_move_takes_effect_at_the_start_of_the_subscribers_own_period(rates):
    with Bench(Switches(backdates_across_periods=False)).wired() as bench:
        bench.up(rates)
        fifth = START + 3 * periods.DAY
        bench.subscribe(rates, arrangement=Arrangement(anchor=fifth))
        bench.clock.advance(3600)
        changes.reprice_one(rates)
        bench.faults.fail("POST /v2/billing/intents", times=None)
        assert not bench.attempt(rates)
        bench.faults.clear()
        bench.clock.set(fifth + 2 * periods.DAY)
        bench.up(rates)
        assert [moment for _, moment in bench.moves()] == ["2026-11-05T00:00:00.000Z"]
