"""Analytics Engine's side: windows, late rows, sampling, pages, and values that make no sense."""

import json
import math

import pytest

from reporter.budget import Limits
from reporter.sources import analytics
from tests.reporter.world import DAY, HOUR, MINUTE, MODELS, at
from tollbook.sandbox.cloudflare.analytics import ReadSampling
from tollbook.sandbox.wire import Response

SQL = "analytics_engine/sql"


def test_a_request_becomes_one_event_with_the_agreed_payload(card):
    sent = []
    card.faults.hook("POST /v2/billing/meter_events", lambda r: sent.append(r.body), times=None)
    card.use("a", "chat", 8, 5)
    card.run()
    (event,) = map(json.loads, sent)
    assert event["event_name"] == "ai_usage"
    assert event["timestamp"] == "2026-11-02T00:00:00Z"
    assert event["payload"] == {
        "stripe_customer_id": "cus_a",
        "value": "13",
        "provider": "acme",
        "model": "chat",
    }


def test_windows_are_half_open_and_wait_until_they_settle(world):
    start = world.clock.now()
    world.use("a", "chat", 1, timestamp=start + 899)
    world.use("a", "chat", 10, timestamp=start + 900)
    assert world.run(19 * MINUTE)["sent"] == 0
    line = world.run(MINUTE)
    assert (line["sent"], line["cursor"]) == (1, "2026-11-02T00:15:00Z")
    world.run(15 * MINUTE)
    assert world.rows("SELECT window_start - ?, quantity FROM charges", start) == [
        (0, 1),
        (900, 10),
    ]


def test_zero_usage_sends_nothing_and_is_not_held(world):
    world.use("a", "chat", 0, 0)
    world.use("stranger", "chat", 0, 0)
    line = world.run()
    assert (line["read"], line["sent"], line["held"]) == (2, 0, 0)


def test_tokens_and_seconds_make_two_events_and_an_alias_is_its_model(world):
    world.use("a", "both", 8, 5, 1.5)
    world.use("b", "chat-latest", 4)
    world.run()
    assert sorted(world.rows("SELECT model, measure, quantity FROM charges")) == [
        ("both", "compute", 1500),
        ("both", "tokens", 13),
        ("chat", "tokens", 4),
    ]
    assert (world.billed("a"), world.billed("b")) == ([1513], [4])


def test_late_rows_are_billed_once_as_a_correction(world):
    now = world.clock.now()
    world.use("a", "chat", 100)
    world.use("a", "chat", 20, visible_at=now + 25 * MINUTE)
    world.use("a", "chat", 3, visible_at=now + 5 * HOUR)
    world.use("b", "chat", 7, visible_at=now + HOUR)
    for pause in (20 * MINUTE, 15 * MINUTE, 15 * MINUTE, 2 * HOUR, DAY, DAY):
        world.run(pause)
    assert world.rows("SELECT kind, quantity FROM charges WHERE organization = 'a'") == [
        ("usage", 100),
        ("correction", 20),
        ("correction", 3),
    ]
    assert (world.billed("a"), world.billed("b")) == ([123], [7])


def test_sampled_organizations_are_read_again_one_at_a_time(card):
    for _ in range(200):
        card.use("a", "chat", 3)
    card.box.analytics.read_sampling = ReadSampling(10)
    card.run()
    assert any("index1 = 'a'" in query for query in card.box.analytics.queries)
    assert card.billed("a") == [600]


def test_an_organization_that_a_sample_leaves_out_is_asked_for(card):
    card.use("b", "chat", 1)
    card.run()
    for _ in range(1000):
        card.use("a", "chat", 1)
    card.use("b", "chat", 5)
    card.box.analytics.read_sampling = ReadSampling(100)
    card.run(15 * MINUTE)
    assert (card.billed("a"), card.billed("b")) == ([1000], [6])


