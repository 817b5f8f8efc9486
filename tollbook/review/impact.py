"""The same usage, priced under two catalogs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

from reporter.rating.credit import apply_credit
from tollbook.catalog import money
from tollbook.catalog.model import Catalog, Item, Plan
from tollbook.catalog.pricing import Unpriced, price_usage
from tollbook.catalog.usage import Usage

if TYPE_CHECKING:
    from tollbook.usage.reading import UsageFile

Key = TypeVar("Key", bound=str | tuple[str, str])

_ZERO = Decimal(0)


class Earning(NamedTuple):
    organization: str
    item: Item
    amount: Decimal
    cost: Decimal


class Bill(NamedTuple):
    lines: Sequence[Earning]
    unpriced: tuple[Unpriced, ...]


class Sample(Protocol):
    """Some usage to judge a change by."""

    label: str  # completes "On ..."
    caveats: set[str]

    def bill(self, catalog: Catalog) -> Bill: ...

    def recent(self) -> set[tuple[str, str]]:
        """The providers and models that are in use, as they are logged."""


class FileSample:
    def __init__(self, file: "UsageFile") -> None:
        self.label = f"the usage in {file.path.name}"
        self.caveats: set[str] = set()
        self._file = file
        self._used: set[tuple[str, str]] = set()

    def bill(self, catalog: Catalog) -> Bill:
        bill = price_usage(catalog, self._rows(catalog))
        lines = [Earning(n.organization, n.item, n.amount, n.cost) for n in bill.lines]
        return Bill(lines, bill.unpriced)

    def recent(self) -> set[tuple[str, str]]:
        return self._used or {(usage.provider, usage.model) for usage in self._rows(None)}

    def _rows(self, catalog: Catalog | None) -> Iterator[Usage]:
        for usage in (reading := self._file.read(catalog)):
            self._used.add((usage.provider, usage.model))
            yield usage
        self.caveats.update(reading.remarks())


@dataclass(frozen=True)
class Revenue:
    old: Decimal
    new: Decimal

    @property
    def change(self) -> Decimal:
        return money.EXACT.subtract(self.new, self.old)


@dataclass(frozen=True)
class Impact:
    """Money is in minor units, before invoice lines are rounded."""

    total: Revenue  # for usage
    cost: Revenue  # what the providers charge for it
    with_plan: Revenue  # with one period's fee and allowance for each customer
    models: Mapping[tuple[str, str], Revenue]  # those that change, the largest change first
    customers: Mapping[str, Revenue]  # likewise
    unpriced: tuple[Unpriced, ...]  # under the new prices


def measure(old: Bill, new: Bill, old_plan: Plan, new_plan: Plan) -> Impact:
    with money.exact():
        customers = [_sums((n.organization, n.amount) for n in b.lines) for b in (old, new)]
        models = [
            _sums(((n.item.provider, n.item.model), n.amount) for n in b.lines) for b in (old, new)
        ]
        everyone = {*customers[0], *customers[1]}
        with_plan = [
            sum((apply_credit(sums.get(o, _ZERO), p.allowance) + p.fee for o in everyone), _ZERO)
            for sums, p in zip(customers, (old_plan, new_plan), strict=True)
        ]
        return Impact(
            Revenue(*(sum(sums.values(), _ZERO) for sums in customers)),
            Revenue(*(sum((n.cost for n in bill.lines), _ZERO) for bill in (old, new))),
            Revenue(*with_plan),
            _changed(*models),
            _changed(*customers),
            new.unpriced,
        )


def _sums(amounts: Iterable[tuple[Key, Decimal]]) -> dict[Key, Decimal]:
    sums: dict[Key, Decimal] = {}
    for key, amount in amounts:
        sums[key] = sums.get(key, _ZERO) + amount
    return sums


def _changed(old: Mapping[Key, Decimal], new: Mapping[Key, Decimal]) -> dict[Key, Revenue]:
    pairs = [(k, Revenue(old.get(k, _ZERO), new.get(k, _ZERO))) for k in sorted({*old, *new})]
    return dict(sorted((p for p in pairs if p[1].change), key=lambda p: -abs(p[1].change)))
