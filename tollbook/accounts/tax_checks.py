"""What `tollbook doctor` checks on a stack with automatic tax."""

from stripe import StripeClient

from providers.subscribers import tax
from tollbook.accounts.findings import Said

_MOST_NAMED = 10


def account(client: StripeClient, billing: str) -> Said:
    tax.require_ready(client, billing)
    if countries := tax.registered_in(client):
        return f"Stripe Tax is active, and collects in {', '.join(countries)}."
    return "warning", (
        "Stripe Tax has no active registration, so it adds no tax anywhere: add yours in the tax "
        "settings of Stripe's Dashboard."
    )


def subscribers(client: StripeClient, billing: str, *plans: str) -> Said:
    faults = []
    if unlocated := tax.unlocated(client, billing, *plans):
        faults.append(f"Without an address: {_named(unlocated)}. Give each one in Stripe.")
    if untaxed := tax.untaxed(client, billing, *plans):
        faults.append(f"Without automatic tax: {_named(untaxed)}. Run `pulumi up --refresh`.")
    if faults:
        return "failed", "\n".join(faults)
    return "Every subscriber has an address, and automatic tax or tax rates of their own."


def _named(customers: list[str]) -> str:
    more = f" and {len(customers) - _MOST_NAMED:,} more" if customers[_MOST_NAMED:] else ""
    return ", ".join(customers[:_MOST_NAMED]) + more
