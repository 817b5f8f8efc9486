"""What stops or qualifies a `pulumi up`, decided before any resource is registered."""

from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

from reporter.manifest import Plan as Published
from reporter.manifest import Settings
from reporter.periods import iso
from reporter.terms import disagreements
from tollbook.catalog import guards
from tollbook.catalog.diff import billing_item, by_name
from tollbook.catalog.model import Catalog, Plan
from tollbook.errors import TollbookError
from tollbook.stack.settings import crons

NEW_STACK = (
    "To change it, deploy a second stack with its own meter.event_name and plan.key and move the "
    'customers at a period\'s end (docs/setup.md, "Changing what cannot change").'
)

LEDGER_GONE = (
    "The ledger is no longer on Cloudflare. `pulumi up --refresh` creates an empty one, which has "
    "no accounts and bills from then on. To bill the gap too, first set tollbook:startAt to the "
    "end of the last window that reached Stripe."
)


def immutables(published: Published, plan: Plan) -> None:
    faults = [
        f"  {name} is {was!r} in the deployed plan and cannot become {now!r}: {why}."
        for name, was, now, why in (
            (
                "meter.event_name",
                published["event_name"],
                plan.event_name,
                "a meter keeps its name",
            ),
            ("plan.key", published["key"], plan.key, "subscriptions belong to that plan"),
            ("plan.currency", published["currency"], plan.currency, "Stripe fixes it at creation"),
            ("plan.interval", published["interval"], plan.interval, "Stripe fixes it at creation"),
        )
        if was != now
    ]
    if faults:
        lines = ["plan.yaml changes what cannot change. Nothing was written.", *faults]
        raise TollbookError("\n".join([*lines, f"Put it back. {NEW_STACK}"]))


def same_stripe_mode(was_live: bool | None, live: bool) -> None:
    if was_live is not None and was_live != live:
        was = "live" if was_live else "test"
        raise TollbookError(
            f"tollbook:live changed, but this stack's meter, plan and ledger belong to Stripe's "
            f"{was} mode. Put it back, and give the other mode a stack of its own with "
            "`pulumi stack init NAME`."
        )


def same_ledger(held: Mapping[str, object], account_id: str, name: str) -> None:
    """Either change would make Cloudflare's provider replace the ledger with an empty one."""
    was = held.get("name", name), held.get("accountId", account_id)
    if was != (name, account_id):
        raise TollbookError(
            f"This stack's ledger is {was[0]} in account {was[1]}, and cannot become {name} in "
            f"account {account_id}. Put back the stack's name and its Cloudflare account."
        )


def same_billing(was: str, now: str, *, billed: bool) -> None:
    if was == now:
        return
    if billed:
        reason = (
            f"this stack has subscribers or charges. Their {was} subscriptions would run on beside "
            f"the new ones, and could bill twice. Nothing was written.\nPut it back. {NEW_STACK}"
        )
    else:
        reason = (
            "a Stripe meter serves one mode only. Nothing was written.\nNobody has been billed, so "
            "start afresh: run `pulumi state unprotect --all` and `pulumi destroy`, give "
            "meter.event_name a new value, then run `pulumi up`."
        )
    raise TollbookError(f"plan.yaml changes billing from {was} to {now}, but {reason}")


def plans_in_use(enrolled: Mapping[str, Sequence[str]], kept: Collection[str]) -> None:
    faults = [
        f"  {name}: {len(customers):,} on it or moving to it, such as {customers[0]}"
        for name, customers in enrolled.items()
        if name and name not in kept
    ]
    if faults:
        lines = ["plan.yaml removes a plan that has subscribers. Nothing was written.", *faults]
        advice = "Put it back, and move them with `tollbook subscribe ORG CUSTOMER --plan NAME`."
        raise TollbookError("\n".join([*lines, advice]))


def one_deal_each(plan: Plan, payers: Mapping[str, str]) -> None:
    if faults := disagreements(plan.customers, payers):
        raise TollbookError("\n".join([*(f"{each}." for each in faults), "Nothing was written."]))


def loses_prices(old: Catalog | None, catalogs: Sequence[Catalog]) -> bool:
    """Whether some step leaves usage unpriced: only then do the guards need recent usage."""
    steps = [old, *catalogs] if old else list(catalogs)
    for before, after in pairwise(steps):
        models = by_name(after)
        for name, was in by_name(before).items():
            now = models.get(name)
            if not now or any(not billing_item(now, p) for item in was.items for p in item.costs):
                return True
    return False


def guard(
    old: Catalog | None, catalogs: Sequence[Catalog], recent: Collection[tuple[str, str]]
) -> None:
    if violations := guards.check(old, catalogs[0], upcoming=catalogs[1:], recent=recent):
        raise TollbookError(guards.explain(violations))


def start(deployed: Settings | None, settings: Settings, *, started: bool) -> str | None:
    """A warning when `startAt` is new: it either bills the past, or comes too late to matter."""
    moment = settings["start_at"]
    if moment is None or (deployed and deployed["start_at"] == moment):
        return None
    if started:
        return "tollbook:startAt changes nothing now: the reporter goes on from its cursor."
    return (
        f"All usage from {iso(moment)} on will be billed (tollbook:startAt). "
        "Be sure that nothing else bills it too."
    )


def schedule(
    deployed: Settings | None, settings: Settings, running: list[str] | None
) -> str | None:
    """A warning when the Worker's schedule is neither the deployed one nor the wanted one."""
    if deployed is None or running is None or running in (crons(deployed), crons(settings)):
        return None
    return (
        f"The reporter {runs_at(running)} on Cloudflare, which is not what was deployed. "
        "`pulumi up` puts that right. To stop the reporter on purpose, set tollbook:paused."
    )


def runs_at(schedules: Sequence[str]) -> str:
    return f"runs at {' and '.join(schedules)}" if schedules else "has no schedule"
