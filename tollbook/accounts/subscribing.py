"""Putting customers on the plan: first in Stripe, then in the ledger, so a rerun finishes it."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field

import stripe

from providers import subscribers
from providers.client import Refusal, explain
from providers.subscribers import Arrangement, tax
from providers.transport import WORKERS
from reporter.enrolments import Enrolment
from reporter.ledger import plans
from reporter.terms import disagreements
from tollbook.accounts import book, roster
from tollbook.accounts.roster import Entry
from tollbook.accounts.terms import Terms, offers_of
from tollbook.accounts.widening import widen_credit
from tollbook.catalog.faults import quoted
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError

# Cloudflare blocks a user for five minutes after 1,200 calls in five, so rows are saved in bulk.
SAVE_SECONDS = 2
INDEX_BYTES = 96

_EVERYONE_FAILS = (stripe.AuthenticationError, stripe.PermissionError, stripe.APIConnectionError)


@dataclass
class Outcome:
    subscribed: dict[Entry, subscribers.Subscription] = field(default_factory=dict)
    unchanged: list[Entry] = field(default_factory=list)
    plans: dict[Entry, tuple[Enrolment, ...]] = field(default_factory=dict)
    # Recorded, but Stripe invoices none of their usage yet.
    held: dict[Entry, subscribers.Subscription] = field(default_factory=dict)
    notes: dict[Entry, tuple[str, ...]] = field(default_factory=dict)
    replanned: dict[Entry, subscribers.Subscription] = field(default_factory=dict)
    failed: dict[Entry, str] = field(default_factory=dict)
    repointed: dict[Entry, str] = field(default_factory=dict)  # -> the customer it had

    @property
    def done(self) -> int:
        outcomes = self.subscribed, self.unchanged, self.held, self.replanned, self.failed
        return sum(map(len, outcomes))


def subscribe(
    deployment: Deployment,
    entries: Sequence[Entry],
    *,
    repoint: bool = False,
    recheck: bool = True,
    defaults: Terms | None = None,
    join: bool = False,
    progress: Callable[[Outcome], None] = lambda _: None,
) -> Outcome:
    """Without `recheck`, accounts that the ledger has as subscribed are not asked of Stripe."""
    arrangements = _arrangements(deployment, entries, defaults or Terms(), join)
    known = book.recorded(deployment, [entry.organization for entry in entries])
    _refuse_conflicts(deployment, entries, known, repoint)
    _refuse_other_terms(deployment, entries)
    work = _Work(deployment, known, repoint)
    named = any(each.plan is not None for each in arrangements.values())
    enrolled = deployment.run(plans.load(deployment.db)) if named else {}
    by_customer: dict[str, list[Entry]] = {}
    for entry in entries:
        was = known.get(entry.organization)
        has = enrolled[entry.customer][-1].plan if entry.customer in enrolled else ""
        settled = not recheck and arrangements[entry.customer].plan in (None, has)
        if settled and was and was.customer == entry.customer and was.subscribed_at is not None:
            work.outcome.unchanged.append(entry)
        else:
            by_customer.setdefault(entry.customer, []).append(entry)
    if by_customer and deployment.manifest["settings"].get("automatic_tax"):
        try:
            tax.require_ready(deployment.stripe, deployment.manifest["plan"]["billing"])
        except (stripe.StripeError, Refusal) as error:
            raise TollbookError(explain(error)) from None
    if named and by_customer:  # so that the reporter finds a change, even if this stops midway
        book.ask_stripe_about(deployment, by_customer)
    work.run(by_customer, arrangements, progress)
    return work.outcome


def _arrangements(
    deployment: Deployment, entries: Sequence[Entry], defaults: Terms, join: bool
) -> dict[str, Arrangement]:
    """By customer, since organizations that share a customer share its subscription."""
    plan = deployment.manifest["plan"]
    taxed = deployment.manifest["settings"].get("automatic_tax", False)
    try:
        defaults.arrangement(plan, join=join, automatic_tax=taxed)
    except TollbookError as error:
        raise TollbookError(f"Nobody was subscribed: {error}.") from None
    found: dict[str, Arrangement] = {}
    places: dict[str, str] = {}
    faults = []
    for entry in entries:
        try:
            own = entry.terms.over(defaults).arrangement(plan, join=join, automatic_tax=taxed)
        except TollbookError as error:
            faults.append(entry.about(str(error)))
            continue
        place = places.setdefault(entry.customer, entry.place)
        if found.setdefault(entry.customer, own) != own:
            faults.append(
                entry.about(f"{entry.customer} has other terms at {place}, and one subscription")
            )
    roster.refuse(faults)
    return found


def _refuse_conflicts(
    deployment: Deployment, entries: Sequence[Entry], known: dict[str, book.Recorded], repoint: bool
) -> None:
    settings = deployment.manifest["settings"]
    own = book.own(deployment, [entry.organization for entry in entries])
    indexed = settings["columns"]["organization"] == "index1"
    faults = []
    for entry in entries:
        name, was = quoted(entry.organization), known.get(entry.organization)
        listed = own.get(entry.organization)
        if indexed and len(entry.organization.encode()) > INDEX_BYTES:
            fault = f"{name} is longer than the {INDEX_BYTES} bytes that Analytics Engine can log"
        elif listed and listed != {entry.customer}:
            fault = (
                f"your accounts table (tollbook:accounts) gives {name} to "
                f"{' and '.join(sorted(listed))}, and the reporter follows it: change it there"
            )
        elif was and was.customer != entry.customer and not (repoint or listed):
            fault = (
                f"{name} is billed to {was.customer}, not {entry.customer}. To bill its usage to "
                f"{entry.customer} from now on, add --repoint"
            )
        else:
            continue
        faults.append(entry.about(fault))
    roster.refuse(faults)


def _refuse_other_terms(deployment: Deployment, entries: Sequence[Entry]) -> None:
    if deals := deployment.manifest["plan"].get("customers"):
        payers = {name: was.customer for name, was in book.recorded(deployment, [*deals]).items()}
        given = {entry.organization: entry.customer for entry in entries}
        concerned = {name: c for name, c in (payers | given).items() if c in given.values()}
        roster.refuse(disagreements(deals, concerned))


class _Work:
    def __init__(
        self, deployment: Deployment, known: dict[str, book.Recorded], repoint: bool
    ) -> None:
        self.outcome = Outcome()
        self._deployment = deployment
        self._known = known
        self._repoint = repoint or deployment.manifest["settings"]["accounts"] is not None
        self._offers = offers_of(deployment.manifest)
        self._anchors = book.anchors(deployment) if "plans" in deployment.manifest["stripe"] else {}
        self._unsaved: dict[Entry, subscribers.Subscription] = {}
        self._fatal: stripe.StripeError | None = None  # once set, Stripe is asked nothing more

    def run(
        self,
        by_customer: dict[str, list[Entry]],
        arrangements: dict[str, Arrangement],
        progress: Callable[[Outcome], None],
    ) -> None:
        pool = ThreadPoolExecutor(WORKERS)
        saved = time.monotonic()
        client = self._deployment.stripe
        try:
            futures = {
                pool.submit(self._one, client, customer, arrangements[customer]): entries
                for customer, entries in by_customer.items()
            }
            for future in as_completed(futures):
                self._take(future, futures[future])
                if time.monotonic() - saved >= SAVE_SECONDS or len(self._unsaved) >= book.BATCH:
                    self._save()
                    saved = time.monotonic()
                    progress(self.outcome)
        finally:
            pool.shutdown(cancel_futures=True)
            self._save()

    def _one(
        self, client: stripe.StripeClient, customer: str, arrangement: Arrangement
    ) -> subscribers.Subscription:
        if self._fatal:
            raise self._fatal
        manifest = self._deployment.manifest
        try:
            if arrangement.plan:
                anchor = self._anchors.get(customer)
                widen_credit(client, manifest, customer, arrangement.plan, anchor)
            return subscribers.subscribe(
                client,
                billing=manifest["plan"]["billing"],
                plan_id=manifest["stripe"]["plan_id"],
                customer=customer,
                currency=manifest["plan"]["currency"],
                interval=manifest["plan"]["interval"],
                arrangement=arrangement,
                offers=self._offers,
            )
        except _EVERYONE_FAILS as error:
            self._fatal = error
            raise

    def _take(self, future: Future[subscribers.Subscription], entries: list[Entry]) -> None:
        try:
            self._unsaved |= dict.fromkeys(entries, future.result())
        except _EVERYONE_FAILS as error:
            raise TollbookError(explain(error)) from None
        except (stripe.StripeError, Refusal) as error:
            self.outcome.failed |= dict.fromkeys(entries, explain(error))

    def _save(self) -> None:
        unsaved, self._unsaved = self._unsaved, {}
        if not unsaved:
            return
        rows = [(e.organization, e.customer, made.since) for e, made in unsaved.items()]
        book.record_plans(self._deployment, {e.customer: made.plans for e, made in unsaved.items()})
        stored = book.record(self._deployment, rows, repoint=self._repoint)
        book.ask_stripe_about(self._deployment, {entry.customer for entry in unsaved})
        for entry, made in unsaved.items():
            was = self._known.get(entry.organization)
            if entry.organization not in stored:
                self.outcome.failed[entry] = (
                    f"{entry.customer} is subscribed, but someone gave this organization another "
                    "customer meanwhile."
                )
                continue
            self.outcome.plans[entry] = made.plans
            if made.since is None:
                self.outcome.held[entry] = made
            elif made.changed and was and was.customer == entry.customer:
                self.outcome.replanned[entry] = made
            elif was == book.Recorded(entry.customer, made.since):
                self.outcome.unchanged.append(entry)
            else:
                self.outcome.subscribed[entry] = made
            if made.notes:
                self.outcome.notes[entry] = made.notes
            if was and was.customer != entry.customer:
                self.outcome.repointed[entry] = was.customer
