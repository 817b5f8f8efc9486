"""What users have stored with a release opens in every later one. The samples never change."""

import asyncio
import base64
import json
import pickle
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from pulumi import dynamic

from reporter.schema import migrate
from tests.reporter.world import HOUR, MODELS, World
from tests.stack.project import Project
from tollbook.cli import main

HERE = Path(__file__).parent
STATES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("state-*.json"))}


def test_rate_files_keep_their_prices_and_their_override(capsys):
    rates, at = str(HERE / "rates-1"), ("--at", "2026-12-21")
    assert main(["check", "--rates", rates, *at, "--json"]) == 0
    items = json.loads(capsys.readouterr().out)["items"]
    assert {f"{item['model']} {item['measure']}": item["unit_amount"] for item in items} == {
        "blended tokens": "0.00044",
        "bulk requests": "0.22",
        "cached input": "0.0003",
        "cached output": "0.0015",
        "cached cached_input": "0.00003",
        "cached cache_write": "0.000375",
        "dated tokens": "0.00011",
        "gpu compute": "0.00012",
        "long tokens": "0.00022",
        "long tokens_long": "0.00044",
        "packs requests": "1100",
        "speech audio": "0.000011",
        "speech audio+diarization": "0.0000022",
        "voice characters": "0",
        "weighted tokens": "0.00022",
        "small tokens": "0.00022",
    }
    assert main(["diff", rates, rates, *at]) == 0


@pytest.mark.parametrize("sample, sums", [("ledger-1.sql", "totals"), ("ledger-2.sql", "tallies")])
def test_a_ledger_opens_whole_and_its_open_rows_are_billed(sandbox, sample, sums):
    world = World(sandbox)
    with closing(sqlite3.connect(":memory:")) as stored:
        stored.executescript((HERE / sample).read_text())
        stored.backup(world.d1.connection)
    tables = ("charges", "readings", "billing_accounts", "releases", "catalogs", sums)
    before = {table: world.d1.query(f"SELECT * FROM {table}") for table in tables}
    asyncio.run(migrate(world.db))
    for table, rows in before.items():
        assert world.d1.query(f"SELECT {', '.join(rows[0])} FROM {table}") == rows
    world.deploy().subscribe("a", record=False)
    world.clock.advance(HOUR)
    world.deploy(MODELS + "  unlisted: {tokens: 0.01 per token}")
    world.use("a", "chat", 50_000)
    world.run()
    pending, held, new = 240, 3000, 50_000
    assert world.billed("a") == [pending + held + new]


@pytest.mark.parametrize("name", STATES)
def test_pickled_providers_still_load(name):
    for pickled in filter(None, STATES[name].values()):
        assert isinstance(pickle.loads(base64.b64decode(pickled)), dynamic.ResourceProvider)


@pytest.mark.engine
@pytest.mark.parametrize("name", STATES)
def test_resources_keep_their_names(sandbox, tmp_path, name):
    project = Project(sandbox, tmp_path, billing=name.rpartition("-")[2])
    project.configure(queue=True, archiveAfterDays=45)
    project.up()
    resources = json.loads(project.pulumi("stack", "export"))["deployment"]["resources"]
    assert {resource["urn"].split("::", 2)[2] for resource in resources} >= STATES[name].keys()
