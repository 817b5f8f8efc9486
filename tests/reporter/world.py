"""Rates deployed to the sandbox by the real providers, without the engine, and the reporter."""

import asyncio
import json
from collections import Counter
from datetime import UTC, datetime

import httpx

from providers import subscribers
from providers.client import connect
from reporter.context import Services
from reporter.database import DatabaseError, as_text
from reporter.manifest import default_settings
from reporter.run import consume, report
from tests.releasing import release
from tollbook.sandbox.cloudflare import API_TOKEN
from tollbook.sandbox.cloudflare.d1 import D1Error
from tollbook.stack import manifest as manifests

MINUTE, HOUR, DAY = 60, 3600, 86400
KEY = "sk_test_sandbox"
PLAN = "meter: {event_name: ai_usage}\nplan: {key: plan, currency: usd%s}\nbilling: %s\n%s"
# A token is a cent, and so is a millisecond: an invoice's total counts units.
MODELS = """
  chat: {tokens: 0.01 per token, aliases: [chat-latest]}
  both: {tokens: 0.01 per token, compute: 10 per second}
  gpu: {compute: 10 per second}
"""


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


class Direct:
    """The sandbox's D1, with no HTTP in between."""

    def __init__(self, d1):
        self.d1 = d1

    async def query(self, sql, *params):
        await asyncio.sleep(0)
        try:
            return self.d1.query(sql, *map(as_text, params))
        except D1Error as error:
            raise DatabaseError(str(error)) from error


class Stopwatch:
    """Time that passes only by sleeping."""

    def __init__(self):
        self.seconds = 0.0

    def __call__(self):
        return self.seconds

    async def sleep(self, seconds):
        until = self.seconds + seconds
        await asyncio.sleep(0)
        self.seconds = max(self.seconds, until)


class World:
    def __init__(self, sandbox, billing="rate_card"):
        self.box, self.billing = sandbox, billing
        self.clock, self.stripe, self.faults = sandbox.clock, sandbox.stripe, sandbox.faults
        self.d1 = sandbox.cloudflare.create_database("tollbook-dev").d1
        self.db = Direct(self.d1)
        self.client = connect(KEY, sandbox.url, preview=billing == "rate_card")
        self.settings = default_settings()
        self.messages = []
        self._ids = {}

    def deploy(self, models=MODELS, plan="", top="", **settings):
        """What `pulumi up` does, for the models of the provider `acme`."""
        files = {
            "plan.yaml": PLAN % (plan and f", {plan}", self.billing, top),
            "acme.yaml": f"provider: acme\nmodels:\n{models}",
        }
        return self.deploy_files({name: text.encode() for name, text in files.items()}, **settings)

    def deploy_files(self, files, **settings):
        self.settings |= settings
        env, url = self.box.env, self.box.url
        account = {
            "api_base": env["CLOUDFLARE_BASE_URL"],
            "account_id": env["CLOUDFLARE_ACCOUNT_ID"],
        }
        now = self.clock.now()
        draft = release(self.client, self._converge, files, now, url, account, self.settings)
        self.manifest = asyncio.run(manifests.publish(self.db, draft))
        return self

    def _converge(self, kind, props, plan):
        provider = kind()
        provider.client = lambda **_: self.client
        self._ids[kind, plan], _ = provider.converge(self._ids.get((kind, plan)), {}, props)
        return self._ids[kind, plan]

    def subscribe(self, *organizations, record=True):
        """The customer of organization `a` is `cus_a`."""
        plan = self.manifest["plan"]
        for organization in organizations:
            subscription = subscribers.subscribe(
                self.client,
                billing=self.billing,
                plan_id=self.manifest["stripe"]["plan_id"],
                customer=self.stripe.create_customer(id=f"cus_{organization}"),
                currency=plan["currency"],
                interval=plan["interval"],
            )
            if record:
                self.account(organization, f"cus_{organization}", subscription.started_at)
        return self

    def account(self, organization, customer, since=None):
        self.d1.query(
            "REPLACE INTO billing_accounts VALUES (?, ?, ?)", organization, customer, since
        )

    def use(self, organization, model, *quantities, **more):
        self.box.analytics.write(organization, "acme", model, *quantities, **more)

    def services(self, http, **changes):
        watch = Stopwatch()
        given = {"ledger": self.db, "clock": watch, "sleep": watch.sleep}
        given["webhook_url"] = f"{self.box.url}/hooks/alerts"
        if self.settings["queue"]:
            given["enqueue"] = self._enqueue
        return Services(http, stripe_key=KEY, analytics_token=API_TOKEN, **given | changes)

    async def _enqueue(self, message):
        self.messages.append(message)

    async def invoke(self, message=None, **changes):
        async with httpx.AsyncClient(transport=self.box.transport(), trust_env=False) as http:
            services = self.services(http, **changes)
            if message is None:
                return await report(self.manifest, services)
            return await consume(self.manifest, services, message)

    def run(self, after=20 * MINUTE, ok=True, **changes):
        """Move the clock, and run the reporter once."""
        self.clock.advance(after)
        line = asyncio.run(self.invoke(**changes))
        assert line["ok"] == ok, line
        return line

    def consume(self, message):
        return asyncio.run(self.invoke(message))

    def catch_up(self, after=20 * MINUTE, **changes):
        lines = [self.run(after, **changes)]
        while lines[-1]["more"]:
            assert len(lines) < 200, lines[-1]
            lines.append(self.run(0, **changes))
        return lines

    def close(self, until="2026-12-05"):
        self.clock.set(max(at(until), self.clock.now()))

    def billed(self, organization, until="2026-12-05"):
        """Close the month, and give the total of each of Stripe's invoices that is not empty."""
        self.close(until)
        invoices = self.stripe.invoices(f"cus_{organization}")
        return [invoice["total"] for invoice in invoices if invoice["subtotal"]]

    def rows(self, sql, *params):
        return [tuple(row.values()) for row in self.d1.query(sql, *params)]

    def held(self):
        return Counter(
            reason
            for (reason,) in self.rows(
                """SELECT reason FROM readings WHERE reason != 'new'
                   UNION ALL SELECT reason FROM charges WHERE status = 'held'"""
            )
        )

    def owed(self):
        return dict(self.rows("SELECT customer, sum(owed) FROM periods WHERE owed GROUP BY 1"))

    def alerts(self):
        posts = [json.loads(hook.body) for hook in self.box.webhooks if hook.method == "POST"]
        return [line for post in posts for line in post["text"].splitlines()[1:]]
