"""Coupons, the discounts that they become, and what those take off an invoice's lines."""

from fractions import Fraction
from itertools import accumulate, pairwise

from tollbook.sandbox.stripe import tariffs
from tollbook.sandbox.stripe.account import Account, merged_metadata
from tollbook.sandbox.stripe.cycles import Cycle
from tollbook.sandbox.stripe.paging import Listing, select
from tollbook.sandbox.stripe.refusal import Json, Refusal, exactly_one, invalid, not_emulated
from tollbook.sandbox.stripe.routes import route

_COUPON = "coupon"
_DISCOUNT = "discount"
_PATH = "/v1/coupons"


@route(
    f"POST {_PATH}",
    "coupon_create",
    takes="id name amount_off percent_off currency duration duration_in_months applies_to",
)
def create_coupon(account: Account, params: Json) -> Json:
    exactly_one(params, "amount_off", "percent_off")
    fields: Json = {"duration": "once", "times_redeemed": 0, "valid": True} | params
    if "percent_off" in params:
        if not 0 < Fraction(params["percent_off"]) <= 100:
            raise invalid("percent_off", "it must be above 0 and at most 100")
        fields |= {"type": "percent_off", "percent_off": float(params["percent_off"])}
    elif params["amount_off"] < 1 or "currency" not in params:
        raise invalid("amount_off", "it must be positive, and it needs a currency")
    else:
        fields |= {"type": "amount_off", "currency": tariffs.currency(params["currency"].lower())}
    if fields["duration"] == "service_period":
        raise not_emulated("coupons for a service period")
    if (fields["duration"] == "repeating") != (1 <= params.get("duration_in_months", 0) <= 36):
        raise invalid("duration_in_months", "from 1 to 36, it goes with duration=repeating alone")
    if params.get("id") in account.objects or params.get("id") == "":
        raise Refusal("resource_already_exists", "Coupon already exists.", param="id")
    merged_metadata({}, params.get("metadata", {}), v2=False)
    return account.add(_COUPON, "co", fields)


@route(f"GET {_PATH}/{{}}", "coupon_retrieve")
def retrieve_coupon(account: Account, params: Json, id: str) -> Json:
    if not account.get(_COUPON, id)["valid"]:
        raise Refusal("resource_missing", f"No such coupon: '{id}'", 404)
    return account.objects[id] | {"applies_to": None}  # it shows only if it is expanded


@route(f"GET {_PATH}", "coupon_list")
def list_coupons(account: Account, params: Json) -> Listing:
    return select(account, _COUPON, params, (one for one in account.all(_COUPON) if one["valid"]))


@route(f"DELETE {_PATH}/{{}}", "coupon_delete")
def delete_coupon(account: Account, params: Json, id: str) -> Json:
    """Whoever has the coupon already keeps the discount."""
    retrieve_coupon(account, params, id)["valid"] = False
    return {"id": id, "object": _COUPON, "deleted": True}


def check(account: Account, customer: str, currency: str, given: list[Json] | str) -> list[Json]:
    """The coupons and existing discounts that a `discounts` parameter names."""
    named = []
    for each in [] if isinstance(given, str) else given:
        if others := each.keys() - {"coupon", "discount"}:
            raise not_emulated(f"{others.pop()} on discounts")
        exactly_one(each, "coupon", "discount")
        if "coupon" in each:
            named.append(retrieve_coupon(account, {}, each["coupon"]))
        else:
            named.append(account.get(_DISCOUNT, each["discount"], customer))
        coupon = coupon_of(account, named[-1]["id"])
        if coupon.get("amount_off") and coupon["currency"] != currency:
            raise invalid("discounts", f"the coupon {coupon['id']} is not in {currency}")
    return named


def redeem(account: Account, customer: str, named: list[Json], **owner: str) -> list[str]:
    """Turn each coupon into a discount that starts now."""
    now, ids = account.time_of(customer), []
    for each in named:
        if each["object"] == _COUPON:
            each["times_redeemed"] += 1
            months = each.get("duration_in_months")
            fields = {
                "customer": customer,
                "source": {"type": "coupon", "coupon": each["id"]},
                "start": now,
                "end": Cycle.anchored("month", months, now).period(now)[1] if months else None,
            }
            each = account.add(_DISCOUNT, "di", fields | owner, customer)
        ids.append(each["id"])
    return ids


def coupon_of(account: Account, id: str) -> Json:
    """The coupon with this id, or the one behind the discount with this id."""
    found = account.objects[id]
    return account.objects[found["source"]["coupon"]] if "source" in found else found


def in_force(account: Account, ids: list[str]) -> list[str]:
    def lasts(discount: Json) -> bool:
        now = account.time_of(discount["customer"])
        return not discount.get("spent") and now < (discount["end"] or now + 1)

    return [id for id in ids if lasts(account.objects[id])]


def applicable(account: Account, customer: str, currency: str, own: list[str]) -> list[str]:
    """A subscription's own discounts, or else the one that it inherits from the customer."""
    inherited = account.objects[customer].get("discount")
    ids = in_force(account, own) or in_force(account, [inherited["id"]] if inherited else [])
    return [id for id in ids if coupon_of(account, id).get("currency") in (None, currency)]


def take(account: Account, customer: str, currency: str, own: list[str]) -> list[str]:
    """The discounts for a new invoice, which uses up those that last for one."""
    ids = applicable(account, customer, currency, own)
    for id in ids:
        if coupon_of(account, id)["duration"] == "once":
            account.objects[id]["spent"] = True
    return ids


def _covers(coupon: Json, line: Json) -> bool:
    products = coupon.get("applies_to", {}).get("products")
    product = (line.get("pricing") or {}).get("price_details", {}).get("product")
    return line.get("discountable", True) and (products is None or product in products)


def share_out(account: Account, ids: list[str], lines: list[Json]) -> list[list[Json]]:
    """Each line's `discount_amounts`. A discount works on what the earlier ones left."""
    found: list[list[Json]] = [[] for _ in lines]
    for id in ids:
        coupon = coupon_of(account, id)
        left = [
            line["amount"] - sum(each["amount"] for each in earlier) if _covers(coupon, line) else 0
            for line, earlier in zip(lines, found, strict=True)
        ]
        for amounts, share in zip(found, _shares(coupon, left), strict=True):
            amounts.append({"amount": share, "discount": id})
    return found


def _shares(coupon: Json, amounts: list[int]) -> list[int]:
    if percent := coupon.get("percent_off"):
        return [tariffs.round_half_up(each * Fraction(str(percent)) / 100) for each in amounts]
    running = [0, *accumulate(max(each, 0) for each in amounts)]
    off = Fraction(min(coupon["amount_off"], max(sum(amounts), 0)), running[-1] or 1)
    return [high - low for low, high in pairwise(tariffs.round_half_up(off * n) for n in running)]


def total_off(account: Account, ids: list[str], lines: list[Json]) -> int:
    return sum(each["amount"] for shares in share_out(account, ids, lines) for each in shares)
