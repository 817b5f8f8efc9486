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
    thing: bool = False  # it is counted on its own, as searches are, and is no kind of token
    seconds: bool = False

    @property
    def column(self) -> str:
        return self.spellings.split()[0]


def _modality(medium: str) -> tuple[Kind, ...]:
    """The text, audio, image or video tokens among the input, the cached input and the output."""
    spellings = {
        "input": "input{M}Tokens {m}_input_tokens prompt_{m}_tokens promptTokensDetails.{m} "
        "prompt_tokens_details.{m}_tokens input_tokens_details.{m}_tokens "
        "input_token_details.{m}_tokens",
        "cached_input": "cached{M}Tokens input_cached_{m}_tokens cacheTokensDetails.{m} "
        "input_token_details.cached_tokens_details.{m}_tokens",
        "output": "output{M}Tokens {m}_output_tokens completion_{m}_tokens "
        "candidatesTokensDetails.{m} responseTokensDetails.{m} output_token_details.{m}_tokens "
        "completion_tokens_details.{m}_tokens output_tokens_details.{m}_tokens",
    }
    return tuple(
        Kind(
            f"{side}_{medium}",
            names.format(m=medium, M=medium.title()),
            within=whole,
        )
        for whole, names in spellings.items()
        for side in [whole.removesuffix("_input")]
    )


_TABLE = (
    Kind(
        "input",
        "inputTokens promptTokens tokens_in tokens_input tokens_prompt context_tokens "
        "promptTokenCount inputTokenCount gen_ai.usage.input_tokens",
        "input_tokens",
    ),
    Kind(
        "output",
        "outputTokens completionTokens tokens_out tokens_output tokens_completion generated_tokens "
        "candidatesTokenCount responseTokenCount outputTokenCount generation_token_count "
        "usage_output_tokens gen_ai.usage.output_tokens",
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
        "gen_ai.usage.cache_read.input_tokens",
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
        "gen_ai.usage.cache_creation.input_tokens gen_ai.usage.cache_write.input_tokens",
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
    Kind("tool_input", "toolUsePromptTokenCount", within="input", apart=True),
    Kind(
        "reasoning",
        "reasoningTokens thinking_tokens tokens_reasoning output_reasoning_tokens output_reasoning "
        "reasoning_output_tokens completion_tokens_details.reasoning_tokens "
        "output_tokens_details.reasoning_tokens output_tokens_details.thinking_tokens "
        "output_token_details.reasoning outputTokenDetails.reasoningTokens "
        "gen_ai.usage.reasoning.output_tokens",
        within="output",
    ),
    Kind("thoughts", "thoughtsTokenCount", within="output", apart=True),
    Kind(
        "cache_write_5m",
        "cacheWrite5mTokens ephemeral_5m_input_tokens cache_creation.ephemeral_5m_input_tokens "
        "usage_input_tokens_cache_write_5m input_cache_creation_5m cacheDetails.5m "
        "prompt_tokens_details.cache_creation_token_details.ephemeral_5m_input_tokens",
        within="cache_write",
    ),
    Kind(
        "cache_write_1h",
        "cacheWrite1hTokens ephemeral_1h_input_tokens cache_creation.ephemeral_1h_input_tokens "
        "usage_input_tokens_cache_write_1h input_cache_creation_1h cacheDetails.1h "
        "prompt_tokens_details.cache_creation_token_details.ephemeral_1h_input_tokens",
        within="cache_write",
    ),
    Kind(
        "cache_write_12h",
        "cacheWrite12hTokens input_cache_write_12h_tokens",
        within="cache_write",
    ),
    *_modality("text"),
    *_modality("audio"),
    *_modality("image"),
    *_modality("video"),
    Kind(
        "web_search",
        "webSearches web_search web_search_count web_search_requests "
        "server_tool_use.web_search_requests prompt_tokens_details.web_search_requests",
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
