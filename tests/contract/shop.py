"""A small catalog, and a customer whose month is about to end on a test clock."""

from datetime import UTC, datetime
from functools import cached_property

from tests.contract.account import DAY, HOUR, MINUTE, WORKS, everything, iso

DETAILS = "pricing_plan_subscription_details"
MONTHLY = {"service_interval": "month", "service_interval_count": 1}
IN_DOLLARS = {"currency": "usd", "tax_behavior": "exclusive"}


class Shop:
    """One meter, one rate card and one plan."""

    def __init__(self, account):
        self.account, self.v2 = account, account.v2
        self.cards, self.plans = self.v2.rate_cards, self.v2.pricing_plans
        self.meter = account.meter("provider", "model")
        self.card = self.new_card()

    def new_card(self, **extra):
        card = self.cards.create({"display_name": "Contract"} | IN_DOLLARS | MONTHLY | extra)
        self.account.afterwards(self.cards.update, card.id, {"active": False})
        return card.id

    @cached_property
    def plan(self):
        plan = self.plans.create({"display_name": "Contract"} | IN_DOLLARS)
        self.account.afterwards(self.plans.update, plan.id, {"active": False})
        return plan.id

    def item_data(self, model):
        conditions = {"provider": "acme", "model": model}
        return {
            "display_name": model,
            "meter": self.meter.id,
            "meter_segment_conditions": [
                {"dimension": name, "value": value} for name, value in conditions.items()
            ],
        }

    def rate(self, model, unit_amount=None, **pricing):
        item = self.v2.metered_items.create(self.item_data(model))
        pricing |= {"unit_amount": unit_amount} if unit_amount else {}
        return self.cards.rates.create(self.card, {"metered_item": item.id} | pricing)

    def reprice(self, rate, unit_amount):
        params = {"metered_item": rate.metered_item.id, "unit_amount": unit_amount}
        return self.cards.rates.create(self.card, params)

    def modify_rates(self, create=(), delete=()):
        params = {"rates_to_create": list(create), "rates_to_delete": [{"id": id} for id in delete]}
        return self.cards.modify_rates(self.card, params)

    def add_models(self, names):
        return self.modify_rates(
            {"metered_item_data": self.item_data(name), "unit_amount": "1"} for name in names
        )

    def rates(self, version, count):
        def look():
            found = everything(self.cards.rates.list(self.card, {"rate_card_version": version}))
            return found if len(found) >= count else None

        return self.account.eventually(look, f"{count} rates")

    def component(self, version=None, **extra):
        card = {"id": self.card} | ({"version": version} if version else {})
        return self.plans.components.create(
            self.plan, {"type": "rate_card", "rate_card": card} | extra
        )

    def fee(self, unit_amount):
        item = self.v2.licensed_items.create({"display_name": "Fee"})
        params = {"display_name": "Fee", "licensed_item": item.id, "unit_amount": unit_amount}
        fee = self.v2.license_fees.create(params | IN_DOLLARS | MONTHLY)
        held = {"id": fee.id, "version": fee.live_version}
        return self.plans.components.create(self.plan, {"type": "license_fee", "license_fee": held})

    def release(self):
        """Put the card's latest version in the plan, and return the plan's new live version."""
        version = self.cards.update(self.card, {"live_version": "latest"}).live_version
        if previous := getattr(self, "_component", None):
            self.plans.components.delete(self.plan, previous.id)
        self._component = self.component(version)
        return self.plans.update(self.plan, {"live_version": "latest"}).live_version


def shop_at_a_cent(account):
    shop = Shop(account)
    shop.rate(Subscriber.model, "1")
    return shop


