"""Analytics Engine's SQL API: one query at a time. `sampling` says which answers count."""

import json
import re
from collections.abc import Awaitable, Callable, Iterable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

import httpx

from reporter.manifest import TEXT_COLUMNS, Manifest, quantities
from reporter.periods import DAY, MINUTE
from reporter.rating.amounts import EXACT
from reporter.rating.kinds import CACHED, checks
from reporter.rating.parts import Sum
from reporter.rating.prices import Catalog, Validity

PAGE = 5000
RETENTION = 90 * DAY
# A query may have 10,000 characters. The rest of them are for the sums.
NAME_CHARACTERS = 4000
# The API has no bind parameters and documents no escaping, so other text goes in as hex.
PLAIN_TEXT = re.compile(r"[\w .:@/+=|-]*", re.ASCII)
_COLUMN = re.compile(r"index1|(blob|double)([1-9]|1[0-9]|20)")
_NANO = Decimal("1e-9")


class AnalyticsError(Exception):
    """Analytics Engine did not answer a query, or refused it."""


class Span(NamedTuple):
    """A half-open range of time, which is one window or several of one length."""

    start: int
    end: int
    step: int = 0


class Group(NamedTuple):
    """Requests that were logged alike in one window, weighted and added up."""

    organization: str
    window: int
    provider: str
    model: str
    features: str
    validity: int
    status: str
    requests: int
    points: int  # how many data points were stored for them
    sample_interval: int  # the heaviest weight of one point
    sums: dict[str, Decimal]  # zeros are left out
    variant: str = ""
    bands: tuple[int, ...] = ()  # the context thresholds that set it apart from other groups

    @property
    def key(self) -> tuple[object, ...]:
        """No two groups of one answer have the same."""
        return *self[:7], self.variant, self.bands


