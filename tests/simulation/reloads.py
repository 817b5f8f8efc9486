"""Customers who buy and reload packs, against a model that counts cents and knows no product code.

python -m tests.simulation.reloads FIRST LAST
"""

import math
import random
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest.mock import patch

from tests.simulation.dataset import COLUMNS
from tests.simulation.faults import LEASE, Cron
from tests.simulation.rates import PROVIDER
from tests.simulation.stack import Crash, Stack

HOUR = 3600
DECEMBER = 1796083200
START = DECEMBER - 30 * HOUR


@dataclass
class Sale:
    price: int
    credit: int
    refunded: int = 0
    disputed: bool = False

    @property
    def kept(self):
        return 0 if self.disputed else self.credit * (self.price - self.refunded) // self.price


@dataclass
class Buyer:
    """Cents. Only December's sales are refunded, and no invoice has drawn on those."""

    name: str
    below: int
    cap: int
    on: bool = True
    used: int = 0
    spent: int = 0
    reloaded: int = 0
    refundable_from: int = 0
    sales: list = field(default_factory=list)

    @property
    def credit(self):
        return sum(sale.kept for sale in self.sales) - self.spent


class Business:
    def __init__(self, seed):
        self.chance = chance = random.Random(seed)
        self.stack = Stack(("prepriced", "rate_card")[seed % 2], "month", START)
        self.cron, self.seen, self.backup = Cron(self.stack), Counter(), None
        self.price, self.allowance = chance.choice([1000, 2500]), chance.choice([0, 0, 700])
        self.credit = self.price + chance.choice([0, 100, 333])
        self.buyers = [
            Buyer(name, chance.randint(1, 30) * 100, chance.randint(1, 40) * self.price + 100)
            for name in "ab"
        ]

    def play(self):
        with self.stack.running(self.chance):
            self.open()
            for _ in range(2):
                self.round((self.use,), (self.calm, self.crash))
            self.close_november()
            moves = self.use, self.use, self.buy, self.refund, self.dispute, self.switch
            for _ in range(7):
                self.round(moves, (self.crash, self.struggle, self.decline, self.restore))
        return self.seen

    def open(self):
        stack = self.stack
        plan = f"""meter: {{event_name: ai_usage}}
plan: {{key: plan, currency: usd, allowance: {self.allowance // 100}}}
billing: {stack.billing}
packs: {{pack: {{price: {_major(self.price)}, credit: {_major(self.credit)}}}}}"""
        models = f"provider: {PROVIDER}\nmodels: {{chat: {{tokens: 0.01 per token}}}}"
        files = {"plan.yaml": plan.encode(), "models.yaml": models.encode()}
        stack.settings |= {"columns": COLUMNS, "interval_minutes": 60, "recheck_minutes": []}
        stack.settings["queue"] = self.chance.random() < 0.2
        with patch("tests.simulation.stack.files", lambda *_: files):
            stack.deploy(None)
        for buyer in self.buyers:
            self.command("subscribe", buyer.name, stack.stripe.create_customer(id=_id(buyer)))
            self.set_rule(buyer)
        self.check()

    def round(self, moves, mishaps):
        if self.chance.random() < 0.5 and self.stack.clock.now() > DECEMBER:
            self.backup = self.stack.d1.connection.serialize()
        for buyer in self.buyers:
            self.chance.choice(moves)(buyer)
        self.stack.clock.advance(HOUR + 600)
        self.chance.choice(mishaps)()
        self.check()

    def close_november(self):
        self.stack.clock.set(DECEMBER + 2 * HOUR)
        for buyer in self.buyers:
            buyer.spent = min(max(buyer.used - self.allowance, 0), buyer.credit)
            buyer.used, buyer.reloaded, buyer.refundable_from = 0, 0, len(buyer.sales)
        self.check()

    # What customers and the seller do

    def use(self, buyer):
        cents = self.chance.randint(1, self.chance.choice([500, 3000, 9000]))
        request = {"organization": buyer.name, "model": "chat", "numbers": {"input": cents}}
        request |= {"feature": "", "status": "", "variant": "", "delay": 0, "weight": 1}
        self.stack.dataset.write(SimpleNamespace(at=self.stack.clock.now(), **request))
        buyer.used += cents

    def buy(self, buyer):
        self.command("credit", "buy", buyer.name, "pack", "--id", len(buyer.sales), killed=True)
        buyer.sales.append(Sale(self.price, self.credit))
        self.seen["purchase"] += 1

    def refund(self, buyer):
        for sale, invoice in self.one_sale(buyer):
            if not sale.disputed:
                amount = self.chance.randint(1, sale.price - sale.refunded)
                self.stack.stripe.refund(invoice, amount)
                kept, sale.refunded = sale.kept, sale.refunded + amount
                buyer.on &= sale.kept == kept
                self.seen["refund"] += 1

    def dispute(self, buyer):
        for sale, invoice in self.one_sale(buyer):
            if not sale.refunded:
                sale.disputed = not sale.disputed
                self.stack.stripe.dispute(invoice, "needs_response" if sale.disputed else "won")
                buyer.on &= not sale.disputed
                self.seen["dispute" if sale.disputed else "dispute won"] += 1

    def one_sale(self, buyer):
        pairs = list(zip(buyer.sales, self.paid(buyer), strict=True))[buyer.refundable_from :]
        pairs = [(sale, paid["id"]) for sale, paid in pairs if sale.refunded < sale.price]
        return self.chance.sample(pairs, min(len(pairs), 1))

    def switch(self, buyer):
        buyer.on = not buyer.on
        self.set_rule(buyer)

    def set_rule(self, buyer):
        terms = ("pack", "--below", _major(buyer.below), "--monthly-cap", _major(buyer.cap))
        self.command("credit", "reload", buyer.name, *(terms if buyer.on else ["--off"]))

    def command(self, *words, killed=False):
        if killed:
            self.stack.writes_left = self.chance.randint(1, 14)
            with suppress(Crash):
                self.stack.tollbook(*words)
            self.stack.writes_left = math.inf
            self.stack.clock.advance(LEASE)
        code, said = self.stack.tollbook(*words)
        assert code == 0, said

    # What goes wrong

    def calm(self):
        pass

    def crash(self):
        for _ in range(3):
            self.seen["crash"] += self.cron.crash(self.chance.randint(60, 260))
            self.stack.clock.advance(LEASE)

    def struggle(self):
        for _ in range(2):
            self.cron.struggle(self.chance.choice([0, 0.02, 0.1]), None, 3)
            self.stack.clock.advance(LEASE)

    def decline(self):
        for card in ("declined", "works"):
            for buyer in self.buyers:
                self.stack.stripe.set_card(_id(buyer), card)
            if card == "declined":
                self.cron.catch_up()
                invoices = self.stack.stripe.invoices()
                self.seen["decline"] += sum(each["status"] == "open" for each in invoices)

    def restore(self):
        self.chance.choice([self.crash, self.cron.catch_up])()
        if self.backup:
            self.stack.restore(self.backup)
            self.seen["restore"] += 1

    # What must hold once the faults stop

    def paid(self, buyer):
        invoices = self.stack.stripe.invoices(_id(buyer))
        return [each for each in invoices if not each["parent"] and each["status"] == "paid"]

    def check(self, patience=2):
        for _ in range(patience):
            self.cron.catch_up()
            self.stack.clock.advance(HOUR + 60)
        self.cron.catch_up()
        for buyer in self.buyers:
            short = buyer.below - (self.allowance + buyer.credit - buyer.used)
            wanted, room = -(-short // self.credit), (buyer.cap - buyer.reloaded) // self.price
            self.seen["capped"] += buyer.on and wanted > room
            if buyer.on and (count := min(wanted, room)) > 0:
                buyer.sales.append(Sale(count * self.price, count * self.credit))
                buyer.reloaded += count * self.price
                self.seen["reload"] += 1
            self.compare(buyer)

    def compare(self, buyer):
        stripe, customer = self.stack.stripe, _id(buyer)
        charged = [charge["amount"] for charge in stripe.objects("charge", customer)]
        assert charged == [sale.price for sale in buyer.sales], (charged, buyer)
        statuses = {each["status"] for each in stripe.invoices(customer) if not each["parent"]}
        assert statuses <= {"paid", "void"}, statuses
        grants = stripe.objects("billing.credit_grant", customer)
        left = sum(_left(stripe, each) for each in grants if each["category"] == "paid")
        assert left == buyer.credit, (left, buyer)
        sql = "SELECT balance FROM balances WHERE organization_id = ?"
        (row,) = self.stack.d1.query(sql, buyer.name)
        balance = max(self.allowance + buyer.credit - buyer.used, 0)
        assert row["balance"] == str(balance), (row, balance, buyer)


def _left(stripe, grant):
    asked = {"type": "credit_grant", "credit_grant": grant["id"]}
    query = {"customer": grant["customer"], "filter": asked}
    (found,) = stripe.call("GET", "/v1/billing/credit_balance_summary", query)["balances"]
    return found["available_balance"]["monetary"]["value"]


def _id(buyer):
    return f"cus_{buyer.name}"


def _major(cents):
    return f"{cents // 100}.{cents % 100:02}"


if __name__ == "__main__":
    seen, failed = Counter(), 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            seen += Business(seed).play()
        except AssertionError as error:
            failed += 1
            print(f"seed {seed}: {error}")
    print(dict(seen))
    sys.exit(bool(failed))