def test_noise_between_reads_does_not_raise_the_bill(card):
    card.deploy(recheck_minutes=list(range(20, 320, 15)))
    for _ in range(2000):
        card.use("a", "chat", 1)
    card.box.analytics.read_sampling = ReadSampling(10, spare_one_index=False)
    card.run()
    ((first, interval),) = card.rows("SELECT requests, sample_interval FROM readings")
    for _ in range(20):
        card.run(15 * MINUTE)
    assert interval == 10
    assert card.billed("a") == [first]


def test_a_small_group_gets_no_second_chance_to_be_overestimated(card):
    card.deploy("".join(f"  m{n}: {{tokens: 0.01 per token}}\n" for n in range(60)))
    for n in range(60):
        card.use("a", f"m{n}", 1)
    card.box.analytics.read_sampling = ReadSampling(5, spare_one_index=False)
    card.run()
    first = card.stripe.metered("cus_a")
    for pause in (15 * MINUTE, 2 * HOUR, DAY):
        card.run(pause)
    assert card.billed("a") == [first]


def test_a_new_window_is_read_exactly_before_rechecks_use_up_the_queries(card):
    organizations = [f"o{n}" for n in range(8)]
    card.subscribe(*organizations)
    card.box.analytics.read_sampling = ReadSampling(10)
    for after in (20 * MINUTE, 15 * MINUTE):
        for organization in organizations * 103:
            card.use(organization, "chat", 1)
        card.run(after, limits=Limits(analytics_queries=24))
    assert card.rows("SELECT DISTINCT quantity FROM charges") == [(103,)]


def test_growth_beyond_the_noise_is_billed(card):
    now = card.clock.now()
    for late in (0, 25 * MINUTE):
        for _ in range(100):
            card.use("a", "chat", 1, sample_interval=10, visible_at=now + late)
    card.run()
    card.run(15 * MINUTE)
    assert card.billed("a") == [2000]


@pytest.mark.parametrize("rows", [1000, 4])
def test_many_pages_are_read_whole_also_across_runs(card, monkeypatch, rows):
    monkeypatch.setattr(analytics, "PAGE", 3)
    card.deploy("".join(f"  m{n}: {{tokens: 0.01 per token}}\n" for n in range(10)))
    for n in range(10):
        card.use("a", f"m{n}", 2**n)
    lines = card.catch_up(limits=Limits(rows=rows))
    assert (len(lines) > 1) == (rows == 4)
    assert card.billed("a") == [1023]


def test_a_failed_query_alerts_once_and_loses_nothing(world):
    world.use("a", "chat", 5)
    world.faults.fail(SQL, 500, times=None)
    for _ in range(2):
        line = world.run(ok=False)
    assert line["cursor"] == "2026-11-02T00:00:00Z"
    assert ["Analytics Engine answered 500" in alert for alert in world.alerts()] == [True]
    world.faults.clear()
    world.run()
    assert world.billed("a") == [5]


def test_windows_wait_for_a_dataset_that_is_not_there(world):
    world.use("a", "chat", 5, dataset="elsewhere")
    line = world.run(2 * DAY)
    assert "no dataset 'ai_usage'" in line["warnings"][0]
    assert not line["more"]
    world.deploy(dataset="elsewhere")
    world.run()
    assert world.billed("a") == [5]


def test_numbers_may_arrive_as_strings(card):
    card.use("a", "chat", 1)
    row = {"organization": "a", "provider": "acme", "model": "both", "invalid": "0"}
    row |= {"requests": "2", "points": "2", "heaviest": "1", "q0": "1e3", "q1": "7", "q2": "0.25"}
    reply = Response.json({"data": [row]})
    card.faults.fail(lambda request: b"AS requests" in request.body, 200, response=reply)
    card.run()
    assert card.billed("a") == [1007 + 250]


@pytest.mark.parametrize("value", [-5, math.nan, math.inf, -math.inf, 1e13, 1e300])
def test_a_senseless_value_is_held_and_spoils_nothing_else(world, value):
    world.use("a", "chat", 100)
    world.use("a", "chat", value, 1)
    world.use("a", "chat", value, 1, visible_at=world.clock.now() + 25 * MINUTE)
    world.run()
    world.run()
    assert world.held() == {"invalid_value": 1}
    assert world.billed("a") == [100]


