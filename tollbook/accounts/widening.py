"""Making a customer's credit pay for a plan that is newer than the credit.

A grant names the rate cards that it pays for, and Stripe cannot change that, so it is replaced.
"""

from collections import Counter
from typing import Any

from stripe import StripeClient

from providers.client import Refusal, answered_at, once
from reporter.credit.packs import (
    FOR_ONE_PERIOD,
    REPLACES,
    grant_terms,
    in_force,
    moved,
    rate_cards,
    unreplaced,
)
from reporter.manifest import Manifest, stripe_plans
from reporter.periods import MINUTE, cycle, iso
from tollbook.books.reader import PERIOD


def widen_credit(
    client: StripeClient, manifest: Manifest, customer: str, plan: str, anchor: int | None
) -> None:
    """Safe to repeat: the new grant comes first, and names the one that it replaces."""
    card = stripe_plans(manifest).get(plan, {"plan_id": ""}).get("rate_card_id")
    if card is None or len(ours := set(rate_cards(manifest))) < 2:
        return
    service = client.v1.billing.credit_grants
    listing = service.list({"customer": customer, "limit": 100})
    now, grants = answered_at(listing), [each.to_dict() for each in listing.auto_paging_iter()]
    start, end = cycle(manifest["plan"]["interval"], anchor, now)
    narrow = [g for g in grants if in_force(g, end) and _cards(g) & ours and card not in _cards(g)]
    spent = _spent(client, customer) if narrow else Counter()
    narrow = [each for each in narrow if _value(each) > spent[each["id"]]]
    closed = start + (manifest["settings"]["grace_minutes"] + 15) * MINUTE
    if now < closed and any(
        each["created"] < start and not FOR_ONE_PERIOD & each["metadata"].keys() for each in narrow
    ):
        raise Refusal(
            f"Its credit has to be granted anew for this plan, and last period's invoice may still "
            f"draw on it: run this again after {iso(closed)}."
        )
    without_copy = unreplaced(grants)
    for grant in narrow:
        name, used = grant["id"], spent[grant["id"]]
        if grant in without_copy:
            copy = grant_terms(manifest, _value(grant) - used) | _kept(grant, now)
            # A grant that is only expired still counts as the settlement that it was.
            marks = {k: v for k, v in grant["metadata"].items() if not (used and k == PERIOD)}
            params: Any = copy | {"metadata": marks | {REPLACES: name}}
            service.create(params, once("grant", params))
        (service.expire if used else service.void_grant)(name)


def _cards(grant: dict[str, Any]) -> set[str]:
    return {each["id"] for each in grant["applicability_config"]["scope"].get("rate_cards") or ()}


def _value(grant: dict[str, Any]) -> int:
    return int(grant["amount"]["monetary"]["value"])


def _kept(grant: dict[str, Any], now: int) -> dict[str, Any]:
    names = ["customer", "category", "name", "priority", "expires_at"]
    names += ["effective_at"] if (grant.get("effective_at") or 0) > now else []
    return {name: grant[name] for name in names if grant.get(name) is not None}


def _spent(client: StripeClient, customer: str) -> Counter[str]:
    listing = client.v1.billing.credit_balance_transactions.list(
        {"customer": customer, "limit": 100}
    )
    spent: Counter[str] = Counter()
    for name, _, amount in moved(each.to_dict() for each in listing.auto_paging_iter()):
        spent[name] -= amount
    return spent
