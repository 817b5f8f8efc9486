"""Where settlements, credit, coupons, pauses and restores meet. A token costs a cent."""

from dataclasses import replace

import pytest

from tests.books.office import NOVEMBER, Office, data, tollbook
from tests.books.test_timing import back_up
from tests.reporter.world import DAY, HOUR, MINUTE, at

CENT = "  chat: {tokens: 0.01 per token}"
BLOCKING = "budgets: {block_without_credit: true}"
only_prepriced = pytest.mark.parametrize("empty", ["prepriced"], indirect=True)


def adjust(*words):
    return data("adjust", *words, "--reason", "goodwill", "--yes")


def settle(*words):
    return data("adjust", "--settle", "--yes", *words)


def use(office, *amounts, model="chat"):
    for tokens in amounts:
        office.use("a", model, tokens)
        office.catch_up(30 * MINUTE)


def use_late(office, tokens):
    """November's usage, which shows only after November's invoice."""
    office.use("a", "chat", tokens, visible_at=at("2026-12-01T12:00"))


def subscription(office):
    return f"/v1/subscriptions/{office.stripe.objects('subscription', 'cus_a')[-1]['id']}"


@only_prepriced
def test_a_refund_on_the_invoice_that_carried_usage_is_made_once(office):
    data("credit", "grant", "a", "20", "--id", "pack")
    use(office, 1000)
    office.stripe.double_event(office.charges()[0])
    use_late(office, 300)
    office.close_month()
    use(office, 5000)
    office.until("2027-01-01T02:00")
    paid = []
    for _ in range(3):
        settle()
        paid.append(office.pays() - office.credit())
    assert paid == [1000 + 300 + 5000 - 2000] * 3


@only_prepriced
def test_a_refund_of_usage_that_a_pause_left_pending_is_made_once(office):
    use(office, 1000, 9000)
    pause = {"type": "subscription", "invoicing_behavior": "pending_invoice_item"}
    office.stripe.call("POST", f"{subscription(office)}/pause", pause)
    office.catch_up()
    office.until("2026-12-10")
    resume = {"billing_cycle_anchor": {"type": "unchanged"}}
    office.stripe.call("POST", f"{subscription(office)}/resume", resume)
    office.catch_up()
    office.until("2027-01-01T02:00")
    settle()
    assert office.pays() == 10_000
    adjust(office.charges()[0])
    paid = [office.pays()]
    for _ in range(2):
        settle()
        paid.append(office.pays())
    assert paid == [9000] * 3


@only_prepriced
def test_a_later_coupon_does_not_move_a_settled_period(empty):
    empty.deploy(CENT, "allowance: 1").subscribe("a")
    use_late(empty, 10_100)
    empty.close_month()
    settle()
    assert empty.pays() == 10_000
    empty.stripe.give_coupon("cus_a", percent_off=50)
    use(empty, 1)
    empty.until("2026-12-03T06:00")
    empty.catch_up()
    settle()
    assert empty.pays() == 10_000


@only_prepriced
def test_a_write_off_is_not_taken_out_of_a_later_refund(empty):
    empty.deploy(CENT, "allowance: 1").subscribe("a")
    use(empty, 100, 1000)
    use_late(empty, 400)
    empty.close_month()
    settle("--write-off")
    assert empty.pays() == 1000
    adjust(empty.charges()[1])
    settle()
    empty.reconciled()
    assert empty.pays() == 0


@only_prepriced
def test_carried_usage_that_a_cancellation_strands_shows_as_owed(office):
    use_late(office, 300)
    office.close_month()
    office.stripe.cancel("cus_a")
    office.catch_up()
    office.catch_up(2 * HOUR)
    assert (office.pays(), office.owed()) == (0, {"cus_a": 300})


@only_prepriced
def test_carried_usage_that_a_settlement_invoiced_can_be_refunded(office):
    use_late(office, 300)
    office.close_month()
    office.stripe.cancel("cus_a")
    office.catch_up(2 * HOUR)
    settle()
    assert office.pays() == 300
    adjust(office.charges()[0])
    settle()
    office.reconciled()
    assert (office.pays(), office.owed()) == (0, {})


