"""Whenever rows arrive and the reporter runs, what a customer pays comes out the same."""

import sqlite3

import pytest

from tests.books.office import COLUMNS, NOVEMBER, causes, data, tollbook
from tests.reporter.world import DAY, HOUR, MINUTE, at

CENT = "  chat: {tokens: 0.01 per token}"
FREE_TIER = """
  chat: {tokens: {graduated: [{up_to: 10000 tokens, price: free}, {price: 0.01 per token}]}}"""
VOLUME = """
  chat: {tokens: {volume: [{up_to: 100000 tokens, price: %s per token}, {price: %s per token}]}}"""


def settle(*words):
    return data("adjust", "--settle", "--yes", *words)


def close_december(office):
    office.until("2027-01-01T00:05")
    office.until("2027-01-02T00:20")


@pytest.mark.parametrize(("models", "plan"), [(CENT, "allowance: 100"), (FREE_TIER, "")])
@pytest.mark.parametrize(("tokens", "due"), [(9000, 0), (12_500, 2500)])
def test_an_outage_over_the_months_end_leaves_each_month_its_own_free_usage(
    empty, models, plan, tokens, due
):
    empty.deploy(models, plan, "budgets: {default: 100}").subscribe("a").until("2026-11-29")
    empty.use("a", "chat", tokens, timestamp=at("2026-11-30T10:00"))
    empty.use("a", "chat", 9000, timestamp=at("2026-12-01T10:00"))
    empty.until("2026-12-02T00:05")
    assert not empty.balance()[1]
    close_december(empty)
    assert empty.pays() + empty.owed().get("cus_a", 0) == due
    settle()
    assert (empty.pays(), empty.owed()) == (due, {})
    empty.reconciled()
    empty.reconciled("2026-12")


@pytest.mark.parametrize("empty", ["prepriced"], indirect=True)
@pytest.mark.parametrize(
    ("old", "new", "due"),
    [
        (("0.010", "0.005"), ("0.015", "0.0075"), 49_500 + 1500),
        (("0.010", "0.008"), ("0.008", "0.008"), 79_200 + 1600),
    ],
)
def test_the_total_picks_the_volume_tier_and_each_unit_pays_its_own_time(empty, old, new, due):
    empty.deploy(VOLUME % old).subscribe("a").use("a", "chat", 99_000)
    empty.catch_up(HOUR)
    empty.deploy(VOLUME % new).use("a", "chat", 2000)
    empty.close_month()
    assert (empty.pays(), empty.reconciled()) == (due, {})


def test_a_late_row_keeps_the_meaning_that_its_alias_had(empty):
    models = "  old: {tokens: 0.01 per token%s}\n  new: {tokens: 0.05 per token%s}"
    alias, late = ", aliases: [latest]", at("2026-11-30T23:30")
    empty.deploy(models % (alias, "")).subscribe("a")
    empty.use("a", "latest", 1, timestamp=late)
    empty.use("a", "latest", 9999, timestamp=late, visible_at=late + HOUR)
    empty.until("2026-12-01T00:05")
    empty.deploy(models % ("", alias)).until("2026-12-01T02:00")
    close_december(empty)
    assert empty.pays() == 10_000


def test_a_late_row_belongs_to_the_customer_of_its_time(office):
    began = office.clock.now()
    office.use("a", "chat", 5, visible_at=began + 2 * HOUR)
    office.clock.advance(7 * MINUTE)
    data("subscribe", "a", "cus_b", "--repoint")
    office.use("a", "chat", 70)
    office.close_month()
    assert (office.pays("a"), office.pays("b")) == (5, 70)


def test_an_allowance_that_could_not_be_granted_is_owed_to_the_customer(empty):
    empty.deploy(plan="allowance: 1").subscribe("a").use("a", "chat", 500)
    empty.faults.fail("POST /v1/billing/credit_grants", 500, times=None)
    empty.run(ok=False)
    empty.faults.clear()
    empty.until("2026-12-02")
    assert (empty.pays(), empty.owed()) == (500, {"cus_a": -100})
    assert '"a" is owed 1.00 USD' in empty.alerts()[-1]
    settle()
    assert (empty.pays(), empty.owed()) == (400, {})


def back_up(office):
    backup = sqlite3.connect(":memory:")
    office.d1.connection.backup(backup)
    return lambda: backup.backup(office.d1.connection)


@pytest.mark.parametrize("unsent", [0, 33])
def test_a_restored_ledger_stops_alerts_and_bills_nothing_twice(office, unsent):
    office.use("a", "chat", 10_000)
    office.catch_up()
    restore = back_up(office)
    for _ in range(2):
        office.use("a", "chat", 10_000)
        office.use("a", "chat", unsent, visible_at=at("2026-11-30T02:00"))
        office.catch_up(DAY)
    restore()
    office.use("a", "chat", 7)
    assert office.run()["sent"] == 0
    assert any("The ledger was restored" in alert for alert in office.alerts())
    assert office.run(2 * HOUR)["sent"] == 1
    office.close_month()
    assert (office.pays(), office.owed().get("cus_a", 0)) == (30_007, 2 * unsent)
    settle()
    assert office.pays() == 30_007 + 2 * unsent
    office.reconciled()


