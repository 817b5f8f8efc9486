"""Alerts, the heartbeat, balances, the daily check, the queue and the archive."""

import asyncio
import json

import pytest

from reporter.budget import Limits
from reporter.ledger import shard
from tests.reporter.world import DAY, HOUR, MINUTE, MODELS, at

EVENTS = "POST /v2/billing/meter_events"
BALANCE = "SELECT spend, balance, blocked FROM balances WHERE organization_id = ?"


def alerts(world, text):
    return [alert for alert in world.alerts() if text in alert]


def test_a_paused_reporter_touches_nothing(card):
    card.use("a", "chat", 5)
    card.deploy(paused=True)
    queries = card.d1.queries
    assert card.run()["skipped"] == "paused"
    assert card.d1.queries == queries
    card.deploy(paused=False)
    card.run()
    assert card.billed("a") == [5]


def test_the_heartbeat_beats_only_after_a_good_run(card):
    url = f"{card.box.url}/hooks/beat"
    card.use("a", "chat", 5)
    card.faults.fail("analytics_engine")
    card.run(ok=False, heartbeat_url=url)
    card.run(heartbeat_url=url)
    assert [hook.path for hook in card.box.webhooks if hook.method == "GET"] == ["/hooks/beat"]


def test_a_backlog_alerts_once_and_again_when_it_returns(card):
    for expected in (1, 2):
        card.use("a", "chat", 5)
        card.faults.fail(EVENTS, 429, times=None)
        for _ in range(4):
            card.run(45 * MINUTE, ok=False)
        assert len(alerts(card, "wait for Stripe")) == expected
        card.faults.clear()
        card.run()


def test_an_alert_that_the_webhook_refuses_is_sent_later(card):
    card.use("a", "unlisted", 5)
    card.faults.fail("/hooks/")
    card.run(ok=False)
    card.run()
    card.run()
    assert len(alerts(card, "unlisted")) == 1


def test_a_spike_alerts(card):
    for tokens in (300, 300, 2000):
        card.use("a", "chat", tokens)
        card.run()
        card.clock.advance(DAY)
    assert not alerts(card, "usual day")
    card.use("a", "chat", 50_000)
    card.run()
    assert alerts(card, "usual day") == [
        '• "a" has spent 500.00 USD today, against 8.67 USD on a usual day.'
    ]


def test_budgets_alert_at_each_mark_block_and_start_again(world):
    world.deploy(top="budgets: {default: 1000, organizations: {a: 1}}")
    for tokens, marks, blocked in ((49, 0, 0), (1, 1, 0), (29, 1, 0), (1, 2, 0), (20, 3, 1)):
        world.use("a", "chat", tokens)
        world.run(30 * MINUTE)
        assert len(alerts(world, "of its budget")) == marks
        assert world.rows(BALANCE, "a")[0][2] == blocked
    assert world.rows(BALANCE, "a") == [("100", "0", 1)]
    assert world.rows(BALANCE, "b") == [("0", "0", 0)]
    world.catch_up(29 * DAY)
    assert world.rows(BALANCE, "a") == [("0", "0", 0)]


def test_the_allowance_is_granted_once_a_period_and_does_not_roll_over(world):
    world.deploy(plan="allowance: 1")
    world.use("a", "chat", 30)
    world.faults.lose_reply("POST /v1/billing/credit_grants")
    world.run(ok=False)
    world.run(2 * DAY)
    assert world.rows(BALANCE, "a") == [("30", "70", 0)]
    world.use("a", "chat", 250, timestamp=at("2026-12-01T00:00:00"))
    world.clock.set(at("2026-12-01T00:00:00"))
    world.catch_up(0)
    world.run()
    assert len(world.stripe.objects("billing.credit_grant")) == 4
    assert world.billed("a", "2027-01-05") == [0, 150]


def test_prepaid_credit_is_drawn_after_the_allowance_and_blocks_when_gone(world):
    world.deploy(plan="allowance: 1", top="budgets: {block_without_credit: true}")
    world.d1.query("INSERT INTO credits VALUES ('p', 'a', 500, unixepoch(), NULL, 'credgr_1')")
    world.use("a", "chat", 300)
    world.run()
    assert world.rows(BALANCE, "a") == [("300", "300", 0)]
    world.catch_up(30 * DAY)
    assert world.rows(BALANCE, "a") == [("0", "400", 0)]
    world.use("a", "chat", 400)
    world.run(30 * MINUTE)
    assert world.rows(BALANCE, "a") == [("400", "0", 1)]


