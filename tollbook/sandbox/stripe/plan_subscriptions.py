"""Reading pricing plan subscriptions. Only intents make, move and end them."""

from tollbook.sandbox.stripe.account import PLAN_SUBSCRIPTION, Account
from tollbook.sandbox.stripe.cycles import iso
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.plans import priced_by
from tollbook.sandbox.stripe.refusal import Json, at_most_one
from tollbook.sandbox.stripe.routes import route
from tollbook.sandbox.stripe.tariffs import FIELDS

_PATH = "/v2/billing/pricing_plan_subscriptions"


def refresh(account: Account, subscription: Json) -> Json:
    """Bring the status up to date with an end that was set for later."""
    ends = account.enrolments[subscription["id"]].ends
    if ends is not None and subscription["servicing_status"] == "active":
        transitions = subscription["servicing_status_transitions"]
        if ends <= account.time_of(account.cadences[subscription["billing_cadence"]].customer):
            cancel(subscription, ends)
        else:
            transitions["will_cancel_at"] = iso(ends)
    return subscription


def cancel(subscription: Json, at: int) -> None:
    subscription["servicing_status"] = "canceled"
    subscription["servicing_status_transitions"].update(canceled_at=iso(at), will_cancel_at=None)


def _view(account: Account, subscription: Json, params: Json) -> Json:
    if "pricing_plan_component_details" not in params.get("include", ()):
        return subscription
    quantities = account.enrolments[subscription["id"]].history[-1].quantities
    shown = []
    for component in account.plan_versions[subscription["pricing_plan_version"]]:
        kind = component["type"]
        priced, version = priced_by(account, component)
        details = priced | {kind: priced["id"], f"{kind}_version": version["id"]}
        if kind == "license_fee":
            details |= {name: version[name] for name in FIELDS}
            details["quantity"] = quantities.get(priced["id"], 1)
        shown.append(
            {
                "pricing_plan_component": component["id"],
                "type": f"{kind}_details",
                f"{kind}_details": without(details, "object"),
            }
        )
    return subscription | {"pricing_plan_component_details": shown}


@route(f"GET {_PATH}/{{}}", f"{PLAN_SUBSCRIPTION}_retrieve")
def retrieve(account: Account, params: Json, id: str) -> Json:
    return _view(account, refresh(account, account.get(PLAN_SUBSCRIPTION, id)), params)


@route(f"GET {_PATH}", f"{PLAN_SUBSCRIPTION}_list")
def listing(account: Account, params: Json) -> Listing:
    at_most_one(params, "billing_cadence", "payer", "pricing_plan", "pricing_plan_version")
    stored = account.all(PLAN_SUBSCRIPTION, params.get("payer", {}).get("customer"))
    current = (refresh(account, each) for each in stored)
    found = select(account, PLAN_SUBSCRIPTION, without(params, "payer"), current)
    return Listing(found.items, view=lambda each: _view(account, each, params))


@route(f"POST {_PATH}/{{}}", f"{PLAN_SUBSCRIPTION}_update")
def update(account: Account, params: Json, id: str) -> Json:
    subscription = refresh(account, account.get(PLAN_SUBSCRIPTION, id))
    account.update(subscription, without(params, "clear_cancel_at"))
    if params.get("clear_cancel_at") and subscription["servicing_status"] == "active":
        account.enrolments[id].ends = subscription["cancellation_details"] = None
        subscription["servicing_status_transitions"]["will_cancel_at"] = None
    return subscription
