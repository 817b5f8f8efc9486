"""What each probe's answer means for someone who is about to go live."""

import math

NOTHING = "Nothing to do."


def _if(when, advice):
    return lambda answer: advice if answer == when else NOTHING


def _either(answer):
    return NOTHING


def _grace(seconds):
    return f"Set tollbook:graceMinutes to {seconds // 60} or less."


def _summary_lag(seconds):
    return f"Keep tollbook:summaryLagMinutes well above {math.ceil(seconds / 60)}."


def _modify_rates(limit):
    return f"A release makes one rate card version for every {limit} rates that it changes."


def _samples(count):
    return (
        f"An error report names at most {count} of its events; "
        "`tollbook reconcile` shows any usage that is missing."
    )


def _no_address(untaxed):
    outcome = "is billed without tax" if untaxed else "is left with a draft that nobody pays"
    return f"With automatic tax, keep every address valid: a customer without one {outcome}."


def _gives_up(status):
    return {
        "canceled": "Stripe then drops the usage of the running period. Consider changing this "
        "in the Dashboard's settings for failed payments.",
        "unpaid": "Later invoices stay drafts until you finalize them.",
    }.get(status, NOTHING)


# switch -> (the question, what follows from an answer)
FINDINGS = {
    "modify_splits_period": (
        "Does a price change split the period by event time?",
        _if(
            False,
            "A change reprices the whole period. Change prices only as a period starts, "
            "or use `billing: prepriced`.",
        ),
    ),
    "modify_keeps_id": ("Does a moved subscription keep its id?", _either),
    "backdates_across_periods": (
        "Can a move take effect in a period that has just ended?",
        _either,
    ),
    "intent_lifetime": ("How many seconds does a billing intent last?", _either),
    "modify_rates_limit": ("How many rates can one call change?", _modify_rates),
    "add_only_makes_version": ("Does a call that only adds rates make a version?", _either),
    "later_rate_prices_earlier_usage": (
        "Does a new rate price usage from before it existed?",
        _either,
    ),
    "live_version_advances": ("Does the live version advance by itself?", _either),
    "component_follows_latest": ("Does a component with no version follow the latest?", _either),
    "component_key_reusable": ("Can a deleted component's lookup key be used again?", _either),
    "card_keys_unique": ("Are the lookup keys of rate cards unique?", _either),
    "event_name_reusable": ("Can a new meter take a deactivated meter's event name?", _either),
    "display_name_limit": (
        "How many characters can an invoice line's name have?",
        _either,
    ),
    "pads_amounts": ("Do amounts come back with added zeros?", _either),
    "list_lag": ("How many reads of a list miss a new object?", _either),
    "page_size": ("How many objects fit on a page of a v2 list?", _either),
    "key_protects_events": ("Is a repeated event replayed by its idempotency key?", _either),
    "v2_whole_values_only": ("Does v2 refuse an event with a fractional value?", _either),
    "v2_checks_timestamp": ("Does v2 refuse an event that is too old at once?", _either),
    "rejection_consumes_identifier": ("Does a rejected event use up its identifier?", _either),
    "combinations_reset": (
        "Do a customer's 100 dimension combinations reset each month?",
        _if(
            False,
            "A customer can use 100 metered items in all, not 100 a month. "
            "For more, use `billing: prepriced`.",
        ),
    ),
    "error_samples": ("How many rejected events does an error report name?", _samples),
    "samples_name_identifier": ("Does it name them by identifier?", _either),
    "summary_lag": ("How many seconds does an event take to reach a summary?", _summary_lag),
    "grace": ("How many seconds after its period is an invoice final?", _grace),
    "note_shares_grants": ("Does a credit note on a line leave out the grants' share?", _either),
    "cadence_shows_draft": ("Is a cadence's invoice a draft during the grace?", _either),
    "held_draft_gathers_usage": ("Does a held draft take usage after its grace?", _either),
    "grants_pay_paused_usage": ("Do grants pay the usage that a pause left pending?", _either),
    "finalizes_without_location": (
        "Does an invoice go out untaxed if the customer has no address?",
        _no_address,
    ),
    "after_retries": ("What is a subscription after the last retry of a charge?", _gives_up),
    "after_overdue": ("What is a subscription whose invoice is long overdue?", _gives_up),
    "dunning_writes_off": ("Is the invoice marked uncollectible after the last retry?", _either),
    "charges_profile_card": (
        "Does a billing profile's card come before the customer's?",
        _if(True, "When a customer changes their card, change it on their billing profile too."),
    ),
    "declined_pay_has_code": ("Does a declined payment of an invoice have an error code?", _either),
    "final_invoice_needs_prorate": (
        "Does a final invoice bill usage only with prorations?",
        _either,
    ),
    "final_invoice_waits": ("Is a final invoice a draft at first?", _either),
    "deactivation_bills": (
        "When is usage before a plan's deactivation billed?",
        _if("never", "End a subscription with its period, or Stripe drops the period's usage."),
    ),
    "event_lag": ("How many seconds does a change take to reach the list of events?", _either),
}


def describe(name, answer):
    question, follows = FINDINGS[name]
    shown = {"True": "yes", "False": "no"}.get(str(answer), str(answer))
    return f"{question} {shown}\n    {follows(answer)}"
