"""What happens to real subscriptions. A token costs a cent."""

from dataclasses import replace

import pytest

from tests.books.office import NOVEMBER, causes, data, refusal, tollbook
from tests.reporter.world import DAY, HOUR, MINUTE, at
from tollbook.sandbox.stripe import OPPOSITE

CENT = "  chat: {tokens: 0.01 per token}"
FREE_TIER = """
  chat: {tokens: {graduated: [{up_to: 10000 tokens, price: free}, {price: 0.01 per token}]}}"""
only_prepriced = pytest.mark.parametrize("empty", ["prepriced"], indirect=True)


def use(office, *amounts, organization="a"):
    for tokens in amounts:
        office.use(organization, "chat", tokens)
        office.catch_up(30 * MINUTE)


def settle(*words):
    return data("adjust", "--settle", "--yes", *words)


def subscription(office):
    return f"/v1/subscriptions/{office.stripe.objects('subscription', 'cus_a')[-1]['id']}"


def switch(office, **switches):
    office.stripe.switches = replace(office.stripe.switches, **switches)


@pytest.mark.parametrize("lag", [0, HOUR])
def test_a_cancellation_in_stripe_is_noticed_and_what_it_strands_is_owed(office, lag):
    switch(office, deactivation_bills="never", event_lag=lag)
    use(office, 90_000)
    office.stripe.cancel("cus_a")
    use(office, 1000)
    office.catch_up(lag)
    assert office.balance()[1]
    assert any("Stripe stopped billing cus_a" in alert for alert in office.alerts())
    if office.billing == "prepriced":
        assert office.owed() == {"cus_a": 91_000}
        assert any('"a" owes 9' in alert for alert in office.alerts())
    data("subscribe", "a", "cus_a")
    use(office, 500)
    assert not office.balance()[1]
    office.close_month()
    assert (office.pays(), office.owed()) == (500, {"cus_a": 91_000})
    settle()
    assert (office.pays(), office.owed()) == (91_500, {})
    office.reconciled()


def test_an_old_subscriptions_end_does_not_end_its_successor(office):
    """theopenco/llmgateway, pull request 2911."""
    office.catch_up()
    office.stripe.cancel("cus_a")
    office.clock.advance(MINUTE)
    data("subscribe", "a", "cus_a")
    office.clock.advance(HOUR)
    use(office, 500)
    office.close_month()
    assert (office.pays(), office.owed(), office.balance()[1]) == (500, {}, False)


def test_a_subscription_that_is_started_again_in_stripe_is_noticed(office):
    office.catch_up()
    office.stripe.cancel("cus_a")
    office.catch_up()
    office.stripe.create_customer = lambda id: id
    office.subscribe("a", record=False).clock.advance(HOUR)
    use(office, 500)
    assert not office.balance()[1]
    office.close_month()
    assert office.pays() == 500


@only_prepriced
def test_stripe_cancels_after_failed_payments(office):
    switch(office, after_retries="canceled")
    office.stripe.set_card("cus_a", "declined")
    use(office, 100)
    office.close_month()
    use(office, 700)
    office.until("2026-12-20")
    assert (office.owed(), office.balance()[1]) == ({"cus_a": 700}, True)


@pytest.mark.parametrize("opposite", [False, True])
def test_unsubscribing_now_bills_what_was_unread_and_later_usage_is_owed(empty, opposite):
    """bencherdev/bencher, pull request 951."""
    if opposite:
        empty.stripe.switches = replace(OPPOSITE, list_lag=0, grace=HOUR)
    empty.deploy(CENT, "allowance: 1").subscribe("a")
    use(empty, 100_000)
    empty.use("a", "chat", 300)
    empty.clock.advance(2 * MINUTE)
    assert data("unsubscribe", "a", "--now")["status"] == "ended"
    assert empty.balance()[1]
    assert data("unsubscribe", "a", "--now")["status"] == "unchanged"
    use(empty, 20)
    empty.close_month()
    dropped = opposite and empty.billing == "rate_card"
    assert (empty.pays(), empty.owed()["cus_a"]) == ((0, 100_220) if dropped else (100_200, 20))
    empty.clock.advance(3 * DAY)
    settle()
    assert (empty.pays(), empty.owed()) == (100_220, {})
    empty.reconciled()


