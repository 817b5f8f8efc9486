"""The stack's settings, read from its configuration and the environment, and validated."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from reporter.manifest import Settings, cron, default_settings
from tollbook.errors import TollbookError
from tollbook.stack import values

NAMESPACE = "tollbook:"
CLOUDFLARE_TOKEN = "cloudflare:apiToken"
ANALYTICS_VARIABLE = "CLOUDFLARE_ANALYTICS_TOKEN"
KEYS = ("stripeApiKey", "analyticsToken", "customerAlertSecret")
_UNPRINTABLE = (*KEYS, "alertWebhookUrl", "heartbeatUrl", "customerAlertUrl")

_READERS: dict[str, Callable[[object], object]] = {
    "stripeApiKey": values.token,
    "live": values.flag,
    "accountId": values.account_id,
    "analyticsToken": values.token,
    "alertWebhookUrl": values.url,
    "heartbeatUrl": values.url,
    "customerAlertUrl": values.url,
    "customerAlertSecret": values.signing_secret,
    "rates": values.folder,
    "protect": values.flag,
    "automaticTax": values.flag,
    "webhooks": values.flag,
    "dataset": values.dataset,
    "columns": values.columns,
    "failedStatuses": values.statuses,
    "accounts": values.accounts,
    "startAt": values.moment,
    "paused": values.flag,
    "intervalMinutes": values.interval,
    "settleMinutes": values.whole(0, 1440),
    "recheckMinutes": values.rechecks,
    "graceMinutes": values.whole(0, 72 * 60),
    "summaryLagMinutes": values.whole(0, 1440),
    "maxQuantity": values.whole(1, 10**15 - 1),  # Stripe takes 15 significant digits
    "maxCombinations": values.whole(1, 10_000),
    "blockWhen": values.arrears,
    "spikeFactor": values.whole(2, 1_000_000),
    "eventsPerSecond": values.whole(1, 1000),
    "queue": values.flag,
    "archiveAfterDays": values.whole(45, 3650),
}


class SettingsError(TollbookError):
    """Every fault in a stack's settings, one a line."""


@dataclass(frozen=True)
class Names:
    """What a stack's Cloudflare resources are called."""

    worker: str
    ledger: str
    queue: str
    dead_letters: str
    bucket: str

    @classmethod
    def of(cls, stack: str) -> "Names":
        if not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,44}[a-z0-9])?", stack):
            raise SettingsError(
                f"The stack's name {stack!r} becomes part of Cloudflare names, which take at most "
                "46 lower-case letters, digits and inner dashes. Change it with "
                "`pulumi stack rename`."
            )
        base = f"tollbook-{stack}"
        return cls(base, base, base, f"{base}-dead", f"{base}-archive")


@dataclass(frozen=True)
class StackSettings:
    reporter: Settings
    decided_columns: frozenset[str]  # mapped, or mapped to `none`
    rates: Path
    live: bool
    protect: bool
    account_id: str
    stripe_api_base: str
    cloudflare_api_base: str
    stripe_api_key: str = field(repr=False)
    cloudflare_token: str = field(repr=False)
    analytics_token: str = field(repr=False)
    alert_webhook_url: str | None = field(repr=False)
    heartbeat_url: str | None = field(repr=False)
    customer_alert_url: str | None = field(default=None, repr=False)
    customer_alert_secret: str | None = field(default=None, repr=False)

    def missing(self) -> list[str]:
        """A sentence for each credential that `pulumi up` needs and does not have."""
        needed = (
            (self.stripe_api_key, "Stripe key", "STRIPE_API_KEY", "--secret tollbook:stripeApiKey"),
            (
                self.cloudflare_token,
                "Cloudflare token",
                "CLOUDFLARE_API_TOKEN",
                "--secret cloudflare:apiToken",
            ),
            (self.account_id, "Cloudflare account", "CLOUDFLARE_ACCOUNT_ID", "tollbook:accountId"),
        )
        return [
            f"No {what}: set {variable}, or run `pulumi config set {setting}`."
            for value, what, variable, setting in needed
            if not value
        ]