def test_held_usage_that_a_lost_run_billed_is_not_billed_again(office):
    office.use("c", "chat", 500)
    office.catch_up()
    restore = back_up(office)
    office.subscribe("c").catch_up()
    restore()
    office.catch_up(30 * HOUR)
    data("subscribe", "c", "cus_c")
    office.close_month()
    assert (office.pays("c"), office.owed()) == (500, {})


def test_a_queue_consumer_sends_nothing_from_a_restored_ledger(office):
    office.deploy(queue=True).use("a", "chat", 5)
    office.run()
    restore, message = back_up(office), office.messages.pop()
    assert office.consume(message)["sent"] == 1
    restore()
    office.clock.advance(25 * HOUR)
    assert office.consume(message)["sent"] == 0
    office.close_month()
    assert office.pays() == 5


def test_a_charge_in_doubt_is_settled_by_stripes_total(office):
    office.use("a", "chat", 500)
    office.faults.lose_reply("POST /v2/billing/meter_events", times=None)
    office.run(ok=False)
    office.faults.clear()
    office.stripe.double_event(office.charges()[0])
    office.run(25 * HOUR)
    office.run()
    assert settle()["doubts"] == office.charges()
    assert (office.run()["pending"], office.owed()) == (0, {"cus_a": -500})
    office.close_month()
    assert data("reconcile", *NOVEMBER, code=1)["owed"][0]["amount"] == "-500"
    settle()
    assert (office.pays(), office.owed()) == (500, {})
    assert office.reconciled() == {"doubled": 500, "credit_notes": -500}


@pytest.mark.parametrize("fault", ["disconnect", "lose_reply"])
@pytest.mark.parametrize("call", ["/v1/invoices", "/v1/invoiceitems", "/finalize"])
def test_an_interrupted_settlement_invoices_once(empty, monkeypatch, call, fault):
    monkeypatch.setattr("providers.transport.RETRIES", 0)
    empty.deploy(plan="allowance: 1").subscribe("a").until("2026-11-29")
    empty.use("a", "chat", 500)
    empty.until("2026-12-02")
    assert "$4.00 by the customer  an invoice of its own" in tollbook("adjust", "--settle").out
    getattr(empty.faults, fault)(lambda r: r.method == "POST" and r.path.endswith(call))
    assert tollbook("adjust", "--settle", "--yes").code == 2
    settle()
    assert (empty.pays(), empty.owed(), settle()["settlements"]) == (400, {}, [])
    assert empty.reconciled() == {"settled": -500, "settlements": 400}
    assert data("statement", "a", *NOVEMBER)["net"] == "400"


def test_a_shortfall_can_be_written_off_and_a_later_one_is_still_owed(empty):
    empty.deploy(plan="allowance: 1").subscribe("a").until("2026-11-29")
    empty.use("a", "chat", 500)
    empty.use("a", "chat", 20, visible_at=at("2026-12-03"))
    empty.until("2026-12-02")
    assert causes(data("reconcile", *NOVEMBER, code=1)["explained"]) == {"owed": -500}
    settle("--write-off")
    empty.reconciled()
    empty.until("2026-12-04")
    assert (empty.pays(), empty.owed()) == (0, {"cus_a": 20})
    settle()
    assert empty.pays() == 20


def test_cached_tokens_that_are_logged_apart_wait_for_their_columns(empty):
    models = """
      chat:
        input_includes_cached: false
        input: 3 per 1M tokens
        cached_input: 0.30 per 1M tokens
        cache_write: 3.75 per 1M tokens
        output: 15 per 1M tokens"""
    empty.deploy(models, top="token_pricing: split").subscribe("a")
    empty.use("a", "chat", 1e6, 1e6, cached_input=100e6, cache_write=10e6)
    empty.catch_up(6 * HOUR)
    assert empty.held() == {"missing_column": 1}
    empty.deploy(models, top="token_pricing: split", columns=COLUMNS).catch_up()
    empty.close_month()
    assert empty.pays() == 300 + 1500 + 3000 + 3750


def test_each_request_is_judged_alone_and_an_unknown_status_is_named(empty):
    models = "  chat: {input: 0.01 per token, cached_input: 0.01 per token, output: 0.01 per token}"
    empty.deploy(models, columns=COLUMNS).subscribe("a")
    for n, status in enumerate(["200", "ok", "", "odd", "499", "ERROR", " failure", "500.0"]):
        empty.use("a", "chat", 2**n, status=status)
    empty.use("a", "chat", 1000)
    empty.use("a", "chat", 10, cached_input=50)
    empty.close_month()
    assert (empty.pays(), empty.held()) == (15 + 1000, {"invalid_value": 1})
    assert sum('status "odd"' in alert for alert in empty.alerts()) == 1


def test_a_statement_says_when_it_is_an_estimate(office):
    office.use("a", "chat", 5, sample_interval=10)
    office.use("b", "chat", 5)
    office.catch_up()
    assert [data("statement", name)["estimated"] for name in "ab"] == [True, False]
    assert "Some quantities are estimates" in tollbook("statement", "a").out


def test_a_day_can_be_read_again_on_request(office):
    office.catch_up(DAY)
    assert data("report", "--reread", "2026-11-28")["ok"]
    assert "no windows on 2026-10-01" in tollbook("report", "--reread", "2026-10-01").err
