"""A Stripe account under test, reached through the SDK alone. It may be real, so it tidies up."""

import itertools
import secrets
import time
import warnings
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cached_property

import pytest
import stripe

from tollbook.sandbox.server import serve
from tollbook.sandbox.stripe import StripeEmulator
from tollbook.sandbox.wire import Clock

MINUTE, HOUR, DAY = 60, 3600, 86400
STABLE_VERSION = "2026-09-30.endive"
WORKS, DECLINED = "pm_card_visa", "pm_card_chargeCustomerFail"
PATIENCE = 15 * MINUTE
EMULATOR_START = 1794571200  # 2026-11-13T12:00:00Z


def iso(moment):
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z")


def unix(text):
    return int(datetime.fromisoformat(text).timestamp())


def refusal(call, *args, **kwargs):
    """Why Stripe refuses the call, or None if it accepts it."""
    try:
        call(*args, **kwargs)
    except (stripe.InvalidRequestError, stripe.IdempotencyError) as error:
        return error
    return None


def code(call, *args, **kwargs):
    error = refusal(call, *args, **kwargs)
    assert error is not None, "Stripe accepted the call."
    return error.error.code


def everything(listing):
    return list(listing.auto_paging_iter())


class Account(ExitStack):
    def __init__(self, key, base, wait=time.sleep, emulator=None):
        super().__init__()
        self.wait = wait
        self.emulator = emulator
        self.key, self.base = key, base
        self.stable = self.connect(STABLE_VERSION)
        self.v1 = self.stable.v1
        self._names = (f"{secrets.token_hex(4)}_{n}" for n in itertools.count())

    def connect(self, version=None, key=None):
        return stripe.StripeClient(
            key or self.key,
            stripe_version=version,
            base_addresses={"api": self.base},
            max_network_retries=0 if self.emulator else 2,
        )

    @cached_property
    def has_preview(self):
        try:
            self.connect().v2.billing.rate_cards.list({"limit": 1})
        except (stripe.InvalidRequestError, stripe.PermissionError):
            return False
        return True

    @cached_property
    def preview(self):
        if not self.has_preview:
            pytest.skip("This account lacks the rate card preview: use `billing: prepriced`.")
        return self.connect()

    @property
    def v2(self):
        return self.preview.v2.billing

    def name(self):
        return f"tollbook_contract_{next(self._names)}"

    def now(self):
        answer = self.v1.billing.meters.list({"limit": 1}).last_response
        return int(parsedate_to_datetime(answer.headers["Date"]).timestamp())

    def afterwards(self, call, id_, *params):
        def tidy():
            try:
                call(id_, *params)
            except stripe.StripeError as error:
                warnings.warn(f"{id_} was left behind: {error.user_message}", stacklevel=1)

        self.callback(tidy)

    def eventually(self, look, what):
        for _ in range(PATIENCE // 5 + 1):
            if found := look():
                return found
            self.wait(5)
        pytest.fail(f"Stripe did not show {what} within {PATIENCE // MINUTE} minutes.")

    def customer(self, test_clock=None, card=WORKS):
        params = {"name": self.name(), "email": "contract@example.com", "test_clock": test_clock}
        if card:
            params |= {"payment_method": card, "invoice_settings": {"default_payment_method": card}}
        made = self.v1.customers.create(params)
        self.afterwards(self._delete_customer, made.id)
        return made.id

    def _delete_customer(self, customer):
        if not getattr(self.v1.customers.retrieve(customer), "deleted", False):
            self.v1.customers.delete(customer)

    def coupon(self, **terms):
        made = self.v1.coupons.create({"id": self.name(), "duration": "forever"} | terms)
        self.afterwards(self.v1.coupons.delete, made.id)
        return made.id

    def tax_rate(self, percentage, inclusive=False):
        params = {"display_name": "Contract", "percentage": percentage, "inclusive": inclusive}
        made = self.v1.tax_rates.create(params)
        self.afterwards(self.v1.tax_rates.update, made.id, {"active": False})
        return made.id

    def set_up_tax(self):
        """Stripe Tax, registered in Germany. This cannot be undone, and it is done only once."""
        tax = self.v1.tax
        if not any(each.country == "DE" for each in tax.registrations.list({"status": "active"})):
            defaults = {"tax_behavior": "exclusive", "tax_code": "txcd_10000000"}
            tax.settings.update(
                {"head_office": {"address": {"country": "DE"}}, "defaults": defaults}
            )
            options = {"de": {"type": "standard"}}
            tax.registrations.create(
                {"country": "DE", "country_options": options, "active_from": "now"}
            )

    def events(self, kind, about, since):
        """The events of one type about one object, once there is one."""

        def look():
            found = everything(self.v1.events.list({"types": [kind], "created": {"gte": since}}))
            return [each for each in found if each.data.object.id == about]

        return self.eventually(look, kind)

    def thin_events(self, kind, about):
        events = (self.preview if kind.startswith("v2.") else self.stable).v2.core.events
        wanted = {"types": [kind], "object_id": about}
        return self.eventually(lambda: everything(events.list(wanted)), kind)

    def meter(self, *dimensions, event_name=None):
        params = {
            "display_name": "tollbook contract suite",
            "event_name": event_name or self.name(),
            "default_aggregation": {"formula": "sum"},
        }
        meters = (self.preview if dimensions else self.stable).v1.billing.meters
        made = meters.create(
            params | ({"dimension_payload_keys": dimensions} if dimensions else {})
        )
        self.afterwards(self._deactivate, made.id)
        return made

    def _deactivate(self, meter):
        if self.v1.billing.meters.retrieve(meter).status == "active":
            self.v1.billing.meters.deactivate(meter)

    def send(self, meter, customer, value, *, at=None, identifier=None, key=None, **dimensions):
        params = {
            "event_name": meter.event_name,
            "identifier": identifier or self.name(),
            "payload": {"stripe_customer_id": customer, "value": str(value), **dimensions},
        }
        params |= {"timestamp": iso(at)} if at else {}
        options = {"idempotency_key": key} if key else {}
        return self.stable.v2.billing.meter_events.create(params, options)

    def total(self, meter, customer, around=None):
        middle = (around or self.now()) // DAY * DAY
        span = {"customer": customer, "start_time": middle - 40 * DAY, "end_time": middle + DAY}
        summaries = self.v1.billing.meters.event_summaries.list(meter.id, span)
        return sum(each.aggregated_value for each in summaries.data)

    def await_total(self, meter, customer, expected, around=None):
        self.eventually(
            lambda: self.total(meter, customer, around) == expected, f"a total of {expected}"
        )

    def rejections(self, meter, count):
        """The error types in the meter's reports, once they account for `count` events."""

        def look():
            wanted = {"types": ["v1.billing.meter.error_report_triggered"], "object_id": meter.id}
            reports = everything(self.stable.v2.core.events.list(wanted))
            found = [each for one in reports for each in one.data.reason.error_types]
            return found if sum(each.error_count for each in found) >= count else None

        return self.eventually(look, f"{count} rejected events")


@contextmanager
def emulated(switches=None):
    clock = Clock(EMULATOR_START)
    emulator = StripeEmulator(clock, switches)
    with (
        serve(emulator) as server,
        Account("sk_test_contract", server.url, clock.advance, emulator) as account,
    ):
        yield account
