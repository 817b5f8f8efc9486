"""A deployed sandbox, and the `tollbook` command run on it."""

import io
import json
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from reporter.manifest import NUMBER_COLUMNS
from tests.reporter.world import HOUR, MINUTE, World, at
from tollbook.cli import main
from tollbook.sandbox.cloudflare.account import Bucket

MODES = ("rate_card", "prepriced")
COLUMNS = {
    **{"organization": "index1", "provider": "blob1", "model": "blob2", "features": "blob3"},
    **{name: f"double{n}" for n, name in enumerate(NUMBER_COLUMNS, 1)},
    "status": "blob4",
}
NOVEMBER = ("--period", "2026-11")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def tollbook(*words):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        code = main([str(word) for word in words])
    return Outcome(code, out.getvalue(), err.getvalue())


def data(*words, code=0):
    outcome = tollbook(*words, "--json")
    assert outcome.code == code, outcome.out + outcome.err
    return json.loads(outcome.out)


def refusal(*words):
    outcome = tollbook(*words)
    assert outcome.code == 2, outcome
    return outcome.err


def causes(differences):
    """Cause -> amount, in minor units."""
    totals = defaultdict(Decimal)
    for difference in differences:
        totals[difference["cause"]] += Decimal(difference["amount"])
    return dict(totals)


class Office(World):
    """It opens late in November, so that few windows lie between the usage and the invoice."""

    def __init__(self, sandbox, billing="rate_card", start="2026-11-28"):
        sandbox.clock.set(at(start))
        super().__init__(sandbox, billing)

    def archive_to_r2(self):
        """Give the reporter a bucket, and return its objects."""
        bucket = self.box.cloudflare.buckets["tollbook-dev-archive"] = Bucket({})

        async def put(key, body):
            bucket.objects[key] = body.encode()

        self.services = partial(self.services, archive=put)
        return bucket.objects

    def until(self, moment):
        return self.catch_up(at(moment) - self.clock.now())

    def settle(self):
        """Deliver what is due, and wait until Stripe's summaries must show it."""
        self.catch_up()
        self.clock.advance(HOUR + MINUTE)

    def close_month(self):
        """Let the reporter finish November, recheck it, and wait for the invoices."""
        self.until("2026-12-01T00:05")
        self.until("2026-12-02T00:20")

    def invoice(self, organization="a", start="2026-11"):
        begins = at(f"{start}-01")
        (found,) = (
            invoice
            for invoice in self.stripe.invoices(f"cus_{organization}")
            if begins <= invoice["period_start"] < begins + 30 * 24 * HOUR
            and invoice["period_end"] > invoice["period_start"]
        )
        return found

    def alter_invoice(self, **fields):
        """For states that the emulator does not reach by itself: tax, a draft, a void invoice."""
        self.stripe._current().objects[self.invoice()["id"]].update(fields)

    def closing_fee(self, fee):
        """December's fee, and on a rate card also November's for its last 3 days of 30.

        In prepriced mode that share has an invoice of its own, when the subscription starts.
        """
        return fee + (round(fee / 10) if self.billing == "rate_card" else 0)

    def charges(self, organization="a"):
        sql = """SELECT identifier FROM charges WHERE organization = ? AND kind != 'adjustment'
                 AND status != 'replaced' ORDER BY window_start, model, measure"""
        return [identifier for (identifier,) in self.rows(sql, organization)]

    def pays(self, organization="a"):
        """Every invoice of the customer, less every credit note."""
        customer = f"cus_{organization}"
        notes = sum(note["total"] for note in self.stripe.objects("credit_note", customer))
        return sum(invoice["total"] for invoice in self.stripe.invoices(customer)) - notes

    def credit(self, organization="a"):
        """What is left of the customer's paid credit grants, by Stripe."""
        left = 0
        for grant in self.stripe.objects("billing.credit_grant", f"cus_{organization}"):
            asked = {"type": "credit_grant", "credit_grant": grant["id"]}
            query = {"customer": grant["customer"], "filter": asked}
            (found,) = self.stripe.call("GET", "/v1/billing/credit_balance_summary", query)[
                "balances"
            ]
            left += found["available_balance"]["monetary"]["value"] * (grant["category"] == "paid")
        return left

    def balance(self, organization="a"):
        """What the gateway reads: the balance, and whether it is blocked."""
        sql = "SELECT balance, blocked FROM balances WHERE organization_id = ?"
        ((balance, blocked),) = self.rows(sql, organization)
        return Decimal(balance), bool(blocked)

    def reconciled(self, period="2026-11"):
        """What is explained, having checked that nothing else differs."""
        result = data("reconcile", "--period", period, "--threshold", "0")
        assert result["unexplained"] == []
        return causes(result["explained"])
