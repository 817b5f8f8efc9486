"""A stack that the first release billed until mid-November is upgraded, and closes the month."""

import gzip
from pathlib import Path

import pytest

from reporter.charging import upgrade
from tests.books.office import MODES, Office, data, tollbook
from tests.reporter.world import HOUR, World
from tests.reporter.world import PLAN as PLAN_FILE
from tests.stored.mid_month import AFTER, MODELS, PLAN
from tollbook.sandbox import Sandbox


@pytest.fixture(params=MODES)
def office(request, tmp_path, monkeypatch):
    stored = Path(__file__).with_name(f"sandbox-1-{request.param}.pickle.gz")
    (tmp_path / "services.pickle").write_bytes(gzip.decompress(stored.read_bytes()))
    monkeypatch.chdir(tmp_path)
    with Sandbox(tmp_path) as box:
        for name, value in box.env.items():
            monkeypatch.setenv(name, value)
        office = Office.__new__(Office)
        d1 = box.cloudflare.databases["tollbook-dev"]
        with monkeypatch.context() as patched:
            patched.setattr(type(box.cloudflare), "create_database", lambda *_: d1)
            World.__init__(office, box, request.param)
        yield office


def up(office, alias=""):
    return office.deploy(MODELS % (alias, *AFTER), PLAN)


def versions(office):
    return len(office.stripe.objects("v2.billing.rate_card_version"))


@pytest.mark.parametrize("a_commit", [1, 20])
def test_the_month_closes_to_the_cent_and_no_closed_period_moves(office, monkeypatch, a_commit):
    monkeypatch.setattr(upgrade, "CUSTOMERS_A_COMMIT", a_commit)
    # August: 200 tokens at 2 cents. October: 400 tokens. Each less the allowance, and the first
    # release gave back all of October's cash, leaving the pack to the operator.
    paid, before = office.pays(), versions(office)
    assert paid == 300
    up(office)
    office.use("a", "tiered", 90)
    office.use("a", "bulk", 900)
    office.catch_up(HOUR)
    assert office.rows("SELECT spend FROM balances") == [(str(usage := november(office)),)]
    office.close_month()
    assert (office.pays(), versions(office)) == (paid + usage - 100, before)
    assert "Nothing to do: nothing is owed" in tollbook("adjust", "--settle", "--yes").out
    for period in "2026-08", "2026-10", "2026-11":
        office.reconciled(period)


def november(office):
    """Carried from October, pending, 50 tokens above the free tier, and the volume tiers."""
    # A rate card counts 900 and 1,100 apart. Prepriced counts 2,000, each at its own time's price.
    return 30 + 7 + 100 + (900 + 1100 if office.billing == "rate_card" else 450 + 1100)


def test_usage_held_in_an_archived_period_is_counted_with_that_period(office):
    up(office, alias="mystery").catch_up(HOUR)
    assert office.held() == {"archived": 1}
    data("adjust", "--settle", "--yes")
    office.catch_up()
    assert (office.held(), office.owed()) == ({}, {"cus_a": 50 * 2})
    paid = office.pays()
    data("adjust", "--settle", "--yes")
    assert (office.pays(), office.owed()) == (paid + 100, {})


def test_a_command_that_migrates_the_ledger_says_what_to_do_next(office):
    assert "Run `pulumi up` now" in tollbook("status").err
    assert tollbook("status").err == ""


def test_the_migration_waits_for_a_run_of_the_earlier_release(office):
    office.d1.query("INSERT INTO leases VALUES ('run', 'earlier', unixepoch() + 60)")
    assert "the reporter is at work" in tollbook("status").err
    assert office.rows("SELECT value FROM state WHERE key = 'schema'") == [("1",)]


def test_a_review_reads_the_earlier_ledger_and_leaves_it_as_it_is(office):
    rates = Path("rates")
    rates.mkdir()
    (rates / "plan.yaml").write_text(PLAN_FILE % (f", {PLAN}", office.billing, ""))
    (rates / "acme.yaml").write_text(f"provider: acme\nmodels:\n{MODELS % ('', *AFTER)}")
    impact = data("diff", rates, rates, "--ledger")["impact"]
    assert impact["old"] == impact["new"] != "0"
    assert office.rows("SELECT value FROM state WHERE key = 'schema'") == [("1",)]
