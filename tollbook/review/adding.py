"""A new model for the rate files, from the upstream catalogue."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from reporter.rating.kinds import Part
from tollbook.errors import TollbookError
from tollbook.review import trees
from tollbook.review.editing import Amount, RateFile, Shared, block
from tollbook.review.folder import Folder
from tollbook.review.upstream import Entry, Prices, Unusable, Upstream
from tollbook.usage.names import seller

_CACHE_APART = ("anthropic", "aws")  # their input count leaves out cache reads and writes


@dataclass(frozen=True)
class Addition:
    file: str
    content: bytes  # the whole file, with the model in it
    yaml: str  # the model alone


def draft(folder: Folder, upstream: Upstream, reference: str) -> Addition:
    provider, _, name = reference.partition("/")
    entry = _find(upstream, provider, name)
    catalogs = (folder.catalog, *folder.upcoming)
    ours = [model for c in catalogs for model in c.models if model.provider == provider]
    taken = {each: model for model in ours for each in (model.id, *model.aliases)}
    if name in taken:
        raise TollbookError(
            f"{taken[name].place}: {reference} is already priced here."
            " `tollbook sync` compares its prices with upstream."
        )
    aliases = [each for each in entry.names if each != name and each not in taken]
    try:
        model = {name: described(entry, folder.catalog.at, aliases)}
    except Unusable as reason:
        raise TollbookError(
            f"{reference} was not added: {reason}. Write it by hand from the provider's price list."
        ) from None
    file, content = placed(folder, folder.files, provider, model, entry.source)
    return Addition(file, content, "\n".join(block(model)))


def described(entry: Entry, now: datetime, aliases: list[str]) -> dict[str, Any]:
    """A model as a rate file has it. Raises `Unusable`."""
    labels = {"name": entry.info.name, "aliases": aliases}
    return {**{key: value for key, value in labels.items() if value}, **_history(entry, now)}


def placed(
    folder: Folder,
    files: Mapping[str, bytes],
    provider: str,
    models: dict[str, Any],
    source: str | None,
) -> tuple[str, bytes]:
    """The provider's file with these models in it. `files` are the folder's, as edited so far."""
    catalogs = (folder.catalog, *folder.upcoming)
    ours = [model for c in catalogs for model in c.models if model.provider == provider]
    if names := [each.place.file for each in ours if each.currency == "usd"]:
        file = max(sorted(set(names)), key=names.count)
        return file, _appended(file, files[file], models)
    head = {"provider": provider, **({"source": source} if source else {}), "currency": "usd"}
    if any("input" in model for model in models.values()):
        head["other_tokens"] = "ordinary"  # as upstream bills those that it has no price for
        if seller(provider) in _CACHE_APART:
            head["input_includes_cached"] = "false"
    lines = block({**head, "models": models})
    return _new_name(folder, files, provider), "".join(f"{line}\n" for line in lines).encode()


def _find(upstream: Upstream, provider: str, name: str) -> Entry:
    if not name:
        raise TollbookError(f"{provider!r} is not PROVIDER/MODEL, such as openai/gpt-4o.")
    if entry := upstream.find(provider, name):
        return entry
    raise TollbookError(not_found(upstream, provider, name))


def not_found(upstream: Upstream, provider: str, name: str) -> str:
    if provider in upstream.providers:
        missing = f"no {provider} model called exactly {name!r}"
        names = upstream.providers[provider]
        related = (each for each in names if name.startswith(each) or each.startswith(name))
        close = difflib.get_close_matches(name, related, cutoff=0)
        close = close or difflib.get_close_matches(name, names)
    else:
        missing = f"no provider {provider!r}"
        close = difflib.get_close_matches(provider, upstream.providers)
    hint = f" Similar names, which may have other prices: {', '.join(close)}." if close else ""
    return f"{upstream.name} has {missing}.{hint}"


def _history(entry: Entry, now: datetime) -> dict[str, Any]:
    current = entry.prices(now)
    tree, dated = _tree(current), {}
    for moment in entry.dates(now):
        later = entry.prices(moment)
        if later != current:
            dated[moment], current = _change(current, later, moment), later
    return {**tree, "from": dated} if dated else tree


def _change(earlier: Prices, later: Prices, moment: datetime) -> dict[str, Any]:
    """What a date does not restate stays, so each earlier price needs its successor."""
    measures = dict(later.measures)
    for part in map(Part.of, earlier.measures):
        above = earlier.thresholds[part.band - 1] if part.band else None
        ended = part.variant not in ("", *later.variants) or above not in (None, *later.thresholds)
        if not ended:
            part = part._replace(band=later.thresholds.index(above) + 1 if above else 0)
            if (price := later.find(part)) is None:
                raise Unusable(f"upstream drops one of its prices on {moment:%Y-%m-%d}")
            measures[part.name] = price
    tree = _tree(replace(later, measures=measures))
    for variant in sorted({*earlier.variants} - {*later.variants}):
        trees.put_variant(tree, variant, None)
    if earlier.thresholds and earlier.thresholds != later.thresholds:
        for branch in (tree, *tree.get("variants", {}).values()):
            if isinstance(branch, dict) and not isinstance(branch.get("long_context"), list):
                bands = branch.get("long_context")
                branch["long_context"] = (
                    [{"above": f"{later.thresholds[0]} tokens"} | bands] if bands else "none"
                )
    return tree


def _tree(prices: Prices) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    shares = {variant: prices.percentage(variant) for variant in prices.variants}
    for part in sorted(map(Part.of, prices.measures), key=trees.in_order):
        if shares.get(part.variant) is None:
            price = prices.measures[part.name]
            amount = Amount(trees.written_number(price.amount(price.per)), price.per_label)
            trees.put(tree, part, amount, prices.thresholds, new=True)
    for variant, share in shares.items():
        if share is not None:
            trees.put_variant(tree, variant, share)
    return tree


def _appended(name: str, content: bytes, model: dict[str, Any]) -> bytes:
    file = RateFile(name, content)
    try:
        file.merge({"models": model})
    except Shared:
        raise TollbookError(
            f"{name} builds `models` from anchors: add the model by hand."
        ) from None
    return file.content()


def _new_name(folder: Folder, files: Mapping[str, bytes], provider: str) -> str:
    stem = re.sub(r"[^\w.-]", "-", provider).lower()  # some file systems ignore case
    while (path := folder.path / f"{stem}.yaml").exists() or str(path) in files:
        stem += "-usd"
    return str(path)
