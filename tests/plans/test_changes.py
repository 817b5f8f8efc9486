"""Starting and changing plans. November has 30 days, so the 16th is halfway through it."""

from dataclasses import replace
from pathlib import Path

import pytest

from tests.books.office import NOVEMBER, data, refusal, tollbook
from tests.plans.firm import PLANS
from tests.reporter.world import MODELS, at

TIERS = """
  chat:
    tokens:
      graduated: [{up_to: 1000 tokens, price: 0.02 per token}, {price: 0.01 per token}]
"""


def test_each_plan_has_its_own_fee_allowance_budget_and_markup(firm):
    for name, plan in {"a": "free", "b": "PRO", "c": None}.items():
        firm.enrol(name, plan)
        firm.use(name, "chat", 10_000)
    firm.until("2026-11-01T02:00")
    assert [firm.budget(name) for name in "abc"] == [("500", 1), (None, 0), (None, 0)]
    firm.close_month()
    right = [(10_000, 500, 0), (11_000, 2500, 5000), (10_000, 0, 0)]
    assert [firm.amounts(name) for name in "abc"] == right
    firm.reconciled()


@pytest.mark.parametrize("keeps_id", [True, False])
def test_an_upgrade_starts_now_and_prorates_the_fee_and_the_allowance(firm, keeps_id):
    firm.stripe.switches = replace(firm.stripe.switches, modify_keeps_id=keeps_id)
    firm.enrol("a", "free")
    firm.use("a", "chat", 1000)
    firm.until("2026-11-15")
    assert firm.budget() == ("500", 1)
    changed = firm.on("2026-11-16").enrol("a", "pro")
    assert (changed["status"], changed["plan"]) == ("changed", "pro")
    assert firm.enrol("a", "pro")["status"] == firm.enrol("a")["status"] == "unchanged"
    firm.use("a", "chat", 10_000)
    firm.until("2026-11-17")
    assert firm.budget() == (None, 0)
    firm.close_month()
    assert firm.amounts() == (1000 + 11_000, 500 + 1000, 2500)
    firm.reconciled()
    assert "Free, then Pro, 2026-11-01" in tollbook("statement", "a", *NOVEMBER).out


def test_a_window_is_cut_at_the_change_and_a_late_row_keeps_the_plan_of_its_time(firm):
    firm.offer("plans: {pro: {markup: 50%}}").enrol("a")
    firm.on("2026-11-03T10:02").use("a", "chat", 100)
    firm.on("2026-11-03T10:05:17").enrol("a", "pro")
    firm.on("2026-11-03T10:07").use("a", "chat", 1000)
    firm.until("2026-11-03T11:10")
    firm.use("a", "chat", 10_000, timestamp=at("2026-11-03T10:04"))
    firm.close_month()
    assert firm.amounts() == (100 + 1500 + 10_000, 0, 0)
    firm.reconciled()


def test_a_downgrade_waits_for_the_end_of_the_period(firm):
    firm.enrol("a", "max")
    firm.until("2026-11-16")
    waiting = firm.enrol("a", "pro")
    assert waiting["plan"] == "max"
    assert waiting["next_plan"] == {"plan": "pro", "from": "2026-12-01T00:00:00Z"}
    said = tollbook("subscribe", "a", "cus_a").out
    assert "a is on Max until 2026-12-01T00:00:00Z, and then on Pro" in said
    firm.on("2026-11-30T23:59").use("a", "chat", 20_000)
    firm.on("2026-12-01T00:00").use("a", "chat", 10_000)
    firm.close_month()
    assert firm.budget() == (None, 0)
    firm.until("2027-01-01T00:05")
    firm.until("2027-01-02")
    assert firm.amounts() == (21_000, 8500, 20_000)
    assert firm.amounts(before="2027-01-01") == (21_000 + 11_000, 8500 + 2500, 20_000 + 5000)
    assert firm.owed() == {}
    assert not [each for each in firm.alerts() if "cus_a" in each]
    firm.reconciled()
    firm.reconciled("2026-12")


def test_a_downgrade_can_be_taken_back_or_turned_into_an_upgrade(firm):
    for name in "ab":
        firm.enrol(name, "pro")
    firm.until("2026-11-10")
    for name in "ab":
        firm.enrol(name, "free")
    firm.until("2026-11-16")
    assert "next_plan" not in firm.enrol("a", "pro") | firm.enrol("b", "max")
    firm.until("2026-11-17")
    firm.close_month()
    firm.until("2026-12-03")
    assert firm.amounts("a", "2027-01-01")[2] == 5000 + 5000
    assert firm.amounts("b", "2027-01-01")[2] == 5000 + (20_000 - 5000) // 2 + 20_000
    assert [firm.budget(name) for name in "ab"] == [(None, 0), (None, 0)]


