"""How the user asks for a customer to be billed, in flags or in a roster's columns."""

import re
from contextlib import suppress
from dataclasses import astuple, dataclass, fields

from providers.subscribers import Arrangement, Offer
from providers.subscribers.common import FIRST_MONDAY
from reporter.manifest import Manifest, Plan, offers, plan_ids
from reporter.periods import DAY
from tollbook.catalog import moments
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError

_DAYS = {"week": 7, "month": 31}


@dataclass(frozen=True)
class Terms:
    """Each is the user's text, and empty if it was not given."""

    days_until_due: str = ""
    billing_day: str = ""
    join_id: str = ""
    plan: str = ""

    def over(self, defaults: "Terms") -> "Terms":
        pairs = zip(astuple(self), astuple(defaults), strict=True)
        return Terms(*(own or default for own, default in pairs))

    def arrangement(self, plan: Plan, *, join: bool, automatic_tax: bool) -> Arrangement:
        join, interval = join or bool(self.join_id), plan["interval"]
        if join and (self.days_until_due or self.billing_day):
            raise TollbookError(
                "a subscription that is joined keeps its billing day and its way of paying: "
                "give neither"
            )
        if self.join_id and not re.fullmatch(r"[a-z]+_\w+", self.join_id, re.ASCII):
            raise TollbookError(f"{quoted(self.join_id)} is not a subscription's or cadence's id")
        return Arrangement(
            days_until_due=_days(self.days_until_due) if self.days_until_due else None,
            anchor=_anchor(self.billing_day, interval) if self.billing_day else None,
            join=join,
            join_id=self.join_id or None,
            automatic_tax=automatic_tax,
            plan=_plan(self.plan, plan) if self.plan else None,
        )


# As a roster's header has them, without case or punctuation.
COLUMNS = tuple(field.name.replace("_", "") for field in fields(Terms))


def offers_of(manifest: Manifest) -> dict[str, Offer]:
    ids = plan_ids(manifest)
    return {
        name: Offer(
            ids.get(name, ids[""]),
            int(each["fee"]),
            each["fee"] == "0" and int(each["budget"] or 10**18) <= int(each["allowance"]),
        )
        for name, each in offers(manifest["plan"]).items()
    }


def _plan(text: str, deployed: Plan) -> str:
    """The default plan goes by its key."""
    names = {deployed["key"].lower(): "", **{name: name for name in deployed.get("plans", ())}}
    if (name := names.get(text.strip().lower())) is None:
        raise TollbookError(f"no plan {quoted(text)} is deployed, only {', '.join(names)}")
    return name


def _number(text: str) -> int | None:
    """A spreadsheet may export 30 as 30.0."""
    found = re.fullmatch(r"([0-9]{1,6})([.,]0+)?", text)
    return int(found[1]) if found else None


def _days(text: str) -> int:
    days = _number(text)
    if days is None or not 1 <= days <= 365:
        raise TollbookError(f"the days until due must be from 1 to 365, not {quoted(text)}")
    return days


def _anchor(text: str, interval: str) -> int:
    day, most = _number(text), _DAYS.get(interval, 0)
    if day is not None and 1 <= day <= most:
        return FIRST_MONDAY + (day - 1) * DAY
    if day is None:
        with suppress(TollbookError):
            return int(moments.parse_moment(text).timestamp())
    number = f"a day of the {interval} from 1 to {most}, or " if most else ""
    raise TollbookError(
        f"the billing day must be {number}a date on which a period begins, such as 2026-03-05, "
        f"not {quoted(text)}"
    )