@only_prepriced
@pytest.mark.parametrize("how", ["pause", "billing_day"])
def test_a_pack_pays_once_for_an_invoice_in_mid_period(empty, how):
    empty.deploy(CENT, top=BLOCKING).subscribe("a")
    data("credit", "grant", "a", "100", "--id", "pack")
    use(empty, 6000)
    if how == "pause":
        pause = {"type": "subscription", "invoicing_behavior": "invoice"}
        empty.stripe.call("POST", f"{subscription(empty)}/pause", pause)
        empty.catch_up(2 * HOUR)
        resume = {"billing_cycle_anchor": {"type": "unchanged"}}
        empty.stripe.call("POST", f"{subscription(empty)}/resume", resume)
        empty.catch_up(2 * HOUR)
    else:
        empty.stripe.call("POST", subscription(empty), {"billing_cycle_anchor": {"type": "now"}})
        empty.catch_up(2 * HOUR)
        empty.close_month()
    assert (empty.credit(), empty.balance()) == (4000, (4000, False))


@only_prepriced
def test_a_settlement_is_taxed_as_the_subscription_is(empty):
    empty.deploy(CENT, "allowance: 1").subscribe("a")
    rate = {"display_name": "VAT", "percentage": 20, "inclusive": False}
    rate = empty.stripe.call("POST", "/v1/tax_rates", rate)["id"]
    empty.stripe.call("POST", subscription(empty), {"default_tax_rates": [rate]})
    use(empty, 1100)
    use_late(empty, 1000)
    empty.close_month()
    assert empty.pays() == 1200
    settle()
    assert empty.pays() == 2400


@only_prepriced
def test_a_share_of_usage_that_became_free_is_not_taken_off_another_model(empty):
    tiers = "{graduated: [{up_to: 100000 tokens, price: free}, {price: 0.01 per token}]}"
    empty.deploy(f"  chat: {{tokens: {tiers}}}\n  flat: {{tokens: 0.01 per token}}").subscribe("a")
    use(empty, 70_000, 50_000)
    use(empty, 10_000, model="flat")
    adjust("--organization", "a", *NOVEMBER, "--model", "acme/chat", "--percent", "20")
    adjust(empty.charges()[1])
    empty.close_month()
    empty.reconciled()
    assert empty.pays() == 10_000


def test_an_old_charge_of_a_yearly_rate_card_is_refunded_after_a_release(sandbox):
    office = Office(sandbox, start="2026-11-22")
    models = CENT + "\n  other: {tokens: %s per token}"
    office.deploy(models % "0.01", "interval: year").subscribe("a")
    use(office, 10_000, 500)
    office.deploy(models % "0.02", "interval: year").until("2026-12-28")
    adjust(office.charges()[0])
    office.catch_up()
    office.until("2027-01-02")
    settle()
    office.reconciled("2026")
    assert (office.pays(), office.owed()) == (500, {})


@only_prepriced
def test_late_usage_is_billed_after_a_refund_by_hand(empty):
    empty.deploy(CENT, "allowance: 1").subscribe("a")
    use(empty, 10_000, 100)
    empty.stripe.double_event(empty.charges()[0])
    empty.use("a", "chat", 4000, visible_at=at("2026-12-03"))
    empty.close_month()
    by_hand = {"invoice": empty.invoice()["id"], "amount": 10_000, "credit_amount": 10_000}
    empty.stripe.call("POST", "/v1/credit_notes", by_hand)
    settle()
    empty.until("2026-12-04")
    assert (empty.pays(), empty.owed()) == (10_000, {"cus_a": 4000})
    settle()
    empty.reconciled()
    assert empty.pays() == 14_000


@only_prepriced
@pytest.mark.parametrize("ours", [True, False])
def test_last_months_allowance_does_not_pay_a_final_invoice(empty, ours):
    empty.deploy(CENT, "allowance: 100").subscribe("a").catch_up()
    empty.close_month()
    use(empty, 25_000)
    if ours:
        data("unsubscribe", "a", "--now")
    else:
        empty.stripe.call("DELETE", subscription(empty), {"invoice_now": True})
        empty.catch_up(2 * HOUR)
        settle()
    assert empty.pays() == 15_000


@only_prepriced
def test_coming_back_to_the_calendar_after_a_new_billing_day(office):
    use(office, 500)
    office.stripe.call("POST", subscription(office), {"billing_cycle_anchor": {"type": "now"}})
    office.catch_up(HOUR)
    use(office, 7000)
    office.stripe.cancel("cus_a")
    office.catch_up(HOUR)
    data("subscribe", "a", "cus_a", "--billing-day", "1")
    office.catch_up(HOUR)
    use(office, 30)
    office.close_month()
    office.until("2026-12-05")
    paid = [office.pays() + office.owed().get("cus_a", 0)]
    for _ in range(2):
        settle()
        paid.append(office.pays())
    assert paid == [7530] * 3
    office.reconciled()


