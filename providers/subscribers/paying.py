"""How a customer is to be billed, and whether Stripe can do that."""

from dataclasses import dataclass
from typing import Any

from stripe import StripeClient

from providers.client import Refusal
from reporter.periods import cycle


@dataclass(frozen=True)
class Arrangement:
    """What a new subscription starts with. One that is running takes the tax and the plan."""

    days_until_due: int | None = None  # None: as before, or else a card is charged
    anchor: int | None = None  # when one of its periods begins; None: as the customer is billed
    join: bool = False  # put the plan on a subscription or cadence that the customer has
    join_id: str | None = None
    automatic_tax: bool = False
    plan: str | None = None  # None: the one that it has, or else the default

    def ignored(self, *, anchor: int, days_until_due: int | None, interval: str) -> tuple[str, ...]:
        """A note, if a running subscription with these terms is not what was asked for."""
        moved = self.anchor is not None and cycle(interval, anchor, self.anchor)[0] != self.anchor
        if not moved and self.days_until_due in (None, days_until_due):
            return ()
        return (
            "The subscription keeps its billing day and its way of paying, which are not those "
            "that you gave: change them in Stripe.",
        )


END_TAKEN_BACK = "The subscription was set to end, and now goes on."


class NoAddress(Refusal):
    """Stripe Tax cannot tell where the customer is."""


def read_customer(client: StripeClient, customer: str, *, taxed: bool = False) -> dict[str, Any]:
    params: Any = {"expand": ["tax"]} if taxed else {}
    found = client.v1.customers.retrieve(customer, params).to_dict()
    if found.get("deleted"):
        raise Refusal(f"Customer {customer} has been deleted in Stripe.")
    if taxed and found["tax"]["automatic_tax"] in ("unrecognized_location", "failed"):
        raise NoAddress(
            f"Stripe Tax cannot tell where {customer} is, and tollbook:automaticTax is on: give "
            "the customer a billing address in Stripe, with a postal code in the US and Canada."
        )
    return found


def default_method(payer: dict[str, Any]) -> str | None:
    return (payer.get("invoice_settings") or {}).get("default_payment_method")


def require_method(payer: dict[str, Any], *, joining: str | None = None) -> None:
    if default_method(payer) or payer.get("default_source"):
        return
    otherwise = (
        f"have {joining} send its invoices"
        if joining
        else "have them pay by invoice with --days-until-due 30 (in a file, daysUntilDue)"
    )
    raise Refusal(
        f"{payer['id']} has no default payment method, so its invoices could not be charged: "
        f"save one in Stripe and make it the customer's default, or {otherwise}."
    )


def to_join(misfits: dict[str, str | None], named: str | None, kind: str) -> str:
    """`misfits`: each subscription or cadence of the customer, and why it cannot take the plan."""
    if named and named not in misfits:
        raise Refusal(f"The customer has no running {kind} {named}.")
    considered = {named: misfits[named]} if named else misfits
    fitting = [id_ for id_, why in considered.items() if why is None]
    if len(fitting) > 1:
        raise Refusal(
            f"The plan could join {' or '.join(fitting)}: name one with --join-id (in a file, "
            "joinId)."
        )
    if not fitting:
        reasons = "; ".join(f"{id_} {why}" for id_, why in considered.items())
        raise Refusal(
            f"The plan cannot join a {kind}: {reasons or 'the customer has none'}. Subscribe the "
            "customer without joining."
        )
    return fitting[0]
