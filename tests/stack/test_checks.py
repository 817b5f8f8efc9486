import pytest

from tests.stack.rates import MODELS, PLAN, catalog
from tollbook.catalog import pricebook
from tollbook.errors import TollbookError
from tollbook.stack import checks
from tollbook.stack.settings import parse


def test_every_immutable_is_listed_with_the_way_forward():
    plan = PLAN.replace("ai_usage", "usage").replace("ai-passthrough", "ai")
    plan = plan.replace("usd", "eur").replace("month", "week")
    with pytest.raises(TollbookError) as refusal:
        checks.immutables(pricebook.to_plan(catalog()), catalog(plan=plan).plan)
    for said in ("meter.event_name", "plan.key", "'usd'", "'week'", "second stack"):
        assert said in str(refusal.value)


@pytest.mark.parametrize(("billed", "way"), [(True, "second stack"), (False, "pulumi destroy")])
def test_the_way_to_another_billing_mode_depends_on_having_billed(billed, way):
    with pytest.raises(TollbookError, match=way):
        checks.same_billing("rate_card", "prepriced", billed=billed)


@pytest.mark.parametrize(("account", "name"), [("a1", "tollbook-prod"), ("b2", "tollbook-dev")])
def test_a_renamed_or_moved_stack_would_lose_its_ledger(account, name):
    with pytest.raises(TollbookError, match="ledger is tollbook-dev in account a1"):
        checks.same_ledger({"name": "tollbook-dev", "accountId": "a1"}, account, name)


def test_a_test_stack_cannot_turn_live():
    with pytest.raises(TollbookError, match="Stripe's test mode"):
        checks.same_stripe_mode(False, True)


@pytest.mark.parametrize(
    ("models", "loses"),
    [
        (MODELS.replace("10 per", "11 per"), False),
        (MODELS + "  new:\n    tokens: 1 per 1M tokens\n", False),
        (MODELS.replace("small:", "tiny:\n    aliases: [small]"), False),
        (MODELS.replace("small", "tiny"), True),
        (MODELS.replace("tokens: 2 per 1M tokens", "compute: 0.001 per second"), True),
    ],
)
def test_recent_usage_is_wanted_only_when_something_loses_its_price(models, loses):
    assert checks.loses_prices(catalog(), [catalog(models)]) is loses


def test_a_new_start_time_is_pointed_out_once():
    before = parse({}, {}).reporter
    after = parse({"tollbook:startAt": "2026-10-01"}, {}).reporter
    assert "from 2026-10-01T00:00:00Z on" in checks.start(None, after, started=False)
    assert "changes nothing" in checks.start(before, after, started=True)
    assert checks.start(after, after, started=True) is None


def test_only_a_schedule_that_was_changed_by_hand_is_pointed_out():
    running, paused = (parse({"tollbook:paused": flag}, {}).reporter for flag in (False, True))
    assert "has no schedule" in checks.schedule(running, running, [])
    assert "runs at 0 0 * * *" in checks.schedule(paused, paused, ["0 0 * * *"])
    for deployed, wanted in (running, paused), (paused, running), (paused, paused), (None, running):
        assert checks.schedule(deployed, wanted, []) is None
