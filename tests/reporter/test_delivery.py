"""Stripe's side: every answer it can give, judged by its invoices."""

import asyncio
import json
from dataclasses import replace

import pytest

from reporter.budget import Limits
from tests.reporter.world import DAY, HOUR, KEY, MINUTE, MODELS, World, at

EVENTS = "POST /v2/billing/meter_events"


def of(customer):
    return lambda request: "meter_events" in request.path and customer.encode() in request.body


@pytest.mark.parametrize("status", [409, 429, 500, 503])
def test_a_passing_failure_is_retried_within_the_run(world, status):
    world.use("a", "chat", 5)
    world.faults.fail(EVENTS, status, times=2)
    assert world.run()["sent"] == 1
    assert world.billed("a") == [5]


@pytest.mark.parametrize("pause", [15 * MINUTE, 25 * HOUR])
def test_one_customers_failure_neither_blocks_nor_doubles_another(world, pause):
    world.use("a", "chat", 5)
    world.use("b", "chat", 7)
    world.faults.fail(of("cus_a"), 500, times=None)
    line = world.run(ok=False)
    assert (line["sent"], line["pending"]) == (1, 1)
    world.faults.clear()
    world.run(pause)
    assert world.run()["pending"] == 0
    assert (world.billed("a"), world.billed("b")) == ([5], [7])


@pytest.mark.parametrize("pause", [15 * MINUTE, 25 * HOUR, 40 * DAY])
def test_an_accepted_event_whose_reply_is_lost_counts_once(world, pause):
    world.use("a", "chat", 5)
    world.faults.lose_reply(EVENTS, times=None)
    world.run(ok=False)
    world.faults.clear()
    world.catch_up(pause)
    assert world.run()["pending"] == 0
    assert world.rows("SELECT status FROM charges") == [("sent",)]
    assert world.billed("a", "2027-01-05") == [5]


def test_a_refusal_of_a_retry_does_not_disown_the_first_attempt(world):
    world.use("a", "chat", 5)
    world.faults.lose_reply(EVENTS)
    world.faults.fail(EVENTS, 400, nth=2)
    world.run()
    for _ in range(3):
        world.run(2 * HOUR)
    assert world.billed("a") == [5]


def test_another_refusal_is_held_and_tried_again_later(world):
    world.use("a", "chat", 5)
    world.faults.fail(EVENTS, 400)
    assert world.run()["held"] == 1
    assert world.run()["held"] == 1
    assert world.run(HOUR)["held"] == 0
    assert world.billed("a") == [5]


def test_a_revoked_key_stops_sending_alerts_once_and_shows_no_key(world):
    for n in range(20):
        world.use("a", "chat", 1, timestamp=world.clock.now() + n * 900)
    world.stripe.revoke_key(KEY)
    lines = [world.run(6 * HOUR, ok=False), world.run(ok=False)]
    assert sum("meter_events" in entry.path for entry in world.stripe.log) == 0
    assert sum("refused the reporter's key" in alert for alert in world.alerts()) == 1
    assert KEY not in json.dumps([lines, world.alerts()])
    world.stripe.restore_key(KEY)
    world.run(2 * DAY)
    assert world.billed("a") == [20]


def test_six_calls_at_once_and_never_two_for_one_customer(card):
    organizations = [f"o{n}" for n in range(9)]
    card.subscribe(*organizations)
    for organization in organizations:
        for model in ("chat", "both", "chat-latest"):
            card.use(organization, model, 1)
    inner, flying, most = card.box.transport(), [], []

    class Watched(type(inner)):
        async def handle_async_request(self, request):
            if "meter_events" not in request.url.path:
                return await inner.handle_async_request(request)
            customer = json.loads(request.content)["payload"]["stripe_customer_id"]
            flying.append(customer)
            most.append((len(flying), flying.count(customer)))
            response = await inner.handle_async_request(request)
            flying.remove(customer)
            return response

    card.box.transport = lambda: Watched(card.box)
    assert card.run()["sent"] == 27
    assert tuple(map(max, zip(*most, strict=True))) == (6, 1)


def test_two_runs_at_once_bill_once(world):
    world.use("a", "chat", 5)
    world.clock.advance(20 * MINUTE)

    async def both():
        return await asyncio.gather(world.invoke(), world.invoke())

    assert sorted("skipped" in line for line in asyncio.run(both())) == [False, True]
    assert world.billed("a") == [5]


def test_three_silent_days_are_caught_up(world):
    for n in range(288):
        world.use("a", "chat", 1, timestamp=world.clock.now() + n * 900)
    assert len(world.catch_up(3 * DAY + 5 * MINUTE)) == 1
    assert world.billed("a") == [288]


def test_an_event_rejected_later_is_held_and_then_billed(world):
    world.use("a", "chat", 5)
    world.run()
    world.stripe.reject_event(world.rows("SELECT identifier FROM charges")[0][0])
    world.run()
    assert world.held() == {"rejected:meter_event_invalid_value": 1}
    assert any("held (rejected" in alert for alert in world.alerts())
    world.run(HOUR)
    assert world.billed("a") == [5]


@pytest.mark.parametrize("by_name", [True, False])
def test_rejections_beyond_stripes_samples_are_found_in_the_summaries(world, by_name):
    switches = replace(world.stripe.switches, error_samples=1, samples_name_identifier=by_name)
    world.stripe.switches = switches
    for n in range(6):
        world.use("a", "chat", 2**n, timestamp=world.clock.now() + n * 900)
    world.run(2 * HOUR)
    for (identifier,) in world.rows("SELECT identifier FROM charges WHERE quantity IN (2, 8, 16)"):
        world.stripe.reject_event(identifier)
    for _ in range(4):
        line = world.run(HOUR)
    assert (line["pending"], line["held"]) == (0, 0)
    assert world.billed("a") == [63]


