"""The same usage, priced under two catalogs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

from tollbook.catalog import money
from tollbook.catalog.model import Catalog, Item
from tollbook.catalog.pricing import Unpriced, invoice, price_usage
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
    plans: Mapping[str, str]  # each organization's latest, where it is not the default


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
        return Bill(lines, bill.unpriced, {each.organization: each.plan for each in bill.invoices})

    def recent(self) -> set[tuple[str, str]]:
        return self._used or {(usage.provider, usage.model) for usage in self._rows(None)}

    def _rows(self, catalog: Catalog | None) -> Iterator[Usage]:
        for usage in (reading := self._file.read(catalog)):
            self._used.add((usage.provider, usage.model))
            # Before a plan was offered, its customers would have had the default one.
            unknown = usage.plan and catalog and catalog.plan_named(usage.plan) is None
            yield usage._replace(plan="") if unknown else usage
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
    with_plan: Revenue  # with one period's fee, allowance and minimum for each customer
    models: Mapping[tuple[str, str], Revenue]  # those that change, the largest change first
    customers: Mapping[str, Revenue]  # likewise
    unpriced: tuple[Unpriced, ...]  # under the new prices
    plans: Mapping[str, Revenue]  # as `with_plan`, by the new plan's name, where there are several
    payers: Mapping[str, Revenue]  # as `with_plan`, by customer, where there are plans or terms


def measure(old: Bill, new: Bill, before: Catalog, after: Catalog) -> Impact:
    with money.exact():
        customers = [_sums((n.organization, n.amount) for n in b.lines) for b in (old, new)]
        models = [
            _sums(((n.item.provider, n.item.model), n.amount) for n in b.lines) for b in (old, new)
        ]
        everyone = {*customers[0], *customers[1]}
        paid = [
            {
                o: invoice(c, o, 0, sums.get(o, _ZERO), {b.plans.get(o, ""): 0}).total
                for o in everyone
            }
            for sums, b, c in zip(customers, (old, new), (before, after), strict=True)
        ]
        names = {o: after.of(new.plans.get(o, "")).plan.name or after.plan.key for o in everyone}
        plans = [_sums((names[o], amount) for o, amount in each.items()) for each in paid]
        varied = any(each.plans or each.plan.customers for each in (before, after))
        return Impact(
            Revenue(*(sum(sums.values(), _ZERO) for sums in customers)),
            Revenue(*(sum((n.cost for n in bill.lines), _ZERO) for bill in (old, new))),
            Revenue(*(sum(each.values(), _ZERO) for each in paid)),
            _changed(*models),
            _changed(*customers),
            new.unpriced,
            _changed(*plans) if after.plans else {},
            _changed(*paid) if varied else {},
        )


def _sums(amounts: Iterable[tuple[Key, Decimal]]) -> dict[Key, Decimal]:
    sums: dict[Key, Decimal] = {}
    for key, amount in amounts:
        sums[key] = sums.get(key, _ZERO) + amount
    return sums


def _changed(old: Mapping[Key, Decimal], new: Mapping[Key, Decimal]) -> dict[Key, Revenue]:
    pairs = [(k, Revenue(old.get(k, _ZERO), new.get(k, _ZERO))) for k in sorted({*old, *new})]
    return dict(sorted((p for p in pairs if p[1].change), key=lambda p: -abs(p[1].change)))
