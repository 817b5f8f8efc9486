"""A quick share of the schedules, and a crash at every point of a run."""

from collections import Counter

import pytest

from tests.simulation.generator import HOUR, KINDS, MIDNIGHT, MINUTE, generate
from tests.simulation.model import Request
from tests.simulation.rates import Model, Rates, flat
from tests.simulation.schedule import play
from tests.simulation.story import Opening, Step, Story


def failures(seeds, seen, *allowed):
    problems = {seed: play(generate(seed, *allowed), seen) for seed in seeds}
    return {seed: problem for seed, problem in problems.items() if problem}


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_whole_businesses_pay_what_the_model_says(first):
    assert failures(range(first, first + 30), Counter()) == {}


@pytest.mark.parametrize(
    ("kind", "exercised"),
    [
        ("delivery", ["period with usage carried out", "invoice that had to be complete"]),
        ("reading", ["hold", "invoice that had to be complete", "statement"]),
        ("timing", ["period owed by the customer", "settled"]),
        ("credit", ["spend", "balance", "blocked"]),
        ("refunds", ["take back", "discount", "credit note by hand", "reconcile failed rightly"]),
        ("lifecycle", ["cancelled: now", "came back", "billing day", "paused", "trial"]),
        ("collection", ["uncollected invoice", "invoice that had to be complete"]),
    ],
)
def test_each_kind_of_trouble_alone(kind, exercised):
    seen = Counter()
    assert failures(range(20), seen, KINDS[kind]) == {}
    assert [name for name in exercised if not seen[name]] == []


@pytest.mark.parametrize(
    ("billing", "pause"), [("rate_card", 15 * MINUTE), ("prepriced", 25 * HOUR)]
)
def test_a_crash_at_every_await_of_a_run(billing, pause):
    start = MIDNIGHT - 4 * HOUR
    rates = Rates((Model("chat", {"tokens": flat(1), "compute": flat(1000)}),))
    opening = Opening(billing, "day", start, rates, {"a": "cus_a", "b": "cus_b"})
    requests = (
        Request(start, "a", "chat", {"input": 3, "compute": 5}),
        Request(start, "b", "chat", {"input": 7}),
        Request(start, "b", "unlisted", {"input": 3}),
    )
    step, seen = 0, Counter()
    while seen["crash"] == step:
        step += 1
        steps = (
            Step(start + 70 * MINUTE, "crash", {"step": step}),
            Step(start + 70 * MINUTE + pause, "run", {}),
            Step(0, "close", {}),
        )
        assert play(Story(opening, requests, steps), seen) is None, step
    assert step > 60
