from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.catalog.support import catalog, request
from tollbook.catalog.pricing import price_usage
from tollbook.demo.gateway import requests_in
from tollbook.errors import TollbookError

TOKENS = "input: {0} per token, cached_input: 1 per token, output: {0} per token"
BANDED = f"{TOKENS.format(2)}, long_context: {{above: 1K tokens, {TOKENS.format(3)}}}"
RATES = catalog(f"""
    inclusive: {{{BANDED}}}
    apart: {{{BANDED}, input_includes_cached: false}}
    counted: {{tokens: 1 per token, requests: 5 per request, compute: 1 per second}}
""")
counts = st.integers(0, 20_000)


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(RATES.models),
    counts,
    counts,
    st.integers(1, 30),
    st.sampled_from([None, False]),
)
def test_a_total_is_replayed_as_requests_that_are_billed_the_same(model, fresh, read, n, long):
    counted = {"input_tokens": fresh + read, "cached_input_tokens": read, "output_tokens": 77}
    total = request(model.id, **counted, compute_seconds=Decimal("1.5"), requests=n, long=long)
    pieces = requests_in(total, RATES)
    assert {(piece.requests, piece.long) for piece in pieces} == {(1, None)}
    assert price_usage(RATES, pieces).lines == price_usage(RATES, [total]).lines


def test_a_total_too_large_to_replay():
    with pytest.raises(TollbookError, match="stands for 1,000,000,000 requests"):
        requests_in(request("counted", requests=10**9), RATES)


@pytest.mark.parametrize("requests", [7, 3])
def test_a_total_with_details_is_cut_into_sound_requests_with_the_same_bill(requests):
    rates = catalog("""
        m:
          tokens: 1 per token
          cached_input: 0.5 per token
          input_audio: 9 per token
          cached_audio: 2 per token
          counts: {search: 1 each}
          long_context:
            - {above: 200, tokens: 2 per token, cached_input: 1 per token}
            - {above: 900, tokens: 3 per token, cached_input: 2 per token}
    """)
    more = ("input_audio", 601), ("cached_audio", 403), ("search", 5)
    total = request(input_tokens=1000, cached_input_tokens=802, requests=requests, more=more)
    pieces = requests_in(total, rates)
    assert len(pieces) > 1
    assert price_usage(rates, pieces).lines == price_usage(rates, [total]).lines
