"""Plays a story: each step is done to the product, and told to the model as a fact."""

import math
import random
import re
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

from reporter.periods import DAY, HOUR, MINUTE, from_iso, iso
from tests.simulation import checks
from tests.simulation.dataset import COLUMNS
from tests.simulation.faults import LEASE, Cron
from tests.simulation.lives import COUNTRY, TAX, Lives
from tests.simulation.model import NEVER, Books, Discount
from tests.simulation.payments import Payments
from tests.simulation.rates import PROVIDER
from tests.simulation.stack import Crash, Stack
from tollbook.sandbox.stripe import OPPOSITE, Switches

# A Stripe that reprices a whole period at each release cannot bill a rate card rightly.
_OPPOSITE = replace(OPPOSITE, modify_splits_period=True)
SWITCHES = {"default": Switches(), "opposite": replace(_OPPOSITE, grace=HOUR), "slow": _OPPOSITE}
# By then the reporter must have found a row, however late it came or however it was sampled.
FOUND_WITHIN = 26 * HOUR
_CACHE = ("cached_input", "cache_write")


def play(story, seen=None, log=lambda _: None):
    """What went wrong, if anything. `seen` counts what was really done and checked."""
    opening = story.opening
    stack = Stack(opening.billing, opening.interval, opening.at)
    with stack.running(random.Random(0), story.read_sampling):
        schedule = Schedule(stack, story, Counter() if seen is None else seen, log)
        try:
            schedule.open()
            for step in story.steps:
                stack.clock.set(max(step.at, stack.clock.now() + 1))
                stack.chance.seed(step.seed)
                log(f"{iso(stack.clock.now())} {step.action}")
                getattr(schedule, step.action)(**step.given)
        except AssertionError as error:
            return str(error) or traceback.format_exc()
        except Exception as error:
            return f"exception: {error!r}\n{traceback.format_exc(limit=-4)}"
    return None


