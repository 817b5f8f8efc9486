"""What Stripe does not document. The contract suite finds out how a real account is set."""

from dataclasses import dataclass
from typing import Literal

Outcome = Literal["past_due", "unpaid", "canceled"]


@dataclass(frozen=True)
class Switches:
    # A `modify` intent splits the period by event timestamp; otherwise it reprices all of it.
    modify_splits_period: bool = True
    # Otherwise `modify` cancels the subscription and starts another.
    modify_keeps_id: bool = True
    # An intent may take effect in a period that has ended but has no invoice yet.
    backdates_across_periods: bool = True
    intent_lifetime: int = 86400

    # The most rates that one `modify_rates` call may create, and the most it may delete.
    modify_rates_limit: int = 100
    add_only_makes_version: bool = False
    # A rate added to a version also prices usage stamped before it was added.
    later_rate_prices_earlier_usage: bool = False
    # A card's or a plan's `live_version` moves to each new version by itself.
    live_version_advances: bool = False
    # A component made without a version follows the latest; otherwise that is resolved once.
    component_follows_latest: bool = False
    component_key_reusable: bool = True
    card_keys_unique: bool = False
    # A new meter may take the event name of a deactivated one.
    event_name_reusable: bool = False
    display_name_limit: int = 250
    # Amounts come back with twelve decimal places rather than in their shortest form.
    pads_amounts: bool = False

    # How many reads of a v2 list miss a new object. Moving the clock also ends the lag.
    list_lag: int = 0
    # The most objects on a page of a v2 list, whatever `limit` asks for.
    page_size: int = 100

    # v2 meter events honour idempotency keys for 30 days, beyond the identifier's 24 hours.
    key_protects_events: bool = False
    # The v2 endpoint refuses zero, negative and fractional values.
    v2_whole_values_only: bool = True
    # The v2 endpoint refuses a timestamp out of range; otherwise the event is rejected later.
    v2_checks_timestamp: bool = True
    rejection_consumes_identifier: bool = True
    # A customer's 100 dimension combinations start again with each calendar month.
    combinations_reset: bool = False
    # How many rejected events an error report names for each code.
    error_samples: int = 10
    # Otherwise a sample gives the request's idempotency key.
    samples_name_identifier: bool = True
    # Seconds until an event reaches summaries, or its rejection an error report.
    summary_lag: int = 0

    # Seconds from a period's end until its invoice is final.
    grace: int = 3600
    # A credit note on a line leaves out the share that grants paid; otherwise cash comes first.
    note_shares_grants: bool = True
    # A cadence's invoice is a draft during the grace, as a v1 subscription's is; otherwise it
    # appears when the grace ends.
    cadence_shows_draft: bool = False
    # A draft that is held beyond the grace takes later usage of its period when it is finalized.
    held_draft_gathers_usage: bool = False
    # Grants pay the usage that a pause left as a pending invoice item.
    grants_pay_paused_usage: bool = False
    # A subscription's invoice goes out untaxed if the customer's location is unknown; otherwise it
    # stays a draft. Stripe's documentation says both.
    finalizes_without_location: bool = True

    # Settings in the Dashboard: a subscription's status after the last retry of a charge, and after
    # an invoice has long been overdue; and whether that invoice is then marked uncollectible.
    after_retries: Outcome = "past_due"
    after_overdue: Outcome = "past_due"
    dunning_writes_off: bool = False
    # A cadence charges its billing profile's card, if it has one, rather than the customer's.
    charges_profile_card: bool = False
    # Paying an invoice with a bad card gives an error code as well as the status 402.
    declined_pay_has_code: bool = True

    # Cancelling with `invoice_now` bills the usage only if `prorate` is given too.
    final_invoice_needs_prorate: bool = False
    # That final invoice is a draft for an hour.
    final_invoice_waits: bool = False
    # When the usage is billed that came before a deactivation in the middle of a period.
    deactivation_bills: Literal["period_end", "at_once", "never"] = "period_end"
    # Seconds until a change shows in the lists of events.
    event_lag: int = 0


OPPOSITE = Switches(
    modify_splits_period=False,
    modify_keeps_id=False,
    backdates_across_periods=False,
    intent_lifetime=3600,
    modify_rates_limit=25,
    add_only_makes_version=True,
    later_rate_prices_earlier_usage=True,
    live_version_advances=True,
    component_follows_latest=True,
    component_key_reusable=False,
    card_keys_unique=True,
    event_name_reusable=True,
    display_name_limit=100,
    pads_amounts=True,
    list_lag=2,
    page_size=10,
    key_protects_events=True,
    v2_whole_values_only=False,
    v2_checks_timestamp=False,
    rejection_consumes_identifier=False,
    combinations_reset=True,
    error_samples=1,
    samples_name_identifier=False,
    summary_lag=300,
    grace=72 * 3600,
    note_shares_grants=False,
    cadence_shows_draft=True,
    held_draft_gathers_usage=True,
    grants_pay_paused_usage=True,
    finalizes_without_location=False,
    after_retries="canceled",
    after_overdue="unpaid",
    dunning_writes_off=True,
    charges_profile_card=True,
    declined_pay_has_code=False,
    final_invoice_needs_prorate=True,
    final_invoice_waits=True,
    deactivation_bills="never",
    event_lag=120,
)
