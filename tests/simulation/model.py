"""What each customer should pay, worked out request by request. It imports no product code.

The model keeps dated facts and no running totals. It knows nothing of windows, runs or events, so
its answers cannot depend on when the reporter ran. Money is in cents.
"""

import math
from calendar import monthrange
from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from decimal import Decimal

from tests.simulation.rates import Deal, Price, flat

FAILED = ("error", "failed", "failure")
ABSURD = NEVER = 10**12
_A_MONDAY = int(datetime(2024, 1, 1, tzinfo=UTC).timestamp())  # and the first of a month
_TOKENS = ("input", "output", "cached_input", "cache_write")
_DETAILS = ("cache_write_1h", "reasoning", "input_audio", "cached_audio", "output_image")


@dataclass(frozen=True)
class Request:
    at: int
    organization: str
    model: str
    numbers: dict[str, float]  # tokens, characters, and milliseconds of compute and audio
    feature: str = ""
    status: str = ""
    weight: int = 1  # how many requests this stored one stands for
    delay: int = 0  # until a query can see it
    variant: str = ""


@dataclass(frozen=True)
class Use:
    """The part of a request that one price bills, or a correction to it."""

    request: Request
    customer: str
    period: int
    model: str
    measure: str
    quantity: int
    price: Price
    priced_at: int
    version: tuple  # of the subscription and the rate card; a new one restarts the count

    @property
    def count(self):
        return self.customer, self.period, self.version, self.model, self.measure


@dataclass(frozen=True)
class Discount:
    organization: str
    customer: str
    period: int
    cents: Decimal


