"""Alerts about a customer, posted as signed JSON."""

import json
from functools import partial
from unittest.mock import patch

import pytest
import stripe

from tests.books.office import data, refusal
from tests.packs.shop import Shop
from tests.packs.test_pack_file import rates
from tests.reporter.world import DAY
from tests.stack.project import Project
from tollbook.stack.settings import SettingsError, parse

SECRET = "a-secret-of-24-characters"
PATH = "/hooks/product"


def posted(sandbox):
    """What arrived, once Stripe's SDK has checked each signature."""
    found = [each for each in sandbox.webhooks if each.path == PATH]
    for each in found:
        header = each.headers["tollbook-signature"]
        assert stripe.WebhookSignature.verify_header(each.body.decode(), header, SECRET)
    return [json.loads(each.body) for each in found]


@pytest.fixture
def shop(sandbox):
    made = Shop(sandbox).open("budgets: {default: 200, low_balance: 10}", customer_alerts=True)
    to = {"customer_alert_url": sandbox.url + PATH, "customer_alert_secret": SECRET}
    made.services = partial(made.services, **to)
    return made


def test_each_mark_of_a_budget_is_posted_once_and_the_seller_is_told_too(shop, sandbox):
    for cents in (10_000, 100, 10_000):
        shop.spend(cents)
    half, whole = posted(sandbox)
    assert (half["type"], half["data"]["percent"]) == ("budget.reached", 50)
    assert whole["data"] == {
        "organization": "a",
        "customer": "cus_a",
        "blocked": True,
        "percent": 100,
        "spend": "20100",
        "budget": "20000",
        "period_end": "2026-12-01T00:00:00Z",
        "currency": "usd",
    }
    assert len(shop.said("of its budget")) == 2
    header = sandbox.webhooks[-2].headers["tollbook-signature"]
    with patch("time.time", sandbox.clock.now):
        body = sandbox.webhooks[-2].body.decode()
        assert stripe.WebhookSignature.verify_header(body, header, SECRET, tolerance=1)


def test_a_low_balance_is_posted_each_time_that_it_falls(shop, sandbox):
    shop.spend(100)
    for order, uses in (("one", (900, 250, 100)), ("two", (2000,))):
        data("credit", "grant", "a", "20", "--id", order)
        shop.catch_up()
        for cents in uses:
            shop.spend(cents)
    found = [(each["type"], each["data"]["balance"]) for each in posted(sandbox)]
    assert found == [("balance.low", "750"), ("balance.low", "650")]
    assert shop.said("7.50 USD") == ['• "a" has 7.50 USD of credit left.']


def test_a_failed_reload_is_posted_with_its_link_and_a_name_stays_text(shop, sandbox):
    name = "b\"'\\ é<>"
    data("subscribe", name, "cus_a")
    shop.stripe.set_card("cus_a", "declined")
    shop.reload()
    for _ in range(5):
        shop.catch_up(DAY)
    declined, paused = posted(sandbox)
    assert (declined["type"], declined["data"]["reason"]) == ("reload.failed", "declined")
    assert paused["data"] == {
        "organizations": ["a", name],
        "customer": "cus_a",
        "reason": "paused",
        "link": shop.sales()[0]["hosted_invoice_url"],
        "currency": "usd",
    }


def test_an_alert_whose_reply_is_lost_is_sent_again_under_its_id(shop, sandbox):
    sandbox.faults.lose_reply(PATH)
    shop.spend(10_000)
    shop.catch_up()
    shop.catch_up()
    first, second = posted(sandbox)
    assert first == second
    assert len(shop.said("did not take an alert")) == 1


def test_a_refused_alert_holds_up_no_other_and_is_given_up_after_three_days(shop, sandbox):
    shop.subscribe(*"bcde")
    refused = sandbox.faults.fail(
        lambda request: request.path == PATH and b"cus_e" not in request.body, 422, times=None
    )
    for name in "abcde":
        shop.use(name, "chat", 10_000)
    shop.catch_up()
    assert refused.fired == 3
    shop.catch_up()
    assert [each["data"]["organization"] for each in posted(sandbox)] == ["e"]
    before = refused.fired
    shop.catch_up(3 * DAY)
    assert refused.fired == before


def test_bad_settings_are_refused_without_showing_them(tmp_path):
    url = {"tollbook:customerAlertUrl": "https://app.example.com/MARK"}
    with pytest.raises(SettingsError, match="needs a secret to sign with"):
        parse(url, {})
    with pytest.raises(SettingsError, match="must be 24 to 500 characters") as error:
        parse(url | {"tollbook:customerAlertSecret": "MARK"}, {})
    assert "MARK" not in str(error.value)
    assert "MARK" not in repr(parse(url | {"tollbook:customerAlertSecret": "MARK" * 6}, {}))
    folder = rates(tmp_path / "rates", "budgets: {low_balance: 0}")
    assert "plan.yaml:4: low_balance: no balance" in refusal("check", "--rates", folder)


@pytest.mark.engine
def test_the_deployed_worker_posts_and_the_state_hides_the_secret(sandbox, tmp_path):
    project = Project(sandbox, tmp_path, "prepriced")
    project.write(plan=f"{project.plan}budgets: {{default: 0.01}}\n")
    project.pulumi("config", "set", "tollbook:customerAlertUrl", sandbox.url + PATH)
    project.pulumi("config", "set", "--secret", "tollbook:customerAlertSecret", SECRET)
    said = project.up("--diff")
    project.subscribe("a")
    sandbox.analytics.write("a", "openai", "large", 1_000_000)
    sandbox.clock.advance(1200)
    project.report()
    assert [each["data"]["percent"] for each in posted(sandbox)] == [100]
    assert SECRET not in said + project.pulumi("stack", "export") + "".join(sandbox.runner.log)
