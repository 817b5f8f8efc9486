"""The price list, for customers. It holds the providers' prices only when they are asked for."""

import csv
import io
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fractions import Fraction

from reporter.rating import variants
from reporter.rating.kinds import Part
from tollbook.catalog import moments, money, terms
from tollbook.catalog.diff import compare
from tollbook.catalog.model import Catalog, Item, Model
from tollbook.render.document import Block, Heading, Paragraph, Table, as_markdown, inert
from tollbook.review import diff_json


@dataclass(frozen=True)
class Entry:
    model: Model
    item: Item
    starts: datetime | None = None  # None: in force

    @property
    def usage(self) -> str:
        return re.sub(r"^tokens\b", "input and output", terms.label(self.item.measure))

    @property
    def conditions(self) -> str:
        model, measure = self.model, self.item.measure
        base, band, variant, feature = Part.of(measure)
        said = []
        if feature:
            said.append("on top of the base price")
        elif context := self._context(base, band):
            said.append(f"requests with input {context} tokens")
        if variant:
            said.append(f"{variants.written(variant)} requests only")
        if block := model.blocks.get(base):
            seconds = money.plain(Decimal(block) / 1000)
            said.append(f"each request is rounded up to a multiple of {seconds} s")
        if self.item.tiering == "volume":
            said.append("the tier that a period's total reaches prices all of it")
        elif self.item.tiering:
            said.append("each tier prices its own share of a period's total")
        return "; ".join(said)

    def _context(self, kind: str, band: int) -> str:
        """A price holds up to the next threshold at which its kind of token has another."""
        parts = (Part.of(part) for item in self.model.items for part in item.costs)
        kind = "input" if kind == "tokens" else kind
        higher = [p.band for p in parts if p.kind == kind and p.band > band and not p.feature]
        thresholds = self.model.thresholds
        ends = [f"above {thresholds[band - 1]:,}"] if band else []
        ends += [f"up to {thresholds[min(higher) - 1]:,}"] if higher else []
        return " and ".join(ends)


@dataclass(frozen=True)
class Sheet:
    catalog: Catalog
    entries: tuple[Entry, ...]  # by model; a dated price follows those in force
    costs: bool

    @property
    def intro(self) -> str:
        plan = self.catalog.plan
        text = f"Prices in {plan.currency.upper()} on {self.catalog.at:%Y-%m-%d}."
        if plan.fee:
            text += (
                f" A fixed fee of {money.show(plan.fee, plan.currency)} a {plan.interval} applies."
            )
        if plan.allowance:
            free = money.show(plan.allowance, plan.currency)
            text += f" The first {free} of usage each {plan.interval} is free."
        return text

    def cost(self, item: Item) -> str:
        shown = terms.Terms(self.catalog.plan)
        amounts = {p: shown.rounded(Fraction(c) * int(item.per)) for p, c in item.costs.items()}
        if len(set(amounts.values())) == 1:
            return f"{next(iter(amounts.values()))} per {item.per_label}"
        listed = ", ".join(f"{text} {terms.label(part)}" for part, text in amounts.items())
        return f"{listed} per {item.per_label}"


def build(catalog: Catalog, upcoming: Sequence[Catalog], *, costs: bool) -> Sheet:
    entries = [Entry(model, item) for model in catalog.models for item in model.items]
    for before, after in zip((catalog, *upcoming), upcoming, strict=False):
        for change in compare(before, after).changes:
            if change.new and (model := after.find(change.provider, change.model)):
                entries.append(Entry(model, change.new, after.at))
    entries.sort(key=lambda entry: (entry.model.provider, entry.model.id))
    return Sheet(catalog, tuple(entries), costs)


def to_json(sheet: Sheet) -> str:
    plan = sheet.catalog.plan
    data = {
        "plan": plan.display_name,
        "currency": plan.currency,
        "interval": plan.interval,
        "fee": money.plain(plan.fee),
        "allowance": money.plain(plan.allowance),
        "at": f"{sheet.catalog.at:%Y-%m-%d}",
        "items": [_record(entry, sheet) for entry in sheet.entries if not entry.starts],
        "upcoming": [_record(entry, sheet) for entry in sheet.entries if entry.starts],
    }
    return json.dumps(data, indent=2) + "\n"


def _record(entry: Entry, sheet: Sheet) -> dict[str, object]:
    model, item = entry.model, entry.item
    return {
        "provider": model.provider,
        "model": model.id,
        "name": model.name,
        "aliases": model.aliases,
        "measure": item.measure,
        **diff_json.price(item),
        "conditions": entry.conditions,
        **({"from": moments.label(entry.starts)} if entry.starts else {}),
        **({"costs": diff_json.costs(item)} if sheet.costs else {}),
    }


def to_csv(sheet: Sheet) -> str:
    """A row for each price or tier, with `price` as a bare number in major units."""
    plan = sheet.catalog.plan
    header = "provider model name aliases measure price currency per up_to from conditions"
    lines = [header.split() + (["provider_price", "margin"] if sheet.costs else [])]
    blank = [""] * (len(lines[0]) - 8)
    for what, amount in ("fee", plan.fee), ("allowance", plan.allowance):
        if amount:
            price = money.plain(amount.scaleb(-plan.minor_digits))
            lines.append(
                ["", "", plan.display_name, "", what, price, plan.currency, plan.interval, *blank]
            )
    for entry in sheet.entries:
        model, item = entry.model, entry.item
        steps = [(tier.unit_amount, tier.up_to) for tier in item.tiers] or [
            (item.unit_amount, None)
        ]
        whole = "rounded up to whole packages" if item.package else ""
        for amount, up_to in steps:
            lines.append(
                [
                    *(model.provider, model.id, model.name, " ".join(model.aliases), item.measure),
                    *(_major(amount, item, plan.minor_digits), plan.currency, item.per_label),
                    f"{up_to} {item.unit}s" if up_to else "",
                    moments.label(entry.starts) if entry.starts else "",
                    "; ".join(filter(None, (entry.conditions, whole))),
                    *((sheet.cost(item), terms.margin(item)) if sheet.costs else ()),
                ]
            )
    output = io.StringIO()
    csv.writer(output).writerows([inert(cell) for cell in line] for line in lines)
    return output.getvalue()


def _major(unit_amount: Decimal, item: Item, digits: int) -> str:
    """The shortest price for `item.per` that compiles to this unit amount."""
    with money.exact():
        per = 1 if item.package else item.per
        exact = unit_amount * per
        shorter = (round(exact, places) for places in range(12))
        minor = next((each for each in shorter if round(each / per, 12) == unit_amount), exact)
        return money.plain(minor.scaleb(-digits))


def to_markdown(sheet: Sheet) -> str:
    blocks: list[Block] = [Heading(sheet.catalog.plan.display_name), Paragraph(sheet.intro)]
    header = ["Provider", "Model", "Usage", "Price", "Conditions"]
    lines = []
    for entry in sheet.entries:
        item = entry.item
        starts = f"from {moments.label(entry.starts)}" if entry.starts else ""
        conditions = "; ".join(filter(None, (starts, entry.conditions)))
        costs = [sheet.cost(item), terms.margin(item)] if sheet.costs else []
        lines.append([item.provider, item.model, entry.usage, item.display, conditions, *costs])
    header += ["Provider's price", "Margin over cost"] if sheet.costs else []
    return as_markdown([*blocks, Table(header, lines)]) + "\n"
