"""The ledger's rows. Money is decimal text in minor units, and times are Unix seconds."""

import json
import zlib
from collections.abc import Mapping
from decimal import Decimal
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

from reporter.database import compact
from reporter.rating.amounts import text
from reporter.rating.prices import Usage, named

SHARDS = 16
# SQL: `Charge.used_at`.
USED_AT = "coalesce(max(window_start, period), timestamp)"
# SQL: Stripe may have counted this charge, though the ledger does not know that it did.
UNSURE = """(status = 'doubt' OR status = 'pending' AND doubt_since IS NOT NULL
             OR status = 'applying' AND method IS 'cancel')"""


class Window(NamedTuple):
    start: int
    until: int
    due_at: int | None  # when to read it next
    points: int | None = None  # stored data points, failed requests among them
    basis: str = ""  # the sums that it was read with; empty until it has been read


class Reading(NamedTuple):
    """What the source said of one organization and model in one window."""

    id: str
    window_start: int
    window_end: int
    organization: str
    provider: str
    model: str
    features: str
    invalid: int  # a `Validity`
    revision: int  # above 0: how a later read differs from the earlier revisions together
    requests: int
    points: int | None  # how many data points were stored for them; schema 1 did not count
    quantities: str  # JSON: sum -> decimal text
    basis: str  # the sums that were asked for; those that were zero are left out above
    sample_interval: int
    read_at: int
    passes: int = 0  # how many times part of it was charged
    unbilled: str | None = None  # JSON: the parts still held after that
    reason: str | None = "new"  # new, waived, why it is held, or None once it is charged
    variant: str = ""

    @property
    def key(self) -> str:
        """What its revisions have in common."""
        return self.id.rpartition("-")[0]

    def usage(self) -> Usage:
        features = named(self.features) if self.features else ()
        sums, basis = numbers(self.quantities), _names(self.basis)
        logged = self.provider, self.model, features, self.invalid
        return Usage(*logged, self.requests, sums, basis, self.variant)

    @property
    def characters(self) -> int:
        names = self.organization, self.provider, self.model, self.features, self.variant
        return sum(map(len, names))


class Status(StrEnum):
    PENDING = "pending"
    SENT = "sent"  # or it is worth nothing, and needs no event
    DOUBT = "doubt"  # it may have reached Stripe, and can no longer be repeated safely
    HELD = "held"  # Stripe has not counted it, and its `reason` says why
    REPLACED = "replaced"
    WAIVED = "waived"
    OWED = "applying"  # no event can carry it
    SETTLED = "credited"  # it was owed


class Charge(NamedTuple):
    """How much one fact changed what is due. It is frozen: only its delivery ever changes."""

    identifier: str
    kind: str  # usage, correction or adjustment
    reading: str | None
    organization: str
    customer: str
    shard: int
    provider: str
    model: str
    measure: str
    meter_value: str
    window_start: int
    window_end: int
    period: int | None  # the start of its period of use; None on a row of schema 1
    priced_at: int | None  # the moment whose prices apply; likewise
    catalog: str
    parts: str
    unit_amount: str
    cost: str
    cost_e4: int
    created_at: int
    timestamp: int  # of its event, and so which invoice it is on
    quantity: int = 0
    value: int = 0  # what the meter is told
    amount: str = "0"
    amount_e4: int = 0
    carried: int = 0
    status: str = Status.PENDING
    reason: str | None = None
    replaces: str | None = None
    generation: int = 0
    adjusts: str | None = None
    method: str | None = None
    reason_code: str | None = None
    note: str | None = None
    plan: str = ""
    terms_at: int = 0  # when the customer's plan or discount last changed before its usage

    @property
    def used_at(self) -> int:
        """A moment in its period of use. Schema 1 counted a charge in the period of its invoice."""
        return self.timestamp if self.period is None else max(self.window_start, self.period)

    @property
    def rated_at(self) -> int:
        return self.priced_at or self.timestamp


class Move(NamedTuple):
    """A change of a stored charge's status. The commit fails if it is no longer as it was."""

    identifier: str
    was: str
    status: str
    reason: str | None
    method: str | None


def shard(customer: str) -> int:
    return zlib.crc32(customer.encode()) % SHARDS


def stored(numbers: Mapping[str, Decimal]) -> str:
    pairs = [f'{_quoted(name)}:"{text(n)}"' for name, n in numbers.items() if n]
    return f"{{{','.join(pairs)}}}"


_quoted = lru_cache(maxsize=1024)(compact)
_names = lru_cache(maxsize=64)(lambda basis: tuple(basis.split(",")))


def numbers(stored: str) -> dict[str, Decimal]:
    return {name: Decimal(number) for name, number in json.loads(stored).items()}
