"""Asking Stripe about a period: its invoices, their credit notes, and the meter's totals."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar

import stripe

from providers.client import code, metadata, retrieved
from reporter.credit.packs import DISCOUNT, FOR_ONE_PERIOD
from reporter.periods import DAY
from reporter.rating.credit import Coupon, coupon_of
from reporter.subscriptions import abandoned, subscription_at
from tollbook.books.invoices import CreditNote, Entry, Invoice, Settled, UsageLine
from tollbook.books.modes import WHOLE, Key
from tollbook.books.period import Period, date
from tollbook.books.piles import Own
from tollbook.books.records import Records

T = TypeVar("T")

THREADS = 8
# Stripe keeps an invoice open for 72 hours at most.
LATEST_INVOICE = 7 * DAY
# Metadata. On our credit notes: their mark, and their amount before tax.
BATCH, USAGE = "tollbook_adjustment", "tollbook_usage_amount"
# On whatever settles a period: the period's start, and whose period it is.
PERIOD, PLAN = "tollbook_period", "tollbook_plan"


class Reader:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._stripe = records.deployment.stripe
        self._ids = records.manifest["stripe"]
        self._dimensions = records.mode.dimensions
        self._grants: dict[str, list[Any]] = {}
        self._keys: dict[str, Key | None] = {}

    def invoices(self, named: Period, customer: str | None = None) -> dict[Own, list[Invoice]]:
        """Those that close the periods which begin in this one."""
        params: Any = {
            "created": {"gte": named.start, "lt": self._records.reach(named) + LATEST_INVOICE},
            "limit": 100,
            **({"customer": customer} if customer else {}),
        }
        listed = [
            (raw, period)
            for raw in self._stripe.v1.invoices.list(params).auto_paging_iter()
            for period in self._records.periods(str(raw.customer), named)
            if raw.created < period.end + LATEST_INVOICE
        ]
        found: dict[Own, list[Invoice]] = defaultdict(list)
        with ThreadPoolExecutor(THREADS) as pool:
            invoices = pool.map(lambda each: self._invoice(*each), listed)
            for (_, period), invoice in zip(listed, invoices, strict=True):
                if invoice:
                    found[invoice.customer, period].append(invoice)
        return found

    def pending(self, period: Period, customer: str, *, stranded: bool = False) -> Iterator[str]:
        """The items with usage of the period that wait for an invoice, as after a pause.

        `stranded`: those that wait in vain, since their subscription has ended.
        """
        known = self._records.subscriptions.get(customer, [])
        params: Any = {"customer": customer, "pending": True, "limit": 100}
        with suppress(stripe.InvalidRequestError):  # a deleted customer has none
            for item in self._stripe.v1.invoice_items.list(params).auto_paging_iter():
                pricing = item.to_dict().get("pricing") or {}
                ours = item.period.start in period and self._key(pricing) is not None
                if ours and abandoned(known, item.period.start) == stranded:
                    yield item.id

    def settled(self, period: Period, customer: str) -> Settled:
        params: Any = {"customer": customer, "created": {"gte": period.start}, "limit": 100}
        listing = self._stripe.v1.invoices.list(params).auto_paging_iter()
        every = [raw for raw in listing if raw.status != "void"]
        raws = [raw for raw in every if self.settles(raw) == period.key]
        # Usage that was pending can be on an invoice of any later time.
        late = (raw for raw in every if raw.created >= period.end + LATEST_INVOICE)
        swept = (found for raw in late if (found := self._invoice(raw, period)) and found.lines)
        given = [g for g in self.grants(customer) if self.settles(g) == period.key]
        sizes = [
            (DISCOUNT in metadata(g), g.amount.monetary.value) for g in given if not g.voided_at
        ]
        return Settled(
            (
                *(self._one_off(raw, period) for raw in raws if raw.status != "draft"),
                *(
                    replace(found, total=found.cash, notes=self._own(found.notes, period))
                    for found in swept
                ),
            ),
            tuple(raw.id for raw in raws if raw.status == "draft"),
            sum(size for discount, size in sizes if not discount),
            sum(size for discount, size in sizes if discount),
        )

    def _own(self, notes: Iterable[CreditNote], period: Period) -> tuple[CreditNote, ...]:
        return tuple(note for note in notes if note.period == period.key)

    def marks(self, period: Period) -> dict[str, str]:
        return {PERIOD: str(period.key), PLAN: self._ids["plan_id"]}

    def settles(self, found: Any) -> int | None:
        marks = metadata(found)
        return int(marks[PERIOD]) if marks.get(PLAN) == self._ids["plan_id"] else None

    def grants(self, customer: str) -> list[Any]:
        if customer not in self._grants:
            params: Any = {"customer": customer, "limit": 100}
            try:
                listing = self._stripe.v1.billing.credit_grants.list(params)
                self._grants[customer] = list(listing.auto_paging_iter())
            except stripe.InvalidRequestError as error:
                self._grants[customer] = _if_deleted(error, [])
        return self._grants[customer]

    def counted(self, customer: str, start: int, end: int) -> dict[Key, int]:
        params: Any = {"customer": customer, "start_time": start, "end_time": end, "limit": 100}
        if self._dimensions:
            params["dimension_group_by_keys"] = list(self._dimensions)
        summaries = self._stripe.v1.billing.meters.event_summaries
        totals: dict[Key, int] = defaultdict(int)
        for summary in summaries.list(self._ids["meter_id"], params).auto_paging_iter():
            names = summary.to_dict().get("dimensions") or {}
            key = (names.get("provider", ""), names.get("model", ""))
            totals[key] += round(summary.aggregated_value)
        return {key: total for key, total in totals.items() if total}

    def meters(self, wanted: Iterable[Own]) -> dict[Own, dict[Key, int] | None]:
        """Stripe gives totals for one customer a call, and none for one that was deleted."""

        def totals(own: Own) -> dict[Key, int] | None:
            customer, period = own
            known = self._records.subscriptions.get(customer, [])
            found: Counter[Key] = Counter()
            try:
                for start, end in period.stretches:
                    span = subscription_at(known, start).minutes(start, end)
                    found.update(self.counted(customer, *span) if span[0] < span[1] else {})
                return found
            except stripe.InvalidRequestError as error:
                return _if_deleted(error, None)

        owns = list(wanted)
        with ThreadPoolExecutor(THREADS) as pool:
            return dict(zip(owns, pool.map(totals, owns), strict=True))

    def _invoice(self, raw: Any, period: Period) -> Invoice | None:
        lines = raw.lines.data
        if raw.lines.has_more:
            elsewhere = raw.period_end <= period.start or raw.period_start >= period.end
            if elsewhere and not any(
                line.period.start in period and line.period.end <= raw.created for line in lines
            ):
                return None
            listing = self._stripe.v1.invoices.line_items.list(raw.id, {"limit": 100})
            lines = list(listing.auto_paging_iter())
        usage, billed, extras, ours = [], [], [], False
        every = [each.to_dict() for each in lines]
        for line in every:
            pricing = line.get("pricing") or {}
            start, end = line["period"]["start"], line["period"]["end"]
            key = self._key(pricing)
            # The line that opens a trial is for time to come, and counts no usage.
            if key is not None and start in period and (line["amount"] or end <= raw.created):
                quantity = Decimal(line.get("quantity_decimal") or line.get("quantity") or 0)
                usage.append(
                    UsageLine(key, start, end, round(quantity), line["amount"], line["id"])
                )
                billed.append(line)
            elif line["amount"]:
                parent = (line.get("parent") or {}).get("type")
                fee = key is None and parent != "invoice_item_details"
                label = line.get("description") or "Other charge"
                if fee and start < end:
                    label += f", {date(start)} to {date(end - 1)}"
                extras.append(Entry("fee" if fee else "other", label, line["amount"], start))
                ours |= bool(pricing.get("license_fee_details"))
        closes = raw.period_start in period and raw.period_end > raw.period_start
        if not usage and not (ours and closes):
            return None
        return self._read(raw, period, every, billed, usage, extras)

    def _one_off(self, raw: Any, period: Period) -> Invoice:
        lines = [each.to_dict() for each in raw.lines.data]
        usage = [UsageLine(WHOLE, period.start, period.end, 0, n["amount"], n["id"]) for n in lines]
        return self._read(raw, period, lines, lines, usage, [])

    def _read(
        self,
        raw: Any,
        period: Period,
        lines: list[dict[str, Any]],
        billed: list[dict[str, Any]],
        usage: list[UsageLine],
        extras: list[Entry],
    ) -> Invoice:
        """`billed`: those of the lines that are for our usage."""
        whole = raw.to_dict()
        subtotal = sum(line["amount"] for line in lines)
        discounts = _sum(whole.get("total_discount_amounts"))
        credits = _sum(_credits(whole.get("total_pretax_credit_amounts")))
        discount = sum(_sum(line.get("discount_amounts")) for line in billed)
        itemized = any(line.get("discount_amounts") or line.get("taxes") for line in lines)
        if discounts and not itemized:
            discount = round(Decimal(discounts) * sum(n.amount for n in usage) / subtotal)
        spent = [each for line in billed for each in _credits(line.get("pretax_credit_amounts"))]
        for kind, label, amount in (
            ("other", "Credit spent on other charges", _sum(spent) - credits),
            ("discount", "Discounts", -discounts),
            ("tax", "Tax", raw.total + credits + discounts - subtotal),
        ):
            if amount:
                extras.append(Entry(kind, label, amount))
        noted = raw.pre_payment_credit_notes_amount or raw.post_payment_credit_notes_amount
        return Invoice(
            id=raw.id,
            name=raw.number or raw.id,
            customer=raw.customer,
            status=raw.status,
            lines=tuple(usage),
            extras=tuple(extras),
            discount=discount,
            coupon=self._coupon(raw, billed),
            credits=_sum(spent),
            free=self._free(raw.customer, period, spent) if spent else 0,
            taxed=itemized,
            total=raw.total,
            unpaid=raw.amount_remaining,
            overdue=raw.status == "open" and self._is_overdue(raw),
            notes=self._notes(raw.id, {line.id for line in usage}) if noted else (),
        )

    def _is_overdue(self, raw: Any) -> bool:
        if raw.due_date:
            return bool(raw.due_date < self._records.now)
        return bool(raw.attempt_count or not raw.auto_advance)

    def _coupon(self, raw: Any, billed: list[dict[str, Any]]) -> Coupon | None:
        if not (raw.discounts and billed):
            return None
        params: Any = {"expand": ["discounts"]}
        discounts: Any = self._stripe.v1.invoices.retrieve(raw.id, params).discounts
        retrieve = partial(self._stripe.v1.coupons.retrieve, params={"expand": ["applies_to"]})
        coupons = [retrieved(retrieve, each.source.coupon) for each in discounts]
        product = ((billed[0].get("pricing") or {}).get("price_details") or {}).get("product")
        terms = (each.to_dict() for each in coupons if each)
        return coupon_of(terms, product) if all(coupons) else None

    def _free(self, customer: str, period: Period, spent: list[dict[str, Any]]) -> int:
        if not (grants := self.grants(customer)):
            # A deleted customer's grants cannot be read, but the ledger knows their allowance.
            sql = "SELECT amount FROM allowances WHERE customer = ? AND period_start = ?"
            return min(_sum(spent), _sum(self._records.query(sql, customer, period.key)))
        free = {grant.id for grant in grants if FOR_ONE_PERIOD & metadata(grant).keys()}
        if len(free) in (0, len(grants)):
            return _sum(spent) if free else 0
        params: Any = {"customer": customer, "limit": 100}
        listing = self._stripe.v1.billing.credit_balance_transactions.list(params)
        debits = {each.id for each in listing.auto_paging_iter() if each.credit_grant in free}
        return _sum([each for each in spent if each["credit_balance_transaction"] in debits])

    def _key(self, pricing: dict[str, Any]) -> Key | None:
        """What a line bills, if it bills our meter."""
        if (pricing.get("price_details") or {}).get("price") == self._ids["plan_id"]:
            return WHOLE
        name = (pricing.get("rate_card_rate_details") or {}).get("metered_item")
        if not name or not self._dimensions:
            return None
        if name not in self._keys:
            item = self._stripe.v2.billing.metered_items.retrieve(name)
            names = {each.dimension: each.value for each in item.meter_segment_conditions or ()}
            ours = item.meter == self._ids["meter_id"]
            self._keys[name] = (names.get("provider", ""), names.get("model", "")) if ours else None
        return self._keys[name]

    def _notes(self, invoice: str, ours: set[str]) -> tuple[CreditNote, ...]:
        listing = self._stripe.v1.credit_notes.list({"invoice": invoice, "limit": 100})
        return tuple(
            CreditNote(
                id=note.id,
                name=note.number,
                amount=note.total,
                batch=marks.get(BATCH),
                usage=int(marks.get(USAGE) or self._for_usage(note, ours)),
                period=self.settles(note),
            )
            for note in reversed(list(listing.auto_paging_iter()))
            for marks in [metadata(note)]
            if note.status != "void"
        )

    def _for_usage(self, note: Any, ours: set[str]) -> int:
        """Before tax, and without what it gives back of a fee or of another product."""
        lines = note.lines.data
        if note.lines.has_more:
            listing = self._stripe.v1.credit_notes.line_items.list(note.id, {"limit": 100})
            lines = list(listing.auto_paging_iter())
        named = [(line.to_dict().get("invoice_line_item"), line.amount) for line in lines]
        if not (others := sum(amount for id_, amount in named if id_ and id_ not in ours)):
            return before_tax(note)
        total = sum(amount for _, amount in named)
        return round(Decimal(before_tax(note)) * (total - others) / total) if total else 0


def _if_deleted(error: stripe.InvalidRequestError, otherwise: T) -> T:
    if code(error) != "resource_missing" or error.param != "customer":
        raise error
    return otherwise


def before_tax(note: Any) -> int:
    """What a credit note gives back, after its share of discounts and credit."""
    shares = note.to_dict().get("pretax_credit_amounts")
    return int(note.subtotal - (_sum(shares) if shares else note.discount_amount or 0))


def _sum(parts: Iterable[dict[str, Any]] | None) -> int:
    return sum(part["amount"] for part in parts or ())


def _credits(parts: Iterable[dict[str, Any]] | None) -> list[dict[str, Any]]:
    return [part for part in parts or () if part["type"] == "credit_balance_transaction"]
