"""Adding the charges of schema 1 to the tallies, once, some customers at a time.

What was sent stands. In an open period, one more charge then makes up any difference from what is
due. A closed period is left as it was invoiced.
"""

import json
from collections.abc import Awaitable, Callable, Sequence
from decimal import Decimal

from reporter.charging.accounts import Accounts
from reporter.charging.book import Book, Fact, identifier
from reporter.context import Run
from reporter.database import Row
from reporter.ledger.rows import Charge
from reporter.ledger.store import exact_sum, read_sum
from reporter.ledger.tallies import Count
from reporter.periods import DAY
from reporter.rating.amounts import price_of, text
from reporter.watching.customers import follow_customers, unasked

CUSTOMERS_A_COMMIT = 20
Query = Callable[..., Awaitable[list[Row]]]


def upgraded(run: Run) -> bool:
    return run.state.get("upgrading", "done") == "done"


def untallied_until(run: Run) -> int:
    """The periods before this are in archives of schema 1, which only a command can read."""
    archives = "old_archives" in run.state and json.loads(run.state["old_archives"])
    return run.period(archives["until"])[1] if archives else 0


async def upgrade(run: Run, commits: int = 1000) -> None:
    for _ in range(commits):
        if upgraded(run) or not run.may("upgrade"):
            return
        rows = await run.ledger.query(
            f"""SELECT DISTINCT customer FROM charges WHERE customer > ?
                ORDER BY 1 LIMIT {CUSTOMERS_A_COMMIT}""",
            run.state["upgrading"].removeprefix("after "),
        )
        customers = [row["customer"] for row in rows]
        # Schema 1 did not know their billing days.
        if unknown := await unasked(run, customers):
            await follow_customers(run, unknown)
            if await unasked(run, customers):
                return
        book = Book(run, Accounts(run))
        for fact in await absorb(run, book, run.ledger.query, customers):
            if (charge := book.rate(fact)).amount != "0":
                book.write(book.router.route(charge))
        done = len(customers) < CUSTOMERS_A_COMMIT
        await book.commit(state={"upgrading": "done" if done else f"after {customers[-1]}"})


async def absorb(run: Run, book: Book, query: Query, customers: Sequence[str]) -> list[Fact]:
    """Count these customers' old charges. Returns a fact that adds nothing, for each tally."""
    # One row stands for all that have its day, its prices and its way to the invoice.
    rows = await query(
        f"""SELECT {", ".join(Charge._fields)}, max(timestamp),
                CAST(sum(quantity) AS TEXT) AS quantities, {exact_sum("amount")} AS amounts
            FROM charges WHERE customer IN (SELECT value FROM json_each(?1)) AND period IS NULL
                AND catalog != '' AND status NOT IN ('replaced', 'waived')
            GROUP BY customer, provider, model, measure, catalog, timestamp / {DAY},
                iif(status IN ('applying', 'credited'), status || method, ''),
                (SELECT max(j.value) FROM json_each(?2) j WHERE j.value <= timestamp)""",
        customers,
        [*run.history.times, *run.history.moves],
    )
    groups = [
        Charge._make(row[name] for name in Charge._fields)._replace(
            quantity=int(row["quantities"]), amount=text(read_sum(row["amounts"]))
        )
        for row in rows
    ]
    await book.load(groups)
    facts: dict[Count, Fact] = {}
    for group in sorted(groups, key=lambda each: each.timestamp):
        catalog = await run.history.catalog(group.catalog)
        item = catalog.item(group.provider, group.model, group.measure)
        count, period = book.count(group), book.period(group.customer, group.used_at)
        tally = book.tallies[count]
        tally.add(book.span(group), price_of(item), Decimal(group.quantity))
        tally.sent += Decimal(group.amount)
        period.due += Decimal(group.amount)
        book.place(group, 1)
        nothing = group._replace(
            identifier=identifier("upgrade", *count),
            kind="correction",
            period=period.start,
            priced_at=group.rated_at,
            parts="{}",
            cost="0",
            cost_e4=0,
            reading=None,
            replaces=None,
            generation=0,
            adjusts=None,
            method=None,
            reason_code=None,
            note=None,
            created_at=run.began,
        )
        facts[count] = Fact(nothing, item)
    return list(facts.values())
