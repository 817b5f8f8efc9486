"""What the providers charged, against the cost that the ledger expects."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal

from tollbook.books.figures import ZERO
from tollbook.books.period import Period
from tollbook.books.piles import Pile
from tollbook.books.records import Records
from tollbook.usage.costs import Charged, read

__all__ = ["Charged", "Comparison", "compare", "read"]


@dataclass(frozen=True)
class Comparison:
    provider: str
    model: str | None
    ledger: Decimal
    charged: Decimal | None  # None: the file does not mention the provider

    @property
    def difference(self) -> Decimal:
        return ZERO if self.charged is None else self.charged - self.ledger

    def exceeds(self, threshold: Decimal) -> bool:
        """Providers round to whole minor units."""
        return abs(self.difference) > max(threshold * self.ledger, Decimal(1))


def compare(
    records: Records, period: Period, charged: Charged, piles: Iterable[Pile]
) -> list[Comparison]:
    """A provider is compared model by model if each of its rows names one, or else as a whole."""
    ledger: Charged = defaultdict(Decimal)
    for pile in piles:
        if pile.used_here:
            ledger[pile.item.provider, pile.item.model] += pile.cost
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
        ours, its = (
            {m: n for (p, m), n in each.items() if p == provider} for each in (ledger, theirs)
        )
        if not its or "" in its:
            total = sum(its.values(), ZERO) if its else None
            comparisons.append(Comparison(provider, None, sum(ours.values(), ZERO), total))
        else:
            comparisons += [
                Comparison(provider, name, ours.get(name, ZERO), its.get(name, ZERO))
                for name in sorted({*ours, *its})
            ]
    return comparisons
