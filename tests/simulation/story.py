"""A business and what happens to it, as plain data that can be printed and shortened."""

from dataclasses import dataclass, field, fields
from datetime import UTC, datetime

from tests.simulation.model import Request
from tests.simulation.rates import Rates, files


@dataclass(frozen=True)
class Terms:
    """How one customer is billed."""

    billing_day: int = 0  # when one of its periods begins; 0: by the calendar
    days_until_due: int = 0  # it is sent invoices, and never pays them
    coupon: int = 0  # per cent, for ever
    trial_hours: int = 0


@dataclass(frozen=True)
class Opening:
    """The stack as it is first deployed."""

    billing: str
    interval: str
    at: int
    rates: Rates
    accounts: dict[str, str]  # organization -> customer
    window_minutes: int = 60
    queue: bool = False
    cache_is_mapped: bool = True
    taxed: bool = False
    customers: dict[str, Terms] = field(default_factory=dict)
    plans: dict[str, str] = field(default_factory=dict)  # organization -> its first plan

    def terms(self, customer):
        return self.customers.get(customer, Terms())


@dataclass(frozen=True)
class Step:
    at: int  # or as soon as the step before it is over
    action: str  # a method of `Schedule`
    given: dict[str, object]
    seed: int = 0  # for its faults, so that they stay the same when other steps are left out


@dataclass(frozen=True)
class Story:
    opening: Opening
    requests: tuple[Request, ...]
    steps: tuple[Step, ...]
    features: frozenset[str] = frozenset()
    switches: str = "default"  # how Stripe behaves where it is undocumented
    read_sampling: int = 1


def moment(at):
    return datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def told(story):
    opening = story.opening
    lines = [
        f"Features: {', '.join(sorted(story.features))}",
        f"Stripe: {story.switches}; read sampling: 1 in {story.read_sampling}",
        f"{moment(opening.at)} open {_said(opening, _changed(opening))}",
    ]
    lines += [
        f"{moment(request.at)} request {_said(opening, _changed(request))}"
        for request in story.requests
    ]
    lines += [
        f"{moment(step.at) if step.at else 'then':19} {step.action} {_said(opening, step.given)}"
        for step in story.steps
    ]
    return "\n".join(lines)


def _changed(record):
    values = ((each, getattr(record, each.name)) for each in fields(record))
    return {each.name: v for each, v in values if v != each.default and each.name != "at"}


def _said(opening, given):
    words, below = [], []
    for name, value in given.items():
        if isinstance(value, Rates):
            written = files(value, opening.billing, opening.interval)
            below += [f"\n    {text.decode()}" for text in written.values()]
        else:
            is_time = name in ("start", "end", "period", "expires") and value
            words.append(f"{name}={moment(value) if is_time else repr(value)}")
    return " ".join(words) + "".join(below)
