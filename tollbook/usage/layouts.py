"""The exports that are recognised by their header, and tollbook's own columns.

A field lists its columns, best first: a row takes the first that it has a value in. Quantities
need no entry, because `kinds.py` knows their names. `a.b` is the key `b` of the JSON in column `a`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from tollbook.usage.counting import BUCKETS, INCLUSIVE, Convention
from tollbook.usage.kinds import CACHE
from tollbook.usage.tables import bare

AUTO = "auto"  # as a provider: look the model up in the rates
TIERS = "service_tier inference_geo speed"  # the keys by which providers' APIs name a variant


@dataclass(frozen=True)
class Layout:
    key: str
    name: str
    signs: tuple[str, ...]  # a file is in this layout if it has all the columns of any one
    columns: Mapping[str, str]
    provider: str = AUTO  # where no column names one
    convention: Convention | None = INCLUSIVE  # None: the rates say whether input has the cache
    statuses: Mapping[str, str] = field(default_factory=dict)  # its own words for how it ended
    bodies: str = ""  # columns of prompts and settings, whose numbers are not usage
    totals: bool = False  # each row sums an unknown number of requests
    media_uncached: bool = False  # its audio and image input leave out their cached tokens
    reuses_ids: bool = False  # an id names one request only together with its time


def _tenant(*objects: str) -> str:
    """The usual keys for a customer among the labels that a caller attaches to a request."""
    keys = "organizationId organization orgId org tenantId tenant customerId customer teamId team"
    return " ".join(f"{each}.{key}" for each in objects for key in keys.split())


def _asked(*bodies: str) -> str:
    """The variants in the bodies of a request and its answer, the answer's first."""
    return " ".join(f"{body}.{key}" for body in bodies for key in TIERS.split())


def _blocks(*answers: str) -> str:
    return " ".join(f"{body}.{key}" for body in answers for key in ("usage", "usageMetadata"))


# What each field that is not a quantity is called in the manual.
FIELDS = {
    "timestamp": "timestamp",
    "organization": "organizationId",
    "provider": "provider",
    "model": "model",
    "features": "features",
    "status": "status",
    "id": "requestId",
    "requests": "requests",
    "variant": "variant",
    "long": "longContext",
    "includes_cached": "inputIncludesCached",
    "cache_hit": "gatewayCacheHit",
    "usage": "usage",
    "plan": "plan",
}
ORGANIZATION = "organizationId organization organisationId organisation orgId org"
# Columns that say yes or no to how a request ended -> the answer that means failure.
OUTCOMES = dict.fromkeys(("success", "succeeded", "successful", "issuccess", "ok"), False)
OUTCOMES |= dict.fromkeys(("failed", "error", "errored", "iserror", "haserror"), True)
VARIANTS = "variant service_tier serviceTier.type inference_geo trafficType batch speed"
# These often say nothing of the price, so their values are named, and are not held.
POSSIBLE_VARIANTS = (
    "region tier size quality resolution data_residency data_region completion_window "
    "context_level cost_breakdown.data_residency metadata.cost_breakdown.data_residency"
)

OWN = Layout(
    "tollbook",
    "tollbook's own columns",
    (),
    FIELDS
    | {
        "timestamp": "timestamp datetime created_at start_time date day time created ts",
        "organization": ORGANIZATION,
        "model": "model model_name model_id modelVersion response.model response.modelVersion "
        "message.model gen_ai.response.model gen_ai.request.model",
        "provider": "provider gen_ai.provider.name",
        "status": "status status_code http_status",
        "requests": "requests request_count num_requests",
        "variant": f"{VARIANTS} response.service_tier",
        "usage": "usage usageMetadata response.usage response.usageMetadata message.usage",
    },
    convention=None,
)

_LITELLM = Layout(
    "litellm",
    "a LiteLLM export",
    (
        "startTime call_type",
        "startTime custom_llm_provider",
        "api_requests custom_llm_provider",
        "endTime call_type custom_llm_provider",
    ),
    {
        "timestamp": "startTime date endTime completionStartTime",
        "organization": "organization_id metadata.user_api_key_org_id team_id "
        "metadata.user_api_key_team_id user user_id metadata.user_api_key_user_id end_user",
        "provider": "custom_llm_provider",
        "model": "model",
        "status": "status metadata.status",
        "id": "request_id",
        "requests": "successful_requests api_requests",
        "cache_hit": "cache_hit",
        "variant": "cost_breakdown.service_tier metadata.cost_breakdown.service_tier "
        f"{_asked('response', 'model_parameters', 'proxy_server_request')} call_type",
        "usage": "metadata.usage_object metadata.additional_usage_values response.usage",
    },
    bodies="messages response proxy_server_request model_parameters hidden_params "
    "model_map_information metadata.model_map_information metadata.requester_metadata "
    "metadata.requester_custom_headers metadata.additional_usage_values",
)

_OPENAI = Layout(
    "openai",
    "an OpenAI usage export",
    ("start_time num_model_requests", "start_time_iso num_model_requests"),
    {
        "timestamp": "start_time start_time_iso end_time end_time_iso",
        "organization": "project_name project_id api_key_id user_id",
        "model": "model",
        "requests": "num_model_requests",
        "variant": "batch service_tier",
        "audio": "seconds",
        "web_search": "num_requests",
    },
    provider="openai",
    media_uncached=True,
)

