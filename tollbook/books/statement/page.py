"""A statement as one HTML page, with a chart of each day by model. It has no script."""

from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from html import escape
from pathlib import Path
from string import Template

from reporter.periods import DAY
from tollbook.books import figures
from tollbook.books.period import date
from tollbook.books.statement import formats
from tollbook.books.statement.statement import Statement
from tollbook.catalog import money
from tollbook.render.document import Table

# Okabe and Ito's colours, which stay apart for readers who are colour-blind. Grey is for the rest.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#999999")
_WIDTH, _HEIGHT = 880, 260
_LEFT, _TOP, _RIGHT, _BOTTOM = 84, 12, 860, 232


def render(statement: Statement) -> str:
    body = []
    if statement.difference:
        body.append(f'<p role="alert">{escape(formats.standing(statement))}</p>')
    body += ["<h2>Charges</h2>", _table("charges", formats.charges(statement))]
    body += [f'<p class="note">{escape(note)}</p>' for note in formats.remarks(statement)]
    if statement.days:
        body += ["<h2>By day</h2>", *_chart(statement), "<br>"]
        body.append(_table("days", formats.daily(statement)))
    template = Template(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.substitute(
        title=escape(f"Statement for {statement.organization}, {statement.period.label}"),
        organization=escape(statement.organization),
        subtitle=escape(formats.subtitle(statement)),
        total=escape(money.show(statement.total, statement.plan["currency"])),
        standing="" if statement.difference else escape(formats.standing(statement)),
        body="\n".join(body),
    )


def _table(name: str, table: Table) -> str:
    styles = [' class="number"' if n in table.numeric else "" for n in range(len(table.header))]
    head, *rows = (
        "".join(
            f"<{tag}{style}>{escape(cell)}</{tag}>" for style, cell in zip(styles, row, strict=True)
        )
        for tag, row in [("th", table.header), *(("td", row) for row in table.rows)]
    )
    lines = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<div class="wide"><table id="{name}"><thead><tr>{head}</tr></thead>'
        f"<tbody>\n{lines}\n</tbody></table></div>"
    )


def _series(statement: Statement) -> dict[str, dict[int, Decimal]]:
    """The dearest models, and the others as one: each a map from day to amount."""
    models: dict[str, dict[int, Decimal]] = defaultdict(lambda: defaultdict(Decimal))
    for day in statement.days:
        models[f"{day.item.provider}/{day.item.model}"][day.day] += day.amount
    ranked = sorted(models, key=lambda name: -sum(models[name].values()))
    if len(ranked) <= len(_COLOURS):
        return {name: models[name] for name in ranked}
    shown, rest = ranked[: len(_COLOURS) - 1], ranked[len(_COLOURS) - 1 :]
    others: dict[int, Decimal] = defaultdict(Decimal)
    for name in rest:
        for moment, amount in models[name].items():
            others[moment] += amount
    return {**{name: models[name] for name in shown}, f"{len(rest)} other models": others}


def _chart(statement: Statement) -> Iterator[str]:
    series, days, currency = _series(statement), statement.period.days, statement.plan["currency"]
    # A day on which a volume tier was reached, or usage was taken back, lies below the axis.
    amounts = [[by_day.get(day, figures.ZERO) for by_day in series.values()] for day in days]
    high = max(sum((a for a in day if a > 0), figures.ZERO) for day in amounts)
    low = min(sum((a for a in day if a < 0), figures.ZERO) for day in amounts)
    step = _step(high - low)
    ticks = [step * n for n in range(int(low / step) - (low < 0), int(high / step) + 2)]
    scale = (_BOTTOM - _TOP) / float(ticks[-1] - ticks[0])
    slot = (_RIGHT - _LEFT) / len(days)
    width = min(slot * 0.76, 80)

    def y(amount: Decimal) -> float:
        return _TOP + float(ticks[-1] - amount) * scale

    yield f'<div class="wide"><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img"'
    yield ' aria-label="Usage charged on each day, by model. The table below has the figures.">'
    for tick in ticks:
        label = escape(money.show(tick, currency, exact=True))
        yield f'<line x1="{_LEFT}" x2="{_RIGHT}" y1="{y(tick):.1f}" y2="{y(tick):.1f}"/>'
        yield f'<text x="{_LEFT - 8}" y="{y(tick) + 4:.1f}" text-anchor="end">{label}</text>'
    for day, stack in zip(days, amounts, strict=True):
        number = (day - days.start) // DAY
        middle = _LEFT + slot * (number + 0.5)
        if number % (len(days) // 12 + 1) == 0:
            yield f'<text x="{middle:.1f}" y="{_BOTTOM + 20}" text-anchor="middle">'
            yield f"{date(day)[5:]}</text>"
        edges = {True: figures.ZERO, False: figures.ZERO}
        for name, colour, amount in zip(series, _COLOURS, stack, strict=False):
            if amount:
                base = edges[amount > 0]
                edges[amount > 0] += amount
                tip = escape(f"{date(day)}, {name}: {figures.fine(amount, currency)}")
                yield (
                    f'<rect x="{middle - width / 2:.1f}" y="{y(max(base, base + amount)):.2f}" '
                    f'width="{width:.1f}" height="{float(abs(amount)) * scale:.2f}" '
                    f'fill="{colour}"><title>{tip}</title></rect>'
                )
    yield '</svg></div><ul class="legend">'
    for name, colour in zip(series, _COLOURS, strict=False):
        yield f'<li><i style="background: {colour}"></i>{escape(name)}</li>'
    yield "</ul>"


def _step(span: Decimal) -> Decimal:
    """A round distance between grid lines that gives at most five of them."""
    if not span:
        return Decimal(1)
    power = Decimal(1).scaleb((span / 5).adjusted())
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor * 5 >= span)
