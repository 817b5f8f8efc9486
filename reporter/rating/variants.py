"""A request's service tier, region, size or quality, under the one name that rates know it by."""

import re
from functools import lru_cache

# What providers and gateways call the ordinary price.
_STANDARD = frozenset(
    {"default", "standard", "auto", "global", "notavailable", "ondemand", "unspecified"}
    | {"", "none", "null", "undefined"}
)


@lru_cache(maxsize=1024)
def variant_of(text: str) -> str:
    """Empty for the standard one. `US, batch` is in two at once, and becomes `batch@us`."""
    words = re.findall(r"""[^\s,;|+@\[\]"']+""", text.lower().replace("on_demand_", ""))
    return "@".join(sorted({word for word in words if re.sub("[-_]", "", word) not in _STANDARD}))


def written(variant: str) -> str:
    """As a rate file has it."""
    return variant.replace("@", "+")
