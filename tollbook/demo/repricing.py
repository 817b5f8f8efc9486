"""The sample price change: one line, in the demo's own copy of the rates."""

import difflib
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from tollbook.catalog import Catalog, money
from tollbook.catalog.units import UNITS
from tollbook.demo.invoices import Invoice
from tollbook.review.editing import Amount, RateFile, Shared

RISE = Decimal("0.1")


def raise_a_price(catalog: Catalog, invoices: Sequence[Invoice]) -> list[str]:
    """Raise the highest plain price of the model that earned most. Gives the edit as a diff."""
    models = {(model.provider, model.id): model for model in catalog.models}
    lines = (line for invoice in invoices for line in invoice.lines)
    for line in sorted(lines, key=lambda line: -line.amount):
        model = models.get((line.item.provider, line.item.model))
        prices = {
            key: price
            for key, price in (model.written.items() if model else ())
            if key in line.item.costs or key == line.item.measure
            if price.plain and price.amount and not price.since and key in UNITS
        }
        if not prices:
            continue
        key = max(prices, key=lambda key: prices[key].amount / prices[key].per)
        path = Path(prices[key].place.file)
        before = path.read_bytes()
        raised = Amount(money.plain(prices[key].amount * (1 + RISE)), prices[key].per_label)
        file = RateFile(path.name, before)
        try:
            file.merge({"models": {line.item.model: {key: raised}}})
        except Shared:
            continue
        path.write_bytes(file.content())
        old, new = (text.decode(errors="replace").splitlines() for text in (before, file.content()))
        edit = list(difflib.unified_diff(old, new, n=0, lineterm=""))[3:]
        return [f"rates/{path.name}, {line.item.model}:", *edit]
    return []
