"""The Stripe half of the Pulumi program, and the one place where its two billing modes part."""

from dataclasses import dataclass
from typing import Any

import pulumi
import stripe
from pulumi import Output, ResourceOptions
from pulumi.runtime import config

from providers import terms
from providers.automatic_tax import AutomaticTax
from providers.base import Props
from providers.client import (
    GA_API_VERSION,
    PREVIEW_API_VERSION,
    Refusal,
    check_key,
    connect,
    explain,
)
from providers.event_destination import EventDestination
from providers.meter import Meter
from providers.metered_price import MeteredPrice
from providers.price_list import PriceList
from providers.pricing_plan import PricingPlan
from providers.rate_card import RateCard
from providers.release import Release
from providers.revision import Revision
from providers.subscribers import tax
from reporter.watching.events import pushed_types
from reporter.webhook import PATH
from tollbook.catalog import pricebook
from tollbook.catalog.model import Catalog, Plan
from tollbook.errors import TollbookError
from tollbook.stack import settings
from tollbook.stack import stripe_inputs as inputs


@dataclass(frozen=True)
class StripeSide:
    meter_id: Output[str]
    plans: dict[str, dict[str, Output[Any]]]  # by name, as the manifest's `PlanIds`
    api_version: str
    exports: dict[str, Any]
    last: list[pulumi.Resource]  # once these are done, Stripe is

    @property
    def plan_id(self) -> Output[str]:
        """The default plan's pricing plan; in prepriced mode, the metered price."""
        return self.plans[""]["plan_id"]

    @property
    def effective_at(self) -> Output[int] | None:
        """When the default plan's subscribers changed to the live rates, on a rate card."""
        return self.plans[""].get("moved_at")

    @property
    def plan_inputs(self) -> Props:
        """For a resource that concerns the subscribers of every plan."""
        default, *others = (ids["plan_id"] for ids in self.plans.values())
        return {"plan": default} | ({"plans": others} if others else {})


def declare(catalog: Catalog) -> StripeSide:
    """Raises `TollbookError` before it registers anything if the key or the account will not do."""
    stack = settings.parse({**config.get_config_env(), **config.CONFIG.get()})
    _check_access(catalog.plan, stack)
    protected = ResourceOptions(protect=stack.protect)
    if catalog.plan.billing == "prepriced":
        return _prepriced(catalog, protected)
    return _rate_card(catalog, protected)


def declare_webhook(catalog: Catalog, host: str, owner: str) -> Output[str]:
    """Returns its signing secret."""
    url, events = f"https://{host}{PATH}", pushed_types(pricebook.to_plan(catalog))
    props = {"billing": catalog.plan.billing, "url": url, "events": events, "owner": owner}
    pulumi.export("webhookUrl", url)
    return EventDestination("webhook", props).secret


def declare_tax(plan: Plan, side: StripeSide, after: list[pulumi.Resource]) -> None:
    """It comes last, so that a failure cannot part a release from the reporter that bills it."""
    props = {"billing": plan.billing, **side.plan_inputs}
    AutomaticTax("tax", props, ResourceOptions(depends_on=after)).untaxed.apply(_warn_untaxed)


def _warn_untaxed(untaxed: float | None) -> None:
    if untaxed:
        pulumi.warn(
            f"Subscribers who are still without automatic tax: {int(untaxed):,}. `tollbook doctor` "
            "names them. Give each a billing address in Stripe, then run `pulumi up` again."
        )


def _check_access(plan: Plan, stack: settings.StackSettings) -> None:
    try:
        key = check_key(stack.stripe_api_key, live=stack.live)
        if not pulumi.runtime.is_dry_run():
            client = connect(key, stack.stripe_api_base, preview=plan.billing == "rate_card")
            terms.preflight(client, plan.billing, inputs.pricing_plan(plan))
            if stack.reporter.get("automatic_tax"):
                tax.require_ready(client, plan.billing)
    except (stripe.StripeError, Refusal) as error:
        raise TollbookError(explain(error)) from None


def _rate_card(catalog: Catalog, protected: ResourceOptions) -> StripeSide:
    settled = _revision("plan", inputs.meter(catalog.plan), inputs.pricing_plan(catalog.plan))
    meter = Meter("meter", inputs.meter(catalog.plan) | settled, protected)
    plan, card, release = _pricing_plan(catalog, meter, settled, protected, [])
    source = Output.concat(plan.id, " ", card.id, " ", meter.id)
    last = _price_lists(catalog, {"source": source}, release)
    exports = {
        "meterId": meter.id,
        "planId": plan.id,
        "planVersion": release.plan_version,
        "rateCardId": card.id,
        "rateCardVersion": release.card_version,
    }
    ids = {"": _ids(plan, card, release)}
    for name, own in sorted(catalog.plans.items()):
        # In turn, because the rate cards share the meter's items. Removing a plan deletes these.
        settled = _revision(f"plan-{name}", inputs.pricing_plan(own.plan))
        plan, card, release = _pricing_plan(own, meter, settled, ResourceOptions(), [release])
        ids[name] = _ids(plan, card, release)
        last.append(release)
    return StripeSide(meter.id, ids, PREVIEW_API_VERSION, exports, last)


def _pricing_plan(
    catalog: Catalog,
    meter: Meter,
    settled: Props,
    options: ResourceOptions,
    after: list[pulumi.Resource],
) -> tuple[PricingPlan, RateCard, Release]:
    own = catalog.plan
    suffix = f"-{own.name}" if own.name else ""
    after_meter = options.merge(ResourceOptions(depends_on=[meter]))
    plan = PricingPlan(f"plan{suffix}", inputs.pricing_plan(own) | settled, after_meter)
    card = RateCard(f"rates{suffix}", inputs.rate_card(own) | settled | {"plan": plan.id}, options)
    rates = inputs.release(catalog)
    props = rates | {"meter": meter.id, "plan": plan.id, "card": card.id}
    props |= _revision(f"prices{suffix}", rates)
    return plan, card, Release(f"release{suffix}", *_quietly(props, after))


def _ids(plan: PricingPlan, card: RateCard, release: Release) -> dict[str, Output[Any]]:
    return {
        "plan_id": plan.id,
        "rate_card_id": card.id,
        "moved_at": release.effective_at.apply(int),
    }


def _prepriced(catalog: Catalog, protected: ResourceOptions) -> StripeSide:
    props = inputs.metered_price(catalog.plan, (each.plan for each in catalog.plans.values()))
    settled = _revision("plan", inputs.meter(catalog.plan), props)
    meter = Meter("meter", inputs.meter(catalog.plan) | settled, protected)
    price = MeteredPrice("plan", props | settled | {"meter": meter.id}, protected)
    last = _price_lists(catalog, {}, price)
    exports = {"meterId": meter.id, "planId": price.id}
    return StripeSide(meter.id, {"": {"plan_id": price.id}}, GA_API_VERSION, exports, last)


def _revision(name: str, *covered: Props) -> Props:
    return {"revision": Revision(name, inputs.revision(*covered)).number}


def _price_lists(catalog: Catalog, source: Props, after: pulumi.Resource) -> list[pulumi.Resource]:
    lists = inputs.price_lists(catalog).items()
    return [after, *(PriceList(name, *_quietly(props | source, [after])) for name, props in lists)]


def _quietly(props: Props, after: list[pulumi.Resource]) -> tuple[Props, ResourceOptions]:
    """Keep the exact rates out of previews, which print every input that is not a secret."""
    hidden = props | {"rates": Output.secret(props["rates"])}
    return hidden, ResourceOptions(depends_on=after, hide_diffs=["rates"])
