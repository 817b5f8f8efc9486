"""What each customer paid for each period, read from the Stripe emulator's own state."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

_KINDS = {
    "tollbook_allowance": "allowance",
    "tollbook_discount": "discount",
    "tollbook_period": "refund",
}


@dataclass
class Paid:
    """One customer's period, in cents. Fixed fees and tax are left out."""

    invoices: list[dict] = field(default_factory=list)
    lines: list[dict] = field(default_factory=list)  # those of usage
    usage: int = 0  # on those lines, before credit
    coupon: int = 0  # of that, what a coupon took off
    allowance: int = 0  # what an allowance paid
    discount: int = 0  # what a grant for this invoice alone took off
    packs: int = 0  # and what other credit paid
    collected: int = 0  # by invoices that settled a shortfall
    refunded: int = 0  # by tollbook's credit notes
    returned: int = 0  # as new credit
    by_hand: int = 0  # credit notes made in the Dashboard
    later: int = 0  # those invoices less those notes, with their tax
    mixed: bool = False  # a pause left usage for a later invoice, which credit may not pay
    misdrawn: bool = False  # an allowance paid for another period than its own

    @property
    def covered(self):
        """What cash and packs paid in the end, but for credit notes made by hand."""
        invoiced = self.usage - self.coupon - self.allowance - self.discount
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
    period: int | None  # of an allowance or a refund


class Payments:
    def __init__(self, stack, books, by_hand, tax):
        """`tax`: how many per cent every invoice and refund has on top."""
        self._stripe, self._books, self._tax = stack.stripe, books, tax
        self.periods = defaultdict(Paid)  # (customer, period) -> Paid
        self.grants = {each["id"]: _grant(each) for each in self._all("billing.credit_grant")}
        self.allowances = Counter()
        self._places = {}  # invoice or line -> customer and period
        for invoice in self._stripe.invoices():
            self._read_invoice(invoice, stack.manifest["stripe"]["plan_id"])
        for grant in self.grants.values():
            if grant.kind == "refund":
                self.periods[grant.customer, grant.period].returned += grant.cents
            elif grant.kind == "allowance":
                self.allowances[grant.customer, grant.period] += grant.cents
        for entry in self._all("billing.credit_balance_transaction"):
            if entry["type"] == "debit" and entry["debit"].get("credits_applied"):
                self._read_debit(self.grants[entry["credit_grant"]], entry["debit"])
        for note in self._all("credit_note"):
            customer, period = self._places[note["invoice"]]
            paid = self.periods[customer, _period(note) or period]
            paid.later -= note["total"]
            if note["id"] in by_hand:
                paid.by_hand += note["total"]
            else:
                paid.refunded += self._before_tax(note["total"])

    def _all(self, kind):
        return self._stripe.objects(kind)

    def _before_tax(self, cents):
        return round(Fraction(cents * 100, 100 + self._tax))

    def _read_invoice(self, invoice, metered):
        customer, lines = invoice["customer"], invoice["lines"]["data"]
        period = _period(invoice) or self._books.period(customer, invoice["period_start"])[0]
        self._places[invoice["id"]] = customer, period
        if invoice["status"] != "draft" and invoice["total"] > 0:
            untaxed = self._before_tax(invoice["total"]) - invoice["total_excluding_tax"]
            assert abs(untaxed) <= len(lines), f"tax: {invoice['total']} has too little of it"
        if _period(invoice):
            if invoice["status"] != "draft":
                self.periods[customer, period].collected += invoice["total_excluding_tax"]
                self.periods[customer, period].later += invoice["total"]
            return
        past = (line for line in lines if line["period"]["start"] < invoice["created"])
        usage = [line for line in past if _is_usage(line, metered)]
        # The invoice at a trial's end has only the next period's fee.
        closes = usage or self._books.billing == "rate_card"
        if closes and invoice["period_start"] < invoice["period_end"]:
            self.periods[customer, period].invoices.append(invoice)
        for line in usage:
            place = customer, self._books.period(customer, line["period"]["start"])[0]
            self._places[line["id"]], paid = place, self.periods[place]
            paid.lines.append(line)
            paid.usage += line["amount"]
            paid.coupon += sum(each["amount"] for each in line["discount_amounts"] or ())
            if line["parent"]["type"] == "invoice_item_details":
                paid.mixed = self.periods[customer, period].mixed = True

    def _read_debit(self, grant, debit):
        place = self._places[debit["credits_applied"]["invoice_line_item"]]
        paid, cents = self.periods[place], debit["amount"]["monetary"]["value"]
        grant.left -= cents
        if grant.kind == "allowance":
            paid.allowance += cents
            if grant.period != place[1]:
                paid.misdrawn = self.periods[grant.customer, grant.period].misdrawn = True
        elif grant.kind == "discount":
            paid.discount += cents
        else:
            paid.packs += cents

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
        _period(grant) or int(metadata.get("tollbook_allowance", 0)) or None,
    )
