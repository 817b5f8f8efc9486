"""A stack as `pulumi up` leaves it, made far more quickly by calling the providers directly."""

import json

import pytest
from pulumi import dynamic

from providers.client import GA_API_VERSION, PREVIEW_API_VERSION
from providers.meter import MeterProvider
from providers.metered_price import MeteredPriceProvider
from providers.pricing_plan import PricingPlanProvider
from providers.rate_card import RateCardProvider
from providers.release import ReleaseProvider
from tests.stack.rates import MODELS, PLAN
from tollbook.catalog import load, pricebook
from tollbook.cli import main
from tollbook.stack import manifest, stripe_inputs
from tollbook.stack.account import Account
from tollbook.stack.settings import parse


def _create(provider, props):
    provider.configure(dynamic.ConfigureRequest(dynamic.Config({}, "tollbook")))
    return provider.create(props | {"revision": 1})


def _release(catalog):
    plan = catalog.plan
    meter = _create(MeterProvider(), stripe_inputs.meter(plan)).id
    if plan.billing == "prepriced":
        price = _create(
            MeteredPriceProvider(), stripe_inputs.metered_price(plan) | {"meter": meter}
        )
        return {"meter_id": meter, "plan_id": price.id, "api_version": GA_API_VERSION}
    ids = {"plan": _create(PricingPlanProvider(), stripe_inputs.pricing_plan(plan)).id}
    ids |= {"card": _create(RateCardProvider(), stripe_inputs.rate_card(plan) | ids).id}
    _create(ReleaseProvider(), stripe_inputs.release(catalog) | ids | {"meter": meter})
    return {
        "meter_id": meter,
        "plan_id": ids["plan"],
        "rate_card_id": ids["card"],
        "api_version": PREVIEW_API_VERSION,
    }


@pytest.fixture
def config(sandbox, tmp_path, monkeypatch):
    """The stack's configuration, in a project folder that holds only rates."""
    values = {}
    (tmp_path / "rates").mkdir()
    (tmp_path / "rates/plan.yaml").write_text(PLAN)
    (tmp_path / "rates/openai.yaml").write_text(MODELS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tollbook.deployment.configured", lambda _: ("dev", values))
    monkeypatch.setattr("tollbook.stack.account._PAUSES", (0, 0))
    monkeypatch.setattr("providers.transport.RETRIES", 0)
    return values


@pytest.fixture
def deploy(sandbox, config, tmp_path):
    """Deploys all but the Worker, and gives the ledger."""

    def run(billing="rate_card", plan="", fee=0, **settings):
        config.update({f"tollbook:{name}": json.dumps(value) for name, value in settings.items()})
        terms = PLAN.replace("plan:\n", f"plan:\n  fee: {fee}\n") if fee else PLAN
        (tmp_path / "rates/plan.yaml").write_text(f"{terms}billing: {billing}\n{plan}")
        catalog, stack = load(tmp_path / "rates"), parse(config)
        undated = manifest.draft(
            pricebook.to_plan(catalog),
            [{"effective_at": 0, "prices": pricebook.to_prices(catalog)}],
            {"api_base": stack.stripe_api_base, **_release(catalog)},
            {"api_base": stack.cloudflare_api_base, "account_id": stack.account_id},
            stack.reporter,
        )
        ledger = sandbox.cloudflare.create_database("tollbook-dev")
        account = Account(stack.cloudflare_api_base, stack.account_id, stack.cloudflare_token)
        account.with_database(ledger.record["uuid"], lambda db: manifest.publish(db, undated))
        return ledger.d1

    return run


@pytest.fixture
def tollbook(capsys):
    """Runs a command that must exit with `code`, and gives what it printed."""

    def run(*words, code=0):
        capsys.readouterr()
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert status == code, printed
        return json.loads(printed.out) if "--json" in words else printed.out + printed.err

    return run
