"""What the `plan` column of a usage file means for one organization's period."""

from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from reporter.periods import period
from reporter.rating.credit import prorated
from tollbook.catalog.model import Catalog
from tollbook.catalog.usage import Usage

# By organization and period: each plan that its rows name, and the time of the first of them.
Firsts = dict[tuple[str, int], dict[str, int]]


class Change(NamedTuple):
    since: int
    named: str
    billed: str  # a plan with a lower fee waits for the period's end


def noting(catalog: Catalog, rows: Iterable[Usage], firsts: Firsts) -> Iterator[Usage]:
    """The rows, with plans as the catalog names them. Rates with one plan ignore the column."""
    for row in rows:
        name, moment = catalog.plan_named(row.plan), int(row.timestamp.timestamp())
        if name is not None:
            start = period(catalog.plan.interval, moment)[0]
            seen = firsts.setdefault((row.organization, start), {})
            seen[name] = min(moment, seen.get(name, moment))
        yield row if name in (None, row.plan) else row._replace(plan=name)


def changes(catalog: Catalog, firsts: Mapping[str, int]) -> list[Change]:
    """The plan of the first row opens the period, and each other begins with its own first row."""
    found: list[Change] = []
    for name in sorted(firsts, key=lambda name: (firsts[name], catalog.of(name).plan.fee)):
        last = found[-1].billed if found else name
        waits = catalog.of(name).plan.fee < catalog.of(last).plan.fee
        found.append(Change(firsts[name], name, last if waits else name))
    return found or [Change(0, "", "")]


def fee_and_allowance(catalog: Catalog, changed: list[Change], start: int) -> list[Decimal]:
    bounds = period(catalog.plan.interval, start)
    (_, opening), *later = ((each.since, catalog.of(each.billed).plan) for each in changed)
    fees = opening.fee, [(at, int(plan.fee)) for at, plan in later]
    allowances = opening.allowance, [(at, int(plan.allowance)) for at, plan in later]
    return [Decimal(prorated(int(first), rises, *bounds)) for first, rises in (fees, allowances)]
