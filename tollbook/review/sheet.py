"""The price list, for customers. It holds the providers' prices only when they are asked for."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from reporter.rating import variants
from reporter.rating.kinds import Part
from tollbook.catalog import moments, money, terms
from tollbook.catalog.diff import compare, same_price
from tollbook.catalog.model import Catalog, Item, Model, Plan
from tollbook.render.document import Block, Heading, Paragraph, Table, as_markdown, inert
from tollbook.review import diff_json

_LIMITS = {"requests": "Requests", "tokens": "Tokens", "concurrent": "Calls at once"}


@dataclass(frozen=True)
class Entry:
    model: Model
    item: Item
    starts: datetime | None = None  # None: in force
    plans: Mapping[str, Item] = field(default_factory=dict)  # as each named plan has it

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
    def title(self) -> str:
        return "Plans" if self.catalog.plans else self.catalog.plan.display_name

    @property
    def intro(self) -> str:
        plan = self.catalog.plan
        text = f"Prices in {plan.currency.upper()} on {self.catalog.at:%Y-%m-%d}."
        if self.catalog.plans:
            return text
        if plan.fee:
            text += (
                f" A fixed fee of {money.show(plan.fee, plan.currency)} a {plan.interval} applies."
            )
        if plan.allowance:
            free = money.show(plan.allowance, plan.currency)
            text += f" The first {free} of usage each {plan.interval} is free."
        return text

    @property
    def offers(self) -> dict[str, Plan]:
        return {"": self.catalog.plan} | {n: each.plan for n, each in self.catalog.plans.items()}

    @property
    def side_by_side(self) -> list[list[str]]:
        """The plans' terms, under a header."""
        plans, every = list(self.offers.values()), f"each {self.catalog.plan.interval}"

        def shown(amounts: Iterable[Decimal | None]) -> list[str]:
            return [money.show(each, plans[0].currency) if each else "none" for each in amounts]

        rows = [
            ["Plan", *(each.display_name for each in plans)],
            [f"Fixed fee {every}", *shown(each.fee for each in plans)],
            [f"Free usage {every}", *shown(each.allowance for each in plans)],
        ]
        if any(each.budgets.default is not None for each in plans):
            most = (each.budgets.default for each in plans)
            cells = ("no limit" if n is None else money.show(n, plans[0].currency) for n in most)
            rows.append([f"Most usage {every}", *cells])
        for name in dict.fromkeys(name for each in plans for name in each.limits):
            rows.append([_LIMITS[name], *(each.limits.get(name, "no limit") for each in plans)])
        return rows

    @cached_property
    def columns(self) -> dict[str, str]:
        """The plans whose prices are shown, with their headings. One does, if all are alike."""
        alike = all(same_price(e.item, item) for e in self.entries for item in e.plans.values())
        return {"": "Price"} if alike else {n: p.display_name for n, p in self.offers.items()}

    def cost(self, item: Item) -> str:
        shown = terms.Terms(self.catalog.plan)
        amounts = {p: shown.rounded(Fraction(c) * int(item.per)) for p, c in item.costs.items()}
        if len(set(amounts.values())) == 1:
            return f"{next(iter(amounts.values()))} per {item.per_label}"
        listed = ", ".join(f"{text} {terms.label(part)}" for part, text in amounts.items())
        return f"{listed} per {item.per_label}"


def build(catalog: Catalog, upcoming: Sequence[Catalog], *, costs: bool) -> Sheet:
    entries = [
        _entry(catalog, model, item, None) for model in catalog.models for item in model.items
    ]
    for before, after in zip((catalog, *upcoming), upcoming, strict=False):
        diff = compare(before, after)
        changes = (each for own in (diff, *diff.plans.values()) for each in own.changes)
        changed = {(each.provider, each.model, each.measure) for each in changes}
        entries += [
            _entry(after, model, item, after.at)
            for model in after.models
            for item in model.items
            if (item.provider, item.model, item.measure) in changed
        ]
    entries.sort(key=lambda entry: (entry.model.provider, entry.model.id))
    return Sheet(catalog, tuple(entries), costs)


