"""The catalog as plain data: what the reporter is given and the ledger keeps."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

from reporter import manifest
from reporter.rating import deals
from tollbook.catalog import units
from tollbook.catalog.model import Budgets, Catalog, Deal, Item, Model, Pack, Place, Plan, Tier
from tollbook.catalog.money import plain

_DEPLOYED = Place("deployed", 0)
_ONE = units.USUAL["unit"]


def to_prices(catalog: Catalog) -> manifest.Prices:
    models = [to_model(model) for model in catalog.models]
    # Only what bills makes a new version, and not the unit that a price is written in.
    shown = {"display": None, "unblended": None}
    billed = [
        {**model, "items": [{**item, **shown} for item in model["items"]]} for model in models
    ]
    digest = hashlib.sha256(json.dumps(billed, sort_keys=True).encode())
    return {"version": digest.hexdigest()[:16], "models": models}


def to_plan(catalog: Catalog) -> manifest.Plan:
    plan, budgets = catalog.plan, catalog.plan.budgets
    data: manifest.Plan = {
        "billing": plan.billing,
        "key": plan.key,
        "display_name": plan.display_name,
        "event_name": plan.event_name,
        "currency": plan.currency,
        "minor_digits": plan.minor_digits,
        "interval": plan.interval,
        "fee": plain(plan.fee),
        "allowance": plain(plan.allowance),
        "budgets": {
            "default": None if budgets.default is None else plain(budgets.default),
            "organizations": {org: plain(limit) for org, limit in budgets.organizations.items()},
            "block_without_credit": budgets.block_without_credit,
        },
    }
    if budgets.low_balance:
        data["budgets"]["low_balance"] = plain(budgets.low_balance)
    if plan.packs:
        data["packs"] = {
            name: {"price": plain(p.price), "credit": plain(p.credit), "expires": p.expires}
            for name, p in plan.packs.items()
        }
    if catalog.plans:
        own = {name: to_plan(each) for name, each in sorted(catalog.plans.items())}
        data["plans"] = {name: manifest.offer(each, "") for name, each in own.items()}
    if plan.customers:
        data["customers"] = {
            name: {"discount": plain(deal.discount), "minimum": plain(deal.minimum)}
            for name, deal in plan.customers.items()
        }
    return data


def to_model(model: Model) -> manifest.Model:
    data: manifest.Model = {
        "provider": model.provider,
        "model": model.id,
        "aliases": list(model.aliases),
        "items": [to_item(item) for item in model.items],
        "input_includes_cached": model.input_includes_cached,
        "long_context_above": model.long_context_above,
        "blocks": dict(model.blocks),
    }
    # Left out where unused, so that a catalog without them keeps its version.
    if model.longer_context_above:
        data["longer_context_above"] = list(model.longer_context_above)
    if model.variants:
        data["variants"] = {name: list(parts) for name, parts in model.variants.items()}
    if model.ordinary_tokens:
        data["ordinary_tokens"] = True
    return data


def to_item(item: Item) -> manifest.Item:
    data: manifest.Item = {
        "measure": item.measure,
        "meter_value": item.meter_value,
        "name": item.name,
        "unit": item.unit,
        "unit_amount": plain(item.unit_amount),
        "costs": {part: plain(cost) for part, cost in item.costs.items()},
        "display": item.display,
    }
    if item.tiering:
        data["tiering"] = item.tiering
        data["tiers"] = [
            {"up_to": t.up_to, "unit_amount": plain(t.unit_amount)} for t in item.tiers
        ]
    if item.unblended:
        data["unblended"] = {part: plain(amount) for part, amount in item.unblended.items()}
    if item.package:
        data["package"] = item.package
    return data


def from_manifest(
    plan: manifest.Plan,
    prices: manifest.Prices,
    plan_prices: Mapping[str, manifest.Prices] | None = None,
) -> Catalog:
    """A deployed catalog. It bills as the original did; guards and places are not kept."""
    default, plans = _deployed(plan, prices), {}
    for name, own in (plan_prices or {}).items():
        offer = manifest.offer(plan, name)
        budget = None if offer["budget"] is None else Decimal(offer["budget"])
        terms = replace(
            default.plan,
            name=name,
            display_name=offer["display_name"],
            fee=Decimal(offer["fee"]),
            allowance=Decimal(offer["allowance"]),
            budgets=replace(default.plan.budgets, default=budget),
        )
        plans[name] = replace(_deployed(plan, own), plan=terms)
    return replace(default, plans=plans)


def _deployed(plan: manifest.Plan, prices: manifest.Prices) -> Catalog:
    budgets = plan["budgets"]
    return Catalog(
        Plan(
            event_name=plan["event_name"],
            meter_name=plan["event_name"],
            key=plan["key"],
            display_name=plan["display_name"],
            currency=plan["currency"],
            minor_digits=plan["minor_digits"],
            interval=plan["interval"],
            billing=plan["billing"],
            fee=Decimal(plan["fee"]),
            allowance=Decimal(plan["allowance"]),
            budgets=Budgets(
                None if budgets["default"] is None else Decimal(budgets["default"]),
                {org: Decimal(limit) for org, limit in budgets["organizations"].items()},
                budgets["block_without_credit"],
                Decimal(budgets["low_balance"]) if "low_balance" in budgets else None,
            ),
            packs={
                name: Pack(Decimal(each["price"]), Decimal(each["credit"]), each["expires"])
                for name, each in plan.get("packs", {}).items()
            },
            customers={
                name: Deal(Decimal(each["discount"]), Decimal(each["minimum"]))
                for name, each in plan.get("customers", {}).items()
            },
        ),
        tuple(_deployed_model(model) for model in prices["models"]),
        datetime.now(UTC),
    )


def _deployed_model(model: manifest.Model) -> Model:
    name = model["items"][0]["name"]
    return Model(
        provider=model["provider"],
        id=model["model"],
        name=name if len(model["items"]) == 1 else name.rpartition(" (")[0],
        aliases=tuple(model["aliases"]),
        items=tuple(_item(model["provider"], model["model"], item) for item in model["items"]),
        place=_DEPLOYED,
        input_includes_cached=model["input_includes_cached"],
        long_context_above=model["long_context_above"],
        blocks=dict(model["blocks"]),
        longer_context_above=tuple(model.get("longer_context_above", ())),
        variants={name: tuple(parts) for name, parts in model.get("variants", {}).items()},
        ordinary_tokens=model.get("ordinary_tokens", False),
    )


def discounted(item: Item, share: Decimal) -> Item:
    if not share:
        return item
    lower = _item(item.provider, item.model, deals.discounted(to_item(item), plain(share)))
    return replace(lower, place=item.place, per=item.per, per_label=item.per_label)


def _item(provider: str, model: str, item: manifest.Item) -> Item:
    labels = re.findall(r" per ((?:[\d.]+[KMB]? )?[a-z]+)", item["display"])
    per = units.parse_quantity(labels[-1]) if labels else units.USUAL.get(item["unit"], _ONE)
    return Item(
        provider=provider,
        model=model,
        measure=item["measure"],
        meter_value=item["meter_value"],
        name=item["name"],
        unit=item["unit"],
        unit_amount=Decimal(item["unit_amount"]),
        costs={part: Decimal(cost) for part, cost in item["costs"].items()},
        display=item["display"],
        per=Decimal(per.size),
        per_label=per.label,
        place=_DEPLOYED,
        tiers=tuple(Tier(t["up_to"], Decimal(t["unit_amount"])) for t in item.get("tiers", ())),
        tiering=item.get("tiering"),
        package=item.get("package"),
        unblended={part: Decimal(amount) for part, amount in item.get("unblended", {}).items()},
    )
