"""Discounts come off first, then credit grants, and tax is on what is left."""

import pytest

from tests.contract.account import DAY, code, refusal
from tests.contract.shop import Payer, PriceSubscriber, Subscriber, shop_at_a_cent

BERLIN = {"address": {"country": "DE"}}
AUTOMATIC = {"automatic_tax": {"enabled": True}}


def amounts(parts):
    return [each.amount for each in parts]


def test_a_coupon_comes_before_the_allowance(account):
    payer = PriceSubscriber(account, "1", fee="20000")
    payer.update(discounts=[{"coupon": account.coupon(percent_off=50)}])
    grant = payer.grant(10000)
    payer.use(10000)
    invoice = payer.close(10000)
    assert (invoice.subtotal, invoice.total, payer.balance(grant)) == (30000, 10000, 5000)
    assert amounts(invoice.total_discount_amounts) == [15000]
    (usage,) = (each for each in payer.lines(invoice) if each.amount == 10000)
    assert amounts(usage.discount_amounts) == [5000]
    credits = {each.type: each.amount for each in usage.pretax_credit_amounts}
    assert credits == {"discount": 5000, "credit_balance_transaction": 5000}


def test_an_amount_off_is_shared_among_the_lines_and_lasts_once(account):
    payer = PriceSubscriber(account, "1", fee="3000")
    coupon = account.coupon(amount_off=400, currency="usd", duration="once")
    payer.update(discounts=[{"coupon": coupon}])
    (discount,) = payer.retrieve(expand=["discounts"]).discounts
    assert discount.source.coupon == coupon
    payer.use(1000)
    lines = payer.lines(payer.close(1000))
    assert {each.amount: amounts(each.discount_amounts) for each in lines} == {
        1000: [100],
        3000: [300],
    }
    payer.advance(payer.end + 35 * DAY)
    assert (payer.invoices()[-1].total, payer.retrieve().discounts) == (3000, [])


@pytest.mark.parametrize("kind", ["discount", "invoice_discount_rule"])
def test_an_intent_discounts_a_cadence(account, kind):
    payer = Subscriber(shop_at_a_cent(account))
    rule = {"percent_off": "50", "maximum_applications": {"type": "indefinite"}}
    details = {
        "discount": {"type": "coupon", "coupon": account.coupon(percent_off=50)},
        "invoice_discount_rule": {
            "applies_to": "cadence",
            "type": "percent_off",
            "percent_off": rule,
        },
    }
    action = {"type": "apply", "apply": {"type": kind, kind: details[kind]}}
    params = {"currency": "usd", "cadence": payer.cadence, "actions": [action]}
    payer.carry_out(payer.intents.create(params))
    payer.grant(3000)
    payer.use(10000, "small")
    invoice = payer.close(10000)
    assert (amounts(invoice.total_discount_amounts), invoice.total) == ([5000], 2000)


def test_an_item_that_is_not_discountable_keeps_its_amount(account):
    payer = Payer(account, None)
    draft = payer.bill(1000, discounts=[{"coupon": account.coupon(percent_off=50)}])
    payer.item(300, invoice=draft.id, discountable=False)
    assert account.v1.invoices.finalize_invoice(draft.id).total == 800


@pytest.mark.parametrize(("inclusive", "tax", "total"), [(False, 1500, 7500), (True, 1200, 6000)])
def test_a_tax_rate_applies_after_the_coupon_and_the_grant(account, inclusive, tax, total):
    payer = PriceSubscriber(account, "1", default_tax_rates=[account.tax_rate(25, inclusive)])
    payer.update(discounts=[{"coupon": account.coupon(percent_off=10)}])
    payer.grant(3000)
    payer.use(10000)
    invoice = payer.close(10000)
    assert (amounts(invoice.total_taxes), invoice.total) == ([tax], total)
    assert invoice.total_excluding_tax == total - tax


