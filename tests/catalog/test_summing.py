import random
from datetime import timedelta
from decimal import Decimal

import pytest

from tests.catalog.support import NOW, catalog, request
from tollbook.catalog import pricing, summing
from tollbook.catalog.pricing import price_usage

TOKENS = "input: {0} per token, cached_input: 1 per token, output: {0} per token"
BANDED = f"{TOKENS.format(2)}, long_context: {{above: 1K tokens, {TOKENS.format(3)}}}"
RATES = catalog(f"""
    inclusive: {{{BANDED}, aliases: [alias]}}
    apart: {{{BANDED}, input_includes_cached: false}}
    counted: {{tokens: 1 per token, requests: 5 per request, features: {{x: 1 per request}}}}
    spoken: {{audio: {{price: 1 per second, block: 15 seconds}}}}
""")


@pytest.mark.parametrize("most", [7, 100_000])
def test_totals_are_billed_and_held_as_their_requests_are(monkeypatch, most):
    monkeypatch.setattr(summing, "_MOST_TOTALS", most)
    pick = random.Random(17).choice
    sizes = [0, 0, 0, 1, 333, 334, 500, 1000, 1001]
    rows = [
        request(
            pick(["inclusive", "alias", "apart", "counted", "spoken", "unknown"]),
            pick("ab"),
            NOW + timedelta(hours=pick([0, 24 * 11 - 1, 24 * 11])),
            input_tokens=pick(sizes),
            output_tokens=pick(sizes),
            cached_input_tokens=pick([0, pick(sizes)]),
            cache_write_tokens=pick([0, pick(sizes)]),
            audio_seconds=Decimal(pick([0, 0, 0, 1])),
            features=pick([(), (), ("x",)]),
            status=pick(["", "", "error"]),
            requests=pick([1, 1, 1, 0, 3]),
            long=pick([None, None, None, True, False]),
        )
        for _ in range(6000)
    ]
    summed = list(summing.totals(RATES, rows))
    assert len(summed) < len(rows) or most == 7
    mine = price_usage(RATES, rows)
    monkeypatch.setattr(pricing, "totals", lambda _, rows: rows)
    theirs = price_usage(RATES, rows)
    assert (mine.lines, mine.invoices) == (theirs.lines, theirs.invoices)
    assert (mine.requests, mine.failed) == (theirs.requests, theirs.failed)
    assert mine.unpriced == theirs.unpriced
