"""Rates for every model in a usage file that has none, from the upstream catalogue."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from tollbook.catalog import Catalog, CatalogError, guards, load_files, pricing, quoting
from tollbook.catalog.loading import is_rate_file
from tollbook.errors import TollbookError
from tollbook.review import adding
from tollbook.review.editing import RateFile, Shared
from tollbook.review.folder import Folder
from tollbook.review.upstream import Entry, Unusable, Upstream
from tollbook.usage.names import UNKNOWN, seller
from tollbook.usage.reading import Reading, UsageFile

FIRST_PLAN = """\
meter:
  event_name: ai_usage
plan:
  key: ai-usage
  currency: usd

# split bills input and output tokens each at its own price. The markup is added to every price.
token_pricing: split
markup: 0%
"""

_NO_RATE_CARD = """
# These models have more prices, or longer names, than a Stripe rate card takes.
billing: prepriced
"""

_STAND_IN = b"provider: p\nmodels: {m: {tokens: free}}\n"

Logged = tuple[str, str]  # a provider and a model, as the file has them


@dataclass
class Wanted:
    """One upstream model, and the names under which the file has it."""

    provider: str
    id: str  # in the rates
    entry: Entry
    names: list[str] = field(default_factory=list)
    priced: bool = False  # the rates have it already, and lack only these names
    cache_apart: bool = False

    @property
    def subject(self) -> str:
        return f"{self.provider}/{self.id}"


@dataclass
class Additions:
    already: int = 0  # models in the file that have rates
    added: list[Wanted] = field(default_factory=list)
    skipped: dict[Logged, str] = field(default_factory=dict)  # with the reason
    edited: dict[str, bytes] = field(default_factory=dict)
    violations: list[guards.Violation] = field(default_factory=list)
    prepriced: bool = False  # the first plan had to be, as a rate card would not take the models

    def skip(self, wanted: Wanted, reason: str) -> None:
        self.skipped |= {(wanted.provider, name): reason for name in wanted.names}


class Held(NamedTuple):
    """Usage of a model that has rates, which they do not price."""

    provider: str
    model: str
    reason: str
    detail: str
    why: str  # both, in words
    requests: int


class FirstFolder(Folder):
    """Rates with no provider's file yet, and perhaps no plan or folder either."""

    def __init__(self, path: Path, found: Iterable[Path], at: datetime | None) -> None:
        self.path = path
        self.files = {str(file): file.read_bytes() for file in found}
        self.new = {} if self.files else {str(path / "plan.yaml"): FIRST_PLAN.encode()}
        self.files |= self.new
        # A plan is checked only together with some model.
        checked = load_files(self.files | {"stand-in.yaml": _STAND_IN}, at)
        self.catalog = replace(checked, models=())

    def do_without_rate_card(self) -> None:
        self.new = {name: plan + _NO_RATE_CARD.encode() for name, plan in self.new.items()}
        self.files |= self.new
        self.catalog = replace(self.catalog, plan=replace(self.catalog.plan, billing="prepriced"))

    def save(self, edited: Mapping[str, bytes]) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise TollbookError(f"{self.path} could not be made: {error.strerror}") from None
        super().save({**self.new, **edited})


def open_folder(path: Path, at: datetime | None) -> Folder:
    found = [each for each in path.glob("*") if is_rate_file(each.name) and each.is_file()]
    if all(each.stem == "plan" for each in found):
        return FirstFolder(path, found, at)
    return Folder(path, at)


def logged_models(reading: Reading) -> dict[Logged, bool]:
    """Each model that was used, and whether its input was seen to leave out its cache."""
    used = sorted({(usage.provider, usage.model) for usage in reading if not usage.failed})
    cache = reading.tally.cache
    return {each: each in cache and cache[each].apart > 0 for each in used}


def draft(folder: Folder, upstream: Upstream, logged: dict[Logged, bool]) -> Additions:
    """A model that cannot be added is left out, with the reason, and does not stop the others."""
    try:
        return _draft(folder, upstream, logged)
    except CatalogError:
        if not (isinstance(folder, FirstFolder) and folder.new):
            raise
    folder.do_without_rate_card()
    return replace(_draft(folder, upstream, logged), prepriced=True)


def _draft(folder: Folder, upstream: Upstream, logged: dict[Logged, bool]) -> Additions:
    result = Additions()
    wanted = _wanted(folder, upstream, logged, result)
    _edit(folder, wanted, result)
    result.violations = folder.violations(result.edited) if result.edited else []
    implausible = [each for each in result.violations if each.guard == "plausible"]
    subjects = {each.subject for each in implausible}
    if refused := [each for each in result.added if each.subject in subjects]:
        for each in refused:
            result.skip(each, f"its price in {upstream.name} is implausible")
        _edit(folder, [each for each in result.added if each not in refused], result)
        result.violations = implausible + (
            folder.violations(result.edited) if result.edited else []
        )
    return result


