"""Prices, subscriptions, credit grants and credit notes, on generally available API."""

from tests.contract.account import DAY, HOUR, refusal
from tests.contract.shop import PriceSubscriber


def test_a_stable_version_does_not_reach_the_preview(account):
    assert refusal(account.stable.v2.billing.rate_cards.list)


def test_a_tiny_price_is_rounded_once_on_its_line(account):
    payer = PriceSubscriber(account, "0.0001")
    for _ in range(5):
        payer.use(205_000)
    invoice = payer.close(1_025_000)
    (line,) = payer.lines(invoice)
    assert (line.quantity, line.amount, invoice.total) == (1_025_000, 103, 103)
    assert line.pricing.price_details.price == payer.metered.id
    assert (line.period.start, line.period.end) == (payer.start, payer.end)


def test_a_price_keeps_its_lookup_key_and_its_amount(account):
    payer, key = PriceSubscriber(account, "1"), account.name()
    price = payer.price("500", lookup_key=key)
    assert refusal(payer.price, "600", lookup_key=key)
    assert refusal(account.v1.prices.update, price.id, {"unit_amount": 600})
    assert [each.id for each in account.v1.prices.list({"lookup_keys": [key]}).data] == [price.id]


def test_a_v1_key_replays_and_refuses_other_parameters(account):
    once, name = {"idempotency_key": account.name()}, account.name()
    first = account.v1.customers.create({"name": name}, once)
    account.afterwards(account.v1.customers.delete, first.id)
    assert account.v1.customers.create({"name": name}, once).id == first.id
    error = refusal(account.v1.customers.create, {"name": "another"}, once)
    assert error.error.type == "idempotency_error"


def test_usage_sent_after_the_grace_reaches_summaries_but_no_invoice(account):
    payer = PriceSubscriber(account, "1")
    payer.use(100)
    payer.close(100)
    payer.use(1000, at=payer.end - HOUR)
    payer.use(200)
    payer.await_total(1300)
    payer.advance(payer.end + 35 * DAY)
    assert [each.total for each in payer.invoices() if each.total] == [100, 200]


def test_a_negative_total_bills_nothing(account):
    payer = PriceSubscriber(account, "1")
    payer.use(10)
    payload = {"stripe_customer_id": payer.id, "value": "-50"}
    account.v1.billing.meter_events.create(
        {"event_name": payer.meter.event_name, "payload": payload, "timestamp": payer.now}
    )
    assert payer.close(-40).total == 0


def test_grants_pay_in_order_of_priority_then_expiry(account):
    payer = PriceSubscriber(account, "1")
    lasting = payer.grant(100)
    expiring = payer.grant(100, expires_at=payer.end + 20 * DAY)
    allowance = payer.grant(100, priority=0)
    payer.use(150)
    assert payer.close(150).total == 0
    assert [payer.balance(each) for each in (allowance, expiring, lasting)] == [0, 50, 100]
    assert refusal(account.v1.billing.credit_grants.void_grant, expiring.id)
    assert account.v1.billing.credit_grants.void_grant(lasting.id).voided_at


def test_a_grant_pays_if_it_is_in_force_when_the_period_ends(account):
    payer = PriceSubscriber(account, "1")
    payer.grant(1, expires_at=payer.end)
    payer.grant(20, effective_at=payer.end)
    payer.grant(300, effective_at=payer.end + 1)
    payer.use(1000)
    assert payer.close(1000).total == 980


def test_a_fixed_fee_is_billed_in_advance_and_no_grant_pays_it(account):
    payer = PriceSubscriber(account, "1", fee="3000")
    payer.grant(5000)
    payer.use(100)
    invoice = payer.close(100)
    assert invoice.total == 3000
    assert [each.amount for each in payer.lines(invoice) if each.period.start == payer.end] == [
        3000
    ]


def test_credit_notes_cannot_exceed_their_invoice(account):
    payer = PriceSubscriber(account, "1")
    payer.use(1000)
    invoice = payer.close(1000)
    assert invoice.status == "paid"

    def credit(amount):
        params = {"invoice": invoice.id, "amount": amount, "credit_amount": amount}
        return account.v1.credit_notes.create(params)

    assert credit(600).total == 600
    assert refusal(credit, 401)
    assert account.v1.customers.retrieve(payer.id).balance == -600
