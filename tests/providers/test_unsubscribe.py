from itertools import count

import pytest
import stripe

from providers.client import Refusal
from reporter.periods import DAY, from_iso
from tests.providers.bench import Killed
from tests.providers.test_faults import FAULTS

BOTH = pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
DECEMBER, JANUARY = from_iso("2026-12-01T00:00Z"), from_iso("2027-01-01T00:00Z")


def subscribed(bench, rates, billing, fee=0):
    """A customer since 2 November, who has used $9 by the 16th."""
    rates.billing, rates.plan["fee"] = billing, fee
    bench.up(rates)
    customer = bench.subscribe(rates)
    bench.clock.advance(DAY)
    payload = {"stripe_customer_id": customer, "value": "9000000"}
    if billing == "rate_card":
        rate = next(r for r in bench.stripe.rates() if r["unit_amount"])
        conditions = rate["metered_item"]["meter_segment_conditions"]
        payload |= {each["dimension"]: each["value"] for each in conditions}
        payload["value"] = str(round(900 / float(rate["unit_amount"])))
    event = {"event_name": rates.catalog().plan.event_name, "payload": payload}
    bench.stripe.call("POST", "/v1/billing/meter_events", event)
    bench.clock.advance(13 * DAY)
    return customer


def billed(bench, customer):
    bench.clock.set(JANUARY + 5 * DAY)
    invoices = bench.stripe.invoices(customer)
    assert {each["status"] for each in invoices} <= {"paid"}
    return sum(each["total"] for each in invoices)


@BOTH
def test_at_the_periods_end_the_usage_is_billed_and_no_further_fee(either, rates, billing):
    customer = subscribed(either, rates, billing, fee=30)
    assert [either.unsubscribe(rates, customer) for _ in range(2)] == [DECEMBER] * 2
    assert billed(either, customer) == 900 + 2900
    assert either.unsubscribe(rates, customer) is None


@BOTH
@pytest.mark.parametrize("scheduled", [False, True])
def test_at_once_the_usage_is_billed_and_the_fee_for_the_days_used(
    either, rates, billing, scheduled
):
    customer = subscribed(either, rates, billing, fee=30)
    if scheduled:
        either.unsubscribe(rates, customer)
    assert either.unsubscribe(rates, customer, now=True) == either.clock.now()
    assert either.unsubscribe(rates, customer, now=True) is None
    dropped = billing == "rate_card" and either.stripe.switches.deactivation_bills == "never"
    assert billed(either, customer) == 1400 + (0 if dropped else 900)


@BOTH
def test_subscribing_takes_a_scheduled_end_back(either, rates, billing):
    customer = subscribed(either, rates, billing)
    for _ in range(2):
        assert either.unsubscribe(rates, customer) == DECEMBER
        either.subscribe(rates, customer)
    assert billed(either, customer) == 900
    either.assert_equals(rates, subscribed=1)


@BOTH
@pytest.mark.parametrize("fault", FAULTS)
def test_last_periods_draft_is_still_collected_wherever_it_breaks(bench, rates, billing, fault):
    customer = subscribed(bench, rates, billing)
    bench.clock.set(DECEMBER + 600)
    start = bench.save()
    for nth in count(1):
        bench.restore(start)
        FAULTS[fault](bench.faults, nth)
        try:
            bench.unsubscribe(rates, customer, now=True)
            break
        except (stripe.StripeError, Killed):
            bench.faults.clear()
        bench.unsubscribe(rates, customer, now=True)
        assert billed(bench, customer) == 900
        bench.assert_equals(rates, subscribed=0)
    assert nth > 1
    assert billed(bench, customer) == 900


@pytest.mark.parametrize("now", [False, True])
def test_another_product_is_not_cancelled_with_ours(bench, rates, now):
    customer = subscribed(bench, rates, "prepriced")
    seat = {"currency": "usd", "unit_amount": 500, "recurring": {"interval": "month"}}
    price = bench.stripe.call("POST", "/v1/prices", seat | {"product_data": {"name": "Seat"}})
    item = {"subscription": bench.subscription.id, "price": price["id"]}
    bench.stripe.call("POST", "/v1/subscription_items", item)
    calls = len(bench.stripe.log)
    with pytest.raises(Refusal, match=f"also bills {price['id']}"):
        bench.unsubscribe(rates, customer, now)
    assert bench.writes(calls) == []
