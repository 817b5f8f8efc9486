"""Sampled answers. Every expected amount is the sum of the rows that were written."""

import random

import pytest

from reporter.budget import Limits
from tests.reporter.world import DAY, HOUR, MINUTE
from tollbook.sandbox.cloudflare.analytics import ReadSampling


def traffic(world, names, windows, a_window):
    """A token costs a cent. Returns each organization's tokens."""
    chance, began, used = random.Random(1), world.clock.now(), dict.fromkeys(names, 0)
    for window in range(windows):
        for name in names * a_window:
            tokens = chance.randrange(1, 4000)
            world.use(name, "chat", tokens, timestamp=began + window * 900 + chance.randrange(900))
            used[name] += tokens
    return used


def bills(world, names):
    return {name: sum(world.billed(name)) for name in names}


@pytest.mark.parametrize(("windows", "queries"), [(80, 900), (288, 900), (80, 7)])
def test_catching_up_after_an_outage_is_exact_and_stays_so(prepriced, windows, queries):
    names = [f"o{n}" for n in range(20)]
    used = traffic(prepriced.subscribe(*names), names, windows, 2)
    prepriced.box.analytics.read_sampling = ReadSampling(10)
    prepriced.catch_up(windows * 900 + 5 * MINUTE, limits=Limits(analytics_queries=queries))
    assert prepriced.stripe.metered() == sum(used.values()) * 10_000
    for pause in HOUR, 2 * HOUR, DAY:
        prepriced.catch_up(pause)
    assert bills(prepriced, names) == used


def test_when_the_queries_run_out_it_waits_and_alerts_after_an_hour(prepriced):
    names = [f"o{n}" for n in range(20)]
    traffic(prepriced.subscribe(*names), names, 8, 20)
    prepriced.box.analytics.read_sampling = ReadSampling(10)
    assert prepriced.run(2 * HOUR + 5 * MINUTE, limits=Limits(analytics_queries=10))["more"]
    assert prepriced.rows("SELECT DISTINCT sample_interval FROM readings") == [(1,)]
    assert any("read only up to" in alert for alert in prepriced.alerts())


def test_an_occasional_customer_does_not_vanish_beside_a_busy_one(prepriced):
    small, began = [f"s{n}" for n in range(10)], prepriced.clock.now()
    prepriced.subscribe(*small)
    for second in range(0, 3 * HOUR, 9):
        prepriced.use("a", "chat", 1, timestamp=began + second)
    for n, name in enumerate(small):
        prepriced.use(name, "chat", 500, timestamp=began + n * 15 * MINUTE)
    prepriced.box.analytics.read_sampling = ReadSampling(10)
    for _ in range(13):
        prepriced.run(15 * MINUTE)
    assert bills(prepriced, small) == dict.fromkeys(small, 500)


def test_any_name_can_be_asked_for_alone(prepriced):
    names = {"accent": "Müller", "comma": "Acme, Inc", "amp": "AT&T", "quote": "o'b\\"}
    prepriced.subscribe(*names, record=False)
    for key, name in names.items():
        prepriced.account(name, f"cus_{key}")
    used = traffic(prepriced, list(names.values()), 2, 150)
    prepriced.box.analytics.read_sampling = ReadSampling(100)
    prepriced.run(35 * MINUTE)
    assert bills(prepriced, names) == {key: used[name] for key, name in names.items()}


def test_thousands_of_quiet_organizations_cost_few_queries(prepriced):
    for n in range(2000):
        prepriced.account(f"organization-{n}", "cus_b", prepriced.clock.now())
    prepriced.use("a", "chat", 3, sample_interval=100)
    prepriced.use("organization-7", "chat", 5)
    assert prepriced.run(limits=Limits(analytics_queries=20))["sent"] == 2


@pytest.mark.parametrize("weights", [[100] * 30, [100] + [1] * 29])
def test_late_rows_of_a_heavy_customer_are_billed_however_few(prepriced, weights):
    began = prepriced.clock.now()
    for n, weight in enumerate(weights):
        late = 30 * MINUTE * (n > 26)
        prepriced.use("a", "chat", 7, sample_interval=weight, visible_at=began + late)
    for _ in range(3):
        prepriced.run()
    assert prepriced.billed("a") == [7 * sum(weights)]


def test_a_better_read_lowers_an_estimate_and_a_coarser_one_changes_nothing(world):
    for _ in range(300):
        world.use("a", "chat", 1)
    world.use("a", "chat", 5000)
    world.box.analytics.read_sampling = ReadSampling(2, spare_one_index=False)
    world.run()
    assert world.stripe.metered("cus_a") not in (5300, 5300 * 10_000)
    world.box.analytics.read_sampling = None
    world.run()
    world.box.analytics.read_sampling = ReadSampling(50, spare_one_index=False)
    world.run(2 * DAY)
    assert world.billed("a") == [5300]


@pytest.mark.parametrize("sampling", [None, ReadSampling(1000)])
def test_a_row_is_billed_however_late_it_comes(world, sampling):
    world.box.analytics.read_sampling = sampling
    world.use("a", "chat", 5)
    world.use("a", "chat", 70, visible_at=world.clock.now() + 20 * DAY)
    for pause in 20 * MINUTE, 2 * DAY, 19 * DAY:
        world.catch_up(pause)
    assert world.billed("a") == [75]


def test_data_that_has_aged_never_becomes_a_refund(world):
    world.use("a", "chat", 5)
    world.run()
    world.catch_up(95 * DAY)
    world.d1.query("UPDATE windows SET due_at = start WHERE points > 0")
    assert (world.run()["charged"], world.owed()) == (0, {})
