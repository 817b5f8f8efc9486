"""The proof that the simulation can fail: it catches a product that was broken on purpose."""

import asyncio
import uuid
from decimal import Decimal

import pytest

from reporter import context, stripe_api
from reporter.charging import accounts, routing
from reporter.credit import balances
from reporter.delivery import restoring, sending
from reporter.rating import amounts, statuses
from reporter.reading import collect, revising
from reporter.sources import sampling
from reporter.watching import events
from tests.simulation.generator import generate
from tests.simulation.schedule import play
from tollbook.books import standing
from tollbook.books.reconcile import reconciliation

DEFECTS = []


def defect(features, checks):
    """It must show in stories with these features, and one of these checks must find it."""

    def register(plant):
        DEFECTS.append(pytest.param(plant, features.split(), checks.split(), id=plant.__name__))

    return register


@defect("faults", "money delivery")
def new_identifier_for_each_attempt(patch):
    send = stripe_api.StripeApi.send

    def anew(self, event):
        return send(self, event._replace(identifier=uuid.uuid4().hex))

    patch(stripe_api.StripeApi, "send", anew)


@defect("faults", "money delivery")
def silence_counts_as_success(patch):
    answer = stripe_api.Answer
    patch(stripe_api, "Answer", lambda name, *_: answer(name.replace("unknown", "accepted")))


@defect("faults", "delivery")
def repeats_after_24_hours(patch):
    patch(sending, "SAFE_TO_REPEAT", 10**9)


@defect("outages", "money")
def ignores_closed_invoices(patch):
    patch(context.Run, "closed", lambda *_: False)


@defect("late", "money")
def ignores_late_rows(patch):
    patch(collect, "revise", lambda new, old: revising.revise(old or new, old))


@defect("faults", "money delivery statement")
def ignores_error_events(patch):
    patch(events, "take_back", lambda *_: asyncio.sleep(0))


@defect("sampling", "money")
def bills_from_samples(patch):
    patch(sampling.Survey, "_narrower", lambda *_: asyncio.sleep(0, []))


@defect("failed", "money")
def bills_failed_requests(patch):
    patch(statuses, "failed", lambda status, _: status == "error")


@defect("tiers prices", "money")
def restarts_tiers_at_each_price(patch):
    rate = amounts.rate
    patch(amounts, "rate", lambda spans: [rate([span])[0] for span in spans])


@defect("outages prices", "money")
def carries_at_any_price(patch):
    patch(routing.Router, "_priced_alike", lambda *_: True)


@defect("outages", "delivery")
def never_carries(patch):
    patch(routing.Router, "_may_carry", lambda *_: False)


@defect("restore", "money delivery")
def ignores_a_restore(patch):
    patch(restoring, "_take_as_sent", lambda *_: asyncio.sleep(0))


@defect("repoint", "money balances invoice")
def bills_the_latest_customer(patch):
    payer = accounts.Accounts.payer
    patch(accounts.Accounts, "payer", lambda self, name, _: payer(self, name, self._run.began))


@defect("packs", "balances")
def forgets_what_packs_paid(patch):
    patch(balances, "_balance", lambda packs, *_: Decimal(sum(pack.left for pack in packs)))


@defect("adjustments packs", "money credit settlement")
def keeps_what_a_pack_paid(patch):
    refund = standing.Refund
    patch(standing, "Refund", lambda notes, _, *more: refund(notes, 0, *more))


@defect("plants", "reconcile")
def reconciles_anything(patch):
    patch(reconciliation.Reconciliation, "ok", True)


@pytest.mark.parametrize(("plant", "features", "checks"), DEFECTS)
def test_the_simulation_catches(monkeypatch, plant, features, checks):
    with monkeypatch.context() as broken:
        plant(broken.setattr)
        stories = (generate(seed, features) for seed in range(200))
        caught = next((s for s in stories if (play(s) or "").startswith(tuple(checks))), None)
    assert caught
    assert play(caught) is None
