"""A probe is an experiment on something that Stripe does not document, named after its switch.

It uses only Stripe's API, so it gives the same kind of answer on a real account.
"""

PROBES = {}


def probe(function):
    PROBES[function.__name__] = function
    return function


def is_refused(error, *codes):
    """A refusal for another reason answers a different question."""
    assert error is None or not codes or error.error.code in codes, error
    return error is not None


def one_of(outcomes, seen):
    assert seen in outcomes, f"Expected one of {list(outcomes)}, but Stripe gave {seen}."
    return outcomes[seen]
