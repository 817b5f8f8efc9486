"""A catalog as the plain data that the Stripe providers take."""

import json
from collections.abc import Iterable

from providers.base import Props
from providers.client import digest
from providers.price_list import line
from providers.rates import Price, Rate, label, plain
from reporter.manifest import PREPRICED_UNIT
from tollbook.catalog import money
from tollbook.catalog.model import Catalog, Item, Plan


def meter(plan: Plan) -> Props:
    return {
        "event_name": plan.event_name,
        "display_name": plan.meter_name,
        "billing": plan.billing,
        "plan_key": plan.key,
        "active": True,
    }


def pricing_plan(plan: Plan) -> Props:
    return {"key": plan.key, "event_name": plan.event_name, **rate_card(plan)}


def rate_card(plan: Plan) -> Props:
    return {
        "currency": plan.currency,
        "interval": plan.interval,
        "display_name": plan.display_name,
        "active": True,
    }


def metered_price(plan: Plan, others: Iterable[Plan] = ()) -> Props:
    props = {**pricing_plan(plan), "unit_amount": PREPRICED_UNIT, "fee": plain(plan.fee)}
    fees = {each.name: plain(each.fee) for each in others}
    return props | ({"plans": fees} if fees else {})


def release(catalog: Catalog) -> Props:
    rates = sorted(map(_rate, catalog.items), key=label)
    plan = catalog.plan
    return {"interval": plan.interval, "fee": plain(plan.fee), "rates": json.dumps(rates)}


def price_lists(catalog: Catalog) -> dict[str, Props]:
    symbol = money.show(0, catalog.plan.currency).rstrip("0.")
    by_provider: dict[str, list[Rate]] = {}
    for item in catalog.items:
        rate = _rate(item)
        rate["display"], rate["per"], rate["per_label"] = (
            item.display,
            plain(item.per),
            item.per_label,
        )
        rate["symbol"], rate["minor_digits"] = symbol, catalog.plan.minor_digits
        by_provider.setdefault(item.provider, []).append(rate)
    return {
        provider: {label(rate): line(rate) for rate in rates} | {"rates": json.dumps(rates)}
        for provider, rates in by_provider.items()
    }


def revision(*inputs: Props) -> Props:
    return {"fingerprint": digest(inputs)}


def _rate(item: Item) -> Rate:
    return {
        "provider": item.provider,
        "value": item.meter_value,
        "name": item.name,
        "unit": item.unit,
        "price": _price(item),
    }


def _price(item: Item) -> Price:
    price: Price = {"unit_amount": plain(item.unit_amount)}
    if item.tiering:
        tiers = [
            {"unit_amount": plain(tier.unit_amount)}
            | ({"up_to_inf": "inf"} if tier.up_to is None else {"up_to_decimal": str(tier.up_to)})
            for tier in item.tiers
        ]
        price = {"tiering_mode": item.tiering, "tiers": tiers}
    if item.package:
        price["transform_quantity"] = {"divide_by": str(item.package), "round": "up"}
    return price