@pytest.mark.parametrize(("now", "fee"), [(["--now"], 2500), ([], 5000)])
def test_leaving_drops_a_downgrade(firm, now, fee):
    firm.enrol("a", "pro")
    firm.until("2026-11-10")
    firm.enrol("a", "free")
    firm.until("2026-11-16")
    data("unsubscribe", "a", *now)
    firm.close_month()
    assert firm.budget()[1] == 1
    assert firm.amounts("a", "2027-01-01")[2] == fee


def test_going_to_and_fro_earns_no_more_allowance(firm):
    firm.enrol("a", "free")
    for day, plan in ("06", "plan"), ("11", "free"), ("16", "plan"), ("21", "free"):
        firm.until(f"2026-11-{day}")
        firm.enrol("a", plan)
    firm.use("a", "chat", 10_000)
    firm.close_month()
    assert firm.amounts() == (10_000, 500, 0)


def test_the_allowance_of_an_upgrade_that_no_run_saw_in_time_is_owed(firm):
    firm.enrol("a", "free")
    firm.use("a", "chat", 10_000)
    firm.until("2026-11-02")
    firm.on("2026-11-16").enrol("a", "pro")
    firm.close_month()
    assert firm.owed() == {"cus_a": -1000}
    data("adjust", "--settle", "--yes")
    assert [note["total"] for note in firm.stripe.objects("credit_note", "cus_a")] == [1000]
    firm.reconciled()


def test_tiers_go_on_counting_except_on_a_rate_card(firm):
    firm.offer("plans: {pro: {markup: 50%}}", TIERS).enrol("a")
    firm.use("a", "chat", 800)
    firm.on("2026-11-16").enrol("a", "pro")
    firm.use("a", "chat", 800)
    firm.close_month()
    later = 800 * 3 if firm.billing == "rate_card" else 200 * 3 + 600 * 1.5
    assert firm.amounts()[0] == 800 * 2 + later
    firm.reconciled()


def test_changing_or_adding_a_plan_moves_nobody_on_the_others(firm):
    firm.offer(PLANS, TIERS)
    for name, plan in {"a": None, "b": "max", "c": "pro"}.items():
        firm.enrol(name, plan)
        firm.use(name, "chat", 1000)
    firm.until("2026-11-02")
    firm.on("2026-11-16").offer(PLANS.replace("10%", "20%") + "  new: {fee: 1}", TIERS)
    for name in "abc":
        firm.use(name, "chat", 1000)
    firm.close_month()
    changed = 2400 if firm.billing == "rate_card" else 1200
    assert [firm.amounts(name)[0] for name in "abc"] == [3000, 3150, 2200 + changed]
    firm.reconciled()


def test_a_new_fee_reaches_its_own_subscribers_and_not_one_who_is_waiting_for_it(firm):
    for name, plan in {"a": "pro", "b": "max", "c": "max"}.items():
        firm.enrol(name, plan)
    firm.on("2026-11-10").enrol("c", "pro")
    firm.on("2026-11-16").offer(PLANS.replace("fee: 50", "fee: 60"))
    firm.close_month()
    firm.until("2027-01-01T00:05")
    firm.until("2027-01-02")
    fees = [firm.amounts(name, "2027-01-01")[2] for name in "abc"]
    assert fees == [5500 + 6000, 40_000, 20_000 + 6000]


def test_credit_pays_on_a_plan_that_is_newer_than_it(sandbox, firm):
    firm.offer(PLANS).enrol("a", "free")
    data("credit", "grant", "a", 30, "--id", "first")
    firm.use("a", "chat", 1500)
    firm.until("2026-11-02")
    firm.close_month()
    firm.offer(PLANS + "  new: {markup: 100%, allowance: 5}").enrol("a", "new")
    firm.use("a", "chat", 5000)
    firm.until("2026-12-03")
    assert firm.balance() == (0, False)
    firm.until("2027-01-02")
    assert firm.amounts(before="2027-01-01") == (1500 + 10_000, 500 + 500 + 3000, 0)
    firm.reconciled("2026-12")


def test_only_a_plan_that_can_charge_needs_a_card(firm):
    firm.stripe.create_customer(id="cus_a", payment_method=False)
    assert firm.enrol("a", "free")["status"] == "subscribed"
    assert "no default payment method" in refusal("subscribe", "a", "cus_a", "--plan", "pro")
    assert firm.enrol("a")["plan"] == "free"


