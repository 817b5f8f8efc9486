"""The contract suite as a user runs it: with a key, in real time, against a server."""

import os
import re
import subprocess
import sys
import time
from dataclasses import asdict, fields
from pathlib import Path

from tests.contract.findings import FINDINGS, describe
from tests.contract.test_unknowns import PROBES
from tollbook.sandbox.server import serve
from tollbook.sandbox.stripe import OPPOSITE, StripeEmulator, Switches
from tollbook.sandbox.wire import Clock

ROOT = Path(__file__).parents[2]


class WallClock(Clock):
    def now(self):
        return int(time.time())


def run_suite(emulator, key, selection):
    with serve(emulator) as server:
        settings = {"TOLLBOOK_CONTRACT_KEY": key, "TOLLBOOK_CONTRACT_BASE": server.url}
        return subprocess.run(
            [
                sys.executable,
                "-m",
                "pytest",
                "-p",
                "no:cacheprovider",
                "tests/contract",
                "-k",
                selection,
            ],
            cwd=ROOT,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            timeout=300,
        )


def test_every_switch_has_an_opposite_a_probe_a_finding_and_a_row_in_the_manual():
    names = [each.name for each in fields(Switches)]
    assert [name for name in names if asdict(OPPOSITE)[name] == asdict(Switches())[name]] == []
    assert set(names) == set(PROBES) == set(FINDINGS)
    manual = (ROOT / "docs/stripe-contract.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \|.*\| (\w+) \| (\w+) \|$", manual, re.MULTILINE)
    words = {"True": "yes", "False": "no"}
    assert {name: tuple(values) for name, *values in rows} == {
        name: tuple(
            words.get(text, text)
            for text in (str(getattr(each, name)) for each in (Switches(), OPPOSITE))
        )
        for name in names
    }


def test_it_prints_how_each_unknown_came_out_and_tidies_up():
    emulator = StripeEmulator(WallClock(0), Switches(modify_splits_period=False, grace=7200))
    ran = run_suite(emulator, "sk_test_mine", "modify_splits_period or modify_keeps_id or -grace]")
    assert ran.returncode == 0, ran.stdout
    assert describe("modify_splits_period", False) in ran.stdout
    assert "Does a moved subscription keep its id? yes" in ran.stdout
    assert "Set tollbook:graceMinutes to 120 or less." in ran.stdout
    assert "Warning" not in ran.stdout
    assert {each["status"] for each in emulator.objects("billing.meter")} == {"inactive"}
    for kind in ("rate_card", "pricing_plan"):
        assert {each["active"] for each in emulator.objects(f"v2.billing.{kind}")} == {False}
    assert emulator.objects("test_helpers.test_clock") == []
    assert {each.get("deleted") for each in emulator.objects("customer")} == {True}


def test_an_account_without_the_preview_skips_only_what_needs_it():
    emulator = StripeEmulator(WallClock(0))
    emulator.preview = False
    ran = run_suite(emulator, "sk_test_mine", "modify_keeps_id or -grace] or tiny_price")
    assert "2 passed, 1 skipped" in ran.stdout
    assert "keep its id? no answer" in ran.stdout
    assert "billing: prepriced" in ran.stdout


def test_a_live_key_is_refused_before_any_request():
    emulator = StripeEmulator(WallClock(0))
    ran = run_suite(emulator, "sk_live_mine", "test")
    assert ran.returncode == 2
    assert "is not a test key" in ran.stdout
    assert "sk_live_mine" not in ran.stdout + ran.stderr
    assert emulator.log == []
