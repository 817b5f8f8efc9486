import pytest

from providers.automatic_tax import AutomaticTaxProvider
from providers.subscribers import Arrangement
from reporter.periods import DAY, from_iso


@pytest.mark.parametrize("billing", ["rate_card", "prepriced"])
def test_those_with_an_address_are_taxed_and_the_rest_at_a_later_up(either, rates, billing):
    def up():
        plan = either.plan if billing == "rate_card" else either.metered_price
        either._apply("tax", AutomaticTaxProvider, {"billing": billing, "plan": plan["id"]})
        return either.outputs("tax")["untaxed"]

    def locate(customer):
        either.stripe.call("POST", f"/v1/customers/{customer}", {"address": {"country": "DE"}})

    def totals(day):
        either.clock.set(from_iso(f"{day}T00:00Z"))
        return [either.stripe.invoices(each)[-1]["total"] for each in (first, second)]

    rates.billing, rates.plan["fee"] = billing, 100
    either.up(rates)
    first = either.subscribe(rates, arrangement=Arrangement(days_until_due=90))
    second = either.subscribe(rates)
    either.clock.set(from_iso("2026-12-10T00:00Z"))
    either.stripe.set_up_tax("DE")
    locate(first)
    assert (up(), totals("2027-01-05")) == (1, [11_900, 10_000])
    locate(second)
    assert (up(), totals("2027-02-05")) == (0, [11_900, 11_900])
    last = either.stripe.invoices(first)[-1]
    assert last["due_date"] - last["created"] == 90 * DAY
    calls = len(either.stripe.log)
    either.refresh()
    assert (up(), either.writes(calls)) == (0, [])
