"""An invoice's way from draft to paid, void or uncollectible, and what follows a failure."""

from typing import TYPE_CHECKING

from tollbook.sandbox.stripe import agenda, feed, grants, invoices, payment_methods, payments, taxes
from tollbook.sandbox.stripe.account import Account
from tollbook.sandbox.stripe.cycles import DAY
from tollbook.sandbox.stripe.refusal import Json, Refusal

if TYPE_CHECKING:
    from tollbook.sandbox.stripe.schedules import Schedule

# Both are settings in Stripe's Dashboard: the days from each failed charge to the next, and from a
# due date until Stripe gives up.
_RETRY_DAYS = (3, 5, 7)
_OVERDUE_DAYS = 30
_DEBIT_DAYS = 4
_STEPS = {
    "open": "finalized",
    "paid": "paid",
    "uncollectible": "marked_uncollectible",
    "void": "voided",
}


def schedule_of(account: Account, invoice: Json) -> "Schedule | None":
    if not (parent := invoice.get("parent")):
        return None
    details = parent[parent["type"]]
    return account.schedule(details.get("subscription") or details["billing_cadence"])


def _become(account: Account, invoice: Json, status: str) -> None:
    stamp = {f"{_STEPS[status]}_at": account.time_of(invoice["customer"])}
    invoice.update(status=status, status_transitions=invoice["status_transitions"] | stamp)
    if status != "open":
        hold(invoice)
    feed.announce(account, f"invoice.{_STEPS[status]}", invoice)


def _set_trouble(account: Account, invoice: Json, trouble: str | None) -> None:
    """`trouble` is the status that this invoice gives its subscription, until one is paid."""
    invoice["trouble"] = trouble
    if invoice["status"] != "void":
        account.objects[invoice["customer"]]["delinquent"] = bool(trouble)
    if schedule := schedule_of(account, invoice):
        schedule.review(account)


def advance_at(account: Account, invoice: Json, at: int) -> None:
    """Set when Stripe next finalizes or charges the invoice by itself."""
    invoice["auto_advance"] = True
    invoice["automatically_finalizes_at"] = at if invoice["status"] == "draft" else None
    if invoice["collection_method"] == "charge_automatically":
        invoice["next_payment_attempt"] = at
    agenda.plan(account, invoice["customer"], at, advance, invoice["id"])


def hold(invoice: Json) -> None:
    invoice.update(auto_advance=False, automatically_finalizes_at=None, next_payment_attempt=None)


@agenda.task
def advance(account: Account, id: str) -> None:
    invoice = account.objects[id]
    now = account.time_of(invoice["customer"])
    if invoice.get("automatically_finalizes_at") == now:
        collect(account, invoice)
    elif invoice.get("next_payment_attempt") == now:
        _attempt(account, invoice)


def collect(account: Account, invoice: Json) -> None:
    """Stripe's own finalization of a draft, and its first try at charging it."""
    schedule = schedule_of(account, invoice)
    if schedule and account.switches.finalizes_without_location and _unlocated(account, invoice):
        reason = "finalization_requires_location_inputs"
        invoice["automatic_tax"] = {"enabled": False, "disabled_reason": reason}
        schedule.disable_tax(account)
    try:
        finalize(account, invoice)
    except Refusal as refusal:
        invoice.update(automatically_finalizes_at=None, next_payment_attempt=None)
        invoice["last_finalization_error"] = refusal.body(v2=False)["error"]
        feed.announce(account, "invoice.finalization_failed", invoice)
    if invoice["status"] == "open":
        ends = {"void": void, "mark_uncollectible": mark_uncollectible}
        ends.get(invoice.get("paused_as") or "", _attempt)(account, invoice)


def _unlocated(account: Account, invoice: Json) -> bool:
    return taxes.is_automatic(invoice) and not taxes.location(account.objects[invoice["customer"]])


def finalize(account: Account, invoice: Json) -> None:
    if _unlocated(account, invoice):
        invoices.add_up(account, invoice)
        raise taxes.no_location()
    if schedule := schedule_of(account, invoice):
        schedule.gather(account, invoice)
    invoices.add_up(account, invoice, final=True)
    account.invoices_numbered += 1
    now = account.time_of(invoice["customer"])
    invoice.update(
        automatically_finalizes_at=None,
        effective_at=now,
        hosted_invoice_url=f"https://invoice.stripe.invalid/i/{invoice['id']}",
        last_finalization_error=None,
        number=f"SANDBOX-{account.invoices_numbered:04}",
    )
    _become(account, invoice, "open")
    if not invoice["amount_due"]:
        mark_paid(account, invoice)
        return
    payments.begin(account, invoice)
    if invoice.get("due_date"):
        due = max(invoice["due_date"], now)
        agenda.plan(account, invoice["customer"], due, fall_due, invoice["id"])


