import json

import pytest

from tests.stack.rates import PLAN
from tollbook.sandbox.cloudflare.account import API_TOKEN, Worker


@pytest.fixture
def doctor(config, tollbook):
    def run(code=0):
        checks = tollbook("doctor", "--json", code=code)["checks"]
        return {each["check"]: f"{each['status']}: {each['message']}" for each in checks}

    return run


def test_before_the_first_up_it_passes_and_writes_nothing(sandbox, doctor):
    sandbox.analytics.write("acme", "openai", "large", 8, 5)
    found = doctor()
    assert found["ledger"].startswith("skipped")
    assert (
        found["columns"]
        == "ok: Data points in the last 7 days: 1. None of them has compute (double3)."
    )
    assert found["models"].startswith("ok")
    assert {entry.method for entry in sandbox.stripe.log} == {"GET"}
    assert not sandbox.cloudflare.databases


def test_with_no_keys_it_says_which_to_set(config, tollbook, monkeypatch):
    for name in ("STRIPE_API_KEY", "CLOUDFLARE_API_TOKEN"):
        monkeypatch.delenv(name)
    said = tollbook("doctor", code=1)
    for words in ("STRIPE_API_KEY", "CLOUDFLARE_API_TOKEN", "2 of 3 checks failed"):
        assert words in said


def test_an_account_without_the_preview_is_pointed_to_prepriced(sandbox, doctor, tmp_path):
    sandbox.stripe.preview = False
    assert "billing: prepriced" in doctor(code=1)["stripe plan"]
    (tmp_path / "rates/plan.yaml").write_text(f"{PLAN}billing: prepriced\n")
    assert doctor()["stripe plan"].startswith("ok")


def test_stripe_keys_that_will_not_do(sandbox, config, doctor):
    key = sandbox.env["STRIPE_API_KEY"]
    sandbox.stripe.restrict_key(key, {"*": "read", "meters": "none", "invoices": "none"})
    assert "may not read meters, invoices" in doctor(code=1)["stripe permissions"]
    sandbox.stripe.revoke_key(key)
    assert "does not accept the key" in doctor(code=1)["stripe key"]
    config["tollbook:stripeApiKey"] = "sk_live_MARKER"
    assert "this stack is not live" in doctor(code=1)["stripe key"]


@pytest.mark.parametrize(
    ("lacking", "check", "named"),
    [
        ("D1 Write", "cloudflare token", "D1: Edit"),
        ("Workers R2 Storage Write", "cloudflare token", "Workers R2 Storage: Edit"),
        ("Account Analytics Read", "dataset", "Account Analytics: Read"),
    ],
)
def test_a_missing_cloudflare_permission_is_named(sandbox, config, doctor, lacking, check, named):
    config["tollbook:archiveAfterDays"] = "90"
    sandbox.cloudflare.tokens[API_TOKEN].remove(lacking)
    assert named in doctor(code=1)[check]


def test_a_wrong_dataset_or_column_map(sandbox, config, doctor):
    sandbox.analytics.write("acme", "openai", "large", 8, 5)
    config["tollbook:dataset"] = "usage"
    assert "This account has: ai_usage" in doctor()["dataset"]
    del config["tollbook:dataset"]
    config["tollbook:columns"] = json.dumps({"model": "blob9"})
    assert "model (blob9)" in doctor(code=1)["columns"]
    config["tollbook:columns"] = json.dumps({"model": "blob1", "provider": "blob2"})
    assert "wrong way round" in doctor(code=1)["models"]


def test_a_deployed_stack_is_compared_with_its_settings(sandbox, deploy, config, doctor):
    deploy()
    assert "The Worker is missing" in doctor(code=1)["cron"]
    worker = sandbox.cloudflare.workers["tollbook-dev"] = Worker(
        {"id": "1", "name": "tollbook-dev"}
    )
    assert "runs at no time" in doctor(code=1)["cron"]
    worker.schedules = ["5,20,35,50 * * * *"]
    assert doctor()["ledger"].startswith("ok")
    config["tollbook:accounts"] = json.dumps({"table": "teams"})
    found = doctor(code=1)
    assert "Changed since the last `pulumi up`: tollbook:accounts" in found["ledger"]
    assert "no such table" in found["accounts table"]


def test_selling_packs_needs_a_key_that_reads_charges(sandbox, doctor, tmp_path):
    sandbox.stripe.restrict_key(sandbox.env["STRIPE_API_KEY"], {"*": "write", "charges": "none"})
    assert doctor()["stripe permissions"].startswith("ok")
    (tmp_path / "rates/plan.yaml").write_text(PLAN + "packs: {starter: {price: 100}}\n")
    assert "may not read charges" in doctor(code=1)["stripe permissions"]
