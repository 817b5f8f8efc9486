"""A discount and a minimum. A token costs a cent."""

from pathlib import Path

import pytest

from tests.books.office import NOVEMBER, data, refusal, tollbook
from tests.reporter.world import MODELS, PLAN, at

TERMS = "customers: {a: {discount: 15%, minimum: 100}}"


@pytest.fixture
def firm(prepriced):
    prepriced.offer(TERMS).enrol("a")
    return prepriced


def test_a_discount_comes_off_usage_from_when_it_is_deployed(prepriced):
    prepriced.offer("", plan="fee: 10").enrol("a")
    prepriced.enrol("b")
    prepriced.on("2026-11-03T10:01").use("a", "chat", 1000)
    prepriced.on("2026-11-03T10:02").offer("customers: {a: {discount: 15%}}", plan="fee: 10")
    for name in "ab":
        prepriced.use(name, "chat", 10_000)
    prepriced.close_month()
    assert [prepriced.amounts(name) for name in "ab"] == [(9500, 0, 1000), (10_000, 0, 1000)]
    prepriced.reconciled()
    assert "$0.01 per token, less 15%" in tollbook("statement", "a", *NOVEMBER).out
    assert data("margin", *NOVEMBER, code=1)["total"]["revenue"] == "19500"


@pytest.mark.parametrize(("tokens", "usage"), [(0, 10_000), (11_000, 10_000), (20_000, 17_000)])
def test_the_minimum_comes_after_the_discount(firm, tokens, usage):
    firm.use("a", "chat", tokens)
    firm.close_month()
    assert (firm.amounts(), firm.owed()) == ((usage, 0, 0), {})
    assert firm.reconciled().get("minimum", 0) == usage - tokens * 85 // 100
    assert data("statement", "a", *NOVEMBER)["total"] == str(usage)


def test_it_comes_before_credit_and_does_not_count_toward_a_budget(prepriced):
    prepriced.offer(f"{TERMS}\nbudgets: {{default: 50}}", plan="allowance: 10").enrol("a")
    data("credit", "grant", "a", 30, "--id", "pack")
    prepriced.use("a", "chat", 1000)
    prepriced.until("2026-11-02")
    assert "topped up to that minimum" in tollbook("statement", "a", *NOVEMBER).out
    prepriced.close_month()
    assert prepriced.amounts() == (10_000, 4000, 0)
    assert prepriced.rows("SELECT sum(amount_e4) FROM spend") == [(8_500_000,)]
    assert not [each for each in prepriced.alerts() if "budget" in each]
    prepriced.reconciled()


@pytest.mark.parametrize("arrives", ["2026-12-01T00:10", "2026-12-01T12:00"])
@pytest.mark.parametrize(("late", "total"), [(2000, 10_000), (20_000, 17_850)])
def test_late_usage_takes_the_place_of_the_top_up(firm, arrives, late, total):
    firm.on("2026-11-30T23:00").use("a", "chat", 1000)
    firm.until("2026-12-01T00:05")
    firm.on(arrives).use("a", "chat", late, timestamp=at("2026-11-30T23:30"))
    firm.catch_up()
    firm.until("2026-12-02T02:00")
    assert firm.amounts()[0] + sum(firm.owed().values()) == total
    data("adjust", "--settle", "--yes")
    assert firm.pays() == total
    firm.reconciled()


def test_a_minimum_that_an_outage_kept_off_its_invoices_is_owed(firm):
    firm.use("a", "chat", 1000)
    firm.until("2026-11-02")
    firm.on("2026-12-03")
    assert data("reconcile", *NOVEMBER, code=1)["unexplained"][0]["cause"] == "wrong_minimum"
    firm.until("2027-01-03")
    assert firm.owed() == {"cus_a": 10_000 - 850 + 10_000}


def test_one_who_leaves_owes_that_period_and_no_later_one(firm):
    firm.use("a", "chat", 1000)
    firm.until("2026-11-10")
    data("unsubscribe", "a", "--now")
    firm.close_month()
    firm.until("2027-01-03")
    data("adjust", "--settle", "--yes")
    assert firm.pays() == 10_000
    firm.reconciled()
    firm.reconciled("2026-12")


