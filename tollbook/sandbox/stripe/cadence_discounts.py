"""An intent's `apply` and `remove` actions: coupons and percentages off a cadence's invoices."""

from fractions import Fraction

from tollbook.sandbox.stripe import discounts
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.plan_billing import CadenceSchedule
from tollbook.sandbox.stripe.refusal import Json, invalid, not_emulated, variant

KINDS = ("apply", "remove")
_RULE = "invoice_discount_rule"


def check(account: Account, schedule: CadenceSchedule, currency: str, action: Json) -> list[Json]:
    """The coupon that the action applies, if it applies one."""
    given = variant(action)
    when = given.get("effective_at", {}).get("type", "on_reserve")
    if when not in ("on_reserve", "current_billing_period_start"):
        raise not_emulated(f"a discount that changes at {when}")
    if given["type"] == "spend_modifier_rule":
        raise not_emulated("spend modifier rules")
    details = variant(given)
    if action["type"] == "remove":
        if given[_RULE] not in [each["id"] for each in rules(account, schedule)]:
            raise invalid(_RULE, "the cadence has no such rule")
    elif given["type"] == "discount":
        named = [{details["type"]: variant(details)}]
        return discounts.check(account, schedule.customer, currency, named)
    elif not 0 < Fraction(variant(details)["percent_off"]) <= 100:
        raise invalid("percent_off", "it must be above 0 and at most 100")
    return []


def carry_out(account: Account, schedule: CadenceSchedule, action: Json) -> None:
    given = variant(action)
    if action["type"] == "remove":
        schedule.discounts = [id for id in schedule.discounts if id != given[_RULE]]
        return
    details, coupons = variant(given), check(account, schedule, schedule.currency, action)
    if given["type"] == _RULE:
        terms = {"percent_off": variant(details)["percent_off"], "duration": "forever"}
        coupons = [discounts.create_coupon(account, terms)]
        coupons[0].update(valid=False, rule=variant(details))
    (details[given["type"]],) = ids = discounts.redeem(account, schedule.customer, coupons)
    schedule.discounts = schedule.discounts + ids


def rules(account: Account, schedule: CadenceSchedule) -> list[Json]:
    """The cadence's `invoice_discount_rules`. Each is a discount with a coupon of its own."""
    terms = {id: discounts.coupon_of(account, id).get("rule") for id in schedule.discounts}
    return [{"id": id, "type": "percent_off", "percent_off": t} for id, t in terms.items() if t]
