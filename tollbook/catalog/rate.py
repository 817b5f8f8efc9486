"""The price of one measure in a rate file: flat, in tiers or by the package."""

from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Literal

from tollbook.catalog import units
from tollbook.catalog.document import Map, Seq
from tollbook.catalog.faults import Faults, Text, quoted
from tollbook.catalog.model import Place
from tollbook.catalog.units import Price, Quantity

_FORMS = ("price", "graduated", "volume", "package")


@dataclass(frozen=True)
class Rate:
    price: Price  # with tiers, the last that is not free
    place: Place
    since: datetime | None
    cost: Price | None = None
    tiers: tuple[tuple[Quantity | None, Price], ...] = ()
    tiering: Literal["graduated", "volume"] | None = None
    package: bool = False
    block: int | None = None

    @property
    def unit(self) -> str:
        return self.price.per.unit

    @property
    def flat(self) -> bool:
        return not self.tiers and not self.package

    def scaled(self, factor: Decimal, place: Place) -> "Rate":
        def times(price: Price) -> Price:
            return Price(price.amount * factor, price.per)

        return replace(
            self,
            price=times(self.price),
            place=place,
            cost=self.cost and times(self.cost),
            tiers=tuple((up_to, times(price)) for up_to, price in self.tiers),
        )


@dataclass(frozen=True)
class RateReader:
    currency: str | None
    since: datetime | None
    faults: Faults

    def read(self, key: Text, node: Text | Map | None, unit: str | None) -> Rate | None:
        """The rate, or None if it is faulty. A feature has no `unit` until its price names one."""
        if not isinstance(node, Map):
            self.faults.read(key, node, partial(units.check_side, key))
            price = self._price(key, node, unit)
            return Rate(price, node.place, self.since) if price and node else None
        before = len(self.faults)
        forms = [form for form in _FORMS if node.at(form) is not None]
        if len(forms) != 1:
            if forms or not node.damaged:
                self.faults.add(key.place, f"{key} needs exactly one of {', '.join(_FORMS)}")
            return None
        form, written = forms[0], node[forms[0]]
        tiers = self._tiers(written, unit) if isinstance(written, Seq) else ()
        if isinstance(written, Seq):
            paid = [price for _, price in tiers if price.amount] or [price for _, price in tiers]
            price = paid[-1] if paid else None
        else:
            price = self._price(form, written, unit)
        cost = self._price("cost", node.at("cost"), price.per.unit if price else unit)
        block = self._block(node.at("block"), unit)
        if price is None or node.damaged or len(self.faults) > before:
            return None
        tiering: Literal["graduated", "volume"] = "volume" if form == "volume" else "graduated"
        return Rate(
            price,
            written.place,
            self.since,
            cost,
            tiers,
            tiering if tiers else None,
            form == "package",
            block,
        )

    def _price(self, key: str, text: Text | None, unit: str | None) -> Price | None:
        parse = partial(units.parse_price, unit=unit, currency=self.currency)
        return self.faults.read(key, text, parse)

    def _block(self, text: Text | None, unit: str | None) -> int | None:
        if text and unit != "millisecond":
            self.faults.add(
                text.place,
                "block applies only to `audio` and `compute`; to round up a period's total, "
                "use `package`",
            )
            return None
        block = self.faults.read("block", text, partial(units.parse_quantity, unit=unit))
        return block.size if block else None

    def _tiers(self, entries: Seq, unit: str | None) -> tuple[tuple[Quantity | None, Price], ...]:
        tiers: list[tuple[Quantity | None, Price]] = []
        reached = 0
        for index, entry in enumerate(entries):
            if entry is None:
                continue
            bound, last = entry.at("up_to"), index == len(entries) - 1
            up_to = self.faults.read(
                "up_to", bound, partial(units.parse_quantity, unit=unit, bare=True)
            )
            unit = up_to.unit if up_to else unit
            if last and bound:
                self.faults.add(bound.place, "the last tier has no end: remove its `up_to`")
            elif not last and not bound and not entry.damaged:
                self.faults.add(entry.place, "every tier but the last needs `up_to:`")
            elif up_to and up_to.size <= reached:
                self.faults.add(
                    bound.place, f"up_to: {quoted(bound)} must be above the tier before it"
                )
            reached = up_to.size if up_to else reached
            if price := self._price("price", entry.at("price"), unit):
                tiers.append((up_to, price))
        return tuple(tiers)
