import pytest

from tests.providers import changes

PATH = "/v2/billing"


def reprice(bench):
    bench.stripe.set_rate(bench.item("gpt-4o"), "0.00123")


def remove(bench):
    bench.stripe.remove_rate(bench.item("sdxl"))


def add(bench, conditions=()):
    meter = bench.stripe.objects("billing.meter")[0]["id"]
    params = {"display_name": "Stray", "meter": meter, "meter_segment_conditions": [*conditions]}
    bench.stripe.set_rate(bench.stripe.call("POST", f"{PATH}/metered_items", params)["id"], "1")


def add_a_twin(bench):
    pairs = {"provider": "openai", "model": "gpt-4o"}.items()
    add(bench, [{"dimension": name, "value": value} for name, value in pairs])


def add_then_hide(bench):
    add(bench)
    bench.stripe.remove_rate(bench.stripe.objects("v2.billing.metered_item")[-1]["id"])


def rename(bench):
    bench.stripe.call("POST", f"{PATH}/metered_items/{bench.item('sdxl')}", {"display_name": "X"})


def old_subscriber(bench):
    first = bench.stripe.objects("v2.billing.pricing_plan_version")[0]["id"]
    bench.stripe.move_subscriber(bench.stripe.objects("customer")[0]["id"], first)


def old_live_version(bench):
    first = bench.stripe.objects("v2.billing.pricing_plan_version")[0]["id"]
    bench.stripe.call("POST", f"{PATH}/pricing_plans/{bench.plan['id']}", {"live_version": first})


def second_card(bench):
    terms = {"service_interval": "month", "service_interval_count": 1, "tax_behavior": "exclusive"}
    params = {"currency": "usd", "display_name": "Extra", **terms}
    card = bench.stripe.call("POST", f"{PATH}/rate_cards", params)["id"]
    component = {"type": "rate_card", "rate_card": {"id": card}}
    bench.stripe.call("POST", f"{PATH}/pricing_plans/{bench.plan['id']}/components", component)
    bench.stripe.call("POST", f"{PATH}/rate_cards/{card}", {"active": False})


def deactivate(bench):
    meter = bench.stripe.objects("billing.meter")[0]["id"]
    bench.stripe.call("POST", f"/v1/billing/meters/{meter}/deactivate")
    bench.stripe.call("POST", f"{PATH}/rate_cards/{bench.card['id']}", {"active": False})


EDITS = [reprice, remove, add, add_then_hide, rename, old_subscriber, old_live_version]
EDITS += [second_card, deactivate]


def deployed(bench, rates):
    bench.up(rates)
    bench.subscribe(rates)
    changes.add_a_model(rates)
    bench.up(rates)
    bench.clock.advance(3600)


@pytest.mark.parametrize("edit", [*EDITS, add_a_twin])
def test_a_refresh_finds_it_and_an_up_repairs_it(either, rates, edit):
    deployed(either, rates)
    edit(either)
    either.clock.advance(60)
    assert either.up(rates) == []
    either.refresh()
    assert either.up(rates) != []
    either.assert_equals(rates, subscribed=1)
    either.refresh()
    assert either.up(rates) == []


@pytest.mark.parametrize("edit", EDITS[:-1])
def test_a_release_without_a_refresh_does_not_put_an_edit_live(either, rates, edit):
    deployed(either, rates)
    edit(either)
    either.clock.advance(60)
    rates.openai["o3"]["tokens"] = "9 per 1M tokens"
    either.up(rates)
    either.assert_equals(rates, subscribed=1)


def test_a_refresh_changes_only_the_drifted_line_and_keeps_the_yamls_unit(bench, rates):
    deployed(bench, rates)
    before = dict(bench.inputs("prices/openai"))
    reprice(bench)
    bench.refresh()
    after = bench.inputs("prices/openai")
    assert [name for name in after if after[name] != before[name]] == ["openai/gpt-4o"]
    assert after["openai/gpt-4o"].startswith("$12.30 per 1M tokens")
    assert bench.inputs("release")["drift"] == ["openai/gpt-4o has another price"]


def test_repairing_an_edit_that_no_subscriber_saw_moves_nobody(either, rates):
    deployed(either, rates)
    instant, moves = either.effective_at, either.moves()
    reprice(either)
    either.clock.advance(60)
    either.refresh()
    either.up(rates)
    assert (either.effective_at, either.moves()) == (instant, moves)


def test_drift_that_is_undone_by_hand_goes_away(bench, rates):
    deployed(bench, rates)
    reprice(bench)
    bench.refresh()
    bench.stripe.set_rate(bench.item("gpt-4o"), "0.001")
    bench.refresh()
    assert bench.up(rates) == []


def test_prepriced_drift(bench, rates):
    rates.billing, rates.plan["fee"] = "prepriced", 5
    bench.up(rates)
    bench.subscribe(rates)
    (subscription,) = bench.stripe.objects("subscription")
    (fee,) = (item for item in subscription["items"]["data"] if item["price"]["unit_amount"])
    removal = {"items": [{"id": fee["id"], "deleted": True}]}
    bench.stripe.call("POST", f"/v1/subscriptions/{subscription['id']}", removal)
    bench.stripe.call("POST", f"/v1/prices/{bench.metered_price['id']}", {"active": False})
    bench.refresh()
    assert bench.up(rates) == ["price"]
    bench.assert_equals(rates, subscribed=1)


@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
def test_the_reporters_send_counter_is_neither_drift_nor_erased(either, rates, billing):
    rates.billing, counter = billing, {"tollbook_sent": "41", "tollbook_sent_3": "7"}
    deployed(either, rates)
    on_cards = billing == "rate_card"
    id_ = (either.plan if on_cards else either.metered_price)["id"]
    path = f"{PATH}/pricing_plans/{id_}" if on_cards else f"/v1/prices/{id_}"
    either.stripe.call("POST", path, {"metadata": counter})
    either.refresh()
    assert either.up(rates) == []

    def is_kept():
        return counter.items() <= either.stripe.call("GET", path)["metadata"].items()

    rates.openai["o3"]["tokens"], rates.plan["fee"] = "9 per 1M tokens", 5
    assert either.up(rates) != []
    assert is_kept()
    either.state.clear()
    either.clock.advance(60)
    rates.plan["fee"] = 0
    either.up(rates)
    assert is_kept()


@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
def test_the_send_counter_outlasts_a_destroy(bench, rates, billing):
    rates.billing = billing
    bench.up(rates)
    name, folder = (
        ("plan", f"{PATH}/pricing_plans") if billing == "rate_card" else ("price", "/v1/prices")
    )
    path = f"{folder}/{bench.state[name][1]}"
    bench.stripe.call("POST", path, {"metadata": {"tollbook_sent": "41"}})
    bench.destroy()
    bench.up(rates)
    again = bench.stripe.call("GET", path)
    assert (again["active"], again["metadata"]["tollbook_sent"]) == (True, "41")
