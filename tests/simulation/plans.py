"""A story retold with several plans and changes between them, and with terms by customer."""

from dataclasses import replace

from tests.simulation.rates import Deal, Offer
from tests.simulation.story import Step

# The model does not know when these stop a customer's billing, so they meet no minimum.
_STOPPING = {"cancellations", "pauses", "trials", "declines"}
_PLANS = ("plan", "free", "pro", "big")


def with_plans(story, chance):
    opening = story.opening
    offers = _offers(chance, "allowance" in story.features)
    deals = _deals(chance, story) if chance.random() < 0.7 else {}
    names, rates = list(opening.accounts), replace(opening.rates, plans=offers, deals=deals)
    opening = replace(opening, rates=rates, plans={n: chance.choice(_PLANS) for n in names})
    steps, closed, backed_up = [], False, False
    for step in story.steps:
        if step.action == "close" and not closed:
            # A minimum is due in every period, so the books could never be closed with one.
            deals = {name: replace(deal, minimum=0) for name, deal in deals.items()}
            rates, closed = replace(rates, deals=deals), True
            steps += [Step(0, "end_minimums", {})] if rates.deals else []
        if step.action == "deploy":
            rates = replace(step.given["rates"], plans=offers, deals=deals)
            step = replace(step, given=step.given | {"rates": rates})
        steps.append(step)
        backed_up = step.action == "back_up" or (backed_up and step.action != "restore")
        if closed or step.action not in ("run", "struggle", "deploy", "back_up"):
            continue
        seed = chance.getrandbits(32)
        if chance.random() < 0.45:
            given = {"organization": chance.choice(names), "plan": chance.choice(_PLANS)}
            given["interrupt"] = chance.choice([None, None, chance.randint(1, 6)])
            steps.append(Step(step.at, "change_plan", given, seed))
        elif chance.random() < 0.25 and not backed_up:
            if chance.random() < 0.5:
                offers = offers | {"pro": _offers(chance, "allowance" in story.features)["pro"]}
            else:
                deals = _deals(chance, story)
            steps.append(Step(step.at, "renegotiate", {"plans": offers, "deals": deals}, seed))
    return replace(story, opening=opening, steps=tuple(steps), features=story.features | {"plans"})


def _offers(chance, allowances):
    return {
        "free": Offer(0, chance.choice([0, 100]) * allowances, budget=chance.choice([None, 300])),
        "pro": Offer(3000, chance.choice([0, 700]) * allowances, chance.choice([10, 50])),
        "big": Offer(chance.choice([3000, 9000]), 2500 * allowances, chance.choice([None, 5])),
    }


def _deals(chance, story):
    """Two organizations have the same terms, since they may come to share a customer."""
    if story.opening.billing != "prepriced":
        return {}
    minimum = chance.choice([0, 300, 2000]) * story.features.isdisjoint(_STOPPING)
    deal = Deal(chance.choice([0, 15, 40]), minimum)
    names = sorted({*story.opening.accounts, *(each.organization for each in story.requests)})
    return dict.fromkeys(chance.sample(names, min(chance.choice([1, 1, 2]), len(names))), deal)