def charge(account: Account, invoice: Json, given: str | None = None) -> Refusal | None:
    """Charge a card for an open invoice, and return why that failed, if it did."""
    schedule = schedule_of(account, invoice)
    own = invoice.get("default_payment_method"), schedule.card(account) if schedule else None
    token = payment_methods.chosen(account, invoice["customer"], given, *own)
    invoice.update(attempted=True, attempt_count=invoice.get("attempt_count") or 1)
    refusal = payment_methods.decline(account, token)
    if token == payment_methods.SLOW and (intent := payments.intent_of(account, invoice)):
        intent.update(status="processing", last_payment_error=None)
        at = account.time_of(invoice["customer"]) + _DEBIT_DAYS * DAY
        agenda.plan(account, invoice["customer"], at, receive, invoice["id"])
        return None
    if refusal is None:
        receive(account, invoice["id"])
        return None
    payments.fail(account, invoice, token)
    feed.announce(account, "invoice.payment_failed", invoice)
    if token == payment_methods.NEEDS_AUTHENTICATION:
        feed.announce(account, "invoice.payment_action_required", invoice)
    if invoice["status"] == "open" and invoice["collection_method"] == "charge_automatically":
        _set_trouble(account, invoice, invoice.get("trouble") or "past_due")
    return refusal


@agenda.task
def receive(account: Account, id: str) -> None:
    invoice = account.objects[id]
    payments.succeed(account, invoice)
    mark_paid(account, invoice)
    feed.announce(account, "invoice.payment_succeeded", invoice)


def _attempt(account: Account, invoice: Json) -> None:
    if invoice["collection_method"] != "charge_automatically":
        return
    schedule, earlier = schedule_of(account, invoice), invoice.get("attempt_count", 0)
    retries = not (schedule and schedule.standing == "incomplete")
    invoice.update(attempt_count=earlier + 1, next_payment_attempt=None)
    if retries and earlier < len(_RETRY_DAYS):
        at = account.time_of(invoice["customer"]) + _RETRY_DAYS[earlier] * DAY
        invoice["next_payment_attempt"] = at
    if charge(account, invoice) and retries:
        if invoice["next_payment_attempt"]:
            advance_at(account, invoice, invoice["next_payment_attempt"])
        else:
            _give_up(account, invoice, account.switches.after_retries)


@agenda.task
def fall_due(account: Account, id: str) -> None:
    invoice = account.objects[id]
    if invoice["status"] == "open":
        feed.announce(account, "invoice.overdue", invoice)
        _set_trouble(account, invoice, "past_due")
        at = account.time_of(invoice["customer"]) + _OVERDUE_DAYS * DAY
        agenda.plan(account, invoice["customer"], at, stay_overdue, id)


@agenda.task
def stay_overdue(account: Account, id: str) -> None:
    invoice = account.objects[id]
    if invoice["status"] == "open" and invoice["auto_advance"]:
        _give_up(account, invoice, account.switches.after_overdue)


def _give_up(account: Account, invoice: Json, outcome: str) -> None:
    hold(invoice)
    if account.switches.dunning_writes_off:
        _become(account, invoice, "uncollectible")
    _set_trouble(account, invoice, outcome)


def mark_paid(account: Account, invoice: Json) -> None:
    invoice.update(amount_paid=invoice["amount_due"], amount_remaining=0, attempted=True)
    _become(account, invoice, "paid")
    _set_trouble(account, invoice, None)


def mark_uncollectible(account: Account, invoice: Json) -> None:
    _become(account, invoice, "uncollectible")
    _set_trouble(account, invoice, None)


def void(account: Account, invoice: Json) -> None:
    """The grants and the balance that the invoice used go back to the customer."""
    grants.reinstate(account, invoice)
    customer = account.objects[invoice["customer"]]
    customer["balance"] += invoice["starting_balance"] - invoice["ending_balance"]
    _become(account, invoice, "void")
    _set_trouble(account, invoice, None)
