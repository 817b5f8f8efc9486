"""What Stripe does by itself as time passes: each task runs once, at its own moment."""

import heapq
from collections.abc import Callable

from tollbook.sandbox.stripe.account import Account

Task = Callable[[Account, str], None]

# A saved account names its tasks, so a task's name must not change.
_TASKS: dict[str, Task] = {}


def task(function: Task) -> Task:
    """Register `function(account, id)`. It must check that it still has something to do."""
    _TASKS[function.__name__] = function
    return function


def plan(account: Account, customer: str, at: int, function: Task, id: str) -> None:
    account.sequence += 1
    heap = account.agenda.setdefault(account.clock_of(customer), [])
    heapq.heappush(heap, (at, account.sequence, function.__name__, id))


def run(account: Account, test_clock: str | None, until: int) -> None:
    """Move the account's clock, or a test clock, and stop at every task on the way."""
    heap = account.agenda.get(test_clock)
    while heap and heap[0][0] <= until:
        at, _, name, id = heapq.heappop(heap)
        _set_time(account, test_clock, at)
        if id in account.objects:
            _TASKS[name](account, id)
    _set_time(account, test_clock, until)


def _set_time(account: Account, test_clock: str | None, moment: int) -> None:
    if test_clock:
        account.objects[test_clock]["frozen_time"] = moment
    else:
        account.now = moment
