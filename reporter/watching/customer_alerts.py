"""Alerts about one customer, also posted as signed JSON so that a product can pass them on."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import httpx

from reporter.context import Run
from reporter.database import compact
from reporter.periods import DAY, iso
from reporter.signatures import sign
from reporter.watching.alerts import KEPT, notice

ALERTS_A_RUN = 200
FAILURES_A_RUN = 3
RETRIED_FOR = 3 * DAY


class CustomerAlert(NamedTuple):
    type: str
    message: str  # for the seller
    data: Mapping[str, object]


async def tell(run: Run, alerts: Mapping[str, CustomerAlert]) -> None:
    """Record alerts by their causes. Those already on record stay as they are."""
    await notice(run, {cause: alert.message for cause, alert in alerts.items()})
    if not (alerts and run.settings.get("customer_alerts")):
        return
    bodies = {}
    for cause, alert in alerts.items():
        own = f"{run.manifest['stripe']['plan_id']}:{cause}"
        name = f"alert_{hashlib.sha256(own.encode()).hexdigest()[:24]}"
        data = {**alert.data, "currency": run.plan["currency"]}
        bodies[name] = compact(
            {"id": name, "type": alert.type, "created": iso(run.began), "data": data}
        )
    await run.ledger.query(
        """INSERT OR IGNORE INTO customer_alerts (id, body, raised_at)
           SELECT key, value, ? FROM json_each(?)""",
        run.began,
        bodies,
    )


async def send_customer_alerts(run: Run) -> None:
    """One that the receiver keeps refusing goes last, so that it holds up no other."""
    url, secret = run.services.customer_alert_url, run.services.customer_alert_secret
    if not (url and secret):
        return
    await run.ledger.query("DELETE FROM customer_alerts WHERE raised_at < ?", run.began - KEPT)
    unsent = await run.ledger.select(
        ("id", "body"),
        f"""customer_alerts WHERE sent_at IS NULL AND raised_at > ?
            ORDER BY attempts, raised_at, rowid LIMIT {ALERTS_A_RUN}""",
        run.began - RETRIED_FOR,
    )
    run.may("customer_alerts", len(unsent) < ALERTS_A_RUN)
    taken: dict[str, bool] = {}
    failures = 0
    for name, body in unsent:
        if failures >= FAILURES_A_RUN or not run.may("customer_alerts"):
            break
        taken[name] = await _post(run, url, secret, body.encode())
        failures += not taken[name]
    if taken:
        await run.ledger.query(
            """UPDATE customer_alerts SET attempts = attempts + 1, sent_at = iif(j.value, ?, NULL)
               FROM json_each(?) j WHERE customer_alerts.id = j.key""",
            run.began,
            taken,
        )
    if failures:
        run.unfinished.discard("customer_alerts")  # or the next run would begin at once
        run.warnings["customer_alerts"] = (
            "The customer alert webhook did not take an alert. Each is sent again for three days."
        )


async def _post(run: Run, url: str, secret: str, body: bytes) -> bool:
    run.budget.subrequests += 1
    headers = {
        "Content-Type": "application/json",
        "Tollbook-Signature": sign(secret, run.now(), body),
    }
    try:
        reply = await run.services.http.request("POST", url, content=body, headers=headers)
    except (httpx.HTTPError, httpx.InvalidURL):
        return False
    return reply.is_success
