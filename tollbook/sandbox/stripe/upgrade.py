"""Bring an account that an earlier release saved up to date."""

from dataclasses import MISSING, fields
from typing import Any

from tollbook.sandbox.stripe import agenda, payment_methods, schedules
from tollbook.sandbox.stripe.account import CUSTOMER, PROFILE, Account
from tollbook.sandbox.stripe.invoices import INVOICE


def _add_new_fields(saved: Any) -> None:
    """A field with a plain default is found on the class, so only the others are missing."""
    for each in fields(saved):
        if each.name not in vars(saved) and each.default_factory is not MISSING:
            setattr(saved, each.name, each.default_factory())


def upgrade(account: Account) -> None:
    _add_new_fields(account)
    every = (*account.cadences.values(), *account.subscriptions.values())
    for schedule in every:
        _add_new_fields(schedule)
    due = vars(account).pop("due", None)
    if due is None:
        return

    # The first release had no drafts, cards or events, and planned nothing but the periods' ends.
    account.invoices_numbered = len(account.all(INVOICE))
    for invoice in account.all(INVOICE):
        invoice["auto_advance"] = False
    holders = [(each["id"], each["invoice_settings"]) for each in account.all(CUSTOMER)]
    for customer, holder in holders + [(each["customer"], each) for each in account.all(PROFILE)]:
        if holder.get("default_payment_method"):
            card = payment_methods.resolve(account, customer, payment_methods.WORKS)
            holder["default_payment_method"] = card
    for id in account.subscriptions:
        ending = {"missing_payment_method": "create_invoice"}
        account.objects[id]["trial_settings"] = {"end_behavior": ending}
    for schedule in every:
        schedule.tell(account)
    account.feed.clear()
    for clock, heap in due.items():
        for end, _, schedule in heap:
            schedules.enqueue(account, schedule, after=end - 1)
        now = account.objects[clock]["frozen_time"] if clock else account.now
        agenda.run(account, clock, now)
