"""Responses against the SDK's resource classes."""

import json
import subprocess
import sys

from tests.contract.account import refusal
from tests.contract.shop import PriceSubscriber, Subscriber
from tollbook.sandbox.stripe import sdk

SCALARS = {"str": str, "int": int, "float": float, "bool": bool, "Decimal": str, "null": type(None)}


def faults(value, shape, where):
    if isinstance(value, dict) and isinstance(kind := value.get("object"), str) and kind != "list":
        shape = sdk.resource(value["object"])
    match shape.kind, value:
        case "union", _:
            return min((faults(value, each, where) for each in shape.members), key=len)
        case "record", dict():
            fields = {name: each.type for name, each in shape.fields.items() if name in value}
            return [
                f for name in fields for f in faults(value[name], fields[name], f"{where}.{name}")
            ]
        case "list" | "map", list() | dict():
            members = value.values() if shape.kind == "map" else value
            return [f for each in members for f in faults(each, shape.members[0], where)]
        case "any", {"data": list(items)}:
            return [f for each in items for f in faults(each, shape, where)]
        case "any", _:
            return []
        case "literal", _ if value in shape.choices:
            return []
        case kind, _ if type(value) is SCALARS.get(kind):
            return []
    return [f"{where}: {value!r}"]


def test_every_field_has_the_type_that_the_sdk_declares(account, emulator, shop, monkeypatch):
    bodies, handle = [], emulator.handle

    def recording(request):
        response = handle(request)
        bodies.append(json.loads(response.body))
        return response

    monkeypatch.setattr(emulator, "handle", recording)
    shop.rate("small", tiers=[{"up_to_inf": "inf", "unit_amount": "1"}], tiering_mode="volume")
    shop.fee("100")
    on_plan, on_price = Subscriber(shop), PriceSubscriber(account, "0.5", fee="100")
    on_plan.move(on_plan.version)
    wanted = {"include": ["pricing_plan_component_details"]}
    shop.v2.pricing_plan_subscriptions.retrieve(on_plan.subscription, wanted)
    for payer, model in ((on_plan, "small"), (on_price, None)):
        payer.grant(1)
        payer.use(10, model)
        invoice = payer.close(10)
        account.v1.credit_notes.create({"invoice": invoice.id, "amount": 1, "credit_amount": 1})
        account.v1.billing.credit_balance_transactions.list({"customer": payer.id})

    account.set_up_tax()
    account.v1.customers.update(on_price.id, {"address": {"country": "DE"}, "expand": ["tax"]})
    account.v1.customers.payment_methods.list(on_price.id)
    coupon = account.coupon(percent_off=10)
    on_price.update(discounts=[{"coupon": coupon}], automatic_tax={"enabled": True})
    on_price.use(900)
    on_price.advance(on_price.now + 60)
    account.v1.subscriptions.pause(on_price.subscription.id, {"invoicing_behavior": "invoice"})
    on_price.retrieve(expand=["discounts.source.coupon"])
    account.v1.credit_notes.preview(on_price.crediting(on_price.invoices()[-1], 100))
    on_price.bill(100, default_tax_rates=[account.tax_rate(20)])
    on_plan.deactivate()
    on_plan.retrieve()
    bodies += [each["data"]["object"] for each in emulator.call("GET", "/v1/events")["data"]]
    account.v1.events.list()

    anything = sdk.Type("any")
    assert len({each.get("object") for each in bodies}) > 20
    assert {f for each in bodies for f in faults(each, anything, each.get("object"))} == set()
    assert faults(bodies[0] | {"created": 1}, anything, "item") == ["item.created: 1"]


def test_ids_expand_to_objects(account):
    payer = PriceSubscriber(account, "1")
    wanted = {"customer": payer.id, "expand": ["data.customer", "data.items.data.price.product"]}
    (found,) = account.v1.subscriptions.list(wanted).data
    assert (found.customer.id, found["items"].data[0].price.product.id) == (payer.id, payer.product)
    assert account.v1.subscriptions.retrieve(found.id).customer == payer.id
    assert refusal(account.v1.subscriptions.retrieve, found.id, {"expand": ["currency"]})


def test_the_emulator_imports_neither_the_sdk_nor_the_code_that_it_checks():
    script = "import sys, tollbook.sandbox.stripe; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    checked = ("stripe", "providers", "reporter", "tollbook.catalog", "tollbook.books")
    assert [name for name in loaded if name.startswith(checked)] == []
