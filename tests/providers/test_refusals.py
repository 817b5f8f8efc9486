from dataclasses import replace

import pytest
import stripe

from providers.client import GA_API_VERSION, Refusal, check_key, connect, explain
from tests.providers.bench import KEY

FIXED = [
    ("meter", "event_name", "other"),
    ("plan", "currency", "eur"),
    ("plan", "interval", "week"),
    ("plan", "key", "other"),
]


@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
@pytest.mark.parametrize("state", ["kept", "lost"])
@pytest.mark.parametrize(("section", "name", "value"), FIXED)
def test_a_fixed_term_is_refused_before_any_write(
    bench, rates, billing, state, section, name, value
):
    rates.billing = billing
    bench.up(rates)
    if state == "lost":
        bench.state.clear()
    getattr(rates, section)[name] = value
    rates.meter["display_name"] = "Renamed as well"
    written = len(bench.stripe.log)
    with pytest.raises(Refusal, match=f"{section}.{name} in plan.yaml cannot change .* new stack"):
        bench.up(rates)
    assert bench.writes(written) == []


@pytest.mark.parametrize("modes", [("rate_card", "prepriced"), ("prepriced", "rate_card")])
def test_the_billing_mode_cannot_change(bench, rates, modes):
    rates.billing = modes[0]
    bench.up(rates)
    rates.billing = modes[1]
    written = len(bench.stripe.log)
    with pytest.raises(Refusal, match=r"billing in plan.yaml cannot change"):
        bench.up(rates)
    assert bench.writes(written) == []
    bench.destroy()
    with pytest.raises(Refusal, match=r"choose another meter.event_name"):
        bench.up(rates)
    rates.meter["event_name"] = "ai_usage_2"
    bench.up(rates)
    bench.assert_equals(rates)


@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
@pytest.mark.parametrize(("section", "name", "value"), FIXED)
def test_a_destroyed_stack_can_return_with_other_terms(
    either, rates, billing, section, name, value
):
    rates.billing = billing
    either.stripe.switches = replace(either.stripe.switches, event_name_reusable=False)
    either.up(rates)
    either.destroy()
    getattr(rates, section)[name] = value
    if (billing, name) == ("prepriced", "key"):
        rates.meter["event_name"] = "other"
    either.up(rates)
    either.subscribe(rates)
    either.assert_equals(rates, subscribed=1)


def test_a_meter_that_counts_differently_is_not_adopted(bench, rates):
    params = {"event_name": "ai_usage", "display_name": "Theirs"}
    bench.stripe.call(
        "POST", "/v1/billing/meters", params | {"default_aggregation": {"formula": "count"}}
    )
    with pytest.raises(Refusal, match=r"choose another meter.event_name"):
        bench.up(rates)
    assert bench.writes() == []


def test_a_plan_that_someone_else_made_is_not_adopted(bench, rates):
    params = {"currency": "usd", "display_name": "Theirs", "tax_behavior": "exclusive"}
    bench.stripe.call("POST", "/v2/billing/pricing_plans", params | {"lookup_key": "ai"})
    with pytest.raises(Refusal, match=r"choose another plan.key"):
        bench.up(rates)
    assert bench.writes() == []


def test_without_the_preview_the_error_points_to_the_mode_that_works(bench, rates):
    bench.stripe.preview = False
    with pytest.raises(Refusal, match=r"set `billing: prepriced`.*must be a Sandbox's"):
        bench.up(rates)
    versions = set()
    bench.faults.hook("", lambda sent: versions.add(sent.headers["stripe-version"]), times=None)
    rates.billing, rates.plan["fee"] = "prepriced", 5
    bench.up(rates)
    bench.subscribe(rates)
    bench.refresh()
    bench.assert_equals(rates, subscribed=1)
    assert versions == {GA_API_VERSION}


def test_a_prepriced_price_change_writes_nothing_to_stripe(bench, rates):
    rates.billing = "prepriced"
    bench.up(rates)
    bench.subscribe(rates)
    written = len(bench.stripe.log)
    rates.add_many(600, 1)
    assert bench.up(rates) == ["prices/bulk"]
    assert bench.writes(written) == []


@pytest.mark.parametrize(
    ("key", "live", "reason"),
    [
        ("sk_live_secret", False, "this stack is not live: use the key of a Stripe Sandbox"),
        ("rk_live_secret", False, "this stack is not live"),
        ("sk_test_secret", True, "not a live key"),
        ("pk_test_secret", False, "publishable"),
        ("", False, "no Stripe key.*Stripe Sandbox"),
    ],
)
def test_a_key_of_the_wrong_kind(key, live, reason):
    with pytest.raises(Refusal, match=reason) as refused:
        check_key(key, live=live)
    assert "_secret" not in str(refused.value)


def test_a_key_with_a_line_break_is_not_echoed():
    with pytest.raises(Refusal, match="line break") as refused:
        connect("sk_test_one\ntwo", "http://127.0.0.1:9", preview=False)
    assert "one" not in str(refused.value)


def test_errors_are_one_sentence_without_the_key(bench, rates):
    bench.stripe.restrict_key(KEY, {"*": "read"})
    with pytest.raises(Refusal, match=r"lacks a permission .*write access to meters") as refused:
        bench.up(rates)
    assert "sk_test" not in str(refused.value)
    bench.stripe.revoke_key(KEY)
    with pytest.raises(stripe.AuthenticationError) as unknown:
        bench.up(rates)
    assert explain(unknown.value).startswith("Stripe does not accept the key")
