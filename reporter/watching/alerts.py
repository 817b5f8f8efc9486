"""Alerts to a Slack-compatible webhook, once for each cause, and the heartbeat.

A *standing* cause, such as held usage, is forgotten when it ends and alerts again if it returns.
"""

import json
from collections.abc import Mapping, Sequence
from decimal import Decimal

import httpx

from reporter.context import Run, Services
from reporter.periods import DAY

STANDING = "standing:"
KEPT = 400 * DAY
LINES_A_MESSAGE = 30


def quoted(name: str) -> str:
    """A name from a gateway's log, short and on one line."""
    return json.dumps(name if len(name) <= 80 else name[:79] + "…", ensure_ascii=False)


def money(run: Run, minor: Decimal | int) -> str:
    digits = run.plan["minor_digits"]
    return f"{Decimal(minor).scaleb(-digits):,.{digits}f} {run.plan['currency'].upper()}"


async def notice(run: Run, findings: Mapping[str, str]) -> None:
    """Record causes with their messages. Those already on record stay as they are."""
    if findings:
        await run.ledger.query(
            "INSERT OR IGNORE INTO alerts SELECT key, value, ?, NULL FROM json_each(?)",
            run.began,
            findings,
        )


async def send_alerts(run: Run, standing: Mapping[str, str]) -> None:
    causes = {STANDING + cause: message for cause, message in standing.items()}
    await notice(run, causes)
    await run.ledger.query(
        f"""DELETE FROM alerts WHERE iif(cause GLOB '{STANDING}*',
            cause NOT IN (SELECT value FROM json_each(?)), raised_at < ?)""",
        list(causes),
        run.began - KEPT,
    )
    unsent = await run.ledger.select(
        ("cause", "message"), "alerts WHERE sent_at IS NULL ORDER BY raised_at, cause LIMIT 1000"
    )
    if not unsent or not run.services.webhook_url:
        return
    if await post(run.services, [message for _, message in unsent]):
        await run.ledger.query(
            "UPDATE alerts SET sent_at = ? WHERE cause IN (SELECT value FROM json_each(?))",
            run.began,
            [cause for cause, _ in unsent],
        )
    else:
        run.errors["webhook"] = "The alert webhook did not take the message. It is sent again."


async def post(services: Services, messages: Sequence[str]) -> bool:
    lines = [f"• {message}" for message in messages[:LINES_A_MESSAGE]]
    if more := len(messages) - len(lines):
        lines.append(f"and {more} more: see `tollbook status`.")
    text = "\n".join(["tollbook", *lines])
    # Slack reads <...> as a link or a mention.
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return await _call(services, "POST", services.webhook_url, {"text": text})


async def beat(services: Services) -> bool:
    return await _call(services, "GET", services.heartbeat_url, None)


async def _call(services: Services, method: str, url: str | None, body: object) -> bool:
    if not url:
        return True
    try:
        return (await services.http.request(method, url, json=body)).is_success
    except (httpx.HTTPError, httpx.InvalidURL):
        return False