@dataclass
class Bill:
    """One customer's period of use."""

    allowance: int
    coupon: int = 0  # per cent
    charged: list[tuple[Use, Decimal]] = field(default_factory=list)
    lines: dict[object, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    discount: Decimal = Decimal(0)
    top_up: Decimal = Decimal(0)  # to a minimum; it is in `lines` too

    @property
    def uses(self):
        return [use for use, _ in self.charged]

    @property
    def exact(self):
        return sum(self.lines.values()) - self.discount

    @property
    def usage(self):
        return sum(map(half_up, self.lines.values())) - half_up(self.discount)

    @property
    def payable(self):
        """What cash and packs must cover."""
        return max(half_up(self.after_coupon(self.usage)) - self.allowance, 0)

    def after_coupon(self, cents):
        return cents * Decimal(100 - self.coupon) / 100


class Books:
    def __init__(self, billing, interval):
        self.billing, self.interval = billing, interval
        self.requests = []
        self.releases = []  # (from when, rates)
        self.payers = defaultdict(list)  # organization -> (from when, customer)
        self.subscribed = {}  # customer -> since when
        self.anchors = defaultdict(lambda: [(0, _A_MONDAY)])  # customer -> (from when, anchor)
        self.returns = defaultdict(list)  # customer -> when it subscribed again
        self.absences = defaultdict(list)  # customer -> when it left, and when it came back
        self.plans = defaultdict(lambda: [(0, "plan")])  # customer -> (from when, plan)
        self.waits = {}  # customer -> the start and end of a trial, or of a pause that goes on
        self.coupons = defaultdict(int)  # customer -> per cent
        self.cache_is_mapped = True
        self.corrections = []
        self.discounts = []
        self.written_off = []  # requests

    def deploy(self, now, rates):
        """A rate card cannot schedule a price: there a dated one waits for the next deployment."""
        dates = {m.dated[0] for m in rates.models if m.dated and m.dated[0] > now}
        moments = [now, *sorted(dates)] if self.billing == "prepriced" else [now]
        self.releases = [each for each in self.releases if each[0] < now]
        self.releases += [(moment, rates.at(moment)) for moment in moments]

    def subscribe(self, now, organization, customer):
        self.subscribed.setdefault(customer, now)
        self.payers[organization].append((now, customer))

    def plan(self, customer, moment):
        return _in_force(self.plans[customer], moment)

    def enrol(self, now, customer, plan, *, waits):
        """It replaces a change that was still waiting."""
        self.plans[customer] = [each for each in self.plans[customer] if each[0] <= now]
        if plan != self.plan(customer, now):
            self.plans[customer].append((self.period(customer, now)[1] if waits else now, plan))

    def has_downgrade(self, customer, now):
        return self.plans[customer][-1][0] > now

    def deal(self, customer, moment):
        """That of any organization which the customer pays for."""
        for name, deal in self.rates(moment).deals.items():
            history = self.payers.get(name)
            if history and history[0][0] <= moment and self.payer(name, moment) == customer:
                return deal
        return Deal()

    def minimums(self, now):
        """(customer, period) -> cents, for the periods that have ended."""
        found = {}
        if any(deal.minimum for _, rates in self.releases for deal in rates.deals.values()):
            for customer, moment in self.subscribed.items():
                while (period := self.period(customer, moment))[1] <= now:
                    moment = period[1]
                    found[customer, period[0]] = self.deal(customer, moment - 1).minimum
        return {key: cents for key, cents in found.items() if cents}

    def bill_from(self, customer, since, anchor):
        """Usage from then on is billed by periods of which one begins at `anchor`."""
        self.anchors[customer].append((since, anchor))

    def period(self, customer, moment):
        """A period is known by its start. For the customer None, it is the calendar's."""
        start, end = self._cycle(_in_force(self.anchors[customer], moment), moment)
        return start, min([end, *(at for at, _ in self.anchors[customer] if at > moment)])

    def _cycle(self, anchor, moment):
        if self.interval != "month":
            length = 86400 * (7 if self.interval == "week" else 1)
            start = moment - (moment - anchor) % length
            return start, start + length
        first, now = (datetime.fromtimestamp(each, UTC) for each in (anchor, moment))
        starts = []
        for months in range(now.year * 12 + now.month - 2, now.year * 12 + now.month + 1):
            year, month = months // 12, months % 12 + 1
            day = min(first.day, monthrange(year, month)[1])
            starts.append(int(first.replace(year, month, day).timestamp()))
        return max(at for at in starts if at <= moment), min(at for at in starts if at > moment)

    def end(self, customer, period):
        """Of the period that has this start."""
        moments = (period, *(since for since, _ in self.anchors[customer] if since > period))
        found = (self.period(customer, moment) for moment in moments)
        return max(end for start, end in found if start == period)

    def is_waiting(self, customer, moment):
        since, until = self.waits.get(customer, (0, 0))
        return since <= moment < until

    def payer(self, organization, moment):
        """Usage from before an organization had an account goes to its first customer."""
        history = self.payers.get(organization)
        return history and _in_force(history, moment)

    def rates(self, moment):
        return _in_force(self.releases, moment)

    def allowance(self, customer, period, now):
        """The first that its plan offers in the period, and a share of what an upgrade adds."""
        start, end = period, self.end(customer, period)
        if start < self.subscribed[customer] < end:
            start = self.subscribed[customer]
        opens = max(
            [start, *(back for gone, back in self.absences[customer] if gone <= start < back < end)]
        )
        changes = [(at, plan) for at, plan in self.plans[customer] if opens < at < end]
        until, plan = min([end, *(at for at, _ in changes)]), self.plan(customer, opens)
        offers = [r.under(plan).allowance for _, r in self._releases(start, min(now, until - 1))]
        total = highest = next(filter(None, offers), 0)
        for at, plan in changes:
            first, last = self._cycle(_in_force(self.anchors[customer], at), at)
            more = max(self.rates(at).under(plan).allowance - highest, 0)
            total += half_up(Decimal(more * (last - at)) / (last - first))
            highest += more
        return total

    def judge(self, request, now):
        """What is billed of a request, and why anything of it is held."""
        numbers, status = request.numbers, request.status.strip().lower()
        if status in FAILED or (status.isdigit() and int(status) >= 400):
            return [], set()
        if request in self.written_off:
            return [], set()
        if not all(0 <= number <= ABSURD for number in numbers.values()):
            return [], {"invalid_value"}
        customer = self.payer(request.organization, request.at)
        period, end = self.period(customer or None, request.at)
        start, name = request.at, request.model
        if self.billing == "rate_card" and customer and start < self.subscribed[customer] < end:
            start = self.subscribed[customer]
        for since, rates in self._releases(request.at, now):
            if meant := rates.find(name):
                start, name = max(start, since), meant.name
                break
        uses, parts, reason = [], None, "unknown_model"
        for since, rates in self._releases(start, now):
            if not (model := rates.find(name)):
                continue
            if not uses:
                if reason := self._obstacle(request, model):
                    continue
                parts = _cut(request, model)
            prices = billed_prices(rates.under(self.plan(customer, request.at)), model)
            if customer:
                moment = max(request.at, self.payers[request.organization][0][0])
                left = 1 - Decimal(self.deal(customer, moment).discount) / 100
                prices = {measure: price.times(left) for measure, price in prices.items()}
            for part in list(parts):
                if (measure := _varied(_measure(part, prices), request, model, prices)) in prices:
                    quantity = parts.pop(part) * request.weight
                    place = request, customer, period, model.name, measure
                    version = self._version(customer, request.at, min(since, end - 1))
                    uses.append(Use(*place, quantity, prices[measure], since, version))
            reason = "unpriced_measure" if parts else None
            if not parts:
                break
        if not customer:
            return [], {reason, "unknown_organization"} - {None}
        if self.is_waiting(customer, request.at) and self.is_waiting(customer, now):
            return [], {reason, "not_subscribed"} - {None}
        return uses, {reason} - {None}

    def uses(self, requests, now):
        return [use for request in requests for use in self.judge(request, now)[0]]

    def bills(self, requests, now):
        """(customer, period) -> what these requests and every adjustment come to."""
        bills = {}
        counts = defaultdict(list)
        for use in (*self.uses(requests, now), *self.corrections):
            counts[use.count].append(use)
        for count, uses in counts.items():
            terms = self.allowance(*count[:2], now), self.coupons[count[0]]
            bill = bills.setdefault(count[:2], Bill(*terms))
            uses.sort(key=lambda use: use.priced_at)
            total, before = sum(use.quantity for use in uses), 0
            for use in uses:
                cents = _charge(use.price, before, before + use.quantity, total)
                before += use.quantity
                bill.charged.append((use, cents))
                bill.lines[count if self.billing == "rate_card" else "usage"] += cents
        for key, cents in self.minimums(now).items():
            bill = bills.setdefault(key, Bill(self.allowance(*key, now), self.coupons[key[0]]))
            bill.top_up = max(cents - bill.lines["usage"], Decimal(0))
            bill.lines["usage"] += bill.top_up
        for discount in self.discounts:
            bills[discount.customer, discount.period].discount += discount.cents
        return bills

    def take_back(self, uses):
        self.corrections += [replace(use, quantity=-use.quantity) for use in uses]

    def _releases(self, start, now):
        later = [(since, rates) for since, rates in self.releases if start < since <= now]
        return [(start, self.rates(start)), *later]

    def _version(self, customer, used_at, moment):
        """A count starts anew with a subscription, a plan, a price or a fee; not with an alias."""
        if self.billing == "prepriced":
            return 0, 0
        restarts = {*self.returns[customer], *(at for at, _ in self.plans[customer][1:])}
        later, plan = [at - 1 for at in restarts if at > used_at], self.plan(customer, used_at)
        moment, earlier = min([moment, *later]), len(restarts) - len(later)
        cards = [
            (rates.fee, {model.name: billed_prices(rates, model) for model in rates.models})
            for since, listed in self.releases
            for rates in [listed.under(plan)]
            if since <= moment
        ]
        return earlier, sum(cards[n] != cards[n - 1] for n in range(1, len(cards)))

    def _obstacle(self, request, model):
        cached = sum(request.numbers.get(name, 0) for name in _TOKENS[2:])
        if not model.cache_apart and cached > request.numbers.get("input", 0):
            return "invalid_value"
        if model.cache_apart and not self.cache_is_mapped:
            return "missing_column"
        if request.feature and f"audio+{request.feature}" not in model.prices:
            return "unknown_feature"
        if _variant(request) not in ("", *model.variants):
            return "unknown_variant"
        return None


def billed_prices(rates, model):
    """What the customer pays for each measure, after blending, markup and overhead."""
    prices = dict(model.prices)
    for suffix in ("", "_long", "_long2"):
        if model.blend and f"input{suffix}" in prices:
            (into,), (out,) = (prices.pop(name + suffix).cents for name in ("input", "output"))
            if model.blend == "higher":
                prices[f"tokens{suffix}"] = flat(max(into, out))
            else:
                share = Decimal(model.blend) / 100
                prices[f"tokens{suffix}"] = flat(into * share + out * (1 - share))
    standard = {measure: price for measure, price in prices.items() if "+" not in measure}
    for name, how in model.variants.items():
        if isinstance(how, int):
            how = {m: price.times(1 + Decimal(how) / 100) for m, price in standard.items()}
        prices |= {f"{m}@{name.replace('+', '@')}": price for m, price in how.items()}
    factor = 1 + Decimal(rates.markup) / 100
    return {
        measure: price.times(factor, model.overhead if _is_tokens(measure) else 0)
        for measure, price in prices.items()
    }


def half_up(cents):
    return math.floor(cents + Decimal("0.5"))


def _is_tokens(measure):
    return measure.partition("@")[0].partition("_long")[0] in ("tokens", *_TOKENS, *_DETAILS)


def _in_force(history, moment):
    return next((fact for since, fact in reversed(history) if since <= moment), history[0][1])


def _cut(request, model):
    """A request as quantities that do not overlap."""
    parts = defaultdict(int, request.numbers)
    if not model.cache_apart:
        parts["input"] -= parts["cached_input"] + parts["cache_write"]
    context = parts["input"] + parts["cached_input"] + parts["cache_write"]
    if not model.cache_apart:
        parts["input_audio"] -= parts["cached_audio"]
    parts["input"] -= parts["input_audio"]
    parts["cached_input"] -= parts["cached_audio"]
    parts["cache_write"] -= parts["cache_write_1h"]
    if "reasoning" not in model.prices:
        parts["reasoning"] = 0
    parts["output"] -= parts["reasoning"] + parts["output_image"]
    for name in _TOKENS[2:]:
        if name not in model.prices:
            parts["input"] += parts.pop(name)
    if model.long_above and context > model.long_above:
        band = "_long2" if context > (model.longer_above or math.inf) else "_long"
        for name in _TOKENS:
            parts[name + band] = parts.pop(name, 0)
    if model.block:
        parts["audio"] = math.ceil(parts["audio"] / model.block) * model.block
    if request.feature:
        parts[f"audio+{request.feature}"] = parts["audio"]
    if "requests" in model.prices:
        parts["requests"] = 1
    return {name: quantity for name, quantity in parts.items() if quantity}


def _measure(part, prices):
    blended = part.replace("output", "input").replace("input", "tokens")
    return blended if blended in prices else part


def _variant(request):
    return "+".join(sorted({*request.variant.lower().split(",")} - {"", "default"}))


def _varied(measure, request, model, prices):
    """A variant's own price if it has one. None where the model does not list the variant."""
    if not (variant := _variant(request)) or "+" in measure:
        return measure
    own = f"{measure}@{variant.replace('+', '@')}"
    return None if variant not in model.variants else own if own in prices else measure


def _charge(price, before, after, total):
    """What the units from `before` to `after` cost, in a count that ends at `total`."""
    if price.shape == "package":
        (size,) = price.bounds
        return (math.ceil(after / size) - math.ceil(before / size)) * price.cents[0]
    if price.shape == "volume":
        return (after - before) * price.cents[sum(total > bound for bound in price.bounds)]
    edges = (-(10**30), *price.bounds, 10**30)
    return sum(
        (min(max(after, low), high) - min(max(before, low), high)) * cents
        for low, high, cents in zip(edges, edges[1:], price.cents, strict=False)
    )