class Schedule(Lives):
    def __init__(self, stack, story, seen, log):
        super().__init__()
        self.stack, self.story, self.seen, self.log = stack, story, seen, log
        self.books = Books(stack.billing, stack.interval)
        self.cron = Cron(stack)
        self.packs = {}  # Stripe's grant -> customer and cents
        self.notes_by_hand = set()
        self.finalized = set()  # whose drafts were finalized by hand, which a balance shows later
        self.forgiven = Counter()  # (customer, period) -> cents
        self.adjusted = set()  # customer, period and model
        self.planted = set()  # customer and period
        self.delivered = {}  # (customer, period) -> its uses, at a run in time for the invoice
        self.backup = None
        self.in_doubt = self.doubted = self.closed = self.remapped = self.restored = False
        self.recovered_at = 0

    @property
    def now(self):
        return self.stack.clock.now()

    def payments(self):
        return Payments(self.stack, self.books, self.notes_by_hand, TAX * self.story.opening.taxed)

    def tollbook(self, *words):
        code, answer = self.stack.tollbook(*words)
        self.log(f"  $ tollbook {' '.join(map(str, words))}\n    exit {code}: {answer}")
        return code, answer

    def must(self, *words):
        code, answer = self.tollbook(*words)
        assert code == 0, f"command: `{' '.join(map(str, words))}` exits {code}: {answer}"
        return answer

    # What the reporter has had the chance to know

    def is_read(self, request):
        """Just after a run without faults. None where the product promises neither."""
        settings = self.stack.settings
        window, visible = settings["interval_minutes"] * MINUTE, request.at + request.delay
        end = request.at // window * window + window
        if self.now < max(visible, end + settings["settle_minutes"] * MINUTE):
            return False
        if self.now >= max(visible, end) + FOUND_WITHIN:
            return True
        ages = (0, *(minutes * MINUTE for minutes in settings["recheck_minutes"]))
        rechecked = any(request.delay <= age <= self.now - end for age in ages)
        return (rechecked and self.story.read_sampling == 1) or None

    def bills(self):
        return self.books.bills(filter(self.is_read, self.books.requests), self.now)

    def unsure(self):
        """The customers whose money the product need not have right yet."""
        if self.recovered_at is None or self.now < self.recovered_at:
            return set(self.books.subscribed)
        hidden = [request for request in self.books.requests if self.is_read(request) is None]
        return {use.customer for use in self.books.uses(hidden, self.now)}

    # Deployments and accounts

    def open(self):
        opening, stack = self.story.opening, self.stack
        stack.stripe.switches = SWITCHES[self.story.switches]
        stack.settings |= {"interval_minutes": opening.window_minutes, "queue": opening.queue}
        if opening.taxed:
            stack.settings["automatic_tax"] = True
            stack.stripe.set_up_tax(COUNTRY)
        self.books.cache_is_mapped = opening.cache_is_mapped
        self.deploy(opening.rates)
        for organization, customer in opening.accounts.items():
            self.subscribe(organization, customer)
        for request in self.story.requests:
            self._log_request(request)

    def deploy(self, rates, maps_cache=False):
        if self.books.releases and "restore" in self.story.features:
            # Stripe's totals are by the minute, and cannot be cut at a move within one.
            self.stack.clock.advance(MINUTE - self.now % MINUTE)
        self.remapped |= maps_cache
        self.books.cache_is_mapped |= maps_cache
        unread = () if self.books.cache_is_mapped else _CACHE
        self.stack.settings["columns"] = {n: at for n, at in COLUMNS.items() if n not in unread}
        self.stack.deploy(rates)
        self.books.deploy(self.now, rates)
        self.deployed = rates

    def grant(self, organization, cents, expires):
        customer = self.books.payer(organization, self.now)
        if not customer or customer in self.left:
            return
        words = ["credit", "grant", organization, Decimal(cents) / 100, "--id", len(self.packs)]
        if expires and (customer in self.interrupted or self.story.opening.customers):
            self._notice()  # until then, the ledger does not know when its period ends
        if expires and expires > self.books.period(customer, self.now)[1]:
            words += ["--expires", iso(expires)]
        self.packs[self.must(*words)["stripe_grant_id"]] = customer, cents

    # Usage and runs

    def _log_request(self, request):
        """A window is billed in the period of its start, of which the model knows nothing."""
        early = request.at % (self.story.opening.window_minutes * MINUTE)
        days = (terms.billing_day for terms in self.story.opening.customers.values())
        if any((request.at - day) % DAY < early for day in days):
            request = replace(request, at=request.at - early, delay=request.delay + early)
        self.books.requests.append(request)
        self.stack.dataset.write(request)

    def arrive(self, request):
        """A row of long ago appears."""
        self._log_request(replace(request, delay=self.now - request.at))
        checks.reconcile_sees_unread(self, self.books.requests[-1])

    def use(self, request):
        self._log_request(replace(request, at=self.now, delay=0))
        self.stack.clock.advance(70 * MINUTE)
        self.run()

    def run(self):
        self._catch_up()
        checks.balances(self)

    def _catch_up(self):
        line = self.cron.catch_up()
        if self.remapped:  # the first run finds the windows to read again
            line, self.remapped = self.cron.catch_up(), False
        self.log(f"  {line}")
        if self.recovered_at is None:
            lag = self.stack.settings["summary_lag_minutes"] * MINUTE
            self.recovered_at = self.now + lag + LEASE
        if not self.cron.free_at:
            unsure = self.unsure()
            for (customer, period), bill in self.bills().items():
                end = self.books.end(customer, period)
                # A rate card prices no event from before the subscription, or before its rate.
                rated = [use.priced_at for use in bill.uses if self.books.billing == "rate_card"]
                begun = max([self.books.subscribed[customer], *rated]) < end
                # Nor one at the prices of a plan that the customer has left.
                begun &= not rated or not any(
                    use.request.at < at <= use.priced_at
                    for use in bill.uses
                    for at, _ in self.books.plans[customer]
                )
                if begun and self.now < end + HOUR / 2 and customer not in unsure:
                    self.delivered[customer, period] = bill.uses

    def struggle(self, trouble, outage, runs):
        self.cron.struggle(trouble, outage, runs)

    def crash(self, step):
        self.seen["crash"] += self.cron.crash(step)

    def back_up(self):
        self.backup = self.stack.d1.image()

    def restore(self):
        if self.backup:
            self.stack.restore(self.backup)
            self.restored, self.recovered_at = True, None

    # What happens in Stripe behind tollbook's back

    def plant(self, fault):
        """Stripe's meter comes to differ from what was sent, on an invoice that is still open."""
        stripe, names = self.stack.stripe, self.books.subscribed
        periods = {customer: self.books.period(customer, self.now)[0] for customer in names}
        events = [e for e in stripe.events() if e.timestamp >= periods[e.customer] and e.value > 0]
        if not (events := [event for event in events if event.customer not in self.interrupted]):
            return
        event = self.stack.chance.choice(events)
        if fault == "foreign":
            payload = {"stripe_customer_id": event.customer, "value": str(event.value)}
            sent = {"event_name": "ai_usage", "payload": payload | event.dimensions}
            sent["timestamp"] = event.timestamp
            stripe.call("POST", "/v1/billing/meter_events", sent)
        else:
            (stripe.double_event if fault == "doubled" else stripe.lose_event)(event.identifier)
        self.planted.add((event.customer, self.books.period(event.customer, event.timestamp)[0]))
        self.seen[f"planted: {fault}"] += 1

    def credit_by_hand(self, share):
        periods = self.payments().periods.values()
        if not (paid := [each for each in periods if each.invoices and each.cash > 0]):
            return
        chosen = self.stack.chance.choice(paid)
        invoice = chosen.invoices[0]
        room = invoice["total"] - sum(
            invoice[f"{when}_payment_credit_notes_amount"] for when in ("pre", "post")
        )
        if invoice["status"] == "paid" and (cents := min(int(chosen.cash * share), room)) > 0:
            note = {"invoice": invoice["id"], "amount": cents, "credit_amount": cents}
            self.notes_by_hand.add(self.stack.stripe.call("POST", "/v1/credit_notes", note)["id"])
            self.seen["credit note by hand"] += 1

    # Adjustments. The operator first lets the reporter catch up, so the model knows what is meant.

    def take_back(self, organization, start, end, interrupt):
        uses = self._chosen(organization, start, end)
        scope = "--organization", organization, "--from", iso(start), "--to", iso(end)
        if uses and self._adjust("take back", uses, interrupt, *scope, "--reason", "duplicate"):
            self.books.take_back(uses)

    def discount(self, organization, period, percent, by_model, interrupt):
        start, end = self.books.period(None, period)
        uses = [use for use in self._chosen(organization, 0, NEVER) if start <= use.period < end]
        scope = ["--organization", organization, "--period", iso(start)[:10]]
        if uses and (by_model or self.books.minimums(self.now)):
            model = self.stack.chance.choice(uses).model
            uses = [use for use in uses if use.model == model]
            scope += ["--model", f"{PROVIDER}/{model}"]
        charged = [each for bill in self.bills().values() for each in bill.charged]
        tiered = {use.count for use in uses if use.price.shape != "flat"}
        # What a part of a tiered count costs is a matter of opinion.
        if not uses or any(use.count in tiered and use not in uses for use, _ in charged):
            return
        words = *scope, "--percent", percent, "--reason", "goodwill"
        if self._adjust("discount", uses, interrupt, *words):
            for own in sorted({use.count[:2] for use in uses}):
                cost = sum(c for use, c in charged if use in uses and use.count[:2] == own)
                cents = Decimal(cost) * percent / 100
                self.books.discounts.append(Discount(organization, *own, cents))

    def requantify(self, organization, start, factor, interrupt):
        if not (uses := self._chosen(organization, start, start + HOUR)):
            return
        trail = self.must("audit", organization, "--from", iso(start), "--to", iso(start + HOUR))
        charges = [c for c in trail["charges"] if c["status"] == "sent" and int(c["quantity"]) > 0]
        if not charges:
            return
        charge = self.stack.chance.choice(charges)
        window = range(from_iso(charge["window_start"]), from_iso(charge["window_end"]))
        item = charge["model"], charge["measure"]
        uses = [u for u in uses if u.request.at in window and (u.model, u.measure) == item]
        if len({(use.count, use.price) for use in uses}) != 1:
            return
        right = int(int(charge["quantity"]) * factor)
        words = charge["identifier"], "--quantity", right, "--reason", "metering_error"
        if self._adjust("quantity", uses, interrupt, *words):
            change = right - int(charge["quantity"])
            self.books.corrections.append(replace(uses[0], quantity=change))

    def write_off_held(self, organization, start, end, interrupt):
        self._catch_up()
        requests = self._requests(organization, start, end)
        read = [request for request in requests if self.is_read(request)]
        judged = [(request, *self.books.judge(request, self.now)) for request in read]
        held = [request for request, _, reasons in judged if reasons]
        partly = any(uses and reasons for _, uses, reasons in judged)
        if not held or partly or len(read) < len(requests) or self.unsure() or self.cron.refused:
            return
        scope = "--organization", organization, "--from", iso(start), "--to", iso(end)
        if self._adjust("write off", [], interrupt, *scope, "--held", "--reason", "unbillable"):
            self.books.written_off += held

    def _requests(self, organization, start, end):
        own = (request for request in self.books.requests if request.organization == organization)
        return [request for request in own if start <= request.at < end]

    def _chosen(self, organization, start, end):
        self._catch_up()
        requests = self._requests(organization, start, end)
        uses = self.books.uses(filter(self.is_read, requests), self.now)
        return [] if self.unsure() or self.cron.refused else uses

    def _adjust(self, name, uses, interrupt, *words):
        """Whether it was done. Each count is adjusted once, though the command may be repeated."""
        counts = {(use.customer, use.period, use.model) for use in uses}
        if counts & self.adjusted:
            return False
        words = "adjust", *words, "--yes"
        interrupted = self._interrupt(words, interrupt)
        code, answer = self.tollbook(*words)
        if code == 2 and interrupted:  # meanwhile, the invoice began to close
            self.stack.clock.advance(2 * HOUR)
            code, answer = self.tollbook(*words)
        self.cron.ran_at = 0
        if code == 2 and not interrupted:
            self.seen[f"{name} refused: {checks.gist(answer)}"] += 1
            return False
        assert code == 0, f"command: `{' '.join(map(str, words))}` exits {code}: {answer}"
        if self.stack.chance.random() < 0.1:
            self.tollbook(*words)
        self.adjusted |= counts
        self.seen[name] += 1
        return True

    def _interrupt(self, words, writes):
        """Kill the command just after one of its writes. Then its lease runs out."""
        if writes is None:
            return False
        self.stack.writes_left = writes
        with suppress(Crash):
            self.tollbook(*words)
        killed, self.stack.writes_left = self.stack.writes_left <= 0, math.inf
        if killed:
            self.seen["interrupted command"] += 1
            self.stack.clock.advance(LEASE)
        return killed

    # The books

    def settle_early(self):
        """While facts are still to come."""
        self._catch_up()
        if not self.unsure() and self.tollbook("status")[1].get("owed"):
            self.tollbook("adjust", "--settle", "--yes")
            self.seen["settled early"] += 1

    def close(self, settle=True, interrupt=None, write_off=False):
        """Faults stop and every invoice closes. The commands that then settle it all are slow."""
        self.resume(anew=False)
        self._wind_down()
        self._finalize_drafts()
        status = self.tollbook("status")[1]
        self.in_doubt = status["in_doubt"]
        checks.holds(self, status)
        before = checks.money(self, status)
        checks.balances(self)
        if not settle:
            return
        checks.statement(self, before)
        checks.reconcile(self, before, settled=False)
        owed = status.get("owed") or any(abs(each.owed) > each.slack for each in before.values())
        if not (owed or self.planted or self.restored or status["in_doubt"]):
            return
        # An invoice that Stripe has not made may still come, for three days.
        unsettled = (
            key for key, each in before.items() if each.owed or self.restored or key in self.planted
        )
        missing = [key for key in unsettled if not before[key].paid.invoices]
        if missing:
            patience = max(self.books.end(*key) for key in missing) + 3 * DAY + HOUR
            self.stack.clock.set(max(self.now, patience))
        commands = [("--settle", *["--write-off"] * write_off)]
        astray = {key for key, each in before.items() if each.owed} <= self.planted
        # A restored ledger may have forgotten a settlement, which only `--settle` finds.
        astray &= not self.restored
        if self.planted and astray and not status["in_doubt"] and self.stack.chance.random() < 0.4:
            commands, write_off = self._planted_invoices(), True
        for how in commands:
            words = "adjust", *how, "--yes"
            self._interrupt(words, interrupt)
            self.must(*words)
            if self.stack.chance.random() < 0.1:
                self.must(*words)
        self.seen["settled"] += 1
        self.in_doubt = False
        self._catch_up()
        after = checks.settlement(self, before, write_off)
        checks.balances(self)
        checks.statement(self, after)
        checks.reconcile(self, after, settled=True)

    def _finalize_drafts(self):
        """Cancelling at once, or pausing collection, leaves drafts for the operator."""
        stripe = self.stack.stripe
        for invoice in stripe.invoices() if self.interrupted or self.unpaid else ():
            if invoice["status"] == "draft" and not invoice["metadata"]:
                stripe.call("POST", f"/v1/invoices/{invoice['id']}/finalize")
                self.unpaid.add(invoice["customer"])
                self.finalized.add(invoice["customer"])

    def _planted_invoices(self):
        """`adjust --invoice` refunds what Stripe charged too much, and writes off the rest."""
        return [
            ("--organization", name, "--period", iso(period)[:10], "--invoice", "--reason", "fraud")
            for customer, period in sorted(self.planted)
            for name, history in self.books.payers.items()
            if customer in dict(history).values()
        ]

    def _wind_down(self):
        stack, books = self.stack, self.books
        soon, in_grace = self.now + 70 * MINUTE, books.period("cus_a", self.now)[1] + 10 * MINUTE
        # Stripe keeps the news of a rejected event for 30 days only.
        choices = [soon] if self.cron.refused else [0, soon, in_grace, in_grace]
        if not self.closed and (at := stack.chance.choice(choices)):
            stack.clock.set(at)
            self.run()
        self.closed = True
        last = max((request.at + request.delay for request in books.requests), default=0)
        moment = max(self.now, last + HOUR + FOUND_WITHIN)
        for _ in range(12):
            stamps = [each.at for each in (*books.requests, self.story.opening)]
            stamps += [event.timestamp for event in stack.stripe.events()]
            stamps += [self.changed_at] + [until for _, until in books.waits.values()]
            ends = (books.period(customer, max(stamps))[1] for customer in books.subscribed)
            invoiced = max(ends) + stack.stripe.switches.grace + MINUTE
            invoiced += 15 * MINUTE  # the product waits that long for one that is missing
            if self.now >= max(moment, invoiced) and not self._waiting():
                return
            stack.clock.set(max(moment, invoiced, self.now + 2 * HOUR))
            self._catch_up()
        raise AssertionError(f"delivery: charges still wait: {self.tollbook('status')[1]}")

    def _waiting(self):
        if self.unsure() or self.cron.ran_at < self.now - MINUTE:
            return True
        if not (self.cron.free_at or self.restored or self.story.opening.queue):
            return False
        status = self.tollbook("status")[1]
        retried = any(hold["reason"].startswith(("rejected", "late")) for hold in status["holds"])
        # Too many of one minute's events were rejected for the reporter to work out which.
        unsolved = re.findall(r"total for (\w+) at \S+ fits no", " ".join(status["problems"]))
        self.unseen.update(unsolved if self.cron.refused else ())
        # A doubt is decided some time after it arises, unless a planted fault spoils the totals.
        lasting, self.doubted = self.doubted, bool(status["in_doubt"])
        stuck = (self.planted and lasting) or (unsolved and self.cron.refused)
        return retried or status["pending"] > status["in_doubt"] * bool(stuck)