def test_unsubscribing_ends_with_the_period(office):
    use(office, 100_000)
    assert data("unsubscribe", "a")["ends_at"] == "2026-12-01T00:00:00Z"
    use(office, 300)
    assert not office.balance()[1]
    office.close_month()
    assert (office.pays(), office.owed(), office.balance()[1]) == (100_300, {}, True)
    assert office.reconciled() == {}


def test_unsubscribing_names_the_others_that_it_would_cut_off(office):
    data("subscribe", "c", "cus_a")
    assert "also pays for 'c'" in refusal("unsubscribe", "a")
    assert data("unsubscribe", "a", "--shared")["organizations"] == ["a", "c"]
    assert "no billing account" in refusal("unsubscribe", "nobody")


def test_a_subscription_is_not_ended_while_its_last_usage_cannot_be_sent(office):
    office.use("a", "chat", 300)
    office.clock.advance(2 * MINUTE)
    office.faults.fail("analytics_engine", 500, times=None)
    assert "subscription goes on" in refusal("unsubscribe", "a", "--now")
    office.faults.clear()
    office.close_month()
    assert (office.pays(), office.balance()[1]) == (300, False)


@pytest.mark.parametrize(
    ("behavior", "state"), [("keep_as_draft", "draft"), ("mark_uncollectible", "uncollectible")]
)
def test_an_invoice_that_brings_no_cash_is_a_finding(office, behavior, state):
    office.stripe.pause_collection("cus_a", behavior)
    use(office, 90_000)
    office.close_month()
    office.clock.advance(50 * DAY)
    (found,) = data("reconcile", *NOVEMBER, code=1)["uncollected"]
    assert (found["organization"], found["state"], found["amount"]) == ("a", state, "90000")
    assert "$900.00 has not been collected" in tollbook("reconcile", *NOVEMBER).out


@pytest.mark.parametrize(
    ("block_when", "blocked"),
    [([], [False, False]), (["unpaid"], [False, True]), (["past_due", "unpaid"], [True, True])],
)
def test_arrears_alert_and_can_block(office, block_when, blocked):
    switch(office, after_retries="unpaid")
    office.deploy(block_when=block_when).stripe.set_card("cus_a", "declined")
    use(office, 900)
    office.close_month()
    seen = [office.balance()[1]]
    assert data("reconcile", *NOVEMBER, code=1)["uncollected"][0]["state"] == "unpaid"
    office.until("2026-12-20")
    assert [*seen, office.balance()[1]] == blocked
    for state in "past_due", "unpaid":
        assert sum(f"(cus_a) is {state}" in alert for alert in office.alerts()) == 1
    office.stripe.set_card("cus_a", "works")
    office.stripe.call("POST", f"/v1/invoices/{office.invoice()['id']}/pay")
    office.catch_up()
    assert not office.balance()[1]
    office.reconciled()


