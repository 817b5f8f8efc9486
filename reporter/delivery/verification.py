"""Finding out what Stripe really counted: its error events, and its summaries."""

from collections import defaultdict
from itertools import accumulate, combinations
from math import comb
from typing import Any, NamedTuple

from reporter.context import Run
from reporter.ledger.rows import UNSURE
from reporter.periods import DAY, MINUTE, from_iso, iso
from reporter.stripe_api import StripeError

ERROR_EVENTS = ("v1.billing.meter.error_report_triggered", "v1.billing.meter.no_meter_found")
MAX_SUMMARIES = 1000
MAX_TRIED = 5000  # combinations of each size


class Counted(NamedTuple):
    identifier: str
    provider: str
    meter_value: str
    value: int
    status: str
    reason: str | None
    attempted_at: int | None
    unsure: bool
    created_at: int


async def take_back(run: Run, event: dict[str, Any]) -> None:
    """Charges that Stripe accepted, and rejected later."""
    meter = (event.get("related_object") or {}).get("id")
    if meter not in (None, run.manifest["stripe"]["meter_id"]):
        return
    data = event["data"]
    named = {
        name: f"rejected:{kind['code']}"
        for kind in data["reason"]["error_types"]
        for sample in kind["sample_errors"]
        if (name := sample["request"].get("identifier") or sample["request"].get("idempotency_key"))
    }
    # If it was sent more than once, another attempt may have counted: the summaries decide.
    await run.ledger.fenced(
        """UPDATE charges SET reason = j.value,
           status = iif(status = 'sent' AND attempts = 1, 'held', 'doubt') FROM json_each(?1) j
           WHERE identifier = j.key AND +status IN ('pending', 'sent', 'doubt')
           AND {running}""",
        named,
    )
    ours = meter is not None or any(name.startswith("tb_") for name in named)
    if ours and data["reason"]["error_count"] > len(named):
        # Stripe names only samples, so everything sent around that time has to be checked.
        start, end = from_iso(data["validation_start"]), from_iso(data["validation_end"])
        await run.ledger.fenced(
            """UPDATE charges SET status = 'doubt', reason = 'rejected:unnamed'
               WHERE timestamp > ?1 AND +status IN ('pending', 'sent', 'doubt') AND reason IS NULL
               AND doubt_since <= ?3 AND (delivered_at IS NULL OR delivered_at >= ?2)
               AND {running}""",
            start - 36 * DAY,
            start - 5 * MINUTE,
            end + MINUTE,
        )


async def resolve_doubts(run: Run) -> None:
    """Settle charges that can no longer be repeated safely, by what the meter counted."""
    quiet = run.quiet()
    # A different order in each run, so that those which never settle cannot take every turn.
    minutes = await run.ledger.query(
        f"""SELECT customer, timestamp / 60 * 60 AS start FROM charges WHERE status = 'doubt'
            GROUP BY 1, 2 HAVING coalesce(max(attempted_at), 0) <= 0 + ?
            ORDER BY min(rowid) * ? % 10007 LIMIT {MAX_SUMMARIES}""",
        quiet,
        run.began,
    )
    for offset in range(0, len(minutes), 50):
        totals = {}
        for row in minutes[offset : offset + 50]:
            if not run.budget.within("doubts"):
                break
            key = row["customer"], row["start"]
            try:
                totals[key] = await run.stripe.totals(*key, row["start"] + MINUTE)
            except StripeError as error:
                run.fail("doubts", error)
        if not totals:
            continue
        columns = (UNSURE if name == "unsure" else f"c.{name}" for name in Counted._fields)
        # The ledger is read after Stripe: an attempt made in between is then on record.
        groups: dict[tuple[str, int, str, str], list[Counted]] = defaultdict(list)
        for customer, start, *fields in await run.ledger.select(
            ("c.customer", "j.value ->> 1", *columns),
            """json_each(?) j CROSS JOIN charges c ON c.customer = j.value ->> 0
               AND c.timestamp >= j.value ->> 1 AND c.timestamp < (j.value ->> 1) + 60
               ORDER BY c.rowid""",
            list(totals),
        ):
            charge = Counted(*fields)
            provider, model = ("", "") if run.prepriced else charge[1:3]
            groups[customer, start, provider, model].append(charge)
        outcomes = []
        for (customer, start, provider, model), charges in groups.items():
            counted = totals[customer, start].get((provider, model), 0)
            outcomes += _decide(run, charges, counted, quiet, f"{customer} at {iso(start)}")
        await run.ledger.fenced(
            """UPDATE charges SET status = j.value ->> 1, reason = j.value ->> 2,
               doubt_since = iif(j.value ->> 1 = 'pending', NULL, doubt_since),
               delivered_at = iif(j.value ->> 1 = 'sent', ifnull(delivered_at, attempted_at), NULL)
               FROM json_each(?1) j WHERE identifier = j.value ->> 0 AND +status = 'doubt'
               AND {running}""",
            outcomes,
        )


def _decide(
    run: Run, charges: list[Counted], counted: int, quiet: int, place: str
) -> list[tuple[str, str, str | None]]:
    doubtful = [charge for charge in charges if charge.status == "doubt"]
    if not doubtful or any(_unsettled(charge, quiet) for charge in charges):
        return []
    rest = counted - sum(charge.value for charge in charges if charge.status == "sent")
    landed = _subset([charge.value for charge in doubtful], rest)
    if landed is None:
        run.warnings["doubt"] = (
            f"Stripe's total for {place} fits no combination of the charges in doubt. "
            "They are not sent again: run `tollbook adjust --settle`."
        )
        return []
    return [
        (charge.identifier, "sent", None)
        if index in landed
        else (charge.identifier, "held" if charge.reason else "pending", charge.reason)
        for index, charge in enumerate(doubtful)
    ]


def _unsettled(charge: Counted, quiet: int) -> bool:
    """Whether Stripe's summary may not show this charge yet, or may show it unknown to us."""
    if charge.status in ("sent", "doubt"):
        return bool(charge.value) and (charge.attempted_at or charge.created_at) > quiet
    return charge.unsure


def _subset(values: list[int], total: int) -> set[int] | None:
    """Which values add up to the total. They were sent in order, so a prefix is likeliest."""
    prefixes = list(accumulate(values, initial=0))
    if total in prefixes:
        return set(range(prefixes.index(total)))
    everything = set(range(len(values)))
    for size in range(1, len(values) + 1):
        if size > 1 and comb(len(values), size) > MAX_TRIED:
            break
        for missing in combinations(everything, size):
            if prefixes[-1] - sum(values[index] for index in missing) == total:
                return everything - set(missing)
    return None
