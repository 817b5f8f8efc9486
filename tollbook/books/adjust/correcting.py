"""Corrections as facts: each changes what is due, and the reporter's rules say how it is sent."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from reporter.charging.book import Fact, identifier
from reporter.charging.routing import MAX_VALUE
from reporter.database import Row
from reporter.delivery.sending import SAFE_TO_REPEAT
from reporter.ledger.rows import Charge, Reading, Status, numbers, shard, stored
from reporter.periods import MINUTE
from reporter.rating.amounts import COST_PLACES, text, whole
from reporter.rating.deals import MINIMUM
from tollbook.books.adjust.selection import Request, Selection, charge_of
from tollbook.books.adjust.work import Work
from tollbook.books.figures import ZERO
from tollbook.books.period import minute
from tollbook.books.standing import UNBILLED
from tollbook.errors import TollbookError

# With these reasons the usage did not happen, so the provider's cost is corrected too.
_UNUSED = ("duplicate", "metering_error")
# In the `parts` of an adjustment that is money: how many of the charge's units it pays for.
_DISCOUNTED = "discounted"


@dataclass(frozen=True)
class Step:
    row: Charge
    unit: str = ""
    waived: Reading | None = None


class Corrector:
    """It posts to its `book`, which the caller commits, or drops after a preview."""

    def __init__(self, work: Work, request: Request) -> None:
        self._work = work
        self._records = work.records
        self._request = request
        self.book = work.book()
        self._money: dict[tuple[str, int], Decimal] = defaultdict(Decimal)

    def steps(self, chosen: Selection) -> Iterator[list[Step]]:
        """For each chosen row, what has to be written together."""
        self._work.do(self.book.load(charge_of(row) for row, _ in chosen.charges))
        for reading in chosen.readings:
            yield [self._write_off_reading(reading)]
        for row, earlier in chosen.charges:
            correct = self._write_off if row["status"] == Status.HELD else self._correct
            yield list(correct(row, [charge_of(each) for each in earlier]))
        for count, row in {
            self.book.count(charge_of(row)): row for row, _ in chosen.charges
        }.items():
            # With tiers, what is left can be worth less than the shares that were taken off it.
            if (excess := math.ceil(-self.book.tallies[count].due())) > 0:
                name = identifier("excess", *count, self._records.now, excess)
                undone = self._row(charge_of(row), name)._replace(
                    parts=stored({"excess": Decimal(excess)})
                )
                yield [self._send(self.book.rate(self._fact(undone, money=excess)), row)]
        yield [Step(row) for row in self.book.top_up()]

    def _row(self, source: Charge, name: str, method: str | None = None) -> Charge:
        """An adjustment of this charge that is worth nothing yet."""
        return source._replace(
            identifier=name,
            kind="adjustment",
            period=self.book.period(source.customer, source.used_at).start,
            priced_at=source.rated_at,
            parts="{}",
            cost="0",
            cost_e4=0,
            created_at=self._records.now,
            quantity=0,
            value=0,
            amount="0",
            amount_e4=0,
            reason=None,
            replaces=None,
            generation=0,
            adjusts=source.identifier,
            method=method,
            reason_code=self._request.reason,
            note=self._request.note,
        )

    def _fact(self, row: Charge, quantity: int = 0, money: int = 0) -> Fact:
        item = self._records.catalog(row.catalog).item(row.provider, row.model, row.measure)
        return Fact(row, item, Decimal(quantity), Decimal(money))

    def _write_off_reading(self, found: Row) -> Step:
        reading = Reading._make(found[name] for name in Reading._fields)
        row = Charge(
            identifier=identifier("write_off", reading.id),
            kind="adjustment",
            reading=reading.id,
            organization=reading.organization,
            customer="",
            shard=shard(""),
            provider=reading.provider,
            model=reading.model,
            measure="",
            meter_value="",
            window_start=reading.window_start,
            window_end=reading.window_end,
            period=None,
            priced_at=None,
            catalog="",
            parts="{}",
            unit_amount="0",
            cost="0",
            cost_e4=0,
            created_at=self._records.now,
            timestamp=reading.window_start,
            status=Status.WAIVED,
            adjusts=reading.id,
            method="write_off",
            reason_code=self._request.reason,
            note=self._request.note,
        )
        self.book.write(row)
        return Step(row, waived=reading._replace(reason="waived"))

    def _write_off(self, found: Row, earlier: list[Charge]) -> Iterator[Step]:
        charge, request, book = charge_of(found), self._request, self.book
        if request.quantity or request.percent != 100 or earlier:
            raise TollbookError(
                f"{charge.identifier} is held, so Stripe never counted it: it can be written off "
                "only as a whole, and only if it has no other adjustment."
            )
        book.move(charge, Status.WAIVED, None, charge.method)
        row = self._row(charge, identifier("write_off", charge.identifier), "write_off")
        book.write(row := row._replace(status=Status.WAIVED))
        yield Step(row)
        # With tiers, the other units may now come to more or less than was sent for them.
        rest = self._row(charge, identifier("tiers", charge.identifier))
        money = int(Decimal(charge.amount)) if charge.method and charge.parts != "{}" else 0
        rest = book.rate(self._fact(rest, -charge.quantity, -money), Decimal(charge.amount))
        if rest.amount != "0":
            value = rest.value if self._work.run.prepriced else 0
            yield self._send(rest._replace(quantity=0, value=value), found)

    def _correct(self, found: Row, earlier: list[Charge]) -> Iterator[Step]:
        """What leaves the charge where it was asked to be, if it is not there yet."""
        charge, request = charge_of(found), self._request
        left = charge.quantity + sum(row.quantity for row in earlier)
        discounts = [row for row in earlier if row.parts != "{}"]
        discounted = sum((numbers(row.parts).get(_DISCOUNTED, ZERO) for row in discounts), ZERO)
        lineage = charge.reading, charge.measure, *sorted(row.identifier for row in earlier)
        if charge.catalog == MINIMUM and request.quantity is not None:
            raise TollbookError(f"{charge.identifier} tops up to a minimum: use --percent.")
        if request.quantity is None and (request.percent != 100 or charge.catalog == MINIMUM):
            # A share is money. Taking units away would save whatever the last tier charges, and
            # a minimum would be topped up again.
            units = left - discounted - charge.quantity * (100 - request.percent) / 100
            if units * charge.quantity > 0:
                row = self._row(charge, identifier("discount", *lineage, request.percent))
                yield self._discount(row, found, units, -self._worth(charge, units))
            return
        brought_along = charge.quantity < 0 and charge.identifier not in request.identifiers
        target = 0 if brought_along else request.quantity or 0
        if target > MAX_VALUE:
            raise TollbookError(f"--quantity {target} is more than one meter event can carry.")
        if discounted:
            given = sum(int(Decimal(row.amount)) for row in discounts)
            given = max(given, int(self.book.tallies[self.book.count(charge)].adjusted))
            row = self._row(charge, identifier("discount", *lineage))
            yield self._discount(row, found, -discounted, -given)
        if change := target - left:
            row = self._row(charge, identifier("adjustment", *lineage, target))
            if request.reason in _UNUSED and charge.quantity:
                cost = (Decimal(charge.cost) * change / charge.quantity).quantize(COST_PLACES)
                row = row._replace(cost=text(cost), cost_e4=round(cost * 10_000))
            row = self.book.rate(self._fact(row, quantity=change))
            yield self._send(row, found, whole=not earlier and not target)

    def _worth(self, charge: Charge, units: Decimal) -> int:
        """At the mean price of the units that were priced with it, in whole minor units."""
        count = self.book.count(charge)
        tally = self.book.tallies[count]
        span = self.book.span(charge)
        quantity = whole(tally.spans[span][1])
        before = self._money[own := (count.customer, count.period)]
        self._money[own] += tally.rated()[span] * units / quantity if quantity else ZERO
        # From the running total, so that rounding does not add up over many rows.
        return whole(self._money[own]) - whole(before)

    def _discount(self, row: Charge, source: Row, units: Decimal, money: int) -> Step:
        row = row._replace(parts=stored({_DISCOUNTED: units}))
        return self._send(self.book.rate(self._fact(row, money=money)), source)

    def _send(self, row: Charge, source: Row, *, whole: bool = False) -> Step:
        records, run, name = self._records, self._work.run, source["identifier"]
        end = self.book.period(row.customer, row.used_at).until
        billed_until = self.book.period(row.customer, source["timestamp"]).until
        if source["status"] == Status.DOUBT or (
            source["status"] == Status.PENDING and run.closed(billed_until)
        ):
            raise TollbookError(
                f"{name} is still on its way to an invoice ({source['status']}). Let the reporter "
                "finish with it, then run this again."
            )
        if abs(row.value) > MAX_VALUE:
            raise TollbookError(f"The change to {name} is more than one meter event can carry.")
        # An offset needs a run of the reporter, or two, before the invoice closes.
        closes = end + records.settings["grace_minutes"] * MINUTE
        if 0 < closes - records.now <= 2 * records.settings["interval_minutes"] * MINUTE:
            raise TollbookError(
                f"The invoice is closing. Run this again after {minute(closes)} UTC, when it "
                "becomes a credit note."
            )
        row = self.book.router.route(row)
        lowers, method = Decimal(row.amount) < 0, "offset"
        if row.parts != "{}" and not run.prepriced and row.amount != "0":
            # A rate card's events are quantities, so only credit can take money off its invoice.
            in_time = row.status != Status.OWED and records.now < end - MINUTE
            row, method = row._replace(status=Status.OWED), "discount" if in_time and lowers else ""
        elif row.status == Status.HELD or (row.carried and row.parts != "{}"):
            row = row._replace(status=Status.OWED)
        elif row.status == Status.PENDING and whole and self._may_cancel(row, source):
            row, method = row._replace(status=Status.OWED, value=-source["value"]), "cancel"
        if row.status == Status.OWED and method not in ("cancel", "discount"):
            method = "invoice" if Decimal(row.amount) > 0 else "credit_note"
        if row.status == Status.OWED and source["status"] in (Status.OWED, Status.SETTLED):
            row = row._replace(reason=UNBILLED)
        self.book.write(row := row._replace(method=method))
        return Step(row, "" if row.parts != "{}" else records.item(source).unit)

    def _may_cancel(self, row: Charge, source: Row) -> bool:
        """Stripe cancels an event for a day. With tiers, its value may not be what is saved."""
        received = source["doubt_since"] or source["delivered_at"]
        young = received and self._records.now - received < SAFE_TO_REPEAT
        rounding = 1 if self._work.run.prepriced else 0
        same = row.timestamp == source["timestamp"] and abs(row.value + source["value"]) <= rounding
        return bool(source["status"] == Status.SENT and young and same)
