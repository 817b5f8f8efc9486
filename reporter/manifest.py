"""What `pulumi up` tells the reporter. Money is a decimal string in minor units, times are Unix."""

from collections.abc import Collection
from typing import Literal, NotRequired, TypedDict

from reporter.rating.kinds import DETAILS
from reporter.rating.statuses import FAILED

FORMAT = 1

# In prepriced mode, Stripe's one price charges this many minor units for each unit reported.
PREPRICED_UNIT = "0.0001"


class Tier(TypedDict):
    up_to: int | None
    unit_amount: str


class Price(TypedDict):
    unit_amount: str
    tiers: NotRequired[list[Tier]]
    tiering: NotRequired[Literal["graduated", "volume"]]
    package: NotRequired[int]


class Item(Price):
    measure: str
    meter_value: str
    name: str
    unit: str
    costs: dict[str, str]  # each part of the usage that this item bills -> provider's unit price
    display: str
    unblended: NotRequired[dict[str, str]]  # a blended item: each part's price if it were split


class Model(TypedDict):
    provider: str
    model: str
    aliases: list[str]
    items: list[Item]
    input_includes_cached: bool
    long_context_above: int | None
    blocks: dict[str, int]
    longer_context_above: NotRequired[list[int]]  # the thresholds after the first, rising
    variants: NotRequired[dict[str, list[str]]]  # each -> the parts whose price it changes
    ordinary_tokens: NotRequired[bool]  # premium tokens with no price are billed, and not held


class Prices(TypedDict):
    version: str  # a hash of `models`
    models: list[Model]


class Release(TypedDict):
    effective_at: int
    prices: Prices


class Budgets(TypedDict):
    default: str | None
    organizations: dict[str, str]
    block_without_credit: bool
    low_balance: NotRequired[str]


class PackTerms(TypedDict):
    price: str
    credit: str
    expires: str | None  # after it is paid: "12 months"


class Offer(TypedDict):
    """What one plan has of its own."""

    display_name: str
    fee: str
    allowance: str
    budget: str | None


class Deal(TypedDict):
    """One customer's terms."""

    discount: str  # a share of 1
    minimum: str


class Plan(TypedDict):
    billing: Literal["rate_card", "prepriced"]
    key: str
    display_name: str
    event_name: str
    currency: str
    minor_digits: int
    interval: Literal["day", "week", "month", "year"]
    fee: str
    allowance: str
    budgets: Budgets
    packs: NotRequired[dict[str, PackTerms]]
    plans: NotRequired[dict[str, Offer]]  # beside this one, whose name is ""
    customers: NotRequired[dict[str, Deal]]  # by organization


class PlanIds(TypedDict):
    plan_id: str  # the pricing plan; in prepriced mode, the metered price
    rate_card_id: NotRequired[str]
    moved_at: NotRequired[int]  # when subscribers last changed to another version of the plan


class Stripe(PlanIds):
    api_base: str
    api_version: str
    meter_id: str
    plans: NotRequired[dict[str, PlanIds]]  # in prepriced mode, plans share the metered price


class Cloudflare(TypedDict):
    api_base: str
    account_id: str
    archive_bucket: NotRequired[str]


class Accounts(TypedDict):
    """A user's own table of billing accounts: binding `ACCOUNTS` if `database_id` is set."""

    table: str
    organization: str
    customer: str
    database_id: NotRequired[str]


class Settings(TypedDict):
    dataset: str
    columns: dict[str, str]
    unlogged: NotRequired[list[str]]  # columns mapped to `none`: the gateway has no such usage
    failed_statuses: list[str]  # beside the HTTP codes of 400 and above
    accounts: Accounts | None
    start_at: int | None  # None: the window in which the first release took effect
    paused: bool
    interval_minutes: int  # divides 60
    settle_minutes: int  # a window is first read this long after its end
    recheck_minutes: list[int]  # and again at these ages, for rows that arrive late
    grace_minutes: int  # how long Stripe keeps an invoice open after its period
    summary_lag_minutes: int  # how long Stripe's summaries may trail its events
    max_quantity: int  # a data point above this is held
    max_combinations: int
    spike_factor: int
    block_when: NotRequired[list[str]]  # statuses of a subscription: past_due, unpaid
    events_per_second: int
    queue: bool
    archive_after_days: int | None
    automatic_tax: NotRequired[bool]
    webhooks: NotRequired[bool]
    customer_alerts: NotRequired[bool]


class Manifest(TypedDict):
    format: int
    published_at: int
    plan: Plan
    stripe: Stripe
    cloudflare: Cloudflare
    settings: Settings
    releases: list[Release]  # the one in force, then any that are scheduled
    plan_releases: NotRequired[dict[str, list[Release]]]  # the same for each named plan


def offers(plan: Plan) -> dict[str, Offer]:
    own: Offer = {
        "display_name": plan["display_name"],
        "fee": plan["fee"],
        "allowance": plan["allowance"],
        "budget": plan["budgets"]["default"],
    }
    return {"": own, **plan.get("plans", {})}


def offer(plan: Plan, name: str) -> Offer:
    """The default plan stands in for one that was removed."""
    known = offers(plan)
    return known.get(name) or known[""]


def stripe_plans(manifest: Manifest) -> dict[str, PlanIds]:
    """The plans that are objects of their own in Stripe, by name."""
    return {"": manifest["stripe"], **manifest["stripe"].get("plans", {})}


def plan_ids(manifest: Manifest) -> dict[str, str]:
    return {name: ids["plan_id"] for name, ids in stripe_plans(manifest).items()}


def schedules(manifest: Manifest) -> dict[str, list[Release]]:
    return {"": manifest["releases"], **manifest.get("plan_releases", {})}


def without_prices(manifest: Manifest) -> Manifest:
    bare: Manifest = {**manifest, "releases": []}
    bare.pop("plan_releases", None)
    return bare


REQUIRED_COLUMNS = ("organization", "provider", "model")
TEXT_COLUMNS = (*REQUIRED_COLUMNS, "features", "variant")
NUMBER_COLUMNS = (
    "input", "output", "compute", "cached_input", "cache_write", "audio", "characters",
)  # fmt: skip
# A column of any other name holds a count.
COLUMNS = (*TEXT_COLUMNS, *NUMBER_COLUMNS, *DETAILS, "status")


def quantities(columns: Collection[str]) -> list[str]:
    """Those of these columns that hold usage, in a fixed order."""
    known = [name for name in (*NUMBER_COLUMNS, *DETAILS) if name in columns]
    return known + sorted(name for name in columns if name not in COLUMNS)


def default_settings() -> Settings:
    return {
        "dataset": "ai_usage",
        "columns": {
            "organization": "index1",
            "provider": "blob1",
            "model": "blob2",
            "input": "double1",
            "output": "double2",
            "compute": "double3",
        },
        "failed_statuses": list(FAILED),
        "accounts": None,
        "start_at": None,
        "paused": False,
        "interval_minutes": 15,
        "settle_minutes": 5,
        "recheck_minutes": [20, 120, 1440],
        "grace_minutes": 60,
        "summary_lag_minutes": 60,
        "max_quantity": 10**12,
        "max_combinations": 100,
        "spike_factor": 10,
        "events_per_second": 900,
        "queue": False,
        "archive_after_days": None,
    }


def cron(settings: Settings) -> str:
    """The schedule that fires as each window settles."""
    step = settings["interval_minutes"]
    minutes = range(settings["settle_minutes"] % step, 60, step)
    return f"{','.join(map(str, minutes))} * * * *"
