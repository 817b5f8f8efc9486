"""Each fault is planted in one source, and must be found there and nowhere else."""

import json
from dataclasses import replace
from decimal import Decimal

import pytest

from tests.books.office import NOVEMBER, Office, causes, data, refusal, tollbook
from tests.reporter.world import DAY, HOUR, MINUTE, MODELS, at
from tollbook.books import piles
from tollbook.books.reconcile import readings
from tollbook.sandbox.cloudflare.analytics import ReadSampling


def faults(*more):
    result = data("reconcile", *NOVEMBER, *more, code=1)
    assert not result["ok"]
    return sorted((d["organization"], d["cause"], d["amount"]) for d in result["unexplained"])


@pytest.fixture
def used(office):
    """Organization `a` has charges of 1,000 and 300 cents, and `b` one of 300."""
    office.use("a", "chat", 600, 400)
    office.catch_up()
    office.use("a", "chat-latest", 300)
    office.use("b", "gpu", 0, 0, 0.3)
    office.settle()
    return office


def test_a_clean_month_has_the_same_total_in_all_four_sources(used):
    assert used.reconciled() == {"not_closed": -1600}
    used.close_month()
    before = len(used.stripe.log)
    result = data("reconcile")
    assert result["totals"] == dict.fromkeys(("usage", "ledger", "meter", "invoice"), "1600") | {
        "unexplained": "0"
    }
    assert [(r["organization"], r["model"], r["invoice"]) for r in result["rows"]] == [
        ("a", "chat", "1300"),
        ("b", "gpu", "300"),
    ]
    assert (result["closed"], result["explained"]) == (True, [])
    assert {entry.method for entry in used.stripe.log[before:]} == {"GET"}
    assert tollbook("reconcile").out.startswith("2026-11 reconciles: nothing is unexplained.\n")


def test_a_lost_and_a_doubled_event_do_not_cancel_out(used):
    used.stripe.lose_event(used.charges("a")[1])
    used.stripe.double_event(used.charges("b")[0])
    planted = [("a", "lost", "-300"), ("b", "doubled", "300")]
    assert faults() == planted
    used.close_month()
    assert faults() == planted
    result = data("reconcile", *NOVEMBER, code=1)
    assert (result["totals"]["invoice"], result["totals"]["unexplained"]) == ("1600", "600")
    text = tollbook("reconcile", *NOVEMBER).out
    assert "does not reconcile: $6.00 is unexplained, over 0.1% for 2 customers" in text
    assert "Sent, but not counted by Stripe" in text


def test_the_threshold_is_a_share_of_each_customers_own_usage(office):
    office.use("a", "chat", 1_000_000)
    office.catch_up()
    office.use("a", "chat", 900)
    office.use("b", "chat", 5)
    office.settle()
    office.stripe.lose_event(office.charges("a")[1])
    assert causes(data("reconcile", *NOVEMBER)["unexplained"]) == {"lost": -900}
    assert faults("--threshold", "0.05%") == [("a", "lost", "-900")]
    office.stripe.lose_event(office.charges("b")[0])
    assert data("reconcile", *NOVEMBER, code=1)["failing"] == ["b"]


def test_a_rate_that_was_changed_in_stripe(card):
    (rate,) = (r for r in card.stripe.rates() if "chat" in r["metered_item"]["display_name"])
    card.stripe.set_rate(rate["metered_item"]["id"], "1.5")
    plan = f"/v2/billing/pricing_plans/{card.manifest['stripe']['plan_id']}"
    (old,) = card.stripe.call("GET", f"{plan}/components")["data"]
    card.stripe.call("DELETE", f"{plan}/components/{old['id']}")
    component = {"type": "rate_card", "rate_card": {"id": rate["rate_card"]}}
    card.stripe.call("POST", f"{plan}/components", component)
    version = card.stripe.call("POST", plan, {"live_version": "latest"})["live_version"]
    card.stripe.move_subscriber("cus_a", version)
    for organization in "ab":
        card.use(organization, "chat", 1000)
    card.close_month()
    assert faults() == [("a", "wrong_rate", "500")]


