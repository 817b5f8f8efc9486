"""Whether the gateway's columns, as `tollbook:columns` maps them, can carry what the rates price.

A column is *decided* once it is mapped to a place, or to `none`: the gateway has no such usage.
"""

from collections.abc import Collection, Iterable, Sequence

from reporter.manifest import COLUMNS, NUMBER_COLUMNS, quantities
from reporter.rating import variants
from reporter.rating.kinds import CACHED, KINDS, WHOLES, Part
from reporter.rating.parts import Cutter
from tollbook.catalog import pricebook
from tollbook.catalog.model import Catalog, Model
from tollbook.errors import TollbookError

_USUAL_PLACES = {name: f"double{n}" for n, name in enumerate(NUMBER_COLUMNS, 1)}
_USUAL_PLACES |= {"features": "blob3", "variant": "blob5"}
_MOST_NAMED = 15


def require_features(catalogs: Sequence[Catalog], decided: Collection[str]) -> None:
    """Without its column, a request with an add-on or a dearer variant looks like any other.

    So none could be held, and the deployment is refused.
    """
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
    varied = {
        f"{_name(model)} ({', '.join(map(variants.written, names))})"
        for catalog in catalogs
        for model in catalog.models
        if (names := sorted(_cutter(model).dearer_variants()))
    }
    if varied and "variant" not in decided:
        raise TollbookError(
            "The rates price dearer variants, but tollbook:columns does not map variant, so these "
            f"would be billed at the standard price: {_named(varied)}. Nothing was written.\n"
            + _remedies("variant")
        )


def undecided(
    catalogs: Sequence[Catalog], decided: Collection[str], unlogged: Collection[str] = ()
) -> str | None:
    """A warning that says, for each column that the rates need, what happens without it."""
    cutters = [(_name(m), _cutter(m)) for c in catalogs for m in c.models]
    lacking = [(name, cutter.lacks((), unlogged)) for name, cutter in cutters]
    priced = {*NUMBER_COLUMNS, *(kind for _, cutter in cutters for kind in cutter.priced)}
    lines = []
    spare = len(NUMBER_COLUMNS) + len(set(quantities(decided)) - {*NUMBER_COLUMNS, *unlogged})
    for column in quantities(priced - {"requests"}):
        if column in decided or any(whole in unlogged for whole in WHOLES.get(column, ())[:-1]):
            continue
        held = {name for name, lacks in lacking if column in lacks}
        dearer = {name for name, cutter in cutters if column in cutter.priced} - held
        if held:
            lines.append(
                f"Without {column}, ALL usage of these models is held, and not billed: "
                f"{_named(held)}."
            )
        if dearer and not Part(column).counted:
            what = "cached tokens" if column in CACHED else KINDS[column].meaning
            whole = KINDS[column].within[0].replace("_", " ")
            lines.append(
                f"Without {column}, these models bill {what} at the full {whole} price: "
                f"{_named(dearer)}."
            )
        elif not held:
            continue
        spare += column not in _USUAL_PLACES
        lines.append(_remedies(column, f"double{min(spare, 20)}"))
    varied = {name for name, cutter in cutters if any(cutter.variants.values())}
    if varied and "variant" not in decided:
        lines.append(
            "Without variant, these models bill every request at the standard price: "
            f"{_named(varied)}."
        )
        lines.append(_remedies("variant"))
    if not lines:
        return None
    return "\n".join(["The rates need columns that tollbook:columns does not map.", *lines])


def _cutter(model: Model) -> Cutter:
    return Cutter(pricebook.to_model(model))


def _remedies(column: str, spare: str = "") -> str:
    path = column if column in COLUMNS else f"counts.{column}"
    command = f"pulumi config set --path tollbook:columns.{path}"
    # For a quantity that stands alone, `none` does not release its models' usage.
    alone = column in KINDS and not KINDS[column].within
    otherwise = "it never serves these models" if alone else "it has no such usage"
    return (
        f"  If your gateway logs it, say where: {command} {_USUAL_PLACES.get(column, spare)}\n"
        f"  If {otherwise}: {command} none"
    )


def _name(model: Model) -> str:
    return f"{model.provider}/{model.id}"


def _named(names: Iterable[str]) -> str:
    listed = sorted(names)
    more = f" and {len(listed) - _MOST_NAMED} more" if listed[_MOST_NAMED:] else ""
    return ", ".join(listed[:_MOST_NAMED]) + more
