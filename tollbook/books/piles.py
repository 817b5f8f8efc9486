"""A period's charges, added up by the database into piles of rows that are alike."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from reporter.database import Row
from reporter.ledger.rows import UNSURE, USED_AT, Charge, Status
from reporter.periods import MINUTE
from reporter.rating.deals import MINIMUM
from tollbook.books.figures import ZERO
from tollbook.books.period import Period
from tollbook.books.records import Records, exact_sum, read_sum
from tollbook.catalog.model import Item

Own = tuple[str, Period]  # a customer, and one of its periods

CUSTOMERS_A_QUERY = 200
# The `measure` of a row with which schema 1 settled an invoice. Its quantity counts minor units.
INVOICE = "invoice"


@dataclass(frozen=True)
class Pile:
    organization: str
    customer: str
    item: Item
    catalog: str
    plan: str
    terms_at: int  # when the customer's plan or discount last changed before the usage
    method: str | None  # set on adjustments
    status: str
    reason: str | None  # why it is held or owed
    used_here: bool  # the usage happened in the period
    due_here: bool  # it counts in the period: the same, except for what schema 1 carried
    billed_here: bool  # its timestamp, and so its invoice, is the period's
    since: int  # the last cut at or before its timestamps
    first_window: int
    first_at: int
    last_at: int
    rated_at: int  # the last release or move at or before the moment that priced it
    legacy: bool  # schema 1 wrote it
    standing: bool  # schema 1 gave it back, by its own rules
    money: bool  # an adjustment that changes no quantity
    unsure: bool  # Stripe may have counted it, though the ledger does not say `sent`
    recent: bool  # Stripe's summaries may not show it yet
    quantity: int
    value: int
    amount: Decimal
    cost: Decimal

    @property
    def counts(self) -> bool:
        """Whether it is revenue, now or once it is delivered."""
        return self.status not in ("replaced", "waived")

    @property
    def tops_up(self) -> bool:
        """Whether it is for a minimum, and not for usage."""
        return self.catalog == MINIMUM

    @property
    def metered(self) -> bool:
        """Whether it belongs on this period's meter."""
        return self.billed_here and self.counts and not self.aside

    @property
    def aside(self) -> bool:
        """Whether no meter event carries it."""
        return self.status in (Status.OWED, Status.SETTLED) and self.method != "cancel"


def customers(records: Records, named: Period, organization: str | None = None) -> set[str]:
    """Who may have charges of a period that begins in this one, or that were carried out of it."""
    whose, end = () if organization is None else (organization,), records.reach(named)
    sql = f"""SELECT DISTINCT customer FROM charges WHERE {_within(named.start, end, named.start)}
              {"AND organization = ?" if whose else ""}"""
    sources = records.sources("charges", named.start, end)
    return {row["customer"] for query in sources for row in query(sql, *whose)} - {""}


def piles(records: Records, wanted: Mapping[Own, Iterable[int]]) -> dict[Own, list[Pile]]:
    """The piles of each customer's period. None has timestamps on both sides of a cut."""
    found: dict[Own, list[Pile]] = {
        own: [] for own in sorted(wanted, key=lambda o: (o[0], o[1].start))
    }
    if not (owns := list(found)):
        return found
    start, end = min(period.start for _, period in owns), max(period.end for _, period in owns)
    for query in records.sources("charges", start, end):
        for offset in range(0, len(owns), CUSTOMERS_A_QUERY):
            some = owns[offset : offset + CUSTOMERS_A_QUERY]
            cuts = {cut for own in some for cut in wanted[own] if own[1].start < cut < own[1].end}
            bounds = [
                (customer, each.start, each.end, each.key, each.gaps) for customer, each in some
            ]
            for row in query(
                _sql(records, start, cuts, any(each.gaps for _, each in some)), bounds
            ):
                found[some[row["own"]]].append(_pile(row, records.item(row)))
    return found


