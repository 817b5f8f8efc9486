"""Whether the gateway's columns, as `tollbook:columns` maps them, can carry what the rates price.

A column is *decided* once it is mapped to a place, or to `none`: the gateway has no such usage.
"""

from collections.abc import Collection, Iterable, Sequence

from reporter.rating.parts import Cutter
from tollbook.catalog import pricebook
from tollbook.catalog.model import Catalog, Model
from tollbook.errors import TollbookError

_CACHES = ("cached_input", "cache_write")
_USUAL_PLACES = {
    "input": "double1",
    "output": "double2",
    "compute": "double3",
    "cached_input": "double4",
    "cache_write": "double5",
    "audio": "double6",
    "characters": "double7",
    "features": "blob3",
}
_MOST_NAMED = 15


def require_features(catalogs: Sequence[Catalog], decided: Collection[str]) -> None:
    """Without the column, a request with an add-on looks like one without, so none can be held."""
    priced = {
        f"{item.provider}/{item.model} ({item.measure.partition('+')[2]})"
        for catalog in catalogs
        for item in catalog.items
        if "+" in item.measure and (item.unit_amount or any(t.unit_amount for t in item.tiers))
    }
    if priced and "features" not in decided:
        raise TollbookError(
            "The rates price add-on features, but tollbook:columns does not map features, so "
            f"these add-ons would never be billed: {_named(priced)}. Nothing was written.\n"
            + _remedies("features")
        )


def undecided(catalogs: Sequence[Catalog], decided: Collection[str]) -> str | None:
    """A warning that says, for each column that the rates need, what happens without it."""
    models = [model for catalog in catalogs for model in catalog.models]
    lines = []
    for column in _USUAL_PLACES:
        if column in decided:
            continue
        held = {_name(model) for model in models if column in _cutter(model).lacks((), ())}
        dearer = {_name(model) for model in models if column in _cutter(model).billed} - held
        if held:
            lines.append(
                f"Without {column}, ALL usage of these models is held, and not billed: "
                f"{_named(held)}."
            )
        if dearer:
            lines.append(
                f"Without {column}, these models bill cached tokens at the full input price: "
                f"{_named(dearer)}."
            )
        if held or dearer:
            lines.append(_remedies(column))
    if not lines:
        return None
    return "\n".join(["The rates need columns that tollbook:columns does not map.", *lines])


def _cutter(model: Model) -> Cutter:
    return Cutter(pricebook.to_model(model))


def _remedies(column: str) -> str:
    command = f"pulumi config set --path tollbook:columns.{column}"
    # `none` stands for an empty cache or no add-ons. For any other column, usage is still held.
    optional = column in (*_CACHES, "features")
    otherwise = "it has no such usage" if optional else "it never serves these models"
    return (
        f"  If your gateway logs it, say where: {command} {_USUAL_PLACES[column]}\n"
        f"  If {otherwise}: {command} none"
    )


def _name(model: Model) -> str:
    return f"{model.provider}/{model.id}"


def _named(names: Iterable[str]) -> str:
    listed = sorted(names)
    more = f" and {len(listed) - _MOST_NAMED} more" if listed[_MOST_NAMED:] else ""
    return ", ".join(listed[:_MOST_NAMED]) + more
