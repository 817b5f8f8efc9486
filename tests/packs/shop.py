"""An office whose plan sells packs. A token costs a cent."""

import json

from tests.books.office import Office, data
from tollbook.sandbox.cloudflare.d1 import D1

PACKS = "packs:\n  starter: {price: 100, credit: 110, expires: 12 months}\n  small: {price: 10}\n"


class Shop(Office):
    def __init__(self, sandbox, billing="prepriced"):
        super().__init__(sandbox, billing, start="2026-11-27")

    def open(self, top="", **more):
        return self.deploy(top=PACKS + top, **more).subscribe("a")

    def sales(self, status=None):
        """The invoices for packs."""
        found = (each for each in self.stripe.invoices() if each["billing_reason"] == "manual")
        return [each for each in found if status in (None, each["status"])]

    def charged(self):
        return [charge["amount"] for charge in self.stripe.objects("charge")]

    def attempts(self):
        return sum(each.path.endswith("/pay") and not each.replayed for each in self.stripe.log)

    def pay(self, invoice):
        """As the customer does, on the invoice's page."""
        self.stripe.call("POST", f"/v1/invoices/{invoice}/pay", {"payment_method": "pm_card_visa"})

    def reload(self, below=20, cap=1000, pack="starter"):
        return data("credit", "reload", "a", pack, "--below", below, "--monthly-cap", cap)

    def spend(self, cents):
        self.use("a", "chat", cents)
        self.catch_up()

    def said(self, words):
        """The lines in the seller's own alerts that have these words."""
        posts = (json.loads(each.body) for each in self.box.webhooks if "alerts" in each.path)
        return [line for post in posts for line in post["text"].splitlines() if words in line]

    def backup(self):
        return self.d1.connection.serialize()

    def restore(self, image):
        self.d1 = self.db.d1 = D1(self.clock, image)
        self.box.cloudflare.databases["tollbook-dev"].d1 = self.d1
