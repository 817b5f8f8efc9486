"""Meters and their event summaries."""

from collections import defaultdict
from hashlib import sha256

from tollbook.sandbox.stripe.account import METER, Account
from tollbook.sandbox.stripe.cycles import DAY, HOUR
from tollbook.sandbox.stripe.paging import Listing
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid
from tollbook.sandbox.stripe.routes import listable, retrievable, route
from tollbook.sandbox.stripe.usage import Event, aggregate

_PATH = "/v1/billing/meters"

retrievable(_PATH, METER, METER)
listable(_PATH, METER, METER)


def _check_name_is_free(account: Account, name: str, reusable: bool) -> None:
    holder = account.usage.meters.get(name)
    if holder and (account.objects[holder]["status"] == "active" or not reusable):
        message = f"A meter with the event name '{name}' already exists."
        raise Refusal(None, message, param="event_name")


@route(
    f"POST {_PATH}",
    f"{METER}_create",
    takes="display_name event_name default_aggregation customer_mapping value_settings "
    "dimension_payload_keys",
)
def create(account: Account, params: Json) -> Json:
    for name, longest in (("event_name", 100), ("display_name", 250)):
        if len(params[name]) > longest:
            raise invalid(name, f"its length must be at most {longest}")
    _check_name_is_free(account, params["event_name"], account.switches.event_name_reusable)
    defaults = {
        "customer_mapping": {"event_payload_key": "stripe_customer_id", "type": "by_id"},
        "value_settings": {"event_payload_key": "value"},
        "status": "active",
        "updated": account.now,
    }
    meter = account.add(METER, "mtr", defaults | params)
    account.usage.meters[meter["event_name"]] = meter["id"]
    return meter


@route(f"POST {_PATH}/{{}}", f"{METER}_update")
def update(account: Account, params: Json, id: str) -> Json:
    return account.update(account.get(METER, id), params | {"updated": account.now})


def _set_status(account: Account, meter: Json, status: str) -> Json:
    if meter["status"] == status:
        raise Refusal(None, f"The meter is already {status}.")
    transitions = {"deactivated_at": account.now if status == "inactive" else None}
    meter.update(status=status, status_transitions=transitions, updated=account.now)
    return meter


@route(f"POST {_PATH}/{{}}/deactivate", f"{METER}_deactivate")
def deactivate(account: Account, params: Json, id: str) -> Json:
    return _set_status(account, account.get(METER, id), "inactive")


@route(f"POST {_PATH}/{{}}/reactivate", f"{METER}_reactivate")
def reactivate(account: Account, params: Json, id: str) -> Json:
    meter = account.get(METER, id)
    if meter["status"] == "inactive":
        _check_name_is_free(account, meter["event_name"], reusable=True)
        account.usage.meters[meter["event_name"]] = id
    return _set_status(account, meter, "active")


def check_dimensions(meter: Json, names: list[str], param: str) -> None:
    for name in names:
        if name not in meter.get("dimension_payload_keys", ()):
            raise invalid(param, f"the meter has no dimension '{name}'")


@route(
    f"GET {_PATH}/{{}}/event_summaries",
    "billing.meter_event_summary_list",
    takes="customer start_time end_time value_grouping_window dimension_filters "
    "dimension_group_by_keys",
)
def summaries(account: Account, params: Json, id: str) -> Listing:
    meter = account.get(METER, id)
    customer = account.customer(params["customer"])["id"]
    start, end = params["start_time"], params["end_time"]
    window = {"hour": HOUR, "day": DAY}.get(params.get("value_grouping_window", ""))
    for name in ("start_time", "end_time"):
        if params[name] % (window or 60):
            unit = params.get("value_grouping_window", "minute")
            raise invalid(name, f"it must be aligned with {unit} boundaries")
    if end <= start:
        raise invalid("end_time", "it must be after start_time")
    keys, filters = params.get("dimension_group_by_keys", []), params.get("dimension_filters", {})
    check_dimensions(meter, keys, "dimension_group_by_keys")
    check_dimensions(meter, list(filters), "dimension_filters")

    length = window or end - start
    processed = account.now - account.switches.summary_lag
    groups: dict[tuple[int, tuple[str, ...]], list[Event]] = defaultdict(list)
    if not window and not keys:
        groups[start, ()] = []
    for event in account.usage.counted(customer, start, end):
        values = event.dimensions
        if event.meter == id and event.received <= processed and filters.items() <= values.items():
            begins = event.timestamp - (event.timestamp - start) % length
            groups[begins, tuple(values[key] for key in keys)].append(event)
    formula = meter["default_aggregation"]["formula"]
    return Listing(
        [
            {
                "id": "mtrusg_" + sha256(repr((id, customer, *group)).encode()).hexdigest()[:24],
                "object": "billing.meter_event_summary",
                "aggregated_value": float(aggregate(formula, groups[group])),
                "dimensions": dict(zip(keys, group[1], strict=True)) if keys else None,
                "start_time": group[0],
                "end_time": group[0] + length,
                "livemode": account.live,
                "meter": id,
            }
            for group in sorted(groups, reverse=True)
        ]
    )
