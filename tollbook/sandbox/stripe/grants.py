"""How credit grants pay invoice lines."""

import math

from tollbook.sandbox.stripe.account import GRANT, Account
from tollbook.sandbox.stripe.refusal import Json

TRANSACTION = "billing.credit_balance_transaction"


def monetary(currency: str, value: int) -> Json:
    return {"type": "monetary", "monetary": {"currency": currency, "value": value}}


def currency_of(grant: Json) -> str:
    return str(grant["amount"]["monetary"]["currency"])


def expiry(grant: Json) -> float:
    return grant.get("expires_at") or math.inf


def scope_names(scope: Json) -> set[str]:
    named = [
        each for key in ("prices", "billable_items", "rate_cards") for each in scope.get(key, ())
    ]
    return {each["id"] for each in named} or {"metered"}


def record(account: Account, grant: Json, side: str, value: int, at: int, details: Json) -> Json:
    fields = {
        "created": at,
        "effective_at": at,
        "credit_grant": grant["id"],
        "type": side,
        side: details | {"amount": monetary(currency_of(grant), value)},
    }
    return account.add(TRANSACTION, "cbtxn", fields, grant["customer"])


def eligible(account: Account, invoice: Json) -> list[Json]:
    """The grants that were in force when the invoice's period ended, in the order they pay."""
    found = [
        grant
        for grant in account.all(GRANT, invoice["customer"])
        if currency_of(grant) == invoice["currency"]
        and grant["effective_at"] <= invoice["period_end"] < expiry(grant)
    ]
    return sorted(
        found,
        key=lambda each: (
            each["priority"],
            expiry(each),
            each["category"] != "promotional",
            each["effective_at"],
        ),
    )


def apply(
    account: Account, grants: list[Json], invoice: Json, line: Json, names: frozenset[str]
) -> list[Json]:
    """Spend grants on what discounts leave of one line, and return what each paid."""
    owed = line["amount"] - sum(each["amount"] for each in line["discount_amounts"])
    credits = []
    for grant in grants:
        value = min(owed, account.credit_left[grant["id"]])
        if value > 0 and names & scope_names(grant["applicability_config"]["scope"]):
            owed -= value
            account.credit_left[grant["id"]] -= value
            applied = {"invoice": invoice["id"], "invoice_line_item": line["id"]}
            details = {"type": "credits_applied", "credits_applied": applied}
            now = account.time_of(invoice["customer"])
            debit = record(account, grant, "debit", value, now, details)
            kind = "credit_balance_transaction"
            credits.append({"amount": value, "type": kind, kind: debit["id"]})
    return credits


def reinstate(account: Account, invoice: Json) -> None:
    """Give back what a void invoice took. What goes back to an expired grant expires at once."""
    now, kind = account.time_of(invoice["customer"]), "credits_application_invoice_voided"
    for credit in invoice["total_pretax_credit_amounts"]:
        if credit["type"] == "credit_balance_transaction":
            debit = account.objects[credit["credit_balance_transaction"]]
            grant, value = account.objects[debit["credit_grant"]], credit["amount"]
            details = {"type": kind, kind: debit["debit"]["credits_applied"]}
            record(account, grant, "credit", value, now, details)
            if expiry(grant) <= now:
                record(account, grant, "debit", value, now, {"type": "credits_expired"})
            else:
                account.credit_left[grant["id"]] += value
