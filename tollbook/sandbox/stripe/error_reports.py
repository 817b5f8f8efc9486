"""Events that Stripe accepts and rejects later, reported in batches that name only samples."""

from collections import defaultdict

from tollbook.sandbox.stripe.account import METER, Account
from tollbook.sandbox.stripe.cycles import iso
from tollbook.sandbox.stripe.refusal import Json
from tollbook.sandbox.stripe.usage import Event, Rejection

THIN_EVENT = "v2.core.event"
MESSAGES = {
    "archived_meter": "The meter is deactivated.",
    "meter_event_customer_not_found": "The customer was not found.",
    "meter_event_dimension_count_too_high": "There are too many combinations of dimensions.",
    "meter_event_invalid_value": "The value is not valid.",
    "meter_event_no_customer_defined": "The payload does not name a customer.",
    "meter_event_value_not_found": "The payload does not have a value.",
    "meter_event_value_too_many_digits": "The value has more than 15 significant digits.",
    "missing_dimension_payload_keys": "The payload lacks one of the meter's dimensions.",
    "no_meter": "No meter was found for the event name.",
    "timestamp_in_future": "The timestamp is more than 5 minutes in the future.",
    "timestamp_too_far_in_past": "The timestamp is more than 35 days in the past.",
}


def reject(account: Account, event: Event, code: str) -> None:
    if code not in MESSAGES:
        raise ValueError(f"Stripe has no rejection code {code}.")
    event.copies = 0
    if not account.switches.rejection_consumes_identifier:
        account.usage.by_identifier.pop(event.identifier, None)
    account.usage.unreported.append(Rejection(account.now, code, event))


def publish(account: Account) -> None:
    lag, usage = account.switches.summary_lag, account.usage
    batches: dict[tuple[int, str, bool], list[Rejection]] = defaultdict(list)
    for each in usage.unreported:
        if each.at + lag <= account.now:
            batches[each.at, each.event.meter, each.code == "no_meter"].append(each)
    usage.unreported = [each for each in usage.unreported if each.at + lag > account.now]
    for (at, meter, no_meter), batch in batches.items():
        fields: Json = {
            "created": iso(at + lag),
            "type": "v1.billing.meter.no_meter_found",
            "context": None,
            "reason": None,
            "data": {
                "developer_message_summary": f"There are {len(batch)} invalid events",
                "reason": {"error_count": len(batch), "error_types": _by_code(account, batch)},
                "validation_start": iso(at),
                "validation_end": iso(at + lag),
            },
        }
        if not no_meter:
            fields["type"] = "v1.billing.meter.error_report_triggered"
            url = f"/v1/billing/meters/{meter}"
            fields["related_object"] = {"id": meter, "type": METER, "url": url}
        report = account.add(THIN_EVENT, "evt", fields)
        del report["metadata"]
        if at + lag < account.now:
            account.fresh.get(THIN_EVENT, {}).pop(report["id"], None)


def _by_code(account: Account, batch: list[Rejection]) -> list[Json]:
    events: dict[str, list[Event]] = defaultdict(list)
    for each in batch:
        events[each.code].append(each.event)
    name = "identifier" if account.switches.samples_name_identifier else "idempotency_key"
    return [
        {
            "code": code,
            "error_count": len(rejected),
            "sample_errors": [
                {"error_message": MESSAGES[code], "request": {name: getattr(event, name) or ""}}
                for event in rejected[: account.switches.error_samples]
            ],
        }
        for code, rejected in events.items()
    ]
