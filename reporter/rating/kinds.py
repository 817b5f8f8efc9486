"""Every kind of usage that rates can price. A new kind is a new entry in `KINDS`.

Anything else that has a price is a *count*, such as searches, under a name of the user's choice.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple


class Kind(NamedTuple):
    name: str  # of its price, its column and its part
    meaning: str
    within: tuple[str, ...] = ()  # the kinds whose counts include it
    cache: bool = False
    premium: bool = False  # providers charge more for it, so without a price it is held
    unit: str = "token"


_TABLE = (
    Kind("input", "input tokens"),
    Kind("output", "output tokens"),
    Kind("cached_input", "tokens read from a prompt cache", ("input",), cache=True),
    Kind("cache_write", "tokens written to a prompt cache", ("input",), cache=True),
    Kind("cache_write_1h", "tokens written to a one-hour cache", ("cache_write",), True, True),
    Kind("cache_write_12h", "tokens written to a twelve-hour cache", ("cache_write",), True, True),
    Kind("reasoning", "reasoning tokens", ("output",)),
    Kind("input_audio", "input audio tokens", ("input",), premium=True),
    Kind("input_image", "input image tokens", ("input",)),
    Kind("input_video", "input video tokens", ("input",)),
    Kind("output_audio", "output audio tokens", ("output",), premium=True),
    Kind("output_image", "output image tokens", ("output",), premium=True),
    Kind("output_video", "output video tokens", ("output",), premium=True),
    Kind("cached_audio", "cached audio tokens", ("cached_input", "input_audio"), True, True),
    Kind("cached_image", "cached image tokens", ("cached_input", "input_image"), cache=True),
    Kind("compute", "hardware time", unit="millisecond"),
    Kind("audio", "audio time", unit="millisecond"),
    Kind("characters", "characters", unit="character"),
)

KINDS = {kind.name: kind for kind in _TABLE}
TOKENS = tuple(kind.name for kind in _TABLE if kind.unit == "token")
CACHED = ("cached_input", "cache_write")
# Every context band has its own price for each of these. The other tokens are details of them.
BASIC = ("input", "output", *CACHED)
DETAILS = tuple(name for name in TOKENS if name not in BASIC)
INPUT_MEDIA = tuple(name for name in DETAILS if KINDS[name].within == ("input",))


def _wholes(name: str) -> tuple[str, ...]:
    direct = KINDS[name].within
    return tuple(dict.fromkeys([*direct, *(far for near in direct for far in _wholes(near))]))


# All that include a kind, nearest first. Each kind stands after its wholes in the table.
WHOLES = {name: _wholes(name) for name in KINDS}


def _cache_in(whole: str) -> tuple[str, ...]:
    """What a log leaves out of this count where it keeps the cache apart."""
    return () if KINDS[whole].cache else tuple(n for n in _inside(whole) if KINDS[n].cache)


def _inside(whole: str) -> list[str]:
    return [kind.name for kind in _TABLE if whole in kind.within]


CACHE_IN = {name: cache for name in TOKENS if (cache := _cache_in(name))}


def billed_as(name: str, ordinary: bool) -> tuple[str, ...]:
    """The prices that can bill a kind, best first. `ordinary`: premium tokens are not held."""
    if name not in KINDS or (KINDS[name].premium and not ordinary):
        return (name,)
    return (name, *WHOLES[name])


_PART = re.compile(r"(.*?)(_long([2-9]|[1-9][0-9])?)?(?:@([^+]*))?(?:\+(.*))?", re.DOTALL)


class Part(NamedTuple):
    """The name of a part or a measure, such as `input_long2@batch` or `audio+diarization`."""

    kind: str  # or a count, `requests` or `tokens`
    band: int = 0  # how many context thresholds the request is above
    variant: str = ""
    feature: str = ""

    @staticmethod
    @lru_cache(maxsize=4096)
    def of(name: str) -> "Part":
        match = _PART.fullmatch(name)
        assert match
        band = int(match[3] or 1) if match[2] else 0
        return Part(match[1], band, match[4] or "", match[5] or "")

    @property
    def name(self) -> str:
        band = f"_long{self.band if self.band > 1 else ''}" if self.band else ""
        variant, feature = self.variant and f"@{self.variant}", self.feature and f"+{self.feature}"
        return self.kind + band + variant + feature

    @property
    def counted(self) -> bool:
        return self.kind not in KINDS and self.kind not in ("tokens", "requests")


class Validity(IntEnum):
    """What a source finds of each request, before it adds them up."""

    SOUND = 0
    SENSELESS = 1  # a number is negative, not finite, absurd, or more than the one that includes it
    OVERCACHED = 2  # more cached tokens than input: sound only where the two are logged apart
    OVERLAPPING = 3  # some audio, images or video must have been cached, and it does not say which


class Check(NamedTuple):
    """A request has this validity if its `parts` add up to more than its `wholes`."""

    validity: Validity
    parts: tuple[str, ...]
    wholes: tuple[str, ...]


def checks(logged: Collection[str]) -> Iterator[Check]:
    """Those that these columns call for. The first that a request fails gives its validity."""
    for check in _CHECKS:
        parts, wholes = (tuple(n for n in names if n in logged) for names in check[1:])
        both = {*parts} & {*CACHED} and {*parts} & {*INPUT_MEDIA}
        if parts and check.wholes[0] in logged and (both or check is not _CHECKS[-1]):
            yield Check(check.validity, parts, wholes)


def failed_check(request: Mapping[str, Decimal]) -> Check | None:
    """The same for one request whose numbers are at hand. Zeros may be left out."""
    for check in _checks_of(frozenset(request)):
        parts, wholes = (sum(request.get(n, 0) for n in names) for names in check[1:])
        if parts > wholes:
            return check
    return None


@lru_cache(maxsize=256)
def _checks_of(given: frozenset[str]) -> tuple[Check, ...]:
    return tuple(checks(given.union(*(WHOLES.get(name, ()) for name in given))))


_CHECKS = (
    *(
        Check(Validity.SENSELESS, tuple(n for n in _inside(w) if n not in _cache_in(w)), (w,))
        for w in TOKENS
    ),
    *(Check(Validity.OVERCACHED, cache, (whole,)) for whole, cache in CACHE_IN.items()),
    Check(
        Validity.OVERLAPPING,
        tuple(_inside("input")),
        ("input", *(name for medium in INPUT_MEDIA for name in _cache_in(medium))),
    ),
)
