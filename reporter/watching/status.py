"""Where the reporter stands: how far it has read, what is waiting, and what is held and why."""

from typing import NamedTuple

from reporter.context import Run
from reporter.ledger.store import Ledger
from reporter.periods import HOUR, MINUTE, iso
from reporter.subscriptions import IN_ARREARS
from reporter.watching.alerts import money, quoted

MAX_GROUPS = 500
_ORGANIZATIONS = """coalesce((SELECT group_concat(organization, ', ') FROM (
    SELECT DISTINCT organization FROM payers WHERE customer = p.customer ORDER BY 1)), customer)"""

# Reason -> what it means, and what releases it.
REASONS = {
    "unknown_model": "the model is not in the rates: add it, or an alias, and run `pulumi up`",
    "unknown_organization": "the organization has no billing account: run `tollbook subscribe`",
    "not_subscribed": "its customer has no active subscription: run `tollbook subscribe`",
    "unknown_feature": "a logged feature has no price: add it, at 0 if it is free",
    "unknown_variant": "a logged variant has no price: add it, at 0% if it changes nothing",
    "unpriced_measure": "part of the usage has no price: add one, at 0 if it is free",
    "missing_column": "the price needs a column that was not read: map it in `columns`",
    "archived": "an earlier release archived its period: run `tollbook adjust --settle`",
    "invalid_value": "a number is negative, absurd or above its total: see `tollbook adjust`",
    "too_large": "it does not fit in one meter event: see `tollbook adjust`",
    "combination_limit": "Stripe allows a customer no more models: it is owed once its period ends",
    "removed_model": "its price was removed: put the model back, or it is owed after its period",
    "late": "its invoice has closed: it moves to the next one, or is owed",
    "rejected": "Stripe rejected it: it is tried again after `pulumi up`, and at growing intervals",
}


class Held(NamedTuple):
    reason: str
    organization: str
    provider: str
    model: str
    rows: int

    @property
    def explanation(self) -> str:
        return REASONS.get(self.reason.partition(":")[0], self.reason)

    def alert(self) -> tuple[str, str]:
        """One cause for each missing model or account, however many others it touches."""
        by_model = self.reason not in (
            "unknown_organization",
            "not_subscribed",
            "combination_limit",
        )
        subject = quoted(f"{self.provider}/{self.model}" if by_model else self.organization)
        if self.reason.startswith("rejected"):
            subject = "some events"
        message = f"Usage of {subject} is held ({self.reason}), because {self.explanation}."
        return f"held:{self.reason}:{subject}", message


class Owed(NamedTuple):
    """What no meter event can carry. The amount is positive if the customer owes it."""

    organization: str
    customer: str
    period: int
    until: int
    amount: int


class Status(NamedTuple):
    cursor: int | None  # everything before it has been read
    pending: int  # readings not priced yet, and charges not sent yet
    in_doubt: int
    oldest_pending: int | None
    held: int
    groups: list[Held]  # the largest
    owed: list[Owed]


async def status(ledger: Ledger, max_groups: int = MAX_GROUPS) -> Status:
    (row,) = await ledger.query(
        """SELECT coalesce((SELECT min(start) FROM windows INDEXED BY windows_due
                            WHERE due_at IS NOT NULL AND basis = ''),
                           (SELECT 0 + value FROM state WHERE key = 'cursor')) AS cursor,
           (SELECT count(*) FROM readings WHERE reason = 'new') AS unpriced,
           (SELECT count(*) FROM charges WHERE status = 'pending') AS unsent,
           (SELECT count(*) FROM charges WHERE status = 'doubt') AS doubt,
           (SELECT read_at FROM readings INDEXED BY readings_new WHERE reason = 'new'
            ORDER BY id LIMIT 1) AS read_at,
           (SELECT created_at FROM charges WHERE status = 'pending'
            ORDER BY rowid LIMIT 1) AS created_at"""
    )
    groups = await ledger.select(
        ("reason", "organization", "provider", "model", "n", "sum(n) OVER ()"),
        f"""(SELECT reason, organization, provider, model, count(*) AS n FROM readings
             WHERE reason IS NOT NULL AND reason NOT IN ('new', 'waived') GROUP BY 1, 2, 3, 4
             UNION ALL SELECT coalesce(reason, ''), organization, provider, model, count(*)
             FROM charges WHERE status = 'held' GROUP BY 1, 2, 3, 4)
            ORDER BY n DESC, reason, organization, provider, model LIMIT {max_groups}""",
    )
    owed = await ledger.select(
        (_ORGANIZATIONS, "customer", "start", "until", "owed"),
        "periods p INDEXED BY periods_owed WHERE owed != 0 ORDER BY start, customer",
    )
    return Status(
        row["cursor"],
        row["unpriced"] + row["unsent"] + row["doubt"],
        row["doubt"],
        min(filter(None, (row["read_at"], row["created_at"])), default=None),
        groups[0][5] if groups else 0,
        [Held(*group[:5]) for group in groups],
        [Owed(*row) for row in owed],
    )


async def problems(run: Run, now: Status) -> dict[str, str]:
    """Each cause for an alert that stands after a run, with its message."""
    standing = run.errors | run.warnings | dict(group.alert() for group in now.groups)
    patience = HOUR + (run.settings["interval_minutes"] + run.settings["settle_minutes"]) * MINUTE
    if now.oldest_pending and run.began - now.oldest_pending > HOUR:
        standing["backlog"] = (
            f"{now.pending} rows wait for Stripe, the oldest since {iso(now.oldest_pending)}."
        )
    if now.cursor and run.began - now.cursor > patience and "dataset" not in standing:
        standing["lag"] = f"Usage has been read only up to {iso(now.cursor)}."
    if await run.ledger.query(
        """SELECT 1 FROM charges WHERE status = 'applying' AND method IN ('cancel', 'discount')
           LIMIT 1"""
    ):
        standing["adjust"] = "An adjustment was interrupted: run `tollbook adjust --resume`."
    for customer, state, organizations in await run.ledger.select(
        ("customer", "status", _ORGANIZATIONS),
        f"""subscriptions p WHERE until IS NULL AND status IN {IN_ARREARS}
            ORDER BY customer LIMIT {MAX_GROUPS}""",
    ):
        blocked = state in run.settings.get("block_when", ())
        standing[f"{state}:{customer}"] = (
            f"The subscription of {quoted(organizations)} ({customer}) is {state}: an invoice has "
            f"not been paid. {'It is blocked.' if blocked else 'Its usage is still billed.'}"
        )
    for owed in now.owed[:MAX_GROUPS]:
        standing[f"owed:{owed.customer}:{owed.period}"] = (
            f"{quoted(owed.organization)} {'owes' if owed.amount > 0 else 'is owed'} "
            f"{money(run, abs(owed.amount))} for the period from {iso(owed.period)[:10]}, which "
            "no invoice has: run `tollbook adjust --settle`."
        )
    return standing
