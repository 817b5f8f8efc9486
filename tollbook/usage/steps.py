"""A request that called a model several times, as Anthropic's `usage.iterations` lists them.

Anthropic bills each step at the prices of the model that ran it. The counts beside the list leave
out compaction, advisors and attempts that were declined.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tollbook.usage.counting import Counts
from tollbook.usage.kinds import CACHE, KINDS
from tollbook.usage.names import UNKNOWN

# Whether Anthropic charges for an attempt that it declined before any output depends on the
# reason, which the block does not give. As a variant, it is held until the rates say.
DECLINED = "declined"

_ANSWERS = ("message", "fallback_message")
_KNOWN = (*_ANSWERS, "compaction", "advisor_message")


class Step(NamedTuple):
    type: str
    model: str  # empty where it names none
    counts: Counts  # as Anthropic counts: the input leaves out the cache


class Call(NamedTuple):
    model: str  # empty for the row's own
    variant: str  # beside the row's own
    counts: Counts


def calls(steps: Sequence[Step], request: Counts, *, sums_all: bool) -> list[Call]:
    """What is billed: every step, and whatever the request's own counts have beyond them.

    `request` has tollbook's counts. `sums_all`: a gateway has added up every step into them.
    """
    steps = [step._replace(counts=dict(step.counts)) for step in steps]
    if not any(step.type in _ANSWERS for step in steps):
        steps.append(Step("message", "", {}))
    answers = [step.counts for step in reversed(steps) if step.type in _ANSWERS]
    others = [step.counts for step in steps if step.type not in _ANSWERS]
    _share_out(request, answers + others if sums_all else answers)
    fell_back = any(step.type == "fallback_message" for step in steps)
    return [_call(step, fell_back) for step in steps if step.counts]


def _call(step: Step, fell_back: bool) -> Call:
    if step.type not in _KNOWN:
        return Call(step.model, step.type, step.counts)
    if step.type == "advisor_message":
        return Call(step.model or UNKNOWN, "", step.counts)
    declined = fell_back and step.type == "message" and "output" not in step.counts
    return Call(step.model if fell_back else "", DECLINED if declined else "", step.counts)


def _share_out(request: Counts, steps: list[Counts]) -> None:
    """Gives the first step what only the request counts. A detail goes where there is room."""
    fresh = request.get("input", 0) - sum(request.get(name, 0) for name in CACHE)
    request = request | {"input": fresh, "total": 0}
    for name in filter(request.__contains__, KINDS):  # a whole comes before its details
        left = request[name] - sum(step.get(name, 0) for step in steps)
        whole = "" if name in CACHE else KINDS[name].within
        for step in steps:
            room = step.get(whole, 0) - step.get(name, 0) if whole else left
            if (taken := min(left, room)) > 0:
                step[name] = step.get(name, 0) + taken
                left -= taken
