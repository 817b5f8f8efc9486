"""Parameters, keys, versions, idempotency, paging, overlap and rate limits."""

import pickle
from dataclasses import replace

import pytest
import stripe

from tests.contract.account import DAY, STABLE_VERSION, code, everything, refusal
from tests.contract.shop import IN_DOLLARS, MONTHLY
from tests.emulator.direct import ask, event, outcome, request
from tollbook.sandbox.stripe import RateLimits, StripeEmulator, Switches, routes, sdk, throttle
from tollbook.sandbox.wire import Clock

OK = (200, None)
CARD = {"display_name": "Card"} | IN_DOLLARS | MONTHLY
METER = {"display_name": "M", "event_name": "m", "default_aggregation": {"formula": "sum"}}


@pytest.fixture
def bare():
    return StripeEmulator(Clock(1_800_000_000))


def test_every_endpoint_has_parameter_types_in_the_sdk():
    for route in routes.every():
        fields = sdk.params(route.params).fields
        assert (route.takes or set()) - routes.ALWAYS_TAKEN <= fields.keys(), route.path


@pytest.mark.parametrize(
    "change",
    [
        {"colour": "red"},
        {"service_interval_count": 1.0},
        {"service_interval_count": "1"},
        {"service_interval_count": True},
        {"service_interval": "fortnight"},
        {"display_name": ""},
        {"display_name": "\ud800"},
        {"lookup_key": "k" * 201},
        {"lookup_key": None},
        {"metadata": {"count": 1}},
        {"metadata": {"note": "x" * 501}},
        {"currency": "USD"},
    ],
    ids=lambda change: ascii(change)[:40],
)
def test_what_the_sdks_types_lack_is_refused_and_writes_nothing(bare, change):
    assert ask(bare, "POST /v2/billing/rate_cards", CARD | change) == (400, "invalid_fields")
    assert bare.objects("v2.billing.rate_card") == []
    assert ask(bare, "POST /v2/billing/rate_cards", CARD) == OK


def test_v1_names_the_parameter_at_fault(account):
    create = account.v1.billing.meters.create
    nested = refusal(create, METER | {"default_aggregation": {"formula": "sum", "window": 1}})
    assert (nested.code, nested.param) == ("parameter_unknown", "default_aggregation[window]")
    absent = refusal(create, {"display_name": "M", "event_name": "m"})
    assert (absent.code, absent.param) == ("parameter_missing", "default_aggregation")


@pytest.mark.parametrize("amount", ["7.5E-6", "-1", "1,5", " 1", "NaN", 0.5])
def test_an_amount_is_a_plain_decimal_string(shop, amount):
    assert code(shop.rate, "small", amount) == "invalid_fields"


def test_a_parameter_that_is_not_emulated_is_refused_rather_than_ignored(account):
    params = {"customer": account.customer(), "application_fee_percent": 7}
    assert code(account.v1.subscriptions.create, params) == "not_emulated"


def test_preview_paths_and_parameters_need_the_version_and_the_account(bare):
    dimensional = "POST /v1/billing/meters", METER | {"dimension_payload_keys": ["model"]}
    for version, bare.preview in ((STABLE_VERSION, True), (stripe.api_version, False)):
        assert ask(bare, "GET /v2/billing/rate_cards", version=version) == (404, "not_found")
        assert ask(bare, *dimensional, version=version) == (400, "parameter_unknown")
        assert ask(bare, "GET /v2/core/events", version=version) == OK
    bare.preview = True
    assert ask(bare, *dimensional) == OK
    stable = bare.handle(request("GET /v1/billing/meters", version=STABLE_VERSION))
    assert b"event_name" in stable.body
    assert b"dimension_payload_keys" not in stable.body


def test_v2_needs_a_known_version(bare):
    assert ask(bare, "GET /v2/core/events", version=None)[0] == 400
    assert ask(bare, "GET /v2/core/events", version="2020-01-01.preview")[0] == 400
    assert ask(bare, "GET /v1/customers", version=None) == OK


def test_keys_are_checked_and_never_echoed_or_saved(bare):
    key = "rk_test_0123456789abcdefghijklmnop"
    assert ask(bare, "GET /v1/customers", key="pk_test_publishable")[0] == 401
    bare.restrict_key(key, {"*": "read", "customers": "write", "invoices": "none"})
    calls = ["POST /v1/customers", "GET /v1/prices", "POST /v1/prices", "GET /v1/invoices"]
    assert [ask(bare, each, key=key)[0] for each in calls] == [200, 200, 403, 403]
    bare.revoke_key(key)
    refused = bare.handle(request("GET /v1/prices", key=key))
    assert refused.status == 401
    assert key.encode() not in refused.body + pickle.dumps(bare) + repr(bare.log).encode()
    bare.restore_key(key)
    assert ask(bare, "GET /v1/invoices", key=key) == OK


