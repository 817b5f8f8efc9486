"""All that prepriced mode needs beside the meter: a product, a price for a tiny unit of money,
and the plans' fixed fees."""

from collections.abc import Container
from decimal import Decimal
from typing import Any

import stripe
from stripe import StripeClient

from providers import subscribers, terms
from providers.base import DRIFT, Props, Provider, Resource
from providers.client import Refusal, digest, metadata, retrieved
from providers.components import FEE_NAME
from providers.subscribers import prepriced


class MeteredPriceProvider(Provider):
    fixed = terms.FIXED

    def converge(self, id_: str | None, olds: Props, news: Props) -> tuple[str, Props]:
        client = self.client(preview=False)
        prices = client.v1.prices
        price = prices.retrieve(id_) if id_ else _adopt(client, news)
        if price is not None and price.recurring and price.recurring.meter != news["meter"]:
            raise Refusal(
                f"Price {price.id} counts another meter than {news['meter']}: reactivate its "
                "meter in Stripe, or choose another plan.key in plan.yaml."
            )
        product = _product(client, _product_id(news), news["display_name"])
        if price is None:
            price = _create(client, product, news)
        if not price.active or price.lookup_key != news["key"]:
            prices.update(price.id, {"active": True, "lookup_key": news["key"]})
        amounts = {"": news["fee"], **news.get("plans", {})}
        if olds.get("plans", {}).keys() - amounts.keys():
            _require_unused(client, price.id, amounts)
        fees = {plan: _fee(client, price, news, amount) for plan, amount in amounts.items()}
        if notes := prepriced.fee_notes(price, fees):
            price = prices.update(price.id, {"metadata": notes})
        prepriced.move_all(client, price)
        return price.id, {}

    def observe(self, id_: str, props: Props) -> Props | None:
        client = self.client(preview=False)
        price = retrieved(client.v1.prices.retrieve, id_)
        if price is None:
            return None
        product = client.v1.products.retrieve(str(price.product))
        ids = {plan: prepriced.fee_price(price, plan) for plan in ("", *props.get("plans", ()))}
        fees = {plan: client.v1.prices.retrieve(fee) for plan, fee in ids.items() if fee}
        amounts = dict.fromkeys(ids, "0") | {p: str(fee.unit_amount) for p, fee in fees.items()}
        drift = []
        if behind := prepriced.lagging(client, price):
            drift.append(f"subscribers with another fee - {len(behind)}, such as {behind[0].id}")
        if price.lookup_key != props["key"]:
            drift.append(f"the lookup key is no longer {props['key']}")
        return {
            "display_name": product.name,
            "active": price.active and product.active and all(fee.active for fee in fees.values()),
            "fee": amounts.pop(""),
            "plans": amounts or None,
            DRIFT: drift,
        }

    def retire(self, id_: str, props: Props) -> None:
        client = self.client(preview=False)
        if retrieved(client.v1.prices.retrieve, id_) is None:
            return
        subscribers.require_none(client, "prepriced", id_)
        for product in (_fee_product_id(props), _product_id(props)):
            if retrieved(client.v1.products.retrieve, product) is not None:
                listing = client.v1.prices.list({"product": product, "active": True, "limit": 100})
                for each in list(listing.auto_paging_iter()):
                    client.v1.prices.update(each.id, {"active": False})
                client.v1.products.update(product, {"active": False})


class MeteredPrice(Resource, module="stripe", name="MeteredPrice"):
    """Inputs: those of a pricing plan, `meter`, `unit_amount`, `fee`, and more fees in `plans`."""

    provider_class = MeteredPriceProvider


def find_price(client: StripeClient, lookup_key: str) -> stripe.Price | None:
    for active in (True, False):
        if found := client.v1.prices.list({"lookup_keys": [lookup_key], "active": active}).data:
            return found[0]
    return None


def _adopt(client: StripeClient, props: Props) -> stripe.Price | None:
    price: Any = find_price(client, props["key"])
    if price is None:
        return None
    reason = terms.conflict(price, props)
    if reason and (price.active or terms.EVENT_NAME not in metadata(price)):
        raise Refusal(reason)
    destroyed_with_other_terms = reason or (
        not price.active and price.recurring.meter != props["meter"]
    )
    return None if destroyed_with_other_terms else price


def _create(client: StripeClient, product: str, props: Props) -> stripe.Price:
    params: Any = {
        "product": product,
        "currency": props["currency"],
        "unit_amount_decimal": Decimal(props["unit_amount"]),
        "recurring": {
            "interval": props["interval"],
            "usage_type": "metered",
            "meter": props["meter"],
        },
        "lookup_key": props["key"],
        "transfer_lookup_key": True,
        "metadata": terms.to_metadata(props),
    }
    return client.v1.prices.create(params)


def _require_unused(client: StripeClient, id_: str, kept: Container[str]) -> None:
    for each in prepriced.running(client, id_):
        if (plan := each.plans[-1].plan) not in kept:
            raise Refusal(
                f"The plan {plan} still has subscribers, such as {each.payer}: put it back in "
                "plan.yaml, and move them with `tollbook subscribe --plan`."
            )


def _fee(client: StripeClient, metered: stripe.Price, props: Props, amount: str) -> str:
    """A price cannot change, so each amount that a fee has had is a price of its own."""
    if amount == "0":
        return ""
    product = _product(client, _fee_product_id(props), FEE_NAME)
    key = f"tollbook:{metered.id}:fee:{amount}"
    if (found := find_price(client, key)) is not None:
        return found.id if found.active else client.v1.prices.update(found.id, {"active": True}).id
    params: Any = {
        "product": product,
        "currency": props["currency"],
        "unit_amount": int(amount),
        "recurring": {"interval": props["interval"]},
        "lookup_key": key,
        "metadata": {prepriced.FEE_OF: metered.id},
    }
    return client.v1.prices.create(params).id


def _product(client: StripeClient, id_: str, name: str) -> str:
    products = client.v1.products
    product = retrieved(products.retrieve, id_)
    if product is None:
        products.create({"id": id_, "name": name})
    elif (product.active, product.name) != (True, name):
        products.update(id_, {"active": True, "name": name})
    return id_


def _product_id(props: Props) -> str:
    """Products have no lookup key, but their id is ours to choose."""
    return f"tollbook_{digest(props['key'])}"


def _fee_product_id(props: Props) -> str:
    return f"{_product_id(props)}_fee"
