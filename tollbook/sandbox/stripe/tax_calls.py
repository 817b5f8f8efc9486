"""The endpoints of tax rates, and of Stripe Tax's settings and registrations."""

from fractions import Fraction

from tollbook.sandbox.stripe import taxes
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.paging import Listing, select
from tollbook.sandbox.stripe.refusal import Json, invalid
from tollbook.sandbox.stripe.routes import listable, retrievable, route
from tollbook.sandbox.stripe.taxes import REGISTRATION, TAX_RATE

_RATES = "/v1/tax_rates"
_REGISTRATIONS = "/v1/tax/registrations"

retrievable(_RATES, TAX_RATE, TAX_RATE)
listable(_RATES, TAX_RATE, TAX_RATE)


@route(f"POST {_RATES}", "tax_rate_create")
def create_rate(account: Account, params: Json) -> Json:
    if not 0 <= Fraction(params["percentage"]) <= 100:
        raise invalid("percentage", "it must be between 0 and 100")
    fields = {"active": True} | params | {"percentage": float(params["percentage"])}
    return account.add(TAX_RATE, "txr", fields)


@route(f"POST {_RATES}/{{}}", "tax_rate_update")
def update_rate(account: Account, params: Json, id: str) -> Json:
    return account.update(account.get(TAX_RATE, id), params)


@route("GET /v1/tax/settings", "tax.settings_retrieve")
def retrieve_settings(account: Account, params: Json) -> Json:
    settings = account.tax_settings
    status = "active" if settings.get("head_office") else "pending"
    details = {} if status == "active" else {"missing_fields": ["head_office"]}
    return settings | {
        "object": "tax.settings",
        "defaults": {"provider": "stripe"} | settings.get("defaults", {}),
        "livemode": account.live,
        "status": status,
        "status_details": {status: details},
    }


@route("POST /v1/tax/settings", "tax.settings_update")
def update_settings(account: Account, params: Json) -> Json:
    if "head_office" in params and not taxes.location(params["head_office"]):
        raise invalid("head_office[address]", "it is not precise enough")
    for name, given in params.items():
        account.tax_settings[name] = account.tax_settings.get(name, {}) | given
    return retrieve_settings(account, {})


def _view(account: Account, registration: Json) -> Json:
    return registration | {"status": taxes.registration_status(account, registration)}


@route(f"POST {_REGISTRATIONS}", f"{REGISTRATION}_create")
def register(account: Account, params: Json) -> Json:
    taxes.check_active(account)
    if params["country_options"].keys() != {params["country"].lower()}:
        raise invalid("country_options", "it must have the registration's country, and no other")
    since = account.now if params["active_from"] == "now" else params["active_from"]
    if since < account.now:
        raise invalid("active_from", "it must not be in the past")
    return _view(account, account.add(REGISTRATION, "taxreg", params | {"active_from": since}))


@route(f"GET {_REGISTRATIONS}", f"{REGISTRATION}_list")
def list_registrations(account: Account, params: Json) -> Listing:
    filters = {} if params.get("status") == "all" else params
    shown = (_view(account, each) for each in account.all(REGISTRATION))
    return select(account, REGISTRATION, filters, shown)
