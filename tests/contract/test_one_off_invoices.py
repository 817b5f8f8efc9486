"""Invoices of their own, credit notes on their lines, and metadata as a place to keep a counter."""

from tests.contract.account import DAY, HOUR, everything, refusal
from tests.contract.shop import Payer, PriceSubscriber, Shop


def test_a_one_off_invoice_is_drafted_finalized_and_paid_and_no_grant_pays_it(account):
    payer, invoices = PriceSubscriber(account, "1"), account.v1.invoices
    grant = payer.grant(5000)
    draft = payer.bill(metadata={"period": "1"}, description="Late usage")
    period = {"start": payer.start - DAY, "end": payer.start}
    payer.item(700, invoice=draft.id, period=period, description="November", metadata={"a": "b"})
    payer.advance(payer.start + 2 * HOUR)
    assert (invoices.retrieve(draft.id).status, invoices.retrieve(draft.id).total) == ("draft", 700)

    final = invoices.finalize_invoice(draft.id)
    assert (final.status, final.amount_due, final.billing_reason) == ("open", 700, "manual")
    assert refusal(invoices.finalize_invoice, draft.id)
    assert refusal(payer.item, 1, invoice=draft.id)
    assert refusal(invoices.delete, draft.id)
    paid = invoices.pay(draft.id)
    assert (paid.status, paid.amount_paid, paid.metadata["period"]) == ("paid", 700, "1")
    assert refusal(invoices.pay, draft.id)
    assert refusal(invoices.void_invoice, draft.id)

    (line,) = payer.lines(paid)
    assert (line.description, line.period.to_dict()) == ("November", period)
    assert (line.metadata["a"], paid.parent) == ("b", None)
    assert payer.invoices()[-1].id == paid.id
    assert payer.balance(grant) == 5000


def test_an_invoice_that_advances_by_itself_is_collected_after_an_hour(account):
    payer = Payer(account, None)
    draft = payer.bill(700, auto_advance=True)
    payer.advance(payer.start + 73 * HOUR)
    assert account.v1.invoices.retrieve(draft.id).status == "paid"


def test_a_pending_item_joins_a_one_off_invoice_only_if_asked_and_else_the_next(account):
    payer = PriceSubscriber(account, "1")
    payer.item(300)
    assert payer.bill().total == 0
    assert payer.bill(pending_invoice_items_behavior="include").total == 300
    payer.item(4000)
    payer.use(100)
    assert payer.close(100).total == 4100


def test_a_draft_is_deleted_and_an_open_invoice_is_voided(account):
    payer, invoices = Payer(account, None), account.v1.invoices
    draft = payer.bill(700)
    assert refusal(invoices.void_invoice, draft.id)
    assert invoices.delete(draft.id).deleted
    assert payer.invoices() == []

    account.v1.customers.update(payer.id, {"balance": -200})
    final = invoices.finalize_invoice(payer.bill(700).id)
    assert (final.amount_due, account.v1.customers.retrieve(payer.id).balance) == (500, 0)
    assert invoices.void_invoice(final.id).status == "void"
    assert account.v1.customers.retrieve(payer.id).balance == -200
    assert refusal(payer.credit, final, 100)


def test_an_invoice_that_is_sent_has_a_due_date_and_is_not_charged(account):
    payer = Payer(account, None)
    assert refusal(payer.bill, collection_method="send_invoice")
    draft = payer.bill(700, collection_method="send_invoice", days_until_due=14, auto_advance=True)
    payer.advance(payer.start + 73 * HOUR)
    sent = account.v1.invoices.retrieve(draft.id)
    assert (sent.status, (sent.due_date - payer.start) // DAY) == ("open", 14)
    assert account.v1.invoices.pay(sent.id, {"paid_out_of_band": True}).status == "paid"


def test_a_credit_note_on_a_line_is_listed_and_is_voided_while_the_invoice_is_open(account):
    payer, notes = Payer(account, None), account.v1.credit_notes
    assert refusal(payer.credit, payer.bill(700), 100)
    invoice = account.v1.invoices.finalize_invoice(payer.bill(700).id)
    note = payer.credit(invoice, 600, metadata={"period": "1"})
    assert refusal(payer.credit, invoice, 101)
    for wanted in ({"customer": payer.id}, {"invoice": invoice.id}):
        assert [each.metadata["period"] for each in everything(notes.list(wanted))] == ["1"]
    assert account.v1.invoices.retrieve(invoice.id).amount_due == 100

    assert notes.void_credit_note(note.id).status == "void"
    assert account.v1.invoices.pay(invoice.id).amount_paid == 700
    refund = payer.credit(invoice, 700, refund_amount=700)
    assert refund.post_payment_amount == 700
    assert refusal(notes.void_credit_note, refund.id)


def test_a_prices_metadata_is_merged(account):
    price, update = PriceSubscriber(account, "1").metered.id, account.v1.prices.update
    update(price, {"metadata": {"kept": "1", "counter": "1", "gone": "1"}})
    update(price, {"metadata": {"counter": "2", "gone": ""}})
    assert account.v1.prices.retrieve(price).metadata.to_dict() == {"kept": "1", "counter": "2"}


def test_a_plans_metadata_is_merged_and_makes_no_version(account):
    shop = Shop(account)
    shop.rate("small", "1")
    version = shop.release()
    shop.plans.update(shop.plan, {"metadata": {"kept": "1", "counter": "1", "gone": "1"}})
    shop.plans.update(shop.plan, {"metadata": {"counter": "2", "gone": None}})
    assert shop.plans.retrieve(shop.plan).metadata.to_dict() == {"kept": "1", "counter": "2"}
    assert shop.plans.update(shop.plan, {"live_version": "latest"}).live_version == version


def test_grants_and_what_each_paid_are_listed(account):
    payer, billing = PriceSubscriber(account, "1"), account.v1.billing
    grant = payer.grant(500)
    payer.use(120)
    invoice = payer.close(120)
    assert [each.id for each in billing.credit_grants.list({"customer": payer.id})] == [grant.id]
    spent, given = billing.credit_balance_transactions.list({"customer": payer.id}).data
    assert (given.credit.amount.monetary.value, spent.debit.amount.monetary.value) == (500, 120)
    assert (spent.credit_grant, spent.debit.credits_applied.invoice) == (grant.id, invoice.id)
    assert payer.balance(grant) == 380
