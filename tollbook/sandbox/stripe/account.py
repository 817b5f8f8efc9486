"""Everything that one mode (test or live) of a Stripe account remembers."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tollbook.sandbox.stripe.cycles import iso
from tollbook.sandbox.stripe.refusal import Json, Refusal, invalid
from tollbook.sandbox.stripe.switches import Switches
from tollbook.sandbox.stripe.usage import Usage

if TYPE_CHECKING:
    from tollbook.sandbox.stripe.feed import Notice
    from tollbook.sandbox.stripe.plan_billing import CadenceSchedule, Enrolment
    from tollbook.sandbox.stripe.rate_cards import CardVersion
    from tollbook.sandbox.stripe.schedules import Schedule
    from tollbook.sandbox.stripe.subscription_billing import SubscriptionSchedule

CUSTOMER = "customer"
METER = "billing.meter"
ITEM = "v2.billing.metered_item"
CARD = "v2.billing.rate_card"
CARD_VERSION = "v2.billing.rate_card_version"
RATE = "v2.billing.rate_card_rate"
FEE = "v2.billing.license_fee"
FEE_VERSION = "v2.billing.license_fee_version"
PLAN = "v2.billing.pricing_plan"
PLAN_VERSION = "v2.billing.pricing_plan_version"
COMPONENT = "v2.billing.pricing_plan_component"
PROFILE = "v2.billing.profile"
CADENCE = "v2.billing.cadence"
PLAN_SUBSCRIPTION = "v2.billing.pricing_plan_subscription"
GRANT = "billing.credit_grant"


@dataclass
class Account:
    """Objects are kept as they go on the wire.

    What Stripe never shows is kept beside them, or in fields that the SDK lacks and responses drop.
    """

    live: bool
    switches: Switches
    now: int = 0
    sequence: int = 0
    objects: dict[str, Json] = field(default_factory=dict)
    order: dict[str, int] = field(default_factory=dict)
    # (kind, owner's id or None for all) -> objects, oldest first
    index: dict[tuple[str, str | None], list[Json]] = field(
        default_factory=lambda: defaultdict(list)
    )
    # kind -> id -> how many more reads of that list will miss it
    fresh: dict[str, dict[str, int]] = field(default_factory=dict)
    usage: Usage = field(default_factory=Usage)
    card_versions: dict[str, "CardVersion"] = field(default_factory=dict)
    plan_versions: dict[str, list[Json]] = field(default_factory=dict)
    cadences: dict[str, "CadenceSchedule"] = field(default_factory=dict)
    enrolments: dict[str, "Enrolment"] = field(default_factory=dict)
    subscriptions: dict[str, "SubscriptionSchedule"] = field(default_factory=dict)
    # what an intent holds -> the intent
    reservations: dict[tuple[str, ...], Json] = field(default_factory=dict)
    credit_left: dict[str, int] = field(default_factory=dict)
    # a draft's line, or a pending invoice item -> what a credit grant's scope may name
    creditable: dict[str, frozenset[str]] = field(default_factory=dict)
    invoices_numbered: int = 0
    tax_settings: Json = field(default_factory=dict)
    feed: deque["Notice"] = field(default_factory=deque)
    # test clock or None -> heap of (moment, sequence, task, the id that it is for)
    agenda: dict[str | None, list[tuple[int, int, str, str]]] = field(default_factory=dict)

    def new_id(self, prefix: str) -> str:
        """Scrambled, because Stripe's ids say nothing about order."""
        self.sequence += 1
        scrambled = (2 * self.sequence + self.live) * 0x9E3779B97F4A7C15 % 2**64
        return f"{prefix}_{scrambled:016x}"

    def add(self, kind: str, prefix: str, fields: Json, owner: str | None = None) -> Json:
        v2 = kind.startswith("v2.")
        now = self.time_of(owner)
        made: Json = {
            "id": self.new_id(prefix if self.live or not v2 else f"{prefix}_test"),
            "object": kind,
            "created": iso(now) if v2 else now,
            "livemode": self.live,
            "metadata": {},
        }
        self.update(made, fields)
        self.objects[made["id"]] = made
        self.order[made["id"]] = self.sequence
        self.index[kind, None].append(made)
        if owner:
            self.index[kind, owner].append(made)
        if v2:
            self.lag(kind, made["id"])
        return made

    def update(self, stored: Json, changes: Json) -> Json:
        v2 = stored["object"].startswith("v2.")
        if v2:
            self.check_name(changes)
        if "metadata" in changes:
            changes = {
                **changes,
                "metadata": merged_metadata(stored["metadata"], changes["metadata"], v2),
            }
        stored.update({name: None if each == "" else each for name, each in changes.items()})
        return stored

    def remove(self, stored: Json, owner: str) -> None:
        del self.objects[stored["id"]]
        for key in (None, owner):
            listed = self.index[stored["object"], key]
            del listed[next(n for n in reversed(range(len(listed))) if listed[n] is stored)]

    def schedule(self, id: str) -> "Schedule":
        return self.subscriptions.get(id) or self.cadences[id]

    def check_name(self, params: Json) -> None:
        limit = self.switches.display_name_limit
        if len(params.get("display_name") or "") > limit:
            raise invalid("display_name", f"its length must be at most {limit}")

    def get(self, kind: str, id: str, owner: str | None = None) -> Json:
        found = self.objects.get(id)
        owned = owner is None or any(each is found for each in self.all(kind, owner))
        if found and found["object"] == kind and owned:
            return found
        name = kind.rpartition(".")[2]
        code = f"{name}_not_found" if kind.startswith("v2.") else "resource_missing"
        raise Refusal(code, f"No such {name}: '{id}'", 404)

    def customer(self, id: str) -> Json:
        """A customer named in a parameter, where a wrong id is a 400 rather than a 404."""
        found = self.objects.get(id)
        if found is None or found["object"] != CUSTOMER or found.get("deleted"):
            raise Refusal("resource_missing", f"No such customer: '{id}'", param="customer")
        return found

    def all(self, kind: str, owner: str | None = None) -> list[Json]:
        return self.index.get((kind, owner), [])

    def latest(self, kind: str, owner: str) -> Json:
        return self.index[kind, owner][-1]

    def version(self, kind: str, owner: str, wanted: str | None) -> Json:
        if wanted in (None, "latest"):
            return self.latest(kind, owner)
        return self.get(kind, str(wanted), owner)

    def revise(self, stored: Json, changes: Json, version_kind: str) -> Json:
        """Update an object that has a `live_version`, for which "latest" may stand."""
        if "live_version" in changes:
            version = self.version(version_kind, stored["id"], changes["live_version"])
            changes = changes | {"live_version": version["id"]}
        return self.update(stored, changes)

    def claim_key(self, params: Json, rivals: Iterable[Json], own: Json | None = None) -> None:
        key = params.get("lookup_key")
        if key and any(each.get("lookup_key") == key and each is not own for each in rivals):
            raise Refusal("lookup_key_already_used", f"The lookup key '{key}' is already used.")

    def clock_of(self, customer: str | None) -> str | None:
        found = self.objects.get(customer) if customer else None
        return found.get("test_clock") if found else None

    def time_of(self, customer: str | None) -> int:
        """A customer on a test clock lives at that clock's time."""
        clock = self.clock_of(customer)
        return int(self.objects[clock]["frozen_time"]) if clock else self.now

    def lag(self, kind: str, id: str) -> None:
        if self.switches.list_lag:
            self.fresh.setdefault(kind, {})[id] = self.switches.list_lag

    def read_list(self, kind: str) -> set[str]:
        """Count one read of a list, and return the ids that it does not show yet."""
        waiting = self.fresh.pop(kind, {})
        if remaining := {id: reads - 1 for id, reads in waiting.items() if reads > 1}:
            self.fresh[kind] = remaining
        return set(waiting)


def merged_metadata(old: Json, changes: Json | str, v2: bool) -> Json:
    if isinstance(changes, str):
        return {}
    removed = None if v2 else ""
    merged = {key: value for key, value in (old | changes).items() if value != removed}
    if len(merged) > 50:
        raise invalid("metadata", "it may have at most 50 keys")
    for key, value in merged.items():
        if len(key) > 40 or "[" in key or "]" in key:
            raise invalid(f"metadata[{key}]", "a key has at most 40 characters and no brackets")
        if len(value) > 500:
            raise invalid(f"metadata[{key}]", "a value has at most 500 characters")
    return merged
