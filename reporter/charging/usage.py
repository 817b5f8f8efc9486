"""From readings to charges. What cannot be billed stays on its reading, with the reason."""

from collections.abc import Container, Iterator
from decimal import Decimal

from reporter.charging.accounts import Accounts, in_turn
from reporter.charging.book import Book, Fact, identifier
from reporter.charging.routing import MAX_VALUE
from reporter.charging.upgrade import untallied_until
from reporter.context import Run
from reporter.enrolments import Enrolment, plan_at
from reporter.ledger.rows import Charge, Reading, numbers, shard, stored
from reporter.ledger.store import PAGE, PAGE_CHARACTERS
from reporter.rating import amounts, deals
from reporter.rating.amounts import COST_PLACES, METER_UNIT, text
from reporter.rating.parts import ZERO, Parts
from reporter.rating.prices import Priced, price
from reporter.sources.analytics import Analytics
from reporter.subscriptions import Subscription
from reporter.watching.alerts import notice

MAX_CHARGES = 2000
_MAX_AMOUNT = MAX_VALUE * METER_UNIT
_REOPEN = "UPDATE readings INDEXED BY readings_open SET reason = 'new' WHERE reason IS NOT NULL AND"
_NO_PAYER = "reason IN ('unknown_organization', 'not_subscribed')"


async def charge_usage(run: Run, accounts: Accounts) -> None:
    await _reopen(run, accounts)
    done = 0
    while rows := await run.ledger.select(
        Reading._fields,
        f"readings INDEXED BY readings_new WHERE reason = 'new' ORDER BY id LIMIT {PAGE}",
    ):
        if not run.may("price", done < run.budget.limits.rows):
            return
        readings = [Reading(*row) for row in rows]
        await accounts.load(reading.organization for reading in readings)
        lowered = await _lowered(run, accounts, readings)
        decided: list[Reading] = []
        facts: list[Fact] = []
        characters = 0
        for reading in readings:
            decided.append(
                await _decide(run, accounts, reading, lowered.get(reading.id, ()), facts)
            )
            characters += reading.characters
            if len(facts) >= MAX_CHARGES or characters >= PAGE_CHARACTERS:
                break
        book = Book(run, accounts)
        await book.load(fact.charge for fact in facts)
        for charge in map(book.rate, facts):
            if charge.quantity or charge.amount != "0":
                book.write(book.router.route(charge))
        await notice(run, book.router.warnings())
        await book.commit(readings=decided)
        book.tallies.clear()  # the book itself waits for the collector
        done += len(decided)


async def _decide(
    run: Run, accounts: Accounts, reading: Reading, lowered: Container[str], facts: list[Fact]
) -> Reading:
    """Add a reading's facts, and return it as it should be stored."""
    payer = accounts.payer(reading.organization, reading.window_start)
    usage, moment = reading.usage(), reading.window_start
    plan = plan_at(accounts.plans(payer.customer) if not isinstance(payer, str) else (), moment)
    history = run.history.of(plan.plan)
    # A rate card has no price for a customer before their subscription begins.
    if isinstance(payer, Subscription) and moment < payer.since and not run.prepriced:
        if cutter := (await history.at(moment)).find(usage.provider, usage.model):
            usage = usage._replace(model=cutter.model["model"])
        if payer.since < payer.period(run.plan["interval"], moment)[1]:
            moment = payer.since
    unlogged = run.settings.get("unlogged", [])
    outcome = price(
        usage,
        await history.between(moment, run.began),
        # A late row is read like the earlier ones, without the columns that were mapped since.
        [*unlogged, *run.settings["columns"]] if reading.revision else unlogged,
        numbers(reading.unbilled) if reading.unbilled else None,
    )
    if not outcome.priced:
        return reading._replace(reason=outcome.held, unbilled=outcome.held and reading.unbilled)
    if isinstance(payer, str):
        return reading._replace(reason=payer)
    if reading.window_start < untallied_until(run):
        return reading._replace(reason="archived")
    if any(map(_too_large, outcome.priced)):
        return reading._replace(reason="too_large")
    priced, left, held = outcome.priced, outcome.left, outcome.held and str(outcome.held)
    # A quantity that an operator has lowered is not lowered again by a later read.
    if again := [p for p in priced if p.item["measure"] in lowered and _total(p.parts) < 0]:
        priced = [each for each in priced if each not in again]
        if not held:
            left, held = {k: n for each in again for k, n in each.parts.items()}, "waived"
    discount = accounts.discount(reading.organization, payer.customer, reading.window_start)
    facts += _facts(run, reading, payer.customer, priced, plan, discount)
    unbilled = stored(left) if left else None
    return reading._replace(passes=reading.passes + 1, unbilled=unbilled, reason=held)


