"""What a v1 subscription owes: metered prices in arrears, licensed prices in advance."""

from dataclasses import dataclass, field
from fractions import Fraction

from tollbook.sandbox.stripe import discounts, feed, payment_methods, prices
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import DAY
from tollbook.sandbox.stripe.invoices import INVOICE, Line, line
from tollbook.sandbox.stripe.paging import embedded
from tollbook.sandbox.stripe.refusal import Json
from tollbook.sandbox.stripe.schedules import Schedule
from tollbook.sandbox.stripe.usage import Quantity, aggregate

ENDED = ("canceled", "incomplete_expired")


@dataclass
class Span:
    """The time for which a subscription item has one price and quantity."""

    item: str
    price: Json
    quantity: int
    start: int
    end: int | None = None

    @property
    def meter(self) -> str | None:
        return self.price["recurring"]["meter"] or None


@dataclass
class SubscriptionSchedule(Schedule):
    spans: list[Span] = field(default_factory=list)
    trial: tuple[int, int] | None = None
    paused_at: int | None = None
    restarted: int = 0  # when a period last began out of turn

    @property
    def current(self) -> list[Span]:
        return [span for span in self.spans if span.end is None]

    def in_trial(self, moment: int) -> bool:
        return self.trial is not None and self.trial[0] <= moment < self.trial[1]

    def is_billing(self, moment: int) -> bool:
        return self.paused_at is None and not self.in_trial(moment)

    def whole_period(self, moment: int) -> tuple[int, int]:
        return self.trial if self.trial and self.in_trial(moment) else self.cycle.period(moment)

    def period(self, moment: int) -> tuple[int, int]:
        """A cancellation that is set for a date cuts its period short."""
        start, end = self.whole_period(moment)
        if self.ended and not self.abandoned and start < self.ended < end:
            return start, self.ended
        return start, end

    def status(self, now: int) -> str:
        if self.standing.startswith("incomplete") and not self.abandoned:
            return self.standing
        if self.ended is not None and self.ended <= now:
            return self.standing if self.standing in ENDED else "canceled"
        if self.paused_at is not None:
            return "paused"
        if self.in_trial(now):
            return "trialing"
        return "active" if self.standing == "current" else self.standing

    def items(self, account: Account) -> list[Json]:
        now = account.time_of(self.customer)
        begun = max(account.objects[self.id]["start_date"], self.restarted)
        stopped = min(self.ended or now + 1, self.paused_at or now + 1)
        start, end = self.period(max(min(now, stopped - 1), begun))
        items = []
        for span in self.current:
            price, item = span.price, account.objects[span.item]
            amounts = {
                "amount": price["unit_amount"],
                "amount_decimal": price["unit_amount_decimal"],
            }
            item.update(
                price=price,
                plan=price | price["recurring"] | amounts | {"object": "plan"},
                quantity=None if span.meter else span.quantity,
                current_period_start=max(start, begun),
                current_period_end=end,
            )
            items.append(item)
        return sorted(items, key=lambda item: account.order[item["id"]])

    def view(self, account: Account) -> Json:
        subscription = account.objects[self.id]
        status = self.status(account.time_of(self.customer))
        subscription.update(
            discounts=discounts.in_force(account, self.discounts),
            ended_at=self.ended if status in ENDED else None,
            items=embedded(f"/v1/subscription_items?subscription={self.id}", self.items(account)),
            pause_collection=self.pause_collection,
            status=status,
        )
        if self.trial:
            subscription["trial_start"], subscription["trial_end"] = self.trial
        for invoice in account.all(INVOICE, self.id)[-1:]:
            subscription["latest_invoice"] = invoice["id"]
        return subscription

    def tell(self, account: Account) -> None:
        before, after = self.told, feed.snapshot(self.view(account))
        self.told = after
        old, new, prefix = before.get("status"), after["status"], "customer.subscription"
        if old is None:
            feed.announce(account, f"{prefix}.created", after)
        elif new == "canceled" != old:
            feed.announce(account, f"{prefix}.deleted", after)
        else:
            feed.announce_changes(account, f"{prefix}.updated", before, after)
            if (old == "paused") != (new == "paused"):
                feed.announce(account, f"{prefix}.{'resumed' if old == 'paused' else new}", after)

    def terms(self, account: Account, created: int) -> Json:
        own, kind = account.objects[self.id], "subscription_details"
        return {
            "automatic_tax": {"enabled": own.get("automatic_tax", {}).get("enabled", False)},
            "default_tax_rates": own.get("default_tax_rates", []),
            "due_date": created + (own.get("days_until_due") or 0) * DAY,
            "parent": {"type": kind, kind: {"subscription": self.id, "metadata": own["metadata"]}},
        }

    def card(self, account: Account) -> str | None:
        return account.objects[self.id].get("default_payment_method")

    def disable_tax(self, account: Account) -> None:
        disabled = {"enabled": False, "disabled_reason": "requires_location_inputs"}
        account.objects[self.id]["automatic_tax"] = disabled
        self.tell(account)

    def abandon(self, account: Account, reason: str | None = "cancellation_requested") -> None:
        now = account.time_of(self.customer)
        if self.status(now) != "canceled" and not self.abandoned:
            subscription = account.objects[self.id]
            details = (subscription.get("cancellation_details") or {}) | {"reason": reason}
            subscription.update(canceled_at=now, cancellation_details=details)
            subscription.update(cancel_at=None, cancel_at_period_end=False)
        super().abandon(account)
        self.ended = min(self.ended or now, now)

    def give_up(self, account: Account) -> None:
        if self.status(account.time_of(self.customer)) not in ENDED:
            self.abandon(account, "payment_failed")

    def review(self, account: Account) -> None:
        """An incomplete subscription stands or falls with its first invoice."""
        if self.standing == "incomplete":
            status = account.all(INVOICE, self.id)[0]["status"]
            if status == "void" and not self.abandoned:
                self.standing = "incomplete_expired"
                self.abandon(account, None)
            elif status in ("paid", "uncollectible"):
                self.standing = "current"
        if self.standing.startswith("incomplete"):
            self.tell(account)
        else:
            super().review(account)

    def pause(self, account: Account, why: str) -> None:
        self.paused_at, self.next_end = account.time_of(self.customer), None
        paused = {"type": "subscription", "subscription": {"type": why}}
        details = {"paused": paused | {"transitioned_at": self.paused_at}}
        account.objects[self.id]["status_details"] = details

    def turn(self, account: Account, end: int) -> None:
        if self.ended == end:
            self.stop_collecting(account)
        elif self.trial and self.trial[1] == end:
            self.restarted = end
            card = payment_methods.chosen(account, self.customer, self.card(account))
            settings = account.objects[self.id]["trial_settings"]["end_behavior"]
            if not card and not self.sends_invoices:
                if settings["missing_payment_method"] == "cancel":
                    return self.abandon(account, None)
                if settings["missing_payment_method"] == "pause":
                    return self.pause(account, "trial_end_without_payment_method")
        return super().turn(account, end)

    def lines(self, account: Account, start: int, end: int) -> list[Line]:
        lines, goes_on = [], self.ended is None or self.ended > end
        for span in self.spans:
            since, until = max(start, span.start), min(end, span.end or end, self.ended or end)
            if span.meter and since < until and not self.in_trial(start):
                events = account.usage.counted(self.customer, since, until)
                formula = account.objects[span.meter]["default_aggregation"]["formula"]
                used = aggregate(formula, [each for each in events if each.meter == span.meter])
                fields = self._line(account, span, used, (since, until), Fraction(1))
                lines.append(Line(fields, frozenset({"metered", span.price["id"]})))
            elif not span.meter and goes_on and span.start < end <= (span.end or end):
                lines.append(self.fee(account, span, *self.share_from(end)))
        return lines

    def fee(self, account: Account, span: Span, share: Fraction, period: tuple[int, int]) -> Line:
        return Line(self._line(account, span, span.quantity, period, share))

    def fees(self, account: Account, share: Fraction, period: tuple[int, int]) -> list[Line]:
        licensed = [span for span in self.current if not span.meter] if share else []
        return [self.fee(account, span, share, period) for span in licensed]

    def _line(
        self,
        account: Account,
        span: Span,
        quantity: Quantity,
        period: tuple[int, int],
        share: Fraction,
    ) -> Json:
        price = span.price
        parent = {"subscription": self.id, "subscription_item": span.item, "proration": share != 1}
        fields = line(
            prices.tariff(price),
            quantity,
            period,
            account.objects[price["product"]]["name"],
            ("price_details", {"price": price["id"], "product": price["product"]}),
            ("subscription_item_details", parent),
            share,
        )
        return fields | {"subscription": self.id}
