"""A customer's billing profile, and the cadence that says when and how they are invoiced."""

from datetime import UTC, datetime
from threading import Lock
from typing import Any

from stripe import StripeClient
from stripe.v2.billing import Cadence

from providers.client import digest, metadata, once
from providers.subscribers import paying, prepriced
from providers.subscribers.common import FIRST_MONDAY
from providers.subscribers.paying import Arrangement
from reporter import periods
from reporter.enrolments import Enrolment, written
from reporter.subscriptions import cadence_anchor

_AUTOMATIC = {"tax": {"type": "automatic"}}
_sharing = Lock()


def choose(
    client: StripeClient,
    plan_id: str,
    customer: str,
    interval: str,
    wanted: Arrangement,
    earlier: str | None,
    *,
    free: bool,
) -> str:
    """The cadence for a new subscription. `earlier` is that of the customer's last one."""
    cadences = client.v2.billing.cadences
    payer = paying.read_customer(client, customer, taxed=wanted.automatic_tax)
    listing = cadences.list({"payer": {"type": "customer", "customer": customer}, "limit": 100})
    active = {each.id: each for each in listing.auto_paging_iter() if each.status == "active"}
    misfits = {id_: _misfit(each, interval) for id_, each in active.items()}
    if wanted.join:
        joined = active[paying.to_join(misfits, wanted.join_id, "cadence")]
        if not free:
            require_method(client, joined)
        return joined.id
    last, days = cadences.retrieve(earlier) if earlier else None, wanted.days_until_due
    if days is None and last:
        days = days_until_due(client, last)
    if days is None and not free:
        paying.require_method(payer)
    anchor = wanted.anchor
    if anchor is None:
        fitting = [each for id_, each in active.items() if not misfits[id_]]
        model = last or min(fitting, key=lambda each: each.created, default=None)
        anchor = anchor_of(model) if model else _anchor_in_v1(client, customer, interval)
    cadence = _ensure(client, plan_id, payer, _cycle(interval, anchor))
    _arrange(client, cadence, days)
    return cadence.id


def require_method(client: StripeClient, cadence: Cadence) -> None:
    if not _sends(client, cadence) and not _profile_method(client, cadence):
        payer = paying.read_customer(client, str(cadence.payer.customer))
        paying.require_method(payer, joining=cadence.id)


def note(client: StripeClient, cadence: Cadence, key: str, changes: list[Enrolment]) -> None:
    if (text := written(changes)) != metadata(cadence).get(key, ""):
        client.v2.billing.cadences.update(cadence.id, {"metadata": {key: text or None}})


def period_end(cadence: Cadence, moment: int) -> int:
    return periods.cycle(cadence.billing_cycle.type, anchor_of(cadence), moment)[1]


def anchor_of(cadence: Cadence) -> int:
    """A moment at which one of its periods would begin."""
    return cadence_anchor(cadence.billing_cycle.to_dict())


def days_until_due(client: StripeClient, cadence: Cadence) -> int | None:
    """None if its invoices are charged."""
    if not _sends(client, cadence):
        return None
    wait = _bill(client, cadence).get("invoice", {}).get("time_until_due")
    days = {"day": 1, "week": 7, "month": 30, "year": 365}
    return int(days[wait["interval"]] * wait["interval_count"]) if wait else 30


def is_taxed(client: StripeClient, cadence: Cadence) -> bool:
    return _bill(client, cadence).get("calculation") == _AUTOMATIC


def start_tax(client: StripeClient, id_: str) -> None:
    cadence = client.v2.billing.cadences.retrieve(id_)
    bill = _bill(client, cadence)
    if bill.get("calculation") != _AUTOMATIC:
        paying.read_customer(client, str(cadence.payer.customer), taxed=True)
        taxed = _shared(client.v2.billing.bill_settings, bill | {"calculation": _AUTOMATIC})
        client.v2.billing.cadences.update(id_, {"settings": _named(cadence) | {"bill": taxed}})


def _misfit(cadence: Cadence, interval: str) -> str | None:
    cycle = cadence.billing_cycle
    if (cycle.type, cycle.interval_count) == (interval, 1):
        return None
    return f"is not billed every {interval}"


