"""What a Cloudflare account must have for the reporter to run, tried before the first write."""

from dataclasses import replace

from tollbook.errors import TollbookError
from tollbook.stack.account import Account, CloudflareError
from tollbook.stack.settings import ANALYTICS_VARIABLE, StackSettings

_NO_SUBDOMAIN = {10007, 10063}
_OWN_TOKEN = (
    f"Create a token with Account Analytics: Read alone, and set {ANALYTICS_VARIABLE} or run "
    "`pulumi config set --secret tollbook:analyticsToken`."
)


def require_subdomain(account: Account) -> str:
    try:
        found = account.call("GET", "workers/subdomain", "Workers Scripts: Edit")
    except CloudflareError as error:
        if not error.codes & _NO_SUBDOMAIN:
            raise
        found = None
    if not (found and found.get("subdomain")):
        raise TollbookError(
            f"The Cloudflare account {account.id} has no workers.dev subdomain, and Cloudflare "
            "schedules no Worker without one (error 10063). Open Workers & Pages in the dashboard "
            "once, which creates it. The reporter is not published there unless `webhooks` is on."
        )
    return str(found["subdomain"])


def try_analytics(account: Account, settings: StackSettings) -> str | None:
    """Refuses a token with which the reporter could read no usage. May give a warning.

    Neither a pause nor an outage of Analytics Engine stands in the way of a deployment.
    """
    if settings.reporter["paused"]:
        return None
    shared = settings.analytics_token == settings.cloudflare_token
    try:
        replace(account, token=settings.analytics_token).analytics("SHOW TABLES")
    except CloudflareError as error:
        if error.status not in (400, 401, 403):
            return f"The analytics token could not be tried: run `tollbook doctor` later. {error}"
        whose = (
            "There is no analytics token, and the deploy token" if shared else "The analytics token"
        )
        raise TollbookError(
            f"{whose} cannot read usage, so the reporter would bill nothing. Nothing was written.\n"
            f"{error}\n{_OWN_TOKEN} If the token has that permission, enable Analytics Engine in "
            "Cloudflare's dashboard."
        ) from None
    if shared and settings.live:
        return f"The Worker will hold the token that deploys it. {_OWN_TOKEN}"
    return None
