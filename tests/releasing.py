"""What `pulumi up` does on Stripe, with the real providers and without the engine."""

from datetime import UTC, datetime

from providers.client import GA_API_VERSION, PREVIEW_API_VERSION
from providers.meter import MeterProvider
from providers.metered_price import MeteredPriceProvider
from providers.pricing_plan import PricingPlanProvider
from providers.rate_card import RateCardProvider
from providers.rollout import Rollout
from tollbook.catalog import load_files, pricebook
from tollbook.stack import manifest as manifests
from tollbook.stack import stripe_inputs as inputs


def release(client, converge, files, now, url, cloudflare, settings):
    """The undated manifest. `converge` takes a provider's class, inputs and a plan's name."""
    catalog = load_files(files, datetime.fromtimestamp(now, UTC))
    views = {"": catalog, **catalog.plans}
    schedules = {
        name: [{"effective_at": 0, "prices": pricebook.to_prices(own)}]
        for name, own in views.items()
    }
    meter, ids = converge(MeterProvider, inputs.meter(catalog.plan), ""), {}
    if catalog.plan.billing == "prepriced":
        props = inputs.metered_price(catalog.plan, [own.plan for own in catalog.plans.values()])
        ids[""] = {"plan_id": converge(MeteredPriceProvider, props | {"meter": meter}, "")}
        for moment in catalog.upcoming:
            later = load_files(files, moment)
            for name, schedule in schedules.items():
                prices = pricebook.to_prices(later.of(name))
                schedule.append({"effective_at": int(moment.timestamp()), "prices": prices})
    else:
        for name, own in views.items():
            plan = converge(PricingPlanProvider, inputs.pricing_plan(own.plan), name)
            card = converge(RateCardProvider, inputs.rate_card(own.plan) | {"plan": plan}, name)
            props = inputs.release(own) | {"meter": meter, "plan": plan, "card": card}
            live = Rollout(client, props).run(in_doubt=False)
            schedules[name][0]["effective_at"] = int(live.effective_at)
            ids[name] = {"plan_id": plan, "rate_card_id": card}
    version = GA_API_VERSION if catalog.plan.billing == "prepriced" else PREVIEW_API_VERSION
    stripe = {"api_base": url, "api_version": version, "meter_id": meter} | ids.pop("")
    stripe |= {"plans": ids} if ids else {}
    plan = pricebook.to_plan(catalog)
    return manifests.draft(plan, schedules.pop(""), stripe, cloudflare, dict(settings), schedules)