def _anchor_in_v1(client: StripeClient, customer: str, interval: str) -> int:
    found = prepriced.listed(client, customer=customer)
    return prepriced.usual_anchor(found, interval) or FIRST_MONDAY


def _cycle(interval: str, anchor: int) -> dict[str, Any]:
    at = datetime.fromtimestamp(anchor, UTC)
    days: dict[str, dict[str, Any]] = {
        "day": {},
        "week": {"day_of_week": at.isoweekday()},
        "month": {"day_of_month": at.day},
        "year": {"month_of_year": at.month, "day_of_month": at.day},
    }
    time = {"time": {"hour": at.hour, "minute": at.minute, "second": at.second}}
    return {"type": interval, "interval_count": 1, interval: days[interval] | time}


def _ensure(client: StripeClient, plan_id: str, payer: dict[str, Any], cycle: Any) -> Cadence:
    cadences = client.v2.billing.cadences
    key = f"tollbook:{plan_id}:{payer['id']}"
    while True:
        if listed := cadences.list({"lookup_keys": [key]}).data:
            id_ = listed[0].id
        else:
            profile: Any = {"billing_profile": _profile(client, payer)}
            params: Any = {"payer": profile, "billing_cycle": cycle, "lookup_key": key}
            id_ = cadences.create(params, once("cadence", key)).id
        found = cadences.retrieve(id_)
        if found.status == "active" and _cycle(cycle["type"], anchor_of(found)) == cycle:
            return found
        key = f"tollbook:after:{id_}"  # a cadence keeps its lookup key and its billing day


def _arrange(client: StripeClient, cadence: Cadence, days: int | None) -> None:
    if days_until_due(client, cadence) == days:
        return
    billing, settings = client.v2.billing, _named(cadence)
    method = {"collection_method": "automatic" if days is None else "send_invoice"}
    settings["collection"] = _shared(billing.collection_settings, method)
    if days is not None:
        due = {"invoice": {"time_until_due": {"interval": "day", "interval_count": days}}}
        settings["bill"] = _shared(billing.bill_settings, _bill(client, cadence) | due)
    billing.cadences.update(cadence.id, {"settings": settings})


def _shared(service: Any, params: dict[str, Any]) -> dict[str, str]:
    """Settings are objects of their own, and cadences with the same terms use the same one."""
    key = f"tollbook:{digest(params)}"
    with _sharing:
        found = service.list({"lookup_keys": [key]}).data
        made = found[0] if found else service.create(params | {"lookup_key": key}, once(key))
    return {"id": made.id}


def _named(cadence: Cadence) -> Any:
    return _filled(cadence.to_dict().get("settings") or {})


def _bill(client: StripeClient, cadence: Cadence) -> dict[str, Any]:
    """Its bill settings, as the parameters that would make them."""
    if not (named := _named(cadence).get("bill")):
        return {}
    found = client.v2.billing.bill_settings.retrieve(named["id"]).to_dict()
    copied = ("calculation", "invoice", "invoice_rendering_template")
    return _filled({name: found.get(name) for name in copied})


def _filled(fields: dict[str, Any]) -> dict[str, Any]:
    inner = {name: _filled(v) if isinstance(v, dict) else v for name, v in fields.items()}
    return {name: value for name, value in inner.items() if value not in (None, {})}


def _sends(client: StripeClient, cadence: Cadence) -> bool:
    if not (named := _named(cadence).get("collection")):
        return False
    found = client.v2.billing.collection_settings.retrieve(named["id"])
    return found.collection_method == "send_invoice"


def _profile_method(client: StripeClient, cadence: Cadence) -> str | None:
    profile = client.v2.billing.profiles.retrieve(cadence.payer.billing_profile)
    return getattr(profile, "default_payment_method", None)


def _profile(client: StripeClient, payer: dict[str, Any]) -> str:
    profiles = client.v2.billing.profiles
    key = f"tollbook:{payer['id']}"
    if found := profiles.list({"lookup_keys": [key]}).data:
        return found[0].id
    params: Any = {"customer": payer["id"], "lookup_key": key}
    if method := paying.default_method(payer):
        params["default_payment_method"] = method
    return profiles.create(params, once("profile", params)).id
