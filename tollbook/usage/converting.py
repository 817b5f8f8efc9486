"""From a grid of cells to `Usage` rows, with a tally of all that is left over."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import repeat
from operator import add, gt
from typing import Any

from reporter.rating import kinds as rated
from reporter.rating import statuses
from reporter.rating.variants import variant_of, written
from tollbook.catalog import Catalog, Model
from tollbook.catalog.faults import quoted
from tollbook.catalog.usage import Usage
from tollbook.usage import cells, counting, outcomes, steps, variants
from tollbook.usage.blocks import Blocks, Counted
from tollbook.usage.cells import Dates, each
from tollbook.usage.counting import Counts
from tollbook.usage.grids import Grid
from tollbook.usage.kinds import CACHE, COUNT, KINDS, PRICED, SPELLINGS, is_count
from tollbook.usage.layouts import AUTO, OWN
from tollbook.usage.names import UNKNOWN, Names, seller
from tollbook.usage.notes import UNASSIGNED, Tally
from tollbook.usage.tables import bare

_RECOUNTED = frozenset({"usage", "cache_hit", "includes_cached", "uncached_input"})
_COUNT = re.compile(r"\s*[-+.0-9]")
_CACHE_APART = ("anthropic", "aws")  # in these providers' own answers
_ZEROS = {kind.name: Usage._field_defaults[kind.field] for kind in PRICED}

_usage = partial(tuple.__new__, Usage)
_known = lru_cache(maxsize=256)(statuses.known)
_failed = lru_cache(maxsize=256)(statuses.failed)


class Converter:
    def __init__(self, catalog: Catalog | None, tally: Tally, dates: Dates) -> None:
        self._catalog, self._tally, self._dates = catalog, tally, dates
        self._resolve = lru_cache(maxsize=4096)(Names(catalog).resolve)
        self._blocks = Blocks(tally)

    @property
    def found_block(self) -> bool:
        """Whether any usage block so far had a quantity."""
        return self._blocks.found_quantity

    def convert(self, grid: Grid) -> tuple[Sequence[Usage | None], list[int]]:
        """One entry for each row, which is None where it has nothing to bill.

        The further steps of any rows follow those, and the list says which row each is from.
        """
        layout = self._tally.layout
        fields = self._described(grid)
        counted = {name: _quantities(grid, name) for name in grid.fields if name in KINDS}
        fields |= {KINDS[name].field: counted[name] for name in counted if KINDS[name].field}
        defaults = Usage._field_defaults
        columns = (fields.get(name) or repeat(defaults[name]) for name in Usage._fields)
        rows: list[Any] = list(map(_usage, zip(*columns, strict=False)))

        self._tally.counts_cache |= bool(grid.columns.blocks or CACHE & counted.keys())
        special = grid.columns.blocks or not _RECOUNTED.isdisjoint(grid.fields)
        further: list[tuple[int, Usage]] = []
        if layout is not OWN or special or _detailed(counted):
            billed = self._recounted(grid, rows, counted)
            rows = [some[0] if some else None for some in billed]
            further = [(index, usage) for index, some in enumerate(billed) for usage in some[1:]]
        elif CACHE & counted.keys():
            for usage in rows:
                self._weigh_cache(usage, shown_apart=False)
        for field in filter(lambda name: name.startswith(COUNT), grid.fields):
            name = field.removeprefix(COUNT)
            rows = [
                row._replace(more=tuple((dict(row.more) | {name: n}).items())) if row and n else row
                for row, n in zip(rows, _quantities(grid, field), strict=True)
            ]
        rows += [usage for _, usage in further]
        self._tally_up(grid, rows, fields.get("status", ()))
        return rows, [index for index, _ in further]

    def _described(self, grid: Grid) -> dict[str, Sequence[Any]]:
        """The columns of `Usage` that are not quantities."""
        layout = self._tally.layout

        ended = outcomes.read(grid, layout) if grid.has("status") else []

        def names(field: str, otherwise: str) -> Any:
            lenient = partial(_name_or, otherwise)
            if layout is not OWN or not any(map(_failed, set(ended))):
                return grid.read(field, each(cells.parse_name if layout is OWN else lenient))
            # A request may have failed before anything knew whose it was, or for which model.
            parsers = [lenient if _failed(status) else cells.parse_name for status in ended]
            return grid.read(
                field, lambda texts: [p(t) for p, t in zip(parsers, texts, strict=True)]
            )

        fields: dict[str, Sequence[Any]] = {
            "timestamp": grid.read("timestamp", self._dates.parse_all),
            "organization": names("organization", UNASSIGNED),
            "provider": names("provider", layout.provider),
            "model": names("model", UNKNOWN),
        }
        if layout is not OWN or AUTO in fields["provider"]:
            pairs = [
                self._resolve(provider, model)
                if layout is not OWN or provider == AUTO
                else (provider, model)
                for provider, model in zip(fields["provider"], fields["model"], strict=True)
            ]
            fields["provider"], fields["model"] = zip(*pairs, strict=True)
        if ended:
            fields["status"] = ended
        if grid.has("features"):
            fields["features"] = grid.read("features", each(cells.parse_features))
        if grid.has("variant"):
            fields["variant"] = list(map("@".join, variants.named(grid)))
        if grid.has("requests"):
            fields["requests"] = grid.read("requests", each(_requests, grid.batch.separator))
        if grid.has("plan") and self._catalog and self._catalog.plans:
            fields["plan"] = grid.read("plan", each(partial(_name_or, "")))
        elif grid.has("plan"):
            for position in grid.columns.fields.get("plan", ()):
                self._tally.unused(grid.name(position), grid.cells[position], grid.batch.separator)
        if grid.has("long"):
            fields["long"] = grid.read("long", each(cells.parse_band))
        return fields

    def _recounted(
        self, grid: Grid, rows: Sequence[Usage], counted: dict[str, Sequence[Any]]
    ) -> list[list[Usage]]:
        """What each row has to bill, with the counts that its source meant."""
        tally = self._tally
        includes = grid.read("includes_cached", each(cells.parse_flag))
        hits = map(cells.is_cache_hit, grid.texts("cache_hit"))
        usual = tally.layout.convention
        if "uncached_input" in counted and "input" not in counted:
            usual = CACHE | (usual or counting.INCLUSIVE)
        blocks = grid.columns.blocks or grid.has("usage")
        recounted: list[list[Usage]] = []
        for index, (usage, hit) in enumerate(zip(rows, hits, strict=True)):
            own = {name: values[index] for name, values in counted.items() if values[index]}
            given = Counted(own, usual)
            if blocks:
                given = self._blocks.counted(grid, index, given)
            convention = given.convention
            if includes[index] is not None:
                others = (convention or counting.INCLUSIVE) - CACHE
                convention = others if includes[index] else others | CACHE
            settled = counting.settle(
                given.counts, convention, media_uncached=tally.layout.media_uncached
            )
            calls = given.steps and steps.calls(
                given.steps, settled.counts, sums_all=given.sums_steps
            )
            used = settled.counts or calls
            if (
                blocks
                and usage.model == UNKNOWN
                and not calls
                and all(map(is_count, settled.counts))
            ):
                used = {}  # a step that passes on a model's answer, and its tool calls with it
            if tally.layout is not OWN and not (used or usage.model != UNKNOWN or usage.failed):
                recounted.append([])  # a day without usage, or a step that called no model
                continue
            usage = _in_variant(_with_counts(usage, settled.counts), given.variant)
            if hit:
                tally.mark("gateway_cache", usage)
                recounted.append([])
                continue
            if not _failed(usage.status):
                self._tally_counts(usage, settled)
                if blocks and not used and usage.model != UNKNOWN:
                    tally.mark("no_usage", usage)
            recounted.append(
                self._called(usage, calls) if calls else [self._logged(usage, settled)]
            )
        return recounted

    def _called(self, request: Usage, calls: Iterable[steps.Call]) -> list[Usage]:
        """A row counts as a request once for each model and variant, however many steps it took."""
        found, seen = [], set()
        for call in calls:
            settled = counting.settle(call.counts, CACHE)
            usage = _in_variant(_with_counts(request, settled.counts), call.variant)
            if call.model:
                usage = usage._replace(model=self._resolve(usage.provider, call.model)[1])
            model = self._model(usage)
            if (key := (model.id if model else usage.model, usage.variant)) in seen:
                usage = usage._replace(requests=0)
            seen.add(key)
            found.append(self._logged(usage, settled))
        return found

    def _logged(self, usage: Usage, settled: counting.Settled) -> Usage:
        """With its details, and its input as its model's `input_includes_cached` expects it."""
        more = self._more(usage, settled.counts)
        cache = usage.cached_input_tokens + usage.cache_write_tokens
        if cache and settled.inclusive and not self._logs_inclusive(usage):
            usage = usage._replace(input_tokens=usage.input_tokens - cache)
            for medium in more.keys() & rated.CACHE_IN.keys():
                more[medium] -= sum(more.get(name, 0) for name in rated.CACHE_IN[medium])
        return usage._replace(more=tuple(more.items())) if more else usage

    def _more(self, usage: Usage, counts: Counts) -> Counts:
        """The details, and each counted thing under the name that the model's rates give it."""
        more = {name: count for name, count in counts.items() if name in rated.DETAILS}
        if "thoughts" in counts:
            more["reasoning"] = counts["thoughts"]
        for name in filter(is_count, counts):
            model = self._model(usage)
            priced = sorted(model.counts) if model else ()
            more[next((n for n in priced if SPELLINGS.get(bare(n)) == name), name)] = counts[name]
        return more

    def _model(self, usage: Usage) -> Model | None:
        return self._catalog.find(usage.provider, usage.model) if self._catalog else None

    def _logs_inclusive(self, usage: Usage) -> bool:
        if self._catalog is None:
            return seller(usage.provider) not in _CACHE_APART
        model = self._model(usage)
        return model is None or model.input_includes_cached

    def _tally_counts(self, usage: Usage, settled: counting.Settled) -> None:
        tally = self._tally
        tally.unexplained += max(settled.unexplained, 0)
        tally.beyond_total += max(-settled.unexplained, 0)
        for name in settled.added:
            if settled.inclusive or name not in CACHE:
                tally.added[name] += settled.counts[name]
        for name in settled.included:
            tally.included[name] += settled.counts[name]
        if not settled.inclusive:
            self._weigh_cache(usage, shown_apart=not CACHE.isdisjoint(settled.added))

    def _weigh_cache(self, usage: Usage, *, shown_apart: bool) -> None:
        cache = usage.cached_input_tokens + usage.cache_write_tokens
        if cache and not _failed(usage.status):
            evidence = self._tally.cache[usage.provider, usage.model]
            evidence.requests += usage.requests
            evidence.cache += cache
            evidence.input += usage.input_tokens
            if shown_apart or cache > usage.input_tokens:
                evidence.apart += usage.requests

    def _tally_up(self, grid: Grid, rows: list[Usage | None], ended: Sequence[str]) -> None:
        tally, layout = self._tally, self._tally.layout
        for position in grid.columns.unused:
            tally.unused(grid.name(position), grid.cells[position], grid.batch.separator)
        for name, count in grid.sources("organization"):
            tally.organizations[name] += count

        def billed(values: Iterable[Any]) -> Iterable[tuple[Usage, Any]]:
            pairs = zip(rows, values, strict=False)
            return ((row, value) for row, value in pairs if row and not _failed(row.status))

        if not all(map(_known, set(ended))):
            for usage, _ in billed(rows):
                if not _known(usage.status) and not cells.absent(usage.status):
                    tally.mark("unknown_status", usage, usage.status)
        for usage, _ in billed(rows) if grid.has("variant") or _has_more(grid) else ():
            if (usage.more or usage.variant) and (model := self._model(usage)):
                self._tally_unpriced(usage, model)
        for name, words, numbers in variants.doubtful(grid):
            tally.unused(name, numbers, grid.batch.separator)
            for usage, word in billed(words):
                if word:
                    tally.mark("possible_variant", usage, f"{quoted(name)} is {quoted(word)}")
        if layout is not OWN or grid.has("requests") or AUTO in grid.texts("provider"):
            for index, row in enumerate(rows):
                if row and not _failed(row.status):
                    rows[index] = self._tally_gaps(row)

    def _tally_unpriced(self, usage: Usage, model: Model) -> None:
        if usage.variant and usage.variant not in model.variants:
            self._tally.mark("variant", usage, written(usage.variant))
        for name, count in usage.more:
            # Reasoning nearly always costs what other output does.
            if name not in model.priced and name != "reasoning":
                held = len(rated.billed_as(name, model.ordinary_tokens)) == 1
                self._tally.unpriced[name, held] += count

    def _tally_gaps(self, usage: Usage) -> Usage:
        tally = self._tally
        if usage.organization == UNASSIGNED:
            tally.mark("no_organization", usage)
        if usage.model == UNKNOWN:
            tally.mark("no_model", usage)
        elif usage.provider == UNKNOWN:
            tally.mark("no_provider", usage, usage.model)
        model = self._model(usage)
        if model and tally.layout is not OWN and not tally.prices_cache:
            tally.prices_cache = any("cached_input" in item.costs for item in model.items)
        if usage.long is None and (tally.layout.totals or usage.requests > 1):
            if model and model.long_context_above is not None:
                tally.mark("no_band" if tally.layout.totals else "mean_request", usage)
            if tally.layout.totals:
                return usage._replace(long=False)
        return usage