def _sql(records: Records, earliest: int, cuts: set[int], gaps: bool) -> str:
    start, end = "o.start", "o.until"

    def inside(moment: str) -> str:
        gap = f"json_each(o.gaps) g WHERE {moment} >= g.value ->> 0 AND {moment} < g.value ->> 1"
        return (
            f"{moment} >= {start} AND {moment} < {end}"
            + f" AND NOT EXISTS (SELECT 1 FROM {gap})" * gaps
        )

    cases = "".join(f"WHEN timestamp >= {cut} THEN {cut} " for cut in sorted(cuts, reverse=True))
    changes = sorted(records.history.changes(), reverse=True)
    changes = changes[: 1 + sum(at > earliest for at in changes)]
    priced = "".join(f"WHEN coalesce(priced_at, timestamp) >= {at} THEN {at} " for at in changes)
    quiet = records.now - records.settings["summary_lag_minutes"] * MINUTE
    keys = {
        "method": "method",
        "status": "status",
        "held_for": "iif(status IN ('held', 'applying', 'credited'), reason, NULL)",
        "used_here": inside("window_start"),
        "due_here": inside(USED_AT),
        "billed_here": inside("timestamp"),
        "since": f"max({start}, CASE {cases}WHEN true THEN 0 END)",
        "rated_at": f"CASE {priced}ELSE 0 END",
        "legacy": "period IS NULL",
        "standing": "period IS NULL AND status = 'credited' AND delivered_at IS NOT NULL",
        "money": "kind = 'adjustment' AND parts != '{}'",
        "unsure": UNSURE,
        "recent": f"coalesce(delivered_at, attempted_at, created_at) > {quiet}",
        "negative": "value < 0",
    }
    names = "own, organization, customer, provider, model, measure, catalog, plan, terms_at"
    # Sums leave as text: JSON would round a large integer.
    return f"""WITH o AS MATERIALIZED (SELECT key AS own, value ->> 0 AS payer,
            value ->> 1 AS start, value ->> 2 AS until, value ->> 3 AS began,
            value -> 4 AS gaps FROM json_each(?))
        SELECT {names}, {", ".join(f"{term} AS {name}" for name, term in keys.items())},
            min(window_start) AS first_window, min(timestamp) AS first_at,
            max(timestamp) AS last_at,
            CAST(sum(quantity) AS TEXT) AS units, CAST(sum(value) AS TEXT) AS metered,
            {exact_sum("amount")} AS amounts, {exact_sum("cost")} AS costs
        FROM o CROSS JOIN charges ON customer = payer AND {_within(start, end, "o.began")}
            AND status != 'replaced' AND measure != '{INVOICE}' AND method IS NOT 'write_off'
        GROUP BY {names}, {", ".join(keys)}"""


def _pile(row: Row, item: Item) -> Pile:
    same = """organization customer catalog plan terms_at method status since first_window
        first_at last_at rated_at"""
    flags = "used_here due_here billed_here legacy standing money unsure recent"
    fields: Row = {name: row[name] for name in same.split()}
    fields |= {name: bool(row[name]) for name in flags.split()}
    return Pile(
        **fields,
        item=item,
        reason=row["held_for"],
        quantity=int(row["units"]),
        value=int(row["metered"]),
        amount=read_sum(row["amounts"]),
        cost=read_sum(row["costs"]),
    )


def of_charge(records: Records, charge: Charge) -> Pile:
    """An adjustment that is planned for its own period."""
    return Pile(
        organization=charge.organization,
        customer=charge.customer,
        item=records.item(charge._asdict()),
        catalog=charge.catalog,
        plan=charge.plan,
        terms_at=charge.terms_at,
        method=charge.method,
        status=charge.status,
        reason=charge.reason,
        used_here=True,
        due_here=True,
        billed_here=True,
        since=charge.timestamp,
        first_window=charge.window_start,
        first_at=charge.timestamp,
        last_at=charge.timestamp,
        rated_at=charge.rated_at,
        legacy=False,
        standing=False,
        money=charge.parts != "{}",
        unsure=False,
        recent=False,
        quantity=charge.quantity,
        value=charge.value,
        amount=Decimal(charge.amount),
        cost=Decimal(charge.cost),
    )


def by_calendar(records: Records, named: Period) -> list[Pile]:
    """The usage of a calendar period, whatever its customers' billing days."""
    found = piles(records, {(name, named): () for name in customers(records, named)})
    return [pile for some in found.values() for pile in some if pile.used_here]


def settlements(records: Records, named: Period) -> dict[tuple[str, int], dict[str, int]]:
    """What the ledger says was settled: customer and period -> kind -> minor units."""
    found: dict[tuple[str, int], dict[str, int]] = defaultdict(lambda: defaultdict(int))
    sql = "SELECT * FROM settlements WHERE period >= ? AND period < ?"
    rows = records.query(sql, named.start, named.end)
    sql = f"""SELECT customer, timestamp AS period, quantity AS amount,
                  iif(status = 'waived', 'write_off', 'standing') AS kind
              FROM charges WHERE timestamp = {named.start} AND measure = '{INVOICE}'
              AND (status = 'waived' OR delivered_at IS NOT NULL)"""
    for query in records.sources("charges", named.start, named.start + 1):
        rows += query(sql)
    for row in rows:
        found[row["customer"], row["period"]][row["kind"]] += row["amount"]
    return found


def total(some: Sequence[Pile]) -> Decimal:
    return sum((pile.amount for pile in some), ZERO)


def _within(start: object, end: object, began: object) -> str:
    return f"""timestamp >= {start} AND (timestamp < {end}
               OR window_start >= {start} AND window_start < {end}
               OR period = {began} AND window_start < {start})"""
