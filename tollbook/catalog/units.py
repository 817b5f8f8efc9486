"""Prices, quantities and percentages as they are written: `0.15 per 1M tokens`, `15 seconds`."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from reporter.manifest import COLUMNS
from reporter.rating.kinds import KINDS, TOKENS, WHOLES, Part
from tollbook.catalog import money
from tollbook.catalog.faults import closest, quoted
from tollbook.errors import TollbookError

TOKEN_MEASURES = ("tokens", *TOKENS)
UNITS = {
    "tokens": "token",
    **{name: kind.unit for name, kind in KINDS.items()},
    "requests": "request",
}
COUNTED = "unit"  # of every count
MAX_QUANTITY = 10**15

# Each spelling -> its name, the single unit and how many of those it holds.
_WORDS = {
    spelling: (name, unit, size)
    for name, unit, size, short in (
        ("token", "token", 1, "tok"),
        ("character", "character", 1, "char chars"),
        ("request", "request", 1, "req"),
        ("unit", COUNTED, 1, ""),
        ("millisecond", "millisecond", 1, "ms"),
        ("second", "millisecond", 1000, "s sec secs"),
        ("minute", "millisecond", 60_000, "min mins"),
        ("hour", "millisecond", 3_600_000, "h hr hrs"),
    )
    for spelling in (name, f"{name}s", *short.split())
}
_SCALES = {"k": 3, "thousand": 3, "m": 6, "million": 6, "b": 9, "billion": 9}
_QUANTITY = re.compile(
    rf"(?P<count>[-.\d][\d.,_' ]*?)? ?(?P<scale>{'|'.join(_SCALES)})?? ?"
    rf"(?P<word>{'|'.join(_WORDS)})?"
)
_SIDE = re.compile(r"\b(cached input|cached|input|output|prompt|completion) (?=tok)", re.IGNORECASE)
_SIDES = {
    "cached input": "cached_input",
    "cached": "cached_input",
    "prompt": "input",
    "completion": "output",
}
_THINGS = re.compile(
    rf"(?P<number>[-.\d][\d.,_' ]*?(?: ?(?:{'|'.join(_SCALES)})\b)?|(?:{'|'.join(_SCALES)})\b)?"
    r" ?(?P<noun>\b[a-z][a-z_ -]*)?",
    re.IGNORECASE,
)
_PER = re.compile(r" per |/", re.IGNORECASE)


class Quantity(NamedTuple):
    size: int  # single units
    unit: str
    label: str


class Price(NamedTuple):
    amount: Decimal  # major units
    per: Quantity


USUAL = {
    "token": Quantity(10**6, "token", "1M tokens"),
    "millisecond": Quantity(1000, "millisecond", "second"),
    "character": Quantity(1000, "character", "1K characters"),
    "request": Quantity(1000, "request", "1K requests"),
    COUNTED: Quantity(1000, COUNTED, "1K units"),
}


def unit_of(measure: str) -> str:
    return UNITS.get(measure, COUNTED)


@lru_cache(maxsize=4096)
def parse_price(text: str, unit: str | None = None, currency: str | None = None) -> Price:
    """Read a price. Where `unit` or `currency` is given, a price in any other is refused."""
    spaced = " ".join(text.split())
    if unit == COUNTED:
        spaced = re.sub(r"(?i) each$", " per unit", spaced)
    amount, *per = _PER.split(spaced, maxsplit=1)
    usual = USUAL[unit or "token"]
    major = (
        Decimal(0) if amount.lower() == "free" else _major(amount.strip(), text, currency, usual)
    )
    if per and unit == COUNTED:
        return Price(major, parse_quantity(_in_units(per[0].strip()), unit))
    if per:
        # `$2.50/M` is how price lists write tokens, and only tokens.
        short = unit == "token" and re.search(r"/ ?1? ?[KM]$", text.strip(), re.IGNORECASE)
        quantity = _SIDE.sub("", per[0]) + (" tokens" if short else "")
        return Price(major, parse_quantity(quantity, unit))
    if major or unit is None:
        raise TollbookError(
            f"{quoted(text)} has no unit: write the provider's own, as in "
            f"'{money.plain(major)} per {usual.label}'"
        )
    return Price(major, usual)


def _in_units(quantity: str) -> str:
    """A count may be called anything: `1K searches` and `1K` are both `1K units`."""
    match = _THINGS.fullmatch(quantity)
    if not match or not quantity or (match["noun"] or "").lower() in _WORDS:
        return quantity
    return f"{match['number'] or ''} units"


def check_side(measure: str, text: str) -> None:
    """Refuse `per 1M input tokens` as the price of output: it was copied to the wrong line."""
    if side := _SIDE.search(" ".join(text.split())):
        named = _SIDES.get(side[1].lower(), side[1].lower())
        # Cached tokens are input too, and an embedding model's `tokens` are nothing else.
        sides = (measure, *WHOLES.get(measure, ()))
        fits = "output" not in sides if named == "input" else named in sides
        if measure in TOKEN_MEASURES and not fits:
            raise TollbookError(f"{quoted(text)} is a price for {named}: move it there")


def _major(amount: str, text: str, currency: str | None, usual: Quantity) -> Decimal:
    if not amount or re.search(r"[^\W\d]{4}", amount):
        raise TollbookError(f"{quoted(text)} is not a price: write it as '0.15 per {usual.label}'")
    return money.parse_major(amount, currency)


@lru_cache(maxsize=1024)
def parse_quantity(text: str, unit: str | None = None, *, bare: bool = False) -> Quantity:
    """Read `1M tokens` or `minute`. With `bare`, a count such as `200K` is in `unit`."""
    text = " ".join(text.split())
    usual = USUAL[unit or "token"].label
    match = _QUANTITY.fullmatch(text.lower()) if len(text) < 100 else None
    if match is None:
        guess = closest(text.rpartition(" ")[2], (word for word in _WORDS if len(word) > 4), 0.75)
        advice = f"did you mean {guess!r}?" if guess else f"write it as '{usual}'"
        raise TollbookError(f"{quoted(text)} is not a quantity that can be billed: {advice}")
    word = match["word"] or (unit if bare and unit != "millisecond" and text else None)
    if word is None:
        raise TollbookError(f"{quoted(text)} has no unit: name it, as in '{usual}'")
    name, found, size = _WORDS[word]
    if unit and found != unit:
        raise TollbookError(f"{quoted(text)} is the wrong unit here: write it as '{usual}'")
    count = _count(match["count"] or "1", countable=size == 1 and not match["scale"])
    count = count.scaleb(_SCALES.get(match["scale"], 0), money.EXACT)
    units = money.EXACT.multiply(count, size)
    if not 1 <= units <= MAX_QUANTITY or units != int(units):
        raise TollbookError(f"{quoted(text)} must be a whole number of {found}s, from 1 to 10^15")
    return Quantity(int(units), found, name if count == 1 else f"{_short(count)} {name}s")


def _count(text: str, *, countable: bool) -> Decimal:
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", text):
        raise TollbookError(
            f"{quoted(text)} is ambiguous, as a point separates thousands in many countries: "
            f"write {text.replace('.', '')} or use fewer decimal places"
        )
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) and (countable or text.endswith(",000")):
        text = text.replace(",", "")
    return money.parse_number(text)


def _short(count: Decimal) -> str:
    for suffix, power in ("B", 9), ("M", 6), ("K", 3):
        if count >= 10**power and count % 10 ** (power - 2) == 0:
            return money.plain(count.scaleb(-power, money.EXACT)) + suffix
    return money.plain(count)


def parse_percent(text: str) -> Decimal:
    """`10%` as 0.1. The sign is required: a bare 0.1 could mean either."""
    if not text.endswith("%"):
        raise TollbookError(f"{quoted(text)} needs a percent sign, as in 10%")
    digits = text[:-1].strip()
    negative = digits.startswith(("-", "\u2212"))
    number = money.parse_number(digits[1:] if negative else digits.removeprefix("+"))
    return (number.copy_negate() if negative else number).scaleb(-2, money.EXACT)


def parse_change(text: str) -> Decimal:
    """A percentage that is added to prices."""
    change = parse_percent(text)
    if change < -1:
        raise TollbookError(f"{quoted(text)} would make prices negative: the lowest is -100%")
    return change


def parse_count_name(text: str) -> str:
    """It also names a column and a measure, so it must not be taken for another."""
    if not re.fullmatch(r"[A-Za-z]\w{0,39}", text, re.ASCII):
        raise TollbookError(f"{quoted(text)}: use up to 40 letters, digits and _, a letter first")
    if text in (*UNITS, *COLUMNS, "dataset", "points") or Part.of(text).band:
        raise TollbookError(f"{quoted(text)} has a meaning of its own: choose another name")
    return str(text)


def parse_count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,6}", text):
        raise TollbookError(f"{quoted(text)} must be a whole number below a million")
    return int(text)


def parse_name(text: str) -> str:
    # Joiners are part of emoji and of Persian and Indic spelling.
    if not re.sub("[\u200c\u200d]", "", text).isprintable():
        raise TollbookError(f"{quoted(text)} must be one line of visible characters")
    return str(text)


def parse_label(text: str) -> str:
    """A name that is only shown, so that how an editor composes its accents changes nothing."""
    return unicodedata.normalize("NFC", parse_name(text))


def parse_currency(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z]{3}", text):
        raise TollbookError(f"{quoted(text)} must be a three-letter code, such as usd")
    return text.lower()
