"""Whether the Analytics Engine dataset exists, and holds what the column map says it does."""

from email.utils import parsedate_to_datetime
from typing import Any

from reporter.manifest import REQUIRED_COLUMNS, Settings, quantities
from reporter.periods import DAY
from tollbook.accounts import cache_setting
from tollbook.accounts.findings import Findings, Said
from tollbook.catalog import Catalog
from tollbook.catalog.diff import by_name
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError
from tollbook.stack.account import Account

DAYS = 7
MOST_MODELS = 1000


class Dataset:
    def __init__(self, account: Account, settings: Settings) -> None:
        self._account = account
        self._name = settings["dataset"]
        self._columns = settings["columns"]
        self._tables: list[str] = []
        self._now = 0

    def examine(self, findings: Findings, catalog: Catalog | None) -> None:
        if not findings.attempt("dataset", self._exists):
            findings.add("columns", "skipped", "The dataset cannot be read.")
        elif self._name not in self._tables:
            findings.add("columns", "skipped", "The dataset is empty.")
        elif findings.attempt("columns", self._filled) and catalog:
            findings.attempt("models", lambda: self._priced(catalog))
            cache_setting.examine(findings, catalog, self._columns, self._recent(), self._query)

    def _exists(self) -> Said:
        self._tables = [str(name) for row in self._query("SHOW TABLES") for name in row.values()]
        if self._name in self._tables:
            return f"{self._name} is readable."
        others = f" This account has: {', '.join(self._tables[:10])}." if self._tables else ""
        return "warning", (
            f"There is no dataset {self._name} yet. It appears with the gateway's first "
            f"writeDataPoint; if it has another name, set tollbook:dataset.{others}"
        )

    def _filled(self) -> Said:
        blank = {name: "0.0" if "double" in at else "''" for name, at in self._columns.items()}
        sums = ", ".join(
            f"sum(if({column} != {blank[name]}, 1, 0)) AS has_{name}"
            for name, column in self._columns.items()
        )
        rows = self._query(f"SELECT count() AS points, {sums} {self._recent()} FORMAT JSON")
        if not rows or not (points := int(rows[0]["points"])):
            return "warning", f"Nothing was written in the last {DAYS} days."
        empty = [name for name in self._columns if not float(rows[0][f"has_{name}"])]
        numbers = quantities(self._columns)
        listed = ", ".join(f"{name} ({self._columns[name]})" for name in empty)
        if set(empty) & set(REQUIRED_COLUMNS) or set(numbers) <= set(empty):
            return "failed", (
                f"No data point of the last {DAYS} days has {listed}: compare tollbook:columns "
                "with the gateway's writeDataPoint."
            )
        unused = f" None of them has {listed}." if empty else ""
        return f"Data points in the last {DAYS} days: {points:,}.{unused}"

    def _priced(self, catalog: Catalog) -> Said:
        rows = self._query(
            f"SELECT {self._columns['provider']} AS provider, {self._columns['model']} AS model, "
            f"count() AS points {self._recent()} GROUP BY provider, model "
            f"ORDER BY points DESC LIMIT {MOST_MODELS} FORMAT JSON"
        )
        known = by_name(catalog)
        logged = [(row["provider"], row["model"]) for row in rows]
        unknown = [pair for pair in logged if pair not in known]
        if not logged:
            return "skipped", "There is no recent usage."
        if not unknown:
            return f"Every model logged in the last {DAYS} days has a price."
        if len(unknown) == len(logged) and any(pair[::-1] in known for pair in unknown):
            return "failed", "provider and model are the wrong way round in tollbook:columns."
        names = ", ".join(quoted("/".join(pair)) for pair in unknown[:5])
        more = f" and {len(unknown) - 5:,} more" if len(unknown) > 5 else ""
        return "warning", f"The rates have no price for {names}{more}: that usage is held."

    def _recent(self) -> str:
        return f'FROM "{self._name}" WHERE timestamp >= toDateTime({self._now - DAYS * DAY})'

    def _query(self, sql: str) -> list[dict[str, Any]]:
        response = self._account.analytics(sql)
        try:
            self._now = int(parsedate_to_datetime(response.headers["date"]).timestamp())
            return list(response.json()["data"])
        except (ValueError, KeyError):
            raise TollbookError("Analytics Engine's answer is not the expected JSON.") from None
