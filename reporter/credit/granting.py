"""Making a customer's grants match what was paid for packs, and not given back."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from reporter.context import Run
from reporter.credit.packs import in_force, movements, pack_terms, unreplaced
from reporter.credit.purchases import Purchase
from reporter.periods import HOUR
from reporter.stripe_api import GRANTS
from reporter.watching.alerts import money, notice

_INVOICE, _REVISION = "tollbook_invoice", "tollbook_revision"
# An inquiry moves no money, and a dispute that is won brings it back.
_MONEY_GONE = ("needs_response", "under_review", "lost")
_APPLIED = ("credits_applied", "credits_application_invoice_voided")


async def credit_due(run: Run, customer: str, paid: Sequence[Purchase]) -> dict[str, int]:
    """By invoice: the share of its credit that refunds, disputes and credit notes leave."""
    # Also before a first purchase, so that a key which cannot read charges makes none.
    back = await _charged_back(run, customer)
    due = {}
    for each in paid:
        invoice = each.invoice
        if any(invoice[f"{when}_payment_credit_notes_amount"] for when in ("pre", "post")):
            async for note in run.stripe.each("/v1/credit_notes", {"invoice": each.id}):
                # What a note refunds is already counted on the charge.
                refunded = sum(refund["amount_refunded"] for refund in note["refunds"])
                back[each.id] += note["total"] - refunded if note["status"] != "void" else 0
        due[each.id] = each.credit * max(invoice["total"] - back[each.id], 0) // invoice["total"]
    return due


async def _charged_back(run: Run, customer: str) -> Counter[str]:
    back: Counter[str] = Counter()
    async for charge in run.stripe.each("/v1/charges", {"customer": customer}):
        amount = charge["amount_refunded"]  # of all its refunds together
        if charge["disputed"]:
            async for dispute in run.stripe.each("/v1/disputes", {"charge": charge["id"]}):
                amount += dispute["amount"] if dispute["status"] in _MONEY_GONE else 0
        if amount and charge["payment_intent"]:
            query = {
                "payment[type]": "payment_intent",
                "payment[payment_intent]": charge["payment_intent"],
            }
            async for payment in run.stripe.each("/v1/invoice_payments", query):
                back[payment["invoice"]] += amount
    return back


async def match_grants(run: Run, customer: str, paid: Sequence[Purchase]) -> None:
    """Each revision of a purchase gets one grant, ever: one that is voided by hand stays void.

    Stripe cannot make a grant smaller, so it is ended, and another is made for the rest.
    """
    grants = await run.stripe.grants(customer) if paid else []
    for purchase in paid:
        if not await _end_others(run, purchase, grants) and await _grant(run, purchase, grants):
            # A process that had stalled may have made it too.
            await _end_others(run, purchase, await run.stripe.grants(customer))


def _own(purchase: Purchase, grants: list[dict[str, Any]]) -> list[dict[str, Any]]:
    own = (each for each in grants if (each.get("metadata") or {}).get(_INVOICE) == purchase.id)
    return sorted(own, key=lambda each: (each["created"], each["id"]))


async def _end_others(run: Run, purchase: Purchase, grants: list[dict[str, Any]]) -> bool:
    """Leave only the first grant of the latest revision. Returns whether there is one."""
    own, revision = _own(purchase, grants), purchase.kept[0]
    current = [each for each in unreplaced(own) if int(each["metadata"][_REVISION]) >= revision]
    first = max(current, key=lambda each: int(each["metadata"][_REVISION]), default=None)
    for grant in own:
        if grant is not first and in_force(grant, run.now()):
            touched = await _spent(run, [grant])
            await run.stripe.post(f"{GRANTS}/{grant['id']}/{'expire' if touched else 'void'}", {})
    return first is not None


async def _spent(run: Run, grants: list[dict[str, Any]]) -> int:
    """What final invoices have taken from these grants of one customer."""
    names = {grant["id"] for grant in grants}
    moved = await movements(run, grants[0]["customer"]) if grants else []
    return -sum(amount for name, kind, amount in moved if name in names and kind in _APPLIED)


async def _grant(run: Run, purchase: Purchase, grants: list[dict[str, Any]]) -> bool:
    customer, (revision, kept) = purchase.invoice["customer"], purchase.kept
    rest = kept - await _spent(run, _own(purchase, grants))
    if rest < 0:
        message = (
            f"{customer} had already spent {money(run, -rest)} of the credit that it no longer "
            f"pays for on invoice {purchase.name}. That usage is not billed again."
        )
        await notice(run, {f"overspent:{purchase.id}:{revision}": message})
    expires_at = purchase.expires_at
    if rest <= 0 or (expires_at and expires_at <= run.now()):
        return False
    terms = pack_terms(run.manifest, customer, rest) | {
        "name": f"Prepaid credit {purchase.name}"[:100],
        "metadata": {_INVOICE: purchase.id, _REVISION: revision},
    }
    key = f"tollbook-pack-{purchase.id}-{revision}-{run.now() // HOUR}"
    await run.stripe.grant(key, terms | ({"expires_at": expires_at} if expires_at else {}))
    return True
