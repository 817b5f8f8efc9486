"""What the envelopes of a JSON file say about rows that are not in it, or were not read."""

import re
from collections.abc import Iterable
from typing import Any

_HOLDERS = ("meta", "metadata", "resultinfo", "pagination", "paging", "pageinfo", "links")
_FLAGS = ("hasmore", "hasnextpage")
_TOKENS = ("nextpage", "nextpagetoken", "nexttoken", "nextcursor", "next", "cursor")
_WHOLE = re.compile("[0-9]{1,18}")


class Pages:
    """Pages may follow each other in one file, so the last one says whether any are missing."""

    def __init__(self) -> None:
        self.missing = ""  # the key that shows it
        self.other_lists: dict[str, str] = {}  # a list of rows -> the one that was read instead
        self._numbers: set[int] = set()

    def start(self) -> None:
        """Another answer follows. The last one may say nothing at all about pages."""
        self.missing = ""

    def see(self, envelope: Iterable[tuple[str, Any]]) -> None:
        said: dict[str, tuple[str, Any]] = {}
        for key, value in envelope:
            held = isinstance(value, tuple) and _plain(key) in _HOLDERS
            said |= {_plain(k): (k, v) for k, v in (value if held else [(key, value)])}
        numbers = {k: int(v) for k, (_, v) in said.items() if _WHOLE.fullmatch(_text(v))}
        if flag := next((said[key] for key in _FLAGS if key in said), None):
            self.missing = flag[0] if flag[1] is True else ""
        elif "page" in numbers and (total := _total(numbers)):
            self._numbers.add(numbers["page"])
            self.missing = said[total[0]][0] if len(self._numbers) < total[1] else ""
        elif tokens := [said[key] for key in _TOKENS if key in said]:
            self.missing = next((key for key, value in tokens if _text(value)), "")


def _total(numbers: dict[str, int]) -> tuple[str, int] | None:
    """The key that says how many pages there are, and how many."""
    if "totalpages" in numbers:
        return "totalpages", numbers["totalpages"]
    if "totalcount" in numbers and numbers.get("perpage"):
        return "totalcount", -(-numbers["totalcount"] // numbers["perpage"])
    return None


def _plain(key: str) -> str:
    return key.lower().replace("_", "")


def _text(value: object) -> str:
    return value if isinstance(value, str) else ""
