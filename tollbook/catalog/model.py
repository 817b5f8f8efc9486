"""The compiled catalog: exact prices, as they stand at one moment.

Money is `Decimal` in minor units (cents). A quantity counts single units: tokens, milliseconds,
characters, requests or counted units.

A model's usage is cut into disjoint *parts*, and each part is billed by at most one item. A part
is a kind from `reporter.rating.kinds`, a count or `requests`. Its name goes on with `_long` or
`_long2` above a context threshold, and with `@<variant>` where a variant has its own price.
`<part>+<feature>` is an add-on, such as `audio+diarization`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Literal

from reporter.rating.kinds import Part

Billing = Literal["rate_card", "prepriced"]
Interval = Literal["day", "week", "month", "year"]


@dataclass(frozen=True)
class Place:
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


@dataclass(frozen=True)
class Tier:
    up_to: int | None  # inclusive; None on the last tier
    unit_amount: Decimal


@dataclass(frozen=True)
class Written:
    """A price as its file has it: in major units of the file's currency, before any markup."""

    amount: Decimal  # of a tiered price, the last tier that is not free
    per: int  # single units
    per_label: str
    unit: str
    place: Place
    plain: bool = True  # False with tiers, a package or a separate `cost`
    since: datetime | None = None  # the date under `from` that set it


@dataclass(frozen=True)
class Item:
    """One price for one measure of one model: one metered item, and one line on an invoice."""

    provider: str
    model: str
    measure: str
    meter_value: str  # the `model` dimension of its meter events
    name: str  # the invoice line
    unit: str  # "token", "millisecond", "character", "request" or "unit"
    unit_amount: Decimal  # per unit; per package if `package` is set; the first tier's if tiered
    costs: Mapping[str, Decimal]  # each part this item bills -> the provider's price per unit
    display: str  # the selling price in the YAML's own unit: "$0.60 per 1M tokens"
    per: Decimal  # how many units the YAML's price is quoted for
    per_label: str  # "1M tokens"
    place: Place
    tiers: tuple[Tier, ...] = ()
    tiering: Literal["graduated", "volume"] | None = None
    package: int | None = None  # units in a package; a period's total is rounded up to packages
    blend: Decimal | None = None  # the share of input in a weighted blend
    # Of a blended item: each part -> its unit amount if the tokens were split instead.
    unblended: Mapping[str, Decimal] = field(default_factory=dict)


@dataclass(frozen=True)
class Model:
    provider: str
    id: str
    name: str
    aliases: tuple[str, ...]
    items: tuple[Item, ...]
    place: Place
    input_includes_cached: bool = True  # whether the logged input count holds the cached tokens
    long_context_above: int | None = None  # input tokens in one request, cached ones included
    blocks: Mapping[str, int] = field(default_factory=dict)  # part -> ms each request rounds up to
    currency: str | None = None  # of the written prices; None in a catalog read from a manifest
    # "input", "input_long", "features.diarization" -> the price in force
    written: Mapping[str, Written] = field(default_factory=dict)
    longer_context_above: tuple[int, ...] = ()  # the thresholds after the first
    variants: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # -> parts it reprices
    ordinary_tokens: bool = False  # premium tokens with no price are billed, and not held
    percentages: Mapping[str, Decimal] = field(default_factory=dict)  # variants written as one

    @property
    def thresholds(self) -> tuple[int, ...]:
        first = self.long_context_above
        return () if first is None else (first, *self.longer_context_above)

    @cached_property
    def priced(self) -> set[str]:
        """The kinds and counts that have a price of their own."""
        return {Part.of(part).kind for item in self.items for part in item.costs}

    @cached_property
    def counts(self) -> set[str]:
        return {name for name in self.priced if Part(name).counted}


@dataclass(frozen=True)
class Budgets:
    default: Decimal | None = None  # spend per period, for organizations not named
    organizations: Mapping[str, Decimal] = field(default_factory=dict)
    block_without_credit: bool = False
    low_balance: Decimal | None = None  # a balance that falls below it raises an alert


@dataclass(frozen=True)
class Pack:
    """Prepaid credit that is for sale, in whole minor units."""

    price: Decimal
    credit: Decimal
    expires: str | None = None  # after it is paid: "12 months"


@dataclass(frozen=True)
class Deal:
    """One customer's terms."""

    discount: Decimal = Decimal(0)  # the share that comes off its usage
    minimum: Decimal = Decimal(0)  # the least that a period's usage comes to


@dataclass(frozen=True)
class Override:
    """A reviewed exception to the guards, for one change to one model."""

    provider: str  # empty, like `model`, when the override names no model
    model: str
    change: str  # names that one change; the guard's message prints it
    reason: str
    place: Place


@dataclass(frozen=True)
class Guards:
    max_change: Decimal = Decimal("0.5")  # as a fraction of the old price
    max_removed_models: int = 5
    recent_usage_days: int = 30
    # Each of `terms.QUOTED` -> its lowest and highest unit amount
    plausible: Mapping[str, tuple[Decimal, Decimal]] = field(default_factory=dict)
    overrides: tuple[Override, ...] = ()


@dataclass(frozen=True)
class Plan:
    event_name: str
    meter_name: str
    key: str
    display_name: str
    currency: str  # lower case
    minor_digits: int  # 2 for usd, 0 for jpy
    interval: Interval
    billing: Billing = "rate_card"
    fee: Decimal = Decimal(0)  # fixed, per period, in whole minor units
    allowance: Decimal = Decimal(0)  # free usage per period, in whole minor units
    budgets: Budgets = Budgets()
    guards: Guards = Guards()
    exchange_rates: Mapping[str, Decimal] = field(default_factory=dict)  # as written in the plan
    packs: Mapping[str, Pack] = field(default_factory=dict)
    customers: Mapping[str, Deal] = field(default_factory=dict)  # by organization
    name: str = ""  # under `plans`; empty for the default plan
    markup: Decimal | None = None  # a named plan's own
    limits: Mapping[str, str] = field(default_factory=dict)  # for the gateway, as text


@dataclass(frozen=True)
class Catalog:
    plan: Plan
    models: tuple[Model, ...]  # sorted by provider and id
    at: datetime  # dated prices are resolved for this moment
    upcoming: tuple[datetime, ...] = ()  # later moments at which a dated price starts, in order
    notes: tuple[str, ...] = ()  # what the billing mode can only approximate
    plans: Mapping[str, "Catalog"] = field(default_factory=dict)  # as each named plan has it

    def of(self, plan: str) -> "Catalog":
        return self.plans.get(plan, self)

    def plan_named(self, text: str) -> str | None:
        """The name of the plan that a user means, if there is one. The default goes by its key."""
        name = text.strip().lower()
        if not self.plans or name in ("", self.plan.key.lower()):
            return ""
        return name if name in self.plans else None

    def find(self, provider: str, name: str) -> Model | None:
        """The model with exactly this id or alias."""
        return self._names.get((provider, name))

    @cached_property
    def _names(self) -> dict[tuple[str, str], Model]:
        return {(m.provider, name): m for m in self.models for name in (m.id, *m.aliases)}

    @property
    def items(self) -> tuple[Item, ...]:
        return tuple(item for model in self.models for item in model.items)
