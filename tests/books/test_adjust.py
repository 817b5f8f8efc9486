"""Corrections are judged by what the customer pays in the end, on Stripe's side."""

from dataclasses import replace

import pytest

from tests.books.office import NOVEMBER, causes, data, refusal, tollbook
from tests.reporter.world import DAY, HOUR, MINUTE, MODELS, at
from tollbook.books import audit
from tollbook.books.adjust import applying
from tollbook.sandbox.stripe import OPPOSITE

CANCEL = "POST /v1/billing/meter_event_adjustments"
CREDIT = "POST /v1/credit_notes"
TIERS = """
  chat:
    tokens:
      graduated: [{up_to: 100 tokens, price: free}, {price: 0.02 per token}]
"""


@pytest.fixture(autouse=True)
def _no_retries(monkeypatch):
    """A failed call then ends the command, as a crash would."""
    monkeypatch.setattr("providers.transport.RETRIES", 0)


@pytest.fixture
def used(office):
    """Organization `a` has charges of 1,000 and 300 cents."""
    return use_twice(office)


def use_twice(office):
    for tokens in 1000, 300:
        office.use("a", "chat", tokens)
        office.catch_up()
    return office


def adjust(*words, reason="goodwill"):
    return data("adjust", *words, "--reason", reason, "--yes")


def methods(result):
    return [row["method"] for row in result["adjustments"]]


def notes(office):
    return [note["amount"] for note in office.stripe.objects("credit_note")]


def pays(office, organization="a"):
    """What the invoice comes to after credit notes. The statement must say the same."""
    net = office.invoice(organization)["total"] - sum(notes(office))
    assert data("statement", organization, *NOVEMBER)["net"] == str(net)
    office.reconciled()
    return net


def test_it_shows_the_change_and_makes_none_until_it_is_confirmed(used, monkeypatch):
    before = used.rows("SELECT * FROM charges")
    words = "adjust", used.charges()[1], "--reason", "duplicate"
    shown = tollbook(*words).out
    assert "-300 tokens  -$3.00  cancel the event" in shown
    assert "Nothing was changed. Add --yes" in shown
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("builtins.input", lambda _: "n")
    assert "Nothing was changed" in tollbook(*words).out
    assert used.rows("SELECT * FROM charges") == before
    monkeypatch.setattr("builtins.input", lambda _: "y")
    assert "Done." in tollbook(*words).out
    assert used.rows("SELECT * FROM charges")[:-1] == before
    assert len(used.stripe.events("cus_a")) == 1


@pytest.mark.parametrize(
    ("age", "method"), [(HOUR, "cancel"), (DAY + HOUR, "offset"), (None, "credit_note")]
)
def test_the_method_follows_the_age_and_a_repeat_does_nothing(used, age, method):
    used.catch_up(age) if age else used.close_month()
    charge = used.charges()[1]
    assert methods(adjust(charge)) == [method]
    assert adjust(charge)["adjustments"] == adjust(charge, reason="fraud")["adjustments"] == []
    if age:
        used.reconciled()
        used.catch_up()
        used.close_month()
    assert adjust(charge)["adjustments"] == []
    assert pays(used) == 1000
    assert used.reconciled() == {"adjustments" if age else "credit_notes": -300}


def test_a_charge_can_be_corrected_again_but_never_below_nothing(used):
    charge = used.charges()[0]
    assert methods(adjust(charge, "--quantity", "1200", reason="metering_error")) == ["offset"]
    adjust(charge, "--quantity", "900", reason="metering_error")
    adjust(charge, "--quantity", "1200", reason="metering_error")
    used.close_month()
    assert used.invoice()["total"] == 1500
    adjust(charge, "--percent", "25")
    adjust(charge, "--percent", "10")
    adjust(charge)
    assert (notes(used), pays(used)) == ([450, 750], 300)
    adjust(charge, "--quantity", "5", reason="metering_error")
    used.catch_up()
    assert used.reconciled()["credit_notes"] == -1200
    assert used.billed("a", "2027-01-05") == [1500, 5]
    assert "negative" in refusal("adjust", charge, "--reason", "fraud", "--quantity", "-5")
    assert "over 100%" in refusal("adjust", charge, "--reason", "fraud", "--percent", "150")


def test_many_small_charges_make_one_credit_note(empty, monkeypatch):
    monkeypatch.setattr(applying, "ROWS_A_COMMIT", 3)
    monkeypatch.setattr(audit, "PAGE", 3)
    empty.deploy("  chat: {tokens: 1 per 1K tokens}\n  other: {tokens: 1 per token}").subscribe("a")
    for hour in range(10):
        empty.use("a", "chat", 4, timestamp=at("2026-11-28") + hour * HOUR)
    empty.use("a", "other", 1)
    empty.close_month()
    scope = "--organization", "a", "--model", "acme/chat", "--from", "2026-11-28", "--to"
    result = adjust(*scope, "2026-11-28T07:05", reason="failed_request")
    assert (methods(result), notes(empty)) == (["credit_note"] * 7, [3])
    assert result["notes"] == ["Left as they are: 1 row for usage partly or wholly outside."]
    adjust(*scope, "2026-11-28")
    assert (notes(empty), pays(empty)) == ([3, 1], 100)