def _entry(catalog: Catalog, model: Model, item: Item, starts: datetime | None) -> Entry:
    models = {name: each.find(model.provider, model.id) for name, each in catalog.plans.items()}
    position = model.items.index(item)
    return Entry(model, item, starts, {n: own.items[position] for n, own in models.items() if own})


def to_json(sheet: Sheet) -> str:
    plan = sheet.catalog.plan
    data: dict[str, object] = {
        "plan": plan.display_name,
        "currency": plan.currency,
        "interval": plan.interval,
        "fee": money.plain(plan.fee),
        "allowance": money.plain(plan.allowance),
        "at": f"{sheet.catalog.at:%Y-%m-%d}",
        "items": [_record(entry, sheet) for entry in sheet.entries if not entry.starts],
        "upcoming": [_record(entry, sheet) for entry in sheet.entries if entry.starts],
    }
    if sheet.catalog.plans:
        data["plans"] = [
            {
                "name": name or plan.key,
                "display_name": each.display_name,
                "fee": money.plain(each.fee),
                "allowance": money.plain(each.allowance),
                "budget": None
                if each.budgets.default is None
                else money.plain(each.budgets.default),
                "limits": dict(each.limits),
            }
            for name, each in sheet.offers.items()
        ]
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
        **(
            {"plans": {n: diff_json.price(i) for n, i in entry.plans.items()}}
            if entry.plans
            else {}
        ),
        **({"from": moments.label(entry.starts)} if entry.starts else {}),
        **({"costs": diff_json.costs(item)} if sheet.costs else {}),
    }


def to_csv(sheet: Sheet) -> str:
    """A row for each price or tier, with `price` as a bare number in major units."""
    header = "provider model name aliases measure price currency per up_to from conditions"
    named = bool(sheet.catalog.plans)
    lines = [header.split() + ["provider_price", "margin"] * sheet.costs + ["plan"] * named]
    for name, plan in sheet.offers.items():
        lines += [line + [name or plan.key] * named for line in _csv_rows(sheet, plan)]
    output = io.StringIO()
    csv.writer(output).writerows([inert(cell) for cell in line] for line in lines)
    return output.getvalue()


def _csv_rows(sheet: Sheet, plan: Plan) -> list[list[str]]:
    lines, blank = [], [""] * (5 if sheet.costs else 3)
    for what, amount in ("fee", plan.fee), ("allowance", plan.allowance):
        if amount:
            price = money.plain(amount.scaleb(-plan.minor_digits))
            lines.append(
                ["", "", plan.display_name, "", what, price, plan.currency, plan.interval, *blank]
            )
    for entry in sheet.entries:
        model, item = entry.model, entry.plans.get(plan.name, entry.item)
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
    return lines


def _major(unit_amount: Decimal, item: Item, digits: int) -> str:
    """The shortest price for `item.per` that compiles to this unit amount."""
    with money.exact():
        per = 1 if item.package else item.per
        exact = unit_amount * per
        shorter = (round(exact, places) for places in range(12))
        minor = next((each for each in shorter if round(each / per, 12) == unit_amount), exact)
        return money.plain(minor.scaleb(-digits))


def to_markdown(sheet: Sheet) -> str:
    blocks: list[Block] = [Heading(sheet.title), Paragraph(sheet.intro)]
    if sheet.catalog.plans:
        blocks.append(Table(sheet.side_by_side[0], sheet.side_by_side[1:]))
    header = ["Provider", "Model", "Usage", *sheet.columns.values(), "Conditions"]
    lines = []
    for entry in sheet.entries:
        item = entry.item
        starts = f"from {moments.label(entry.starts)}" if entry.starts else ""
        conditions = "; ".join(filter(None, (starts, entry.conditions)))
        costs = [sheet.cost(item), terms.margin(item)] if sheet.costs else []
        prices = (entry.plans.get(name, item).display for name in sheet.columns)
        lines.append([item.provider, item.model, entry.usage, *prices, conditions, *costs])
    header += ["Provider's price", "Margin over cost"] if sheet.costs else []
    return as_markdown([*blocks, Table(header, lines)]) + "\n"
