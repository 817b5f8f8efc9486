"""Stripe Tax: whether the account is ready for it, and which subscribers have it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import compress
from typing import Any

from stripe import StripeClient
from stripe.v2.billing import Cadence

from providers.client import Refusal
from providers.subscribers import cadences, paying, prepriced, rate_card
from providers.transport import WORKERS


def require_ready(client: StripeClient, billing: str) -> None:
    """A rate card says that tax comes on top. The metered price leaves that to the account."""
    settings = client.v1.tax.settings.retrieve().to_dict()
    if settings["status"] != "active":
        raise Refusal(
            "tollbook:automaticTax is on, but Stripe Tax is not active: give your head office's "
            "address in the tax settings of Stripe's Dashboard."
        )
    if billing == "prepriced" and not settings["defaults"].get("tax_behavior"):
        raise Refusal(
            "tollbook:automaticTax is on, but Stripe does not know whether your prices include "
            "tax: choose a default tax behaviour in the tax settings of Stripe's Dashboard. "
            "Exclusive adds the tax to your prices."
        )


def registered_in(client: StripeClient) -> list[str]:
    listing = client.v1.tax.registrations.list({"status": "active", "limit": 100})
    return sorted({each.country for each in listing.auto_paging_iter()})


def untaxed(client: StripeClient, billing: str, *plans: str) -> list[str]:
    """The subscribed customers with neither automatic tax nor tax rates of their own."""
    if billing == "prepriced":
        found = prepriced.listed(client, price=plans[0])
        return sorted({str(each.customer) for each in found if prepriced.lacks_tax(each)})
    return _customers(client, plans, lambda cadence: not cadences.is_taxed(client, cadence))


def unlocated(client: StripeClient, billing: str, *plans: str) -> list[str]:
    """The subscribed customers whose address will not do for Stripe Tax."""

    def lacks(customer: str) -> bool:
        try:
            paying.read_customer(client, customer, taxed=True)
        except paying.NoAddress:
            return True
        return False

    if billing == "prepriced":
        customers = sorted({each.payer for each in prepriced.running(client, plans[0])})
    else:
        customers = _customers(client, plans, lambda _: True)
    return _those(customers, lacks)


def start_for_all(client: StripeClient, billing: str, *plans: str) -> None:
    """A customer without an address is left as they are, and holds up nobody else."""

    def start(subscription: Any) -> None:
        with suppress(paying.NoAddress):
            if billing == "prepriced":
                prepriced.start_tax(client, subscription)
            else:
                cadences.start_tax(client, subscription.payer)

    found: Sequence[Any] = (
        prepriced.listed(client, price=plans[0])
        if billing == "prepriced"
        else [each for plan in plans for each in rate_card.running(client, plan)]
    )
    with ThreadPoolExecutor(WORKERS) as pool:
        list(pool.map(start, found))


def _customers(
    client: StripeClient, plans: Sequence[str], test: Callable[[Cadence], bool]
) -> list[str]:
    def customer(id_: str) -> str | None:
        cadence = client.v2.billing.cadences.retrieve(id_)
        return cadence.payer.customer if test(cadence) else None

    payers = [each.payer for plan in plans for each in rate_card.running(client, plan)]
    with ThreadPoolExecutor(WORKERS) as pool:
        return sorted(set(filter(None, pool.map(customer, payers))))


def _those(customers: Sequence[str], test: Callable[[str], bool]) -> list[str]:
    with ThreadPoolExecutor(WORKERS) as pool:
        return list(compress(customers, pool.map(test, customers)))