@only_prepriced
def test_a_cancellation_that_a_crash_left_undone_is_seen(office, monkeypatch):
    monkeypatch.setattr("providers.transport.RETRIES", 0)
    use(office, 10_000)
    office.faults.disconnect(lambda r: r.path.endswith("meter_event_adjustments"))
    assert tollbook("adjust", office.charges()[0], "--reason", "fraud", "--yes").code == 2
    office.close_month()
    assert office.pays() == 10_000
    assert (tollbook("status").code, tollbook("reconcile", *NOVEMBER).code) == (1, 1)


@only_prepriced
def test_a_blocked_organization_follows_the_users_own_table(empty):
    empty.d1.query("CREATE TABLE teams (id TEXT, stripe_id TEXT)")
    empty.d1.query("INSERT INTO teams VALUES ('a', 'cus_a'), ('b', 'cus_b')")
    table = {"table": "teams", "organization": "id", "customer": "stripe_id"}
    empty.deploy(CENT, accounts=table).subscribe("a", "b")
    use(empty, 100)
    empty.stripe.cancel("cus_a")
    empty.catch_up()
    assert empty.balance()[1]
    empty.d1.query("UPDATE teams SET stripe_id = 'cus_b'")
    empty.catch_up(2 * DAY)
    empty.catch_up()
    assert not empty.balance()[1]


@only_prepriced
def test_a_restore_does_not_make_an_archived_period_owed(empty):
    empty.archive_to_r2()
    empty.deploy(CENT, archive_after_days=45).subscribe("a")
    use(empty, 10_000)
    empty.until("2027-01-17")
    empty.catch_up()
    assert empty.charges() == []
    empty.use("a", "chat", 5)
    empty.faults.fail("POST /v2/billing/meter_events", 500, times=None)
    empty.run(ok=False)
    empty.faults.clear()
    restore = back_up(empty)
    empty.catch_up()
    restore()
    empty.catch_up()
    empty.catch_up(4 * HOUR)
    assert empty.owed() == {}


@only_prepriced
def test_usage_within_a_pause_is_counted_once_after_a_new_billing_day(empty):
    empty.deploy(CENT, "allowance: 1").subscribe("a")
    use(empty, 500)
    pause = {"type": "subscription", "invoicing_behavior": "invoice"}
    empty.stripe.call("POST", f"{subscription(empty)}/pause", pause)
    empty.catch_up()
    use(empty, 7000)
    resume = {"billing_cycle_anchor": {"type": "now"}}
    empty.stripe.call("POST", f"{subscription(empty)}/resume", resume)
    empty.catch_up()
    empty.close_month()
    settle()
    empty.catch_up()
    # It counts in the period of the new billing day that ends as the pause does.
    assert (empty.pays(), empty.owed()) == (400 + 6900, {})
    assert empty.rows("SELECT start FROM periods WHERE NOT closed AND until < unixepoch()") == []


def test_a_share_on_an_open_rate_card_comes_before_the_coupon(card):
    card.stripe.give_coupon("cus_a", percent_off=50)
    use(card, 10_000)
    adjust(card.charges()[0], "--percent", "20")
    card.close_month()
    settle()
    assert card.pays() == 4000


@only_prepriced
def test_last_months_held_usage_is_not_lost_after_a_restore(office):
    office.use("c", "chat", 500)
    office.close_month()
    restore = back_up(office)
    use(office, 5)
    restore()
    office.catch_up()
    office.catch_up(4 * HOUR)
    office.subscribe("c").catch_up()
    office.until("2027-01-01T05:00")
    assert office.pays("c") + office.owed().get("cus_c", 0) == 500


@only_prepriced
def test_a_daily_plans_balance_counts_invoices_that_are_still_drafts(empty):
    empty.stripe.switches = replace(empty.stripe.switches, grace=2 * DAY)
    empty.deploy(CENT, "interval: day", BLOCKING).subscribe("a")
    data("credit", "grant", "a", "100", "--id", "pack")
    for _ in range(4):
        use(empty, 2000)
        empty.catch_up(DAY)
    empty.catch_up()
    assert empty.balance() == (2000, False)
