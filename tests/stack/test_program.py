"""The whole program under the real engine. An `up` is slow, so a test follows one stack."""

import base64
import json
import re
from datetime import UTC, datetime
from textwrap import dedent

import pytest

from reporter.periods import DAY, HOUR
from tests.stack.project import NAME, Project
from tests.stack.rates import MODELS
from tollbook.cli import main
from tollbook.sandbox import processes
from tollbook.sandbox.cloudflare import API_TOKEN

pytestmark = pytest.mark.engine

MILLION = 1_000_000
INVOICED = int(datetime(2026, 12, 1, 2, tzinfo=UTC).timestamp())
DEARER = MODELS.replace("10 per", "12 per")


@pytest.fixture
def project(sandbox, tmp_path, monkeypatch):
    def make(billing):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "project").mkdir()
        return Project(sandbox, tmp_path / "project", billing)

    return make


def invoiced(stack, customer):
    stack.sandbox.clock.set(INVOICED)
    return sum(invoice["total"] for invoice in stack.sandbox.stripe.invoices(customer))


@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
def test_usage_is_billed_at_the_price_of_its_time_or_held(
    project, sandbox, billing, capsys, monkeypatch
):
    stack, clock, log = project(billing), sandbox.clock, sandbox.analytics.write
    sandbox.stripe.preview = billing == "rate_card"
    stack.up()
    assert stack.worker.schedules == ["5,20,35,50 * * * *"]
    assert stack.outputs().keys() >= {"meterId", "planId", "catalogVersion", "ledgerId"}
    customer = stack.subscribe("acme")

    clock.advance(HOUR)
    log("acme", "openai", "large", MILLION)
    log("acme", "openai", "small", MILLION)
    clock.advance(HOUR)
    stack.report()

    # Both of these are still unread when the prices change, seven minutes into a window.
    clock.advance(5 * 60)
    log("acme", "openai", "large", 2 * MILLION)
    log("acme", "openai", "small", 3 * MILLION)
    clock.advance(2 * 60)
    stack.write(openai=DEARER[: DEARER.index("  small")])
    writes = stack.stripe_writes()
    refusal = stack.refused()
    assert "openai/small: removed, but" in refusal
    assert stack.stripe_writes() == writes

    override = dedent(re.search(r"(?ms)^ *guards:$.*?reason: ", refusal)[0])
    stack.write(plan=f"{stack.plan}{override}Retired\n")
    calls = len(sandbox.stripe.log)
    preview = stack.pulumi("preview", "--diff")
    assert re.search(r"openai/large *: .\$10.00 per 1M.* => .\$12.00 per 1M", preview)
    assert len(preview) < 8000
    assert len(sandbox.stripe.log) == calls
    stack.up()

    clock.advance(60)
    log("acme", "openai", "large", 4 * MILLION)
    log("acme", "openai", "small", 5 * MILLION)
    clock.advance(HOUR)
    stack.report()
    stack.up("--expect-no-changes")
    monkeypatch.chdir(stack.folder / "rates")
    monkeypatch.setenv("PATH", sandbox.environment(stack.folder)["PATH"])
    assert main(["doctor"]) == 0
    assert "no price for 'openai/small'" in capsys.readouterr().out

    held = stack.ledger("SELECT model, reason, quantities FROM readings WHERE reason IS NOT NULL")
    assert [(row["model"], row["reason"], json.loads(row["quantities"])) for row in held] == [
        ("small", "unknown_model", {"input": "5000000"})
    ]
    waiting = stack.ledger("SELECT amount, reason FROM charges WHERE status != 'sent'")
    # Stripe may not price an event that arrives after its rate went. An amount needs no rate.
    assert waiting == [{"amount": "600", "reason": "removed_model"}] * (billing == "rate_card")
    large, small = 3 * 1000 + 4 * 1200, 4 * 200
    assert invoiced(stack, customer) == large + small - 600 * len(waiting)


