"""Which organization is billed to which Stripe customer, as the user asks for it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tollbook.accounts.terms import COLUMNS, Terms
from tollbook.catalog.faults import quoted
from tollbook.errors import TollbookError
from tollbook.usage import tables

MAX_FAULTS = 20

_CUSTOMER = re.compile(r"cus_[A-Za-z0-9_]{1,250}")
_MANGLED_NUMBER = re.compile(r"[0-9][.,][0-9]+E\+[0-9]{2}")
_HEADER = ("organizationId", "stripeCustomerId")
# The most explicit name first: a file may have both `customer` (a name) and `customer_id`.
_NAMES = (
    ("organizationid", "organisationid", "orgid", "organization", "organisation", "org"),
    ("stripecustomerid", "stripecustomer", "stripeid", "customerid", "customer"),
)


@dataclass(frozen=True)
class Entry:
    organization: str
    customer: str
    place: str = ""  # "accounts.csv:7"
    terms: Terms = field(default_factory=Terms)

    def about(self, message: str) -> str:
        return f"{self.place}: {message}" if self.place else message


def refuse(faults: Sequence[str]) -> None:
    """Raise with every fault, or as many as can be read, if there are any."""
    if len(faults) == 1:
        raise TollbookError(faults[0])
    if faults:
        more = [f"... and {len(faults) - MAX_FAULTS:,} more"] if len(faults) > MAX_FAULTS else []
        end = f"{len(faults):,} faults. Nobody was subscribed."
        raise TollbookError("\n".join([*faults[:MAX_FAULTS], *more, end]))


def one(organization: str, customer: str) -> list[Entry]:
    return _checked([Entry(organization, customer)])


def read(path: Path) -> list[Entry]:
    """The whole file, validated, with each organization once."""
    entries = []
    for number, names, cells, _ in tables.rows(path, _score, needs=_HEADER):
        place = f"{path}:{number}"
        columns = _columns(names, place)
        if cells:
            organization, customer = (_text(cells[index], place) for index in columns)
            entries.append(Entry(organization, customer, place, _terms(names, cells, place)))
    if not entries:
        raise TollbookError(f"{path}: there are no accounts under its header")
    return _checked(entries)


def _key(name: str) -> str:
    return tables.bare(name.lower())


def _score(names: Sequence[str]) -> int:
    keys = set(map(_key, names))
    return sum(not keys.isdisjoint(spellings) for spellings in _NAMES)


def _columns(names: Sequence[str], place: str) -> list[int]:
    keys = [_key(name) for name in names]
    indexes = []
    for label, spellings in zip(_HEADER, _NAMES, strict=True):
        found = next((spelling for spelling in spellings if spelling in keys), None)
        if found is None or keys.count(found) > 1:
            raise TollbookError(f"{place}: there must be exactly one {label}")
        indexes.append(keys.index(found))
    return indexes


def _terms(names: Sequence[str], cells: Sequence[object], place: str) -> Terms:
    given: dict[str, str] = {}
    for name, cell in zip(names, cells, strict=False):
        if (key := _key(name)) in COLUMNS:
            if key in given:
                raise TollbookError(f"{place}: there must be at most one {name}")
            given[key] = "" if cell is None else str(cell).strip()
    return Terms(*(given.get(key, "") for key in COLUMNS))


def _text(cell: object, place: str) -> str:
    if cell is not None and not isinstance(cell, str):
        raise TollbookError(f"{place}: an id must be text, not {quoted(str(cell))}")
    return (cell or "").strip()


def _checked(entries: Iterable[Entry]) -> list[Entry]:
    first: dict[str, Entry] = {}
    faults = []
    for entry in entries:
        if fault := _fault(entry):
            faults.append(entry.about(fault))
        elif (earlier := first.setdefault(entry.organization, entry)).customer != entry.customer:
            faults.append(
                entry.about(
                    f"{quoted(entry.organization)} is given {entry.customer} here and "
                    f"{earlier.customer} at {earlier.place}: an organization has one customer"
                )
            )
        elif earlier.terms != entry.terms:
            faults.append(
                entry.about(f"{quoted(entry.organization)} has other terms at {earlier.place}")
            )
    refuse(faults)
    return list(first.values())


def _fault(entry: Entry) -> str | None:
    organization, customer = entry.organization, entry.customer
    if not organization.strip():
        return "the organization is empty"
    if "\ufffd" in organization:
        return f"{quoted(organization)} is not UTF-8 text: save the file as CSV UTF-8"
    if not organization.isprintable() or organization != organization.strip():
        return (
            f"{quoted(organization)} has invisible characters: write it exactly as the gateway "
            "logs it"
        )
    if entry.place and _MANGLED_NUMBER.fullmatch(organization):
        return (
            f"{quoted(organization)} looks like a long id that a spreadsheet rounded: format the "
            "column as text, and export it again"
        )
    if not _CUSTOMER.fullmatch(customer):
        if _CUSTOMER.fullmatch(organization):
            return f"{organization} stands in the organization's place: swap the two"
        return f"{quoted(customer)} is not a Stripe customer id, which starts with cus_"
    return None