def still_held(folder: Folder, result: Additions, file: UsageFile) -> list[Held]:
    """What a quote of the file will hold once these additions are saved, for all customers."""
    if not (result.edited or folder.catalog.models):
        return []
    catalog = load_files(folder.files | result.edited, folder.catalog.at)
    requests: Counter[tuple[str, str, str, str, str]] = Counter()
    for held in pricing.price_usage(catalog, file.read(catalog)).unpriced:
        if (held.provider, held.model) not in result.skipped:
            key = held.provider, held.model, held.reason, held.detail, quoting.why(held)
            requests[key] += held.requests
    return [Held(*key, count) for key, count in sorted(requests.items())]


def _wanted(
    folder: Folder, upstream: Upstream, logged: dict[Logged, bool], result: Additions
) -> list[Wanted]:
    catalogs = (folder.catalog, *folder.upcoming)
    wanted: dict[Logged, Wanted] = {}
    for (provider, name), cache_apart in logged.items():
        if any(catalog.find(provider, name) for catalog in catalogs):
            result.already += 1
            continue
        found = upstream.find_logged(None if provider == UNKNOWN else seller(provider), name)
        if found is None:
            result.skipped[provider, name] = _missing(upstream, provider, name)
            continue
        if provider == UNKNOWN and any(name in (m.id, *m.aliases) for m in folder.catalog.models):
            result.skipped[provider, name] = "several providers have it: say which with --set"
            continue
        source, entry = found
        provider = source if provider == UNKNOWN else provider
        if (provider, entry.info.id) not in wanted:
            ours = _same_model(catalogs[0], upstream, provider, entry)
            free = not any(catalog.find(provider, entry.info.id) for catalog in catalogs)
            key = ours or (entry.info.id if free else name)
            wanted[provider, entry.info.id] = Wanted(provider, key, entry, priced=bool(ours))
        each = wanted[provider, entry.info.id]
        each.names += [name] if name not in each.names else []
        each.cache_apart |= cache_apart
    return list(wanted.values())


def _same_model(catalog: Catalog, upstream: Upstream, provider: str, entry: Entry) -> str | None:
    for model in (model for model in catalog.models if model.provider == provider):
        found = upstream.find_logged(seller(provider), model.id)
        if found and found[1].info is entry.info:
            return model.id
    return None


def _missing(upstream: Upstream, provider: str, name: str) -> str:
    if name == UNKNOWN:
        return "the file names no model for some rows"
    if provider == UNKNOWN:
        return f"the file names no provider, and {upstream.name} has no model of exactly this name"
    return adding.not_found(upstream, seller(provider), name).removesuffix(".")


def _edit(folder: Folder, wanted: Iterable[Wanted], result: Additions) -> None:
    result.added, files = [], dict(folder.files)
    catalogs = (folder.catalog, *folder.upcoming)
    models: dict[str, dict[str, Any]] = defaultdict(dict)
    sources = {}
    for each in wanted:
        try:
            if each.priced:
                files |= _with_aliases(folder.catalog, files, each)
            else:
                names = dict.fromkeys([*each.entry.names, *each.names])
                taken = {each.id, *(n for n in names for c in catalogs if c.find(each.provider, n))}
                aliases = [name for name in names if name not in taken]
                model = adding.described(each.entry, folder.catalog.at, aliases)
                setting = {"input_includes_cached": "false"} if each.cache_apart else {}
                models[each.provider][each.id] = model | setting
                sources[each.provider] = each.entry.source
            result.added.append(each)
        except Unusable as reason:
            result.skip(each, str(reason))
    for provider, tree in models.items():
        file, content = adding.placed(folder, files, provider, tree, sources[provider])
        files[file] = content
    result.edited = {name: text for name, text in files.items() if text != folder.files.get(name)}


def _with_aliases(catalog: Catalog, files: dict[str, bytes], wanted: Wanted) -> dict[str, bytes]:
    """Another name for a priced model takes the price that was reviewed, not upstream's."""
    model = catalog.find(wanted.provider, wanted.id)
    assert model is not None
    name = model.place.file
    try:
        file = RateFile(name, files[name])
        file.merge({"models": {model.id: {"aliases": [*model.aliases, *wanted.names]}}})
        edited = {name: file.content()}
        load_files(files | edited, catalog.at)
    except (Shared, TollbookError):
        raise Unusable(f"add it by hand to the aliases of {model.id}, at {model.place}") from None
    return edited
