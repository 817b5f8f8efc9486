"""A statement as text, JSON or CSV. It is meant for the customer, so it holds no provider cost."""

import csv
import io
from decimal import Decimal
from typing import Any

from reporter.periods import iso
from tollbook.books import figures
from tollbook.books.period import date, minute
from tollbook.books.statement.statement import Day, Line, Statement
from tollbook.catalog import money
from tollbook.render.document import Block, Bullets, Heading, Paragraph, Table, as_text, inert

_KINDS = {"usage": "", "carried": " (from an earlier period)", "adjustment": " (correction)"}


def subtitle(statement: Statement) -> str:
    period = statement.period
    return f"{statement.plan['display_name']}, {date(period.start)} to {date(period.end - 1)} (UTC)"


def standing(statement: Statement) -> str:
    """How the total compares with what Stripe charged."""
    if statement.invoiced is None:
        return "Not invoiced yet: the total may still change."
    names = " and ".join(invoice.name for invoice in statement.invoices)
    if not statement.difference:
        return f"Equal to invoice {names}." if names else "Nothing was invoiced for this period."
    charged, gap = (
        money.show(amount, statement.plan["currency"])
        for amount in (statement.invoiced, abs(statement.difference))
    )
    if not names:
        return f"Differs from Stripe, which has no invoice for this period: {gap} was not charged."
    direction = "more" if statement.difference > 0 else "less"
    return f"Differs from invoice {names}, which charges {charged}: {gap} {direction}."


def charges(statement: Statement) -> Table:
    currency = statement.plan["currency"]
    rows = [
        [
            _line_name(line),
            figures.quantity(line.quantity, line.item.unit),
            line.item.display,
            money.show(line.amount, currency),
        ]
        for line in statement.lines
    ]
    rows += [
        [entry.label, "", "", money.show(entry.amount, currency)] for entry in statement.extras
    ]
    rows.append(["Total", "", "", money.show(statement.total, currency)])
    return Table(["Item", "Quantity", "Price", "Amount"], rows, numeric=(1, 3))


def daily(statement: Statement) -> Table:
    rows = [
        [
            date(day.day),
            _day_name(day),
            figures.quantity(day.quantity, day.item.unit),
            figures.padded(day.amount, statement.plan["currency"]),
        ]
        for day in statement.days
    ]
    return Table(["Day", "Item", "Quantity", "Before rounding"], rows, numeric=(2, 3))


def remarks(statement: Statement) -> list[str]:
    currency = statement.plan["currency"]
    notes = [f"{n.label} gave back {money.show(-n.amount, currency)}." for n in statement.refunds]
    notes += [f"{n.label} added {money.show(n.amount, currency)}." for n in statement.settlements]
    if notes:
        after = "With these" if statement.settlements else "After credit notes"
        notes.append(f"{after}, the total is {money.show(statement.net, currency)}.")
    return [*notes, *statement.notes]


def text(statement: Statement) -> str:
    blocks: list[Block] = [
        Heading(f"Statement for {statement.organization}"),
        Paragraph(subtitle(statement)),
        _price_last(charges(statement)),
        Paragraph(standing(statement)),
    ]
    if notes := remarks(statement):
        blocks.append(Bullets(notes))
    if statement.days:
        blocks += [Heading("By day"), daily(statement)]
    return as_text(blocks) + "\n"


def as_json(statement: Statement) -> dict[str, Any]:
    def named(entry: Line | Day) -> dict[str, str]:
        item = entry.item
        return {
            "provider": item.provider,
            "model": item.model,
            "measure": item.measure,
            "unit": item.unit,
            "quantity": str(entry.quantity),
            "amount": money.plain(entry.amount),
        }

    return {
        "organization": statement.organization,
        "period": statement.period.as_json(),
        "currency": statement.plan["currency"],
        "lines": [
            {**named(line), "price": line.item.display, "since": line.since and iso(line.since)}
            for line in statement.lines
        ],
        "extras": [
            {"kind": entry.kind, "label": entry.label, "amount": str(entry.amount)}
            for entry in statement.extras
        ],
        "total": str(statement.total),
        "invoices": [invoice.id for invoice in statement.invoices],
        "invoiced": None if statement.invoiced is None else str(statement.invoiced),
        "difference": str(statement.difference),
        "credit_notes": [{"label": n.label, "amount": str(n.amount)} for n in statement.refunds],
        "settlements": [{"label": n.label, "amount": str(n.amount)} for n in statement.settlements],
        "net": str(statement.net),
        "owed": str(statement.owed),
        "estimated": statement.estimated,
        "days": [{"day": date(d.day), "kind": d.kind, **named(d)} for d in statement.days],
        "notes": statement.notes,
    }


def as_csv(statement: Statement) -> str:
    """Amounts are in major units, for spreadsheets, and the column adds up to the total."""
    plan, output = statement.plan, io.StringIO()
    writer = csv.writer(output)
    header = "organization day kind provider model measure quantity unit amount currency"
    writer.writerow(header.split())

    def write(day: str, kind: str, usage: list[str], amount: Decimal | int) -> None:
        major = money.plain(Decimal(amount).scaleb(-plan["minor_digits"], money.EXACT))
        cells = usage or [""] * 5
        writer.writerow([inert(statement.organization), day, kind, *cells, major, plan["currency"]])

    for day in statement.days:
        names = map(inert, (day.item.provider, day.item.model, day.item.measure))
        write(date(day.day), day.kind, [*names, str(day.quantity), day.item.unit], day.amount)
    with money.exact():
        rounding = statement.usage - sum(day.amount for day in statement.days)
    if rounding:
        write("", "rounding", [], rounding)
    for entry in statement.extras:
        write("", entry.kind, [], entry.amount)
    return output.getvalue()


def _price_last(table: Table) -> Table:
    """A list of tiers is long, and text cannot wrap inside a column."""
    header, *rows = ([*row[:2], row[3], row[2]] for row in (table.header, *table.rows))
    return Table(header, rows, numeric=(1, 2))


def _line_name(line: Line) -> str:
    return (
        f"{line.item.name}, from {minute(line.since).removesuffix(' 00:00')}"
        if line.since
        else line.item.name
    )


def _day_name(day: Day) -> str:
    return day.item.name + _KINDS[day.kind]
