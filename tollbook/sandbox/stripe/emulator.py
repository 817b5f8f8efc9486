"""The emulator as tests and the sandbox use it: Stripe's API, plus what only Stripe could do."""

import json
from collections.abc import Iterable, Mapping
from typing import Literal
from urllib.parse import urlencode

from tollbook.sandbox.stripe import (
    collection,
    customers,
    destinations,
    discounts,
    error_reports,
    payment_methods,
    payments,
    routes,
    schedules,
)
from tollbook.sandbox.stripe.access import fingerprint
from tollbook.sandbox.stripe.account import (
    CARD,
    CARD_VERSION,
    ITEM,
    PLAN_SUBSCRIPTION,
    PROFILE,
    Account,
)
from tollbook.sandbox.stripe.api import Api, Call, Entry
from tollbook.sandbox.stripe.params import to_form
from tollbook.sandbox.stripe.refusal import Json
from tollbook.sandbox.stripe.responses import render
from tollbook.sandbox.stripe.schedules import Schedule
from tollbook.sandbox.stripe.subscription_billing import ENDED
from tollbook.sandbox.stripe.upgrade import upgrade
from tollbook.sandbox.stripe.usage import Event, Quantity
from tollbook.sandbox.wire import Clock, Request

_SAVED = ("switches", "preview", "live", "_accounts", "_keys", "_replays")
_CARDS = {
    "works": payment_methods.WORKS,
    "declined": payment_methods.DECLINED,
    "needs_authentication": payment_methods.NEEDS_AUTHENTICATION,
    "stolen": payment_methods.STOLEN,
    "slow": payment_methods.SLOW,
    None: "",
}
Card = Literal["works", "declined", "needs_authentication", "stolen", "slow"]


def _copies(account: Account, stored: Iterable[Json]) -> list[Json]:
    copies: list[Json] = json.loads(json.dumps([render(account, one, [], True) for one in stored]))
    return copies


