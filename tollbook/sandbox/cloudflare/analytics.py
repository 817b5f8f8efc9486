"""Analytics Engine over embedded ClickHouse."""

import functools
import json
import re
import struct
import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tollbook.errors import TollbookError
from tollbook.sandbox.cloudflare.dialect import translate
from tollbook.sandbox.cloudflare.functions import InvalidQuery
from tollbook.sandbox.wire import Clock, Response

RETENTION = 92 * 86400
DATASET = "ai_usage"
# Where `write` puts what the reporter reads only if `tollbook:columns` maps it.
EXTRA_COLUMNS = {
    "cached_input": "double4",
    "cache_write": "double5",
    "audio": "double6",
    "characters": "double7",
    "features": "blob3",
    "status": "blob4",
    "variant": "blob5",
}

_BLOBS = ", ".join(f"blobs[{n}] AS blob{n}" for n in range(1, 21))
_DOUBLES = ", ".join(f"reinterpretAsFloat64(doubles[{n}]) AS double{n}" for n in range(1, 21))
_ONE_INDEX = re.compile(r"\bindex1\)?\s*=\s*'")
_lock = threading.RLock()


@functools.cache
def _clickhouse() -> Any:
    """A process can hold one ClickHouse, so sandboxes share it, each with a table of its own."""
    try:
        import chdb
    except ImportError:
        raise TollbookError(
            "The sandbox's Analytics Engine needs chdb-core. Install tollbook with its `sandbox` "
            "extra."
        ) from None
    connection = chdb.connect(":memory:")
    connection.query(
        "SET output_format_json_quote_64bit_integers = 1, session_timezone = 'UTC', max_threads = 1"
    )
    return connection


@dataclass(frozen=True)
class ReadSampling:
    """Answers come from one row in `interval`, weighted up, and from other rows at every read."""

    interval: int
    spare_one_index: bool = True  # a query for a single `index1` is answered in full


class Analytics:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._points: list[tuple[object, ...]] = []
        self._first_visible: dict[str, int] = {}
        self._table = ""
        self._loaded = 0
        self.read_sampling: ReadSampling | None = None
        self.queries: list[str] = []

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_table": "", "_loaded": 0, "queries": []}

    def write(
        self,
        organization: str,
        provider: str,
        model: str,
        input_tokens: float = 0,
        output_tokens: float = 0,
        compute_seconds: float = 0,
        *,
        cached_input: float = 0,
        cache_write: float = 0,
        audio_seconds: float = 0,
        characters: float = 0,
        features: str = "",
        status: str = "",
        variant: str = "",
        more: Sequence[float] = (),
        timestamp: int | None = None,
        sample_interval: int = 1,
        visible_at: int | None = None,
        dataset: str = DATASET,
    ) -> None:
        """One request, in the columns that the docs tell a gateway to use. `more` is double8 on."""
        usual = input_tokens, output_tokens, compute_seconds, cached_input, cache_write
        self.write_point(
            organization,
            (provider, model, features, status, variant),
            (*usual, audio_seconds, characters, *more),
            timestamp=timestamp,
            sample_interval=sample_interval,
            visible_at=visible_at,
            dataset=dataset,
        )

    def write_point(
        self,
        index: str,
        blobs: Sequence[str] = (),
        doubles: Sequence[float] = (),
        *,
        timestamp: int | None = None,
        sample_interval: int = 1,
        visible_at: int | None = None,
        dataset: str = DATASET,
    ) -> None:
        """A Worker's `writeDataPoint`. Queries see it from `visible_at`, by default its time."""
        if len(index.encode()) > 96:
            raise ValueError("Analytics Engine refuses an index of more than 96 bytes.")
        if len(blobs) > 20 or len(doubles) > 20:
            raise ValueError("Analytics Engine takes at most 20 blobs and 20 doubles.")
        if sum(len(blob.encode()) for blob in blobs) > 16_000:
            raise ValueError("Analytics Engine refuses more than 16 KB of blobs.")
        timestamp = self._clock.now() if timestamp is None else timestamp
        visible_at = timestamp if visible_at is None else visible_at
        # As bits, because JSON has no NaN and ClickHouse's float parser is not exact.
        bits = struct.unpack(f"{len(doubles)}Q", struct.pack(f"{len(doubles)}d", *doubles))
        with _lock:
            number = len(self._points)
            self._points.append(
                (number, dataset, timestamp, visible_at, sample_interval, index, list(blobs), bits)
            )
            first = self._first_visible.get(dataset, visible_at)
            self._first_visible[dataset] = min(first, visible_at)

    def datasets(self) -> list[str]:
        now = self._clock.now()
        return sorted(name for name, first in self._first_visible.items() if first <= now)

    def sql(self, text: str) -> Response:
        with _lock:
            self.queries.append(text)
            try:
                return self._answer(text)
            except InvalidQuery as error:
                body = f"Input was invalid: {error}".encode()
                return Response(422, body, {"content-type": "text/plain"})

    def close(self) -> None:
        with _lock:
            if self._table:
                _clickhouse().query(f"DROP TABLE {self._table}")
            self._table, self._loaded = "", 0

    def _answer(self, text: str) -> Response:
        if re.fullmatch(r"\s*SHOW\s+TABLES(\s+FORMAT\s+JSON)?[\s;]*", text, re.IGNORECASE):
            data = [{"dataset": name} for name in self.datasets()]
            meta = [{"name": "dataset", "type": "String"}]
            return Response.json({"meta": meta, "data": data, "rows": len(data)})
        query = translate(text, self._clock.now(), lambda dataset: self._source(dataset, text))
        if query.columns and query.dataset not in self.datasets():
            raise InvalidQuery(f'unable to find type of column: "{query.columns[0]}".')
        clickhouse = _clickhouse()
        self._load(clickhouse)
        sql = query.sql.replace("\0table", self._table)
        try:
            body = clickhouse.query(sql, query.format).bytes()
        except Exception as error:
            raise InvalidQuery(str(error).partition(" In scope")[0][:300]) from None
        if query.format != "JSON":
            return Response(200, body, {"content-type": "text/plain"})
        reply = json.loads(body)
        reply.pop("statistics", None)
        reply.setdefault("rows_before_limit_at_least", reply["rows"])
        return Response.json(reply)

    def _source(self, dataset: str, text: str) -> str:
        now = self._clock.now()
        keep = 1
        sampling = self.read_sampling
        if sampling and not (sampling.spare_one_index and _ONE_INDEX.search(text)):
            keep = sampling.interval
        return (
            f"(SELECT dataset, timestamp, toUInt32(weight * {keep}) AS _sample_interval, index1, "
            f"{_BLOBS}, {_DOUBLES} FROM \0table WHERE dataset = unhex('{dataset.encode().hex()}') "
            f"AND visible_at <= {now} AND timestamp > {now - RETENTION} "
            f"AND cityHash64(number, {len(self.queries)}) % {keep} = 0)"
        )

    def _load(self, clickhouse: Any) -> None:
        if not self._table:
            self._table = f"points_{uuid.uuid4().hex}"
            clickhouse.query(
                f"CREATE TABLE {self._table} (number UInt64, dataset String, timestamp DateTime, "
                "visible_at Int64, weight UInt32, index1 String, blobs Array(String), "
                "doubles Array(UInt64)) ENGINE = Memory"
            )
        while points := self._points[self._loaded : self._loaded + 50_000]:
            rows = "\n".join(map(json.dumps, points))
            clickhouse.query(f"INSERT INTO {self._table} FORMAT JSONCompactEachRow {rows}")
            self._loaded += len(points)
