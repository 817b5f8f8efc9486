"""What each customer paid for each period, read from the Stripe emulator's own state."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

_KINDS = {
    "tollbook_allowance": "allowance",
    "tollbook_discount": "discount",
    "tollbook_period": "refund",
}


@dataclass
class Paid:
    """One customer's period, in cents. Fixed fees are left out."""

    invoices: list[dict] = field(default_factory=list)
    lines: list[dict] = field(default_factory=list)  # those of usage
    usage: int = 0  # on those lines, before credit
    allowance: int = 0  # of that, what an allowance paid
    discount: int = 0  # what a grant for this invoice alone took off
    packs: int = 0  # and what other credit paid
    collected: int = 0  # by invoices that settled a shortfall
    refunded: int = 0  # by tollbook's credit notes
    returned: int = 0  # as new credit
    by_hand: int = 0  # credit notes made in the Dashboard

    @property
    def covered(self):
        """What cash and packs paid in the end, but for credit notes made by hand."""
        invoiced = self.usage - self.allowance - self.discount
        return invoiced + self.collected - self.refunded - self.returned

    @property
    def is_final(self):
        return bool(self.invoices) and all(each["status"] != "draft" for each in self.invoices)

    @property
    def cash(self):
        return self.covered - self.packs + self.returned - self.by_hand

    def __str__(self):
        amounts = {name: n for name, n in vars(self).items() if n and isinstance(n, int)}
        return ", ".join(f"{name} {n}" for name, n in amounts.items()) or "nothing"


@dataclass
class Grant:
    id: str
    customer: str
    cents: int
    left: int
    effective_at: int
    expires_at: int | None
    kind: str  # pack, refund, allowance or discount
    period: int | None  # of a refund


class Payments:
    def __init__(self, stack, period_of, by_hand):
        stripe, metered = stack.stripe, stack.manifest["stripe"]["plan_id"]
        self.periods = defaultdict(Paid)  # (customer, period) -> Paid
        self.grants = {each["id"]: _grant(each) for each in stripe.objects("billing.credit_grant")}
        places = {}
        for invoice in stripe.invoices():
            settles = _period(invoice)
            place = places[invoice["id"]] = (
                invoice["customer"],
                settles or period_of(invoice["period_start"]),
            )
            if settles:
                self.periods[place].collected += invoice["total"] * (invoice["status"] != "draft")
            elif invoice["period_start"] < invoice["period_end"]:
                lines = [line for line in invoice["lines"]["data"] if _is_usage(line, metered)]
                self.periods[place].invoices.append(invoice)
                self.periods[place].lines += lines
                self.periods[place].usage += sum(line["amount"] for line in lines)
        for entry in stripe.objects("billing.credit_balance_transaction"):
            if entry["type"] == "debit" and (applied := entry["debit"].get("credits_applied")):
                grant, paid = self.grants[entry["credit_grant"]], places[applied["invoice"]]
                cents = entry["debit"]["amount"]["monetary"]["value"]
                grant.left -= cents
                if grant.kind == "allowance":
                    self.periods[paid].allowance += cents
                elif grant.kind == "discount":
                    self.periods[paid].discount += cents
                else:
                    self.periods[paid].packs += cents
        for note in stripe.objects("credit_note"):
            customer, period = places[note["invoice"]]
            if note["id"] in by_hand:
                self.periods[customer, period].by_hand += note["total"]
            else:
                self.periods[customer, _period(note) or period].refunded += note["total"]
        self.allowances = Counter()
        for grant in self.grants.values():
            if grant.kind == "refund":
                self.periods[grant.customer, grant.period].returned += grant.cents
            elif grant.kind == "allowance":
                self.allowances[grant.customer, period_of(grant.effective_at)] += grant.cents

    def packs(self, customer):
        """In the order in which Stripe spends them."""
        own = [g for g in self.grants.values() if g.customer == customer]
        own = [grant for grant in own if grant.kind in ("pack", "refund")]
        return sorted(own, key=lambda grant: (grant.expires_at is None, grant.expires_at))


def _period(settlement):
    return int((settlement.get("metadata") or {}).get("tollbook_period", 0)) or None


def _is_usage(line, metered):
    pricing = line["pricing"]
    kind = pricing["type"]
    return kind == "rate_card_rate_details" or pricing[kind].get("price") == metered


def _grant(grant):
    cents, metadata = grant["amount"]["monetary"]["value"], grant.get("metadata") or {}
    return Grant(
        grant["id"],
        grant["customer"],
        cents,
        cents,
        grant["effective_at"],
        grant.get("expires_at"),
        next((kind for mark, kind in _KINDS.items() if mark in metadata), "pack"),
        _period(grant),
    )
