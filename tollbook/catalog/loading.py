"""From a folder of rate files to a catalog, or to the list of all that is wrong with them."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path, PurePath

from tollbook.catalog import document, modes, moments, money, plan_file, provider_file, schema
from tollbook.catalog.compiler import compile_model
from tollbook.catalog.faults import CatalogError, Fault, Faults, Text, quoted
from tollbook.catalog.model import Catalog, Item, Place, Plan

_SUFFIXES = (".yaml", ".yml")


def is_rate_file(name: str) -> bool:
    """Whether a file in the rates folder is read. Hidden files and editors' locks are not."""
    return name.lower().endswith(_SUFFIXES) and not name.startswith((".", "~$"))


def load(directory: Path, at: datetime | None = None) -> Catalog:
    """The catalog in a folder, with dated prices as they stand `at` a moment (default: now)."""
    files = {}
    notes = []
    try:
        for path in sorted(Path(directory).iterdir()):
            if path.is_dir():
                if path.name[0] != "." and any(is_rate_file(p.name) for p in path.iterdir()):
                    notes.append(f"{path} is not read: rate files go directly in {directory}.")
            elif is_rate_file(path.name.removesuffix(".txt")):
                with path.open("rb") as file:
                    files[str(path)] = file.read(document.MAX_BYTES + 1)
    except OSError as error:
        message = f"{error.strerror}: the rates are a folder with plan.yaml and a file a provider"
        raise CatalogError([Fault(Place(str(error.filename or directory), 0), message)]) from None
    catalog = _load(files, at, str(Path(directory, "plan.yaml")))
    return replace(catalog, notes=(*notes, *catalog.notes))


def load_files(files: Mapping[str, bytes], at: datetime | None = None) -> Catalog:
    """The same from memory. Each key is the file's path as errors should show it."""
    return _load(files, at, str(PurePath(next(iter(files), "")).parent / "plan.yaml"))


def _load(files: Mapping[str, bytes], at: datetime | None, plan_path: str) -> Catalog:
    at = at or moments.now()
    at = at.astimezone(UTC) if at.tzinfo else at.replace(tzinfo=UTC)
    faults = Faults()
    with money.exact():
        plan_root, provider_roots = _documents(files, plan_path, faults)
        stated = plan_file.read(plan_root, faults)
        timelines = _timelines(provider_roots, stated, at, faults)
        marked_up = {None: timelines, stated.settings.markup: timelines}
        for markup in (each.markup for each in stated.plans.values()):
            if markup is not None and markup not in marked_up and not faults:
                own = replace(stated, settings=replace(stated.settings, markup=markup))
                marked_up[markup] = _timelines(provider_roots, own, at, faults)
    _check_meter_values(timelines, faults)
    rate_card = stated.plan.billing == "rate_card"
    if rate_card:
        modes.check_rate_card(timelines, at, faults)
    models = modes.in_force(timelines, at)
    if not models and not faults:
        faults.add(
            stated.place,
            f"no model has a price on {at:%Y-%m-%d}: add a provider's file beside this one",
        )
    if faults:
        raise CatalogError(faults)
    upcoming = {since for timeline in timelines for since, _ in timeline if since > at}
    catalog = Catalog(stated.plan, models, at, tuple(sorted(upcoming)))
    plans = {
        name: replace(catalog, plan=plan, models=modes.in_force(marked_up[plan.markup], at))
        for name, plan in stated.plans.items()
    }
    notes = modes.rate_card_notes(catalog) if rate_card else []
    if limited := [name for name, plan in stated.plans.items() if plan.limits]:
        notes.append(
            f"The limits of {', '.join(limited)} are reviewed and shown on the price sheet, but "
            "tollbook does not enforce them: your gateway has to."
        )
    return replace(catalog, notes=tuple(notes), plans=plans)


def _timelines(
    roots: list[document.Map], stated: plan_file.PlanFile, at: datetime, faults: Faults
) -> list[modes.Timeline]:
    entries = [entry for root in roots for entry in provider_file.read(root, stated, faults)]
    entries = sorted(_distinct(entries, faults), key=lambda entry: (entry.provider, entry.id))
    return [_timeline(entry, stated.plan, at, faults) for entry in entries]


def _documents(
    files: Mapping[str, bytes], plan_path: str, faults: Faults
) -> tuple[document.Map, list[document.Map]]:
    plan = document.Map()
    plan.place = Place(plan_path, 0)
    plans: list[str] = []
    providers = []
    for file, content in sorted(files.items()):
        name = PurePath(file.rpartition(":")[2]).name
        if not is_rate_file(name):
            if is_rate_file(name.removesuffix(".txt")):
                faults.add(Place(file, 0), "remove .txt from this file's name, or move it away")
            continue
        is_plan = name.lower().rpartition(".")[0] == "plan"
        if is_plan:
            plans.append(file)
        root = document.parse(file, content, faults)
        if root is not None:
            schema.validate(root, "plan_file" if is_plan else "provider_file", faults)
        if root is not None and is_plan:
            plan = root
        elif root is not None:
            providers.append(root)
    if not plans:
        faults.add(
            plan.place, "this file is missing: it names the meter, the plan and the currency"
        )
    for file in plans[1:]:
        faults.add(Place(file, 1), f"a second plan, beside {plans[0]}: keep only one")
    return plan, providers


def _distinct(entries: list[provider_file.Entry], faults: Faults) -> list[provider_file.Entry]:
    """The entries, without repeats. No two may answer to one name."""
    owners: dict[tuple[str, str], tuple[Text, Text]] = {}
    distinct = []
    for entry in entries:
        if first := owners.get((entry.provider, entry.id)):
            faults.add(
                entry.id.place,
                f"duplicate model {quoted(entry.id)}, first at {first[0].place}: keep only one",
            )
        else:
            owners[entry.provider, entry.id] = entry.id, entry.id
            distinct.append(entry)
    for entry in distinct:
        for alias in entry.aliases:
            if first := owners.get((entry.provider, alias)):
                name, owner = first
                role = "a model" if name is owner else f"an alias of {quoted(owner)}"
                faults.add(
                    alias.place,
                    f"duplicate alias {quoted(alias)}, which is {role} at {name.place}: a name "
                    "can have only one price",
                )
            else:
                owners[entry.provider, alias] = alias, entry.id
    return distinct


def _timeline(
    entry: provider_file.Entry, plan: Plan, at: datetime, faults: Faults
) -> modes.Timeline:
    versions = {
        max(terms.since or at, at): compile_model(entry, terms, plan, faults)
        for terms in entry.terms
    }
    return list(versions.items())


def _check_meter_values(timelines: list[modes.Timeline], faults: Faults) -> None:
    seen: dict[tuple[str, str], Item] = {}
    for item in (i for timeline in timelines for _, model in timeline for i in model.items):
        first = seen.setdefault((item.provider, item.meter_value), item)
        if first.model != item.model:
            faults.add(
                item.place,
                f"{quoted(item.model)} and {quoted(first.model)} ({first.place}) would both be "
                f"metered as {quoted(item.meter_value)}: give one another id, and keep its present "
                "id as an alias",
            )
