"""Stories whose usage has token details, a count, variants and two context thresholds."""

from collections import Counter

from tests.simulation.generator import RETOLD, generate
from tests.simulation.schedule import play


def test_every_kind_of_usage_is_paid_for_as_the_model_says():
    features = "shapes", "late", "weights", "prices", "dated", "unpriced", "tiers", "adjustments"
    stories = {seed: generate(seed, features) for seed in range(RETOLD, RETOLD + 60, 3)}
    assert all("kinds" in story.features for story in stories.values())
    seen = Counter()
    assert {seed: fault for seed, story in stories.items() if (fault := play(story, seen))} == {}
    assert seen["hold"]
    assert seen["statement"]
