"""Whether logged counts fit a model's `input_includes_cached`."""

from dataclasses import dataclass

from tollbook.catalog import Model

_MANY = 5


@dataclass
class Evidence:
    """Sums over one model's requests that used the cache."""

    requests: int = 0
    apart: int = 0  # those whose input cannot include their cache
    cache: int = 0  # tokens read or written
    input: int = 0

    def advice(self, model: Model) -> str | None:
        name = f"{model.provider}/{model.id}"
        if model.input_includes_cached and self.apart:
            return (
                f"The input of {name} seems to leave out cached tokens, as {self.apart:,} of its "
                f"{self.requests:,} requests with a cache show. If so, set "
                "`input_includes_cached: false` for it: as it is, usage is held or billed too low."
            )
        # A log that keeps the cache apart soon has a request that read more than it sent anew.
        telling = self.requests >= _MANY or 2 * self.cache >= self.input
        if not model.input_includes_cached and self.requests and not self.apart and telling:
            return (
                f"The input of {name} seems to include cached tokens: it is at least as large in "
                f"every request with a cache ({self.requests:,}). If so, {self.cache:,} tokens are "
                "billed twice: set `input_includes_cached: true` for it."
            )
        return None