def test_a_charge_that_was_frozen_at_the_wrong_price(office):
    office.d1.query("UPDATE catalogs SET prices = replace(prices, ':\"1\"', ':\"2\"')")
    office.use("a", "chat", 1000)
    office.close_month()
    office.d1.query("UPDATE catalogs SET prices = replace(prices, ':\"2\"', ':\"1\"')")
    assert ("a", "ledger_price", "1000") in faults()


def test_a_customer_without_a_subscription(office):
    office.account("c", office.stripe.create_customer(id="cus_c"), office.clock.now())
    office.use("c", "chat", 700)
    office.close_month()
    result = data("reconcile", *NOVEMBER, code=1)
    assert [(each["organization"], each["amount"]) for each in result["owed"]] == [("c", "700")]
    assert result["unexplained"] == []
    assert "$7.00 more is due" in tollbook("statement", "c", *NOVEMBER).out


def test_a_draft_is_not_closed_and_a_void_invoice_bills_nothing(card):
    card.use("a", "chat", 700)
    card.close_month()
    card.alter_invoice(status="draft")
    assert card.reconciled() == {"not_closed": -700}
    card.alter_invoice(status="void")
    assert faults() == [("a", "no_invoice", "-700")]


def test_a_small_customer_that_sampling_hides_is_read_again_alone(card):
    card.use("a", "chat", 700)
    card.use("b", "chat", 5, sample_interval=100)
    card.close_month()
    real = card.box.cloudflare.handle

    def coarse(request):
        response = real(request)
        if b"AS q0" in request.body and b"index1 = " not in request.body:
            answer = json.loads(response.body)
            answer["data"] = [row for row in answer["data"] if row["organization"] != "a"]
            response.body = json.dumps(answer).encode()
        return response

    card.box.cloudflare.handle = coarse
    assert card.reconciled() == {}


def test_usage_that_the_ledger_never_read(used):
    used.close_month()
    used.use("b", "chat", 250, timestamp=at("2026-11-29T12:00"))
    assert faults() == [("b", "never_read", "-250")]
    assert "2026-11-29: 1 request, 0 read" in tollbook("reconcile").out
    used.catch_up()
    assert used.reconciled() == {"carried_out": -250}


def test_unread_usage_with_no_price_cannot_pass_as_small(used):
    used.close_month()
    used.use("a", "mystery", 250, timestamp=at("2026-11-29T12:00"))
    assert faults("--threshold", "100") == [("a", "never_read", "0")]


def test_a_reading_that_analytics_engine_does_not_show(used):
    used.close_month()
    used.d1.query(
        """UPDATE readings SET quantities = '{"input":"350"}' WHERE model = 'chat-latest'"""
    )
    assert faults() == [("a", "ledger_quantity", "-50"), ("a", "not_in_analytics", "50")]


def test_a_charge_that_went_missing_from_the_ledger(used):
    used.close_month()
    used.d1.query("DELETE FROM charges WHERE organization = 'b'")
    assert faults() == [("b", "doubled", "300"), ("b", "ledger_quantity", "-300")]


@pytest.mark.parametrize("splits", [True, False])
def test_stripe_repricing_a_whole_period(card, splits):
    card.stripe.switches = replace(card.stripe.switches, modify_splits_period=splits)
    card.use("a", "chat", 1000)
    card.until("2026-11-29")
    card.deploy(MODELS.replace("0.01 per token, aliases", "0.012 per token, aliases"))
    card.use("a", "chat", 500)
    card.close_month()
    if splits:
        assert card.reconciled() == {}
        assert card.invoice()["total"] == 1600
    else:
        assert faults() == [("a", "repriced", "200")]


def test_an_event_that_reached_the_meter_after_the_invoice_closed(office):
    office.use("a", "chat", 40)
    office.close_month()
    value = "400000" if office.billing == "prepriced" else "40"
    payload = {"stripe_customer_id": "cus_a", "value": value, "provider": "acme", "model": "chat"}
    event = {"event_name": "ai_usage", "timestamp": at("2026-11-29"), "payload": payload}
    office.stripe.call("POST", "/v1/billing/meter_events", event)
    assert faults() == [("a", "doubled", "40"), ("a", "not_invoiced", "-40")]


