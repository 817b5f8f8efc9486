"""Whether the dataset's counts fit each model's `input_includes_cached`."""

from collections.abc import Callable, Mapping
from typing import Any

from tollbook.accounts.findings import Findings, Said
from tollbook.catalog import Catalog
from tollbook.usage.caching import Evidence

_MOST_MODELS = 1000
_MOST_NAMED = 3


def examine(
    findings: Findings,
    catalog: Catalog,
    columns: Mapping[str, str],
    recent: str,
    query: Callable[[str], list[dict[str, Any]]],
) -> None:
    """`recent` is a FROM and a WHERE. A stack that logs no cache has nothing to check."""
    cache = " + ".join(columns[name] for name in ("cached_input", "cache_write") if name in columns)
    if not cache or "input" not in columns:
        return

    def check() -> Said:
        rows = query(
            f"SELECT {columns['provider']} AS provider, {columns['model']} AS model, "
            f"count() AS requests, sum(if({cache} > {columns['input']}, 1, 0)) AS apart, "
            f"sum({cache}) AS cached, sum({columns['input']}) AS logged {recent} "
            f"AND {cache} > 0 AND {cache} + {columns['input']} < 1000000000000 "
            f"AND {columns['input']} >= 0 "
            f"GROUP BY provider, model ORDER BY requests DESC LIMIT {_MOST_MODELS} FORMAT JSON"
        )
        advice = []
        for row in rows:
            sums = (int(float(row[key])) for key in ("requests", "apart", "cached", "logged"))
            model = catalog.find(row["provider"], row["model"])
            if model and (said := Evidence(*sums).advice(model)):
                advice.append(said)
        if not rows:
            return "skipped", "No recent request used a cache."
        if not advice:
            return "The logged counts fit input_includes_cached."
        more = f" So for {len(advice) - _MOST_NAMED:,} more." if len(advice) > _MOST_NAMED else ""
        return "warning", " ".join(advice[:_MOST_NAMED]) + more

    findings.attempt("cache setting", check)
