"""A subscription that ends by `cancel_at`, while `cancel_at_period_end` stays false.

That is how Stripe's portal cancels in flexible billing mode: chatwoot/chatwoot, pull request 15666.
"""

import pytest

from tests.books.office import Office, data
from tests.reporter.world import at


@pytest.fixture
def leaver(sandbox):
    office = Office(sandbox, "prepriced").deploy().subscribe("a")
    path = f"/v1/subscriptions/{office.stripe.objects('subscription')[0]['id']}"
    ending = office.stripe.call("POST", path, {"cancel_at": at("2026-12-01")})
    assert not ending["cancel_at_period_end"]
    office.use("a", "chat", 700)
    office.catch_up()
    return office


def test_its_usage_is_billed_and_it_is_blocked_when_it_ends(leaver):
    assert leaver.balance() == (0, False)
    leaver.close_month()
    assert (leaver.pays(), leaver.owed(), leaver.balance()) == (700, {}, (0, True))


def test_subscribing_again_takes_the_end_back(leaver):
    data("subscribe", "a", "cus_a")
    leaver.close_month()
    assert (leaver.pays(), leaver.balance()) == (700, (0, False))