def test_a_roster_starts_and_changes_plans(firm):
    for name in "abc":
        firm.stripe.create_customer(id=f"cus_{name}")
    roster = Path("roster.csv")
    roster.write_text("org,customer,Plan\na,cus_a,Pro\nb,cus_b,\nc,cus_c,gold\n")
    said = refusal("subscribe", "--from", roster)
    assert "roster.csv:4: no plan 'gold' is deployed, only plan, free, max, pro" in said
    roster.write_text("org,customer,Plan\na,cus_a,Pro\nb,cus_b,\nc,cus_c,plan\n")
    accounts = data("subscribe", "--from", roster, "--plan", "free")["accounts"]
    assert [each["plan"] for each in accounts] == ["pro", "free", "plan"]
    firm.on("2026-11-02")
    roster.write_text("org,customer,Plan\na,cus_a,Pro\nb,cus_b,max\nc,cus_c,\n")
    said = tollbook("subscribe", "--from", roster).out
    assert said == "0 subscribed, 1 changed plan, 2 already recorded, 0 failed.\n"


def test_a_restored_ledger_learns_of_a_change_from_stripe(firm):
    firm.offer("plans: {pro: {markup: 50%}}", MODELS).enrol("a")
    firm.until("2026-11-15")
    firm.on("2026-11-16").enrol("a", "pro")
    firm.d1.query("DELETE FROM enrolments")
    firm.use("a", "chat", 1000)
    firm.close_month()
    assert firm.amounts()[0] == 1500


def test_a_list_that_lags_leads_to_no_second_subscription(card):
    card.stripe.switches = replace(card.stripe.switches, list_lag=2)
    card.enrol("a", "pro")
    assert card.enrol("b", customer="cus_a")["plan"] == "pro"
    assert len(card.stripe.objects("v2.billing.pricing_plan_subscription", "cus_a")) == 1


def test_usage_before_a_lower_plan_could_start_is_owed_at_its_prices(card):
    card.offer("plans: {lite: {markup: 20%}, max: {fee: 200}}").enrol("a", "max")
    card.until("2026-11-16")
    card.enrol("a", "lite")
    card.on("2026-12-01T00:01").use("a", "chat", 1000)
    card.on("2026-12-01T00:03").offer("plans: {lite: {markup: 30%}, max: {fee: 200}}")
    card.use("a", "chat", 10_000)
    card.until("2026-12-01T02:00")
    card.until("2027-01-02")
    assert (card.amounts(before="2027-01-01")[0], card.owed()) == (13_000, {"cus_a": 1200})


@pytest.mark.parametrize(
    ("command", "fee"),
    [
        (("unsubscribe", "a", "--now"), 10_000),
        (("subscribe", "a", "cus_a", "--plan", "max"), 10_000 + 13_000),
    ],
)
def test_a_fee_that_rose_while_a_downgrade_waited_is_not_taken_as_paid(firm, command, fee):
    firm.enrol("a", "max")
    firm.on("2026-11-10").enrol("a", "free")
    firm.on("2026-11-16").offer(PLANS.replace("fee: 200", "fee: 260"))
    data(*command)
    firm.close_month()
    assert firm.amounts()[2] == fee


def test_a_new_billing_day_starts_a_downgrade_that_was_waiting(prepriced):
    prepriced.offer().enrol("a", "max")
    prepriced.on("2026-11-10").enrol("a", "pro")
    (found,) = prepriced.on("2026-11-16").stripe.objects("subscription", "cus_a")
    moved = {"billing_cycle_anchor": {"type": "now"}}
    prepriced.stripe.call("POST", f"/v1/subscriptions/{found['id']}", moved)
    prepriced.use("a", "chat", 10_000)
    prepriced.until("2026-11-19")
    data("unsubscribe", "a", "--now")
    # Stripe itself credits the rest of November at the fee that the subscription shows.
    assert prepriced.amounts() == (11_000, 2500, 20_000 - 5000 // 2 + 5000 // 10)


def test_one_who_leaves_just_as_a_downgrade_is_due_has_that_period_on_the_lower_plan(firm):
    firm.enrol("a", "max")
    firm.until("2026-11-16")
    firm.enrol("a", "pro")
    firm.on("2026-12-01T00:03")
    assert data("unsubscribe", "a")["ends_at"] == "2027-01-01T00:00:00Z"
    firm.use("a", "chat", 10_000)
    firm.until("2026-12-02")
    firm.until("2027-01-02")
    assert firm.amounts(before="2027-02-01") == (11_000, 2500, 20_000 + 5000)