def bill_on_the_fifth(office, moment):
    """As someone would who never heard of tollbook."""
    office.stripe.create_customer(id="cus_a")
    plan = office.manifest["stripe"]["plan_id"]
    if office.billing == "prepriced":
        params = {"customer": "cus_a", "items": [{"price": plan}], "billing_cycle_anchor": moment}
        office.stripe.call("POST", "/v1/subscriptions", params)
        return office.account("a", "cus_a", office.clock.now())
    profile = office.stripe.call("POST", "/v2/billing/profiles", {"customer": "cus_a"})
    time = {"hour": moment % DAY // HOUR, "minute": moment // 60 % 60, "second": moment % 60}
    cycle = {"type": "month", "month": {"day_of_month": 5, "time": time}}
    params = {"payer": {"billing_profile": profile["id"]}, "billing_cycle": cycle}
    office.stripe.call(
        "POST", "/v2/billing/cadences", params | {"lookup_key": f"tollbook:{plan}:cus_a"}
    )
    data("subscribe", "a", "cus_a")


@pytest.mark.parametrize(("models", "plan"), [(CENT, "allowance: 100"), (FREE_TIER, "")])
@pytest.mark.parametrize("time", ["00:00:00", "10:07:31"])
def test_periods_are_the_subscriptions_own(empty, models, plan, time):
    fifth = at(f"2026-12-05T{time}")
    bill_on_the_fifth(empty.deploy(models, plan, "budgets: {default: 500}"), fifth)
    empty.subscribe("b")
    use(empty, 8000, organization="b")
    use(empty, 8000)
    empty.close_month()
    use(empty, 30_000)
    empty.use("a", "chat", 5, timestamp=fifth - 1)
    empty.use("a", "chat", 11_000, timestamp=fifth + 15 * MINUTE)
    assert empty.rows("SELECT spend FROM balances ORDER BY organization_id")[1] == ("0",)
    empty.catch_up(fifth + 20 * MINUTE - empty.clock.now())
    empty.catch_up(DAY)
    assert empty.pays() == 28_005
    statement = data("statement", "a", *NOVEMBER)
    assert (statement["total"], statement["period"]["end"]) == ("28005", f"2026-12-05T{time}Z")
    assert data("statement", "a", "--period", "2026-12")["total"] == "1000"
    assert set(empty.reconciled()) <= {"credits"}
    assert set(empty.reconciled("2026-12")) <= {"not_closed"}
    assert settle()["settlements"] == []
    data("adjust", "--organization", "a", *NOVEMBER, "--reason", "fraud", "--yes")
    assert empty.pays() == 0


@only_prepriced
def test_a_new_billing_day_ends_one_period_and_begins_another(empty):
    use(empty.deploy(CENT, "allowance: 1").subscribe("a"), 500)
    empty.stripe.call("POST", subscription(empty), {"billing_cycle_anchor": {"type": "now"}})
    empty.catch_up(HOUR)
    use(empty, 7000)
    empty.until("2026-12-30")
    assert (empty.pays(), empty.owed()) == (400 + 6900, {})
    assert set(empty.reconciled()) == {"credits"}


def test_discounts_come_before_credit(empty):
    empty.deploy(CENT, "allowance: 100, fee: 200").subscribe("a")
    empty.stripe.give_coupon("cus_a", percent_off=50)
    use(empty, 10_000)
    empty.close_month()
    assert data("statement", "a", *NOVEMBER)["total"] == str(empty.closing_fee(20_000) // 2)
    assert settle()["settlements"] == []
    empty.reconciled()


def test_a_coupon_makes_a_pack_last_longer(empty):
    empty.deploy(CENT, top="budgets: {block_without_credit: true}").subscribe("a")
    data("credit", "grant", "a", "100", "--id", "pack")
    empty.catch_up()
    if empty.billing == "prepriced":
        empty.stripe.give_coupon("cus_a", percent_off=50)
    else:
        rule = {"type": "percent_off", "applies_to": "cadence"}
        rule["percent_off"] = {"percent_off": "50", "maximum_applications": {"type": "indefinite"}}
        apply = {"type": "invoice_discount_rule", "invoice_discount_rule": rule}
        (cadence,) = empty.stripe.objects("v2.billing.cadence", "cus_a")
        params = {
            "currency": "usd",
            "cadence": cadence["id"],
            "actions": [{"type": "apply", "apply": apply}],
        }
        intent = empty.stripe.call("POST", "/v2/billing/intents", params)["id"]
        for step in "reserve", "commit":
            empty.stripe.call("POST", f"/v2/billing/intents/{intent}/{step}")
    use(empty, 10_000, 0)
    assert empty.balance() == (5000, False)
    empty.close_month()
    assert (empty.balance(), empty.credit()) == ((5000, False), 5000)


@pytest.mark.parametrize("shares_grants", [True, False])
@pytest.mark.parametrize(
    ("coupon", "plan", "invoice", "back"),
    [({"amount_off": 5000}, "", 5000, 4000), ({"percent_off": 50}, "allowance: 20", 3000, 2000)],
)
def test_a_refund_follows_the_coupon(empty, coupon, plan, invoice, back, shares_grants):
    switch(empty, note_shares_grants=shares_grants)
    empty.deploy(CENT, plan).subscribe("a").stripe.give_coupon("cus_a", **coupon)
    use(empty, 6000, 4000)
    empty.close_month()
    result = data("adjust", empty.charges()[1], "--reason", "duplicate", "--yes")
    assert (result["refunds"][0]["amount"], empty.pays()) == (str(back), invoice - back)
    empty.reconciled()


@only_prepriced
def test_tax_follows_a_refund_on_its_line(office):
    rate = {"display_name": "VAT", "percentage": 20, "inclusive": False}
    rate = office.stripe.call("POST", "/v1/tax_rates", rate)["id"]
    office.stripe.call("POST", subscription(office), {"default_tax_rates": [rate]})
    use(office, 6000, 4000)
    office.close_month()
    data("adjust", office.charges()[1], "--reason", "duplicate", "--yes")
    (note,) = office.stripe.objects("credit_note")
    assert (note["total"], [tax["amount"] for tax in note["total_taxes"]]) == (4800, [800])
    assert office.reconciled() == {"other": 2000, "credit_notes": -4800}


@only_prepriced
@pytest.mark.parametrize("anchor", ["now", "unchanged"])
@pytest.mark.parametrize("earlier", ["invoice", "pending_invoice_item"])
def test_usage_within_a_pause_waits_for_its_end(office, anchor, earlier):
    use(office, 70)
    office.stripe.call(
        "POST",
        f"{subscription(office)}/pause",
        {"type": "subscription", "invoicing_behavior": earlier},
    )
    office.catch_up()
    use(office, 50_000)
    assert (office.held(), office.balance()[1]) == ({"not_subscribed": 1}, True)
    resume = {"billing_cycle_anchor": {"type": anchor}}
    office.stripe.call("POST", f"{subscription(office)}/resume", resume)
    office.catch_up()
    assert (office.held(), office.balance()[1]) == ({}, False)
    office.until("2026-12-30")
    assert (office.pays(), office.owed()) == (50_070, {})
    assert settle()["settlements"] == []
    office.reconciled()


@only_prepriced
def test_usage_within_a_trial_is_billed_when_it_ends(empty):
    empty.deploy(CENT).stripe.create_customer(id="cus_a")
    items = [{"price": empty.manifest["stripe"]["plan_id"]}]
    empty.stripe.call(
        "POST", "/v1/subscriptions", {"customer": "cus_a", "items": items, "trial_period_days": 7}
    )
    data("subscribe", "a", "cus_a")
    use(empty, 50_000)
    assert empty.held() == {"not_subscribed": 1}
    empty.until("2026-12-06")
    empty.until("2027-01-06")
    assert (empty.pays(), empty.owed()) == (50_000, {})


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_deleted_customer_is_a_finding_for_that_customer_alone(office, when):
    office.use("b", "chat", 7)
    use(office, 900)
    if when == "after":
        office.close_month()
    office.stripe.call("DELETE", "/v1/customers/cus_a")
    office.until("2026-12-05")
    result = data("reconcile", *NOVEMBER, code=1)
    assert result["failing"] == ["a"]
    assert "customer_deleted" in causes(result["unexplained"])
    assert [owed["amount"] for owed in result["owed"]] == ["900"] * (when == "before")
    if when == "before":
        assert "stays owed" in data("adjust", "--settle", "--yes", code=1)["failed"][0]
    settle("--write-off")
    office.reconciled()


def test_the_provider_cost_of_held_usage_is_explained(office, tmp_path):
    office.use("a", "chat", 1000)
    office.use("stranger", "chat", 300)
    office.use("a", "mystery", 50)
    office.close_month()
    costs = tmp_path / "costs.csv"
    costs.write_text("provider,model,cost\nacme,chat,13\nacme,mystery,4\n")
    text = tollbook("reconcile", *NOVEMBER, "--provider-costs", costs)
    assert (text.code, "UNEXPLAINED" in text.out) == (0, False)
    assert "$3.00 is for usage that is not billed" in text.out
    costs.write_text("provider,model,cost\nacme,chat,14\n")
    assert tollbook("reconcile", *NOVEMBER, "--provider-costs", costs).code == 1