def _with_counts(usage: Usage, counts: Counts) -> Usage:
    return usage._replace(**{k.field: counts.get(k.name, _ZEROS[k.name]) for k in PRICED})


def _in_variant(usage: Usage, variant: str) -> Usage:
    return usage._replace(variant=variant_of(f"{usage.variant}@{variant}")) if variant else usage


def _has_more(grid: Grid) -> bool:
    return bool(grid.columns.blocks) or any(n in rated.DETAILS or is_count(n) for n in grid.fields)


def _detailed(counted: Mapping[str, Sequence[Any]]) -> bool:
    """Whether any row counts more than `Usage` holds, or has a total above its counts."""
    if any(any(counted[name]) for name in counted if not KINDS[name].field and name != "total"):
        return True
    sums = map(add, counted.get("input", repeat(0)), counted.get("output", repeat(0)))
    return any(map(gt, counted.get("total", ()), sums))


def _quantities(grid: Grid, kind: str) -> Sequence[Any]:
    separator = grid.batch.separator
    if kind in KINDS and KINDS[kind].seconds:
        return grid.read(kind, each(cells.parse_seconds, separator))
    parse = partial(cells.parse_counts, separator)
    if is_count(kind):  # a column called `images` may hold the images themselves
        return grid.read(kind, lambda texts: parse([t if _COUNT.match(t) else "" for t in texts]))
    return grid.read(kind, parse)


def _name_or(otherwise: str, text: str) -> str:
    return otherwise if cells.absent(text) else cells.parse_name(text)


def _requests(separator: str | None, text: str) -> int:
    return 1 if cells.absent(text) else cells.parse_count(separator, text)
