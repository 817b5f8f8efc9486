"""Prepaid packs: one Stripe credit grant and one ledger row for each id, however often asked."""

import json
import re
from dataclasses import dataclass
from itertools import count
from typing import Any

import stripe
from stripe.billing import CreditGrant

from providers.client import explain, metadata, once
from reporter.credit.packs import pack_terms
from reporter.periods import cycle, iso
from tollbook.accounts import book
from tollbook.catalog import money
from tollbook.catalog.faults import quoted
from tollbook.deployment import Deployment
from tollbook.errors import TollbookError

__all__ = ["MAX_AMOUNT", "Granted", "Pack", "check_id", "customer_of", "grant", "pack_terms"]

MAX_AMOUNT = 10**12

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:/#-]{0,99}")
_MARK = "tollbook_credit"


@dataclass(frozen=True)
class Pack:
    id: str
    organization: str
    amount: int  # minor units
    expires_at: int | None = None


@dataclass(frozen=True)
class Granted:
    stripe_grant_id: str
    new: bool


def grant(deployment: Deployment, pack: Pack) -> Granted:
    _validate(pack)
    if rows := deployment.query("SELECT * FROM credits WHERE id = ?", pack.id):
        row = rows[0]
        _same(
            deployment, pack, Pack(pack.id, row["organization"], row["amount"], row["expires_at"])
        )
        _release(deployment, pack)
        return Granted(row["stripe_grant_id"], new=False)
    customer = customer_of(deployment, pack.organization)
    earlier = _claimed(deployment, pack)
    if earlier is None:
        _check_expiry(deployment, pack, customer)
    customer = earlier or _claim(deployment, pack, customer)
    try:
        made = _find(deployment, customer, pack) or _create(deployment, customer, pack)
    except stripe.StripeError as error:
        if isinstance(error, stripe.InvalidRequestError):
            _release(deployment, pack)
        raise TollbookError(explain(error)) from None
    found = Pack(
        pack.id,
        metadata(made).get("tollbook_organization", pack.organization),
        made.amount.monetary.value if made.amount.monetary else 0,
        made.expires_at,
    )
    try:
        _same(deployment, pack, found)
        deployment.query(
            """INSERT OR IGNORE INTO credits
               SELECT ?1 ->> 0, ?1 ->> 1, ?1 ->> 2, ?1 ->> 3, ?1 ->> 4, ?1 ->> 5""",
            [
                *(pack.id, pack.organization, pack.amount),
                *(made.effective_at or made.created, pack.expires_at, made.id),
            ],
        )
    except _Different:
        _release(deployment, pack)
        raise
    _release(deployment, pack)
    return Granted(made.id, new=True)


class _Different(TollbookError):
    """The id already names another pack."""


def check_id(text: str) -> None:
    if not _ID.fullmatch(text):
        raise TollbookError(
            f"--id {quoted(text)} must be 1 to 100 letters, digits and _ . : / # -, "
            "such as the number of the order"
        )


def _validate(pack: Pack) -> None:
    check_id(pack.id)
    if not 0 < pack.amount <= MAX_AMOUNT:
        raise TollbookError(
            f"The amount must be above zero and at most {MAX_AMOUNT:,} minor units."
        )


def _check_expiry(deployment: Deployment, pack: Pack, customer: str) -> None:
    interval = deployment.manifest["plan"]["interval"]
    end = cycle(interval, book.anchor(deployment, customer), deployment.now())[1]
    if pack.expires_at is not None and pack.expires_at <= end:
        raise TollbookError(
            f"--expires {iso(pack.expires_at)} would make the credit useless: Stripe spends it "
            f"only on periods that end before it expires, and this one ends at {iso(end)}."
        )


def _same(deployment: Deployment, pack: Pack, known: Pack) -> None:
    if pack != known:
        amount = money.show(known.amount, deployment.manifest["plan"]["currency"])
        until = f", expiring at {iso(known.expires_at)}" if known.expires_at else ", with no expiry"
        raise _Different(
            f"The id {pack.id} already stands for {amount} for {quoted(known.organization)}"
            f"{until}. Nothing was granted: another pack needs another id."
        )


def customer_of(deployment: Deployment, organization: str) -> str:
    listed = book.own(deployment, [organization]).get(organization)
    if listed and len(listed) > 1:
        raise TollbookError(f"Your accounts table gives {quoted(organization)} several customers.")
    if listed:
        return listed.pop()
    if account := book.recorded(deployment, [organization]).get(organization):
        return account.customer
    raise TollbookError(
        f"{quoted(organization)} has no billing account: run `tollbook subscribe` for it first."
    )


def _claim(deployment: Deployment, pack: Pack, customer: str) -> str:
    """Note the pack before Stripe hears of it, so a crash cannot leave its id free for another."""
    terms = [pack.organization, pack.amount, pack.expires_at, customer]
    deployment.query("INSERT OR IGNORE INTO state VALUES (?, ?)", f"credit:{pack.id}", terms)
    return _claimed(deployment, pack) or customer


def _claimed(deployment: Deployment, pack: Pack) -> str | None:
    """The customer of an unfinished grant of this pack."""
    rows = deployment.query("SELECT value FROM state WHERE key = ?", f"credit:{pack.id}")
    if not rows:
        return None
    organization, amount, expires_at, customer = json.loads(rows[0]["value"])
    _same(deployment, pack, Pack(pack.id, organization, amount, expires_at))
    return str(customer)


def _release(deployment: Deployment, pack: Pack) -> None:
    deployment.query("DELETE FROM state WHERE key = ?", f"credit:{pack.id}")


def _find(deployment: Deployment, customer: str, pack: Pack) -> CreditGrant | None:
    """Stripe forgets an idempotency key after 24 hours, but not the grant's metadata."""
    grants = deployment.stripe.v1.billing.credit_grants.list({"customer": customer, "limit": 100})
    mine = (each for each in grants.auto_paging_iter() if metadata(each).get(_MARK) == pack.id)
    return next(mine, None)


def _create(deployment: Deployment, customer: str, pack: Pack) -> CreditGrant:
    params: Any = pack_terms(deployment.manifest, customer, pack.amount) | {
        "name": f"Prepaid credit {pack.id}"[:100],
        "metadata": {_MARK: pack.id, "tollbook_organization": pack.organization},
    }
    if pack.expires_at is not None:
        params["expires_at"] = pack.expires_at
    attempts = count()
    while True:
        try:
            options = once("credit", params, next(attempts))
            return deployment.stripe.v1.billing.credit_grants.create(params, options)
        except stripe.StripeError as error:
            # Stripe replays an error under its key for 24 hours, even once the cause is gone.
            if (error.headers or {}).get("Idempotent-Replayed") != "true":
                raise
        if made := _find(deployment, customer, pack):
            return made
