"""What a v1 subscription owes: metered prices in arrears, licensed prices in advance."""

from dataclasses import dataclass, field
from fractions import Fraction

from tollbook.sandbox.stripe import prices
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.invoices import Line, line
from tollbook.sandbox.stripe.refusal import Json
from tollbook.sandbox.stripe.schedules import Schedule
from tollbook.sandbox.stripe.usage import Quantity, aggregate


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

    def parent(self, account: Account) -> tuple[str, Json]:
        metadata = account.objects[self.id]["metadata"]
        return "subscription_details", {"subscription": self.id, "metadata": metadata}

    def abandon(self, account: Account) -> None:
        super().abandon(account)
        now = account.time_of(self.customer)
        self.ended = min(self.ended or now, now)

    def lines(self, account: Account, start: int, end: int) -> list[Line]:
        lines, goes_on = [], self.ended is None or self.ended > end
        for span in self.spans:
            since, until = max(start, span.start), min(end, span.end or end, self.ended or end)
            if span.meter and since < until:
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
