"""An invoice's way from draft to paid, void or uncollectible."""

from tollbook.sandbox.stripe import agenda, grants, invoices
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.refusal import Json

_STAMPS = {
    "open": "finalized_at",
    "paid": "paid_at",
    "uncollectible": "marked_uncollectible_at",
    "void": "voided_at",
}


def can_be_charged(customer: Json) -> bool:
    return bool(customer["invoice_settings"].get("default_payment_method"))


def become(account: Account, invoice: Json, status: str) -> None:
    stamp = {_STAMPS[status]: account.time_of(invoice["customer"])}
    invoice.update(status=status, status_transitions=invoice["status_transitions"] | stamp)
    if status != "open":
        invoice.update(auto_advance=False, next_payment_attempt=None)


def advance_at(account: Account, invoice: Json, at: int) -> None:
    """Set when Stripe next finalizes or charges the invoice by itself."""
    invoice["automatically_finalizes_at"] = at if invoice["status"] == "draft" else None
    if invoice["collection_method"] == "charge_automatically":
        invoice["next_payment_attempt"] = at
    agenda.plan(account, invoice["customer"], at, advance, invoice["id"])


def hold(invoice: Json) -> None:
    invoice.update(auto_advance=False, automatically_finalizes_at=None, next_payment_attempt=None)


@agenda.task
def advance(account: Account, id: str) -> None:
    invoice = account.objects[id]
    now = account.time_of(invoice["customer"])
    if invoice.get("automatically_finalizes_at") == now:
        finalize(account, invoice)
    if invoice.get("next_payment_attempt") == now:
        attempt(account, invoice)


def finalize(account: Account, invoice: Json) -> None:
    invoices.add_up(account, invoice, final=True)
    account.invoices_numbered += 1
    invoice.update(
        automatically_finalizes_at=None,
        effective_at=invoice.get("effective_at") or account.time_of(invoice["customer"]),
        hosted_invoice_url=f"https://invoice.stripe.invalid/i/{invoice['id']}",
        number=f"SANDBOX-{account.invoices_numbered:04}",
    )
    become(account, invoice, "open")
    if not invoice["amount_due"]:
        mark_paid(account, invoice)


def attempt(account: Account, invoice: Json) -> None:
    """Stripe's own try at charging an invoice."""
    if invoice["status"] == "open" and invoice["collection_method"] == "charge_automatically":
        invoice.update(attempted=True, attempt_count=1, next_payment_attempt=None)
        if can_be_charged(account.objects[invoice["customer"]]):
            mark_paid(account, invoice)


def mark_paid(account: Account, invoice: Json) -> None:
    invoice.update(amount_paid=invoice["amount_due"], amount_remaining=0, attempted=True)
    become(account, invoice, "paid")


def void(account: Account, invoice: Json) -> None:
    """The grants and the balance that the invoice used go back to the customer."""
    grants.reinstate(account, invoice)
    customer = account.objects[invoice["customer"]]
    customer["balance"] += invoice["starting_balance"] - invoice["ending_balance"]
    become(account, invoice, "void")
