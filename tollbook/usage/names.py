"""An export's words for a provider and a model, as the rates have them."""

import re
from collections import defaultdict

from tollbook.catalog import Catalog
from tollbook.usage.layouts import AUTO
from tollbook.usage.tables import bare

UNKNOWN = "unknown"

# Names for one seller. The first is the one that `tollbook add` knows.
_SELLERS = (
    "openai text-completion-openai",
    "google gemini google-ai-studio google-vertex-ai vertex_ai vertex_ai_beta vertex",
    "aws bedrock aws-bedrock amazon-bedrock bedrock_converse",
    "azure azure-openai azure_ai",
    "x-ai grok",
    "together together_ai",
    "fireworks fireworks_ai",
    "mistral mistralai",
    "cohere cohere_chat",
    "perplexity perplexity-ai",
    "cloudflare workers-ai",
    "moonshotai moonshot",
    "voyageai voyage",
)
_ROUTE = re.compile("^(converse|invoke|responses)/")  # which of a provider's APIs LiteLLM calls
_USUAL = {bare(name): names.split()[0] for names in _SELLERS for name in names.split()}


def seller(provider: str) -> str:
    return _USUAL.get(bare(provider), provider.lower())


class Names:
    """A model's id is never shortened or guessed: only a provider or an API before it comes off."""

    def __init__(self, catalog: Catalog | None) -> None:
        self._providers: dict[str, list[str]] = defaultdict(list)
        for model in catalog.models if catalog else ():
            for name in (model.id, *model.aliases):
                self._providers[name].append(model.provider)

    def resolve(self, provider: str, model: str) -> tuple[str, str]:
        """Names that the rates lack come back in their usual form, to be held or added."""
        prefix, _, rest = model.partition("/")
        if provider == AUTO:
            if prefix == "models" and rest:
                return self.resolve("google", model)
            if rest and (named := self._find(prefix, rest)):
                return named, rest
            if len(sellers := self._providers.get(model, [])) == 1:
                return sellers[0], model
            return (seller(prefix), rest) if rest and not sellers else (UNKNOWN, model)
        prefixed = rest and (prefix == "models" or seller(prefix) == seller(provider))
        short = _ROUTE.sub("", rest if prefixed else model)
        for name in (model, short):
            if named := self._find(provider, name):
                return named, name
        return seller(provider), short

    def _find(self, provider: str, model: str) -> str | None:
        sellers = self._providers.get(model, [])
        same = [each for each in sellers if seller(each) == seller(provider)]
        return provider if provider in sellers else next(iter(same), None)