def test_the_minimum_is_the_one_in_force_at_the_close(firm):
    firm.on("2026-11-20").offer(TERMS.replace("100", "70"))
    firm.on("2026-12-01T00:02").offer("")
    firm.close_month()
    firm.until("2027-01-01T00:05")
    firm.until("2027-01-02")
    assert firm.pays() == 7000


@pytest.mark.parametrize("when", ["2026-11-20", "2026-12-03"])
def test_taking_usage_back_leaves_the_minimum_due(firm, when):
    firm.use("a", "chat", 20_000)
    firm.until("2026-11-02")
    if when > "2026-12":
        firm.close_month()
    firm.until(when)
    said = tollbook("adjust", "--organization", "a", *NOVEMBER, "--reason", "duplicate", "--yes")
    assert (said.code, "keep the period at its minimum" in said.out) == (0, when > "2026-12")
    firm.catch_up()
    if when < "2026-12":
        firm.close_month()
    assert (firm.pays(), firm.owed()) == (10_000, {})
    firm.reconciled()


def test_a_share_comes_off_the_top_up_too_and_a_top_up_can_be_waived(firm):
    firm.use("a", "chat", 10_000)
    firm.close_month()
    how = "--reason", "goodwill", "--yes"
    data("adjust", "--organization", "a", *NOVEMBER, "--percent", 20, *how)
    assert firm.pays() == 8000
    (top_up,) = (
        c
        for c in data("audit", "a", *NOVEMBER)["charges"]
        if c["kind"] == "usage" and c["model"] == "minimum"
    )
    assert "use --percent" in refusal("adjust", top_up["identifier"], "--quantity", 5, *how)
    for _ in range(2):
        data("adjust", top_up["identifier"], *how)
        firm.catch_up()
        assert firm.pays() == 6800
    firm.reconciled()


def test_organizations_that_share_a_customer_share_its_terms_from_when_they_do(prepriced):
    prepriced.offer(TERMS).enrol("b")
    prepriced.on("2026-11-03T10:01").use("b", "chat", 1000)
    prepriced.on("2026-11-03T10:02").enrol("a", customer="cus_b")
    for name in "ab":
        prepriced.use(name, "chat", 6000)
    prepriced.close_month()
    assert prepriced.amounts("b")[0] == 1000 + 12_000 * 85 // 100
    prepriced.reconciled()


def test_one_customer_cannot_be_given_two_sets_of_terms(firm):
    firm.offer("customers: {a: {discount: 15%}, b: {discount: 20%}, c: {discount: 15%}}")
    assert "'a' and 'b' are both billed to cus_a" in refusal("subscribe", "b", "cus_a")
    assert firm.enrol("c", customer="cus_a")["status"] == "subscribed"


def test_a_share_that_is_taken_off_before_the_close_says_that_it_is_not_all(firm):
    firm.use("a", "chat", 1000)
    firm.until("2026-11-02")
    words = "adjust", "--organization", "a", *NOVEMBER, "--percent", 50, "--reason", "goodwill"
    assert "run this again once the period has ended" in tollbook(*words, "--yes").out
    firm.close_month()
    data(*words, "--yes")
    assert firm.pays() == 5000


def test_the_pack_of_one_who_leaves_with_the_period_pays_its_minimum(firm):
    data("credit", "grant", "a", 110, "--id", "pack")
    data("unsubscribe", "a")
    firm.on("2026-11-30T23:59").use("a", "chat", 1000)
    firm.close_month()
    assert (firm.amounts(), firm.owed(), firm.credit()) == ((10_000, 10_000, 0), {}, 1000)
    firm.reconciled()


def test_a_review_of_the_ledger_counts_those_who_share_the_terms(firm):
    firm.enrol("b", customer="cus_a")
    firm.use("b", "chat", 100_000)
    firm.until("2026-11-02")
    for folder, terms in {"old": TERMS, "new": TERMS.replace("15%", "0%")}.items():
        Path(folder).mkdir()
        Path(folder, "plan.yaml").write_text(PLAN % ("", "prepriced", terms))
        Path(folder, "acme.yaml").write_text(f"provider: acme\nmodels:\n{MODELS}")
    changed = data("diff", "old", "new", "--ledger")["impact"]["invoices"]
    assert changed == [{"organization": "a", "old": "85000", "new": "100000"}]
