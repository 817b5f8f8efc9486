"""The endpoints of credit grants and credit balances."""

from collections import Counter

from tollbook.sandbox.stripe import grants, tariffs
from tollbook.sandbox.stripe.account import GRANT, Account
from tollbook.sandbox.stripe.paging import Listing, select, without
from tollbook.sandbox.stripe.refusal import (
    Json,
    Refusal,
    exactly_one,
    invalid,
    missing,
    not_emulated,
    variant,
)
from tollbook.sandbox.stripe.routes import retrievable, route

_PATH = "/v1/billing/credit_grants"
_TRANSACTIONS = "/v1/billing/credit_balance_transactions"
_MOST_UNUSED = 100

retrievable(_PATH, GRANT, GRANT)
retrievable(_TRANSACTIONS, grants.TRANSACTION, grants.TRANSACTION)


def _customer(account: Account, params: Json) -> str:
    if "customer" not in params:
        raise missing("customer")
    return str(account.customer(params["customer"])["id"])


def _left(account: Account, grant: Json) -> int:
    expired = grants.expiry(grant) <= account.time_of(grant["customer"])
    return 0 if expired else account.credit_left[grant["id"]]


@route(f"POST {_PATH}", f"{GRANT}_create")
def create(account: Account, params: Json) -> Json:
    customer = _customer(account, params)
    now = account.time_of(customer)
    if params["amount"]["type"] != "monetary":
        raise not_emulated("custom pricing units")
    amount = variant(params["amount"])
    tariffs.currency(amount["currency"])
    scope = params["applicability_config"]["scope"]
    exactly_one(scope, "price_type", "prices", "billable_items", "rate_cards")
    for id in grants.scope_names(scope) - {"metered"} - account.objects.keys():
        raise Refusal("resource_missing", f"No such object: '{id}'", param="applicability_config")
    fields: Json = {"category": "paid", "priority": 50, "effective_at": now, "updated": now}
    fields |= params
    if amount["value"] < 1:
        raise invalid("amount[monetary][value]", "it must be a positive integer")
    if not 0 <= fields["priority"] <= 100:
        raise invalid("priority", "it must be between 0 and 100")
    if len(fields.get("name", "")) > 100:
        raise invalid("name", "its length must be at most 100")
    if fields["effective_at"] < now:
        raise invalid("effective_at", "it must not be in the past")
    _check_expiry(fields, now)
    if sum(_left(account, each) > 0 for each in account.all(GRANT, customer)) >= _MOST_UNUSED:
        raise Refusal(None, f"A customer can have at most {_MOST_UNUSED} unused credit grants.")
    fields["test_clock"] = account.clock_of(customer)
    grant = account.add(GRANT, "credgr", fields, customer)
    account.credit_left[grant["id"]] = amount["value"]
    details = {"type": "credits_granted"}
    grants.record(account, grant, "credit", amount["value"], grant["effective_at"], details)
    return grant


def _check_expiry(grant: Json, now: int) -> None:
    if grants.expiry(grant) <= max(now, grant["effective_at"]):
        raise invalid("expires_at", "it must be in the future, and after effective_at")


@route(f"GET {_PATH}", f"{GRANT}_list")
def listing(account: Account, params: Json) -> Listing:
    owner = _customer(account, params) if "customer" in params else None
    return select(account, GRANT, params, account.all(GRANT, owner))


def _in_force(account: Account, id: str) -> tuple[Json, int]:
    grant = account.get(GRANT, id)
    now = account.time_of(grant["customer"])
    if grant.get("voided_at") or grants.expiry(grant) <= now:
        raise Refusal(None, f"The credit grant {id} has expired or was voided.")
    return grant, now


@route(f"POST {_PATH}/{{}}", f"{GRANT}_update")
def update(account: Account, params: Json, id: str) -> Json:
    grant = account.get(GRANT, id)
    if "expires_at" in params:
        _check_expiry(grant | params, _in_force(account, id)[1])
    return account.update(grant, params | {"updated": account.time_of(grant["customer"])})


@route(f"POST {_PATH}/{{}}/expire", f"{GRANT}_expire")
def expire(account: Account, params: Json, id: str) -> Json:
    grant, now = _in_force(account, id)
    _write_off(account, grant, now, "credits_expired")
    return account.update(grant, {"expires_at": now, "updated": now})


@route(f"POST {_PATH}/{{}}/void", f"{GRANT}_void_grant")
def void(account: Account, params: Json, id: str) -> Json:
    grant, now = _in_force(account, id)
    if account.credit_left[id] < grant["amount"]["monetary"]["value"]:
        raise Refusal(None, "A credit grant that has been applied to an invoice cannot be voided.")
    _write_off(account, grant, now, "credits_voided")
    return account.update(grant, {"voided_at": now, "updated": now})


def _write_off(account: Account, grant: Json, now: int, why: str) -> None:
    if left := account.credit_left[grant["id"]]:
        grants.record(account, grant, "debit", left, now, {"type": why})
    account.credit_left[grant["id"]] = 0


@route(f"GET {_TRANSACTIONS}", f"{grants.TRANSACTION}_list")
def list_transactions(account: Account, params: Json) -> Listing:
    own = account.all(grants.TRANSACTION, _customer(account, params))
    return select(account, grants.TRANSACTION, without(params, "customer"), own)


@route("GET /v1/billing/credit_balance_summary", "billing.credit_balance_summary_retrieve")
def summary(account: Account, params: Json) -> Json:
    """Usage lowers a balance only once its invoice is final."""
    customer, wanted = _customer(account, params), variant(params["filter"])
    if params["filter"]["type"] == "credit_grant":
        chosen = [account.get(GRANT, str(wanted), customer)]
    else:
        names = grants.scope_names(wanted) | {"metered"}
        chosen = [
            grant
            for grant in account.all(GRANT, customer)
            if names & grants.scope_names(grant["applicability_config"]["scope"])
        ]
    totals: Counter[str] = Counter()
    for grant in chosen:
        begun = grant["effective_at"] <= account.time_of(customer)
        totals[grants.currency_of(grant)] += _left(account, grant) if begun else 0
    balances = [grants.monetary(currency, value) for currency, value in totals.items()]
    return {
        "object": "billing.credit_balance_summary",
        "customer": customer,
        "livemode": account.live,
        "balances": [{"available_balance": each, "ledger_balance": each} for each in balances],
    }