@pytest.mark.parametrize("closed", [False, True])
def test_with_tiers_the_invoice_becomes_what_it_would_have_been(empty, closed):
    empty.deploy(TIERS).subscribe("a")
    for tokens in 80, 70, 50:
        empty.use("a", "chat", tokens)
        empty.catch_up()
    if closed:
        empty.close_month()
    adjust(empty.charges()[0])
    if not closed:
        empty.use("a", "chat", 5)
        empty.close_month()
    assert pays(empty) == (40 if closed else 50)


def test_a_refund_is_at_the_old_price_after_a_price_change(used):
    used.deploy(MODELS.replace("0.01 per token, aliases", "0.014 per token, aliases"))
    used.use("a", "chat", 100)
    used.catch_up(DAY + HOUR)
    adjust(used.charges()[1])
    used.close_month()
    adjust(used.charges()[0], "--percent", "50")
    assert (used.invoice()["total"], pays(used)) == (1140, 640)


def test_what_the_allowance_paid_is_not_refunded_and_nor_is_the_fee(empty):
    use_twice(empty.deploy(plan="allowance: 12, fee: 20").subscribe("a")).close_month()
    words = "adjust", "--organization", "a", *NOVEMBER, "--reason", "fraud"
    shown = tollbook(*words, "--yes").out
    assert "gives back $1.00" in shown
    assert "did not pay the other $12.00" in shown
    assert pays(empty) == empty.closing_fee(2000)


def test_a_credit_note_lowers_an_unpaid_invoice_and_credits_a_paid_one(used):
    unpaid = {"invoice_settings": {"default_payment_method": ""}}
    used.stripe.call("POST", "/v1/customers/cus_b", unpaid)
    used.use("b", "chat", 50)
    used.close_month()
    adjust(used.charges("a")[1], used.charges("b")[0], "--percent", "50")
    balances = {each["id"]: each["balance"] for each in used.stripe.objects("customer")}
    assert (balances, used.invoice("b")["amount_remaining"]) == ({"cus_a": -150, "cus_b": 0}, 25)


def test_a_credit_note_gives_the_tax_back_too(card):
    use_twice(card).close_month()
    card.alter_invoice(total=1560)
    adjust(card.charges()[1])
    assert (notes(card), pays(card)) == ([360], 1200)
    assert card.reconciled() == {"other": 260, "credit_notes": -360}


def test_each_method_works_if_stripes_unknowns_go_the_other_way(empty):
    empty.stripe.switches = replace(OPPOSITE, list_lag=0)
    use_twice(empty.deploy(grace_minutes=72 * 60).subscribe("a"))
    first, second = empty.charges()
    assert methods(adjust(second)) == ["cancel"]
    empty.close_month()
    # A rate card's invoice can be lowered by a share only with credit, and the period has ended.
    method = "offset" if empty.billing == "prepriced" else "credit_note"
    assert methods(adjust(first, "--percent", "10")) == [method]
    empty.catch_up()
    empty.close()
    assert methods(adjust(first, "--percent", "30")) == ["credit_note"]
    assert pays(empty) == 700


def test_a_refund_that_was_made_by_hand_is_not_made_again(used):
    used.close_month()
    by_hand = {"invoice": used.invoice()["id"], "amount": 1200, "credit_amount": 1200}
    used.stripe.call("POST", "/v1/credit_notes", by_hand)
    assert used.reconciled() == {"manual_credit_notes": -1200}
    said = tollbook("adjust", used.charges()[0], "--reason", "fraud", "--yes").out
    assert "did not pay $10.00" in said
    assert pays(used) == 100
    adjust(used.charges()[1])
    assert (notes(used), pays(used)) == ([1200, 100], 0)


@pytest.mark.parametrize("fault", ["disconnect", "lose_reply"])
@pytest.mark.parametrize(
    ("call", "wait"), [(CANCEL, 0), (CANCEL, DAY + HOUR), (CREDIT, DAY + HOUR)]
)
def test_an_interrupted_call_to_stripe_is_finished_once(used, call, wait, fault):
    if call == CREDIT:
        used.close_month()
    getattr(used.faults, fault)(call)
    words = used.charges()[1], "--reason", "duplicate", "--yes"
    assert "Stripe did not answer" in refusal("adjust", *words)
    assert used.rows("SELECT status FROM charges WHERE kind = 'adjustment'") == [("applying",)]
    assert "adjust --resume" in tollbook("reconcile", *NOVEMBER).out
    used.clock.advance(wait)
    assert data("adjust", *(("--resume", "--yes") if wait else words))["interrupted"] == 1
    if call == CANCEL:
        used.close_month()
    assert pays(used) == 1000


@pytest.mark.parametrize(("fault", "given_back"), [("disconnect", [300]), ("lose_reply", [])])
def test_a_cancellation_that_is_resumed_after_the_invoice_closed(used, fault, given_back):
    getattr(used.faults, fault)(CANCEL)
    refusal("adjust", used.charges()[1], "--reason", "duplicate", "--yes")
    used.close_month()
    data("adjust", "--resume", "--yes")
    assert (notes(used), pays(used)) == (given_back, 1000)