class Payer:
    """The period ends four real days ago, so even the longest grace keeps events in the past."""

    model = None  # what `use` takes for a unit at the plain price

    def __init__(self, account, meter, card=WORKS):
        self.account, self.meter = account, meter
        self.clocks = account.v1.test_helpers.test_clocks
        self.end = (account.now() // DAY - 4) * DAY
        self.now = self.start = self.end - 3 * DAY
        self.clock = self.clocks.create({"frozen_time": self.now, "name": account.name()}).id
        account.afterwards(self.clocks.delete, self.clock)
        self.id = account.customer(self.clock, card)

    def advance(self, moment):
        self.clocks.advance(self.clock, {"frozen_time": moment})
        self.account.eventually(
            lambda: self.clocks.retrieve(self.clock).status == "ready", "the test clock as ready"
        )
        self.now = moment

    def use(self, value, model=None, at=None, provider="acme"):
        dimensions = {"provider": provider, "model": model} if model else {}
        return self.account.send(self.meter, self.id, value, at=at or self.now, **dimensions)

    def await_total(self, expected):
        self.account.await_total(self.meter, self.id, expected, self.now)

    def use_for_an_hour(self, value):
        """The first usage, counted, and an hour in the past."""
        self.use(value, self.model)
        self.await_total(value)
        self.advance(self.now + HOUR)

    def draft_for(self, value):
        """Use this much, go just past the period's end, and get its draft."""
        self.use_for_an_hour(value)
        self.advance(self.end + MINUTE)
        drafts = {"customer": self.id, "status": "draft"}
        return self.account.eventually(
            lambda: self.account.v1.invoices.list(drafts).data, "a draft"
        )[0]

    def set_card(self, token):
        card = self.account.v1.payment_methods.attach(token, {"customer": self.id})
        settings = {"invoice_settings": {"default_payment_method": card.id}}
        self.account.v1.customers.update(self.id, settings)

    def billed(self):
        """The total and the status of each invoice that has a total, oldest first."""
        return [(each.total, each.status) for each in self.invoices() if each.total]

    def invoices(self):
        """Oldest first."""
        return everything(self.account.v1.invoices.list({"customer": self.id}))[::-1]

    def close(self, used):
        """Wait until `used` units are counted, pass the longest grace, and get the invoice."""
        self.await_total(used)
        if self.now < self.end:
            self.advance(self.end)
        self.advance(self.end + 73 * HOUR)

        def final():
            ended = (each for each in self.invoices() if each.period_end == self.end)
            return [each for each in ended if each.status != "draft"]

        return self.account.eventually(final, "a final invoice")[0]

    def lines(self, invoice):
        return everything(self.account.v1.invoices.line_items.list(invoice.id))

    def grant(self, value, client=None, **terms):
        params = {
            "customer": self.id,
            "amount": {"type": "monetary", "monetary": {"currency": "usd", "value": value}},
            "applicability_config": {"scope": {"price_type": "metered"}},
        }
        return (client or self.account).v1.billing.credit_grants.create(params | terms)

    def balance(self, grant):
        wanted = {"customer": self.id, "filter": {"type": "credit_grant", "credit_grant": grant.id}}
        summary = self.account.v1.billing.credit_balance_summary.retrieve(wanted)
        return sum(each.available_balance.monetary.value for each in summary.balances)

    def item(self, amount, **extra):
        params = {"customer": self.id, "amount": amount, "currency": "usd"}
        return self.account.v1.invoice_items.create(params | extra)

    def bill(self, *amounts, **extra):
        """A one-off draft with an item for each amount."""
        draft = self.account.v1.invoices.create({"customer": self.id, "currency": "usd"} | extra)
        for amount in amounts:
            self.item(amount, invoice=draft.id)
        return self.account.v1.invoices.retrieve(draft.id)

    def crediting(self, invoice, amount):
        """The parameters of a credit note on the invoice's first line."""
        line = {"type": "invoice_line_item", "invoice_line_item": self.lines(invoice)[0].id}
        return {"invoice": invoice.id, "lines": [line | {"amount": amount}]}

    def credit(self, invoice, amount, **extra):
        return self.account.v1.credit_notes.create(self.crediting(invoice, amount) | extra)


class Subscriber(Payer):
    """A payer on the shop's plan."""

    model = "small"

    def __init__(self, shop, version=None, settings=None):
        version = version or shop.release()
        super().__init__(shop.account, shop.meter)
        self.shop, self.intents = shop, shop.v2.intents
        self.profile = shop.v2.profiles.create({"customer": self.id}).id
        anchor = {
            "day_of_month": datetime.fromtimestamp(self.end, UTC).day,
            "time": {"hour": 0, "minute": 0, "second": 0},
        }
        self.cadence = shop.v2.cadences.create(
            {
                "payer": {"billing_profile": self.profile},
                "billing_cycle": {"type": "month", "month": anchor},
            }
            | ({"settings": settings} if settings else {})
        ).id
        self.version = version
        intent = self.carry_out(self.subscribing())
        (action,) = self.account.eventually(
            lambda: self.intents.actions.list(intent.id).data, "the intent's action"
        )
        self.subscription = action.subscribe[DETAILS].pricing_plan_subscription

    def draft(self, kind, details, at=None, collect_at="next_billing_date", when="on_reserve"):
        when = {"type": "timestamp", "timestamp": iso(at)} if at else {"type": when}
        action = {"type": DETAILS, DETAILS: details, "effective_at": when, "collect_at": collect_at}
        return self.intents.create(
            {"currency": "usd", "cadence": self.cadence, "actions": [{"type": kind, kind: action}]}
        )

    def subscribing(self, **options):
        details = {"pricing_plan": self.shop.plan, "pricing_plan_version": self.version}
        return self.draft("subscribe", details, **options)

    def moving(self, version, **options):
        details = {
            "pricing_plan_subscription": self.subscription,
            "new_pricing_plan": self.shop.plan,
            "new_pricing_plan_version": version,
        }
        return self.draft("modify", details, **options)

    def carry_out(self, intent):
        self.intents.reserve(intent.id)
        return self.intents.commit(intent.id)

    def deactivate(self, **options):
        details = {"pricing_plan_subscription": self.subscription}
        self.carry_out(self.draft("deactivate", details, collect_at="on_effective_at", **options))

    def retrieve(self):
        return self.shop.v2.pricing_plan_subscriptions.retrieve(self.subscription)

    def status(self):
        """In the words of a v1 subscription."""
        found = self.retrieve()
        troubled = found.servicing_status == "active" and found.collection_status != "current"
        return found.collection_status if troubled else found.servicing_status

    def move(self, version, **options):
        self.carry_out(self.moving(version, **options))

        def moved():
            wanted = {"billing_cadence": self.cadence, "servicing_status": "active"}
            listed = self.shop.v2.pricing_plan_subscriptions.list(wanted).data
            return [each.id for each in listed if each.pricing_plan_version == version]

        (self.subscription,) = self.account.eventually(moved, "the moved subscription")


class PriceSubscriber(Payer):
    """A payer on generally available API: a metered price, and perhaps a fixed fee."""

    def __init__(self, account, unit_amount, fee=None, card=WORKS, **terms):
        meter = account.meter()
        self.product = account.v1.products.create({"name": account.name()}).id
        account.afterwards(account.v1.products.update, self.product, {"active": False})
        super().__init__(account, meter, card)
        self.metered = self.price(unit_amount, usage_type="metered", meter=meter.id)
        prices = [self.metered, *([self.price(fee)] if fee else [])]
        self.subscription = account.v1.subscriptions.create(
            {
                "customer": self.id,
                "items": [{"price": each.id} for each in prices],
                "billing_cycle_anchor": self.end,
            }
            | terms
        )

    def retrieve(self, **params):
        return self.account.v1.subscriptions.retrieve(self.subscription.id, params)

    def status(self):
        return self.retrieve().status

    def update(self, **params):
        return self.account.v1.subscriptions.update(self.subscription.id, params)

    def cancel(self, **params):
        return self.account.v1.subscriptions.cancel(self.subscription.id, params)

    def price(self, unit_amount, lookup_key=None, **recurring):
        params = {
            "currency": "usd",
            "product": self.product,
            "unit_amount_decimal": unit_amount,
            "lookup_key": lookup_key,
            "recurring": {"interval": "month"} | recurring,
        }
        price = self.account.v1.prices.create(params)
        self.account.afterwards(self.account.v1.prices.update, price.id, {"active": False})
        return price
