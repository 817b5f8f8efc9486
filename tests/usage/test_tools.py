import json
from pathlib import Path

import pytest

from tests.usage.support import DAY, FORMS, as_csv, row

USAGE = {"input_tokens": 1_000_000, "output_tokens": 0}  # $2.50
SEARCH = {"type": "web_search_call", "status": "completed", "action": {"type": "search"}}
OUTPUT = [
    SEARCH,
    {"type": "web_search_call"},
    SEARCH | {"action": {"type": "open_page"}},
    SEARCH | {"status": "failed"},
    {"type": "image_generation_call"},
    {"type": "message", "content": [{"text": "web_search_call"}]},
]
ANSWER = {"usage": USAGE, "output": OUTPUT}
LITELLM = {"startTime": DAY, "call_type": "aresponses", "model": "gpt-4o", "team_id": "a"}


@pytest.fixture(autouse=True)
def priced_searches(rates):
    file = Path("rates/openai.yaml")
    counts = "    counts: {web_search: 10 per 1K}\n"
    file.write_text(file.read_text().replace("  gpt-4o:\n", f"  gpt-4o:\n{counts}"))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("logged", "root"),
    [
        (row(**ANSWER), ""),
        (row(usage=USAGE, output=json.dumps(OUTPUT)), ""),
        (row(response=ANSWER), "response."),
        (LITELLM | {"response": ANSWER}, "response."),
    ],
)
def test_searches_in_an_answer_are_billed(quote, form, logged, root):
    priced = quote(form([logged]))
    assert priced.dollars == "2.52"
    assert priced.notes("unused_column") == {f"{root}output.image_generation_call": "1"}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("cells", "dollars"),
    [
        ({"tool_usage": {"web_search": {"num_requests": 1}}}, "2.51"),
        ({"tool_usage": {"web_search": {"num_requests": 0}}}, "2.5"),
        ({"webSearches": 5}, "2.55"),
        ({"webSearches": None}, "2.52"),
        ({"usage": USAGE | {"server_tool_use": {"web_search_requests": 3}}}, "2.53"),
    ],
)
def test_a_stated_count_comes_first(quote, form, cells, dollars):
    assert quote(form([row(**ANSWER | cells)])).dollars == dollars


def test_a_chosen_block_has_its_answer_beside_it(quote):
    assert quote([row(body=ANSWER)], "--column", "body.usage=usage").dollars == "2.52"


def test_file_searches_are_counted(quote):
    priced = quote([row(usage=USAGE, output=[{"type": "file_search_call"}])])
    assert priced.notes("unpriced") == {"storage_search": "1"}


def test_geminis_searches_are_named(quote):
    candidates = [{"groundingMetadata": {"webSearchQueries": ["a", "b"]}}]
    logged = row("google/flash", usageMetadata={"promptTokenCount": 1}, candidates=candidates)
    for content in ([logged], as_csv([logged])):
        assert quote(content).notes("unused_column") == {"candidates.webSearchQueries": "2"}


def test_a_span_does_not_repeat_its_generations_searches(quote):
    span = {"start_time": DAY, "usage_details": {}, "output": OUTPUT, "user_id": "a"}
    generation = span | {"model": "gpt-4o", "usage_details": {"input": 1_000_000}}
    priced = quote([span, generation])
    assert (priced.dollars, priced.held) == ("2.52", [])