def test_a_crash_at_each_ledger_write_is_finished_by_the_same_command(card):
    use_twice(card).close_month()
    charge = card.charges()[0]

    def writes(request):
        return any(word in request.body for word in (b"INSERT INTO", b"UPDATE ch", b"DELETE FROM"))

    percent = 0
    for nth in range(1, 7):
        for fault in card.faults.disconnect, card.faults.lose_reply:
            percent += 5
            words = "adjust", charge, "--percent", percent, "--reason", "goodwill", "--yes"
            fault(writes, nth=nth)
            assert tollbook(*words).code == 2
            card.faults.clear()
            card.clock.advance(6 * MINUTE)
            assert tollbook(*words).code == 0
    assert (notes(card), pays(card)) == ([50] * 12, 700)


def test_a_cancellation_that_stripe_refuses_becomes_an_offset(used):
    used.faults.fail(CANCEL, status=400)
    said = tollbook("adjust", used.charges()[1], "--reason", "duplicate", "--yes").out
    assert "Stripe would not cancel 1 event" in said
    used.close_month()
    assert pays(used) == 1000


def test_it_waits_for_the_reporter_and_for_an_invoice_that_is_closing(used):
    words = "adjust", used.charges()[0], "--reason", "fraud", "--yes"
    used.d1.query("INSERT INTO leases VALUES ('run', 'cron', unixepoch() + 60)")
    assert "is at work" in refusal(*words)
    used.until("2026-12-01T00:45")
    assert "after 2026-12-01 01:00 UTC" in refusal(*words)
    assert used.rows("SELECT 1 FROM charges WHERE kind = 'adjustment'") == []


def test_held_usage_that_is_written_off_is_never_billed(office):
    office.use("c", "chat", 70)
    office.use("a", "chat", 25)
    office.catch_up()
    office.stripe.reject_event(office.charges("a")[0])
    office.catch_up()
    assert office.held().total() == 2
    for organization in "ac":
        words = "--organization", organization, *NOVEMBER, "--held"
        assert methods(adjust(*words, reason="unbillable")) == ["write_off"]
        assert adjust(*words, reason="unbillable")["adjustments"] == []
    office.subscribe("c").close_month()
    assert (office.held(), office.stripe.metered()) == ({"waived": 1}, 0)
    assert office.reconciled() == {"written_off": -95}


@pytest.mark.parametrize(("fault", "given_back"), [("double_event", [300]), ("lose_event", [])])
def test_an_invoice_that_stripe_got_wrong_is_settled(used, fault, given_back):
    getattr(used.stripe, fault)(used.charges()[1])
    words = "--organization", "a", *NOVEMBER, "--invoice"
    assert "has not closed yet" in refusal("adjust", *words, "--reason", "duplicate")
    used.close_month()
    assert causes(data("reconcile", code=1)["unexplained"])
    assert methods(adjust(*words)) == ["credit_note" if given_back else "write_off"]
    assert adjust(*words)["adjustments"] == []
    assert notes(used) == given_back
    assert used.reconciled() == (
        {"doubled": 300, "credit_notes": -300} if given_back else {"lost": -300}
    )
    adjust("--organization", "a", *NOVEMBER)
    assert sum(notes(used)) == used.invoice()["total"]
    used.reconciled()


def test_an_invoice_that_comes_after_it_was_written_off_is_not_refunded(card):
    card.stripe.switches = replace(card.stripe.switches, grace=3 * DAY)
    use_twice(card).close_month()
    assert "may still make the invoice" in tollbook("adjust", "--settle", "--yes").out
    words = "--organization", "a", *NOVEMBER, "--invoice"
    assert methods(adjust(*words)) == ["write_off"]
    card.clock.advance(3 * DAY)
    assert adjust(*words)["adjustments"] == []
    assert pays(card) == 1300


def test_mistakes_are_refused_before_anything_is_written(card):
    charge = use_twice(card).charges()[0]
    month = "--organization", "a", *NOVEMBER
    for words, message in [
        ((charge,), "Give a --reason"),
        (("--reason", "fraud"), "Say what to correct"),
        ((charge, "--reason", "other"), "needs a --note"),
        (("tb_nothing", "--reason", "fraud"), "no charge 'tb_nothing'"),
        ((charge, "--organization", "b", "--reason", "fraud"), "is a charge of 'a'"),
        ((charge, "--quantity", "1.5", "--reason", "fraud"), "not a whole number"),
        ((charge, "--quantity", "", "--reason", "fraud"), "not a number"),
        ((charge, "--quantity", "9" * 17, "--reason", "fraud"), "more than one meter event"),
        ((*month, "--quantity", "5", "--reason", "fraud"), "corrects one charge"),
        ((*month, "--model", "acme/gpu", "--reason", "fraud"), "no charges for 'acme/gpu'"),
        ((*month, "--held", "--reason", "fraud"), "no held usage"),
    ]:
        assert message in refusal("adjust", *words, "--yes")
    assert card.rows("SELECT 1 FROM charges WHERE kind = 'adjustment'") == []
