"""The steps of a customer's life in Stripe: joining, paying, pausing, leaving and coming back."""

import math
from contextlib import suppress
from dataclasses import replace

from reporter.periods import HOUR, MINUTE, iso
from tests.simulation.model import NEVER
from tests.simulation.stack import Crash

# Where the emulator's Stripe Tax adds this many per cent.
COUNTRY, TAX = "FR", 20
EVENT_LAG = 3 * MINUTE


class Lives:
    """The part of `Schedule` that changes who is subscribed, and on which terms."""

    def __init__(self):
        self.cancelled = {}  # customer -> when its subscription ends
        self.paused = {}
        self.changed_at = 0  # a subscription, in Stripe
        self.read_early = 0  # `unsubscribe --now` reads everyone's window before it has ended
        self.declined = set()
        self.downgraded = set()  # on a rate card, where the lower plan may start late
        self.unpaid = set()  # whose invoices may bring no cash
        self.interrupted = set()  # whose billing has stopped at some time, or is about to
        self.unseen = set()  # whose invoices the ledger cannot know, as after a missed pause

    @property
    def left(self):
        """When each leaver's subscription ends. Stripe may end one whose payments keep failing."""
        dropped = {
            customer: each["ended_at"]
            for customer in self.declined
            for each in self.stack.stripe.objects("subscription", customer)[-1:]
            if each["status"] == "canceled"
        }
        return dropped | self.cancelled

    @property
    def has_news(self):
        """Whether Stripe's events may not yet show the latest change."""
        return self.now < self.changed_at + EVENT_LAG

    def subscribe(self, organization, customer):
        if customer in (*self.left, *self.declined, *self.paused):
            return
        terms, stripe = self.story.opening.terms(customer), self.stack.stripe
        is_new, flags = customer not in self.books.subscribed, []
        self._finish_downgrade(customer)
        if is_new and (plan := self.story.opening.plans.get(organization)):
            flags += ["--plan", plan]
            self.books.plans[customer] = [(0, plan)]
        if is_new:
            self._create(customer, terms)
            flags += ["--billing-day", iso(terms.billing_day)] if terms.billing_day else []
        if terms.days_until_due and customer not in self.interrupted:
            flags += ["--days-until-due", terms.days_until_due]
        self.must("subscribe", organization, customer, "--repoint", *flags)
        self.books.subscribe(self.now, organization, customer)
        if is_new and terms.coupon and self.books.billing == "rate_card":
            _discount_cadence(stripe, customer, terms.coupon)

    def _create(self, customer, terms):
        stripe, books = self.stack.stripe, self.books
        stripe.create_customer(id=customer, payment_method=not terms.days_until_due)
        details = {"email": "payer@example.com", "address": {"country": COUNTRY}}
        stripe.call("POST", f"/v1/customers/{customer}", details)
        books.coupons[customer] = terms.coupon
        if terms.billing_day:
            books.bill_from(customer, 0, terms.billing_day)
            self.seen["billing day"] += 1
        if terms.days_until_due:
            self.unpaid.add(customer)
        if books.billing == "rate_card":
            return
        if terms.coupon:
            stripe.give_coupon(customer, on_customer=True, percent_off=terms.coupon)
        if terms.trial_hours and not (
            terms.billing_day or terms.days_until_due or self.story.opening.plans
        ):
            end = (self.now // HOUR + 1 + terms.trial_hours) * HOUR
            items = [{"price": self.stack.manifest["stripe"]["plan_id"]}]
            params = {"customer": customer, "items": items, "trial_end": end}
            stripe.call("POST", "/v1/subscriptions", params)
            books.bill_from(customer, 0, end)
            books.waits[customer], books.subscribed[customer] = (0, end), end
            self.interrupted.add(customer)
            self.seen["trial"] += 1

    def change_plan(self, organization, plan, interrupt):
        books, stack = self.books, self.stack
        customer = self._billed(organization)
        if not customer or customer in self.declined:
            return
        self._finish_downgrade(customer)
        # Not in the second of a run. And Stripe's totals cannot be cut within a minute.
        stack.clock.advance(MINUTE - self.now % MINUTE if "restore" in self.story.features else 1)
        if books.has_downgrade(customer, self.now - MINUTE - 1) and not books.has_downgrade(
            customer, self.now
        ):
            return  # the lower plan has only just become due
        rates, current = books.rates(self.now), books.plan(customer, self.now)
        waits = rates.under(plan).fee < rates.under(current).fee
        words = "subscribe", organization, customer, "--plan", plan
        stack.writes_left = interrupt or math.inf
        with suppress(Crash):
            self.tollbook(*words)
        stack.writes_left = math.inf
        self.must(*words)
        books.enrol(self.now, customer, plan, waits=waits)
        self.seen["downgrade" if waits else "upgrade"] += plan != current
        self.changed_at, self.cron.ran_at = self.now, 0
        if waits and books.billing == "rate_card":
            self.downgraded.add(customer)

    def _finish_downgrade(self, customer):
        """On a rate card the reporter starts the lower plan, and a command would start it later."""
        if customer in self.downgraded:
            self._catch_up()

    def renegotiate(self, plans, deals):
        self.deploy(replace(self.deployed, plans=plans, deals=deals))

    def end_minimums(self):
        deals = {name: replace(deal, minimum=0) for name, deal in self.deployed.deals.items()}
        self.renegotiate(self.deployed.plans, deals)
        self.changed_at = self.now

    def cancel(self, organization, how):
        """In Stripe's Dashboard, or with the command. What is due stays the same."""
        customer = self.books.payer(organization, self.now)
        if not customer or customer in self.left or self.books.is_waiting(customer, self.now):
            return
        self._finish_downgrade(customer)
        if how == "period_end" and self.books.has_downgrade(customer, self.now):
            return  # on a rate card, Stripe already has it as ending then
        if how.startswith("unsubscribe"):
            self.read_early = self.now
            self._catch_up()
            if self.unsure() or self.tollbook(*how.split(), organization, "--shared")[0] == 2:
                return
        else:
            self.stack.stripe.cancel(customer, how)
        end = self.books.period(customer, self.now)[1]
        self.books.enrol(self.now, customer, self.books.plan(customer, self.now), waits=False)
        self.cancelled[customer] = self.now if how.endswith("now") else end
        self.interrupted.add(customer)
        self.cron.ran_at = 0
        self.seen[f"cancelled: {how}"] += 1

    def come_back(self, organization):
        """If the subscription has yet to end, this takes that back."""
        customer = self.books.payer(organization, self.now)
        if customer in self.cancelled and customer not in self.declined:
            self._on_the_hour()
            if (gone := self.cancelled.pop(customer)) <= self.now:
                self.books.returns[customer].append(self.now)
                self.books.absences[customer].append((gone, self.now))
                self.books.enrol(self.now, customer, "plan", waits=False)
            self.subscribe(organization, customer)
            self.cron.ran_at = 0
            self.seen["came back"] += 1

    def decline(self, organization):
        """Invoices stay unpaid from now on, which changes nothing of what they charge."""
        customer = self.books.payer(organization, self.now)
        if customer and not self.books.is_waiting(customer, self.now):
            self.stack.stripe.set_card(customer, "declined")
            self.declined.add(customer)
            self.unpaid.add(customer)

    def stop_collecting(self, organization, behavior):
        if customer := self._billed(organization):
            self._finish_downgrade(customer)
            self.stack.stripe.pause_collection(customer, behavior)
            self.unpaid.add(customer)
            self.seen[f"collection: {behavior}"] += 1

    def pause(self, organization, earlier, noticed):
        """Stripe can pause only a v1 subscription that is charged."""
        if not (customer := self._movable(organization)):
            return
        self._change(customer, "/pause", {"type": "subscription", "invoicing_behavior": earlier})
        self.paused[customer] = self.now
        self.books.waits[customer] = self.now, NEVER
        self.seen["paused"] += 1
        if noticed:
            self._notice()
        else:
            self.unseen.add(customer)

    def resume(self, anew):
        for customer, since in list(self.paused.items()):
            anew &= customer not in self.unseen
            anchor = {"type": "now" if anew else "unchanged"}
            self._change(customer, "/resume", {"billing_cycle_anchor": anchor})
            del self.paused[customer], self.books.waits[customer]
            if anew:
                self.books.bill_from(customer, since, self.now)
                self._notice()
            self.seen["resumed"] += 1

    def move_billing_day(self, organization):
        if customer := self._movable(organization):
            if self.books.period(customer, self.now)[1] == (self.now // HOUR + 1) * HOUR:
                return  # in that one second, nothing would show that the period had no grace
            self._change(customer, "", {"billing_cycle_anchor": {"type": "now"}})
            self.books.bill_from(customer, self.now, self.now)
            self._notice()
            self.seen["new billing day"] += 1

    def _billed(self, organization):
        customer = self.books.payer(organization, self.now)
        stopped = not customer or self.books.is_waiting(customer, self.now)
        return None if stopped or customer in self.left else customer

    def _movable(self, organization):
        customer = self._billed(organization)
        if self.books.billing == "rate_card" or customer in self.unpaid:
            return None
        if self.books.has_downgrade(customer, self.now):
            return None
        if customer and (customer in self.interrupted or self.story.opening.customers):
            self._notice()  # Stripe shows only the latest change
        return customer

    def _on_the_hour(self):
        """So that no window has usage from both sides of a change."""
        self.stack.clock.set((self.now // HOUR + 1) * HOUR)

    def _change(self, customer, action, params):
        self._on_the_hour()
        found = self.stack.stripe.objects("subscription", customer)[-1]
        self.stack.stripe.call("POST", f"/v1/subscriptions/{found['id']}{action}", params)
        self.interrupted.add(customer)
        self.changed_at = self.now
        self.cron.ran_at = 0

    def _notice(self):
        """Usage that is charged before a new billing day is known stays in the old period."""
        self.stack.clock.advance(EVENT_LAG)
        self._catch_up()


def _discount_cadence(stripe, customer, percent):
    terms = {"percent_off": str(percent), "maximum_applications": {"type": "indefinite"}}
    rule = {"type": "percent_off", "applies_to": "cadence", "percent_off": terms}
    action = {"type": "invoice_discount_rule", "invoice_discount_rule": rule}
    (cadence,) = stripe.objects("v2.billing.cadence", customer)
    params = {"currency": "usd", "cadence": cadence["id"]}
    params["actions"] = [{"type": "apply", "apply": action}]
    intent = stripe.call("POST", "/v2/billing/intents", params)["id"]
    for step in "reserve", "commit":
        stripe.call("POST", f"/v2/billing/intents/{intent}/{step}")
