"""Revenue, provider cost and margin, from the ledger."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from tollbook.books import figures, piles
from tollbook.books.figures import ZERO
from tollbook.books.period import Period
from tollbook.books.piles import Pile
from tollbook.books.records import records_of
from tollbook.catalog import money
from tollbook.deployment import Deployment
from tollbook.render import document
from tollbook.render.document import Block, Bullets, Heading, Paragraph, Table, count

MOST_ROWS = 25
# A unit amount may be rounded by one part in 100,000, and a charge to a whole unit.
_SHARE, _NOTHING = Decimal("1e-5"), Decimal("0.005")


@dataclass
class Figures:
    revenue: Decimal = ZERO
    cost: Decimal = ZERO
    blending: Decimal = ZERO  # what blended prices charged beyond split ones

    @property
    def margin(self) -> Decimal:
        return money.EXACT.subtract(self.revenue, self.cost)

    @property
    def share(self) -> Decimal | None:
        return self.margin / self.revenue if self.revenue > 0 else None

    @property
    def loses(self) -> bool:
        return -self.margin > max(self.cost * _SHARE, _NOTHING)


@dataclass(frozen=True)
class Margins:
    period: Period
    currency: str
    total: Figures
    organizations: dict[tuple[str, ...], Figures]
    models: dict[tuple[str, ...], Figures]
    rows: dict[tuple[str, ...], Figures]  # by organization, provider and model

    @property
    def losses(self) -> dict[tuple[str, ...], Figures]:
        losing = ((key, row) for key, row in self.rows.items() if row.loses)
        return dict(sorted(losing, key=lambda entry: entry[1].margin))


def margins(deployment: Deployment, period: str) -> Margins:
    """By the calendar, whichever invoice the usage is on, as the providers bill it."""
    with records_of(deployment) as records:
        named = records.period(period)
        used = piles.by_calendar(records, named)
        return Margins(
            named,
            records.plan["currency"],
            _grouped(used, lambda pile: ()).get((), Figures()),
            _grouped(used, lambda pile: (pile.organization,)),
            _grouped(used, lambda pile: (pile.item.provider, pile.item.model)),
            _grouped(used, lambda pile: (pile.organization, pile.item.provider, pile.item.model)),
        )


def _grouped(
    some: Iterable[Pile], key: Callable[[Pile], tuple[str, ...]]
) -> dict[tuple[str, ...], Figures]:
    groups: dict[tuple[str, ...], Figures] = defaultdict(Figures)
    for pile in some:
        group = groups[key(pile)]
        group.cost += pile.cost
        if pile.counts:
            group.revenue += pile.amount
            group.blending += _blending(pile)
    return dict(sorted(groups.items(), key=lambda entry: (-entry[1].revenue, entry[0])))


def _blending(pile: Pile) -> Decimal:
    """The quantity and the cost together say how many tokens were of the dearer kind."""
    item = pile.item
    if pile.method or len(set(item.costs.values())) != 2 or not item.unblended:
        return ZERO
    cheap, dear = (pick(item.costs, key=item.costs.__getitem__) for pick in (min, max))
    extra = pile.cost - pile.quantity * item.costs[cheap]
    tokens = round(extra / (item.costs[dear] - item.costs[cheap]))
    split = tokens * item.unblended[dear] + (pile.quantity - tokens) * item.unblended[cheap]
    return pile.amount - split


def as_json(report: Margins) -> dict[str, Any]:
    def numbers(row: Figures) -> dict[str, Any]:
        amounts = {name: getattr(row, name) for name in ("revenue", "cost", "margin", "blending")}
        return {**{name: money.plain(n) for name, n in amounts.items()}, "negative": row.loses}

    def listed(rows: dict[tuple[str, ...], Figures], *names: str) -> list[dict[str, Any]]:
        return [dict(zip(names, key, strict=True)) | numbers(row) for key, row in rows.items()]

    return {
        "period": report.period.as_json(),
        "currency": report.currency,
        "ok": not report.losses,
        "total": numbers(report.total),
        "organizations": listed(report.organizations, "organization"),
        "models": listed(report.models, "provider", "model"),
        "rows": listed(report.rows, "organization", "provider", "model"),
    }


def as_text(report: Margins, *, everything: bool = False) -> str:
    def show(amount: Decimal) -> str:
        return money.show(amount, report.currency)

    total = report.total
    if not report.rows:
        return f"The ledger has no charges for usage in {report.period.label}."
    blended = any(row.blending for row in report.rows.values())

    def table(title: str, header: list[str], rows: dict[tuple[str, ...], Figures]) -> list[Block]:
        cells = [
            [
                *([key[0]] if len(key) != 2 else []),
                *(["/".join(key[-2:])] if len(key) > 1 else []),
                show(row.revenue),
                show(row.cost),
                figures.fine(row.margin, report.currency) if row.loses else show(row.margin),
                figures.percent(row.share),
                *([show(row.blending)] if blended else []),
            ]
            for key, row in rows.items()
        ]
        names = [*header, "Revenue", "Cost", "Margin", "Of revenue"]
        names += ["From blending"] if blended else []
        shown = cells if everything else cells[:MOST_ROWS]
        blocks: list[Block] = [Heading(title), Table(names, shown, range(len(header), len(names)))]
        if len(shown) < len(cells):
            blocks.append(Paragraph(f"{len(cells) - len(shown):,} more: see them with --all."))
        return blocks

    blocks: list[Block] = [
        Paragraph(
            f"{report.period.label}: revenue {show(total.revenue)}, provider cost "
            f"{show(total.cost)}, margin {show(total.margin)}"
            f"{f' ({figures.percent(total.share)} of revenue)' if total.revenue else ''}."
        )
    ]
    if losses := report.losses:
        title = f"Below cost: {count(len(losses), 'line')}"
        blocks += table(title, ["Customer", "Model"], losses)
    blocks += table("By model", ["Model"], report.models)
    blocks += table("By customer", ["Customer"], report.organizations)
    if everything:
        blocks += table("By customer and model", ["Customer", "Model"], report.rows)
    notes = ["Revenue is usage after adjustments, and before fees, allowances and prepaid credit."]
    if blended:
        direction = "more" if total.blending >= 0 else "less"
        notes.insert(
            0,
            f"Blended prices charged {show(abs(total.blending))} {direction} than "
            "`token_pricing: split` would have.",
        )
    return document.as_text([*blocks, Bullets(notes)])
