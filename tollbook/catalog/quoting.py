"""A quote, as text and as JSON data."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

from tollbook.catalog import moments, money
from tollbook.catalog.faults import quoted
from tollbook.catalog.model import Catalog, Plan
from tollbook.catalog.pricing import Bill, Line, Unpriced, combine

_MAX_ROWS = 20
_FINEST = Decimal("1e-6")


class _Customer(NamedTuple):
    organization: str
    amount: Decimal  # its invoices, with the plan's fee and allowance
    cost: Decimal


def as_data(catalog: Catalog, bill: Bill) -> dict[str, object]:
    plain = money.plain
    return {
        "currency": catalog.plan.currency,
        "at": f"{catalog.at:%Y-%m-%dT%H:%M:%SZ}",
        "requests": bill.requests,
        "failed_requests": bill.failed,
        "amount": plain(bill.amount),
        "cost": plain(bill.cost),
        "margin": plain(money.EXACT.subtract(bill.amount, bill.cost)),
        "blending": plain(bill.blending),
        "lines": [
            {
                "organization": line.organization or None,
                "provider": line.item.provider,
                "model": line.item.model,
                "measure": line.item.measure,
                "quantity": plain(line.quantity),
                "unit": line.item.unit,
                "price": line.item.display,
                "amount": plain(line.amount),
                "cost": plain(line.cost),
                **({"plan": line.plan or catalog.plan.key} if catalog.plans else {}),
            }
            for line in bill.lines
        ],
        "invoices": [
            {
                "organization": invoice.organization or None,
                "period_start": _day(invoice.period),
                "usage": plain(invoice.usage),
                "allowance": plain(invoice.allowance),
                "fee": plain(invoice.fee),
                "total": plain(invoice.total),
                **({"plan": invoice.plan or catalog.plan.key} if catalog.plans else {}),
                **({"top_up": plain(invoice.top_up)} if catalog.plan.customers else {}),
            }
            for invoice in bill.invoices
        ],
        "customers": [
            {
                "organization": each.organization or None,
                "amount": plain(each.amount),
                "cost": plain(each.cost),
                "margin": plain(money.EXACT.subtract(each.amount, each.cost)),
            }
            for each in _customers(bill)
        ],
        "held": [vars(held) for held in bill.unpriced],
    }


def as_text(catalog: Catalog, bill: Bill) -> str:
    plan = catalog.plan
    from_file = not bill.lines or bool(bill.lines[0].organization)

    def show(minor: Decimal) -> str:
        # One request often costs less than a cent.
        exact = not from_file or abs(minor) < 1
        return money.show(
            minor.quantize(_FINEST, None, money.EXACT) if exact else minor,
            plan.currency,
            exact=exact,
        )

    by_item: dict[tuple[str, str, str], list[Line]] = defaultdict(list)
    for line in sorted(bill.lines, key=lambda line: (line.item.provider, line.item.model)):
        by_item[line.item.provider, line.item.meter_value, line.item.display].append(line)
    rows = [
        (
            f"{line.item.provider}/{line.item.model}",
            line.item.measure,
            line.item.display,
            _quantity(line),
            show(line.amount),
            show(line.cost),
        )
        for line in map(combine, by_item.values())
    ]
    heading = "Model", "Measure", "Price", "Quantity", "Amount", "Provider cost"
    total = "Total", "", "", "", show(bill.amount), show(bill.cost)
    with money.exact():
        margin = bill.amount - bill.cost
        multiple = f": the total is {bill.amount / bill.cost:.2f} times cost" if bill.cost else ""
        remarks = [f"Margin {show(margin)}{multiple}."]
        if from_file and (rounding := bill.invoiced - money.whole(bill.amount)):
            remarks.append(
                f"Rounding on the invoices {'adds' if rounding > 0 else 'takes off'} "
                f"{show(abs(rounding))}."
            )
        if bill.blending:
            remarks.append(
                f"Blending input and output {'adds' if bill.blending > 0 else 'takes off'} "
                f"{show(abs(bill.blending))}. With `token_pricing: split` the total would be "
                f"{show(bill.amount - bill.blending)}."
            )
    requests = f"{bill.requests:,} request{'' if bill.requests == 1 else 's'}"
    sections = [f"{requests} at the prices of {catalog.at:%Y-%m-%d}"]
    if rows:
        sections += [_table([heading, *rows, total], texts=3), "\n".join(remarks)]
    if not from_file:
        sections.append(_plan_terms(catalog.of(bill.lines[0].plan).plan))
    elif not bill.invoices:
        sections.append("Nothing would be billed.")
    else:
        sections += [_invoices(catalog, bill), _by_customer(plan, bill)]
    sections.append(_unbilled(bill))
    return "\n\n".join(filter(None, sections))


def why(held: Unpriced) -> str:
    """The reason that usage would be held, in words."""
    if held.reason == "unknown_model":
        return "no such model in the rates"
    if held.reason == "unknown_plan":
        return f"no plan {quoted(held.detail)} in plan.yaml"
    if held.reason == "unknown_feature":
        return f"no price for the feature {quoted(held.detail)}"
    if held.reason == "unknown_variant":
        return f"no price for the variant {quoted(held.detail)}"
    return f"no price for {held.detail}" if held.reason == "unpriced_measure" else held.detail


def _day(moment: int) -> str:
    return moments.label(datetime.fromtimestamp(moment, UTC))


def _quantity(line: Line) -> str:
    if line.item.unit != "millisecond":
        return f"{line.quantity:,f}"
    return f"{line.quantity.scaleb(-3):,.3f}".rstrip("0").rstrip(".") + " s"


def _plan_terms(plan: Plan) -> str:
    terms = [
        f"The plan also {words.format(money.show(amount, plan.currency))} each {plan.interval}."
        for words, amount in (("charges a fee of {}", plan.fee), ("gives {} free", plan.allowance))
        if amount
    ]
    return "\n".join(terms)


def _invoices(catalog: Catalog, bill: Bill) -> str:
    plan, named, topped = catalog.plan, bool(catalog.plans), any(i.top_up for i in bill.invoices)
    largest = sorted(bill.invoices, key=lambda invoice: invoice.total, reverse=True)[:_MAX_ROWS]
    detailed = bool(plan.fee or plan.allowance or named or topped)
    texts = ["Organization", f"{plan.interval.title()} from", *["Plan"] * named]
    parts = ["Usage", *["To the minimum"] * topped, "Allowance", "Fee"] * detailed
    rows = [[*texts, *parts, "Invoice"]]
    for each in sorted(largest, key=lambda invoice: (invoice.organization, invoice.period)):
        detail = [each.usage, *[each.top_up] * topped, -each.allowance, each.fee] * detailed
        amounts = (money.show(amount, plan.currency) for amount in (*detail, each.total))
        label = [catalog.of(each.plan).plan.display_name] * named
        rows.append([each.organization, _day(each.period), *label, *amounts])
    return _table(rows, texts=len(texts)) + _more(len(bill.invoices), "smaller")


def _customers(bill: Bill) -> list[_Customer]:
    paid: dict[str, Decimal] = defaultdict(Decimal)
    cost: dict[str, Decimal] = defaultdict(Decimal)
    with money.exact():
        for invoice in bill.invoices:
            paid[invoice.organization] += invoice.total
        for line in bill.lines:
            cost[line.organization] += line.cost
    return [_Customer(name, paid[name], cost[name]) for name in sorted(paid)]


def _by_customer(plan: Plan, bill: Bill) -> str:
    customers = sorted(_customers(bill), key=lambda each: each.amount, reverse=True)
    rows: list[Sequence[str]] = [("Organization", "Would pay", "Provider cost", "Margin")]
    for name, paid, cost in customers[:_MAX_ROWS]:
        amounts = paid, cost, money.EXACT.subtract(paid, money.whole(cost))
        rows.append((name, *(money.show(amount, plan.currency) for amount in amounts)))
    return _table(rows, texts=1) + _more(len(customers), "smaller")


def _unbilled(bill: Bill) -> str:
    sections = []
    if bill.unpriced:
        rows = [
            (held.organization, f"{held.provider}/{held.model}", why(held), f"{held.requests:,}")
            for held in bill.unpriced[:_MAX_ROWS]
        ]
        table = _table([("Held for", "Model", "Reason", "Requests"), *rows], texts=3)
        sections.append(table + _more(len(bill.unpriced), "more"))
    if bill.failed:
        sections.append(f"Failed requests, which are not billed: {bill.failed:,}")
    return "\n\n".join(sections)


def _more(count: int, word: str) -> str:
    return f"\nand {count - _MAX_ROWS:,} {word}; --json lists all" if count > _MAX_ROWS else ""


def _table(rows: Sequence[Sequence[str]], texts: int) -> str:
    """The first `texts` columns are aligned left, and the numbers after them right."""
    safe = [[cell if cell.isprintable() else quoted(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*safe, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if column < texts else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in safe
    )
