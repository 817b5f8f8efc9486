"""The business in `sandbox-1-*.pickle.gz`, which commit 29f54a6 billed until 15 November.

It made them with `python -m tests.stored.mid_month`. They never change.
"""

import gzip
import os
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from tests.books.office import MODES, Office, data
from tests.reporter.world import HOUR, at
from tollbook.sandbox import Sandbox

PLAN = "allowance: 1"
MODELS = """
  chat: {tokens: 0.01 per token}
  tiered:
    aliases: [%s]
    tokens: {graduated: [{up_to: 100 tokens, price: free}, {price: 0.02 per token}]}
  bulk:
    tokens: {volume: [{up_to: 1000 tokens, price: %s per token}, {price: %s per token}]}
"""
BEFORE, AFTER = ("0.01", "0.005"), ("0.02", "0.01")


def bill(office):
    office.archive_to_r2()
    office.deploy(MODELS % ("", *BEFORE), PLAN, archive_after_days=45).subscribe("a")
    office.use("a", "tiered", 300)
    office.use("a", "mystery", 50)
    office.until("2026-08-31T12:00")
    office.until("2026-10-30")
    data("credit", "grant", "a", "5", "--id", "pack")
    for tokens in 1000, 200:
        office.use("a", "chat", tokens)
        office.catch_up(HOUR)
    late = at("2026-10-31T23:50")
    office.use("a", "chat", 30, timestamp=late, visible_at=late + 3 * HOUR)
    office.until("2026-11-01T00:05")
    office.until("2026-11-02T01:00")
    first, second = office.charges()[:2]
    data("adjust", second, "--reason", "duplicate", "--yes")
    data("adjust", first, "--quantity", "400", "--reason", "metering_error", "--yes")
    office.use("a", "bulk", 900)
    office.until("2026-11-15T06:00")
    office.deploy(MODELS % ("", *AFTER), PLAN)
    office.use("a", "bulk", 200)
    office.use("a", "tiered", 60)
    office.catch_up(HOUR)
    office.use("a", "chat", 7)
    office.faults.fail("POST /v2/billing/meter_events", 429, times=None)
    office.run(ok=False)


if __name__ == "__main__":
    for mode in MODES:
        with tempfile.TemporaryDirectory() as folder:
            with Sandbox(Path(folder), now=datetime(2026, 8, 1, tzinfo=UTC)) as box:
                os.environ.update(box.env)
                bill(Office(box, mode, "2026-08-30"))
            (state,) = Path(folder).glob("*.pickle")
            stored = Path(__file__).with_name(f"sandbox-1-{mode}.pickle.gz")
            stored.write_bytes(gzip.compress(state.read_bytes(), mtime=0))
