"""A new model for the rate files, from the upstream catalogue."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from tollbook.errors import TollbookError
from tollbook.review.editing import Amount, RateFile, Shared, block
from tollbook.review.folder import Folder
from tollbook.review.sync import written_number
from tollbook.review.upstream import Entry, Prices, Unusable, Upstream


@dataclass(frozen=True)
class Addition:
    file: str
    content: bytes  # the whole file, with the model in it
    yaml: str  # the model alone
    unmetered: tuple[str, ...]  # what upstream also charges for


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
    return Addition(file, content, "\n".join(block(model)), entry.prices(folder.catalog.at).other)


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
        if current.measures.keys() - later.measures.keys():
            raise Unusable(f"upstream drops one of its prices on {moment:%Y-%m-%d}")
        if later != current:
            dated[moment], current = _tree(later), later
    return {**tree, "from": dated} if dated else tree


def _tree(prices: Prices) -> dict[str, Any]:
    base: dict[str, Any] = {}
    long: dict[str, Any] = {}
    for measure, price in prices.measures.items():
        amount = Amount(written_number(price.amount(price.per)), price.per_label)
        (long if measure.endswith("_long") else base)[measure.removesuffix("_long")] = amount
    if not long:
        return base
    return {**base, "long_context": {"above": f"{prices.long_context_above} tokens", **long}}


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
    stem = re.sub(r"[^\w.-]", "-", provider)
    while (path := folder.path / f"{stem}.yaml").exists() or str(path) in files:
        stem += "-usd"
    return str(path)