def test_a_total_that_fits_nothing_stays_in_doubt_and_alerts(world):
    world.use("a", "chat", 5)
    world.faults.lose_reply(EVENTS, times=None)
    world.run(ok=False)
    world.faults.clear()
    world.stripe.double_event(world.rows("SELECT identifier FROM charges")[0][0])
    world.run(25 * HOUR)
    assert world.run()["pending"] == 1
    assert any("fits no combination" in alert for alert in world.alerts())


def test_the_101st_combination_is_held_with_a_warning_at_80(card):
    card.deploy("".join(f"  m{n}: {{tokens: 0.01 per token}}\n" for n in range(101)))
    for first, last, warnings in ((0, 79, 0), (79, 80, 1), (80, 101, 1)):
        for n in range(first, last):
            card.use("a", f"m{n}", 1)
        card.run(30 * MINUTE)
        assert sum("of the 100 model combinations" in alert for alert in card.alerts()) == warnings
    assert card.held() == {"combination_limit": 1}
    assert card.billed("a") == [100]


def test_prepriced_has_no_combination_limit(prepriced):
    prepriced.deploy("".join(f"  m{n}: {{tokens: 0.01 per token}}\n" for n in range(101)))
    for n in range(101):
        prepriced.use("a", f"m{n}", 1)
    prepriced.run()
    assert prepriced.billed("a") == [101]


def test_the_last_minutes_of_a_month_land_on_its_invoice(world):
    world.use("a", "chat", 5, timestamp=at("2026-11-30T23:55:00"))
    world.use("a", "chat", 70, timestamp=at("2026-12-01T00:00:00"))
    world.clock.set(at("2026-12-01T00:05:00"))
    world.catch_up(0)
    world.run(15 * MINUTE)
    assert world.rows("SELECT sum(carried) FROM charges") == [(0,)]
    assert world.billed("a", "2027-01-05") == [5, 70]


@pytest.mark.parametrize("stage", ["unread", "pending", "in doubt"])
def test_usage_delivered_after_its_invoice_closed_is_carried(world, stage):
    world.use("a", "chat", 5, timestamp=at("2026-11-30T23:55:00"))
    world.clock.set(at("2026-12-01T00:05:00"))
    if stage != "unread":
        world.faults.fail(EVENTS, 429 if stage == "pending" else 500, times=None)
        world.run(0, ok=False)
        world.faults.clear()
    world.catch_up(2 * HOUR)
    world.run()
    assert world.billed("a") == []
    assert world.rows("SELECT carried FROM charges WHERE status = 'sent'") == [(1,)]
    assert world.billed("a", "2027-01-05") == [5]


def test_without_a_grace_period_the_last_window_is_carried(world):
    world.stripe.switches = replace(world.stripe.switches, grace=0)
    world.deploy(grace_minutes=0)
    world.use("a", "chat", 5, timestamp=at("2026-11-30T23:40:00"))
    world.use("a", "chat", 70, timestamp=at("2026-11-30T23:55:00"))
    world.clock.set(at("2026-11-30T23:59:00"))
    world.catch_up(0)
    world.run(6 * MINUTE)
    assert world.billed("a", "2027-01-05") == [75]


def test_a_cursor_36_days_old_carries_the_old_usage_and_goes_on(sandbox):
    world = World(sandbox).deploy(plan="interval: year").subscribe("a")
    world.use("a", "chat", 5)
    world.use("a", "chat", 70, timestamp=world.clock.now() + 35 * DAY)
    world.catch_up(36 * DAY)
    assert world.rows("SELECT quantity, carried FROM charges") == [(5, 1), (70, 0)]
    assert world.billed("a", "2027-01-05") == [75]


def test_a_late_charge_whose_item_is_gone_is_owed_at_its_own_price(card):
    card.deploy("  chat: {input: 0.01 per token, output: 0.02 per token}")
    card.use("a", "chat", 10, 3)
    card.faults.fail(EVENTS, 429, times=None)
    card.run(ok=False)
    card.faults.clear()
    card.close()
    card.deploy("  chat: {input: 0.01 per token, output: 0.02 per token, token_pricing: split}")
    card.catch_up()
    assert card.owed() == {"cus_a": 13 * 2}
    assert card.billed("a", "2027-01-05") == []


def test_a_run_stops_inside_its_budget_and_leaves_the_rest(world):
    for n in range(150):
        world.use("a", "both", 1, 0, 0.001, timestamp=world.clock.now() + n * 900)
    lines = world.catch_up(2 * DAY, limits=Limits(subrequests=250, queries=200))
    assert len(lines) > 1
    assert all(line["subrequests"] + line["queries"] <= 250 for line in lines)
    assert world.billed("a") == [300]


def test_a_run_stops_before_its_time_is_up(card):
    card.deploy(MODELS, events_per_second=1)
    for n in range(100):
        card.use("a", "chat", 1, timestamp=card.clock.now() + n * 900)
    lines = card.catch_up(2 * DAY, limits=Limits(seconds=40))
    assert len(lines) == 3
    assert all(line["milliseconds"] <= 40_000 for line in lines)
    assert card.billed("a") == [100]
