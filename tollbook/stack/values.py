"""Readers for single settings. Each returns the value, or raises ValueError with the rule."""

import json
import re
from collections.abc import Callable, Iterable
from datetime import UTC, date, datetime
from difflib import get_close_matches
from typing import Any
from urllib.parse import urlsplit

from reporter.manifest import COLUMNS, TEXT_COLUMNS, Accounts, default_settings, quantities
from reporter.rating.kinds import DETAILS, KINDS
from reporter.subscriptions import IN_ARREARS
from tollbook.catalog.units import parse_count_name
from tollbook.errors import TollbookError

_BLOB = r"blob([1-9]|1[0-9]|20)"
_DOUBLE = r"double([1-9]|1[0-9]|20)"


def camel(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def suggestion(word: str, known: Iterable[str]) -> str:
    names = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), names, n=1)
    return f"did you mean {names[close[0]]}?" if close else f"known: {', '.join(names.values())}"


def flag(value: object) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return str(value).lower() == "true"


def whole(low: int, high: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        if not re.fullmatch(r"[0-9]{1,19}", str(value)) or not low <= int(str(value)) <= high:
            raise ValueError(f"must be a whole number from {low} to {high}")
        return int(str(value))

    return read


def matching(pattern: str, rule: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if not isinstance(value, str) or not re.fullmatch(pattern, value):
            raise ValueError(f"must be {rule}")
        return value

    return read


# These reach SQL as identifiers, and Analytics Engine has no bound parameters.
dataset = matching(r"[A-Za-z_][A-Za-z0-9_-]{0,63}", "a name of letters, digits, _ and -")
_identifier = matching(r"[A-Za-z_][A-Za-z0-9_]{0,63}", "a name of letters, digits and _")
_status = matching(r"[A-Za-z0-9_. -]{1,64}", "a list of words of letters, digits, _ . - and space")
_uuid = matching(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", "the UUID of a D1 database")

account_id = matching(r"[A-Za-z0-9_-]{1,64}", "the id shown in Cloudflare's dashboard")
token = matching(r"[!-~]+", "the key alone, with no spaces or line ends")
folder = matching(r".+", "the path of a folder")


def signing_secret(value: object) -> str:
    if not re.fullmatch(r"[!-~]{24,500}", str(value)):
        raise ValueError("must be 24 to 500 characters without spaces: try `openssl rand -hex 32`")
    return str(value)


def url(value: object) -> str:
    parts = urlsplit(str(value))
    if parts.scheme not in ("http", "https") or not parts.hostname or re.search(r"\s", str(value)):
        raise ValueError("must be a URL that starts with https://")
    return str(value)


def interval(value: object) -> int:
    divisors = [minutes for minutes in range(1, 61) if 60 % minutes == 0]
    if str(value) not in map(str, divisors):
        raise ValueError(f"must divide an hour: one of {', '.join(map(str, divisors))}")
    return int(str(value))


def moment(value: object) -> int:
    rule = "must be an ISO date or time, such as 2027-01-01 or 2027-01-01T09:00:00Z"
    if not re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", str(value)):
        raise ValueError(rule)
    try:
        parsed = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(rule) from None
    if parsed.date() < date(2020, 1, 1):
        raise ValueError("must be in 2020 or later")
    return int(parsed.replace(tzinfo=parsed.tzinfo or UTC).timestamp())


def _structure(value: object, kind: type, example: str) -> Any:
    """Pulumi hands a list or a map to the program as JSON text."""
    try:
        parsed = json.loads(value) if isinstance(value, str) else value
    except ValueError:
        parsed = None
    if not isinstance(parsed, kind):
        raise ValueError(f"must be a {'list' if kind is list else 'map'}, such as {example}")
    return parsed


def statuses(value: object) -> list[str]:
    words = _structure(value, list, "[error, failed]")
    return [_status(str(word) if type(word) is int else word) for word in words]


def arrears(value: object) -> list[str]:
    """A subscription that is unpaid was past due before, so the one implies the other."""
    if value not in ("never", *IN_ARREARS):
        raise ValueError("must be never, past_due or unpaid")
    return [] if value == "never" else list(IN_ARREARS[IN_ARREARS.index(str(value)) :])


def rechecks(value: object) -> list[int]:
    ages = _structure(value, list, "[20, 120, 1440]")
    try:
        return sorted({whole(1, 30 * 1440)(age) for age in ages})
    except ValueError as rule:
        raise ValueError(f"has an entry that {rule}") from None


def columns(value: object) -> dict[str, str]:
    """The default map with the given entries over it. `none` becomes "": not logged."""
    names = {camel(name): name for name in COLUMNS} | {name: name for name in COLUMNS}
    merged = default_settings()["columns"]
    given = dict(_structure(value, dict, "{input: double2}"))
    counts = given.pop("counts", {})
    if not isinstance(counts, dict):
        raise ValueError("must have a name for each of its counts, as in counts: {image: double8}")
    for key in given.keys() - names.keys():
        raise ValueError(f"has no entry {key!r}; {suggestion(key, (*COLUMNS, 'counts'))}")
    for key, column in (given | {_count_name(key): at for key, at in counts.items()}).items():
        name = key if key in counts else names[key]
        if column in (None, "none") and name not in ("organization", "provider", "model"):
            merged[name] = ""
            continue
        if name in TEXT_COLUMNS:
            pattern, rule = f"index1|{_BLOB}", "index1 or blob1 to blob20"
        elif name != "status":
            pattern, rule = _DOUBLE, "double1 to double20"
        else:
            pattern, rule = f"{_BLOB}|{_DOUBLE}", "blob1 to blob20 or double1 to double20"
        if not re.fullmatch(pattern, str(column)):
            raise ValueError(f"must map {key} to {rule}")
        merged[name] = column
    owners: dict[str, str] = {}
    for name, column in merged.items():
        if column and owners.setdefault(column, name) != name:
            raise ValueError(
                f"would read both {owners[column]} and {name} from {column}, counting the "
                "defaults; move one of them, or map it to none"
            )
    for name in filter(merged.get, DETAILS):
        for whole in KINDS[name].within:
            if not merged.get(whole):
                raise ValueError(f"maps {name}, so it must also map {whole}, which includes it")
    if not any(map(merged.get, quantities(merged))):
        raise ValueError("must map at least one quantity")
    return merged


def _count_name(key: object) -> str:
    try:
        return parse_count_name(str(key))
    except TollbookError as error:
        raise ValueError(f"cannot have the count {error}") from None


def accounts(value: object) -> Accounts:
    given = _structure(value, dict, "{table: teams, organization: id, customer: stripe_id}")
    readers = {
        "table": _identifier,
        "organization": _identifier,
        "customer": _identifier,
        "databaseId": _uuid,
    }
    for key, entry in given.items():
        if key not in readers:
            raise ValueError(f"has no entry {key!r}; {suggestion(key, readers)}")
        try:
            readers[key](entry)
        except ValueError as rule:
            raise ValueError(f"has a {key} that {rule}") from None
    if "table" not in given:
        raise ValueError("must name a table")
    table: Accounts = {
        "table": given["table"],
        "organization": given.get("organization", "organization_id"),
        "customer": given.get("customer", "stripe_customer_id"),
    }
    if "databaseId" in given:
        table["database_id"] = given["databaseId"]
    return table
