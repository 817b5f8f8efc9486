"""Checks of a stack's keys and accounts. Every call reads, and none needs a deployment."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import stripe

from providers import terms
from providers.client import check_key, connect
from reporter.manifest import Manifest, plan_ids
from tollbook.accounts import book, tax_checks
from tollbook.accounts.dataset import Dataset
from tollbook.accounts.findings import Findings, Said
from tollbook.catalog import Catalog, load, pricebook
from tollbook.errors import TollbookError
from tollbook.stack import baseline, columns, readiness, stripe_inputs
from tollbook.stack.account import Account
from tollbook.stack.settings import Names, StackSettings, changed, crons


def examine(settings: StackSettings, names: Names) -> Findings:
    return _Doctor(settings, names).examine()


class _Doctor:
    def __init__(self, settings: StackSettings, names: Names) -> None:
        self._settings = settings
        self._names = names
        self._account = Account(
            settings.cloudflare_api_base, settings.account_id, settings.cloudflare_token
        )
        self._catalog: Catalog | None = None
        self._ledger_id: str | None = None
        self._manifest: Manifest | None = None

    def examine(self) -> Findings:
        found, settings = Findings(), self._settings
        found.attempt("rates", self._rates)
        taxed = settings.reporter.get("automatic_tax", False)
        if has_key := found.attempt("stripe key", self._stripe_key):
            found.attempt("stripe permissions", self._stripe_permissions)
            found.attempt("stripe plan", self._stripe_plan)
            if taxed:
                found.attempt("tax", self._tax)
        if not (settings.account_id and settings.cloudflare_token):
            missing = [line for line in settings.missing() if "Cloudflare" in line]
            found.add("cloudflare token", "failed", " ".join(missing))
            return found
        reachable = found.attempt("cloudflare token", self._cloudflare_token)
        if settings.analytics_token == settings.cloudflare_token and settings.live:
            found.add(
                "analytics token",
                "warning",
                "The Worker holds the token that deploys it. Give it one with Account Analytics: "
                "Read alone: `pulumi config set --secret tollbook:analyticsToken`.",
            )
        reader = replace(self._account, token=settings.analytics_token)
        Dataset(reader, settings.reporter).examine(found, self._catalog)
        if reachable:
            found.attempt("subdomain", self._subdomain)
        if reachable and found.attempt("ledger", self._ledger):
            found.attempt("cron", self._cron)
            if taxed and has_key:
                found.attempt("subscribers' tax", self._subscribers_tax)
        if reachable and settings.reporter["accounts"]:
            found.attempt("accounts table", self._accounts_table)
        return found

    def _rates(self) -> Said:
        self._catalog = catalog = load(self._settings.rates)
        columns.require_features([catalog], self._settings.decided_columns)
        unlogged = self._settings.reporter.get("unlogged", ())
        if warning := columns.undecided([catalog], self._settings.decided_columns, unlogged):
            return "warning", warning
        return f"Valid, with billing: {catalog.plan.billing}."

    def _stripe(self, *, preview: bool = False) -> stripe.StripeClient:
        key = check_key(self._settings.stripe_api_key, live=self._settings.live)
        return connect(key, self._settings.stripe_api_base, preview=preview)

    def _stripe_key(self) -> Said:
        with suppress(stripe.PermissionError):
            self._stripe().v1.billing.meters.list({"limit": 1})
        return f"Stripe accepts this {'live' if self._settings.live else 'test'} key."

    def _stripe_permissions(self) -> Said:
        client = self._stripe()
        lists: dict[str, Callable[[Any], object]] = {
            "meters": client.v1.billing.meters.list,
            "customers": client.v1.customers.list,
            "credit grants": client.v1.billing.credit_grants.list,
            "invoices": client.v1.invoices.list,
            "events": client.v2.core.events.list,
            "v1 events": client.v1.events.list,
            "coupons": client.v1.coupons.list,
            "subscriptions": client.v1.subscriptions.list,
        }
        if self._catalog and self._catalog.plan.billing == "prepriced":
            lists |= {"products": client.v1.products.list, "prices": client.v1.prices.list}
        if self._catalog and self._catalog.plan.packs:
            lists |= {"charges": client.v1.charges.list, "disputes": client.v1.disputes.list}
        denied = []
        for name, read in lists.items():
            try:
                read({"limit": 1})
            except stripe.PermissionError:
                denied.append(name)
        if denied:
            return "failed", f"The key may not read {', '.join(denied)}: see docs/setup.md."
        return f"The key reads {', '.join(lists)}. Only a write can show that it may write."

    def _stripe_plan(self) -> Said:
        if self._catalog is None:
            return "skipped", "The rates must be valid first."
        plan = self._catalog.plan
        preview = plan.billing == "rate_card"
        terms.preflight(
            self._stripe(preview=preview), plan.billing, stripe_inputs.pricing_plan(plan)
        )
        access = "The account has the rate card preview" if preview else "No preview is needed"
        return f"{access}, and nothing in Stripe conflicts with {plan.key}."

    def _tax(self) -> Said:
        if self._catalog is None:
            return "skipped", "The rates must be valid first."
        return tax_checks.account(self._stripe(), self._catalog.plan.billing)

    def _subscribers_tax(self) -> Said:
        if self._manifest is None or not self._manifest["settings"].get("automatic_tax"):
            return "skipped", "Automatic tax is not deployed yet: `pulumi up` turns it on."
        billing = self._manifest["plan"]["billing"]
        client = self._stripe(preview=billing == "rate_card")
        return tax_checks.subscribers(client, billing, *plan_ids(self._manifest).values())

    def _cloudflare_token(self) -> Said:
        account, names, reporter = self._account, self._names, self._settings.reporter
        self._ledger_id = account.database_id(names.ledger)
        account.worker_id(names.worker)
        read = ["D1", "Workers"]
        if reporter["queue"]:
            account.queue_id(names.queue)
            read.append("Queues")
        if reporter["archive_after_days"] is not None:
            account.has_bucket(names.bucket)
            read.append("R2")
        return f"The token reads {', '.join(read)}. Only a write can show that it may edit."

    def _subdomain(self) -> Said:
        readiness.require_subdomain(self._account)
        return "The account has a workers.dev subdomain, which a cron trigger needs."

    def _ledger(self) -> Said:
        deployed = self._ledger_id and self._account.with_database(self._ledger_id, baseline.read)
        if not deployed:
            return "skipped", "Not deployed yet: run `pulumi up`."
        self._manifest = deployed.manifest
        behind = [
            f"tollbook:{name}" for name in changed(deployed.manifest["settings"], self._settings)
        ]
        if catalog := self._catalog:
            if pricebook.to_prices(catalog)["version"] != deployed.prices["version"]:
                behind.append("the prices")
            if pricebook.to_plan(catalog) != deployed.manifest["plan"]:
                behind.append("the plan")
        if behind:
            return "warning", f"Changed since the last `pulumi up`: {', '.join(behind)}."
        return f"{self._names.ledger} has these settings and prices ({deployed.prices['version']})."

    def _cron(self) -> Said:
        if self._manifest is None:
            return "skipped", "Not deployed yet."
        deployed = self._manifest["settings"]
        expected = crons(deployed)
        actual = self._account.schedules(self._names.worker)
        if actual != expected:
            now = "is missing" if actual is None else f"runs at {' and '.join(actual) or 'no time'}"
            wanted = "be paused" if deployed["paused"] else f"run at {expected[0]}"
            return "failed", f"The Worker {now} and should {wanted}: run `pulumi up --refresh`."
        if deployed["paused"]:
            return "warning", "The reporter is paused (tollbook:paused), so usage is waiting."
        return f"The reporter runs at {expected[0]} (UTC)."

    def _accounts_table(self) -> Said:
        table = self._settings.reporter["accounts"]
        assert table is not None
        database = table.get("database_id", self._ledger_id)
        if database is None:
            return "skipped", "It is to be in the ledger, which is not deployed yet."
        try:
            self._account.with_database(
                database, lambda db: db.query(book.own_table_sql(table), [])
            )
        except TollbookError as error:
            return "failed", f"tollbook:accounts cannot be read. {error}"
        return f"{table['table']} has {table['organization']} and {table['customer']}."
