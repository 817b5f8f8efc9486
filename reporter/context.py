"""What a run is given, and what its steps share."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import httpx

from reporter.budget import Budget, Limits
from reporter.database import Database
from reporter.ledger.releases import History
from reporter.ledger.store import Ledger
from reporter.manifest import Manifest
from reporter.periods import DAY, MINUTE, period
from reporter.stripe_api import Denied, StripeApi
from reporter.terms import Terms

# Stripe refuses events older than 35 days.
OLDEST_EVENT = 34 * DAY
# Longer than a request can take, and shorter than the 5 minutes an event may lie in the future.
CLOSING_MARGIN = 2 * MINUTE


@dataclass(frozen=True)
class Services:
    http: httpx.AsyncClient
    ledger: Database
    stripe_key: str = field(repr=False)
    analytics_token: str = field(repr=False)
    webhook_url: str | None = field(default=None, repr=False)
    heartbeat_url: str | None = field(default=None, repr=False)
    accounts: Database | None = None
    enqueue: Callable[[dict[str, int]], Awaitable[object]] | None = None
    archive: Callable[[str, str], Awaitable[object]] | None = None
    limits: Limits = field(default_factory=Limits)
    clock: Callable[[], float] = time.time  # only its differences count: D1 tells the time
    sleep: Callable[[float], Awaitable[object]] = asyncio.sleep
    stripe_signing_secret: str | None = field(default=None, repr=False)
    customer_alert_url: str | None = field(default=None, repr=False)
    customer_alert_secret: str | None = field(default=None, repr=False)

    def describe(self, error: Exception) -> str:
        expected = type(error).__module__.startswith("reporter.")
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        secrets = self.stripe_key, self.analytics_token, self.webhook_url, self.heartbeat_url
        optional = self.stripe_signing_secret, self.customer_alert_url, self.customer_alert_secret
        for secret in filter(None, (*secrets, *optional)):
            message = message.replace(secret, "[secret]")
        return message[:500]


class Run:
    def __init__(
        self,
        manifest: Manifest,
        services: Services,
        budget: Budget,
        ledger: Ledger,
        history: History,
        terms: Terms,
        began: int,
    ) -> None:
        self.manifest = manifest
        self.plan = manifest["plan"]
        self.settings = manifest["settings"]
        self.prepriced = self.plan["billing"] == "prepriced"
        self.services = services
        self.budget = budget
        self.ledger = ledger
        self.history = history
        self.terms = terms
        self.began = began
        self.stripe = StripeApi(services.http, manifest, services.stripe_key, budget)
        self.releasing = False  # Stripe has prices that the ledger does not have yet
        self.may_send = False  # the ledger is known to have every send on record
        self.restored = 0  # until then, a ledger that was restored may have sent more than it knows
        self.state: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self.errors: dict[str, str] = {}  # cause -> message
        self.warnings: dict[str, str] = {}
        self.unfinished: set[str] = set()

    def now(self) -> int:
        return self.began + int(self.budget.elapsed())

    def lease_seconds(self) -> int:
        """Long enough for the rest of the run and its last request."""
        return self.budget.limits.seconds - int(self.budget.elapsed()) + CLOSING_MARGIN

    def may(self, step: str, also: bool = True) -> bool:
        """Whether a step may go on. If not, its work is left for the next run."""
        if also and self.budget.within(step):
            return True
        self.unfinished.add(step)
        return False

    def period(self, moment: int) -> tuple[int, int]:
        return period(self.plan["interval"], moment)

    def closed(self, period_end: int) -> bool:
        """Whether an event sent now could miss the invoice of this period."""
        return self.now() >= period_end + self.settings["grace_minutes"] * MINUTE - CLOSING_MARGIN

    def quiet(self) -> int:
        """Stripe's summaries show everything that was sent before this moment."""
        return self.began - self.settings["summary_lag_minutes"] * MINUTE

    def fail(self, cause: str, error: Exception, about: str = "") -> None:
        """Report an error, and go on. A key that Stripe refuses is one cause, wherever it shows."""
        if isinstance(error, Denied):
            cause, about = "key", ""
        self.errors[cause] = about + self.services.describe(error)

    async def remember(self, **state: str) -> None:
        await self.ledger.commit(state=state)
        self.state.update(state)
