"""Usage as sums: from the ledger's readings, and from a fresh read of Analytics Engine."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from reporter.ledger.store import Ledger
from reporter.rating.parts import AS_READ, Parts
from reporter.rating.prices import Catalog, Outcome, Usage, Validity, named, price
from reporter.reading.revising import billable
from reporter.sources import analytics
from reporter.sources.analytics import Analytics, Span
from reporter.sources.sampling import Survey, askable
from tollbook.books.records import Records, exact_sum, read_sum

ORGANIZATIONS_A_QUERY = 500
_SAMPLING = "SELECT 1 FROM state WHERE key = 'sampling' AND value = 'yes'"
_UNBILLED = "unbilled:"


class Logged(NamedTuple):
    """Usage as the gateway names it."""

    organization: str
    provider: str
    model: str
    features: str
    invalid: int
    variant: str = ""


@dataclass
class Sums:
    basis: set[str]  # the names that were asked for; those that are zero are left out below
    requests: int = 0
    points: int = 0
    quantities: Parts = field(default_factory=dict)


class Group(NamedTuple):
    """Readings that are in the same state."""

    logged: Logged
    reason: str | None  # why they, or their `unbilled` parts, are not charged
    sums: Sums
    unbilled: Parts | None  # set when the rest of them was charged


def combined(some: Iterable[Sums], basis: Iterable[str]) -> Sums:
    total = Sums(set(basis))
    for sums in some:
        total.basis &= sums.basis
        total.requests += sums.requests
        total.points += sums.points
        for name, number in sums.quantities.items():
            total.quantities[name] = total.quantities.get(name, 0) + number
    return total


def catalogs(records: Records, logged: Logged, moment: int) -> list[tuple[int, Catalog]]:
    return [(0, records.catalog(each)) for each in records.versions(logged.organization, moment)]


def model(records: Records, logged: Logged, moment: int) -> str:
    """The id of the model that a logged name meant."""
    found = (
        catalog.find(logged.provider, logged.model)
        for _, catalog in catalogs(records, logged, moment)
    )
    return next((each.model["model"] for each in found if each), logged.model)


def priced(
    records: Records, logged: Logged, sums: Sums, moment: int, only: Parts | None
) -> Outcome:
    """As the reporter prices it, from the columns that it was read with."""
    features = named(logged.features)
    usage = Usage(
        *logged[1:3],
        features,
        logged.invalid,
        sums.requests,
        sums.quantities,
        sums.basis,
        logged.variant,
    )
    return price(usage, catalogs(records, logged, moment), AS_READ, only)


def stored(
    records: Records,
    start: int,
    end: int,
    organization: str | None = None,
    *,
    unbilled: bool = False,
) -> Iterator[Group]:
    """The ledger's readings for a range of windows."""
    where = "AND reason IS NOT NULL" * unbilled + " AND organization = ?1" * (
        organization is not None
    )
    keys = "organization, provider, model, features, invalid, variant, basis, reason, partly"
    # The sums of invalid data points may not be numbers at all.
    sql = f"""WITH chosen AS (
            SELECT *, unbilled IS NOT NULL AS partly FROM readings
            WHERE id >= '{start:010}' AND id < '{end:010}' AND organization >= ?1 {where}),
        terms AS (
            SELECT {keys}, j.key AS name, j.value AS number FROM chosen, json_each(json_set(
                iif(invalid = 1, '{{}}', quantities), '$.requests', requests,
                '$.points', coalesce(points, (requests + sample_interval - 1) / sample_interval))) j
            UNION ALL SELECT {keys}, '{_UNBILLED}' || j.key, j.value
                FROM chosen, json_each(unbilled) j WHERE partly),
        sums AS (
            SELECT {keys}, name, {exact_sum("number")} AS total FROM terms GROUP BY {keys}, name)
        SELECT organization, json_group_array(json_array({keys}, name, total)) AS found
        FROM sums GROUP BY organization ORDER BY organization LIMIT {ORGANIZATIONS_A_QUERY + 1}"""
    for query in records.sources("readings", start, end):
        first: str | None = organization or ""
        while first is not None:
            rows = query(sql, first)
            first = rows.pop()["organization"] if len(rows) > ORGANIZATIONS_A_QUERY else None
            for row in rows:
                yield from _groups(json.loads(row["found"]))


def _groups(rows: list[list[str]]) -> Iterator[Group]:
    totals: dict[tuple[Any, ...], Parts] = defaultdict(dict)
    for *key, name, total in rows:
        totals[tuple(key)][name] = read_sum(total)
    for (*logged, basis, reason, partly), numbers in totals.items():
        held = [name for name in numbers if name.startswith(_UNBILLED)]
        unbilled = {name.removeprefix(_UNBILLED): numbers.pop(name) for name in held}
        requests, points = int(numbers.pop("requests")), int(numbers.pop("points"))
        sums = Sums(set(basis.split(",")), requests, points, numbers)
        yield Group(Logged(*logged), reason, sums, unbilled if partly else None)


class Fresh:
    def __init__(self, records: Records, start: int) -> None:
        deployment, history = records.deployment, records.history
        self._records = records
        token = deployment.settings.analytics_token
        self._source = Analytics(deployment.http, records.manifest, token, self._pace)
        self._source.sampling = bool(records.query(_SAMPLING))
        versions = history.versions[history.index(start) :]
        self._basis = self._source.basis(map(records.catalog, set(versions)))
        self.basis = [each.name for each in self._basis]
        self._known: list[str] | None = None

    async def _pace(self) -> None:
        self._records.pace()

    async def _organizations(self) -> list[str]:
        if self._known is None:
            self._known = await Ledger(self._records.deployment.db, "").organizations()
        return self._known

    def written(self) -> bool:
        return self._records.deployment.run(self._source.written())

    def read(
        self, start: int, end: int, expected: set[str], alone: str | None = None
    ) -> tuple[dict[Logged, Sums], set[str]]:
        """The sums, and the organizations whose own answer was a sample.

        One that is expected, and that the answer leaves out, is asked for alone.
        """
        records = self._records

        async def ask(names: list[str] | None) -> list[analytics.Group]:
            survey = Survey(self._source, Span(start, end), self._basis, self._organizations)
            return [group async for answer in survey.answers(names) for group in answer]

        catalog = records.catalog(records.version_at(start))
        groups = records.deployment.run(ask(None if alone is None else [alone]))
        for name in askable(expected - {group.organization for group in groups}):
            groups += records.deployment.run(ask([name]))
        groups = billable(groups, catalog, records.settings["failed_statuses"])
        found = {
            Logged(g.organization, g.provider, g.model, g.features, g.validity, g.variant): Sums(
                set(self.basis),
                g.requests,
                g.points,
                {} if g.validity == Validity.SENSELESS else g.sums,
            )
            for g in groups
        }
        return found, {group.organization for group in groups if group.sample_interval > 1}
