"""A quick share of the schedules that have several plans, and terms by customer."""

import random
from collections import Counter

import pytest

from reporter.enrolments import Enrolment
from tests.simulation.generator import generate
from tests.simulation.plans import with_plans
from tests.simulation.schedule import play


def failures(seeds, seen):
    stories = {seed: with_plans(generate(seed), random.Random(seed)) for seed in seeds}
    problems = {seed: play(story, seen) for seed, story in stories.items()}
    return {seed: problem for seed, problem in problems.items() if problem}


def test_customers_on_several_plans_pay_what_the_model_says():
    seen = Counter()
    assert failures(range(40), seen) == {}
    exercised = "upgrade", "downgrade", "period with a discount", "period with a top-up"
    assert [name for name in exercised if not seen[name]] == []


@pytest.mark.parametrize(
    ("target", "defect"),
    [
        ("reporter.rating.deals.discounted", lambda item, share: item),
        ("reporter.rating.deals.shortfall", lambda minimum, usage: minimum),
        ("reporter.charging.usage.plan_at", lambda known, moment: Enrolment(0, "")),
    ],
)
def test_a_reporter_that_gets_them_wrong_is_caught(monkeypatch, target, defect):
    monkeypatch.setattr(target, defect)
    assert any(failures([seed], Counter()) for seed in range(40))