def test_pending_unread_and_lagging_usage_is_explained_until_it_is_overdue(office):
    office.stripe.switches = replace(office.stripe.switches, summary_lag=30 * MINUTE)
    office.use("a", "chat", 100)
    office.use("b", "chat", 20)
    office.faults.fail(lambda request: b"cus_b" in request.body, status=429, times=100)
    office.run(ok=False)
    office.faults.clear()
    office.use("a", "chat", 3)
    assert office.reconciled() == {"not_read": -3, "pending": -20, "lagging": -100}
    office.stripe.lose_event(office.charges("a")[0])
    office.clock.advance(HOUR + MINUTE)
    assert faults() == [("a", "lost", "-100")]


def test_an_event_whose_reply_was_lost_is_not_a_double(office):
    office.use("a", "chat", 100)
    office.faults.lose_reply("POST /v2/billing/meter_events", times=100)
    office.run(ok=False)
    assert office.reconciled() == {"pending": -100, "lagging": 100, "not_closed": -100}


def test_held_usage_is_explained_with_its_reason(office):
    office.use("nobody", "chat", 70)
    office.use("a", "mystery", 5)
    office.use("a", "chat", 10, 0, 2.5)
    office.use("b", "chat", float("nan"))
    office.close_month()
    held = [d for d in data("reconcile")["explained"] if d["cause"] == "held"]
    assert sorted((d["organization"], d["amount"], d["unpriced"], *d["details"]) for d in held) == [
        ("a", "0", True, "unknown_model"),
        ("a", "0", True, "unpriced_measure"),
        ("b", "0", True, "invalid_value"),
        ("nobody", "-70", False, "unknown_organization"),
    ]
    verdict = "Usage worth $0.70 is not billed yet. Some usage is held without a price."
    assert verdict in tollbook("reconcile").out
    assert "nothing to reconcile" in tollbook("reconcile", "--period", "2020-01").out
    office.deploy(MODELS.replace("aliases", "compute: 10 per second, aliases"))
    office.subscribe("nobody").settle()
    # With a second item, the model's tokens are counted under another name on a rate card.
    late = {"carried_out": -2570} if office.billing == "prepriced" else {"carried_out": -2500}
    data("adjust", "--settle", "--yes")
    settled = {} if office.billing == "prepriced" else {"settled": -70, "settlements": 70}
    assert office.reconciled() == late | settled | {"held": 0}


@pytest.mark.parametrize("priced_first", [True, False])
def test_usage_that_missed_its_invoice_is_carried_out_and_in(office, priced_first):
    office.use("a", "chat", 100)
    office.until("2026-11-30T23:00")
    office.use("a", "chat", 30)
    if priced_first:
        office.faults.fail("POST /v2/billing/meter_events", status=429, times=100)
        office.run(ok=False)
        office.faults.clear()
    office.until("2026-12-01T06:00")
    assert office.reconciled() == {"carried_out": -30}
    office.until("2027-01-01T02:00")
    assert office.reconciled("2026-12") == {"carried_in": 30}
    december = data("statement", "a", "--period", "2026-12")
    assert (december["total"], december["days"][0]["kind"]) == ("30", "carried")


def test_usage_whose_item_is_gone_is_owed_at_the_price_of_its_time(card):
    card.use("late", "chat", 60, 40)
    card.close_month()
    split = "  chat: {input: 0.01 per token, output: 0.02 per token, token_pricing: split}"
    card.deploy(split).subscribe("late").settle()
    result = data("reconcile", *NOVEMBER, code=1)
    assert (result["unexplained"], causes(result["explained"])) == ([], {"owed": -100})
    owed = {"organization": "late", "customer": "cus_late", "period": "2026-11", "amount": "100"}
    owed["period_start"] = "2026-11-01T00:00:00Z"
    assert result["owed"] == data("status", code=1)["owed"] == [owed]


def test_late_rows_are_unread_until_the_reporter_looks_again(office):
    office.use("a", "chat", 100)
    office.use("a", "chat", 11, visible_at=office.clock.now() + HOUR)
    office.settle()
    assert office.reconciled() == {"not_read": -11, "not_closed": -100}
    office.close_month()
    assert office.reconciled() == {}