@pytest.mark.parametrize("fault", ["lose_event", "double_event", None])
def test_the_daily_check_compares_the_ledger_with_stripe(world, fault):
    world.use("a", "chat", 5)
    world.use("b", "chat", 5)
    world.run()
    if fault:
        ((identifier,),) = world.rows("SELECT identifier FROM charges WHERE organization = 'a'")
        getattr(world.stripe, fault)(identifier)
    world.run(2 * DAY)
    world.run()
    assert ["cus_a on 2026-11-02" in a for a in alerts(world, "reconcile")] == [True] * bool(fault)


def test_a_negative_margin_alerts_once_a_period(world):
    world.deploy(MODELS + "  cheap: {tokens: 0.01 per token, markup: -10%}")
    for _ in range(2):
        world.use("a", "cheap", 100)
        world.use("a", "chat", 100)
        world.run(2 * DAY)
    assert alerts(world, "below its provider's cost") == [
        '• "acme/cheap" was billed below its provider\'s cost on 2026-11-02. See `tollbook margin`.'
    ]


def test_a_cancelled_subscription_is_noticed_and_later_usage_is_owed(prepriced):
    prepriced.use("a", "chat", 5)
    prepriced.run()
    (subscription,) = prepriced.client.v1.subscriptions.list({"customer": "cus_a"}).data
    prepriced.client.v1.subscriptions.cancel(subscription.id)
    prepriced.run(2 * DAY)
    prepriced.use("a", "chat", 5)
    prepriced.run(30 * MINUTE)
    assert alerts(prepriced, '"a" owes')
    assert prepriced.stripe.metered("cus_a") == 5 * 10_000


def test_the_queue_takes_over_what_one_invocation_cannot_do(world):
    world.deploy(queue=True)
    for n in range(60):
        world.use("a", "chat", 1, timestamp=world.clock.now() + n * 900)
    world.use("b", "chat", 7)
    limits = Limits(subrequests=130, rows=20)
    line = world.run(DAY, limits=limits)
    assert (line["sent"], line["more"]) == (0, True)
    assert {"shard": shard("cus_a")} in world.messages
    while world.messages:
        message = world.messages.pop()
        for _ in range(2):
            assert asyncio.run(world.invoke(message, limits=limits))["ok"]
    assert (world.billed("a"), world.billed("b")) == ([60], [7])


def test_settled_periods_move_to_the_archive_whole_and_open_rows_stay(card):
    objects = {}

    async def put(key, body):
        objects[key] = body

    async def fail(key, body):
        raise OSError("R2 is down")

    card.deploy(archive_after_days=45)
    card.use("a", "chat", 5)
    card.use("a", "unlisted", 5)
    card.catch_up(2 * DAY, archive=put)
    before = card.d1.query("SELECT * FROM charges")
    card.catch_up(70 * DAY, archive=put)
    assert not objects
    card.run(5 * DAY, archive=fail, ok=False)
    assert card.d1.query("SELECT * FROM charges") == before
    card.run(HOUR, archive=put)
    ((key, count),) = card.rows("SELECT key, row_count FROM archives WHERE source = 'charges'")
    assert (list(map(json.loads, objects[key].splitlines())), count) == (before, 1)
    assert card.rows("SELECT count(*) FROM charges") == [(0,)]
    assert card.rows("SELECT reason FROM readings") == [("unknown_model",)]


def test_no_query_of_a_run_scans_the_settled_ledger(world):
    statements = set()
    world.deploy(plan="allowance: 1", archive_after_days=45)
    world.d1.connection.set_trace_callback(statements.add)
    world.use("a", "chat", 5)
    world.use("a", "unlisted", 5)
    world.use("stranger", "chat", 5)
    world.faults.fail(EVENTS, 500, times=4)
    world.run(ok=False)
    for pause in (DAY, 2 * HOUR, DAY):
        world.run(pause, archive=lambda *_: asyncio.sleep(0))
    world.d1.connection.set_trace_callback(None)
    scans = {
        (row[3], sql[:150])
        for sql in statements
        if not sql.startswith(("CREATE", "--", "PRAGMA"))
        for row in world.d1.connection.execute(f"EXPLAIN QUERY PLAN {sql}")
        if row[3].split()[:2] in (["SCAN", name] for name in ("charges", "readings", "c", "r"))
        and not row[3].endswith(("_open", "_new", "_owed"))  # indexes of unsettled rows only
    }
    assert len(statements) > 50
    assert scans == set()