def test_a_credit_note_on_a_line_takes_its_share_of_the_discount_and_the_tax(account):
    payer = PriceSubscriber(account, "1", default_tax_rates=[account.tax_rate(20)])
    payer.update(discounts=[{"coupon": account.coupon(amount_off=5000, currency="usd")}])
    payer.use(10000)
    invoice = payer.close(10000)
    assert account.v1.credit_notes.preview(payer.crediting(invoice, 8000)).total == 4800
    note = payer.credit(invoice, 8000, credit_amount=4800)
    assert (note.subtotal, amounts(note.discount_amounts)) == (8000, [4000])
    assert (note.total_excluding_tax, amounts(note.total_taxes)) == (4000, [800])


def test_automatic_tax_needs_the_customers_address(account):
    account.set_up_tax()
    payer, tax = PriceSubscriber(account, "1"), {"expand": ["tax"]}
    assert account.v1.customers.retrieve(payer.id, tax).tax.automatic_tax == "unrecognized_location"
    assert code(payer.update, **AUTOMATIC) == "customer_tax_location_invalid"
    draft = payer.bill(1000, **AUTOMATIC)
    assert code(account.v1.invoices.finalize_invoice, draft.id) == "customer_tax_location_invalid"

    assert account.v1.customers.update(payer.id, BERLIN | tax).tax.automatic_tax == "supported"
    assert account.v1.invoices.finalize_invoice(draft.id).total == 1190
    payer.update(**AUTOMATIC)
    payer.use(10000)
    invoice = payer.close(10000)
    assert (invoice.automatic_tax.status, invoice.total) == ("complete", 11900)
    custom = {"type": "custom_line_item", "description": "Credit", "unit_amount": 100}
    note = {"invoice": invoice.id, "lines": [custom], "credit_amount": 100}
    assert refusal(account.v1.credit_notes.create, note)


def test_automatic_tax_is_zero_where_the_seller_is_not_registered(account):
    account.set_up_tax()
    payer = Payer(account, None)
    account.v1.customers.update(payer.id, {"address": {"country": "NZ"}})
    invoice = account.v1.invoices.finalize_invoice(payer.bill(1000, **AUTOMATIC).id)
    assert (invoice.total, invoice.total_taxes[0].taxability_reason) == (1000, "not_collecting")


def test_a_cadence_has_automatic_tax_by_its_bill_settings(account):
    account.set_up_tax()
    bill = account.v2.bill_settings.create({"calculation": {"tax": {"type": "automatic"}}})
    payer = Subscriber(shop_at_a_cent(account))
    account.v1.customers.update(payer.id, BERLIN)
    account.v2.cadences.update(payer.cadence, {"settings": {"bill": {"id": bill.id}}})
    payer.use(10000, "small")
    assert payer.close(10000).total == 11900


def test_a_grant_for_one_price_pays_no_other(account):
    payer, other = PriceSubscriber(account, "1"), account.meter()
    price = payer.price("1", usage_type="metered", meter=other.id)
    payer.update(items=[{"price": price.id}])
    scope = {"prices": [{"id": payer.metered.id}]}
    grant = payer.grant(500, applicability_config={"scope": scope})
    payer.use(100)
    account.send(other, payer.id, 3000, at=payer.now)
    account.await_total(other, payer.id, 3000, payer.now)
    assert (payer.close(100).total, payer.balance(grant)) == (3000, 400)


@pytest.mark.parametrize(("named", "total"), [("billable_items", 3000), ("rate_cards", 2600)])
def test_a_grant_for_an_item_or_a_card_pays_only_its_lines(account, named, total):
    shop = shop_at_a_cent(account)
    item = shop.rate("large", "1").metered_item.id
    payer = Subscriber(shop)
    scope = {named: [{"id": item if named == "billable_items" else shop.card}]}
    payer.grant(500, client=account.preview, applicability_config={"scope": scope})
    payer.use(100, "large")
    payer.use(3000, "small")
    assert payer.close(3100).total == total
