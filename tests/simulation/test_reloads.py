"""One shortfall is one charge, and credit follows the money."""

from collections import Counter

from tests.simulation.faults import LEASE
from tests.simulation.reloads import HOUR, Business


def test_charges_and_credit_are_the_models():
    seen = sum((Business(seed).play() for seed in range(12)), Counter())
    assert seen.keys() >= {
        "reload",
        "capped",
        "purchase",
        "refund",
        "dispute",
        "decline",
        "restore",
    }


def test_a_run_that_crashes_at_any_step_of_a_reload_leaves_one_charge():
    business = Business(2)
    business.buyers = business.buyers[:1]
    (buyer,) = business.buyers
    buyer.cap, stack = 10**9, business.stack
    with stack.running(business.chance):
        stack.clock.advance(32 * HOUR)
        business.open()
        step, crashed = 60, True
        while crashed:
            buyer.below += business.credit
            business.set_rule(buyer)
            crashed = business.cron.crash(step)
            stack.clock.advance(LEASE)
            business.check(patience=0)
            step += 3
    assert len(buyer.sales) == (step - 60) // 3 + 1 > 20
