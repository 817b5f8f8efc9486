"""A story for each seed. Each has only some of the features, so that any few meet undisturbed."""

import math
import random
from dataclasses import replace
from datetime import UTC, datetime

from tests.simulation import catalogs
from tests.simulation.kinds import with_kinds
from tests.simulation.model import Request
from tests.simulation.plans import with_plans
from tests.simulation.rates import Rates
from tests.simulation.story import Opening, Step, Story, Terms

MINUTE, HOUR, DAY = 60, 3600, 86400
KINDS = {
    "delivery": ("faults", "queue"),
    "reading": ("shapes", "late", "invalid", "failed", "weights", "sampling", "names", "unmapped"),
    "timing": ("tiers", "prices", "dated", "aliases", "unpriced", "outages", "restore"),
    "credit": ("allowance", "packs", "budgets", "shared", "repoint", "newcomer", "fee"),
    "refunds": ("adjustments", "notes", "plants", "interruptions"),
    "lifecycle": ("cancellations", "returns", "billing_days", "pauses", "trials"),
    "collection": ("declines", "invoicing", "coupons", "tax"),
}
FEATURES = tuple(feature for kind in KINDS.values() for feature in kind)
# The first period of each interval ends at this midnight, a Monday's and a month's first.
MIDNIGHT = int(datetime(2027, 2, 1, tzinfo=UTC).timestamp())
# From this seed on, a third of the stories have token details, a count and variants, and another
# third have several plans.
RETOLD = 1200
_STATUSES = ("error", "failed", "failure", "ERROR", " Failed ", "499", "500", "200", "ok", "odd")
_CUSTOMERS = ("cus_a", "cus_b", "cus_c", "cus_new")
_NAMES = ("Müller", "O'Hara & Co", "org#42")


def generate(seed, allowed=FEATURES):
    chance = random.Random(seed)
    share = max(chance.choice([0.1, 0.2, 0.3, 0.5]), min(3 / len(allowed), 0.7))
    features = {name for name in FEATURES if chance.random() < share and name in allowed}
    if "faults" in allowed and chance.random() < 0.3:
        features.add("faults")
    if "returns" in features and "cancellations" in allowed:
        features.add("cancellations")
    story = _Author(chance, frozenset(features)).story()
    retell = {0: with_kinds, 1: with_plans}.get(seed % 3)
    return retell(story, chance) if retell and seed >= RETOLD else story