_HELICONE = Layout(
    "helicone",
    "a Helicone export",
    (
        "request_created_at prompt_tokens",
        "request_created_at response_status",
        "response_created_at response_status",
    ),
    {
        "timestamp": "request_created_at response_created_at",
        "organization": f"{_tenant('request_properties', 'properties')} request_user_id user_id",
        "provider": "provider",
        "model": "response_model model request_model",
        "status": "response_status status",
        "id": "request_id response_id",
        "cache_hit": "cache_reference_id",
        "variant": _asked("response_body", "request_body"),
        "usage": _blocks("response_body"),
        "total": "",  # it leaves out the cache, so it shows nothing about the other counts
    },
    convention=CACHE | {"reasoning"},
    bodies="request_body response_body llmSchema",
)
# The dashboard's export has the same values under other names.
_HELICONE_PAGE = {
    "timestamp": "createdAt",
    "provider": "provider",
    "status": "status.code",
    "id": "requestId",
    "cache_hit": "cacheReferenceId",
    "input": "promptTokens",
    "output": "completionTokens",
    "cached_input": "promptCacheReadTokens",
    "cache_write": "promptCacheWriteTokens",
    "reasoning": "reasoningTokens",
}

EXPORTS = (
    replace(
        _LITELLM,
        name="a LiteLLM callback log",
        signs=("startTime call_type response_cost id",),
        columns={**_LITELLM.columns, "id": "id"},
        reuses_ids=True,
    ),
    _LITELLM,
    _OPENAI,
    # Without its count of requests, a row is still a total.
    replace(
        _OPENAI,
        signs=("start_time_iso api_key_id input_tokens", "start_time input_uncached_tokens"),
        totals=True,
    ),
    Layout(
        "anthropic",
        "an Anthropic usage export",
        (
            "usage_input_tokens_no_cache",
            "usage_date_utc usage_output_tokens",
            "starting_at uncached_input_tokens",
        ),
        {
            "timestamp": "usage_date_utc starting_at",
            "organization": "organizationId workspace workspace_id api_key api_key_id",
            "model": "model_version model",
            "long": "context_window",
            "variant": "usage_type service_tier inference_geo speed",
        },
        provider="anthropic",
        convention=CACHE,
        totals=True,
    ),
    Layout(
        "openrouter",
        "an OpenRouter activity export",
        ("model_permaslug", "generation_id tokens_prompt", "native_tokens_prompt"),
        {
            "timestamp": "created_at date",
            "organization": "organizationId user external_user api_key_name app_name workspace_id",
            "model": "model_permaslug model",
            "status": "cancelled",
            "id": "generation_id id",
            "requests": "requests",
            "variant": "variant service_tier",
            "input": "native_tokens_prompt tokens_prompt prompt_tokens",
            "output": "native_tokens_completion tokens_completion completion_tokens",
            "cached_input": "native_tokens_cached tokens_cached cached_tokens",
            "reasoning": "native_tokens_reasoning tokens_reasoning reasoning_tokens",
            "output_image": "native_tokens_completion_images",
            "cache_hit": "response_cache_source_id",
        },
        provider="openrouter",
        statuses={"true": "cancelled", "false": ""},
    ),
    Layout(
        "cloudflare-ai-gateway",
        "a Cloudflare AI Gateway log",
        ("created_at tokens_in cached success", "created_at tokens_in path step"),
        {
            "timestamp": "created_at",
            "organization": f"organizationId {_tenant('metadata')} metadata.userId metadata.user",
            "provider": "provider",
            "model": "model",
            "status": "success status_code",
            "id": "id",
            "cache_hit": "cached",
            "variant": _asked("response", "response_head", "request", "request_head"),
            "usage": _blocks("response", "response_head"),
        },
        bodies="request response request_head response_head",
    ),
    Layout(
        "langfuse",
        "a Langfuse export",
        ("start_time usage_details", "start_time provided_model_name", "start_time trace_id level"),
        {
            "timestamp": "start_time",
            "organization": f"organizationId {_tenant('metadata')} user_id project_id",
            "model": "provided_model_name model",
            "status": "level",
            "id": "id",
            "variant": f"{_asked('model_parameters')} unit",
            "usage": "usage_details usage",
        },
        convention=BUCKETS,
        statuses={"default": "", "debug": "", "warning": ""},
        bodies="input output model_parameters provided_usage_details usage",
    ),
    _HELICONE,
    replace(
        _HELICONE,
        signs=("heliconeMetadata model",),
        columns={
            **{field: f"heliconeMetadata.{key}" for field, key in _HELICONE_PAGE.items()},
            "organization": f"{_tenant('heliconeMetadata.customProperties')} heliconeMetadata.user",
            "model": "model",
            "variant": _asked("raw.response", "raw.request"),
            "usage": _blocks("raw.response"),
        },
        bodies="raw schema preview",
    ),
)


def recognise(names: Iterable[str]) -> Layout:
    present = {bare(part) for name in names for part in (name, name.partition(".")[0])}
    for layout in EXPORTS:
        if any(present.issuperset(map(bare, sign.split())) for sign in layout.signs):
            return layout
    return OWN
