"""A deployed sandbox with several plans. It opens on 1 November, and a token costs a cent."""

from tests.books.office import Office, data
from tests.reporter.world import MODELS, at

PLANS = """
plans:
  free: {allowance: 5, budget: 5}
  pro: {fee: 50, allowance: 25, markup: 10%}
  max: {fee: 200, allowance: 85, markup: 5%}
"""


class Firm(Office):
    def __init__(self, sandbox, billing):
        super().__init__(sandbox, billing, "2026-11-01")
        self.settings["interval_minutes"] = 60

    def offer(self, top=PLANS, models=MODELS, plan=""):
        return self.deploy(models, plan, top)

    def enrol(self, organization, plan=None, customer=None):
        customer = customer or f"cus_{organization}"
        if customer not in [each["id"] for each in self.stripe.objects("customer")]:
            self.stripe.create_customer(id=customer)
        words = ["--plan", plan] if plan else []
        return data("subscribe", organization, customer, *words)["accounts"][0]

    def on(self, moment):
        self.clock.set(at(moment))
        return self

    def amounts(self, organization="a", before="2026-12-01"):
        """What the customer's invoices charge for the time before a day: usage, credit and fees."""
        usage = credit = fees = 0
        for invoice in self.stripe.invoices(f"cus_{organization}"):
            for line in invoice["lines"]["data"]:
                pricing = line["pricing"]
                price = (pricing.get("price_details") or {}).get("price")
                if line["period"]["start"] >= at(before):
                    continue
                if price == self.manifest["stripe"]["plan_id"] or "rate_card" in pricing["type"]:
                    usage += line["amount"]
                    credit += sum(each["amount"] for each in line["pretax_credit_amounts"] or ())
                else:
                    fees += line["amount"]
        return usage, credit, fees

    def budget(self, organization="a"):
        sql = "SELECT budget, blocked FROM balances WHERE organization_id = ?"
        return self.rows(sql, organization)[0]
