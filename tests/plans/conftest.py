import pytest

from tests.books.office import MODES
from tests.plans.firm import Firm
from tests.reporter.world import at


@pytest.fixture(autouse=True)
def _outside_any_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def opening_time():
    return at("2026-11-01")


@pytest.fixture(params=MODES)
def firm(request, sandbox):
    return Firm(sandbox, request.param).offer()


@pytest.fixture
def card(sandbox):
    return Firm(sandbox, "rate_card").offer()


@pytest.fixture
def prepriced(sandbox):
    return Firm(sandbox, "prepriced")