def test_a_trillion_tokens_stay_exact(world):
    world.deploy("  chat: {tokens: 1 per 1M tokens}")
    world.use("a", "chat", 10**12, 1)
    world.run()
    assert world.rows("SELECT quantity, amount FROM charges") == [(10**12 + 1, "100000000.0001")]
    assert world.stripe.metered("cus_a") == 10**12 + 1


def test_fractions_of_a_millisecond_add_up(world):
    start = world.clock.now()
    for window in range(50):
        world.use("a", "gpu", 0, 0, 0.0004, timestamp=start + window * 900)
        world.use("b", "gpu", 0, 0, 0.0016, timestamp=start + window * 900)
    world.run(DAY)
    assert (world.billed("a"), world.billed("b")) == ([20], [80])


def test_odd_names_stay_data(world):
    models = ["x'); DROP TABLE charges; --", '"\\', "模型🙂", "m" * 15_000, "<!channel>", "Chat"]
    organization = "o'brien\\ ü"
    world.account(organization, "cus_a")
    world.use(organization, "chat", 9, sample_interval=2)
    for model in (*models, "chat\0"):
        world.use("a", model, 1)
    world.run()
    held = world.rows("SELECT model FROM readings WHERE reason = 'unknown_model'")
    assert sorted(name for (name,) in held) == sorted([*models, "chat\ufffd"])
    assert not any("<!" in alert or len(alert) > 300 for alert in world.alerts())
    assert world.billed("a") == [18]


def test_hundreds_of_very_long_names_fit_d1s_limits(card):
    for n in range(300):
        card.use("a", f"{n}" + "é" * 7000, 1)
    card.use("a", "chat", 2)
    assert card.run()["held"] == 300
    assert card.billed("a") == [2]


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("blob4", {"status": "ok"}, {"status": "error"}),
        ("double7", *({"characters": n} for n in (200, 502))),
    ],
)
def test_failed_requests_can_be_left_unbilled(card, column, good, bad):
    card.deploy(columns=card.settings["columns"] | {"status": column})
    card.use("a", "chat", 3, **good)
    card.use("a", "chat", 40, **bad)
    card.run()
    assert card.billed("a") == [3]


def test_the_start_time_reaches_back_and_the_interval_can_change(world):
    world.use("a", "chat", 1, timestamp=at("2026-11-01T05:59:59"))
    world.use("a", "chat", 20, timestamp=at("2026-11-01T06:00:00"))
    world.use("a", "chat", 300)
    world.deploy(start_at=at("2026-11-01T06:00:00"))
    world.run()
    world.use("a", "chat", 4000)
    world.deploy(interval_minutes=60)
    world.run(HOUR)
    world.run(2 * DAY)
    assert world.billed("a") == [4320]


def test_usage_is_read_again_when_a_new_price_needs_another_sum(world):
    world.use("a", "long", 10)
    world.use("a", "long", 200)
    world.run(2 * DAY)
    long = "{tokens: 0.01 per token, long_context: {above: 100 tokens, tokens: 0.02 per token}}"
    world.deploy(f"{MODELS}  long: {long}")
    world.run()
    assert world.held() == {"missing_column": 1}
    world.run()
    assert world.billed("a") == [10 + 400]


def test_a_price_without_its_column_holds_the_usage_until_it_is_mapped(world):
    models = "  voice: {audio: {price: 10 per second, block: 2 seconds}}"
    world.deploy(models)
    world.use("a", "voice", audio_seconds=0.5)
    world.use("a", "voice", audio_seconds=2.5)
    assert world.run(2 * DAY)["held"] == 1
    world.deploy(models, columns=world.settings["columns"] | {"audio": "double6"})
    world.run()
    world.run()
    assert world.billed("a") == [6000]
