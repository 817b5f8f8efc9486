"""Billing accounts as the reporter will find them: in the ledger, or in the user's own table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from reporter.database import Row
from reporter.enrolments import Enrolment
from reporter.ledger import plans
from reporter.manifest import Accounts
from reporter.watching.customers import LOOK_AT
from tollbook.deployment import Deployment

# Organizations in one query: D1 takes 2 MB in a parameter.
BATCH = 2000


@dataclass(frozen=True)
class Recorded:
    customer: str
    subscribed_at: int | None


def recorded(deployment: Deployment, organizations: Sequence[str]) -> dict[str, Recorded]:
    sql = "SELECT * FROM billing_accounts WHERE organization_id IN (SELECT value FROM json_each(?))"
    return {
        row["organization_id"]: Recorded(row["stripe_customer_id"], row["subscribed_at"])
        for row in _batched(deployment.query, sql, organizations)
    }


def own_table_sql(table: Accounts) -> str:
    """The names were allow-listed when the settings were read."""
    return f"""SELECT CAST(t."{table["organization"]}" AS TEXT) AS organization,
        t."{table["customer"]}" AS customer FROM "{table["table"]}" t
        WHERE t."{table["organization"]}" IN (SELECT value FROM json_each(?))
        AND t."{table["customer"]}" != ''"""


def own(deployment: Deployment, organizations: Sequence[str]) -> dict[str, set[str]]:
    """The customers that the user's own table gives. It wins over the ledger's."""
    table = deployment.manifest["settings"]["accounts"]
    if table is None:
        return {}

    def elsewhere(sql: str, names: Sequence[str]) -> list[Row]:
        database = table["database_id"]
        return deployment.account.with_database(database, lambda db: db.query(sql, names))

    query = elsewhere if "database_id" in table else deployment.query
    customers: dict[str, set[str]] = {}
    for row in _batched(query, own_table_sql(table), organizations):
        customers.setdefault(row["organization"], set()).add(str(row["customer"]))
    return customers


def record(
    deployment: Deployment, accounts: Iterable[tuple[str, str, int | None]], *, repoint: bool
) -> set[str]:
    """Store (organization, customer, subscribed at). Gives the organizations that were stored."""
    rows = deployment.query(
        """INSERT INTO billing_accounts (organization_id, stripe_customer_id, subscribed_at)
           SELECT value ->> 0, value ->> 1, value ->> 2 FROM json_each(?1) WHERE true
           ON CONFLICT DO UPDATE SET stripe_customer_id = excluded.stripe_customer_id,
               subscribed_at = excluded.subscribed_at
           WHERE stripe_customer_id = excluded.stripe_customer_id OR ?2 = 'true'
           RETURNING organization_id""",
        list(accounts),
        repoint,
    )
    return {row["organization_id"] for row in rows}


def record_plans(deployment: Deployment, found: Mapping[str, Sequence[Enrolment]]) -> None:
    """By customer: the plans of its running subscription."""
    if "plans" in deployment.manifest["plan"]:
        latest = {customer: [some] for customer, some in found.items()}
        deployment.run(plans.store(deployment.db, latest, deployment.now()))


def anchors(deployment: Deployment) -> dict[str, int]:
    """For each customer that is not billed by the calendar: when one of its periods begins."""
    rows = deployment.query("SELECT * FROM subscriptions WHERE anchor AND until IS NULL")
    return {row["customer"]: row["anchor"] for row in rows}


def ask_stripe_about(deployment: Deployment, customers: Iterable[str]) -> None:
    """Have the reporter's next run read their billing days and statuses."""
    deployment.query(LOOK_AT, sorted(customers), 0)


def anchor(deployment: Deployment, customer: str) -> int | None:
    sql = "SELECT anchor FROM subscriptions WHERE customer = ? ORDER BY since DESC LIMIT 1"
    return next((row["anchor"] for row in deployment.query(sql, customer)), None)


def _batched(
    query: Callable[[str, Sequence[str]], list[Row]], sql: str, names: Sequence[str]
) -> Iterator[Row]:
    for start in range(0, len(names), BATCH):
        yield from query(sql, names[start : start + BATCH])
