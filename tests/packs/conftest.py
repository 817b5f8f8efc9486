import pytest

from tests.books.office import MODES
from tests.packs.shop import Shop


@pytest.fixture(autouse=True)
def _outside_any_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=MODES)
def empty(request, sandbox):
    """Each billing mode, with nothing deployed yet."""
    return Shop(sandbox, request.param)


@pytest.fixture
def shop(sandbox):
    """One billing mode, with the organization `a` subscribed."""
    return Shop(sandbox).open()
