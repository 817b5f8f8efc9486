"""What is left of a customer's prepaid credit. Stripe is the authority on it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from reporter.context import Run
from reporter.manifest import Manifest, stripe_plans
from reporter.periods import DAY
from reporter.rating.credit import Pack

# Stripe finalizes an invoice within 72 hours of its period's end.
INVOICED_WITHIN = 4 * DAY
# The metadata of grants that serve one period, and that the ledger counts by itself.
ALLOWANCE, DISCOUNT = "tollbook_allowance", "tollbook_discount"
FOR_ONE_PERIOD = {ALLOWANCE, DISCOUNT}
# The metadata of a grant that took another's place, so as to pay for a newer plan too.
REPLACES = "tollbook_replaces"
# Stripe spends the lowest number first, and the plan's allowance has 0.
PRIORITY = 50
# Stripe's limit on the unused grants of one customer.
MOST_GRANTS = 100


def grant_terms(manifest: Manifest, amount: int) -> dict[str, Any]:
    """What every credit grant of ours has in common."""
    monetary = {"currency": manifest["plan"]["currency"], "value": amount}
    ids = manifest["stripe"]
    # Otherwise the customer's other metered products would spend it.
    scope: dict[str, Any] = {"price_type": "metered"}
    if manifest["plan"]["billing"] == "prepriced":
        scope = {"prices": [{"id": ids["plan_id"]}]}
    elif "rate_card_id" in ids:
        scope = {"rate_cards": [{"id": card} for card in rate_cards(manifest)]}
    return {
        "amount": {"type": "monetary", "monetary": monetary},
        "applicability_config": {"scope": scope},
    }


def rate_cards(manifest: Manifest) -> list[str]:
    return [ids["rate_card_id"] for ids in stripe_plans(manifest).values() if "rate_card_id" in ids]


def unreplaced(grants: list[dict[str, Any]]) -> list[dict[str, Any]]:
    replaced = {(each.get("metadata") or {}).get(REPLACES) for each in grants}
    return [each for each in grants if each["id"] not in replaced]


def pack_terms(manifest: Manifest, customer: str, amount: int) -> dict[str, Any]:
    paid = {"customer": customer, "category": "paid", "priority": PRIORITY}
    return grant_terms(manifest, amount) | paid


def in_force(grant: Mapping[str, Any], now: int) -> bool:
    return not grant.get("voided_at") and (grant.get("expires_at") or now + 1) > now


async def movements(run: Run, customer: str) -> list[tuple[str, str, int]]:
    """What has changed the customer's grants since they were made: grant, kind, signed amount."""
    return moved(await run.stripe.transactions(customer))


def moved(transactions: Iterable[Mapping[str, Any]]) -> list[tuple[str, str, int]]:
    found = []
    for change in transactions:
        side, sign = change[change["type"]], 1 if change["type"] == "credit" else -1
        if side["type"] != "credits_granted" and (amount := side["amount"].get("monetary")):
            found.append((change["credit_grant"], side["type"], sign * amount["value"]))
    return found


async def _left(run: Run, customer: str, grants: list[dict[str, Any]]) -> dict[str, int]:
    left = {g["id"]: (g["amount"].get("monetary") or {"value": 1})["value"] for g in grants}
    for name, _, amount in await movements(run, customer) if grants else ():
        if name in left:
            left[name] += amount
    return left


async def unused_grants(run: Run, customer: str) -> int:
    """Those that count toward Stripe's limit, whoever made them."""
    grants = [each for each in await run.stripe.grants(customer) if in_force(each, run.now())]
    return sum(left > 0 for left in (await _left(run, customer, grants)).values())


def _pays_us(manifest: Manifest, scope: Mapping[str, Any]) -> bool:
    ours = manifest["stripe"]["plan_id"], *rate_cards(manifest)
    named = (each["id"] for kind in ("prices", "rate_cards") for each in scope.get(kind) or ())
    return bool(scope.get("price_type")) or any(name in ours for name in named)


class Credit(NamedTuple):
    packs: dict[str, Pack]  # by grant
    invoiced: list[tuple[int, int, int]]  # recent usage that has drawn on them: start, end, amount


async def read_credit(run: Run, customer: str) -> Credit:
    grants = [
        grant
        for grant in await run.stripe.grants(customer)
        if not FOR_ONE_PERIOD & (grant.get("metadata") or {}).keys()
        and _pays_us(run.manifest, grant["applicability_config"]["scope"])
        and (grant["amount"].get("monetary") or {}).get("currency") == run.plan["currency"]
    ]
    # Read first, so that an invoice which closes meanwhile counts twice, and not never.
    since = run.period(run.period(run.began - INVOICED_WITHIN)[0] - 1)[0]
    lines = await run.stripe.usage_lines(customer, since) if grants else []
    left = await _left(run, customer, grants)
    packs = {
        g["id"]: Pack(left[g["id"]], g.get("effective_at") or g["created"], g.get("expires_at"))
        for g in grants
    }
    return Credit(packs, [line[:3] for line in lines if line.state == "final"])
