"""The price list as one HTML page that needs nothing else: no network, no fonts, no library."""

import base64
import hashlib
import json
from html import escape
from importlib.resources import files
from itertools import groupby

from tollbook.catalog import moments, money, terms
from tollbook.review import diff_json
from tollbook.review.sheet import Entry, Sheet

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{title}: prices</title>
<style>{style}</style>
</head>
<body data-plan="{plan}">
<header><h1>{title}</h1><p>{intro}</p></header>
{plans}<div class="columns">
<main>
<input id="search" type="search" placeholder="Search models" aria-label="Search models">
<p id="found" role="status"></p>
<div class="scroll"><table>
<thead><tr><th>Model<th>Usage{prices}<th class="usage">Your usage</tr></thead>
{models}
</table></div>
</main>
<aside aria-live="polite">
<h2>Estimate for one {interval}</h2>
{choice}
<small>Enter quantities beside the prices, such as 250000 or 1.5M. Taxes are not included.</small>
<ul id="lines"></ul>
<p id="problem"></p>
<p class="total"><span>Total</span><output id="total"></output></p>
</aside>
</div>
<script>{script}</script>
</body>
</html>
"""


def to_html(sheet: Sheet) -> str:
    plan = sheet.catalog.plan
    style, script = (
        files("tollbook.review").joinpath(name).read_text("utf-8")
        for name in ("sheet.css", "sheet.js")
    )
    facts = {
        "digits": plan.minor_digits,
        "pattern": money.show(0, plan.currency).partition("0")[0] + "#",
        "offers": {
            name: {"fee": money.plain(each.fee), "allowance": money.plain(each.allowance)}
            for name, each in sheet.offers.items()
        },
    }
    groups = groupby(sheet.entries, lambda entry: (entry.model.provider, entry.model.id))
    return _PAGE.format(
        policy=f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}",
        title=escape(sheet.title),
        intro=escape(sheet.intro),
        interval=plan.interval,
        plans=_plans(sheet) if sheet.catalog.plans else "",
        choice=_choice(sheet) if sheet.catalog.plans else "",
        prices="".join(f"<th>{escape(heading)}" for heading in sheet.columns.values()),
        plan=escape(json.dumps(facts)),
        models="\n".join(_model(list(entries), sheet) for _, entries in groups),
        style=style,
        script=script,
    )


def _plans(sheet: Sheet) -> str:
    header, *rows = ([escape(cell) for cell in row] for row in sheet.side_by_side)
    body = "".join(f'<tr><th scope="row">{name}<td>{"<td>".join(rest)}' for name, *rest in rows)
    table = f'<table id="plans"><thead><tr><th>{"<th>".join(header)}</thead><tbody>{body}</table>'
    return f'<div class="scroll">{table}</div>\n'


def _choice(sheet: Sheet) -> str:
    options = (f'<option value="{n}">{escape(p.display_name)}' for n, p in sheet.offers.items())
    return f'<select id="offer" aria-label="Plan">{"".join(options)}</select>'


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"


def _model(entries: list[Entry], sheet: Sheet) -> str:
    model = entries[0].model
    reference = f"{model.provider}/{model.id}"
    search = escape(" ".join([reference, model.name, *model.aliases]))
    head = (
        f'<th scope="rowgroup" rowspan="{len(entries)}">{escape(model.name)}'
        f"<small>{escape(reference)}</small></th>"
    )
    rows = [f"<tr>{'' if n else head}{_cells(e, sheet)}</tr>" for n, e in enumerate(entries)]
    return f'<tbody data-search="{search}">{"".join(rows)}</tbody>'


def _cells(entry: Entry, sheet: Sheet) -> str:
    item = entry.item
    notes = [entry.conditions] if entry.conditions else []
    if sheet.costs:
        notes.append(f"cost {sheet.cost(item)}; margin {terms.margin(item)}")
    cells = f"<td>{escape(entry.usage)}</td>"
    for name, heading in sheet.columns.items():
        label = f' data-plan="{escape(heading)}"' if len(sheet.columns) > 1 else ""
        small = "" if name else "".join(f"<small>{escape(note)}</small>" for note in notes)
        cells += f"<td{label}>{escape(entry.plans.get(name, item).display)}{small}</td>"
    if entry.starts:
        return f'{cells}<td class="later">from {moments.label(entry.starts)}</td>'
    unit = "seconds" if item.unit == "millisecond" else f"{item.unit}s"
    plans = {name: diff_json.price(own) for name, own in entry.plans.items()}
    data = escape(json.dumps({**diff_json.price(item), "label": item.name, "plans": plans}))
    return (
        f'{cells}<td class="usage"><input placeholder="{unit}" autocomplete="off"'
        f' aria-label="{escape(item.name)}: {unit}" data-price="{data}"></td>'
    )
