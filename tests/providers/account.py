"""What a Stripe account holds, read from the emulator and not through the code under test."""

from collections import Counter
from decimal import Decimal

from providers import subscribers
from providers.client import connect

SUBSCRIPTION = "v2.billing.pricing_plan_subscription"
DETAILS = "pricing_plan_subscription_details"


class Account:
    def __init__(self, stripe, url, key="sk_test_account"):
        self.stripe, self.url, self.key = stripe, url, key

    def only(self, kind):
        (found,) = (each for each in self.stripe.objects(kind) if each.get("active", True))
        return found

    @property
    def plan(self):
        return self.only("v2.billing.pricing_plan")

    @property
    def card(self):
        return self.only("v2.billing.rate_card")

    @property
    def metered_price(self):
        prices = self.stripe.objects("price")
        (found,) = (p for p in prices if p["active"] and p["recurring"]["usage_type"] == "metered")
        return found

    def count(self, kind):
        return len(self.stripe.objects(kind))

    def versions(self):
        return [self.count(f"v2.billing.{kind}_version") for kind in ("rate_card", "pricing_plan")]

    def writes(self, since=0):
        """The requests that changed something."""
        sent = list(self.stripe.log)[since:]
        return [e for e in sent if e.method != "GET" and e.status == 200 and not e.replayed]

    def item(self, model):
        items = self.stripe.objects("v2.billing.metered_item")
        (found,) = (each["id"] for each in items if _identity(each)[1] == model)
        return found

    def amounts(self):
        return {_identity(r["metered_item"])[1]: r["unit_amount"] for r in self.stripe.rates()}

    def subscribe(self, rates, customer=None, arrangement=None):
        customer = customer or self.stripe.create_customer()
        plan = rates.catalog().plan
        on_cards = plan.billing == "rate_card"
        self.subscription = subscribers.subscribe(
            connect(self.key, self.url, preview=on_cards),
            billing=plan.billing,
            plan_id=(self.plan if on_cards else self.metered_price)["id"],
            customer=customer,
            currency=plan.currency,
            interval=plan.interval,
            arrangement=arrangement,
        )
        return customer

    def unsubscribe(self, rates, customer, now=False):
        on_cards = rates.billing == "rate_card"
        return subscribers.unsubscribe(
            connect(self.key, self.url, preview=on_cards),
            billing=rates.billing,
            plan_id=(self.plan if on_cards else self.metered_price)["id"],
            customer=customer,
            now=now,
        )

    def running(self):
        return [s for s in self.stripe.objects(SUBSCRIPTION) if s["servicing_status"] == "active"]

    def cancel_everyone(self):
        for each in self.stripe.objects("subscription"):
            if each["status"] != "canceled":
                self.stripe.call("DELETE", f"/v1/subscriptions/{each['id']}")
        for each in self.running():
            action = {"type": DETAILS, DETAILS: {"pricing_plan_subscription": each["id"]}}
            params = {
                "currency": self.plan["currency"],
                "cadence": each["billing_cadence"],
                "actions": [{"type": "deactivate", "deactivate": action}],
            }
            intent = self.stripe.call("POST", "/v2/billing/intents", params)
            for step in ("reserve", "commit"):
                self.stripe.call("POST", f"/v2/billing/intents/{intent['id']}/{step}")

    def moves(self):
        """Every committed move: (cadence, when it took effect)."""
        return [
            (intent["cadence"], action["modify"]["effective_at"].get("timestamp"))
            for intent in self.stripe.objects("v2.billing.intent")
            if intent["status"] == "committed"
            for action in self.stripe.objects("v2.billing.intent_action", intent["id"])
            if action["type"] == "modify"
        ]

    def assert_equals(self, rates, subscribed=None):
        catalog = rates.catalog()
        (meter,) = (m for m in self.stripe.objects("billing.meter") if m["status"] == "active")
        assert meter["event_name"] == catalog.plan.event_name
        assert meter["display_name"] == catalog.plan.meter_name
        if catalog.plan.billing == "prepriced":
            running = self._assert_prepriced(catalog.plan, meter)
        else:
            running = self._assert_rate_card(catalog)
        assert subscribed is None or len(running) == subscribed

    def _assert_rate_card(self, catalog):
        plan, card = self.plan, self.card
        assert plan["display_name"] == card["display_name"] == catalog.plan.display_name
        assert plan["currency"] == card["currency"] == catalog.plan.currency
        path = f"/v2/billing/pricing_plans/{plan['id']}/components"
        listed = self.stripe.call("GET", path, {"pricing_plan_version": plan["live_version"]})
        pins = [each["rate_card"] for each in listed["data"] if each["type"] == "rate_card"]
        assert pins == [{"id": card["id"], "version": card["live_version"]}]
        fees = [self._fee(c["license_fee"]) for c in listed["data"] if c["type"] != "rate_card"]
        assert fees == ([catalog.plan.fee] if catalog.plan.fee else [])
        expected = Counter(map(_wanted, catalog.items))
        assert Counter(map(_held, self.stripe.rates(card["id"], card["live_version"]))) == expected
        items = self.stripe.objects("v2.billing.metered_item")
        ours = [(each["meter"], _identity(each)) for each in items if each["lookup_key"]]
        assert len(ours) == len(set(ours))
        running = self.running()
        assert {each["pricing_plan_version"] for each in running} <= {plan["live_version"]}
        assert len({each["billing_cadence"] for each in running}) == len(running)
        return running

    def _assert_prepriced(self, plan, meter):
        price = self.metered_price
        assert Decimal(price["unit_amount_decimal"]) == Decimal("0.0001")
        assert (price["currency"], price["recurring"]["meter"]) == (plan.currency, meter["id"])
        product = self.stripe.call("GET", f"/v1/products/{price['product']}")
        assert (product["name"], product["active"]) == (plan.display_name, True)
        keys = [each["lookup_key"] for each in self.stripe.objects("price") if each["active"]]
        assert len(keys) == len(set(keys))
        running = [s for s in self.stripe.objects("subscription") if s["status"] == "active"]
        for each in running:
            others = [i["price"] for i in each["items"]["data"] if i["price"]["id"] != price["id"]]
            assert len(each["items"]["data"]) == len(others) + 1
            assert [other["unit_amount"] for other in others] == ([plan.fee] if plan.fee else [])
        return running

    def _fee(self, pin):
        path = f"/v2/billing/license_fees/{pin['id']}/versions/{pin['version']}"
        return Decimal(self.stripe.call("GET", path)["unit_amount"])


def _identity(item):
    conditions = {c["dimension"]: c["value"] for c in item["meter_segment_conditions"] or ()}
    return conditions.get("provider"), conditions.get("model")


def _wanted(item):
    price = tuple((tier.up_to, tier.unit_amount) for tier in item.tiers) or item.unit_amount
    package = item.package and (item.package, "up")
    return (item.provider, item.meter_value), item.name, price, item.tiering, package


def _held(rate):
    tiers = tuple(
        (tier["up_to_decimal"] and Decimal(tier["up_to_decimal"]), Decimal(tier["unit_amount"]))
        for tier in rate["tiers"]
    )
    package = rate["transform_quantity"]
    return (
        _identity(rate["metered_item"]),
        rate["metered_item"]["display_name"],
        tiers or Decimal(rate["unit_amount"]),
        rate["tiering_mode"],
        package and (int(package["divide_by"]), package["round"]),
    )
