"""From what a source counted to tollbook's counts, in which input and output include their parts.

A convention is the set of kinds that a source leaves out of the count that they are part of.
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations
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
_BUCKET_STARTS = ("inputmodality", "inputtexttokens")  # which can leave `input` itself at zero
_ALL_WRITES = frozenset({"cachecreationinputtokens", "cachewriteinputtokens"})  # of any lifetime
_ALWAYS_APART = frozenset(name for name, kind in KINDS.items() if kind.apart)
_CACHE_PARTS = {w: frozenset(n for n, kind in KINDS.items() if kind.within == w) for w in CACHE}
# The parts that sources differ about, so that a total can settle where they were counted.
_DOUBTFUL = ("reasoning", "thoughts", "cached_input", "cache_write", "tool_input")
_WHOLES = ("cache_write", "cached_input", "output", "input")  # each before what it is part of


class Settled(NamedTuple):
    counts: Counts
    inclusive: bool  # whether `input` is known to include the cache; if not, the rates say
    added: tuple[str, ...] = ()  # parts that the numbers showed to be left out of their whole
    included: tuple[str, ...] = ()  # parts that they showed to be in it, against the convention
    unexplained: int = 0  # how many more tokens the source's total has; negative if it has fewer


def kind_in_block(key: str) -> str | None:
    return SPELLINGS.get(bare(key)) or _IN_BLOCKS.get(bare(key))


def is_chat(keys: Iterable[str]) -> bool:
    """Whether a block is in the format of OpenAI's chat, into which gateways translate others."""
    return "prompttokens" in map(bare, keys)


@lru_cache(maxsize=1024)
def block_convention(counted: tuple[str, ...]) -> Convention:
    """From the keys of a usage block that are not zero.

    Providers are told apart by their keys, since a gateway may answer in another's format.
    """
    names = [bare(key) for key in counted]
    emptied = "input" not in map(kind_in_block, counted)
    if _BUCKET_KEYS & {*names} or (emptied and any(n.startswith(_BUCKET_STARTS) for n in names)):
        return BUCKETS if _ALL_WRITES.isdisjoint(names) else BUCKETS - _CACHE_PARTS["cache_write"]
    adds_cache = not is_chat(counted) and any(n.startswith(_ADDS_CACHE) for n in names)
    return CACHE if adds_cache else INCLUSIVE


def settle(
    given: Counts, convention: Convention | None, *, media_uncached: bool = False
) -> Settled:
    """With no convention, the cache is left as it was logged."""
    counts = dict(given)
    if counts.keys() <= {"input", "output"}:
        return Settled(counts, convention is not None)
    if "uncached_input" in counts and "input" not in counts:
        counts["input"], convention = counts["uncached_input"], CACHE | (convention or INCLUSIVE)
    apart = (convention or INCLUSIVE) | _ALWAYS_APART
    restated = 0
    for whole, parts in _CACHE_PARTS.items():
        # A count that equals its parts together is their sum, and not one more bucket beside them.
        if (inside := sum(counts.get(name, 0) for name in parts)) == counts.get(whole):
            apart -= parts
        restated += inside * (apart >= CACHE and apart.isdisjoint(parts))
    added = _add_parts(counts, apart)
    for name in [name for name in counts if KINDS[name].counts_as]:
        counts[KINDS[name].counts_as] = counts.get(KINDS[name].counts_as, 0) + counts.pop(name)
    for medium in INPUT_MEDIA:
        cached = sum(counts.get(name, 0) for name in CACHE_IN.get(medium, ()))
        left_out = media_uncached or apart >= CACHE or cached > counts.get(medium, 0)
        if cached and convention is not None and left_out:
            counts[medium] = counts.get(medium, 0) + cached
    settled = Settled(counts, convention is not None, added)
    gap = counts["total"] - size(counts) if "total" in counts else 0
    if gap > 0:
        # Langfuse's own total adds up every key, so it has a restated count twice.
        return settled if gap == restated else _raised_to_total(settled, gap, apart)
    settled = _lowered_to_total(settled, -gap, apart, given) if gap else settled
    # Where a convention adds nothing, nothing can be billed twice.
    return settled if convention else settled._replace(unexplained=0)


def _add_parts(counts: Counts, apart: Convention) -> tuple[str, ...]:
    """Makes each whole include its parts. Gives those whose size showed that it did not."""
    added = []
    for whole in _WHOLES:
        parts = [name for name in counts if KINDS[name].within == whole]
        outside = [name for name in parts if name in apart]
        inside = [name for name in parts if name not in outside and name not in CACHE]
        if whole in counts:
            added += (larger := [name for name in inside if counts[name] > counts[whole]])
        else:
            larger = inside
        if more := sum(counts[name] for name in (*outside, *larger)):
            counts[whole] = counts.get(whole, 0) + more
    return tuple(added)


def _raised_to_total(settled: Settled, gap: int, apart: Convention) -> Settled:
    """A total that is larger by exactly some parts shows that they were logged apart."""
    counts = settled.counts
    inside = [n for n in _DOUBTFUL if n in counts and n not in (*apart, *settled.added)]
    found = _adding_up_to(gap, inside, counts)
    for name in found:
        if settled.inclusive or name not in CACHE:
            counts[KINDS[name].within] = counts.get(KINDS[name].within, 0) + counts[name]
    return settled._replace(added=settled.added + found, unexplained=0 if found else gap)


def _lowered_to_total(settled: Settled, gap: int, apart: Convention, given: Counts) -> Settled:
    """A total that is smaller by exactly some parts shows that their wholes had them already.

    The cache as a whole is the exception, because many totals leave it out. That is plain only
    where the input is too small to hold it.
    """
    counts = settled.counts
    if apart >= CACHE and gap == sum(counts.get(name, 0) for name in CACHE):
        return settled._replace(unexplained=0 if gap > given.get("input", 0) else -gap)
    outside = [n for n in _DOUBTFUL if n in counts and n in apart]
    fitting = [n for n in outside if counts[n] <= given.get(KINDS[n].within, 0)]
    found = _adding_up_to(gap, fitting, counts)
    for name in found:
        counts[KINDS[name].within] -= counts[name]
    return settled._replace(included=found, unexplained=0 if found else -gap)


def _adding_up_to(gap: int, names: list[str], counts: Counts) -> tuple[str, ...]:
    """The fewest of these kinds whose counts make the gap, if any do."""
    choices = (some for n in range(len(names)) for some in combinations(names, n + 1))
    return next((some for some in choices if sum(counts[name] for name in some) == gap), ())


def size(counts: Counts) -> Any:
    """Input and output together."""
    return counts.get("input", 0) + counts.get("output", 0)
