"""The setting, through the real engine and the uploaded Worker."""

import json

import pytest

from tests.books.office import data
from tests.conftest import require
from tests.packs.shop import PACKS
from tests.runtime import project as deployed
from tests.runtime.harness import node_packages, runtime
from tests.stack.project import Project

pytestmark = pytest.mark.engine

KIND, PATH = "v2.core.event_destination", "/v2/core/event_destinations"
URL = "https://tollbook-dev.sandbox.workers.dev/stripe"


@pytest.fixture
def project(sandbox, tmp_path):
    (tmp_path / "project").mkdir()
    made = Project(sandbox, tmp_path / "project", "prepriced")
    made.write(plan=made.plan + PACKS)
    made.configure(webhooks=True, protect=False)
    return made


def test_the_endpoint_is_made_kept_recovered_and_removed(sandbox, project):
    def secret():
        return project.worker.bindings["STRIPE_SIGNING_SECRET"]["text"]

    def cancellation_blocks(name):
        customer = project.subscribe(name)
        project.report()
        sandbox.stripe.cancel(customer)
        assert set(sandbox.push()) == {200}
        sql = f"SELECT blocked FROM balances WHERE organization_id = '{name}'"
        return project.ledger(sql) == [{"blocked": 1}]

    said = project.up("--diff")
    (made,), first = sandbox.stripe.objects(KIND), secret()
    assert project.outputs()["webhookUrl"] == URL
    assert "v1.invoice.paid" in made["enabled_events"]
    assert "v1.invoice.created" not in made["enabled_events"]
    assert cancellation_blocks("a")
    assert sandbox.runner.fetch("POST", URL, {}) == 400
    project.up("--expect-no-changes")

    sandbox.stripe.call("POST", f"{PATH}/{made['id']}/disable")
    said += project.up("--refresh", "--diff")
    assert ([each["status"] for each in sandbox.stripe.objects(KIND)], secret()) == (
        ["enabled"],
        first,
    )
    stored = (each for each in (sandbox.directory / "state").rglob("*") if each.is_file())
    assert [each.name for each in stored if first.encode() in each.read_bytes()] == []
    assert first not in said + "".join(sandbox.runner.log)

    project.lose_state()
    project.up()
    assert (len(sandbox.stripe.objects(KIND)), secret() == first) == (1, False)
    assert cancellation_blocks("b")

    project.configure(protect=False)
    project.up()
    assert sandbox.stripe.objects(KIND) == []
    assert "STRIPE_SIGNING_SECRET" not in project.worker.bindings
    assert not project.worker.record["subdomain"]["enabled"]


@pytest.mark.runtime
def test_a_reload_and_its_refund_under_pyodide(sandbox, project):
    require(node_packages)
    project.up()
    project.subscribe("a")
    data("credit", "reload", "a", "starter", "--below", "5", "--monthly-cap", "100")
    with runtime(sandbox) as worker:
        deployed.start(sandbox, worker)
        sandbox.clock.advance(900)
        assert [line["errors"] for line in worker.cron()["lines"]] == [[]]
        assert worker.query("SELECT balance FROM balances") == [{"balance": "11000"}]
        sandbox.stripe.refund(sandbox.stripe.invoices()[-1]["id"], 5000)
        sent = sandbox.stripe.deliveries()[-1]
        headers = sent.headers(sandbox.clock.now())
        refused = worker.post(sent.url, headers, sent.body.replace(b"evt", b"EVT"))
        assert (refused["status"], refused["queries"]) == (400, 0)
        taken = worker.post(sent.url, headers, sent.body)
        (line,) = taken["lines"]
        assert (taken["status"], line["errors"]) == (200, [])
        assert line["event"] == json.loads(sent.body)["id"]
        assert worker.query("SELECT balance FROM balances") == [{"balance": "5500"}]
