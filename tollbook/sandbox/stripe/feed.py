"""The record of what changed in the last 30 days, which both lists of events show."""

from dataclasses import dataclass

from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import DAY
from tollbook.sandbox.stripe.refusal import Json

KEPT = 30 * DAY


@dataclass(slots=True)
class Notice:
    id: str
    thin_id: str
    created: int
    type: str
    subject: Json
    previous: Json | None


def snapshot(stored: Json) -> Json:
    """A copy that later changes leave alone: they replace a field's value, never edit it."""
    copy = dict(stored)
    for name in ("lines", "items"):
        if name in copy:
            copy[name] = copy[name] | {"data": [dict(each) for each in copy[name]["data"]]}
    return copy


def announce(account: Account, type: str, subject: Json, previous: Json | None = None) -> None:
    """Events are dated by the real clock, even for a customer on a test clock."""
    feed = account.feed
    while feed and feed[0].created < account.now - KEPT:
        old = feed.popleft()
        del account.order[old.id], account.order[old.thin_id]
    id, thin_id = account.new_id("evt"), account.new_id("evt" if account.live else "evt_test")
    account.order[id] = account.order[thin_id] = account.sequence
    feed.append(Notice(id, thin_id, account.now, type, snapshot(subject), previous))


def announce_changes(account: Account, type: str, before: Json, after: Json) -> None:
    previous = {
        name: before.get(name) for name, value in after.items() if before.get(name) != value
    }
    if previous:
        announce(account, type, after, previous)


def visible(account: Account) -> list[Notice]:
    oldest, newest = account.now - KEPT, account.now - account.switches.event_lag
    return [each for each in account.feed if oldest <= each.created <= newest]
