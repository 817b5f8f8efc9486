"""A review in words and tables, for a reader who is not an engineer."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from tollbook.catalog import guards, moments, money
from tollbook.catalog.terms import percent, ratio
from tollbook.render.document import Block, Bullets, Code, Heading, Paragraph, Table, count
from tollbook.review import rows
from tollbook.review.impact import Impact, Revenue
from tollbook.review.review import Review, Step

MOST_CUSTOMERS = 10
MOST_MODELS = 25

_VERBS = {
    "rises": ("rises", "rise"),
    "falls": ("falls", "fall"),
    "changes": ("changes", "change"),
    "stays": ("moves to another invoice line", "move to another invoice line"),
    "new": ("is new", "are new"),
    "removed": ("is removed", "are removed"),
}


def summary(review: Review) -> str:
    """The one sentence."""
    clauses = []
    for step in (review.now, *review.dated):
        if said := _counted(step):
            if step.impact:
                said += f", taking revenue {_revenue(step.impact.total, step)}"
            clauses.append(f"from {moments.label(step.starts)}, {said}" if step.starts else said)
    notes = sum(len(step.diff.notes) for step in (review.now, *review.dated))
    if not clauses:
        clauses = ["no usage price changes" if notes else "there are no price changes"]
    if notes:
        clauses.append(f"{count(notes, 'setting')} {'changes' if notes == 1 else 'change'}")
    if blocked := len({(each.subject, each.starts) for each in review.blocked}):
        clauses.append(f"the guards block {count(blocked, 'change')}")
    sentence = "; ".join(clauses)
    return f"{sentence[0].upper()}{sentence[1:]}."


def blocks(review: Review) -> list[Block]:
    found: list[Block] = [Paragraph(summary(review), strong=True)]
    found += _step(review.now, review)
    for step in review.dated:
        found += [Heading(f"From {_day(step)}"), *_step(step, review)]
    found += refusal(review.blocked)
    if review.allowed:
        reasons = [f"{v} Reason given: {v.override.reason}" for v in review.allowed if v.override]
        found += [Heading("Allowed by an override"), Bullets(reasons)]
    for step in review.scheduled:
        if step.starts and step.starts <= review.now.diff.new.at:
            found += [Heading(f"Already approved, from {_day(step)}"), *_step(step, review)]
        else:
            hint = f"tollbook diff --at {_day(step)} lists them"
            found.append(
                Paragraph(f"Already approved: from {_day(step)}, {_counted(step)} ({hint}).")
            )
    if review.sample and review.sample.caveats:
        found.append(Bullets(sorted(review.sample.caveats)))
    return found


def refusal(violations: Sequence[guards.Violation], title: str = "Blocked") -> list[Block]:
    if not violations:
        return []
    return [
        Heading(title),
        Bullets([f"{each} ({each.place})" if each.place else str(each) for each in violations]),
        Paragraph(guards.WAY_FORWARD),
        Code(guards.override_yaml(violations), "yaml"),
    ]


def _day(step: Step) -> str:
    return moments.label(step.starts or step.diff.new.at)


def _counted(step: Step) -> str:
    counts = Counter(
        row.direction for some in (step.rows, *step.plan_rows.values()) for row in some
    )
    said: list[str] = []
    for direction, verbs in _VERBS.items():
        if number := counts[direction]:
            said.append(f"{f'{number:,}' if said else count(number, 'price')} {verbs[number > 1]}")
    old, new = step.diff.old.plan.customers, step.diff.new.plan.customers
    if deals := sum(old.get(name) != new.get(name) for name in {*old, *new}):
        said.append(f"the terms of {count(deals, 'customer')} change")
    return " and ".join(filter(None, [", ".join(said[:-1]), *said[-1:]]))


def _step(step: Step, review: Review) -> Iterator[Block]:
    old, new = step.diff.old.plan, step.diff.new.plan
    for name, some in {"": step.rows, **step.plan_rows}.items():
        header = [f"Model, on {name}" if name else "Model", "Usage", "Old", "New", "Change"]
        if some:
            cells = [rows.cells(row, old, new) for row in some]
            yield Table([*header, "Margin over cost"], cells, (2, 3, 4))
    if step.diff.notes:
        notes = [[note.subject, note.what, note.old, note.new] for note in step.diff.notes]
        yield Table(["Applies to", "Setting", "Old", "New"], notes)
    if step.impact and review.sample and (step.rows or step.plan_rows or step.diff.notes):
        yield from _impact(step.impact, step, review.sample.label)


def _impact(impact: Impact, step: Step, label: str) -> Iterator[Block]:
    currency = step.diff.new.plan.currency
    text = f"On {label}, revenue goes {_revenue(impact.total, step)}."
    if (over := ratio(impact.cost.new, impact.total.new)) is not None:
        cost = money.show(impact.cost.new, currency)
        text += f" The providers charge {cost} for it, so the margin over cost is {percent(over)}."
    if impact.with_plan != impact.total:
        minimums = step.diff.old.plan.customers or step.diff.new.plan.customers
        terms = "fee, allowance and minimum" if minimums else "fee and allowance"
        text += (
            f" With one period's {terms} for each of these customers, it goes"
            f" {_revenue(impact.with_plan, step)}."
        )
    yield Paragraph(text)
    models = {"/".join(name): revenue for name, revenue in impact.models.items()}
    yield from _table("Revenue by model", "model", models, MOST_MODELS, currency)
    yield from _table("Most affected", "customer", impact.customers, MOST_CUSTOMERS, currency)
    yield from _table("Invoices by plan", "plan", impact.plans, MOST_MODELS, currency)
    if impact.payers != impact.customers:
        yield from _table(
            "Invoices by customer", "customer", impact.payers, MOST_CUSTOMERS, currency
        )
    if impact.unpriced:
        names = sorted({f"{each.provider}/{each.model}" for each in impact.unpriced})
        listed = ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if names[10:] else "")
        yield Paragraph(f"Left out, as it has no price and would be held: some usage of {listed}.")


def _table(
    title: str, noun: str, revenues: Mapping[str, Revenue], most: int, currency: str
) -> Iterator[Block]:
    if not revenues:
        return
    lines = [
        [name, money.show(r.old, currency), money.show(r.new, currency), *_move(r, currency)]
        for name, r in list(revenues.items())[:most]
    ]
    yield Table([title, "Old", "New", "Change", "Percent"], lines, (1, 2, 3, 4))
    if (rest := len(revenues) - most) > 0:
        yield Paragraph(f"Smaller changes, not shown: {count(rest, noun)}.")


def _move(revenue: Revenue, currency: str) -> tuple[str, str]:
    """The difference is that of the rounded amounts, so that a row adds up as it is shown."""
    shown = money.EXACT.subtract(money.whole(revenue.new), money.whole(revenue.old))
    moved = ratio(revenue.old, revenue.new)
    amount = ("+" if revenue.change > 0 else "") + money.show(shown, currency)
    return amount, "new" if moved is None else percent(moved)


def _revenue(revenue: Revenue, step: Step) -> str:
    currency = step.diff.new.plan.currency
    old, new = money.show(revenue.old, currency), money.show(revenue.new, currency)
    moved = ", ".join(_move(revenue, currency)) if revenue.change else "no change"
    return f"from {old} to {new} ({moved})"
