"""A purchase of packs is one invoice, whose metadata holds its terms and how far it has got."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from reporter.context import Run
from reporter.credit.collecting import Collection, collection
from reporter.credit.packs import MOST_GRANTS, unused_grants
from reporter.periods import HOUR, later
from reporter.stripe_api import Refused
from reporter.watching.alerts import money

_INVOICES = "/v1/invoices"
_SELLER, _PACK, _ORDER = "tollbook_sold_for", "tollbook_pack", "tollbook_order"
_PRICE, _CREDIT, _EXPIRES = "tollbook_price", "tollbook_credit_amount", "tollbook_expires"
_FAILED, _KEPT = "tollbook_failed", "tollbook_kept"
_CARD = "default_payment_method"
# Places among a customer's grants that are left for allowances and corrections.
_SPARE_GRANTS = 4

Payment = Literal["untried", "processing", "declined", "hopeless", "needs_customer"]


class NotSold(Exception):
    """Nothing was invoiced, for a reason that a person has to deal with."""


class Overtaken(Exception):
    """Another process invoiced the customer meanwhile."""


@dataclass
class Purchase:
    invoice: dict[str, Any]

    def _mark(self, key: str, default: str = "") -> str:
        return str(self.invoice["metadata"].get(key) or default)

    @property
    def id(self) -> str:
        return str(self.invoice["id"])

    @property
    def name(self) -> str:
        return str(self.invoice.get("number") or self.id)

    @property
    def status(self) -> str:
        return str(self.invoice["status"])

    @property
    def unpaid(self) -> bool:
        return self.status in ("open", "uncollectible")

    @property
    def is_sent(self) -> bool:
        """Whether the customer pays it in their own time, and is not charged."""
        return bool(self.invoice["collection_method"] == "send_invoice")

    @property
    def link(self) -> str:
        return str(self.invoice.get("hosted_invoice_url") or "")

    @property
    def pack(self) -> str:
        return self._mark(_PACK)

    @property
    def order(self) -> str:
        """Empty for a reload."""
        return self._mark(_ORDER)

    @property
    def price(self) -> int:
        return int(self._mark(_PRICE))

    @property
    def credit(self) -> int:
        return int(self._mark(_CREDIT))

    @property
    def paid_at(self) -> int:
        return int(self.invoice["status_transitions"].get("paid_at") or 0)

    @property
    def expires_at(self) -> int | None:
        life = self._mark(_EXPIRES)
        return later(self.paid_at, life) if life and self.paid_at else None

    @property
    def failed(self) -> tuple[int, int]:
        """How many charges have failed, and when the last did."""
        count, at = self._mark(_FAILED, "0:0").split(":")
        return int(count), int(at)

    @property
    def kept(self) -> tuple[int, int]:
        """How often refunds and disputes have changed its credit, and to what."""
        revision, credit = self._mark(_KEPT, f"0:{self.credit}").split(":")
        return int(revision), int(credit)

    async def keep(self, run: Run, credit: int) -> None:
        await self._act(run, "", {"metadata": {_KEPT: f"{self.kept[0] + 1}:{credit}"}})

    async def void(self, run: Run) -> None:
        await self._act(run, "/void", {})

    async def _act(self, run: Run, action: str, params: dict[str, Any], key: str = "") -> None:
        self.invoice = await run.stripe.post(f"{_INVOICES}/{self.id}{action}", params, key)

    async def payment(self, run: Run) -> Payment:
        """How the charging of an unpaid invoice stands."""
        query = {"invoice": self.id, "expand[0]": "data.payment.payment_intent"}
        async for each in run.stripe.each("/v1/invoice_payments", query):
            intent = each["payment"].get("payment_intent") or {}
            error = intent.get("last_payment_error") or {}
            if intent.get("status") in ("processing", "succeeded"):
                return "processing"
            if intent.get("status") == "requires_action" or (
                "authentication_required" in (error.get("code"), error.get("decline_code"))
            ):
                return "needs_customer"
            if error.get("advice_code") == "do_not_try_again":
                return "hopeless"
        return "declined" if self.failed[0] else "untried"

    async def charge(self, run: Run) -> None:
        """Try the customer's card once. Stripe takes an invoice's money only once."""
        count = self.failed[0] + 1
        if count > 1 and (how := await collection(run, self.invoice["customer"])):
            # The subscription may have been given another card since the invoice was made.
            await self._act(run, "", {_CARD: how.invoice.get(_CARD, "")})
        # Stripe replays a decline under its key, and a fault of its own too: hence the hour.
        key = f"tollbook-pay-{self.id}-{count}-{run.now() // HOUR}"
        with suppress(Refused):
            await self._act(run, "/pay", {}, key)
        if self.unpaid:
            await self._act(run, "", {"metadata": {_FAILED: f"{count}:{run.now()}"}})


async def purchases(run: Run, customer: str) -> list[Purchase]:
    """The oldest first."""
    plan = run.manifest["stripe"]["plan_id"]
    return [
        Purchase(invoice)
        async for invoice in run.stripe.each(_INVOICES, {"customer": customer})
        if (invoice.get("metadata") or {}).get(_SELLER) == plan
    ][::-1]


async def sell(
    run: Run, customer: str, known: Sequence[Purchase], pack: str, count: int = 1, order: str = ""
) -> Purchase:
    """Issue an invoice, unless the customer has got another since `known` was read.

    A draft bills nothing and is never taken up again. Of two processes that get this far, at least
    one sees the other's invoice, and either deletes that draft or gives way.
    """
    if not (how := await collection(run, customer)):
        raise NotSold(f"{customer} has no active subscription, so it could not spend the credit")
    promised = sum(each.unpaid for each in known)
    if await unused_grants(run, customer) + promised + _SPARE_GRANTS >= MOST_GRANTS:
        raise NotSold(
            f"{customer} is near Stripe's limit of {MOST_GRANTS} unused credit grants, until its "
            "next invoice uses some up"
        )
    try:
        made = await _draft(run, customer, how, pack, count, order)
        others = [each for each in await purchases(run, customer) if each.id != made.id]
        if _issued(others) != _issued(known):
            await discard_drafts(run, [made])
            raise Overtaken(f"{customer} was invoiced for a pack meanwhile.")
        await discard_drafts(run, others)
        # Stripe sends an invoice and its reminders. It must not retry a card by itself.
        finalize = f"{_INVOICES}/{made.id}/finalize"
        return Purchase(await run.stripe.post(finalize, {"auto_advance": made.is_sent}))
    except Refused as refusal:
        await discard_drafts(run, await purchases(run, customer))
        raise NotSold(str(refusal)) from None


async def _draft(
    run: Run, customer: str, how: Collection, pack: str, count: int, order: str
) -> Purchase:
    terms = run.plan["packs"][pack]
    price, credit = int(terms["price"]) * count, int(terms["credit"]) * count
    marks = {_SELLER: run.manifest["stripe"]["plan_id"], _PACK: pack, _ORDER: order}
    marks |= {_PRICE: str(price), _CREDIT: str(credit), _EXPIRES: terms["expires"] or ""}
    whose = {"customer": customer, "currency": run.plan["currency"]}
    draft = {
        "auto_advance": False,
        "discounts": "",  # a coupon comes off the usage that the credit pays for
        "pending_invoice_items_behavior": "exclude",
        "metadata": {key: value for key, value in marks.items() if value},
    }
    made = Purchase(await run.stripe.post(_INVOICES, how.invoice | whose | draft))
    packs = pack if count == 1 else f"{count} x {pack}"
    item = {
        "invoice": made.id,
        "amount": price,
        "discountable": False,
        "description": f"{money(run, credit)} of credit for {run.plan['display_name']} ({packs})",
    }
    await run.stripe.post("/v1/invoiceitems", how.item | whose | item)
    return made


def _issued(known: Sequence[Purchase]) -> set[str]:
    return {each.id for each in known if each.status != "draft"}


async def discard_drafts(run: Run, known: Sequence[Purchase]) -> None:
    for each in known:
        if each.status == "draft":
            await run.stripe.delete(f"{_INVOICES}/{each.id}")
