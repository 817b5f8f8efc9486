"""What the providers charged, against the cost that the ledger expects."""

from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

from reporter.rating import amounts
from tollbook.books import piles
from tollbook.books.figures import ZERO
from tollbook.books.period import Period
from tollbook.books.reconcile import readings
from tollbook.books.records import Records
from tollbook.usage.costs import Charged, read

__all__ = ["Charged", "Comparison", "compare", "read"]


@dataclass(frozen=True)
class Comparison:
    provider: str
    model: str | None
    ledger: Decimal
    charged: Decimal | None  # None: the file does not mention the provider
    unbilled: Decimal = ZERO  # the cost of usage that is held or written off, and has a price
    unpriced: bool = False  # some usage is held without one

    @property
    def difference(self) -> Decimal:
        return ZERO if self.charged is None else self.charged - self.ledger

    def exceeds(self, threshold: Decimal) -> bool:
        """Providers round to whole minor units."""
        if self.unpriced and self.model and not self.ledger + self.unbilled:
            return False  # all of this charge is for usage that is held
        return abs(self.difference - self.unbilled) > max(threshold * self.ledger, Decimal(1))


def _unbilled(records: Records, period: Period) -> tuple[Charged, set[tuple[str, str]]]:
    """The cost of usage that has no charge, and the models of which some has no price either."""
    costs: Charged = defaultdict(Decimal)
    unpriced = set()
    times = (at for at in records.history.times if at in period)
    for span in pairwise(sorted({period.start, *times, period.end})):
        for group in readings.stored(records, *span, unbilled=True):
            outcome = readings.priced(records, group.logged, group.sums, span[0], group.unbilled)
            for each in outcome.priced:
                costs[group.logged.provider, each.model] += amounts.cost(each.item, each.parts)
            if outcome.held:
                unpriced.add(
                    (group.logged.provider, readings.model(records, group.logged, span[0]))
                )
    return costs, unpriced


def compare(records: Records, period: Period, charged: Charged) -> list[Comparison]:
    """A provider is compared model by model if each of its rows names one, or else as a whole."""
    ledger: Charged = defaultdict(Decimal)
    for pile in piles.by_calendar(records, period):
        if not pile.tops_up:
            ledger[pile.item.provider, pile.item.model] += pile.cost
    unbilled, unpriced = _unbilled(records, period)
    catalogs = [records.catalog(records.version_at(at)) for at in (period.start, period.end - 1)]
    models = [model for catalog in catalogs for model in catalog.prices["models"]]
    providers = {
        name.lower(): name for name in {*(m["provider"] for m in models), *(k[0] for k in ledger)}
    }
    theirs: Charged = defaultdict(Decimal)
    for (written, name), cost in charged.items():
        provider = providers.get(written.lower(), written)
        found = (catalog.find(provider, name) for catalog in catalogs)
        theirs[provider, next((each.model["model"] for each in found if each), name)] += cost
    comparisons = []
    for provider in sorted({key[0] for key in (*ledger, *theirs)}):
        ours, its, held = (
            {m: n for (p, m), n in each.items() if p == provider}
            for each in (ledger, theirs, unbilled)
        )
        if not its or "" in its:
            cost, total, rest = (sum(each.values(), ZERO) for each in (ours, its, held))
            lacking = any(name == provider for name, _ in unpriced)
            comparisons.append(
                Comparison(provider, None, cost, total if its else None, rest, lacking)
            )
            continue
        for name in sorted({*ours, *its}):
            cost, total, rest = (each.get(name, ZERO) for each in (ours, its, held))
            comparisons.append(
                Comparison(provider, name, cost, total, rest, (provider, name) in unpriced)
            )
    return comparisons