def test_a_killed_up_and_a_lost_state_are_recovered_by_adoption(project, sandbox):
    stack, cloudflare = project("rate_card"), sandbox.cloudflare
    stack.configure(queue=True, archiveAfterDays=90)
    engine = sandbox.start_pulumi("up", "--yes", "--skip-preview", cwd=stack.folder)
    sandbox.faults.hook("POST .*/versions$", lambda _: processes.kill(engine))
    assert processes.finish(engine, timeout=300).returncode
    ledger, worker = cloudflare.databases[NAME], stack.worker
    stack.pulumi("cancel", "--yes")

    # The state has the ledger but no outputs. Importing it again would delete it.
    assert "import" not in stack.up().replace("pulumi import", "")
    customer = stack.subscribe("acme")
    before, modules = stack.outputs(), worker.modules
    queues, bucket = dict(cloudflare.queues), cloudflare.buckets[f"{NAME}-archive"]
    history, writes = stack.ledger("SELECT * FROM releases"), stack.stripe_writes()

    sandbox.clock.advance(HOUR)
    stack.lose_state()
    assert "5 imported" in stack.up()
    assert stack.outputs() | {"workerVersionId": ""} == before | {"workerVersionId": ""}
    assert (stack.ledger("SELECT * FROM releases"), stack.stripe_writes()) == (history, writes)
    stack.up("--refresh", "--expect-no-changes")
    assert cloudflare.databases[NAME] is ledger
    assert cloudflare.buckets[f"{NAME}-archive"] is bucket
    assert all(cloudflare.queues[name] is queue for name, queue in queues.items())
    assert stack.worker is worker
    assert worker.modules == modules
    assert queues[NAME].consumer["dead_letter_queue"] == f"{NAME}-dead"
    assert queues[NAME].consumer["settings"]["batch_size"] == 1, "a batch shares 30 s of CPU"

    sandbox.analytics.write("acme", "openai", "large", MILLION)
    sandbox.clock.advance(HOUR)
    stack.report()
    assert sandbox.stripe.metered(customer) == MILLION

    stack.configure(paused=True)
    stack.up()
    assert (worker.schedules, cloudflare.queues) == ([], {})
    assert "ARCHIVE" in worker.bindings, "what was archived must stay within reach"

    # With the ledger gone too, what Stripe already has must not be read and billed again.
    del cloudflare.databases[NAME]
    stack.configure()
    sandbox.clock.advance(2 * DAY)
    assert "ledger is no longer on Cloudflare" in stack.up("--refresh")
    assert main(["subscribe", "acme", customer]) == 0
    sandbox.analytics.write("acme", "openai", "large", 7)
    sandbox.clock.advance(HOUR)
    stack.report()
    assert sandbox.stripe.metered(customer) == MILLION + 7


def test_destroy_waits_for_the_last_subscriber_and_up_works_after_it(project, sandbox):
    stack, cloudflare = project("prepriced"), sandbox.cloudflare
    stack.configure(queue=True)
    stack.up()
    stack.subscribe("acme")
    destroy = ("destroy", "--yes", "--skip-preview")
    assert "is protected" in stack.refused(*destroy)
    resources = json.loads(stack.pulumi("stack", "export"))["deployment"]["resources"]
    assert [each["protect"] for each in resources if "D1Database" in each["type"]] == [True]

    stack.write(plan=stack.plan.replace("prepriced", "rate_card"))
    assert "could bill twice" in stack.refused()

    stack.pulumi("state", "unprotect", "--all", "--yes")
    assert "still has subscribers" in stack.refused(*destroy)
    worker = stack.worker
    assert worker.schedules
    assert cloudflare.queues[NAME].consumer
    assert stack.ledger("SELECT organization_id FROM billing_accounts")

    (subscription,) = sandbox.stripe.objects("subscription")
    sandbox.stripe.call("DELETE", f"/v1/subscriptions/{subscription['id']}")
    stack.pulumi(*destroy)
    assert worker.schedules == []
    assert (cloudflare.workers, cloudflare.databases, cloudflare.queues) == ({}, {}, {})

    stack.write(plan=stack.plan.replace("prepriced", "rate_card").replace("ai_usage", "ai_rated"))
    stack.up()
    customer = stack.subscribe("acme")
    sandbox.analytics.write("acme", "openai", "large", MILLION)
    sandbox.clock.advance(HOUR)
    stack.report()
    assert sandbox.stripe.metered(customer) == MILLION


def test_an_add_on_that_cannot_be_read_stops_up_and_a_cache_only_warns(project, sandbox):
    stack = project("prepriced")
    stack.configure()
    add_on = "    input_includes_cached: false\n    features: {search: 1 per 1M tokens}\n"
    stack.write(openai=MODELS + add_on)
    assert "never be billed: openai/small (search)" in stack.refused()
    assert (stack.stripe_writes(), sandbox.cloudflare.databases) == ([], {})

    stack.configure(columns={"features": "none", "cache_write": "none"})
    said = stack.up()
    assert "Without cached_input, ALL usage of these models is held" in said
    assert "Without cache_write" not in said
    (row,) = stack.ledger("SELECT value FROM state WHERE key = 'manifest'")
    settings = json.loads(row["value"])["settings"]
    assert settings["unlogged"] == ["cache_write", "features"]
    assert not settings["columns"].keys() & {"cache_write", "features"}


