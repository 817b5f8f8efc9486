"""What is left of a customer's prepaid credit. Stripe is the authority on it."""

from typing import Any, NamedTuple

from reporter.context import Run
from reporter.manifest import Manifest
from reporter.periods import DAY, MINUTE
from reporter.rating.credit import Pack

# Stripe finalizes an invoice within 72 hours of its period's end.
INVOICED_WITHIN = 4 * DAY
# The metadata of grants that serve one period, and that the ledger counts by itself.
ALLOWANCE, DISCOUNT = "tollbook_allowance", "tollbook_discount"
FOR_ONE_PERIOD = {ALLOWANCE, DISCOUNT}


def grant_terms(manifest: Manifest, amount: int) -> dict[str, Any]:
    """What every credit grant of ours has in common."""
    monetary = {"currency": manifest["plan"]["currency"], "value": amount}
    ids = manifest["stripe"]
    # Otherwise the customer's other metered products would spend it.
    scope: dict[str, Any] = {"price_type": "metered"}
    if manifest["plan"]["billing"] == "prepriced":
        scope = {"prices": [{"id": ids["plan_id"]}]}
    elif "rate_card_id" in ids:
        scope = {"rate_cards": [{"id": ids["rate_card_id"]}]}
    return {
        "amount": {"type": "monetary", "monetary": monetary},
        "applicability_config": {"scope": scope},
    }


class Credit(NamedTuple):
    packs: dict[str, Pack]  # by grant
    spent_through: int  # the invoices of the periods that ended by then have drawn on them


async def read_credit(run: Run, customer: str) -> Credit:
    grants = [
        grant
        for grant in await run.stripe.grants(customer)
        if not FOR_ONE_PERIOD & (grant.get("metadata") or {}).keys()
        and (grant["amount"].get("monetary") or {}).get("currency") == run.plan["currency"]
    ]
    left = {grant["id"]: grant["amount"]["monetary"]["value"] for grant in grants}
    spent_through = run.began - INVOICED_WITHIN
    for change in await run.stripe.transactions(customer) if grants else ():
        side = change[change["type"]]
        if side["type"] == "credits_applied":
            closed = change["created"] - run.settings["grace_minutes"] * MINUTE
            spent_through = max(spent_through, closed)
        if side["type"] != "credits_granted" and change["credit_grant"] in left:
            sign = 1 if change["type"] == "credit" else -1
            left[change["credit_grant"]] += sign * side["amount"]["monetary"]["value"]
    packs = {
        g["id"]: Pack(left[g["id"]], g.get("effective_at") or g["created"], g.get("expires_at"))
        for g in grants
    }
    return Credit(packs, spent_through)
