"""The tax on an invoice's line: by tax rates, or by Stripe Tax."""

from fractions import Fraction

from tollbook.sandbox.stripe import tariffs
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid, not_emulated

TAX_RATE = "tax_rate"
REGISTRATION = "tax.registration"
LOCATION_INVALID = "customer_tax_location_invalid"
# Stripe Tax's rates are not imitated beyond these.
_PERCENTAGES = {"DE": 19.0, "FR": 20.0, "GB": 20.0}
_ELSEWHERE = 10.0
_EXEMPTIONS = {"exempt": "customer_exempt", "reverse": "reverse_charge"}
_PRICED_BY = {
    "price_details": "price",
    "rate_card_rate_details": "rate_card",
    "license_fee_details": "license_fee",
}


def location(customer: Json) -> Json | None:
    """The customer's address, if it is precise enough to work out tax."""
    address: Json = customer.get("address") or {}
    country, postal_code = address.get("country"), address.get("postal_code")
    enough = {"US": postal_code, "CA": postal_code or address.get("state")}
    return address if country and enough.get(country, True) else None


def no_location() -> Refusal:
    message = "The customer's location isn't recognized. Set a valid customer address."
    return Refusal(LOCATION_INVALID, message)


def registration_status(account: Account, registration: Json) -> str:
    if account.now < registration["active_from"]:
        return "scheduled"
    return "active" if account.now < (registration.get("expires_at") or 2**63) else "expired"


def _collects(account: Account, address: Json) -> bool:
    return any(
        each["country"] == address["country"]
        and registration_status(account, each) == "active"
        and each["country_options"].get("us", {}).get("state") in (None, address.get("state"))
        for each in account.all(REGISTRATION)
    )


def of_customer(account: Account, customer: Json) -> Json:
    """The `tax` field, which a response has only if it is expanded."""
    address = location(customer)
    shown: Json = {"ip_address": None, "location": None, "provider": "stripe"}
    if address is None:
        return shown | {"automatic_tax": "unrecognized_location"}
    place = {"country": address["country"], "state": address.get("state")}
    return shown | {
        "automatic_tax": "supported" if _collects(account, address) else "not_collecting",
        "location": place | {"source": "billing_address"},
    }


def read_rates(account: Account, ids: list[str] | str, param: str) -> list[Json]:
    rates = [account.get(TAX_RATE, id) for id in ids]
    if not all(each["active"] for each in rates):
        raise invalid(param, "one of the tax rates is inactive")
    return rates


def read(account: Account, params: Json, current: Json) -> Json:
    """The checked tax fields among the parameters of a subscription or an invoice."""
    fields: Json = {}
    if "default_tax_rates" in params:
        ids = params["default_tax_rates"]
        fields["default_tax_rates"] = read_rates(account, ids, "default_tax_rates")
    if "automatic_tax" in params:
        if "liability" in params["automatic_tax"]:
            raise not_emulated("another account's tax liability")
        fields["automatic_tax"] = params["automatic_tax"]
        if is_automatic(fields):
            check_active(account)
    if is_automatic(current | fields) and (current | fields).get("default_tax_rates"):
        raise invalid("default_tax_rates", "they cannot be combined with automatic tax")
    return fields


def is_automatic(owner: Json) -> bool:
    return bool(owner.get("automatic_tax", {}).get("enabled"))


def check_active(account: Account) -> None:
    if not account.tax_settings.get("head_office"):
        message = "Stripe Tax has not been activated: its settings need a head office address."
        raise Refusal("stripe_tax_inactive", message)


def _behaviour(account: Account, priced: Json, currency: str) -> str | None:
    own = priced.get("tax_behavior", "unspecified")
    default = account.tax_settings.get("defaults", {}).get("tax_behavior")
    if default == "inferred_by_currency":
        default = "exclusive" if currency in ("usd", "cad") else "inclusive"
    found: str | None = default if own == "unspecified" else own
    return found


def check_behaviour(account: Account, priced: Json) -> None:
    """Stripe Tax must know whether a price or an invoice item includes the tax."""
    if _behaviour(account, priced, priced["currency"]) is None:
        rule = "automatic tax needs it on every price and item, or as a default in the tax settings"
        raise invalid("tax_behavior", rule)


def on_line(account: Account, invoice: Json, line: Json, item: Json, amount: int) -> list[Json]:
    """The line's `taxes`. `amount` is after discounts and credit; `item` is its invoice item."""
    customer = account.objects[invoice["customer"]]
    reason = _EXEMPTIONS.get(customer.get("tax_exempt") or "", "not_available")
    if not is_automatic(invoice):
        rates = item.get("tax_rates") or invoice.get("default_tax_rates") or []
    elif address := location(customer):
        priced = item
        if pricing := line.get("pricing"):
            priced = account.objects[pricing[pricing["type"]][_PRICED_BY[pricing["type"]]]]
        inclusive = _behaviour(account, priced, invoice["currency"]) == "inclusive"
        rates = [_automatic_rate(account, address["country"], inclusive)]
        if not _collects(account, address):
            reason = "not_collecting"
        elif reason == "not_available":
            reason = "standard_rated"
    else:
        rates = []
    if not rates:
        return []
    owed = reason in ("not_available", "standard_rated")
    parts = [Fraction(str(each["percentage"])) / 100 if owed else Fraction(0) for each in rates]
    included = sum(part for part, each in zip(parts, rates, strict=True) if each["inclusive"])
    net = Fraction(amount) / (1 + included)
    return [
        {
            "amount": tariffs.round_half_up(net * part),
            "tax_behavior": "inclusive" if each["inclusive"] else "exclusive",
            "tax_rate_details": {"tax_rate": each["id"]},
            "taxability_reason": reason,
            "taxable_amount": tariffs.round_half_up(net) if owed else 0,
            "type": "tax_rate_details",
        }
        for part, each in zip(parts, rates, strict=True)
    ]


def _automatic_rate(account: Account, country: str, inclusive: bool) -> Json:
    owner = f"stripe_tax {country} {inclusive}"
    if found := account.all(TAX_RATE, owner):
        return found[0]
    fields = {"active": False, "country": country, "display_name": "Tax", "inclusive": inclusive}
    fields["percentage"] = _PERCENTAGES.get(country, _ELSEWHERE)
    return account.add(TAX_RATE, "txr", fields, owner)
