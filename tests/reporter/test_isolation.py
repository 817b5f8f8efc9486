"""Trouble that never ends, with one customer or one row, must not stop the work on the others."""

import asyncio

from reporter.charging import accounts, usage
from tests.reporter.world import DAY, HOUR, KEY, MINUTE
from tollbook.sandbox.wire import Response


def delete(world, customer):
    """From now on Stripe answers about this customer as it does for a deleted one."""
    error = {"type": "invalid_request_error", "code": "resource_missing", "param": "customer"}
    world.faults.fail(
        lambda request: (
            customer in request.query + request.body.decode()
            and request.path.startswith(("/v1/", "/v2/"))
        ),
        400,
        times=None,
        response=Response.json({"error": error}, 400),
    )


def test_a_deleted_customer_does_not_stop_the_daily_check(world):
    world.use("a", "chat", 5)
    world.use("b", "chat", 5)
    world.run()
    ((lost,),) = world.rows("SELECT identifier FROM charges WHERE organization = 'b'")
    world.stripe.lose_event(lost)
    delete(world, "cus_a")
    world.run(2 * DAY)
    assert any("Stripe counted 0 for cus_b" in alert for alert in world.alerts())
    world.use("a", "chat", 5)
    world.run(30 * MINUTE)
    assert world.rows("SELECT status FROM charges WHERE organization = 'a'")[-1] == ("applying",)


def test_a_deleted_customer_gets_no_allowance_and_causes_no_lasting_error(prepriced):
    delete(prepriced, "cus_a")
    prepriced.deploy(plan="allowance: 1")
    prepriced.run()
    prepriced.run()
    assert prepriced.rows("SELECT customer FROM allowances") == [("cus_b",)]


def test_doubts_that_cannot_be_settled_do_not_starve_the_others(prepriced):
    for n in range(60):
        prepriced.use("a", "chat", 1, timestamp=prepriced.clock.now() + n * 900)
    prepriced.run(DAY)
    prepriced.use("b", "chat", 7)
    prepriced.run(30 * MINUTE)
    prepriced.d1.query("UPDATE charges SET status = 'doubt'")
    prepriced.faults.fail(lambda request: "cus_a" in request.query, 500, times=None)
    prepriced.run(2 * HOUR, ok=False)
    assert prepriced.rows("SELECT status FROM charges WHERE organization = 'b'") == [("sent",)]


def test_one_lasting_doubt_does_not_stop_the_archive(card):
    card.deploy(archive_after_days=45)
    for organization in "ab":
        card.use(organization, "chat", 5)
        card.use(organization, "chat-latest", 2)
    card.run()
    ((doubled,),) = card.rows("SELECT min(identifier) FROM charges WHERE organization = 'a'")
    card.stripe.double_event(doubled)
    card.d1.query("UPDATE charges SET status = 'doubt' WHERE identifier = ?", doubled)
    card.catch_up(80 * DAY, archive=lambda *_: asyncio.sleep(0))
    assert sorted(card.rows("SELECT organization, status FROM charges")) == [
        ("a", "doubt"),
        ("a", "sent"),
    ]


def test_the_unsubscribed_do_not_use_up_every_lookup(prepriced, monkeypatch):
    monkeypatch.setattr(accounts, "MAX_LOOKUPS", 2)
    monkeypatch.setattr(usage, "PAGE", 2)
    for name in ("free1", "free2"):
        prepriced.account(name, prepriced.stripe.create_customer())
    for name in ("free1", "free2", "paying"):
        prepriced.use(name, "chat", 5)
    prepriced.run()
    prepriced.subscribe("paying", record=False).account("paying", "cus_paying")
    for _ in range(8):
        prepriced.run()
    assert prepriced.billed("paying") == [5]


def test_error_events_from_before_the_stack_are_not_fetched(card):
    asked = []
    card.faults.hook("GET /v2/core/events", lambda request: asked.append(request.query))
    card.run()
    assert "2026-11-01" in asked[0]


def test_a_queue_consumer_that_stripe_refuses_alerts_once(card):
    card.deploy(queue=True)
    card.use("a", "chat", 5)
    card.stripe.restrict_key(KEY, {"*": "write", "meter_events": "none"})
    for after in (20 * MINUTE, 15 * MINUTE, 15 * MINUTE):
        card.run(after)
        assert not asyncio.run(card.invoke(card.messages.pop()))["ok"]
    assert sum("refused the reporter's key" in alert for alert in card.alerts()) == 1


def test_usage_that_two_releases_price_between_them_is_billed_in_one_run(prepriced):
    prepriced.use("a", "chat", 5, 0, 0.3)
    prepriced.clock.advance(HOUR)
    prepriced.deploy("  chat: {tokens: 0.02 per token, compute: 10 per second}")
    assert prepriced.run()["pending"] == 0
    assert prepriced.billed("a") == [305]
