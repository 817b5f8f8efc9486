"""The experiments on the catalog, on meter events and on the grace period."""

from tests.contract.account import DAY, HOUR, MINUTE, refusal, unix
from tests.contract.probing import is_refused, one_of, probe
from tests.contract.shop import PriceSubscriber, Shop, Subscriber

NOBODY = "cus_tollbookNoSuchCustomer"


def about_to_be_repriced(account):
    shop = Shop(account)
    rate = shop.rate("small", "1")
    payer = Subscriber(shop)
    shop.reprice(rate, "2")
    return payer, shop.release()


@probe
def modify_splits_period(account):
    payer, version = about_to_be_repriced(account)
    payer.use(100, "small")
    payer.advance(payer.start + 2 * HOUR)
    payer.use(10, "small")
    payer.move(version, at=payer.start + HOUR)
    payer.use(1000, "small", at=payer.start + MINUTE)
    return one_of({1100 + 20: True, 2220: False}, payer.close(1110).total)


@probe
def modify_keeps_id(account):
    payer, version = about_to_be_repriced(account)
    before = payer.subscription
    payer.move(version)
    return payer.subscription == before


@probe
def backdates_across_periods(account):
    payer, version = about_to_be_repriced(account)
    payer.advance(payer.end + 10 * MINUTE)
    error = refusal(payer.move, version, at=payer.end - 10 * MINUTE)
    return not is_refused(error, "invalid_effective_at_timestamp")


@probe
def intent_lifetime(account):
    payer, version = about_to_be_repriced(account)
    intent = payer.moving(version)
    payer.intents.cancel(intent.id)
    return unix(intent.status_transitions.expires_at) - unix(intent.status_transitions.drafted_at)


@probe
def modify_rates_limit(account):
    shop = Shop(account)
    for size in (100, 25):
        error = refusal(shop.add_models, [f"model-{n}" for n in range(size)])
        if not is_refused(error, "invalid_bulk_rates_length"):
            return size
    raise AssertionError("Stripe refused even 25 rates in one call.")


@probe
def add_only_makes_version(account):
    shop = Shop(account)
    return shop.rate("small", "1").rate_card_version != shop.add_models(["large"]).id


@probe
def later_rate_prices_earlier_usage(account):
    shop = Shop(account)
    shop.rate("small", "1")
    payer = Subscriber(shop)
    payer.use(100, "small")
    payer.use(10, "large")
    payer.await_total(110)
    account.wait(2)
    payer.advance(payer.start + HOUR)
    shop.rate("large", "1")
    return one_of({110: True, 100: False}, payer.close(110).total)


@probe
def live_version_advances(account):
    shop = Shop(account)
    new = shop.reprice(shop.rate("small", "1"), "2")
    return shop.cards.retrieve(shop.card).live_version == new.rate_card_version


@probe
def component_follows_latest(account):
    shop = Shop(account)
    old = shop.rate("small", "1")
    component = shop.component()
    shop.reprice(old, "2")
    held = shop.plans.components.retrieve(shop.plan, component.id).rate_card
    return getattr(held, "version", None) != old.rate_card_version


@probe
def component_key_reusable(account):
    shop, key = Shop(account), account.name()
    shop.rate("small", "1")
    shop.plans.components.delete(shop.plan, shop.component(lookup_key=key).id)
    return not is_refused(refusal(shop.component, lookup_key=key), "lookup_key_already_used")


@probe
def card_keys_unique(account):
    shop, key = Shop(account), account.name()
    shop.new_card(lookup_key=key)
    return is_refused(refusal(shop.new_card, lookup_key=key))


@probe
def event_name_reusable(account):
    meter = account.meter()
    account.v1.billing.meters.deactivate(meter.id)
    return not is_refused(refusal(account.meter, event_name=meter.event_name))


@probe
def display_name_limit(account):
    shop = Shop(account)
    for length in (250, 100):
        named = shop.item_data("small") | {"display_name": "x" * length}
        if not is_refused(refusal(shop.v2.metered_items.create, named)):
            return length
    raise AssertionError("Stripe refused even a name of 100 characters.")


@probe
def pads_amounts(account):
    return Shop(account).rate("small", "3").unit_amount != "3"


@probe
def list_lag(account):
    shop, key = Shop(account), account.name()
    shop.v2.metered_items.create(shop.item_data("small") | {"lookup_key": key})
    for missed in range(200):
        if shop.v2.metered_items.list({"lookup_keys": [key]}).data:
            return missed
    raise AssertionError("A new metered item was still not listed after 200 reads.")


@probe
def page_size(account):
    shop = Shop(account)
    for batch in range(4):
        version = shop.add_models(f"model-{batch}-{n}" for n in range(25)).id
    shop.rates(version, 100)
    return len(shop.cards.rates.list(shop.card, {"rate_card_version": version, "limit": 100}).data)


@probe
def key_protects_events(account):
    """A replay shows that the key is looked at first. Its 30 days are too long to wait for."""
    event = account.meter(), account.customer(), 1
    same = {"identifier": account.name(), "key": account.name()}
    account.send(*event, **same)
    return not is_refused(refusal(account.send, *event, **same), "duplicate_meter_event")


@probe
def v2_whole_values_only(account):
    error = refusal(account.send, account.meter(), account.customer(), "0.5")
    return is_refused(error, "payload_invalid_value")


@probe
def v2_checks_timestamp(account):
    too_old = account.now() - 40 * DAY
    return is_refused(refusal(account.send, account.meter(), account.customer(), 1, at=too_old))


@probe
def rejection_consumes_identifier(account):
    meter = account.meter()
    identifier = account.send(meter, NOBODY, 1).identifier
    account.rejections(meter, 1)
    error = refusal(account.send, meter, account.customer(), 1, identifier=identifier)
    return is_refused(error, "duplicate_meter_event")


@probe
def combinations_reset(account):
    shop = Shop(account)
    shop.rate("model-0", "1")
    payer = Subscriber(shop)
    for n in range(100):
        payer.use(1, f"model-{n}")
    payer.await_total(100)
    payer.advance(payer.start + 32 * DAY)
    payer.use(1000, "one-more")
    payer.use(10, "model-0")

    def outcome():
        total = account.total(shop.meter, payer.id, payer.now)
        if total == 110:
            account.rejections(shop.meter, 1)
        return total if total in (110, 1110) else None

    return account.eventually(outcome, "the new month's usage") == 1110


@probe
def error_samples(account):
    meter = account.meter()
    for _ in range(30):
        account.send(meter, NOBODY, 1)
    return max(len(each.sample_errors) for each in account.rejections(meter, 30))


@probe
def samples_name_identifier(account):
    meter, key = account.meter(), account.name()
    identifier = account.send(meter, NOBODY, 1, key=key).identifier
    named = account.rejections(meter, 1)[0].sample_errors[0].request.to_dict()
    return one_of(
        {identifier: True, key: False}, named.get("identifier") or named["idempotency_key"]
    )


@probe
def summary_lag(account):
    meter, customer = account.meter(), account.customer()
    sent = unix(account.send(meter, customer, 7).created)
    account.await_total(meter, customer, 7)
    return account.now() - sent


@probe
def grace(account):
    if account.has_preview:
        shop = Shop(account)
        shop.rate("small", "1")
        payer = Subscriber(shop)
        payer.use(100, "small")
    else:
        payer = PriceSubscriber(account, "1")
        payer.use(100)
    return payer.close(100).status_transitions.finalized_at - payer.end
