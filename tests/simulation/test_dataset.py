"""The simulation's Analytics Engine answers the product's queries as the sandbox's does."""

import json
import math
from contextlib import closing

import pytest

from tests.simulation import stack
from tests.simulation.dataset import Dataset, point
from tests.simulation.generator import generate
from tests.simulation.schedule import play
from tollbook.sandbox.cloudflare.analytics import Analytics


def rows(response):
    """ClickHouse quotes its integers. What a row that is invalid adds up to does not matter."""

    def plain(value):
        try:
            return pytest.approx(float(value)) if math.isfinite(float(value)) else None
        except (TypeError, ValueError):
            return value

    return [
        {name: plain(value) for name, value in row.items() if name[0] != "q" or not row["invalid"]}
        for row in json.loads(response.body)["data"]
    ]


@pytest.mark.parametrize("seed", range(4))
def test_sqlite_answers_as_clickhouse_does(monkeypatch, seed):
    story = generate(seed, ("shapes", "late", "invalid", "failed", "weights", "names"))
    answers = []

    class Mirrored(Dataset):
        def __init__(self, clock, *more):
            super().__init__(clock, *more)
            clickhouse._clock = clock

        def write(self, request):
            super().write(request)
            when = {"timestamp": request.at, "visible_at": request.at + request.delay}
            clickhouse.write_point(
                request.organization, *point(request), sample_interval=request.weight, **when
            )

        def handle(self, request):
            response = super().handle(request)
            if request.body.startswith(b"SELECT") and clickhouse.datasets():
                answers.append((rows(response), rows(clickhouse.sql(request.body.decode()))))
            return response

    monkeypatch.setattr(stack, "Dataset", Mirrored)
    with closing(Analytics(None)) as clickhouse:
        play(story)
    assert any(ours for ours, _ in answers)
    for ours, theirs in answers:
        assert ours == theirs
