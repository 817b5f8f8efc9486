"""One view of a deployment's records: the ledger in D1, its archive in R2, and every old price."""

import hashlib
import json
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from itertools import pairwise

import stripe

from providers.client import explain
from reporter.database import Row, as_text
from reporter.enrolments import Enrolment, plan_at
from reporter.ledger import plans
from reporter.ledger.releases import History
from reporter.ledger.store import exact_sum, read_sum
from reporter.manifest import Offer, offer
from reporter.periods import MINUTE
from reporter.rating.credit import Coupon
from reporter.rating.deals import version_with
from reporter.rating.prices import Catalog
from reporter.subscriptions import Subscription, subscription_at
from reporter.terms import Terms, discount_at
from tollbook.books import modes
from tollbook.books.period import Period
from tollbook.catalog import money, pricebook
from tollbook.catalog.model import Item
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError

__all__ = ["Query", "Records", "exact_sum", "read_sum", "records_of"]

Query = Callable[..., list[Row]]

# Cloudflare blocks a user, and with them the reporter, above 1,200 calls in five minutes.
CALLS, SECONDS = 600, 5 * MINUTE
_INDEXED = {"charges": "customer", "readings": "id"}


class Records:
    def __init__(self, deployment: Deployment, scratch: sqlite3.Connection) -> None:
        self.deployment = deployment
        self.manifest = deployment.manifest
        self.plan = self.manifest["plan"]
        self.settings = self.manifest["settings"]
        self.mode = modes.of(self.manifest)
        self.history = deployment.run(History.load(deployment.db))
        self.now: int = deployment.now()
        self._scratch = scratch
        self._restored: dict[str, set[str]] = {}
        self._items: dict[str, dict[tuple[str, str, str], Item]] = {}
        self._catalogs: dict[str, Catalog] = {}
        self._calls: deque[float] = deque(maxlen=CALLS)

    def period(self, text: str) -> Period:
        return Period.parse(text, self.plan["interval"], self.now)

    def periods(self, customer: str, named: Period) -> list[Period]:
        """The customer's own periods that begin in a calendar period."""
        known = self.subscriptions.get(customer, [])
        if not any(each.anchor for each in known):
            return [named]
        ends = (
            each.until if each.waits(after.since) else after.since
            for each, after in pairwise(known)
        )
        edges = [0, *filter(None, ends), 2**62]
        found: dict[int, Period] = {}
        for each, (since, until) in zip(known, pairwise(edges), strict=True):
            start, end = each.period(named.interval, named.end - 1)
            if since < end and start < until:
                own = Period(named.interval, max(start, since), min(end, until), start)
                found[start] = found[start].joined(own) if start in found else own
        return list(found.values())

    def period_at(self, customer: str, moment: int) -> Period:
        interval = self.plan["interval"]
        subscription = subscription_at(self.subscriptions.get(customer, []), moment)
        named = Period.at(interval, subscription.period(interval, moment)[0])
        return next(each for each in self.periods(customer, named) if moment in each)

    def reach(self, named: Period) -> int:
        """When the last of the periods that begin in a calendar period has ended."""
        anchored = any(each.anchor for known in self.subscriptions.values() for each in known)
        return Period.at(named.interval, named.end).end if anchored else named.end

    def spans(self, named: Period) -> dict[str, list[tuple[int, int]]]:
        """For the organizations that are not billed by the calendar: when their periods are."""
        found: dict[str, list[tuple[int, int]]] = {}
        if self.reach(named) == named.end:
            return found
        for row in self.payers:
            found.setdefault(row["organization"], []).extend(
                (max(start, row["since"]), min(end, row["until"]))
                for each in self.periods(row["customer"], named)
                for start, end in each.stretches
                if row["since"] < end and start < row["until"]
            )
        return {name: some for name, some in found.items() if some != [(named.start, named.end)]}

    @cached_property
    def payers(self) -> list[Row]:
        """Each organization's customers, with `since` and `until`."""
        return self.query(
            """SELECT *, lead(since, 1, 1 << 52) OVER (PARTITION BY organization ORDER BY since)
               AS until FROM payers"""
        )

    def coupon(self, customer: str, moment: int) -> Coupon:
        """The one that the reporter had seen by then."""
        known = (terms for since, terms in self._coupons.get(customer, ()) if since < moment)
        return next(known, Coupon())

    @cached_property
    def _coupons(self) -> dict[str, list[tuple[int, Coupon]]]:
        found: dict[str, list[tuple[int, Coupon]]] = {}
        for row in self.query("SELECT * FROM coupons ORDER BY since DESC"):
            terms = Coupon(*json.loads(row["terms"]))
            found.setdefault(row["customer"], []).append((row["since"], terms))
        return found

    def closes_at(self, period: Period) -> int:
        return period.end + self.settings["grace_minutes"] * MINUTE

    @cached_property
    def terms(self) -> Terms:
        return self.deployment.run(Terms.load(self.deployment.db, self.plan["interval"]))

    @cached_property
    def _plans(self) -> dict[str, list[Enrolment]]:
        return self.deployment.run(plans.load(self.deployment.db)) if self.terms.has_plans else {}

    def plans(self, customer: str) -> list[Enrolment]:
        return self._plans.get(customer, [])

    def offer(self, customer: str, moment: int) -> Offer:
        return offer(self.plan, plan_at(self.plans(customer), moment).plan)

    @cached_property
    def joined(self) -> dict[str, list[tuple[int, str]]]:
        """For each organization: when it came to each of its customers, and that customer."""
        found: dict[str, list[tuple[int, str]]] = {}
        for row in sorted(self.payers, key=lambda row: row["since"]):
            since = max(row["since"], row["joined"])
            found.setdefault(row["organization"], []).append((since, row["customer"]))
        return found

    def versions(self, organization: str, moment: int) -> list[str]:
        """The catalogs that may price its usage of this moment, in the order of their times."""
        history, share = self.history, "0"
        plain = not (self.terms.has_plans or self.terms.organizations)
        if not plain and (joined := self.joined.get(organization)):
            customer = [joined[0], *(each for each in joined if each[0] <= moment)][-1][1]
            history = history.of(plan_at(self.plans(customer), moment).plan)
            discounts = self.terms.discounts(self.joined, customer)
            share = discount_at(discounts, joined, customer, moment)[1]
        versions = history.versions[history.index(moment) : history.index(self.now) + 1]
        return [version_with(version, share) for version in versions]

    @cached_property
    def subscriptions(self) -> dict[str, list[Subscription]]:
        """By customer, the oldest first."""
        found: dict[str, list[Subscription]] = {}
        for row in self.query(
            f"SELECT {', '.join(Subscription._fields)} FROM subscriptions ORDER BY since"
        ):
            found.setdefault(row["customer"], []).append(Subscription(**row))
        return found

    def forget(self) -> None:
        """The ledger has heard from Stripe since."""
        for name in "subscriptions", "_coupons", "_plans":
            vars(self).pop(name, None)

    def pace(self) -> None:
        """Wait, if need be, before a call to Cloudflare."""
        if len(self._calls) == CALLS:
            time.sleep(max(self._calls[0] + SECONDS - time.monotonic(), 0))
        self._calls.append(time.monotonic())

    def query(self, sql: str, *params: object) -> list[Row]:
        self.pace()
        return self.deployment.query(sql, *params)

    def catalog(self, version: str) -> Catalog:
        if version not in self._catalogs:
            self._catalogs[version] = self.deployment.run(self.history.catalog(version))
        return self._catalogs[version]

    def version_at(self, moment: int, plan: str = "") -> str:
        history = self.history.of(plan)
        return history.versions[history.index(moment)]

    def items(self, version: str) -> dict[tuple[str, str, str], Item]:
        """A catalog version's items, by provider, model and measure."""
        if version not in self._items:
            catalog = pricebook.from_manifest(self.plan, self.catalog(version).prices)
            self._items[version] = {(i.provider, i.model, i.measure): i for i in catalog.items}
        return self._items[version]

    def item(self, row: Row) -> Item:
        """The price at which a charge was frozen."""
        return self.items(row["catalog"])[row["provider"], row["model"], row["measure"]]

    def sources(self, table: str, start: int, end: int) -> list[Query]:
        """Where this table's rows for a time range are. The same SQL runs on each."""
        objects = self.query(
            "SELECT key, sha256 FROM archives WHERE source = ? AND first_at < ? AND last_at >= ?",
            table,
            end,
            start,
        )
        for found in objects:
            if found["key"] not in self._restored.get(table, ()):
                self.restore(table, found["key"], found["sha256"])
        return [self.query, self.query_restored] if objects else [self.query]

    def restore(self, table: str, key: str, digest: str) -> None:
        self.pace()
        body = self.deployment.archived(key)
        if hashlib.sha256(body).hexdigest() != digest:
            raise TollbookError(
                f"The archived object {key} is not what the reporter wrote: its SHA-256 differs "
                "from the one in the ledger. Restore it from a backup."
            )
        if table not in self._restored:
            (schema,) = self.query("SELECT sql FROM sqlite_master WHERE name = ?", table)
            self._scratch.execute(schema["sql"])
            self._scratch.execute(f"CREATE INDEX restored_{table} ON {table} ({_INDEXED[table]})")
        rows = [json.loads(line) for line in body.splitlines()]
        names = [name for name in rows[0] if name.isidentifier()]
        self._scratch.executemany(
            f"INSERT INTO {table} ({', '.join(names)}) VALUES (:{', :'.join(names)})", rows
        )
        self._restored.setdefault(table, set()).add(key)

    def query_restored(self, sql: str, *params: object) -> list[Row]:
        return [dict(row) for row in self._scratch.execute(sql, [as_text(p) for p in params])]


@contextmanager
def records_of(deployment: Deployment) -> Iterator[Records]:
    """Inside, money is exact, and a service's failure is an error for the user."""
    # An empty name is a temporary file, so a large archive does not have to fit in memory.
    with closing(sqlite3.connect("")) as scratch, money.exact():
        scratch.row_factory = sqlite3.Row
        try:
            yield Records(deployment, scratch)
        except stripe.StripeError as error:
            raise TollbookError(explain(error)) from None