def test_a_new_account_is_checked_first_and_a_lost_schedule_comes_back(project, sandbox):
    stack, cloudflare = project("prepriced"), sandbox.cloudflare
    cloudflare.subdomain = None
    cloudflare.tokens[API_TOKEN].remove("Account Analytics Read")
    assert "no workers.dev subdomain" in stack.refused()
    cloudflare.subdomain = "acme"
    assert "the deploy token cannot read usage" in stack.refused()
    assert (stack.stripe_writes(), cloudflare.databases, cloudflare.workers) == ([], {}, {})

    cloudflare.tokens["reader"] = {"Account Analytics Read"}
    stack.env = {"CLOUDFLARE_ANALYTICS_TOKEN": "reader"}
    stack.up()
    worker, wanted = stack.worker, ["5,20,35,50 * * * *"]
    assert worker.bindings["ANALYTICS_TOKEN"]["text"] == "reader"

    worker.schedules = []
    assert "has no schedule" in stack.refused("preview", "--refresh", "--expect-no-changes")
    assert worker.schedules == []
    assert "The reporter has no schedule" in stack.up()
    assert (worker.schedules, len(worker.versions)) == (wanted, 1)

    worker.schedules = ["0 0 * * *"]
    stack.up("--refresh")
    assert worker.schedules == wanted
    assert "schedule" not in stack.up("--refresh", "--expect-no-changes")

    del cloudflare.workers[NAME]
    assert "no longer on Cloudflare" in stack.refused()
    stack.up("--refresh")
    assert stack.worker.schedules == wanted


def test_keys_stay_out_of_state_and_a_failed_publication_can_be_taken_back(project, sandbox):
    stack, cloudflare = project("prepriced"), sandbox.cloudflare
    stack.env = {"STRIPE_API_KEY": "sk_test_MARKER1", "CLOUDFLARE_API_TOKEN": "MARKER2"}
    cloudflare.tokens["MARKER2"] = set(next(iter(cloudflare.tokens.values())))
    cloudflare.tokens["MARKER3"] = {"Account Analytics Read"}
    stack.pulumi("config", "set", "tollbook:analyticsToken", "abc", "--plaintext")
    assert "stored in plain text" in stack.refused()
    stack.pulumi("config", "set", "tollbook:analyticsToken", "MARKER3", "--secret")
    said = stack.up("--diff")

    exported = stack.pulumi("stack", "export")
    pickles = re.findall(r'"__provider": "([^"]+)"', exported)
    assert pickles
    assert "MARKER" not in said + exported + str([base64.b64decode(each) for each in pickles])
    assert stack.worker.bindings["ANALYTICS_TOKEN"]["text"] == "MARKER3"

    # The new price reaches the ledger, and then D1 fails.
    original = stack.outputs()["catalogVersion"]
    sandbox.clock.advance(HOUR)
    stack.write(openai=DEARER)
    sandbox.faults.fail(lambda request: b"DELETE FROM releases" in request.body, times=None)
    assert "D1 answered 500" in stack.refused()
    sandbox.faults.clear()

    sandbox.clock.advance(60)
    stack.write(openai=MODELS)
    sandbox.stripe.revoke_key("sk_test_MARKER1")
    stack.env["STRIPE_API_KEY"] = "sk_test_rotated"
    stack.up()
    assert stack.worker.bindings["STRIPE_API_KEY"]["text"] == "sk_test_rotated"
    versions = [row["version"] for row in stack.ledger("SELECT * FROM releases ORDER BY 1")]
    assert [version == original for version in versions] == [True, False, True]


def test_up_turns_on_automatic_tax_for_those_who_subscribed_before(project, sandbox):
    stack, stripe = project("rate_card"), sandbox.stripe
    stack.up()
    customer, _ = stack.subscribe("acme"), stack.subscribe("nowhere")
    stripe.call("POST", f"/v1/customers/{customer}", {"address": {"country": "DE"}})
    stack.configure(automaticTax=True)
    assert "Stripe Tax is not active" in stack.refused()
    stripe.set_up_tax("DE")
    assert "still without automatic tax: 1" in stack.up()
    assert main(["credit", "grant", "acme", "4", "--id", "pack"]) == 0
    (grant,) = stripe.objects("billing.credit_grant")
    scope = grant["applicability_config"]["scope"]
    assert [card["id"] for card in scope["rate_cards"]] == [stack.outputs()["rateCardId"]]
    sandbox.clock.advance(HOUR)
    sandbox.analytics.write("acme", "openai", "large", MILLION)
    sandbox.clock.advance(HOUR)
    stack.report()
    assert invoiced(stack, customer) == 714  # $10 less $4 of credit, and 19%