async def _lowered(run: Run, accounts: Accounts, readings: list[Reading]) -> dict[str, list[str]]:
    """For each downward correction, the measures of its window that an adjustment has lowered."""
    wanted = [
        (reading.id, payer.customer, reading.window_start)
        for reading in readings
        if reading.revision and '"-' in reading.quantities
        for payer in [accounts.payer(reading.organization, reading.window_start)]
        if isinstance(payer, Subscription)
    ]
    found: dict[str, list[str]] = {}
    if not wanted:
        return found
    for name, measure in await run.ledger.select(
        ("j.value ->> 0", "measure"),
        """json_each(?) j CROSS JOIN charges ON customer = j.value ->> 1
           AND timestamp >= j.value ->> 2 WHERE kind = 'adjustment' AND quantity < 0
           AND rtrim(reading, '0123456789') = rtrim(j.value ->> 0, '0123456789')""",
        wanted,
    ):
        found.setdefault(name, []).append(measure)
    return found


def _too_large(priced: Priced) -> bool:
    quantity = abs(_total(priced.parts))
    return quantity >= MAX_VALUE or amounts.amount(priced.item, quantity) >= _MAX_AMOUNT


def _total(parts: Parts) -> Decimal:
    return sum(parts.values(), ZERO)


def _facts(
    run: Run,
    reading: Reading,
    customer: str,
    priced: list[Priced],
    plan: Enrolment,
    discount: tuple[int, str],
) -> Iterator[Fact]:
    seen: list[str] = []
    for each in priced:
        item, measure = deals.discounted(each.item, discount[1]), each.item["measure"]
        # Two releases can each price a part of one reading under one measure.
        again = [each.catalog] if measure in seen else []
        seen.append(measure)
        name = identifier(run.plan["event_name"], reading.id, reading.passes, measure, *again)
        cost = amounts.cost(item, each.parts)
        charge = Charge(
            # In order of time, so that new rows meet at one end of a large ledger's index.
            identifier=f"tb_{reading.window_start:08x}{name[-24:]}",
            kind="correction" if reading.revision else "usage",
            reading=reading.id,
            organization=reading.organization,
            customer=customer,
            shard=shard(customer),
            provider=reading.provider,
            model=each.model,
            measure=measure,
            meter_value=item["meter_value"],
            window_start=reading.window_start,
            window_end=reading.window_end,
            period=0,
            priced_at=each.since,
            catalog=deals.version_with(each.catalog, discount[1]),
            parts=stored(each.parts),
            unit_amount=item["unit_amount"],
            cost=text(cost.quantize(COST_PLACES)),
            cost_e4=round(cost * 10_000),
            created_at=run.began,
            timestamp=reading.window_start,
            plan=plan.plan,
            terms_at=max(plan.since, discount[0]),
        )
        yield Fact(charge, item, quantity=_total(each.parts))


async def _reopen(run: Run, accounts: Accounts) -> None:
    """Put held readings back in line once what held them may have changed."""
    ledger = run.ledger
    waiting = await ledger.query(
        f"""SELECT organization, min(window_start) AS first FROM readings
            WHERE reason IS NOT NULL AND {_NO_PAYER} GROUP BY 1"""
    )
    first = {row["organization"]: row["first"] for row in waiting}
    names = in_turn(run, first)
    for offset in range(0, len(names), PAGE):
        page = names[offset : offset + PAGE]
        await accounts.load(page)
        if ready := [n for n in page if isinstance(accounts.payer(n, first[n]), Subscription)]:
            await ledger.query(
                f"{_REOPEN} {_NO_PAYER} AND organization IN (SELECT value FROM json_each(?))", ready
            )
    versions = (each.versions[each.index(run.began)] for each in run.history.plans.values())
    release = f"{run.manifest['published_at']}:{','.join(versions)}"
    if run.state.get("priced_release") != release:
        # A model may have come and gone between two runs.
        since = int(run.state.get("priced_release", "0").partition(":")[0])
        releases = await run.history.between(since, run.began)
        models = [model for _, each in releases for model in each.prices["models"]]
        await ledger.query(
            f"""{_REOPEN} (reason NOT IN ('new', 'waived', 'unknown_model') AND NOT {_NO_PAYER}
                AND invalid != 1 OR reason = 'unknown_model'
                AND (provider, model) IN (SELECT value ->> 0, value ->> 1 FROM json_each(?)))""",
            sorted({(m["provider"], n) for m in models for n in (m["model"], *m["aliases"])}),
        )
        await run.remember(priced_release=release)


async def ask_for_missing_columns(run: Run) -> None:
    """Have windows read again whose usage is held for a sum that today's query includes."""
    source = Analytics(run.services.http, run.manifest, run.services.analytics_token)
    due = await run.ledger.query(
        """UPDATE windows SET due_at = start WHERE due_at IS NOT start
           AND start IN (SELECT window_start FROM readings
               WHERE reason IS NOT NULL AND reason = 'missing_column')
           AND EXISTS (SELECT 1 FROM json_each(?) WHERE NOT instr(',' || basis || ',', value))
           RETURNING start""",
        [f",{each.name}," for each in source.basis([await run.history.at(run.began)])],
    )
    run.may("collect", not due)
