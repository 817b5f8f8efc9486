"""The reporter on CPython: its use of six connections, an ageing ledger, and the queue."""

import asyncio
import multiprocessing
import random
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import httpx

from benchmarks.harness import Result
from reporter.context import Services
from reporter.database import HttpDatabase
from reporter.delivery import LANES
from reporter.manifest import Manifest
from reporter.periods import DAY, HOUR, MINUTE
from reporter.run import report
from tests.reporter import world as worlds
from tollbook.sandbox import Sandbox
from tollbook.sandbox.cloudflare import API_TOKEN

START = 1_793_577_600  # 2026-11-02
LATENCY = 0.1
LOOP_EVENTS = 100  # the sequential loop is timed on this many, and scaled


def run() -> list[Result]:
    return [_latency(models=50), _latency(models=10), _ageing(), _queue()]


def _world(sandbox: Sandbox, customers: int, models: int, **settings: object) -> Any:
    harness: Any = worlds
    rates = "".join(f"  m{n}: {{tokens: 0.01 per token}}\n" for n in range(models))
    world = harness.World(sandbox).deploy(rates, recheck_minutes=[], **settings)
    return world.subscribe(*(f"o{n}" for n in range(customers)))


def _window(world: Any, customers: int, models: int) -> None:
    """One event for each customer and model, settled and ready to be read."""
    for customer in range(customers):
        for model in range(models):
            world.use(f"o{customer}", f"m{model}", 1 + model)
    world.clock.advance(30 * MINUTE)


def _latency(models: int, customers: int = 36) -> Result:
    """The clients run in a process of their own: Stripe does not share their interpreter."""
    events = customers * models
    spawn = multiprocessing.get_context("spawn")
    with Sandbox(now=START) as sandbox, ProcessPoolExecutor(1, spawn) as client:
        world = _world(sandbox, customers, models)
        _window(world, 1, 1)
        world.run(0)
        sandbox.stripe.latency = LATENCY
        (database,) = sandbox.cloudflare.databases_by_id()
        samples = []
        for _ in range(3):
            _window(world, customers, models)
            whole_run = client.submit(_timed_run, world.manifest, database, events).result()
            loop = client.submit(_timed_loop, world.manifest, customers, LOOP_EVENTS).result()
            samples.append((whole_run, loop * events / LOOP_EVENTS))
    ours, loop = map(statistics.median, zip(*samples, strict=True))
    share = events * LATENCY / LANES / ours
    return Result(
        f"Reporter, 100 ms Stripe latency, {events:,} events",
        "At least 90% of the bound that six connections set, and 5 times a sequential loop",
        f"{ours:.2f} s: {share:.0%} of the bound, {loop / ours:.1f} times the loop's {loop:.1f} s",
        share >= 0.9 and loop / ours >= 5,
    )


def _timed_run(manifest: Manifest, database: str, events: int) -> float:
    account = "{api_base}/accounts/{account_id}".format_map(manifest["cloudflare"])

    async def timed() -> float:
        async with httpx.AsyncClient() as http:
            ledger = HttpDatabase(http, account, database, API_TOKEN)
            began = time.perf_counter()
            line = await report(manifest, Services(http, ledger, worlds.KEY, API_TOKEN))
            assert line["sent"] == events
            return time.perf_counter() - began

    return asyncio.run(timed())


def _timed_loop(manifest: Manifest, customers: int, events: int) -> float:
    stripe = manifest["stripe"]
    headers = {"Authorization": f"Bearer {worlds.KEY}", "Stripe-Version": stripe["api_version"]}
    with httpx.Client(base_url=stripe["api_base"], headers=headers) as http:
        began = time.perf_counter()
        for n in range(events):
            payload = {"value": "1", "provider": "acme", "model": "m0"}
            payload["stripe_customer_id"] = f"cus_o{n % customers}"
            event = {"event_name": "ai_usage", "payload": payload}
            http.post("/v2/billing/meter_events", json=event).raise_for_status()
        return time.perf_counter() - began


def _age(world: Any, rows: int) -> None:
    """Copy the ledger's rows back in time until each table has this many more."""
    connection = world.d1.connection
    (have,) = connection.execute("SELECT count(*) FROM charges").fetchone()
    for table, key in (("charges", "identifier"), ("readings", "id")):
        columns = [row[1] for row in connection.execute(f"PRAGMA table_info({table})")]
        shifted = {name: f"{name} - n * {HOUR}" for name in ("timestamp", "window_start")}
        shifted[key] = f"printf('%010d', window_start - n * {HOUR}) || '-' || hex(randomblob(12))"
        connection.execute(
            f"""WITH RECURSIVE steps(n) AS (SELECT 100 UNION ALL SELECT n + 1 FROM steps LIMIT ?)
                INSERT INTO {table} SELECT {", ".join(shifted.get(c, c) for c in columns)}
                FROM steps, {table}""",
            (rows // have,),
        )


def _ageing(customers: int = 100, models: int = 20) -> Result:
    seconds: dict[int, list[float]] = {100_000: [], 1_000_000: []}
    with Sandbox(now=START) as one, Sandbox(now=START) as other:
        pairs = [
            (_world(box, customers, models), rows)
            for box, rows in zip((one, other), seconds, strict=True)
        ]
        for world, rows in pairs:
            _window(world, customers, models)
            world.catch_up(2 * DAY)
            world.run(0)
            _age(world, rows)
        for _ in range(15):
            for world, rows in pairs:
                _window(world, customers, models)
                began = time.perf_counter()
                assert world.run(0)["sent"] == customers * models
                seconds[rows].append(time.perf_counter() - began)
        size = pairs[1][0].d1.size() // 1_000_000
    young, old = map(statistics.median, seconds.values())
    return Result(
        f"A run of {customers * models:,} events on a ledger of 1M charges, against 100,000",
        "A run doesn't slow as the ledger ages (at most 1.1 times)",
        f"{old:.2f} s against {young:.2f} s: {old / young:.2f} times; {size} bytes a charge",
        old / young <= 1.1,
    )


def _queue(customers: int = 1000, models: int = 100) -> Result:
    chance = random.Random(0)
    with Sandbox(now=START) as sandbox:
        world = _world(sandbox, customers, models, queue=True)
        _window(world, customers, models)
        lines = [world.run(0)]

        async def consumers(messages: list[object]) -> list[Any]:
            return await asyncio.gather(*map(world.invoke, messages))

        while world.messages:
            doubled, world.messages = world.messages * 2, []
            chance.shuffle(doubled)
            lines += asyncio.run(consumers(doubled))
        copies = Counter(event.identifier for event in sandbox.stripe.events())
        totals = {world.billed(f"o{n}")[0] for n in range(customers)}
    exact = totals == {models * (models + 1) // 2}
    once = sum(count == 1 for count in copies.values())
    calls = max(line["subrequests"] + line["queries"] for line in lines)
    return Result(
        f"{customers * models:,} events from one window through the queue, every message doubled",
        "Each delivered exactly once",
        f"{once:,} once, invoices {'exact' if exact else 'WRONG'}; {len(lines)} invocations, "
        f"at most {calls:,} calls in one",
        exact and once == len(copies) == customers * models,
    )
