"""What a cadence's pricing plan subscriptions owe: usage in arrears, licence fees in advance."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from tollbook.sandbox.stripe import feed, plan_subscriptions
from tollbook.sandbox.stripe.account import CADENCE, PLAN_SUBSCRIPTION, Account
from tollbook.sandbox.stripe.cycles import Cycle, iso
from tollbook.sandbox.stripe.invoices import Line, line
from tollbook.sandbox.stripe.plans import priced_by
from tollbook.sandbox.stripe.refusal import Json
from tollbook.sandbox.stripe.schedules import Schedule
from tollbook.sandbox.stripe.usage import Event, aggregate

_THIRTY_DAYS = {"interval": "day", "interval_count": 30}


@dataclass
class Terms:
    """A plan version that holds from `start` until the next terms, or the end."""

    start: int
    plan: str
    version: str
    quantities: dict[str, int]  # by licence fee
    subscription: str = ""

    def priced(self, account: Account, kind: str) -> list[tuple[Json, Json]]:
        components = account.plan_versions[self.version]
        return [priced_by(account, each) for each in components if each["type"] == kind]

    def fees(self, account: Account) -> set[tuple[str, int]]:
        """Each licence fee version, with its quantity."""
        fees = self.priced(account, "license_fee")
        return {(version["id"], self.quantities.get(fee["id"], 1)) for fee, version in fees}

    def parent(self, account: Account) -> tuple[str, Json]:
        return "pricing_plan_subscription_details", {
            "invoice_item": account.new_id("ii"),
            "pricing_plan_subscription": self.subscription,
            "pricing_plan_version": self.version,
        }

    def fee_lines(
        self, account: Account, fees: set[tuple[str, int]], share: Fraction, period: tuple[int, int]
    ) -> list[Line]:
        lines = []
        for id, quantity in sorted(fees):
            version = account.objects[id]
            fee = account.objects[version["license_fee_id"]]
            item = fee["licensed_item"]
            details = {
                "license_fee": fee["id"],
                "license_fee_version": id,
                "licensed_item": item["id"],
            }
            pricing, parent = ("license_fee_details", details), self.parent(account)
            name = item["display_name"]
            lines.append(Line(line(version, quantity, period, name, pricing, parent, share)))
        return lines


@dataclass
class Enrolment:
    """A subscription through all its changes, even those that give it a new id."""

    history: list[Terms]
    ends: int | None = None
    billed_until: int | None = None  # later usage is not on the cadence's own invoices

    def is_active(self, now: int) -> bool:
        return self.ends is None or now < self.ends

    def spans(self, start: int, end: int, split: bool) -> Iterator[tuple[Terms, int, int]]:
        start, end = (
            max(start, self.history[0].start),
            min(end, self.billed_until or self.ends or end),
        )
        begun = [terms for terms in self.history if terms.start < end]
        if not split:
            begun = begun[-1:]
        for terms, following in zip(begun, [*begun[1:], None], strict=False):
            since = max(start, terms.start) if split else start
            until = following.start if following else end
            if since < until:
                yield terms, since, until


@dataclass
class CadenceSchedule(Schedule):
    enrolments: list[Enrolment] = field(default_factory=list)

    def terms(self, account: Account, created: int) -> Json:
        named = (account.objects[self.id].get("settings") or {}).get("bill")
        bill = account.objects[named["id"]] if named else {}
        automatic = bill.get("calculation", {}).get("tax", {}).get("type") == "automatic"
        wait = bill.get("invoice", {}).get("time_until_due", _THIRTY_DAYS)
        due = Cycle.anchored(wait["interval"], wait["interval_count"], created).period(created)[1]
        kind = "billing_cadence_details"
        return {
            "automatic_tax": {"enabled": automatic},
            "due_date": due,
            "parent": {"type": kind, kind: {"billing_cadence": self.id}},
        }

    def card(self, account: Account) -> str | None:
        profile = account.objects[account.objects[self.id]["payer"]["billing_profile"]]
        card: str | None = profile.get("default_payment_method")
        return card if account.switches.charges_profile_card else None

    def early_draft(self, account: Account, end: int, until: int) -> str | None:
        shown = account.switches.cadence_shows_draft
        return super().early_draft(account, end, until) if shown else None

    def give_up(self, account: Account) -> None:
        """Stripe's types have no cancellation for failed payments here, so it stays unpaid."""

    def disable_tax(self, account: Account) -> None:
        """Bill settings are shared among cadences, so they stay as they are."""

    def tell(self, account: Account) -> None:
        cadence, now = account.objects[self.id], iso(account.time_of(self.customer))
        states = [(cadence, "", "created" if cadence["status"] == "active" else "canceled")]
        collecting = "paused" if self.pause_collection else self.standing
        for each in account.all(PLAN_SUBSCRIPTION, self.customer):
            if each["billing_cadence"] != self.id:
                continue
            active = plan_subscriptions.refresh(account, each)["servicing_status"] == "active"
            states.append((each, "servicing_", "activated" if active else "canceled"))
            if active and each["collection_status"] != collecting:
                each["collection_status"] = collecting
                each["collection_status_transitions"][f"{collecting}_at"] = now
            states.append((each, "collection_", each["collection_status"]))
        for subject, aspect, state in states:
            if self.told.get(subject["id"] + aspect) != state:
                self.told[subject["id"] + aspect] = state
                feed.announce(account, f"{subject['object']}.{aspect}{state}", subject)

    def close(self, account: Account) -> None:
        super().close(account)
        feed.announce(account, f"{CADENCE}.billed", account.objects[self.id])

    def abandon(self, account: Account) -> None:
        super().abandon(account)
        account.objects[self.id]["status"] = "canceled"
        now = account.time_of(self.customer)
        for each in self.enrolments:
            each.ends = min(each.ends or now, now)

    def cut_off(self, account: Account, enrolment: Enrolment, end: int) -> list[Line]:
        """Take a deactivated subscription's last usage off the cadence's invoice, and return it."""
        start = self.cycle.period(end)[0]
        lines = self._used(account, enrolment, start, end)
        enrolment.billed_until = start
        return lines

    def _used(self, account: Account, enrolment: Enrolment, start: int, end: int) -> list[Line]:
        spans = enrolment.spans(start, end, account.switches.modify_splits_period)
        return [each for span in spans for each in self._usage_lines(account, *span)]

    def lines(self, account: Account, start: int, end: int) -> list[Line]:
        lines: list[Line] = []
        for each in self.enrolments:
            lines += self._used(account, each, start, end)
            if each.history[0].start < end and each.is_active(end):
                terms = [one for one in each.history if one.start < end][-1]
                lines += terms.fee_lines(account, terms.fees(account), *self.share_from(end))
        return lines

    def _usage_lines(self, account: Account, terms: Terms, start: int, end: int) -> Iterator[Line]:
        # A test clock's time cannot be compared with the time at which a rate was added.
        retroactive = account.switches.later_rate_prices_earlier_usage
        on_test_clock = account.clock_of(self.customer) is not None
        for card, version in terms.priced(account, "rate_card"):
            content = account.card_versions[version["id"]]
            matched: dict[str, list[Event]] = defaultdict(list)
            for event in account.usage.counted(self.customer, start, end):
                happened = event.received if on_test_clock else event.timestamp
                for rate in content.matching(event):
                    item = rate["metered_item"]["id"]
                    if retroactive or happened >= content.added_at.get(item, happened):
                        matched[item].append(event)
            for id in sorted(matched, key=account.order.__getitem__):
                rate, item = content.rates[id], account.objects[id]
                formula = account.objects[item["meter"]]["default_aggregation"]["formula"]
                details = {
                    "metered_item": id,
                    "rate_card": card["id"],
                    "rate_card_rate": rate["id"],
                }
                fields = line(
                    rate,
                    aggregate(formula, matched[id]),
                    (start, end),
                    item["display_name"],
                    ("rate_card_rate_details", details),
                    terms.parent(account),
                )
                yield Line(fields, frozenset({"metered", id, card["id"]}))