def test_live_and_test_keys_see_different_objects(bare):
    read = f"GET /v1/customers/{bare.create_customer()}"
    assert ask(bare, read) == OK
    assert ask(bare, read, key="sk_live_direct") == (404, "resource_missing")


def test_v1_replays_an_error_for_a_day(bare):
    meter = bare.call("POST", "/v1/billing/meters", METER)["id"]
    reactivate = f"POST /v1/billing/meters/{meter}/reactivate"
    assert ask(bare, reactivate, once="k")[0] == 400
    bare.call("POST", f"/v1/billing/meters/{meter}/deactivate")
    bare.clock.advance(DAY - 1)
    assert bare.handle(request(reactivate, once="k")).headers["idempotent-replayed"] == "true"
    bare.clock.advance(1)
    assert ask(bare, reactivate, once="k") == OK


def test_v2_replays_a_success_for_thirty_days(bare):
    for wait, cards in ((0, 1), (30 * DAY - 1, 1), (1, 2)):
        bare.clock.advance(wait)
        assert ask(bare, "POST /v2/billing/rate_cards", CARD, once="k") == OK
        assert len(bare.objects("v2.billing.rate_card")) == cards
    other = CARD | {"currency": "eur"}
    assert ask(bare, "POST /v2/billing/rate_cards", other, once="k") == (400, "idempotency_error")


def test_pages_continue_newest_first_and_keep_their_filter(account, shop):
    cards = [shop.card, *(shop.new_card() for _ in range(6))]
    shop.cards.update(cards.pop(2), {"active": False})
    first = shop.cards.list({"active": True, "limit": 2})
    shop.cards.update(first.data[-1].id, {"active": False})
    assert [each.id for each in everything(first)] == cards[::-1]

    customers = [account.emulator.create_customer() for _ in range(5)][::-1]
    listing = account.v1.customers.list
    assert [each.id for each in everything(listing({"limit": 2}))] == customers
    before = listing({"limit": 2, "ending_before": customers[3]})
    assert ([each.id for each in before.data], before.has_more) == (customers[1:3], True)
    assert refusal(listing, {"limit": 101})
    assert refusal(shop.cards.list, {"lookup_keys": list("abcdefghijk")})


def test_a_lagging_list_of_rates_shows_the_version_before(emulator, shop):
    rate = shop.rate("small", "1")
    emulator.switches = Switches(list_lag=2)

    def listed():
        return [each.unit_amount for each in shop.cards.rates.list(shop.card).data]

    shop.reprice(rate, "2")
    assert [listed() for _ in range(3)] == [["1"], ["1"], ["2"]]
    shop.reprice(rate, "3")
    emulator.clock.advance(1)
    assert listed() == ["3"]


def test_overlapping_events_conflict_only_for_the_same_customer(account, emulator):
    meter, one, other = account.meter(), account.customer(), account.customer()
    running = emulator.begin(request(*event(meter, one, "a")))
    assert ask(emulator, *event(meter, one, "b")) == (409, "too_many_concurrent_requests")
    assert ask(emulator, *event(meter, one, "b"))[0] == 409
    assert ask(emulator, *event(meter, other, "c")) == OK
    assert outcome(emulator.finish(running)) == OK
    assert ask(emulator, *event(meter, one, "b")) == OK


def test_overlapping_writes_to_a_card_conflict(emulator, shop):
    rename = f"POST /v2/billing/rate_cards/{shop.card}", {"display_name": "Other"}
    running = emulator.begin(request(*rename))
    assert ask(emulator, *rename) == (409, "product_catalog_too_many_concurrent_requests")
    assert outcome(emulator.finish(running)) == OK


def test_rate_limits_refuse_with_a_reason_and_refill(bare, monkeypatch):
    seconds = [0.0]
    monkeypatch.setattr(throttle, "monotonic", lambda: seconds[0])
    bare.rate_limits = RateLimits(total=3, endpoint=2)

    def reasons(*paths):
        answers = [bare.handle(request(f"GET /v1/{path}")) for path in paths]
        return [each.headers.get("stripe-rate-limited-reason", each.status) for each in answers]

    assert reasons("prices", "prices", "prices") == [200, 200, "endpoint-rate"]
    assert reasons("products", "products") == [200, "global-rate"]
    seconds[0] = 0.5
    assert reasons("prices", "products") == [200, "global-rate"]


def test_an_identifier_protects_for_a_day_and_a_key_only_by_switch(account, emulator):
    meter = account.meter()
    for protects, total in ((False, 2), (True, 1)):
        emulator.switches = replace(emulator.switches, key_protects_events=protects)
        customer = account.customer()
        for wait in (DAY - 1, 1, 0):
            ask(emulator, *event(meter, customer, customer), once=customer)
            emulator.clock.advance(wait)
        assert emulator.metered(customer) == total
