"""The calls of a provider's own tools, which an answer lists outside its usage block."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

LISTS = ("output", "candidates")  # of an answer from OpenAI's Responses API, and from Gemini
# Where an answer counts a kind of usage, best first. OpenAI's own count has only billable calls.
COUNTED = {
    "web_search": ("tool_usage.web_search.num_requests", "output.web_search_call"),
    "storage_search": ("output.file_search_call",),
}
# The prices of the others depend on more than their number, so they are only named.
_CALLS = ("web_search_call", "file_search_call", "image_generation_call", "code_interpreter_call")
_READING = ("open_page", "find_in_page", "find")  # listed as web searches, and not charged
_QUERIES = ("webSearchQueries", "web_search_queries")
NAMES = (*_CALLS, *_QUERIES)


def calls(entries: list[Any]) -> tuple[tuple[str, str], ...]:
    """Each tool in a list of `LISTS`, with how often it was used."""
    used = Counter(name for entry in entries for name in _used(_object(entry)))
    return tuple((name, str(count)) for name, count in used.items())


def _used(entry: dict[str, Any]) -> Iterator[str]:
    free = entry.get("status") == "failed" or _object(entry.get("action")).get("type") in _READING
    if entry.get("type") in _CALLS and not free:
        yield entry["type"]
    grounding = _object(entry.get("groundingMetadata") or entry.get("grounding_metadata"))
    for name in _QUERIES:
        if isinstance(queries := grounding.get(name), list):
            yield from [name] * len(queries)


def _object(value: object) -> dict[str, Any]:
    return dict(value) if isinstance(value, tuple) else {}
