"""plan.yaml."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from typing import cast

from tollbook.catalog import money, pack_file, plans_file, schema, units
from tollbook.catalog.document import Map
from tollbook.catalog.faults import Faults, quoted
from tollbook.catalog.model import Billing, Budgets, Guards, Interval, Override, Place, Plan
from tollbook.catalog.settings import Settings
from tollbook.errors import TollbookError


@dataclass(frozen=True)
class PlanFile:
    plan: Plan
    settings: Settings
    exchange_rates: Mapping[str, Decimal]
    place: Place
    plans: Mapping[str, Plan]


def read(root: Map, faults: Faults) -> PlanFile:
    """The plan, with stand-ins for what is faulty, so that the other files can be checked."""
    meter, plan = root.section("meter"), root.section("plan")
    stated = faults.read("currency", plan.at("currency"), units.parse_currency)
    currency = stated or "usd"

    def name(section: Map, key: str) -> str:
        return faults.read(key, section.at(key), units.parse_label) or ""

    def amount(section: Map, key: str) -> Decimal | None:
        parse = partial(money.parse_amount, currency=currency)
        return faults.read(key, section.at(key), parse) if stated else None

    budgets = root.section("budgets")
    named = budgets.section("organizations")
    block = budgets.at("block_without_credit")
    event_name, key = name(meter, "event_name"), name(plan, "key")
    compiled = Plan(
        event_name=event_name,
        meter_name=name(meter, "display_name") or event_name,
        key=key,
        display_name=name(plan, "display_name") or key,
        currency=currency,
        minor_digits=money.minor_digits(currency),
        interval=cast(Interval, (plan.at("interval") or "month").lower()),
        billing=cast(Billing, (root.at("billing") or "rate_card").lower()),
        fee=amount(plan, "fee") or Decimal(0),
        allowance=amount(plan, "allowance") or Decimal(0),
        budgets=Budgets(
            amount(budgets, "default"),
            {str(org): amount(named, org) or Decimal(0) for org in sorted(named)},
            bool(block) and schema.boolean(block),
            amount(budgets, "low_balance"),
        ),
        guards=_guards(root.section("guards"), stated, faults),
    )
    if compiled.budgets.low_balance == 0:
        rule = "no balance is below zero: for credit that is used up, write the smallest amount"
        faults.add(budgets["low_balance"].place, f"low_balance: {rule}")
    rates = {
        faults.read("exchange_rates", code, units.parse_currency) or "": (
            faults.read(code, rate, _exchange_rate) or Decimal(1)
        )
        for code, rate in root.section("exchange_rates").items()
    }
    settings = Settings(stated).within(root, faults)
    packs = pack_file.read(root.section("packs"), compiled.interval, amount, faults)
    deals = plans_file.customers(root.section("customers"), compiled.billing, amount, faults)
    compiled = replace(compiled, exchange_rates=rates, packs=packs, customers=deals)
    plans = plans_file.plans(root.section("plans"), compiled, amount, faults)
    return PlanFile(compiled, settings, {**rates, currency: Decimal(1)}, root.place, plans)


def _exchange_rate(text: str) -> Decimal:
    if rate := money.parse_number(text):
        return rate
    raise TollbookError("an exchange rate of zero would make everything free")


def _max_change(text: str) -> Decimal:
    if (change := units.parse_percent(text)) < 0:
        raise TollbookError(f"{quoted(text)} is negative; it limits rises and cuts alike")
    return change


def _guards(section: Map, currency: str | None, faults: Faults) -> Guards:
    guards = Guards(
        plausible=_plausible(section.section("plausible"), currency, faults),
        overrides=tuple(_override(one, faults) for one in section.at("overrides") or () if one),
    )
    if (change := faults.read("max_change", section.at("max_change"), _max_change)) is not None:
        guards = replace(guards, max_change=change)
    removed, days = (
        faults.read(key, section.at(key), units.parse_count)
        for key in ("max_removed_models", "recent_usage_days")
    )
    return replace(
        guards,
        max_removed_models=guards.max_removed_models if removed is None else removed,
        recent_usage_days=guards.recent_usage_days if days is None else days,
    )


def _plausible(
    section: Map, currency: str | None, faults: Faults
) -> dict[str, tuple[Decimal, Decimal]]:
    digits = money.minor_digits(currency or "usd")
    ranges = {}
    for measure, ends in section.items():
        parse = partial(units.parse_price, unit=units.unit_of(measure), currency=currency)
        prices = [faults.read(measure, end, parse) for end in ends or ()]
        amounts = [price.amount.scaleb(digits) / price.per.size for price in prices if price]
        if len(amounts) == 2:
            ranges[str(measure)] = amounts[0], amounts[1]
            if amounts[0] > amounts[1]:
                faults.add(measure.place, f"{measure}: write the lowest price first")
    return ranges


def _override(entry: Map, faults: Faults) -> Override:
    named = entry.at("model")
    provider, _, model = (named or "").partition("/")
    if named and not (provider and model):
        faults.add(named.place, f"model: {quoted(named)} must be provider/model")
    change, reason = (str(entry.at(key) or "") for key in ("change", "reason"))
    return Override(str(provider), model, change, reason, entry.place)
