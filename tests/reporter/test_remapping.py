"""A dataset or a column map that changes while the stack is live."""

from reporter.budget import Limits
from reporter.sources import analytics
from tests.reporter.world import DAY, HOUR, MINUTE

SPLIT = "  chat: {input: 0.01 per token, output: 0.01 per token, token_pricing: split}"


def test_a_new_column_map_does_not_bill_old_usage_again(card):
    card.deploy("  gpu: {compute: 10 per second, features: {fast: free}}")
    card.use("a", "gpu", 0, 0, 0.005, features="fast")
    card.run()
    card.deploy(
        "  gpu: {compute: 10 per second, features: {fast: free}}",
        columns=card.settings["columns"] | {"features": "blob3"},
    )
    card.use("a", "gpu", 0, 0, 0.0001, timestamp=card.clock.now() - 19 * MINUTE)
    card.run(2 * DAY)
    assert card.billed("a") == [5]


def test_usage_held_under_a_wrong_column_map_is_billed_once_it_is_put_right(card):
    right = card.settings["columns"]
    card.deploy(columns=right | {"model": "blob3"})
    card.use("a", "chat", 5)
    assert card.run(3 * DAY)["held"] == 1
    card.deploy(columns=right)
    assert card.run()["held"] == 0
    assert card.billed("a") == [5]


def test_usage_read_as_nothing_or_nonsense_is_billed_once_its_numbers_are_mapped(card):
    right = card.settings["columns"]
    card.deploy(columns=right | {"input": "double4"})
    card.use("a", "chat", 5)
    card.use("a", "chat", 70, cached_input=1.8e12, timestamp=card.clock.now() + HOUR)
    assert card.run(3 * DAY)["held"] == 1
    card.deploy(columns=right)
    assert card.run()["held"] == 0
    assert card.billed("a") == [75]


def test_a_late_row_does_not_bill_a_window_again_after_two_columns_were_swapped(card):
    right = card.settings["columns"]
    card.deploy(SPLIT, columns=right | {"input": "double2", "output": "double1"})
    card.use("a", "chat", 1000, 1)
    card.use("a", "chat", 0, 0, visible_at=card.clock.now() + 25 * MINUTE)
    card.run()
    card.deploy(SPLIT, columns=right)
    card.run()
    assert card.billed("a") == [1001]


def test_mapping_one_more_number_keeps_the_rechecks(card):
    card.use("a", "chat", 5)
    card.use("a", "chat", 70, visible_at=card.clock.now() + 25 * MINUTE)
    card.run()
    card.deploy(columns=card.settings["columns"] | {"audio": "double6"})
    card.run()
    assert card.billed("a") == [75]


def test_a_half_read_window_is_not_billed_again_under_a_new_map(card, monkeypatch):
    monkeypatch.setattr(analytics, "PAGE", 1)
    models = "  gpu: {compute: 10 per second, features: {fast: free}}"
    card.deploy(models)
    card.use("a", "gpu", 0, 0, 0.005, features="fast")
    assert card.run(limits=Limits(rows=1))["more"]
    card.deploy(models, columns=card.settings["columns"] | {"features": "blob3"})
    card.catch_up()
    assert card.billed("a") == [5]


def test_a_gateway_that_changed_its_dataset_days_ago_is_caught_up(card):
    card.use("a", "chat", 5)
    card.use("a", "chat", 5, dataset="new")
    card.use("a", "chat", 70, dataset="new", timestamp=card.clock.now() + HOUR)
    card.run(3 * DAY)
    card.deploy(dataset="new")
    card.catch_up()
    assert card.billed("a") == [75]


def test_held_usage_of_the_old_dataset_outlives_a_new_one_with_new_columns(card):
    card.use("c", "chat", 5)
    card.run()
    card.use("a", "chat", 0, dataset="new")
    card.deploy(dataset="new", columns=card.settings["columns"] | {"features": "blob3"})
    card.run()
    card.subscribe("c").run()
    assert card.billed("c") == [5]