class Analytics:
    def __init__(
        self,
        http: httpx.AsyncClient,
        manifest: Manifest,
        token: str,
        before_query: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        cloudflare, self._settings = manifest["cloudflare"], manifest["settings"]
        account = f"{cloudflare['api_base'].rstrip('/')}/accounts/{cloudflare['account_id']}"
        self._url = f"{account}/analytics_engine/sql"
        self._http = http
        self._headers = {"Authorization": f"Bearer {token}"}
        self._before_query = before_query
        self._columns = self._settings["columns"]
        self._numbers = quantities(self._columns)
        self.sampling = False  # whether it is known to sample its answers
        for column in self._columns.values():
            if not _COLUMN.fullmatch(column):
                raise AnalyticsError(f"{column!r} is not a column of Analytics Engine")
        if not PLAIN_TEXT.fullmatch(self._settings["dataset"]):
            raise AnalyticsError(f"{self._settings['dataset']!r} cannot be the name of a dataset")

    def basis(self, catalogs: Iterable[Catalog]) -> list[Sum]:
        """Every sum that these prices take, as far as the columns are mapped."""
        derived = {s for each in catalogs for c in each.cutters for s in c.sums(self._numbers)}
        return [*map(Sum, self._numbers), *sorted(derived, key=lambda each: each.name)]

    async def written(self) -> bool:
        """Whether the dataset exists. It appears with its first data point."""
        tables = await self._query("SHOW TABLES")
        return any(self._settings["dataset"] in table.values() for table in tables)

    async def census(self, span: Span, organization: str | None = None) -> dict[int, int] | None:
        """Stored data points, by step. None if sampling may have hidden some."""
        names = None if organization is None else [organization]
        rows = await self._query(
            f"SELECT {_step(span)} AS began, count() AS points, max(_sample_interval) AS heaviest"
            f" {self._source(span, names)} GROUP BY began ORDER BY began LIMIT {PAGE} FORMAT JSON"
        )
        if names is None and any(_integer(row["heaviest"]) > 1 for row in rows):
            self.sampling = True
            return None
        return {_integer(row["began"]): _integer(row["points"]) for row in rows}

    async def page(
        self,
        span: Span,
        basis: Sequence[Sum],
        organizations: Sequence[str] | None = None,
        after: str | None = None,
        offset: int = 0,
    ) -> list[Group]:
        """Up to PAGE groups, in order of organization. Those before `after` may be left out."""
        keys = {n: self._columns[n] for n in (*TEXT_COLUMNS, "status") if n in self._columns}
        keys |= {"invalid": self._validity()} | ({"began": _step(span)} if span.step else {})
        # Requests are grouped by context band, so the query does not grow with the bands' sums.
        keys |= (bands := self._bands(basis))
        terms = list(dict.fromkeys(map(self._term, basis)))
        select = [
            *(f"{term} AS {name}" for name, term in keys.items()),
            "sum(_sample_interval) AS requests",
            "count() AS points",
            "max(_sample_interval) AS heaviest",
            *(f"sum(_sample_interval * {term}) AS q{n}" for n, term in enumerate(terms)),
        ]
        source = self._source(span, organizations)
        if after is not None and organizations is None:
            source += f" AND hex({self._columns['organization']}) >= '{_hex(after)[:1000]}'"
        rows = await self._query(
            f"SELECT {', '.join(select)} {source} GROUP BY {', '.join(keys)}"
            f" ORDER BY {', '.join(keys)} LIMIT {PAGE} OFFSET {offset} FORMAT JSON"
        )
        sums = [(each.name, f"q{terms.index(self._term(each))}", each) for each in basis]
        groups = [
            Group(
                organization=_text(row["organization"]),
                window=_integer(row.get("began", span.start)),
                provider=_text(row["provider"]),
                model=_text(row["model"]),
                features=_text(row.get("features", "")),
                validity=_integer(row["invalid"]),
                status=str(row.get("status", "")),
                requests=_integer(row["requests"]),
                points=_integer(row["points"]),
                sample_interval=_integer(row["heaviest"]),
                sums={
                    name: _number(row[key])
                    for name, key, each in sums
                    if row[key] != 0
                    and (each.above is None or each.above <= _integer(row[_band(each)]))
                },
                variant=_text(row.get("variant", "")),
                bands=tuple(_integer(row[name]) for name in bands),
            )
            for row in rows
        ]
        self.sampling |= any(group.sample_interval > 1 for group in groups)
        return groups

    def _validity(self) -> str:
        """NaN fails every comparison, so it is senseless too."""
        columns, limit = self._columns, self._settings["max_quantity"]
        sane = " AND ".join(
            f"{columns[n]} >= 0.0 AND {columns[n]} <= {limit}.0" for n in self._numbers
        )
        sound = f"{Validity.SOUND:d}"
        for check in reversed(list(checks(columns))):
            parts, wholes = (" + ".join(columns[name] for name in names) for names in check[1:])
            sound = f"if({parts} > {wholes}, {check.validity:d}, {sound})"
        return f"if({sane}, {sound}, {Validity.SENSELESS:d})"

    def _bands(self, basis: Sequence[Sum]) -> dict[str, str]:
        """For each way to measure a context, the highest threshold that a request is above."""
        bands: dict[str, str] = {}
        for each in sorted({s._replace(column="") for s in basis if s.above is not None}):
            summed = ("input", *CACHED) if each.cache_apart else ("input",)
            context = " + ".join(self._columns[n] for n in summed if n in self._columns) or "0.0"
            lower = bands.get(_band(each), "0")
            bands[_band(each)] = f"if({context} > {each.above:d}.0, {each.above:d}, {lower})"
        return bands

    def _term(self, each: Sum) -> str:
        column = self._columns[each.column]
        if each.block:
            # Whole microseconds first, so that a float's last digit cannot start another block.
            return f"ceil(round({column} * 1000000.0) / {each.block * 1000:d}.0)"
        return column

    def _source(self, span: Span, organizations: Sequence[str] | None) -> str:
        terms = [f"timestamp >= toDateTime({span.start})", f"timestamp < toDateTime({span.end})"]
        if organizations is not None:
            literals: dict[str, list[str]] = {}
            for name in organizations:
                term = "{}" if PLAIN_TEXT.fullmatch(name) else "hex({})"
                literals.setdefault(term, []).append(literal(name))
            matches = (
                term.format(self._columns["organization"])
                + (f" = {some[0]}" if len(organizations) == 1 else f" IN ({','.join(some)})")
                for term, some in literals.items()
            )
            terms.append(f"({' OR '.join(matches)})")
        return f'FROM "{self._settings["dataset"]}" WHERE {" AND ".join(terms)}'

    async def _query(self, sql: str) -> list[dict[str, Any]]:
        if self._before_query:
            await self._before_query()
        try:
            response = await self._http.post(self._url, content=sql, headers=self._headers)
            if response.is_success:
                body = response.content.decode(errors="replace")
                return list(json.loads(body, parse_float=Decimal)["data"])
        except (httpx.HTTPError, ValueError, KeyError) as error:
            cause = type(error).__name__
            raise AnalyticsError(f"Analytics Engine gave no usable answer ({cause})") from error
        raise AnalyticsError(
            f"Analytics Engine answered {response.status_code}: {response.text[:300].strip()}"
        )


def literal(name: str) -> str:
    return f"'{name if PLAIN_TEXT.fullmatch(name) else _hex(name)}'"


def _band(each: Sum) -> str:
    return "band_with_cache" if each.cache_apart else "band"


def _hex(name: str) -> str:
    return name.encode(errors="replace").hex().upper()


def _step(span: Span) -> str:
    interval = "'1' DAY" if span.step == DAY else f"'{span.step // MINUTE}' MINUTE"
    return f"toUnixTimestamp(toStartOfInterval(timestamp, INTERVAL {interval}))"


def _text(value: str) -> str:
    """SQLite would cut a name at a NUL, and so turn it into another name."""
    return value.replace("\0", "\ufffd")


def _integer(value: object) -> int:
    return value if isinstance(value, int) else int(Decimal(str(value)))


def _number(value: object) -> Decimal:
    """JSON has no NaN or infinity: they arrive as null or as words."""
    if isinstance(value, int):
        return Decimal(value)
    try:
        return Decimal(str(value)).quantize(_NANO, context=EXACT)
    except InvalidOperation:
        return Decimal("NaN")
