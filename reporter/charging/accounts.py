"""Which Stripe customer paid for an organization at a moment, and on which terms."""

import json
import zlib
from bisect import bisect_right
from collections.abc import Iterable
from operator import itemgetter

from reporter.budget import CountedDatabase
from reporter.context import Run
from reporter.enrolments import Enrolment
from reporter.ledger import plans
from reporter.periods import iso
from reporter.stripe_api import Found, StripeError
from reporter.subscriptions import Subscription, merged, subscription_at
from reporter.terms import discount_at
from reporter.watching.alerts import notice

MAX_LOOKUPS = 300


def in_turn(run: Run, names: Iterable[str]) -> list[str]:
    """A different order in each run, so that the unsubscribed cannot use up every lookup."""
    return sorted(names, key=lambda name: zlib.crc32(f"{run.began}{name}".encode()))


class Accounts:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._payers: dict[str, list[tuple[int, str]]] = {}
        self._subscriptions: dict[str, list[Subscription]] = {}
        self._plans: dict[str, list[Enrolment]] = {}
        self._discounts: dict[str, list[tuple[int, str]]] = {}
        # Like `_payers`, but from when an organization's first customer was really given.
        self.joined: dict[str, list[tuple[int, str]]] = {}
        self._lookups = 0
        # No window before this has been read since the last run looked at a user's own table.
        self._unread = int(run.state.get("cursor", 0))

    def payer(self, organization: str, moment: int) -> Subscription | str:
        """The customer of that time, or else the first later one; or why there is none."""
        payers = self._payers[organization]
        first = max(bisect_right(payers, moment, key=itemgetter(0)) - 1, 0)
        for _, customer in payers[first:]:
            if self._subscriptions[customer]:
                subscription = self.subscription(customer, moment)
                waits = subscription.waits(moment) or subscription.assumed
                return "not_subscribed" if waits else subscription
        return "not_subscribed" if payers else "unknown_organization"

    def subscription(self, customer: str, moment: int) -> Subscription:
        return subscription_at(self._subscriptions[customer], moment)

    def history(self, customer: str) -> list[Subscription]:
        return self._subscriptions[customer]

    def plans(self, customer: str) -> list[Enrolment]:
        return self._plans.get(customer, [])

    def discount(self, organization: str, customer: str, moment: int) -> tuple[int, str]:
        """The share that comes off, and since when."""
        if not self._run.terms.organizations:
            return 0, "0"
        if customer not in self._discounts:
            self._discounts[customer] = self._run.terms.discounts(self.joined, customer)
        return discount_at(self._discounts[customer], self.joined[organization], customer, moment)

    async def load(self, organizations: Iterable[str]) -> None:
        if wanted := sorted({*organizations, *self._run.terms.organizations} - self._payers.keys()):
            ambiguous = await self._follow_own_table(wanted)
            rows = await self._run.ledger.select(
                ("organization", "since", "max(since, joined)", "customer"),
                "payers WHERE organization IN (SELECT value FROM json_each(?)) ORDER BY since",
                wanted,
            )
            await self.load_customers(customer for *_, customer in rows)
            self._payers |= {name: [] for name in wanted}
            self.joined |= {name: [] for name in wanted}
            for name, since, joined, customer in rows:
                if name not in ambiguous:
                    self._payers[name].append((since, customer))
                    self.joined[name].append((joined, customer))
            customers = {customer for *_, customer in rows if customer}
            await self._confirm(filter(self.is_unknown, customers))

    def is_unknown(self, customer: str) -> bool:
        history = self._subscriptions[customer]
        return not history or history[-1].assumed

    async def load_customers(self, customers: Iterable[str]) -> None:
        wanted = sorted(set(customers) - self._subscriptions.keys())
        await self._take(await _histories(self._run, wanted))

    async def _take(self, histories: dict[str, list[Subscription]]) -> None:
        """With their plans, or not at all: a later step would take them for the default plan's."""
        if histories and self._run.terms.has_plans:
            found = await plans.load(self._run.ledger, list(histories))
            self._plans |= {name: found.get(name, []) for name in histories}
        self._subscriptions |= histories

    async def _follow_own_table(self, wanted: list[str]) -> set[str]:
        """Date what a user's own table says. Returns the organizations that it lists twice."""
        run, table = self._run, self._run.settings["accounts"]
        if table is None:
            return set()
        name, organization, customer = (
            '"{}"'.format(text.replace('"', '""'))
            for text in (table["table"], table["organization"], table["customer"])
        )
        own = run.services.accounts
        rows = await (CountedDatabase(own, run.budget) if own else run.ledger).query(
            f"""SELECT CAST(t.{organization} AS TEXT) AS name,
                json_group_array(DISTINCT CAST(t.{customer} AS TEXT)) AS customers FROM {name} t
                WHERE t.{organization} IN (SELECT value FROM json_each(?)) AND t.{customer} != ''
                GROUP BY 1""",
            wanted,
        )
        listed = {row["name"]: json.loads(row["customers"]) for row in rows}
        # The table does not say when it changed, so a change covers the usage that was unread.
        await run.ledger.query(
            """REPLACE INTO payers SELECT name, iif(latest IS NULL, 0, max(latest, 0 + ?2)), own, 0
               FROM (SELECT key AS name, value AS own,
                   (SELECT max(since) FROM payers WHERE organization = j.key) AS latest
                   FROM json_each(?1) j)
               WHERE own IS NOT (SELECT customer FROM payers
                   WHERE organization = name AND since = latest)""",
            {name: customers[0] for name, customers in listed.items() if len(customers) == 1},
            max(self._unread, run.period(run.began)[0]),
        )
        return {name for name, customers in listed.items() if len(customers) > 1}

    async def _confirm(self, customers: Iterable[str]) -> None:
        """Ask Stripe about those of whom it has not told yet."""
        run = self._run
        found: dict[str, Found] = {}
        for customer in in_turn(run, customers):
            if self._lookups >= MAX_LOOKUPS or not run.budget.within("accounts"):
                break
            self._lookups += 1
            try:
                said = await run.stripe.subscriptions(customer)
                if said.subscriptions and not said.successor:
                    found[customer] = said
            except StripeError as error:
                run.fail("accounts", error)
        await self._take(await record(run, found))


