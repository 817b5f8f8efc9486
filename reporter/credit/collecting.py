"""What makes an invoice of its own paid and taxed as the customer's subscription is."""

from typing import Any, NamedTuple

from reporter.context import Run

_V2 = "/v2/billing"
_DAYS = {"day": 1, "week": 7, "month": 30, "year": 365}
_COPIED = ("collection_method", "days_until_due", "default_payment_method", "default_source")


class Collection(NamedTuple):
    """Parameters for the invoice, and for its item."""

    invoice: dict[str, Any]
    item: dict[str, Any]


async def collection(run: Run, customer: str, *, ended_too: bool = False) -> Collection | None:
    """That of the customer's latest subscription. None if it has ended, or there is none."""
    known = (await run.stripe.subscriptions(customer)).subscriptions
    if not (known and known[-1].stripe_id and (ended_too or known[-1].until is None)):
        return None
    terms = await (_of_price if run.prepriced else _of_plan)(run, known[-1].stripe_id)
    if not terms["automatic_tax"]["enabled"]:
        return Collection(terms, {})
    behaviour = (await run.stripe.plan()).get("tax_behavior")
    stated = behaviour not in (None, "unspecified")
    return Collection(terms, {"tax_behavior": behaviour} if stated else {})


async def _of_price(run: Run, subscription: str) -> dict[str, Any]:
    found = await run.stripe.get(f"/v1/subscriptions/{subscription}")
    terms = {name: found[name] for name in _COPIED if found.get(name) is not None}
    terms["automatic_tax"] = {"enabled": bool(found["automatic_tax"]["enabled"])}
    price = run.manifest["stripe"]["plan_id"]
    own = (item.get("tax_rates") for item in found["items"]["data"] if item["price"]["id"] == price)
    if rates := next(own, None) or found.get("default_tax_rates"):
        terms["default_tax_rates"] = [rate["id"] for rate in rates]
    return terms


async def _of_plan(run: Run, subscription: str) -> dict[str, Any]:
    get = run.stripe.get
    found = await get(f"{_V2}/pricing_plan_subscriptions/{subscription}")
    cadence = await get(f"{_V2}/cadences/{found['billing_cadence']}")

    async def setting(kind: str) -> Any:
        named = (cadence.get("settings") or {}).get(kind)
        return await get(f"{_V2}/{kind}_settings/{named['id']}") if named else {}

    bill = await setting("bill")
    tax = (bill.get("calculation") or {}).get("tax") or {}
    terms: dict[str, Any] = {"automatic_tax": {"enabled": tax.get("type") == "automatic"}}
    if (await setting("collection")).get("collection_method") == "send_invoice":
        wait = (bill.get("invoice") or {}).get("time_until_due")
        days = _DAYS[wait["interval"]] * wait["interval_count"] if wait else 30
        return terms | {"collection_method": "send_invoice", "days_until_due": days}
    payer = await get(f"/v1/customers/{cadence['payer']['customer']}")
    if not (payer.get("invoice_settings") or {}).get("default_payment_method"):
        profile = await get(f"{_V2}/profiles/{cadence['payer']['billing_profile']}")
        if profile.get("default_payment_method"):
            terms["default_payment_method"] = profile["default_payment_method"]
    return terms
