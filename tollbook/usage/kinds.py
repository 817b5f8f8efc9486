"""The names under which files count usage.

What rates can price is in `reporter.rating.kinds`. A kind from there needs an entry here only for
other spellings of its name. The rest are counts that only help to work those out.
"""

from dataclasses import dataclass

from reporter.rating import kinds as rated
from tollbook.usage.tables import bare


@dataclass(frozen=True)
class Kind:
    name: str
    spellings: str  # its names in files, exports and usage blocks: the documented one first
    field: str = ""  # of `Usage`, if it has one of its own
    within: str = ""  # the kind whose count includes it, inside tollbook
    apart: bool = False  # sources always leave it out of that count
    counts_as: str = ""  # the kind to whose count it is added, as it has that one's price
    thing: bool = False  # it is counted on its own, as searches are, and is no kind of token
    seconds: bool = False

    @property
    def column(self) -> str:
        return self.spellings.split()[0]


def _modality(medium: str, number: int, priced_as: str = "") -> tuple[Kind, ...]:
    """The tokens of one medium among the input, the cached input, the output and tools' results.

    `number` is Vertex AI's for the medium.
    """
    spellings = {
        "input": "input{M}Tokens {m}_input_tokens prompt_{m}_tokens promptTokensDetails.{m} "
        "prompt_tokens_details.{m}_tokens input_tokens_details.{m}_tokens "
        "input_token_details.{m}_tokens input_tokens_by_modality.{m}",
        "cached_input": "cached{M}Tokens input_cached_{m}_tokens cacheTokensDetails.{m} "
        "input_token_details.cached_tokens_details.{m}_tokens cached_tokens_by_modality.{m} "
        "prompt_tokens_details.cached_tokens_details.{m}_tokens",
        "output": "output{M}Tokens {m}_output_tokens completion_{m}_tokens "
        "candidatesTokensDetails.{m} responseTokensDetails.{m} output_token_details.{m}_tokens "
        "completion_tokens_details.{m}_tokens output_tokens_details.{m}_tokens "
        "output_tokens_by_modality.{m}",
    }
    tools = f"toolUsePromptTokensDetails.{medium} tool_use_tokens_by_modality.{medium}"
    kinds = (
        Kind(
            f"{side}_{medium}",
            f"{names.format(m=medium, M=medium.title())} {side}_modality_{number}",
            within=whole,
            counts_as=priced_as and f"{side}_{priced_as}",
        )
        for whole, names in spellings.items()
        for side in [whole.removesuffix("_input")]
    )
    like = f"input_{priced_as or medium}"
    return (*kinds, Kind(f"tool_{medium}", tools, within="tool_input", counts_as=like))


def _lifetime(span: str) -> Kind:
    """The tokens written to a cache that lasts this long."""
    spellings = (
        "cacheWrite{t}Tokens ephemeral_{t}_input_tokens cache_creation.ephemeral_{t}_input_tokens "
        "usage_input_tokens_cache_write_{t} input_cache_creation_{t} cacheDetails.{t} "
        "input_ephemeral_{t}_input_tokens input_cache_write_{t}_tokens "
        "input_token_details.ephemeral_{t}_input_tokens "
        "input_tokens_details.cache_write_tokens_details.ttl_{t}_tokens "
        "prompt_tokens_details.cache_write_details.write_{t}_tokens "
        "prompt_tokens_details.cache_creation_token_details.ephemeral_{t}_input_tokens"
    )
    return Kind(f"cache_write_{span}", spellings.format(t=span), within="cache_write")


