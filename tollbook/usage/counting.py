"""From what a source counted to tollbook's counts, in which input and output include their parts.

A convention is the set of kinds that a source leaves out of the count that they are part of.
"""

from functools import lru_cache
from typing import Any, NamedTuple

from reporter.rating.kinds import CACHE_IN, INPUT_MEDIA
from tollbook.usage.kinds import CACHE, KINDS, SPELLINGS
from tollbook.usage.tables import bare

Counts = dict[str, Any]  # by kind: whole numbers, or seconds as Decimal. Zeros are left out
Convention = frozenset[str]

INCLUSIVE: Convention = frozenset()
BUCKETS: Convention = frozenset(name for name, kind in KINDS.items() if kind.within)

# Names that mean a count only inside a usage block. In a log, `input` may be the prompt.
_IN_BLOCKS = {
    "input": "input",
    "output": "output",
    "total": "total",
    "cacheread": "cached_input",
    "cachewrite": "cache_write",
    "reasoning": "reasoning",
    "inputaudio": "input_audio",
    "outputaudio": "output_audio",
    "seconds": "audio",
    "billedunitsinputtokens": "input",
    "billedunitsoutputtokens": "output",
}
_ADDS_CACHE = ("cachereadinput", "cachecreation", "cachewriteinput")  # Anthropic and Bedrock
_BUCKET_KEYS = frozenset({"input", "output", "cacheread", "cachewrite"})  # as in Langfuse
_WHOLES = ("cache_write", "cached_input", "output", "input")  # each before what it is part of


class Settled(NamedTuple):
    counts: Counts
    inclusive: bool  # whether `input` is known to include the cache; if not, the rates say
    added: tuple[str, ...]  # parts that the numbers showed to be left out of their whole
    unexplained: int  # how many more tokens the source's total has; negative if it has fewer


def kind_in_block(key: str) -> str | None:
    return SPELLINGS.get(bare(key)) or _IN_BLOCKS.get(bare(key))


@lru_cache(maxsize=1024)
def block_convention(counted: tuple[str, ...]) -> Convention:
    """From the keys of a usage block that are not zero.

    Providers are told apart by their keys, since a gateway may answer in another's format.
    """
    names = [bare(key) for key in counted]
    if not _BUCKET_KEYS.isdisjoint(names):
        return BUCKETS
    adds_cache = "prompttokens" not in names and any(n.startswith(_ADDS_CACHE) for n in names)
    return CACHE if adds_cache else INCLUSIVE


def settle(
    given: Counts, convention: Convention | None, *, media_uncached: bool = False
) -> Settled:
    """With no convention, the cache is left as it was logged."""
    counts = dict(given)
    if counts.keys() <= {"input", "output"}:
        return Settled(counts, convention is not None, (), 0)
    if "uncached_input" in counts and "input" not in counts:
        counts["input"], convention = counts["uncached_input"], CACHE | (convention or INCLUSIVE)
    apart = convention or INCLUSIVE
    added = []
    for whole in _WHOLES:
        parts = [name for name in counts if KINDS[name].within == whole]
        outside = [name for name in parts if name in apart or KINDS[name].apart]
        inside = [name for name in parts if name not in outside and name not in CACHE]
        if whole in counts:
            added += (larger := [name for name in inside if counts[name] > counts[whole]])
        else:
            larger = inside
        if more := sum(counts[name] for name in (*outside, *larger)):
            counts[whole] = counts.get(whole, 0) + more
    for medium in INPUT_MEDIA:
        cached = sum(counts.get(name, 0) for name in CACHE_IN.get(medium, ()))
        left_out = media_uncached or apart >= CACHE or cached > counts.get(medium, 0)
        if cached and convention is not None and left_out:
            counts[medium] = counts.get(medium, 0) + cached
    if "total" not in counts:
        return Settled(counts, convention is not None, tuple(added), 0)

    # A total that is larger by exactly some parts shows that they were logged apart.
    gap = counts["total"] - counts.get("input", 0) - counts.get("output", 0)
    reasoning = 0 if "reasoning" in (*apart, *added) else counts.get("reasoning", 0)
    cache = 0 if apart >= CACHE else sum(counts.get(name, 0) for name in CACHE)
    if reasoning and gap in (reasoning, reasoning + cache):
        counts["output"] += reasoning
        gap -= reasoning
        added.append("reasoning")
    if cache and gap == cache:
        gap = 0
        added += [name for name in sorted(CACHE) if name in counts]
        if convention is not None:
            counts["input"] = counts.get("input", 0) + cache
    # Some totals leave out the cache. That is plain only where the input is too small to hold it.
    if not apart or sum(counts.get(name, 0) for name in CACHE) == -gap > given.get("input", 0):
        gap = max(gap, 0)
    return Settled(counts, convention is not None, tuple(added), gap)
