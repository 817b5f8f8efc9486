"""What differs between two catalogs, as one value that the guards and every report share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal

from reporter.rating import variants
from reporter.rating.kinds import Part
from reporter.rating.parts import Cutter
from tollbook.catalog import money, pricebook
from tollbook.catalog.model import Catalog, Deal, Item, Model, Plan
from tollbook.catalog.terms import Terms, percent


@dataclass(frozen=True)
class Change:
    """A selling price that is new, gone or different."""

    provider: str
    model: str
    measure: str
    old: Item | None
    new: Item | None


@dataclass(frozen=True)
class Note:
    """A difference that is not a selling price, though it may still move money."""

    subject: str  # "provider/model", "plan", "plan NAME" or "customer NAME"
    what: str
    old: str
    new: str


@dataclass(frozen=True)
class Diff:
    old: Catalog
    new: Catalog
    changes: tuple[Change, ...]
    notes: tuple[Note, ...]
    # For each named plan: those of its changes that are not the default plan's too.
    plans: Mapping[str, "Diff"] = field(default_factory=dict)


def compare(old: Catalog, new: Catalog) -> Diff:
    notes = *_plan_notes(old.plan, new.plan), *_offer_notes(old, new), *_model_notes(old, new)
    diff, plans = Diff(old, new, _changes(old, new), notes), {}
    shared = set(map(_gist, diff.changes))
    for name in (name for name in new.plans if name in old.plans):
        own = _changes(old.of(name), new.of(name))
        if own := tuple(each for each in own if _gist(each) not in shared):
            plans[name] = Diff(old.of(name), new.of(name), own, ())
    return replace(diff, plans=plans)


def _gist(change: Change) -> tuple[object, ...]:
    prices = (item and (item.unit_amount, item.tiers) for item in (change.old, change.new))
    return change.provider, change.model, change.measure, *prices


def _changes(old: Catalog, new: Catalog) -> tuple[Change, ...]:
    before = {(item.provider, item.model, item.measure): item for item in old.items}
    after = {(item.provider, item.model, item.measure): item for item in new.items}
    same_money = old.plan.currency == new.plan.currency
    keys = sorted([*before, *(key for key in after if key not in before)], key=lambda key: key[:2])
    return tuple(
        Change(*key, before.get(key), after.get(key))
        for key in keys
        if not (same_money and same_price(before.get(key), after.get(key)))
    )


def same_price(old: Item | None, new: Item | None) -> bool:
    if old is None or new is None:
        return old is new
    return (old.unit_amount, old.tiers, old.tiering, old.package) == (
        new.unit_amount, new.tiers, new.tiering, new.package,
    )  # fmt: skip


def by_name(catalog: Catalog) -> dict[tuple[str, str], Model]:
    """Each name that usage may be logged under, with the model that prices it."""
    return {
        (model.provider, name): model
        for model in catalog.models
        for name in (model.id, *model.aliases)
    }


def billing_item(model: Model, part: str) -> Item | None:
    """The item that bills one part of a model's usage, if any does."""
    for each in model.items:
        if part in each.costs:
            return each
    cutter, named = Cutter(pricebook.to_model(model)), Part.of(part)
    # In a band that the model lacks, a request pays the price of its highest.
    band = min(named.band, len(model.thresholds))
    item = cutter.billed.get(cutter.home(named._replace(band=band).name))
    return next((each for each in model.items if item and each.measure == item["measure"]), None)


def counting(model: Model) -> dict[str, str]:
    """The settings that change how much usage is counted, rather than its price."""
    above = " and ".join(f"{threshold:,}" for threshold in model.thresholds)
    return {
        "long-context prices apply": f"above {above} tokens" if above else "never",
        "logged input includes cached tokens": "yes" if model.input_includes_cached else "no",
        **{
            f"each request's {part} is rounded up to": f"{Decimal(ms) / 1000:f} seconds"
            for part, ms in model.blocks.items()
        },
    }


def _accepted(model: Model) -> dict[str, str]:
    """What is billed at the model's own prices instead of being held."""
    unchanged = [name for name, parts in model.variants.items() if not parts]
    return {
        "tokens with no price of their own": "ordinary" if model.ordinary_tokens else "held",
        **{f"the variant {variants.written(name)}": "standard prices" for name in unchanged},
    }


def _differences(subject: str, old: dict[str, str], new: dict[str, str]) -> Iterator[Note]:
    for what in {**old, **new}:
        if old.get(what) != new.get(what):
            yield Note(subject, what, old.get(what, "none"), new.get(what, "none"))


def _plan_notes(old: Plan, new: Plan) -> Iterator[Note]:
    return _differences("plan", _plan_facts(old), _plan_facts(new))