class _Author:
    def __init__(self, chance, features):
        self.chance, self.features = chance, features
        self.steps, self.requests = [], []
        self.names = _NAMES if "names" in features else ("a", "b", "c")
        self.accounts = {self.names[0]: "cus_a"}
        if features & {"shared", "sampling"} or chance.random() < 0.4:
            self.accounts[self.names[1]] = "cus_a" if "shared" in features else "cus_b"
        self.callers = [*self.accounts, *self.accounts]
        if "newcomer" in features:
            self.callers += [self.names[2], "stranger"]
        self.now = MIDNIGHT - chance.choice([2, 5, 20, 30]) * HOUR - chance.choice([0, 437])
        self.history = [self.first_rates()]

    def has(self, feature, share=1.0):
        return feature in self.features and self.chance.random() < share

    def add(self, action, at=None, **given):
        at = self.now if at is None else at
        self.steps.append(Step(at, action, given, self.chance.getrandbits(32)))

    def story(self):
        chance = self.chance
        opening = Opening(
            chance.choice(["rate_card", "prepriced"]),
            chance.choice(["day"] * 8 + ["week"] * 3 + ["month"]),
            self.now,
            self.history[0],
            dict(self.accounts),
            queue=self.has("queue"),
            cache_is_mapped=not self.has("unmapped"),
            taxed=self.has("tax"),
            customers={name: terms for name in _CUSTOMERS if (terms := self.terms()) != Terms()},
        )
        if opening.interval == "day" and chance.random() < 0.3:
            opening = replace(opening, window_minutes=15)
        self.opening = opening
        self.trade()
        self.close_the_books()
        return Story(
            opening,
            tuple(sorted(self.requests, key=lambda request: request.at)),
            tuple(self.steps),
            self.features,
            chance.choice(["default", "default", "opposite", "slow"]),
            chance.choice([2, 10]) if self.has("sampling") else 1,
        )

    def terms(self):
        chance = self.chance
        day = MIDNIGHT + chance.choice([-4, -1, 2, 26]) * HOUR + chance.choice([0, 0, 451])
        return Terms(
            billing_day=day * self.has("billing_days", 0.7),
            days_until_due=chance.choice([1, 30]) * self.has("invoicing", 0.4),
            coupon=chance.choice([10, 25, 50]) * self.has("coupons", 0.7),
            trial_hours=chance.choice([1, 3, 30]) * self.has("trials", 0.5),
        )

    def first_rates(self):
        chance = self.chance
        rates = Rates(
            catalogs.models(chance, self.features),
            markup=chance.choice([0, 0, 20]),
            fee=2000 * self.has("fee"),
            allowance=chance.choice([0, 100, 100, 500, 2000]) * self.has("allowance"),
        )
        if self.has("budgets"):
            budgets = chance.choice([{}, {None: 500}, {None: 3000, self.names[0]: 200}])
            rates = replace(rates, budgets=budgets, block_without_credit=chance.random() < 0.6)
        if self.has("dated"):
            moment = chance.choice([MIDNIGHT, self.now + chance.randint(1, 8 * HOUR)])
            rates = catalogs.date_a_price(chance, rates, moment)
        return rates

    def trade(self):
        """Usage and runs across a period's end, with the operator at work in between."""
        chance, turns = self.chance, self.chance.randint(3, 5)
        restore = sorted(chance.sample(range(turns + 1), 2)) if self.has("restore") else [-1, -1]
        if self.has("packs", 0.7):
            self.buy_a_pack()
        for turn in range(turns):
            if turn == restore[0]:
                self.add("back_up")
            pause = self.pause()
            for _ in range(chance.randint(1, 6 if "sampling" in self.features else 4)):
                latest = min(pause, 3 * HOUR)
                after = chance.choice([0, pause - 1, *(chance.randrange(latest) for _ in "123")])
                self.requests.append(self.request(self.now + after))
            self.now += pause
            if not self.has("outages", 0.4):
                self.run()
            self.now += 1
            # The operator would repeat what a restore undoes, but Stripe remembers a settlement.
            if not restore[0] <= turn < restore[1]:
                self.operate()
            elif self.has("outages", 0.3):
                self.add("settle_early")
            if turn + 1 == restore[1]:
                self.add("restore")

    def pause(self):
        pauses = [MINUTE, 20 * MINUTE, 70 * MINUTE, 70 * MINUTE, 3 * HOUR]
        if self.features & {"outages", "faults", "restore"}:
            pauses += [25 * HOUR, self.chance.choice([8 * HOUR, 2 * DAY])]
        # To just before the period ends, into its grace, or to just before its invoice closes.
        end = self.now // DAY * DAY + DAY if self.opening.interval == "day" else MIDNIGHT
        if own := self.opening.terms("cus_a").billing_day:
            end = own + (self.now - own) // DAY * DAY + DAY
        edge = end + self.chance.choice([-10, 0, 10, 10, 57, 59, 61]) * MINUTE
        if edge > self.now and self.chance.random() < 0.3:
            return edge - self.now
        return self.chance.choice(pauses)

    def request(self, at):
        chance = self.chance
        model = chance.choice(chance.choice(self.history).models)
        name, feature = model.name, ""
        if self.has("aliases", 0.5):
            model, name = self.history[-1].find("latest") or model, "latest"
        numbers = catalogs.numbers(chance, model, self.features)
        if name == "latest" and "unmapped" in self.features:  # it may come to mean any model
            numbers = {n: count for n, count in numbers.items() if not n.startswith("cache")}
        if "audio" in numbers:
            feature = "rare" if self.has("unpriced", 0.3) else chance.choice(["", "speakers"])
        elif self.has("unpriced", 0.2):
            name, numbers = "unlisted", {"input": chance.randint(1, 900)}
        elif self.has("unpriced", 0.2):
            numbers["compute"] = chance.randint(1, 900)
        if self.has("invalid", 0.2):
            wrong = [{"input": -5}, {"output": math.nan}, {"compute": math.inf}, {"input": 1e13}]
            if "unmapped" not in self.features:
                wrong += [{"cached_input": numbers.get("input", 0) + 7}] * 2
            numbers |= chance.choice(wrong)
        delays = (10 * MINUTE, HOUR, 2 * HOUR, 20 * HOUR, 30 * HOUR, 3 * DAY)
        return Request(
            at,
            chance.choice(self.callers),
            name,
            numbers,
            feature,
            chance.choice(_STATUSES) if self.has("failed", 0.4) else "",
            chance.choice([2, 10, 100]) if self.has("weights", 0.3) else 1,
            chance.choice(delays) if self.has("late", 0.35) else 0,
        )

    def run(self):
        chance = self.chance
        if self.has("faults", 0.8):
            self.add(
                "struggle",
                trouble=chance.choice([0, 0.05, 0.3, 0.7]),
                outage=chance.choice([None] * 4 + ["lost", "lost", 500]),
                runs=chance.choice([1, 1, 2]),
            )
        else:
            self.add("run")

    def operate(self):
        chance = self.chance
        self.release()
        if self.has("packs", 0.2):
            self.buy_a_pack()
        if self.has("newcomer", 0.4) and self.names[2] not in self.accounts:
            self.subscribe(self.names[2], chance.choice(["cus_c", "cus_c", "cus_a"]))
        if self.has("repoint", 0.35):
            name = chance.choice(list(self.accounts))
            others = [c for c in ("cus_a", "cus_b", "cus_new") if c != self.accounts[name]]
            self.subscribe(name, chance.choice(others))
        self.live()
        if self.has("adjustments", 0.35):
            self.adjust(self.now)
        if self.has("plants", 0.3):
            self.add("plant", fault=chance.choice(["doubled", "lost", "foreign"]))
        if self.has("notes", 0.15):
            self.add("credit_by_hand", share=chance.choice([0.1, 0.5, 1]))
        if self.features & {"late", "outages", "adjustments"} and chance.random() < 0.08:
            self.add("settle_early")

    def live(self):
        chance = self.chance
        name = chance.choice(list(self.accounts))
        if self.has("declines", 0.3):
            self.add("decline", organization=name)
        if self.has("invoicing", 0.15):
            behavior = chance.choice(["keep_as_draft", "mark_uncollectible"])
            self.add("stop_collecting", organization=name, behavior=behavior)
        if self.has("returns", 0.6):
            self.add("come_back", organization=name)
        if self.has("pauses", 0.7):
            self.add("resume", anew=chance.random() < 0.4)
        if self.has("pauses", 0.4):
            earlier = chance.choice(["invoice", "pending_invoice_item"])
            self.add("pause", organization=name, earlier=earlier, noticed=chance.random() < 0.7)
        if self.has("billing_days", 0.15):
            self.add("move_billing_day", organization=name)
        if self.has("cancellations", 0.4):
            how = chance.choice(["now", "now", "period_end", "unsubscribe", "unsubscribe --now"])
            self.add("cancel", organization=name, how=how)

    def release(self):
        chance, rates = self.chance, self.history[-1]
        if self.has("prices", 0.45):
            if len(self.history) > 1 and chance.random() < 0.3:
                rates = self.history[-2]
            else:
                changes = [catalogs.reprice] * 3 + [catalogs.mark_up, catalogs.reblend]
                rates = chance.choice([*changes, catalogs.remove_a_model])(chance, rates)
        if self.has("aliases", 0.35):
            rates = catalogs.move_the_alias(chance, rates)
        if self.has("unpriced", 0.3):
            rates = catalogs.price_the_rest(chance, rates)
        if self.has("dated", 0.15):
            rates = catalogs.date_a_price(chance, rates, self.now + chance.randint(1, 4 * HOUR))
        if self.has("allowance", 0.15):
            rates = replace(rates, allowance=chance.choice([0, 300, 1000]))
        if self.has("fee", 0.1):
            rates = replace(rates, fee=rates.fee + 500)
        maps = self.has("unmapped", 0.3)
        if maps or rates is not self.history[-1] or self.has("dated", 0.3):
            self.history.append(rates)
            self.add("deploy", rates=rates, maps_cache=maps)

    def subscribe(self, organization, customer):
        self.accounts[organization] = customer
        self.add("subscribe", organization=organization, customer=customer)

    def buy_a_pack(self):
        chance = self.chance
        expires = self.now + chance.choice([25 * HOUR, 3 * DAY, 40 * DAY])
        self.add(
            "grant",
            organization=chance.choice(list(self.accounts)),
            cents=chance.choice([100, 500, 2000, 50_000]),
            expires=chance.choice([None, None, expires]),
        )

    def adjust(self, at):
        chance = self.chance
        about = chance.choice(self.requests)
        given = {"organization": about.organization, "interrupt": self.interruption()}
        hour = about.at // HOUR * HOUR
        how = chance.choice(["take_back", "take_back", "discount", "discount", "requantify"])
        if self.has("unpriced", 0.2):
            how = "write_off_held"
        if how == "discount":
            given |= {"percent": chance.choice([10, 20, 50]), "by_model": chance.random() < 0.7}
            self.add(how, at, period=about.at, **given)
        elif how == "requantify":
            self.add(how, at, start=hour, factor=chance.choice([0, 0.5, 0.9, 2]), **given)
        else:
            self.add(how, at, start=hour, end=hour + chance.choice([1, 1, 4]) * HOUR, **given)

    def interruption(self):
        """After how many of its writes a command is killed."""
        return self.chance.randint(1, 5) if self.has("interruptions", 0.6) else None

    def close_the_books(self):
        """Then facts turn up about the closed periods, and the books are closed again."""
        chance = self.chance
        if "pauses" in self.features:
            self.add("resume", 0, anew=chance.random() < 0.4)
        refunds = self.features & {"adjustments", "notes", "plants"}
        settle = chance.random() < (0.5 if refunds else 0.2)
        self.add("close", 0, settle=settle, interrupt=self.interruption())
        before = len(self.steps)
        for _ in range(chance.choice([0, 1, 2])):
            if self.has("adjustments", 0.5):
                self.adjust(0)
            if self.has("notes", 0.4):
                self.add("credit_by_hand", 0, share=chance.choice([0.1, 0.5, 1]))
        if self.has("late", 0.2):
            self.add("arrive", 0, request=self.request(chance.choice(self.requests).at))
        if len(self.steps) > before:
            how = {"interrupt": self.interruption(), "write_off": chance.random() < 0.2}
            self.add("close", 0, settle=settle, **how)
        if self.features & {"allowance", "packs", "budgets"}:
            self.add("use", 0, request=self.request(0))
