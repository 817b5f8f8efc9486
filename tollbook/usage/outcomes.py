"""How each request ended, from whichever columns say so."""

from collections.abc import Sequence
from functools import partial

from reporter.rating import statuses
from tollbook.usage import cells
from tollbook.usage.columns import last_key
from tollbook.usage.grids import Grid
from tollbook.usage.layouts import OUTCOMES, Layout


def read(grid: Grid, layout: Layout) -> Sequence[str]:
    """Each row's status. Among several columns a failure counts, and else the first with a word."""
    columns = []
    for position in grid.columns.fields.get("status", ()):
        texts = grid.column(position, "status")
        word = partial(_status, layout, OUTCOMES.get(last_key(grid.name(position))))
        words = {text: word(text) for text in set(texts)}
        columns.append(list(map(words.__getitem__, texts)))
    found = (
        list(map(_worst, zip(*columns, strict=True))) if columns[1:] else next(iter(columns), [])
    )
    if value := grid.given("status"):
        return [status or value for status in found or [""] * grid.size]
    return found


def _status(layout: Layout, failure: bool | None, text: str) -> str:
    if cells.absent(text):
        return ""
    if failure is not None and (answer := cells.flag(text)) is not None:
        return "error" if answer == failure else "ok"
    return layout.statuses.get(text.strip().lower(), text.strip())


def _worst(said: Sequence[str]) -> str:
    doubtful = (status for status in said if not statuses.known(status))
    return next(filter(statuses.failed, said), "") or next(doubtful, "") or max(said)
