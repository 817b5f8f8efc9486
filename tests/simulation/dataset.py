"""Analytics Engine on SQLite: ClickHouse is too slow for thousands of schedules."""

import math
import re
import sqlite3
from functools import cache

from tests.simulation.rates import PROVIDER
from tollbook.sandbox.cloudflare.dialect import translate
from tollbook.sandbox.wire import Response

NUMBERS = ("input", "output", "compute", "cached_input", "cache_write", "audio", "characters")
NUMBERS += ("cache_write_1h", "reasoning", "input_audio", "cached_audio", "output_image", "search")
COLUMNS = {
    "organization": "index1",
    "provider": "blob1",
    "model": "blob2",
    "features": "blob3",
    "status": "blob4",
    "variant": "blob5",
    **{name: f"double{n}" for n, name in enumerate(NUMBERS, 1)},
}

_TIME = re.compile(r"(?<=toDateTime\()\d+")
_SECONDS = {"SECOND": 1, "MINUTE": 60, "HOUR": 3600, "DAY": 86400}
_WHERE = re.compile(r"FROM answer (WHERE .*?)(?: GROUP BY | ORDER BY | LIMIT |$)")
_FUNCTIONS = {
    "toStartOfInterval": lambda moment, seconds: moment // seconds * seconds,
    "toStartOfDay": lambda moment: moment // 86400 * 86400,
    "intDiv": lambda number, divisor: int(number // divisor),
    "ceil": lambda number: number and (math.ceil(number) if math.isfinite(number) else number),
}


def point(request):
    """The blobs and doubles that a gateway logs. It gives time in seconds."""
    doubles = [
        request.numbers.get(name, 0) / (1000 if name in ("compute", "audio") else 1)
        for name in NUMBERS
    ]
    return (PROVIDER, request.model, request.feature, request.status, request.variant), doubles


class Dataset:
    """With `sampling`, an answer about several organizations comes from one row in that many."""

    def __init__(self, clock, chance, sampling=1):
        self.clock, self.chance, self.sampling = clock, chance, sampling
        self.db = sqlite3.connect(":memory:", check_same_thread=False)
        self.db.row_factory = sqlite3.Row
        for name, function in _FUNCTIONS.items():
            self.db.create_function(name, -1, function)
        self.db.execute(
            f"CREATE TABLE points (visible_at, timestamp, weight, {', '.join(COLUMNS.values())})"
        )

    def write(self, request):
        blobs, doubles = point(request)
        times = request.at + request.delay, request.at
        row = (*times, request.weight, request.organization, *blobs, *doubles)
        self.db.execute(f"INSERT INTO points VALUES ({', '.join('?' * len(row))})", row)

    def handle(self, request):
        text = request.body.decode()
        if text.startswith("SHOW TABLES"):
            return Response.json({"data": [{"dataset": "ai_usage"}]})
        sql = _for_sqlite(_TIME.sub("0", text))
        given = {f"t{n}": int(moment) for n, moment in enumerate(_TIME.findall(text))}
        given |= {"now": self.clock.now(), "factor": 1, "kept": ""}
        if self.sampling > 1:
            given |= self._sample(sql, given)
        return Response.json({"data": [dict(row) for row in self._run(sql, given)]})

    def _sample(self, sql, given):
        rows = self._run(f"SELECT number, index1 FROM answer {_WHERE.search(sql)[1]}", given)
        if len({row["index1"] for row in rows}) < 2:
            return {}
        kept = [row for row in rows if self.chance.random() < 1 / self.sampling]
        numbers = (str(row["number"]) for row in kept or [self.chance.choice(rows)])
        return {"factor": self.sampling, "kept": f",{','.join(numbers)},"}

    def _run(self, sql, given):
        answer = """SELECT rowid AS number, *, weight * :factor AS _sample_interval FROM points
            WHERE visible_at <= :now AND (:factor = 1 OR instr(:kept, ',' || rowid || ','))"""
        return self.db.execute(f"WITH answer AS ({answer}) {sql}", given).fetchall()


@cache
def _for_sqlite(sql):
    translate(sql, 0, str)  # raises what Analytics Engine would refuse
    times = iter(range(sql.count("toDateTime(0)")))
    sql = re.sub(r"toDateTime\(0\)", lambda _: f":t{next(times)}", sql)
    sql = re.sub(r"INTERVAL '(\d+)' (\w+)", lambda m: str(int(m[1]) * _SECONDS[m[2]]), sql)
    sql = re.sub(r"\bif\(", "iif(", sql.replace("toUnixTimestamp", ""))
    return sql.replace('"ai_usage"', "answer").removesuffix("FORMAT JSON")
