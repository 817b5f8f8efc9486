"""An export is still known without one of its telling columns."""

import pytest

from tests.usage.support import DAY, as_csv

GPT = {"model": "gpt-4o"}
OPENAI = {"start_time": DAY, "start_time_iso": DAY, "api_key_id": "k", "num_model_requests": 100}
CLOUDFLARE = {"created_at": DAY, "path": "chat", "step": 0, "success": True, "cached": False}
EXPORTS = {
    "openai": OPENAI | {"model": "gpt-5.4", "input_tokens": 1_000_000},
    "cloudflare-ai-gateway": CLOUDFLARE | GPT | {"tokens_in": 1_000_000},
    "litellm": {"endTime": DAY, "startTime": DAY, "call_type": "completion", **GPT}
    | {"custom_llm_provider": "openai", "prompt_tokens": 1_000_000},
    "helicone": {"request_created_at": DAY, "response_created_at": DAY, **GPT}
    | {"response_status": 200, "prompt_tokens": 1_000_000},
    "anthropic": {"usage_date_utc": DAY, "model_version": "sonnet"}
    | {"usage_input_tokens_no_cache": 0, "usage_output_tokens": 1_000_000},
}


@pytest.mark.parametrize(
    ("layout", "dropped"),
    [
        ("openai", "start_time"),
        ("openai", "num_model_requests"),
        ("cloudflare-ai-gateway", "success"),
        ("cloudflare-ai-gateway", "cached"),
        ("litellm", "startTime"),
        ("helicone", "request_created_at"),
        ("anthropic", "usage_input_tokens_no_cache"),
    ],
)
def test_it_costs_the_same(quote, layout, dropped):
    priced = quote(as_csv([{k: v for k, v in EXPORTS[layout].items() if k != dropped}]))
    assert priced.data["source"]["layout"] == layout
    assert priced.dollars == ("15" if layout == "anthropic" else "2.5")
