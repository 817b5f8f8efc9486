"""The stand-in for Cloudflare's provider, under the real engine and the real SDK."""

import contextlib
import json
import signal
import sys
import time
from pathlib import Path

import pytest

from tollbook.sandbox import processes

pytestmark = pytest.mark.engine

PROGRAM = """
import base64, json, os
import pulumi, pulumi_cloudflare as cloudflare

account = os.environ["CLOUDFLARE_ACCOUNT_ID"]
wanted = json.loads(os.environ["WANTED"])
database = cloudflare.D1Database(
    "database", account_id=account, name=wanted["database"], read_replication={"mode": "disabled"},
    opts=pulumi.ResourceOptions(import_=wanted.get("import")),
)
worker = cloudflare.Worker("worker", account_id=account, name="books")
version = cloudflare.WorkerVersion(
    "version", account_id=account, worker_id=worker.id, main_module="a.py",
    compatibility_flags=["python_workers"], limits={"cpu_ms": 300000},
    modules=[{"name": "a.py", "content_type": "text/x-python", "content_base64": "Cg=="}],
    bindings=[
        {"name": "DB", "type": "d1", "id": database.uuid},
        {"name": "KEY", "type": "secret_text", "text": pulumi.Output.secret("a-marked-key")},
    ],
)
deployment = cloudflare.WorkersDeployment(
    "deployment", account_id=account, script_name=worker.name, strategy="percentage",
    versions=[{"version_id": version.id, "percentage": 100}],
)
if "cron" in wanted:
    cloudflare.WorkersCronTrigger(
        "trigger", account_id=account, script_name=worker.name,
        schedules=[{"cron": wanted["cron"]}],
        opts=pulumi.ResourceOptions(depends_on=[deployment]),
    )
"""


def test_resources_behave_as_with_the_real_provider(sandbox, tmp_path):
    (tmp_path / "Pulumi.yaml").write_text("name: example\nruntime: python\n")
    (tmp_path / "__main__.py").write_text(PROGRAM)
    cloudflare = sandbox.cloudflare
    existing = cloudflare.create_database("old")

    def pulumi(command, **wanted):
        env = {"WANTED": json.dumps(wanted)}
        return sandbox.pulumi(*command.split(), cwd=tmp_path, env=env, check=False)

    up = "up --yes --skip-preview"
    assert "already exists" in pulumi(up, database="old").stdout

    adopt = {"import": f"{cloudflare.account_id}/{existing.record['uuid']}"}
    assert pulumi(up, database="old", cron="5 * * * *", **adopt).returncode == 0
    worker = cloudflare.workers["books"]
    assert worker.bindings["DB"]["id"] == existing.record["uuid"]
    assert worker.bindings["KEY"]["text"] == "a-marked-key"
    assert "a-marked-key" not in pulumi("stack export").stdout

    worker.schedules = ["0 0 * * *"]
    drift = json.loads(pulumi("preview --refresh --json", database="old", cron="5 * * * *").stdout)
    assert drift["changeSummary"] == {"same": 6}, "a refresh does not read the schedules"
    assert "limits" not in worker.deployed

    # A new name replaces the database, and with it the version. The trigger is only forgotten.
    assert pulumi(up, database="new").returncode == 0
    assert list(cloudflare.databases) == ["new"]
    assert worker.deployed["number"] == 2
    assert worker.schedules == ["0 0 * * *"]

    assert pulumi("destroy --yes --skip-preview").returncode == 0
    assert (cloudflare.databases, cloudflare.workers) == ({}, {})
    assert {path.name for path in tmp_path.iterdir()} == {"Pulumi.yaml", "__main__.py"}


@pytest.mark.skipif(sys.platform != "linux", reason="it looks for processes in /proc")
def test_plugins_do_not_outlive_a_killed_engine(sandbox, tmp_path):
    (tmp_path / "Pulumi.yaml").write_text("name: example\nruntime: python\n")
    (tmp_path / "__main__.py").write_text(PROGRAM)

    def running():
        mark = f"PULUMI_HOME={sandbox.env['PULUMI_HOME']}\0".encode()
        found = []
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                found += [process.name] * (mark in (process / "environ").read_bytes())
        return found

    before = []

    def kill(_):
        before.extend(running())
        processes.kill(engine)

    sandbox.faults.hook("POST .*/versions", kill)
    env = {"WANTED": json.dumps({"database": "books"})}
    engine = sandbox.start_pulumi("up", "--yes", "--skip-preview", cwd=tmp_path, env=env)
    assert processes.finish(engine, timeout=300).returncode == -signal.SIGKILL
    assert len(before) >= 3  # the engine, the language host and the provider
    deadline = time.monotonic() + 60
    while running() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert running() == []