async def record(run: Run, found: dict[str, Found]) -> dict[str, list[Subscription]]:
    """Keep what Stripe said of these customers. Returns their histories."""
    if found and run.terms.has_plans:
        await plans.store(run.ledger, {name: said.plans for name, said in found.items()}, run.began)
    known = await _histories(run, list(found))
    histories = {
        name: merged(known[name], said.subscriptions, run.began, run.plan["interval"])
        for name, said in found.items()
    }
    changed = {name: history for name, history in histories.items() if history != known[name]}
    if not changed:
        return histories
    rows = [each for history in changed.values() for each in history]
    ended = [each for each in rows if each.until is not None and each not in known[each.customer]]
    if ended:
        await notice(
            run,
            {
                f"ended:{each.customer}:{each.until}": (
                    f"Stripe stopped billing {each.customer} at {iso(each.until or 0)} "
                    f"({each.status}). Its organizations are blocked."
                )
                for each in ended
                if each == histories[each.customer][-1]
                and each.status != "trialing"
                and any(old.until is None for old in known[each.customer])
            },
        )
    # What a pause left for the next invoice is billed only while the customer stays.
    if stopped := ended + [each for each in rows if each.status == "paused" and each not in ended]:
        await run.ledger.query(
            """UPDATE periods SET unsure = 1 FROM json_each(?) j
               WHERE customer = j.value ->> 0 AND until > j.value ->> 2""",
            stopped,
        )
    await run.ledger.query(
        f"""REPLACE INTO subscriptions ({", ".join(Subscription._fields)})
            SELECT {", ".join(f"value ->> {n}" for n in range(len(Subscription._fields)))}
            FROM json_each(?)""",
        rows,
    )
    await run.ledger.query(
        """DELETE FROM subscriptions WHERE customer IN (SELECT value ->> 0 FROM json_each(?1))
           AND (customer, since) NOT IN (SELECT value ->> 0, value ->> 1 FROM json_each(?1))""",
        rows,
    )
    await run.ledger.query(
        """REPLACE INTO billing_accounts SELECT organization, customer, now FROM (
               SELECT organization, customer, (SELECT max(since) FROM subscriptions s
                   WHERE s.customer = p.customer AND s.until IS NULL) AS now
               FROM payers p WHERE customer IN (SELECT value FROM json_each(?))
               AND since = (SELECT max(since) FROM payers WHERE organization = p.organization))
           WHERE NOT EXISTS (SELECT 1 FROM billing_accounts WHERE organization_id = organization
               AND stripe_customer_id = customer AND subscribed_at IS now)""",
        list(changed),
    )
    return histories


async def _histories(run: Run, customers: list[str]) -> dict[str, list[Subscription]]:
    found: dict[str, list[Subscription]] = {name: [] for name in customers}
    for row in customers and await run.ledger.select(
        Subscription._fields,
        "subscriptions WHERE customer IN (SELECT value FROM json_each(?)) ORDER BY since",
        customers,
    ):
        found[row[0]].append(Subscription(*row))
    return found