def _offer_notes(old: Catalog, new: Catalog) -> Iterator[Note]:
    for name in {**old.plans, **new.plans}:
        was, now = (offer_facts(c.plans[name].plan) if name in c.plans else {} for c in (old, new))
        if not (was and now):
            yield Note(f"plan {name}", "offered", *(("yes", "no") if was else ("no", "yes")))
        if now:
            yield from _differences(f"plan {name}", was, now)
    for name in sorted({*old.plan.customers, *new.plan.customers}):
        yield from _differences(
            f"customer {name}", *(_deal_facts(c.plan, name) for c in (old, new))
        )


def offer_facts(plan: Plan) -> dict[str, str]:
    """What a named plan has of its own."""
    amounts = {"fixed fee per period": plan.fee, "free allowance per period": plan.allowance}
    budget, terms = plan.budgets.default, Terms(plan)
    return {
        "name": plan.display_name,
        **{what: terms.money(amount) for what, amount in amounts.items() if amount},
        **({} if budget is None else {"budget": terms.money(budget)}),
        **({} if plan.markup is None else {"markup": share(plan.markup)}),
        **{f"limit: {name}": text for name, text in plan.limits.items()},
    }


def _deal_facts(plan: Plan, organization: str) -> dict[str, str]:
    deal = plan.customers.get(organization, Deal())
    discount = {"discount on usage": share(deal.discount)} if deal.discount else {}
    return discount | (
        {"minimum per period": Terms(plan).money(deal.minimum)} if deal.minimum else {}
    )


def share(fraction: Decimal) -> str:
    return f"{money.plain(fraction.scaleb(2))}%"


def _plan_facts(plan: Plan) -> dict[str, str]:
    terms, budgets, guards = Terms(plan), plan.budgets, plan.guards
    return {
        "currency": plan.currency.upper(),
        **{
            f"exchange rate of {c.upper()}": f"{r.normalize():f}"
            for c, r in plan.exchange_rates.items()
        },
        "billing interval": plan.interval,
        "billing mode": plan.billing,
        "fixed fee per period": terms.money(plan.fee) if plan.fee else "none",
        "free allowance per period": terms.money(plan.allowance) if plan.allowance else "none",
        "key": plan.key,
        "name": plan.display_name,
        "meter event name": plan.event_name,
        "meter name": plan.meter_name,
        "default budget": "none" if budgets.default is None else terms.money(budgets.default),
        **{f"budget of {name}": terms.money(sum_) for name, sum_ in budgets.organizations.items()},
        "block customers without credit": "yes" if budgets.block_without_credit else "no",
        "low balance alert": terms.money(budgets.low_balance) if budgets.low_balance else "none",
        **{
            f"pack {name}": f"{terms.money(pack.price)} for {terms.money(pack.credit)} of credit"
            + (f", expiring after {pack.expires}" if pack.expires else "")
            for name, pack in plan.packs.items()
        },
        "guard: largest price move": percent(guards.max_change).lstrip("+"),
        "guard: most models removed at once": str(guards.max_removed_models),
        "guard: days that count as recent usage": str(guards.recent_usage_days),
        **{
            f"guard: plausible price of {kind}": terms.span(low, high, kind)
            for kind, (low, high) in guards.plausible.items()
        },
    }


def _model_notes(old: Catalog, new: Catalog) -> Iterator[Note]:
    before, after = by_name(old), by_name(new)
    terms = Terms(new.plan)
    for provider, name in sorted(before.keys() | after.keys()):
        was, now = before.get((provider, name)), after.get((provider, name))
        subject = f"{provider}/{name}"
        if was and now and was.id == now.id:
            if name == now.id:
                yield from _edits(subject, was, now, terms)
        elif (was and now) or _is_alias(name, was, after) or _is_alias(name, now, before):
            yield Note(subject, "billed as", _billed_as(was), _billed_as(now))


def _is_alias(name: str, model: Model | None, other: dict[tuple[str, str], Model]) -> bool:
    """An alias that comes or goes with its whole model is not news of its own."""
    return model is not None and name != model.id and (model.provider, model.id) in other


def _billed_as(model: Model | None) -> str:
    return model.id if model else "not billed"


def _edits(subject: str, old: Model, new: Model, terms: Terms) -> Iterator[Note]:
    if old.name != new.name:
        yield Note(subject, "name on the invoice", old.name, new.name)
    yield from _differences(subject, counting(old), counting(new))
    yield from _differences(subject, _accepted(old), _accepted(new))
    earlier = {item.measure: item for item in old.items}
    for item in new.items:
        was = earlier.get(item.measure)
        if was is None or not same_price(was, item):
            continue
        for part, cost in item.costs.items():
            if was.costs.get(part, cost) != cost:
                what = f"provider's {part} price (ours is unchanged)"
                yield Note(subject, what, terms.rate(was.costs[part], part), terms.rate(cost, part))