_TABLE = (
    Kind(
        "input",
        "inputTokens promptTokens tokens_in tokens_input tokens_prompt context_tokens "
        "promptTokenCount inputTokenCount total_input_tokens gen_ai.usage.input_tokens",
        "input_tokens",
    ),
    Kind(
        "output",
        "outputTokens completionTokens tokens_out tokens_output tokens_completion generated_tokens "
        "candidatesTokenCount responseTokenCount outputTokenCount generation_token_count "
        "usage_output_tokens total_output_tokens gen_ai.usage.output_tokens",
        "output_tokens",
    ),
    Kind(
        "cached_input",
        "cachedInputTokens cachedTokens cacheReadTokens cacheReadInputTokens tokens_cached "
        "input_cached_tokens input_cached input_cache_read prompt_cache_read_tokens "
        "prompt_cache_hit_tokens usage_input_tokens_cache_read cachedContentTokenCount "
        "cacheReadInputTokenCount prompt_tokens_details.cached_tokens "
        "input_tokens_details.cached_tokens input_token_details.cached_tokens "
        "input_token_details.cache_read inputTokenDetails.cacheReadTokens "
        "gen_ai.usage.cache_read.input_tokens total_cached_tokens cached_prompt_text_tokens "
        "input_tokens_details.cache_read_input_tokens",
        "cached_input_tokens",
        within="input",
    ),
    Kind(
        "cache_write",
        "cacheWriteTokens cacheCreationInputTokens cacheWriteInputTokens cache_creation_tokens "
        "input_cache_write_tokens input_cache_creation prompt_cache_write_tokens "
        "cacheWriteInputTokenCount prompt_tokens_details.cache_write_tokens "
        "prompt_tokens_details.cache_creation_tokens input_tokens_details.cache_write_tokens "
        "input_token_details.cache_creation inputTokenDetails.cacheWriteTokens "
        "gen_ai.usage.cache_creation.input_tokens gen_ai.usage.cache_write.input_tokens "
        "input_cache_write input_cache_creation_tokens",
        "cache_write_tokens",
        within="input",
    ),
    Kind("compute", "computeSeconds", "compute_seconds", seconds=True),
    Kind("audio", "audioSeconds prompt_audio_seconds", "audio_seconds", seconds=True),
    Kind("characters", "characters", "characters"),
    Kind("total", "totalTokens totalTokenCount"),
    Kind(
        "uncached_input",
        "uncachedInputTokens input_uncached_tokens usage_input_tokens_no_cache "
        "prompt_cache_miss_tokens",
    ),
    Kind("tool_input", "toolUsePromptTokenCount total_tool_use_tokens", within="input", apart=True),
    Kind(
        "reasoning",
        "reasoningTokens thinking_tokens tokens_reasoning output_reasoning_tokens output_reasoning "
        "reasoning_output_tokens completion_tokens_details.reasoning_tokens "
        "output_tokens_details.reasoning_tokens output_tokens_details.thinking_tokens "
        "output_token_details.reasoning outputTokenDetails.reasoningTokens "
        "gen_ai.usage.reasoning.output_tokens",
        within="output",
    ),
    Kind("thoughts", "thoughtsTokenCount total_thought_tokens", within="output", apart=True),
    *(
        Kind(
            f"{fate}_prediction",
            f"{fate}_prediction_tokens output_{fate}_prediction_tokens "
            f"completion_tokens_details.{fate}_prediction_tokens",
            within="output",
        )
        for fate in ("accepted", "rejected")
    ),
    *map(_lifetime, ("5m", "30m", "1h", "12h")),
    *_modality("text", 1),
    *_modality("audio", 4),
    *_modality("image", 2),
    *_modality("video", 3),
    *_modality("document", 5, priced_as="image"),
    Kind(
        "web_search",
        "webSearches web_search web_search_count web_search_requests "
        "server_tool_use.web_search_requests prompt_tokens_details.web_search_requests "
        "server_tool_use_details.web_search_requests num_search_queries",
        thing=True,
    ),
    Kind("image", "images image_count num_images", thing=True),
    Kind("storage_search", "storageSearches file_searches file_search_calls", thing=True),
)

KINDS = {kind.name: kind for kind in _TABLE}
KINDS |= {
    name: Kind(name, f"{name}_tokens", within=rated.KINDS[name].within[0])
    for name in rated.DETAILS
    if name not in KINDS
}
SPELLINGS = {bare(s): kind.name for kind in KINDS.values() for s in kind.spellings.split()}
COUNT = "counts."  # before the name of a count, it makes the name of a field
PRICED = tuple(kind for kind in _TABLE if kind.field)
CACHE = frozenset({"cached_input", "cache_write"})


def is_count(field: str) -> bool:
    return KINDS[field].thing if field in KINDS else field.startswith(COUNT)
