"""Usage against the ledger: Analytics Engine against readings, and those against charges."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from decimal import Decimal
from itertools import pairwise

from reporter.periods import DAY, MINUTE
from reporter.rating.deals import listed
from reporter.rating.parts import Parts
from reporter.sources.analytics import RETENTION
from tollbook.books import figures
from tollbook.books.figures import ZERO
from tollbook.books.period import Period, date, minute
from tollbook.books.piles import Pile
from tollbook.books.reconcile import readings
from tollbook.books.reconcile.differences import Differences, worth
from tollbook.books.reconcile.readings import Group, Logged, Sums
from tollbook.books.records import Records
from tollbook.catalog.model import Item
from tollbook.render.document import count

# Analytics Engine adds up floats, in whatever order it likes.
_SLACK, _PRECISION = Decimal("0.0001"), Decimal("1e-13")

Priced = list[tuple[Item, Decimal]]


class UsageCheck:
    def __init__(
        self, records: Records, period: Period, out: Differences, payer: Callable[[str], str]
    ) -> None:
        self.notes: list[str] = []
        self._records = records
        self._period = period
        self._out = out
        self._payer = payer
        self._fresh = readings.Fresh(records, period.start)
        self._items: dict[tuple[str, str, str], Item] = {}
        # Organization, provider, model and measure -> units charged, less those that were read.
        self._surplus: dict[tuple[str, str, str, str], Decimal] = defaultdict(Decimal)

    def run(self, piles: Iterable[Pile]) -> None:
        records, period = self._records, self._period
        step = records.settings["interval_minutes"] * MINUTE
        began = records.settings["start_at"] or records.history.times[0] // step * step
        (state,) = records.query(
            """SELECT (SELECT 0 + value FROM state WHERE key = 'cursor') AS cursor,
               (SELECT min(start) FROM windows WHERE due_at IS NOT NULL) AS due,
               (SELECT min(start) FROM windows) AS first"""
        )
        began = min(began, state["first"] or began)
        # From here on the reporter has yet to read, or to read again.
        frontier = min(state["cursor"] or began, state["due"] or records.now)
        kept = (records.now - RETENTION) // DAY * DAY + DAY
        written = self._fresh.written()
        self._describe(began, kept, state["cursor"], written)
        start, end = max(period.start, began // step * step), records.now + 1
        spans, reach = self._spans(step), records.reach(period)
        cuts = {
            start,
            min(end, reach),
            frontier,
            *range(period.start, reach, DAY),
            *(at for each in records.history.plans.values() for at in each.times),
        }
        for span in pairwise(
            sorted(moment for moment in cuts if start <= moment <= min(end, reach))
        ):
            within = {
                name: [
                    (max(a, span[0]), min(b, span[1]))
                    for a, b in own
                    if a < span[1] and span[0] < b
                ]
                for name, own in spans.items()
            }
            left_out = {name for name, own in within.items() if own != [span]}
            chosen = None if span[0] < period.end else spans.keys() - left_out
            fresh = written, span[0] >= kept, span[0] < frontier
            self._check(span, chosen, left_out, *fresh)
            # Where its period begins or ends within the day, an organization is read alone.
            for name in sorted(left_out):
                for part in within[name]:
                    self._check(part, {name}, set(), *fresh)
        self._match(piles)

    def _describe(self, began: int, kept: int, cursor: int | None, written: bool) -> None:
        period = self._period
        if period.start < began:
            self.notes.append(f"Billing began at {minute(began)}. Earlier usage is left out.")
        if max(period.start, began) < kept:
            lost = "this period" if period.end <= kept else f"the days before {date(kept)}"
            self.notes.append(
                f"Analytics Engine keeps three months, so it no longer holds {lost}. "
                "The usage that the ledger read at the time stands in for it."
            )
        if not written:
            dataset = self._records.settings["dataset"]
            self.notes.append(f"Analytics Engine has no dataset {dataset!r}.")
        if (cursor or began) < period.end:
            self.notes.append(f"The reporter has read up to {minute(cursor or began)}.")

    def _account_for(self, group: Group, moment: int) -> None:
        logged, left = group.logged, group.unbilled
        if group.reason is None or left is not None:
            for item, units in self._priced(logged, group.sums, moment, less=left) or ():
                self._count(logged.organization, item, -units)
        if group.reason is not None:
            priced = self._priced(logged, group.sums, moment, only=left)
            cause = {"new": "not_read", "waived": "written_off"}.get(group.reason, "held")
            amount = _value(priced)
            self._out.add(
                self._place(logged, moment),
                cause,
                None if amount is None else -amount,
                group.reason if cause == "held" else "",
            )

    def _spans(self, step: int) -> dict[str, list[tuple[int, int]]]:
        """`Records.spans`, by whole windows: each belongs to the period that holds its start."""
        records, period = self._records, self._period
        if not (spans := records.spans(period)):
            return spans
        sql = f"SELECT start FROM windows WHERE start >= ? AND start % {step}"
        cuts = [row["start"] for row in records.query(sql, period.start)]

        def snapped(moment: int) -> int:
            return min([-(-moment // step) * step, *(cut for cut in cuts if cut >= moment)])

        return {name: [(snapped(a), snapped(b)) for a, b in own] for name, own in spans.items()}

    def _check(
        self,
        span: tuple[int, int],
        chosen: set[str] | None,
        left_out: set[str],
        written: bool,
        kept: bool,
        settled: bool,
    ) -> None:
        """For the chosen organizations, or for all but those that are left out."""
        if chosen == set() or span[0] >= span[1]:
            return
        alone = min(chosen) if chosen and len(chosen) == 1 else None

        def wanted(logged: Logged) -> bool:
            return logged.organization in chosen if chosen else logged.organization not in left_out

        groups = [g for g in readings.stored(self._records, *span, alone) if wanted(g.logged)]
        for group in groups:
            self._account_for(group, span[0])
        if kept:
            expected = {group.logged.organization for group in groups}
            fresh, sampled = self._fresh.read(*span, expected, alone) if written else ({}, set())
            fresh = {logged: sums for logged, sums in fresh.items() if wanted(logged)}
            self._compare(span, groups, fresh, sampled, settled=settled)

    def _compare(
        self,
        span: tuple[int, int],
        groups: list[Group],
        fresh: dict[Logged, Sums],
        sampled: set[str],
        *,
        settled: bool,
    ) -> None:
        by_name: dict[Logged, list[Sums]] = defaultdict(list)
        for group in groups:
            by_name[group.logged].append(group.sums)
        points: Counter[str] = Counter()
        for logged, sums in fresh.items():
            points[logged.organization] += sums.points
        for group in groups:
            points[group.logged.organization] -= group.sums.points
        for logged in sorted({*fresh, *by_name}):
            read = readings.combined(by_name[logged], self._fresh.basis)
            now = fresh.get(logged, Sums(read.basis))
            if _same(now, read):
                continue
            before, after = (_value(self._priced(logged, sums, span[0])) for sums in (now, read))
            amount = None if before is None or after is None else after - before
            more = now.requests >= read.requests and (amount is None or amount <= 0)
            if more and not settled:
                cause = "not_read"
            elif logged.organization in sampled and points[logged.organization] <= 0:
                cause = "sampling"
            else:
                cause = "never_read" if more else "not_in_analytics"
            detail = f"{date(span[0])}: {count(now.requests, 'request')}, {read.requests:,} read"
            self._out.add(self._place(logged, span[0]), cause, amount, detail)

    def _match(self, piles: Iterable[Pile]) -> None:
        """Every unit that was read and priced is in exactly one charge."""
        moved = set()
        for pile in piles:
            if pile.used_here and not (pile.method or pile.tops_up):
                self._count(pile.organization, pile.item, Decimal(pile.quantity))
                if listed(pile.catalog) != self._records.version_at(pile.first_window, pile.plan):
                    moved.add(pile.organization)
        # A later catalog may bill the same units under other items, such as split for blended.
        net: dict[tuple[str, str, str], Decimal] = defaultdict(Decimal)
        for key, units in self._surplus.items():
            net[*key[:2], self._items[key[1:]].unit] += units
        for key, units in self._surplus.items():
            item = self._items[key[1:]]
            regrouped = key[0] in moved and abs(net[*key[:2], item.unit]) < 2
            # A fraction of a unit is carried from one charge to the next.
            if abs(units) > 1 and not regrouped:
                place = self._payer(key[0]), item.provider, item.model
                detail = f"{figures.quantity(abs(round(units)), item.unit)} too "
                detail += "many" if units > 0 else "few"
                self._out.add(place, "ledger_quantity", units * worth(item), detail)

    def _count(self, organization: str, item: Item, units: Decimal) -> None:
        self._items[item.provider, item.model, item.measure] = item
        self._surplus[organization, item.provider, item.model, item.measure] += units

    def _place(self, logged: Logged, moment: int) -> tuple[str, str, str]:
        name = readings.model(self._records, logged, moment)
        return self._payer(logged.organization), logged.provider, name

    def _priced(
        self,
        logged: Logged,
        sums: Sums,
        moment: int,
        less: Parts | None = None,
        only: Parts | None = None,
    ) -> Priced | None:
        """The units for each item. None if no catalog can price any of the usage."""
        if not (sums.requests or sums.quantities):
            return []
        records = self._records
        outcome = readings.priced(records, logged, sums, moment, only)
        priced = [
            (
                records.items(each.catalog)[logged.provider, each.model, each.item["measure"]],
                sum((n - (less or {}).get(name, ZERO) for name, n in each.parts.items()), ZERO),
            )
            for each in outcome.priced
        ]
        return priced if priced or not outcome.held else None


def _value(priced: Priced | None) -> Decimal | None:
    return None if priced is None else sum((worth(item) * n for item, n in priced), ZERO)


def _same(one: Sums, other: Sums) -> bool:
    pairs = (
        (one.quantities.get(name, ZERO), other.quantities.get(name, ZERO))
        for name in one.basis & other.basis
    )
    close = (a == b or abs(a - b) <= _SLACK + _PRECISION * max(a, b) for a, b in pairs)
    return one.requests == other.requests and all(close)
