"""A review as JSON. Money is a decimal string in minor units."""

from tollbook.catalog import guards, moments
from tollbook.catalog.diff import Change
from tollbook.catalog.model import Item
from tollbook.catalog.money import plain
from tollbook.review.diff_report import summary
from tollbook.review.impact import Impact, Revenue
from tollbook.review.review import Review, Step

Json = dict[str, object]


def as_json(review: Review) -> Json:
    return {
        "summary": summary(review),
        "currency": review.now.diff.new.plan.currency,
        **_step(review.now),
        "blocked": [violation(each) for each in review.blocked],
        "allowed": [violation(each) for each in review.allowed],
        "dated": [_step(step) for step in review.dated],
        "scheduled": [_step(step) for step in review.scheduled],
        "caveats": sorted(review.sample.caveats) if review.sample else [],
    }


def violation(found: guards.Violation) -> Json:
    return {
        "guard": found.guard,
        "provider": found.provider or None,
        "model": found.model or None,
        "change": found.change,
        "message": found.message,
        "place": found.place and str(found.place),
        "from": found.starts and moments.label(found.starts),
        "reason": found.override and found.override.reason,
    }


def price(item: Item) -> Json:
    return {
        "price": item.display,
        "unit": item.unit,
        "unit_amount": plain(item.unit_amount),
        "tiering": item.tiering,
        "tiers": [{"up_to": t.up_to, "unit_amount": plain(t.unit_amount)} for t in item.tiers],
        "package": item.package,
    }


def costs(item: Item) -> Json:
    return {part: plain(cost) for part, cost in item.costs.items()}


def _step(step: Step) -> Json:
    return {
        **({"from": moments.label(step.starts)} if step.starts else {}),
        "changes": [_change(change) for change in step.diff.changes],
        "plans": [
            {"plan": name, "changes": [_change(change) for change in diff.changes]}
            for name, diff in step.diff.plans.items()
        ],
        "settings": [
            {"subject": note.subject, "setting": note.what, "old": note.old, "new": note.new}
            for note in step.diff.notes
        ],
        "impact": step.impact and _impact(step.impact),
    }


def _change(change: Change) -> Json:
    old, new = change.old, change.new
    return {
        "provider": change.provider,
        "model": change.model,
        "measure": change.measure,
        "old": old and plain(old.unit_amount),
        "new": new and plain(new.unit_amount),
        "old_price": old and {**price(old), "costs": costs(old)},
        "new_price": new and {**price(new), "costs": costs(new)},
    }


def _revenue(revenue: Revenue) -> Json:
    return {"old": plain(revenue.old), "new": plain(revenue.new)}


def _impact(impact: Impact) -> Json:
    return {
        **_revenue(impact.total),
        "cost": _revenue(impact.cost),
        "with_fee_and_allowance": _revenue(impact.with_plan),
        "models": [
            {"provider": provider, "model": model, **_revenue(revenue)}
            for (provider, model), revenue in impact.models.items()
        ],
        "customers": [
            {"organization": name, **_revenue(revenue)}
            for name, revenue in impact.customers.items()
        ],
        "plans": [{"plan": name, **_revenue(revenue)} for name, revenue in impact.plans.items()],
        "invoices": [
            {"organization": name, **_revenue(revenue)} for name, revenue in impact.payers.items()
        ],
        "held": [
            {
                "organization": each.organization,
                "provider": each.provider,
                "model": each.model,
                "reason": each.reason,
            }
            for each in impact.unpriced
        ],
    }
