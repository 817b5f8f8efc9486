"""The demo's results, as text and as JSON."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from reporter.periods import iso
from reporter.watching.status import Held
from tollbook.books import figures
from tollbook.catalog import load, money, pricing
from tollbook.catalog.usage import Usage
from tollbook.demo.invoices import Invoice
from tollbook.demo.scenario import Scenario
from tollbook.render.document import Block, Paragraph, Table, count

_MOST_ITEMIZED = 12


def as_json(
    scenario: Scenario, invoices: Sequence[Invoice], held: Sequence[Held]
) -> dict[str, Any]:
    with money.exact():
        return {
            "currency": scenario.catalog.plan.currency,
            "billing": scenario.catalog.plan.billing,
            "synthetic": scenario.usage_file is None,
            "requests": scenario.request_count,
            "invoices": [_invoice_json(invoice) for invoice in invoices],
            "held": [
                {key: getattr(each, key) for key in ("organization", "provider", "model", "reason")}
                for each in held
            ],
            "total": str(sum(invoice.total for invoice in invoices)),
            "cost": money.plain(sum((invoice.cost for invoice in invoices), Decimal(0))),
            "blending": money.plain(_blending(scenario)),
            **(scenario.reading.as_data() if scenario.reading else {}),
        }


def _invoice_json(invoice: Invoice) -> dict[str, object]:
    return {
        "organization": invoice.organization,
        "period_start": iso(invoice.period.start),
        "period_end": iso(invoice.period.end),
        "total": str(invoice.total),
        "cost": money.plain(invoice.cost),
        "lines": [
            {
                "provider": line.item.provider,
                "model": line.item.model,
                "measure": line.item.measure,
                "quantity": str(line.quantity),
                "amount": str(line.amount),
                "cost": money.plain(line.cost),
            }
            for line in invoice.lines
        ],
        "extras": [
            {"kind": entry.kind, "label": entry.label, "amount": str(entry.amount)}
            for entry in invoice.extras
        ],
    }


def as_blocks(
    scenario: Scenario, invoices: Sequence[Invoice], held: Sequence[Held]
) -> Iterator[Block]:
    currency = scenario.catalog.plan.currency
    if not invoices:
        yield Paragraph("There is nothing to invoice.")
    else:
        itemized = len(invoices) <= _MOST_ITEMIZED
        yield _itemized(invoices, currency) if itemized else _totals(invoices, currency)
        if not itemized:
            yield Paragraph("With --json, every invoice comes with its lines.")
        yield from map(Paragraph, _summary(scenario, invoices))
    if held:
        yield Paragraph("Held in the ledger, and billed once its cause is mended:")
        rows = [[each.organization, f"{each.provider}/{each.model}", each.reason] for each in held]
        yield Table(["Organization", "Model", "Reason"], rows)
        for reason, why in sorted({(each.reason, each.explanation) for each in held}):
            yield Paragraph(f"{reason}: {why}.")
    if scenario.reading:
        yield from map(Paragraph, scenario.reading.remarks())


def _itemized(invoices: Sequence[Invoice], currency: str) -> Table:
    rows: list[list[str]] = []
    for invoice in invoices:
        rows += [[""] * 5] if rows else []
        rows.append([f"{invoice.organization}, {invoice.period.label}", "", "", "", ""])
        for line in invoice.lines:
            item = line.item
            amounts = [money.show(amount, currency) for amount in (line.amount, line.cost)]
            quantity = figures.quantity(line.quantity, item.unit)
            rows.append([f"  {item.name}", quantity, *amounts, item.display])
        for entry in invoice.extras:
            rows.append([f"  {entry.label}", "", money.show(entry.amount, currency), "", ""])
        totals = [money.show(amount, currency) for amount in (invoice.total, invoice.cost)]
        rows.append(["  Total", "", *totals, ""])
    return Table(["Invoice", "Quantity", "Billed", "Provider cost", "Price"], rows, (1, 2, 3))


def _totals(invoices: Sequence[Invoice], currency: str) -> Table:
    rows = [
        [
            invoice.organization,
            invoice.period.label,
            *(money.show(amount, currency) for amount in (invoice.total, invoice.cost)),
        ]
        for invoice in invoices
    ]
    return Table(["Organization", "Period", "Billed", "Provider cost"], rows, (2, 3))


def _summary(scenario: Scenario, invoices: Sequence[Invoice]) -> Iterator[str]:
    plan = scenario.catalog.plan
    billed, cost = (
        money.show(sum(amounts), plan.currency)
        for amounts in zip(*((invoice.total, invoice.cost) for invoice in invoices), strict=True)
    )
    yield f"{count(len(invoices), 'invoice')} for {billed}, on usage that cost {cost}."
    if gap := money.whole(_blending(scenario)):
        yield (
            f"Blended pricing, one price for input and output tokens, bills "
            f"{money.show(abs(gap), plan.currency)} {'more' if gap > 0 else 'less'} than "
            "`token_pricing: split` would."
        )
    if plan.billing == "prepriced":
        yield "In prepriced mode Stripe's invoice has one line. The detail is the ledger's."
    if failed := sum(row.requests for row in scenario.requests if row.failed):
        yield f"Left unbilled because of their status: {count(failed, 'failed request')}."


def _blending(scenario: Scenario) -> Decimal:
    """With each request at the prices of its own time."""
    starts = [scenario.catalog.at, *scenario.catalog.upcoming]
    eras: dict[int, list[Usage]] = {}
    for request in scenario.requests:
        eras.setdefault(bisect_right(starts, request.timestamp) - 1, []).append(request)
    gaps = (
        pricing.price_usage(load(scenario.rates, starts[era]), requests).blending
        for era, requests in eras.items()
    )
    return sum(gaps, Decimal(0))
