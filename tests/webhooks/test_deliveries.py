"""Stripe's deliveries, handed to the reporter."""

import asyncio
import random
from dataclasses import replace

import httpx
import pytest

from reporter import webhook
from reporter.watching.events import pushed_types
from tests.books.office import data
from tests.packs.shop import PACKS
from tests.reporter.world import HOUR


class Endpoint:
    def __init__(self, shop):
        self.shop = shop.deploy(top=PACKS, webhooks=True).subscribe("a")
        shop.catch_up()
        terms = {"name": "hook", "type": "webhook_endpoint", "event_payload": "thin"}
        terms |= {"enabled_events": pushed_types(shop.manifest["plan"])}
        terms |= {"webhook_endpoint": {"url": "https://hook.invalid/stripe"}}
        terms |= {"include": ["webhook_endpoint.signing_secret"]}
        made = shop.stripe.call("POST", "/v2/core/event_destinations", terms)
        self.secret = made["webhook_endpoint"]["signing_secret"]

    def post(self, sent, age=0, method="POST", path="/stripe", **headers):
        async def read():
            return sent.body

        async def call():
            async with httpx.AsyncClient(transport=shop.box.transport(), trust_env=False) as http:
                services = shop.services(http, stripe_signing_secret=self.secret)
                return await webhook.answer(shop.manifest, services, delivery)

        shop = self.shop
        headers = sent.headers(shop.clock.now() - age) | headers
        delivery = webhook.Delivery(method, path, headers, read)
        status, line = asyncio.run(call())
        assert not line or line["ok"], line
        return status

    def push(self):
        return {self.post(each) for each in self.shop.stripe.deliveries()}


@pytest.fixture
def hook(empty):
    return Endpoint(empty)


def unpaid_pack(shop):
    shop.stripe.set_card("cus_a", "needs_authentication")
    return data("credit", "buy", "a", "starter", code=1)["stripe_invoice_id"]


def test_a_payment_a_refund_and_a_cancellation_count_before_polling_could_see_them(hook):
    shop = hook.shop
    shop.stripe.switches = replace(shop.stripe.switches, event_lag=HOUR)
    invoice = unpaid_pack(shop)
    shop.pay(invoice)
    assert (hook.push(), shop.balance()) == ({200}, (11_000, False))
    shop.stripe.refund(invoice, 5000)
    assert (hook.push(), shop.balance()) == ({200}, (5500, False))
    shop.stripe.cancel("cus_a")
    assert (hook.push(), shop.balance()) == ({200}, (5500, True))
    assert shop.rows("SELECT * FROM leases") == []


@pytest.mark.parametrize("seed", range(3))
def test_doubled_late_reordered_and_missing_deliveries_change_nothing(hook, seed):
    shop, chance, sent = hook.shop, random.Random(seed), []
    invoice = unpaid_pack(shop)
    for happen in (
        lambda: shop.pay(invoice),
        lambda: shop.stripe.refund(invoice, 2000),
        lambda: shop.stripe.dispute(invoice),
        lambda: shop.stripe.dispute(invoice, "won"),
    ):
        happen()
        sent += shop.stripe.deliveries()
        assert {hook.post(each) for each in chance.choices(sent, k=2)} == {200}
    shop.catch_up()
    assert shop.balance() == (8800, False)
    assert {hook.post(each) for each in reversed(sent)} == {200}
    assert (shop.balance(), shop.credit(), shop.charged()) == ((8800, False), 8800, [10_000])


def test_a_late_event_does_not_revive_a_subscription(hook):
    """langfuse/langfuse, issue 17388."""
    shop = hook.shop
    shop.subscribe("b").catch_up()
    earlier = shop.stripe.deliveries()
    shop.stripe.cancel("cus_b")
    hook.push()
    assert {hook.post(each) for each in earlier} == {200}
    shop.catch_up()
    assert shop.balance("b") == (0, True)


def test_what_stripe_did_not_sign_costs_no_query_and_no_call(hook):
    shop = hook.shop
    shop.stripe.cancel("cus_a")
    sent = shop.stripe.deliveries()[0]
    before = shop.d1.queries, len(shop.stripe.log)
    signature = {"stripe-signature": sent.headers(shop.clock.now())["stripe-signature"]}
    assert hook.post(replace(sent, secret="whsec_other")) == 400
    assert hook.post(replace(sent, body=sent.body + b" "), **signature) == 400
    assert hook.post(sent, **{"stripe-signature": ""}) == 400
    assert hook.post(replace(sent, body=sent.body + b" " * 70_000)) == 400
    assert hook.post(sent, **{"content-length": ""}) == 400
    assert (hook.post(sent, method="GET"), hook.post(sent, path="/")) == (404, 404)
    assert (shop.d1.queries, len(shop.stripe.log)) == before
    assert (hook.post(sent, age=301), shop.balance()) == (400, (0, False))
    assert hook.post(replace(sent, body=b"[]")) == 400
    assert hook.post(replace(sent, body=b'{"type": "v2.core.event_destination.ping"}')) == 200
    assert (hook.post(sent, age=300), shop.balance()) == (200, (0, True))


def test_a_delivery_during_a_run_is_left_for_the_next(hook):
    shop = hook.shop
    shop.pay(unpaid_pack(shop))
    shop.d1.query("INSERT INTO leases VALUES ('run', 'other', unixepoch() + 60)")
    assert (hook.push(), shop.credit()) == ({200}, 0)
    shop.catch_up()
    assert shop.credit() == 11_000


def test_a_scheduled_run_waits_for_a_delivery_and_not_for_long(hook):
    shop, waits = hook.shop, []

    async def sleep(seconds):
        waits.append(seconds)
        if len(waits) == 30:
            shop.d1.query("DELETE FROM leases")

    shop.d1.query("INSERT INTO leases VALUES ('run', 'other', unixepoch() + 9999)")
    assert ("skipped" in shop.run(sleep=sleep), sum(waits)) == (True, 25)
    assert "skipped" not in shop.run(sleep=sleep)