def parse(config: Mapping[str, object], environ: Mapping[str, str] = os.environ) -> StackSettings:
    """Read a stack's configuration, keyed as Pulumi keys it: `tollbook:dataset`."""
    given = _read(config)
    defaults = default_settings()
    reporter = {name: given.get(values.camel(name), value) for name, value in defaults.items()}
    if given.get("blockWhen"):
        reporter["block_when"] = given["blockWhen"]
    columns = reporter["columns"]
    reporter["columns"] = {name: column for name, column in columns.items() if column}
    if unlogged := sorted(name for name, column in columns.items() if not column):
        reporter["unlogged"] = unlogged
    if given.get("automaticTax"):
        reporter["automatic_tax"] = True
    if given.get("webhooks"):
        reporter["webhooks"] = True
    if given.get("customerAlertUrl"):
        reporter["customer_alerts"] = True

    def variable(name: str, reader: Callable[[object], str], default: str = "") -> str:
        """A name in capitals is the environment's; any other is another provider's setting."""
        text = str((environ if name.isupper() else config).get(name) or "").strip()
        try:
            return reader(text) if text else default
        except ValueError as rule:
            raise SettingsError(f"{name} {rule}") from None

    token = variable(CLOUDFLARE_TOKEN, values.token) or variable(
        "CLOUDFLARE_API_TOKEN", values.token
    )
    return StackSettings(
        reporter=cast(Settings, reporter),
        decided_columns=frozenset(columns),
        rates=Path(variable("TOLLBOOK_RATES", values.folder, given.get("rates", "rates"))),
        live=given.get("live", False),
        protect=given.get("protect", True),
        account_id=given.get("accountId") or variable("CLOUDFLARE_ACCOUNT_ID", values.account_id),
        stripe_api_base=variable("STRIPE_API_BASE", values.url, "https://api.stripe.com").rstrip(
            "/"
        ),
        cloudflare_api_base=variable(
            "CLOUDFLARE_BASE_URL", values.url, "https://api.cloudflare.com/client/v4"
        ).rstrip("/"),
        stripe_api_key=given.get("stripeApiKey") or variable("STRIPE_API_KEY", values.token),
        cloudflare_token=token,
        analytics_token=given.get("analyticsToken")
        or variable(ANALYTICS_VARIABLE, values.token, token),
        alert_webhook_url=given.get("alertWebhookUrl"),
        heartbeat_url=given.get("heartbeatUrl"),
        customer_alert_url=given.get("customerAlertUrl"),
        customer_alert_secret=given.get("customerAlertSecret"),
    )


def crons(settings: Settings) -> list[str]:
    """The Worker's schedules. Deleting a trigger leaves them running, so a pause is none."""
    return [] if settings["paused"] else [cron(settings)]


def changed(deployed: Settings, settings: StackSettings) -> list[str]:
    """The settings, as the configuration names them, that differ from the deployed ones."""
    old: dict[str, object] = dict(deployed)
    new: dict[str, object] = dict(settings.reporter)
    names = (name for name in new | old if old.get(name) != new.get(name))
    written = {"unlogged": "columns", "customer_alerts": "customerAlertUrl"}
    return sorted({written.get(name) or values.camel(name) for name in names})


def _read(config: Mapping[str, object]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    faults = []
    for key, value in sorted(config.items()):
        name = key.removeprefix(NAMESPACE)
        if name == key:
            continue
        if name not in _READERS:
            faults.append(f"{key} is not a setting; {values.suggestion(name, _READERS)}")
            continue
        try:
            given[name] = _READERS[name](value)
        except ValueError as rule:
            shown = "" if name in _UNPRINTABLE else f" (it is {str(value)[:200]!r})"
            faults.append(f"{key} {rule}{shown}")
    if "customerAlertUrl" in given and f"{NAMESPACE}customerAlertSecret" not in config:
        faults.append(
            f"{NAMESPACE}customerAlertUrl needs a secret to sign with: run `pulumi config set "
            f"--secret {NAMESPACE}customerAlertSecret`"
        )
    if faults:
        lines = "".join(f"\n  {fault}" for fault in faults)
        raise SettingsError(
            f"The stack's settings (Pulumi.<stack>.yaml, or `pulumi config`) have faults:{lines}"
        )
    return given
