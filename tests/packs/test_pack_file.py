"""`packs` in plan.yaml, and in a review."""

import pytest

from reporter.periods import later
from tests.books.office import refusal, tollbook
from tests.packs.shop import PACKS
from tests.reporter.world import MODELS, PLAN, at


def rates(folder, top):
    folder.mkdir()
    (folder / "plan.yaml").write_text(PLAN % ("", "prepriced", top))
    (folder / "acme.yaml").write_text(f"provider: acme\nmodels:\n{MODELS}")
    return folder


@pytest.mark.parametrize(
    ("pack", "fault"),
    [
        ("p: {credit: 5}", "p needs `price:`"),
        ("p: {price: 0}", "price: '0' must be above zero"),
        ("p: {price: 5, credit: 1000000}", "credit: '1000000' must be above zero, and at most"),
        ("p: {price: 5.001}", "too many decimal places"),
        ("p: {price: 5, expires: soon}", "must be `never`, or a time"),
        ("p: {price: 5, expires: 1 month}", "must outlast a month. Write 2 months or more"),
        ("p: {price: 5, expires: 999 years}", "more than 100 years"),
        ("p: {price: 5, expire: 1 year}", "did you mean 'expires'?"),
        ("a b: {price: 5}", "name a pack with"),
        ("p: 5", "p must be `key: value` lines"),
    ],
)
def test_a_bad_pack_is_refused_with_its_place(tmp_path, pack, fault):
    said = refusal("check", "--rates", rates(tmp_path / "r", f"packs:\n  {pack}\n"))
    assert "plan.yaml:5: " in said
    assert fault in said


def test_a_changed_price_shows_in_the_diff(tmp_path):
    old, new = rates(tmp_path / "old", PACKS), rates(tmp_path / "new", PACKS.replace("100", "90"))
    (line,) = (each for each in tollbook("diff", old, new).out.splitlines() if "starter" in each)
    assert "$100.00 for $110.00 of credit, expiring after 12 months" in line
    assert "$90.00 for $110.00 of credit" in line


@pytest.mark.parametrize(
    ("start", "life", "end"),
    [
        ("2026-12-31T09:30", "2 months", "2027-02-28T09:30"),
        ("2028-02-29", "1 year", "2029-02-28"),
        ("2026-11-27", "13 months", "2027-12-27"),
        ("2026-11-27", "6 weeks", "2027-01-08"),
        ("2026-11-27", "40 days", "2027-01-06"),
    ],
)
def test_when_a_pack_expires(start, life, end):
    assert later(at(start), life) == at(end)