class StripeEmulator(Api):
    """A `wire.Service` for /v1/* and /v2/*.

    Test and live keys see separate data. The methods below work on the test data, or on the live
    data once `live` is set. They are not logged, and no list lags for them.
    """

    live = False

    def __reduce__(self) -> tuple[type["StripeEmulator"], tuple[Clock], Json]:
        """A pickle has the account but not the log, which would grow without end."""
        with self._lock:
            self._replays.forget_expired(self.clock.now())
            return StripeEmulator, (self.clock,), {name: getattr(self, name) for name in _SAVED}

    def __setstate__(self, state: Json) -> None:
        vars(self).update(state)
        for account in self._accounts.values():
            upgrade(account)

    def revoke_key(self, key: str) -> None:
        self._keys.revoked.add(fingerprint(key))

    def restore_key(self, key: str) -> None:
        self._keys.revoked.discard(fingerprint(key))
        self._keys.permissions.pop(fingerprint(key), None)

    def restrict_key(
        self, key: str, permissions: Mapping[str, Literal["none", "read", "write"]]
    ) -> None:
        """Resources are named as in their paths ("meter_events"); "*" stands for the others."""
        self._keys.permissions[fingerprint(key)] = dict(permissions)

    def call(self, method: str, path: str, params: Json | None = None) -> Json:
        """Use the API as the Dashboard would: no key, no limits. An error raises `Refusal`."""
        if method == "POST" and path.startswith("/v2/"):
            headers = {"content-type": "application/json"}
            request = Request(method, path, "", headers, json.dumps(params or {}).encode())
        else:
            request = Request(method, path, urlencode(to_form(params or {})))
        call = Call(request, Entry(method, path), live=self.live, preview=True)
        call.route, call.ids = routes.find(method, path)
        with self._lock:
            self._decode(call)
            account = self._current()
            fresh, account.fresh = account.fresh, {}
            try:
                answer: Json = json.loads(json.dumps(self._answer(call)))
            finally:
                account.fresh = fresh
        return answer

    def create_customer(
        self, name: str | None = None, id: str | None = None, *, payment_method: bool = True
    ) -> str:
        """Invoices of a customer with a payment method are paid at once; others stay open."""
        fields: Json = {"name": name} | ({"id": id} if id else {})
        if payment_method:
            fields["invoice_settings"] = {"default_payment_method": payment_methods.WORKS}
        with self._lock:
            if id in self._current().objects:
                raise ValueError(f"{id} already exists.")
            return str(customers.create(self._current(), fields)["id"])

    def objects(self, kind: str, owner: str | None = None) -> list[Json]:
        """Copies of every object whose `object` is `kind`, oldest first."""
        with self._lock:
            account = self._current()
            return _copies(account, account.all(kind, owner))

    def invoices(self, customer: str | None = None) -> list[Json]:
        """Oldest first, with every line in `lines.data`, but without drafts in their grace."""
        with self._lock:
            account, found = self._current(), []
            for invoice in self.objects("invoice", customer):
                schedule = collection.schedule_of(account, invoice)
                if not (schedule and schedule.is_closing(invoice)):
                    found.append(invoice)
            for invoice in found:
                lines = self.objects("line_item", invoice["id"])
                invoice["lines"] |= {"data": lines, "has_more": False}
            return found

    def rates(self, card: str | None = None, version: str | None = None) -> list[Json]:
        """The rates of a version, by default the latest of the only active card."""
        with self._lock:
            account = self._current()
            version = version or account.latest(CARD_VERSION, card or self._card())["id"]
            rates = account.card_versions[version].rates.values()
            return _copies(account, rates)

    def set_rate(self, item: str, unit_amount: str, card: str | None = None) -> None:
        """Change or add a rate as in the Dashboard. `item` is an id or a lookup key."""
        params = {"metered_item": self._item(item), "unit_amount": unit_amount}
        self.call("POST", f"/v2/billing/rate_cards/{card or self._card()}/rates", params)

    def remove_rate(self, item: str, card: str | None = None) -> None:
        item = self._item(item)
        (rate,) = (each for each in self.rates(card) if each["metered_item"]["id"] == item)
        self.call("DELETE", f"/v2/billing/rate_cards/{rate['rate_card']}/rates/{rate['id']}")

    def move_subscriber(self, customer: str, version: str) -> None:
        """Put a customer's only active subscription on another version of its plan."""
        self._act(customer, "modify", {"new_pricing_plan_version": version})

    def refund(self, invoice: str, amount: int | None = None) -> None:
        """Refund the charge of a one-off invoice, by default all that is left of it."""
        params = {"charge": self._charge(invoice)["id"]}
        self.call("POST", "/v1/refunds", params | ({"amount": amount} if amount else {}))

    def dispute(self, invoice: str, status: str = "needs_response") -> None:
        """Have the bank dispute the charge of a one-off invoice, or end it as "won" or "lost"."""
        with self._lock:
            payments.dispute(self._current(), self._charge(invoice), status)

    def _charge(self, invoice: str) -> Json:
        account = self._current()
        if charge := payments.charge_of(account, account.get("invoice", invoice)):
            return charge
        raise ValueError(f"{invoice} is not a one-off invoice that was charged.")

    def set_card(self, customer: str, card: Card | None) -> None:
        """Change the card of a customer and of its billing profiles, or take it away."""
        settings = {"default_payment_method": _CARDS[card]}
        self.call("POST", f"/v1/customers/{customer}", {"invoice_settings": settings})
        for profile in self.objects(PROFILE, customer):
            if profile["default_payment_method"]:
                self.call("POST", f"/v2/billing/profiles/{profile['id']}", settings)

    def cancel(self, customer: str, when: Literal["now", "period_end"] = "now") -> None:
        """End a customer's only running subscription, with Stripe's defaults."""
        id = self._running(customer).id
        if id in self._current().cadences:
            moment = "on_reserve" if when == "now" else "current_billing_period_end"
            self._act(customer, "deactivate", {}, effective_at={"type": moment})
        elif when == "now":
            self.call("DELETE", f"/v1/subscriptions/{id}")
        else:
            self.call("POST", f"/v1/subscriptions/{id}", {"cancel_at_period_end": True})

    def pause_collection(
        self, customer: str, behavior: Literal["keep_as_draft", "mark_uncollectible", "void"] | None
    ) -> None:
        """Say what becomes of the subscription's invoices from now on. None collects them again."""
        with self._lock:
            account, schedule = self._current(), self._running(customer)
            schedules.pause_collection(
                account, schedule, {"behavior": behavior} if behavior else None
            )
            schedule.tell(account)

    def give_coupon(self, customer: str, *, on_customer: bool = False, **terms: object) -> None:
        """Discount the customer's subscription, or with `on_customer` every invoice of theirs.

        `terms` are a coupon's parameters, such as `percent_off=50`. It lasts forever by default.
        """
        with self._lock:
            account = self._current()
            payer = account.customer(customer)
            schedule = None if on_customer else self._running(customer)
            defaults = {"duration": "forever"}
            if "amount_off" in terms:
                currency = schedule.currency if schedule else payer.get("currency")
                defaults["currency"] = currency or "usd"
            coupon = account.objects[self.call("POST", "/v1/coupons", defaults | terms)["id"]]
            (id,) = discounts.redeem(account, customer, [coupon])
            if schedule:
                schedule.discounts = [*schedule.discounts, id]
                schedule.tell(account)
            else:
                payer["discount"] = account.objects[id]

    def set_up_tax(self, *countries: str, tax_behavior: str | None = "exclusive") -> None:
        """Activate Stripe Tax, and register in these countries. "US" registers in New York."""
        office = {"country": "US", "state": "NY", "postal_code": "10001"}
        defaults = {"defaults": {"tax_behavior": tax_behavior}} if tax_behavior else {}
        self.call("POST", "/v1/tax/settings", {"head_office": {"address": office}} | defaults)
        for country in countries:
            kind = {"type": "state_sales_tax", "state": "NY"}
            options = {country.lower(): kind if country == "US" else {"type": "standard"}}
            params = {"country": country, "country_options": options, "active_from": "now"}
            self.call("POST", "/v1/tax/registrations", params)

    def deliveries(self) -> list[destinations.Delivery]:
        """Take the events that are waiting to be sent to webhook endpoints, the oldest first."""
        with self._lock:
            return destinations.take_deliveries(self._current())

    def events(self, customer: str | None = None) -> list[Event]:
        """The events that count, in order of arrival for each customer."""
        with self._lock:
            stored = self._current().usage.by_customer
            lists = [stored.get(customer, [])] if customer else stored.values()
            return [event for events in lists for event in events if event.copies]

    def metered(self, customer: str | None = None) -> Quantity:
        """The sum of those events, whether or not summaries show it yet."""
        return sum(event.value * event.copies for event in self.events(customer))

    def reject_event(self, identifier: str, code: str = "meter_event_invalid_value") -> None:
        """Reject an accepted event after the fact, with an error report."""
        with self._lock:
            error_reports.reject(self._current(), self._event(identifier), code)

    def lose_event(self, identifier: str) -> None:
        with self._lock:
            self._event(identifier).copies = 0

    def double_event(self, identifier: str) -> None:
        with self._lock:
            self._event(identifier).copies *= 2

    def _current(self) -> Account:
        with self._lock:
            return self._account(self.live)

    def _running(self, customer: str) -> Schedule:
        account = self._current()
        now = account.time_of(customer)
        running: list[Schedule] = [
            each
            for each in account.subscriptions.values()
            if each.customer == customer and each.status(now) not in ENDED
        ]
        running += [
            each
            for each in account.cadences.values()
            if each.customer == customer and any(one.is_active(now) for one in each.enrolments)
        ]
        if len(running) != 1:
            raise ValueError(f"{customer} has {len(running)} running subscriptions, not one.")
        return running[0]

    def _act(self, customer: str, action: str, details: Json, **options: Json) -> None:
        """Carry out an intent on the customer's only active pricing plan subscription."""
        subscriptions = self.objects(PLAN_SUBSCRIPTION, customer)
        (active,) = (each for each in subscriptions if each["servicing_status"] == "active")
        kind = "pricing_plan_subscription_details"
        given = {"type": kind, kind: {"pricing_plan_subscription": active["id"]} | details}
        params = {
            "currency": self._current().objects[active["pricing_plan"]]["currency"],
            "cadence": active["billing_cadence"],
            "actions": [{"type": action, action: given | options}],
        }
        intent = self.call("POST", "/v2/billing/intents", params)
        for step in ("reserve", "commit"):
            self.call("POST", f"/v2/billing/intents/{intent['id']}/{step}")

    def _event(self, identifier: str) -> Event:
        return self._current().usage.by_identifier[identifier]

    def _card(self) -> str:
        (card,) = (each for each in self._current().all(CARD) if each["active"])
        return str(card["id"])

    def _item(self, name: str) -> str:
        items = self._current().all(ITEM)
        (item,) = (each for each in items if name in (each["id"], each.get("lookup_key")))
        return str(item["id"])
