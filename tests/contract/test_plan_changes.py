"""What a change from one plan to another relies on."""

import copy

import pytest

from tests.contract.account import DAY, HOUR, unix
from tests.contract.shop import PriceSubscriber, Shop, Subscriber


@pytest.fixture
def plans(account):
    """Two plans on one metered item, at one cent and at three, and the dearer one's version."""
    cheap = Shop(account)
    item = cheap.rate("small", "1").metered_item.id
    dear = copy.copy(cheap)
    dear.card = dear.new_card()
    dear.cards.rates.create(dear.card, {"metered_item": item, "unit_amount": "3"})
    return cheap, dear, dear.release()


def test_a_subscription_changes_to_another_plan_and_a_grant_pays_for_both(plans):
    cheap, dear, version = plans
    payer = Subscriber(cheap)
    cards = [{"id": cheap.card}, {"id": dear.card}]
    payer.grant(250, payer.account.preview, applicability_config={"scope": {"rate_cards": cards}})
    payer.use(100, "small")
    payer.await_total(100)
    payer.advance(payer.now + HOUR)
    payer.shop = dear
    payer.move(version, at=payer.now)
    payer.use(1000, "small")
    splits = not payer.account.emulator or payer.account.emulator.switches.modify_splits_period
    assert payer.close(1100).total == (100 if splits else 300) + 3000 - 250


def test_another_plan_can_start_from_where_one_has_ended(plans):
    cheap, dear, version = plans
    payer = Subscriber(cheap)
    payer.deactivate(when="current_billing_period_end")
    ended = payer.end
    payer.advance(ended + HOUR)
    payer.shop, payer.version = dear, version
    payer.carry_out(payer.subscribing(at=ended))

    def started():
        wanted = {"billing_cadence": payer.cadence, "servicing_status": "active"}
        return cheap.v2.pricing_plan_subscriptions.list(wanted).data

    (found,) = payer.account.eventually(started, "the second subscription")
    assert unix(found.servicing_status_transitions.activated_at) == ended


def test_a_fee_that_is_swapped_without_prorations_is_the_next_that_is_invoiced(account):
    payer = PriceSubscriber(account, "1", fee=5000)
    payer.advance(payer.now + DAY)
    (old,) = (item for item in payer.retrieve()["items"].data if not item.price.recurring.meter)
    items = [{"id": old.id, "deleted": True}, {"price": payer.price("2000").id, "quantity": 1}]
    payer.update(items=items, proration_behavior="none")
    payer.use(100)
    assert payer.close(100).total == 100 + 2000