def test_sampling_explains_a_coarser_answer_but_never_a_late_row(office):
    began = office.clock.now()
    for _ in range(400):
        office.use("a", "chat", 10, sample_interval=10)
    office.close_month()
    office.box.analytics.read_sampling = ReadSampling(7, spare_one_index=False)
    assert set(office.reconciled()) == {"sampling"}
    office.box.analytics.read_sampling = None
    office.use("a", "chat", 10, sample_interval=10, timestamp=began)
    assert faults() == [("a", "never_read", "-100")]


def test_rounding_fee_and_allowance_are_explained(empty):
    empty.deploy("  chat: {tokens: 1 per 1K tokens}", "fee: 20, allowance: 1").subscribe("a")
    empty.use("a", "chat", 12_344)
    empty.catch_up()
    empty.close_month()
    fee = empty.closing_fee(2000)
    assert empty.reconciled() == {"rounding": Decimal("-0.4"), "credits": -100, "fee": fee}
    assert data("reconcile")["totals"]["invoice"] == str(1134 + fee)
    empty.d1.query(
        "UPDATE state SET value = json_set(value, '$.plan.fee', '1500') WHERE key = 'manifest'"
    )
    assert faults() == [("a", "wrong_fee", "500")]


def test_an_allowance_that_stripe_did_not_apply(empty):
    empty.deploy(plan="allowance: 1").subscribe("a")
    empty.use("a", "chat", 500)
    empty.catch_up()
    ((grant,),) = empty.rows("SELECT stripe_grant_id FROM allowances")
    empty.stripe.call("POST", f"/v1/billing/credit_grants/{grant}/void")
    empty.close_month()
    assert faults() == [("a", "allowance_missed", "100")]


def test_it_says_when_analytics_engine_no_longer_holds_the_period(used):
    used.stripe.lose_event(used.charges("b")[0])
    used.close_month()
    used.clock.advance(100 * DAY)
    result = data("reconcile", *NOVEMBER, code=1)
    assert "no longer holds this period" in " ".join(result["notes"])
    assert (result["totals"]["usage"], causes(result["unexplained"])) == ("1600", {"lost": -300})


def test_many_customers_are_read_in_pages_with_one_summary_each(empty, monkeypatch):
    monkeypatch.setattr(piles, "CUSTOMERS_A_QUERY", 4)
    monkeypatch.setattr(readings, "ORGANIZATIONS_A_QUERY", 4)
    names = [f"org{n}" for n in range(9)]
    empty.deploy("".join(f"  m{n}: {{tokens: 0.01 per token}}\n" for n in range(12)))
    empty.subscribe(*names)
    for name in names:
        for n in range(12):
            empty.use(name, f"m{n}", n + 1)
    empty.close_month()
    before = len(empty.stripe.log)
    result = data("reconcile")
    assert (result["totals"]["invoice"], result["explained"]) == (str(9 * 78), [])
    paths = [entry.path for entry in empty.stripe.log[before:]]
    assert sum(path.endswith("event_summaries") for path in paths) == 9


def test_a_daily_plan_names_its_periods_by_date(sandbox):
    office = Office(sandbox).deploy(plan="interval: day").subscribe("a")
    office.use("a", "chat", 12)
    office.catch_up()
    office.until("2026-11-29T02:00")
    assert data("reconcile", "--period", "2026-11-28")["totals"]["invoice"] == "12"
    assert "write it like 2026-11-29" in refusal("reconcile", *NOVEMBER)


def test_bad_input_and_failing_services_get_a_sentence(card):
    assert "does not name a month" in refusal("reconcile", "--period", "2026-13")
    assert "has not begun" in refusal("reconcile", "--period", "2027-01")
    assert "not a percentage" in refusal("reconcile", "--threshold", "0,1")
    card.faults.fail("analytics_engine", status=500)
    assert "Analytics Engine answered 500" in refusal("reconcile", *NOVEMBER)
    card.stripe.revoke_key(card.box.env["STRIPE_API_KEY"])
    assert "Stripe does not accept the key" in refusal("reconcile", *NOVEMBER)
