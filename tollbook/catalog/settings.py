"""The settings that may stand in the plan, a provider or a model. The nearest wins."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial

from tollbook.catalog import schema, units
from tollbook.catalog.document import Map, Seq
from tollbook.catalog.faults import Faults, quoted
from tollbook.errors import TollbookError

KEYS = frozenset(
    {"markup", "token_pricing", "blend", "overhead", "input_includes_cached", "other_tokens"}
)


@dataclass(frozen=True)
class Settings:
    currency: str | None  # the plan's; None if it could not be read
    markup: Decimal = Decimal(0)
    split: bool = False
    blend: Decimal | None = None  # the share of input; None for the higher price
    overhead: Mapping[str, units.Price] = field(default_factory=dict)  # by unit
    input_includes_cached: bool = True
    ordinary_tokens: bool = False

    def within(self, scope: Map, faults: Faults) -> "Settings":
        """These settings, with those that `scope` states in their place."""
        if KEYS.isdisjoint(scope):
            return self
        markup = faults.read("markup", scope.at("markup"), units.parse_change)
        pricing, blend = scope.at("token_pricing"), scope.at("blend")
        split = pricing.lower() == "split" if pricing else self.split
        if blend and split:
            faults.add(
                blend.place,
                "blend has no effect under `token_pricing: split`: remove it, or add "
                "`token_pricing: blended` beside it",
            )
        cached, other = scope.at("input_includes_cached"), scope.at("other_tokens")
        return Settings(
            self.currency,
            self.markup if markup is None else markup,
            split,
            faults.read("blend", blend, _blend) if blend else self.blend,
            {**self.overhead, **self.overhead_in(scope, faults)},
            schema.boolean(cached) if cached else self.input_includes_cached,
            other.lower() == "ordinary" if other else self.ordinary_tokens,
        )

    def overhead_in(self, scope: Map, faults: Faults) -> dict[str, units.Price]:
        written = scope.at("overhead")
        prices: dict[str, units.Price] = {}
        for text in written if isinstance(written, Seq) else [written]:
            price = faults.read(
                "overhead", text, partial(units.parse_price, currency=self.currency)
            )
            if price and prices.setdefault(price.per.unit, price) is not price:
                faults.add(text.place, f"overhead: {quoted(text)} repeats a unit: keep only one")
        return prices


def _blend(text: str) -> Decimal | None:
    if text.lower() == "higher":
        return None
    percent, sign, side = text.lower().partition("%")
    if side.strip() in ("input", "output"):
        share = units.parse_percent(percent + sign)
        if 0 <= share <= 1:
            return share if side.strip() == "input" else 1 - share
    raise TollbookError(
        f"{quoted(text)} must be `higher`, or a share up to 100%, as in '80% input'"
    )
