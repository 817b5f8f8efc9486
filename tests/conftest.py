"""Fixtures for every test: no real account, and a sandbox."""

import os
from datetime import UTC, datetime

import pytest

from tollbook.errors import TollbookError
from tollbook.sandbox.engine import install
from tollbook.sandbox.environment import without_accounts

START = datetime(2026, 11, 2, tzinfo=UTC)


def pytest_configure():
    """No test inherits a key or a host. The contract suite's own variables are given on purpose."""
    asked_for = {name: text for name, text in os.environ.items() if "_CONTRACT_" in name}
    safe = {**without_accounts(os.environ), **asked_for}
    os.environ.clear()
    os.environ.update(safe)


def require(prepare):
    """What `prepare` gives. If this machine cannot have it, CI fails and anything else skips."""
    try:
        return prepare()
    except TollbookError as error:
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail(str(error))
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def engine():
    return require(install.engine)


@pytest.fixture(autouse=True)
def _engine_for_marked_tests(request):
    if request.node.get_closest_marker("engine"):
        request.getfixturevalue("engine")


@pytest.fixture
def opening_time():
    return START


@pytest.fixture
def sandbox(monkeypatch, opening_time):
    """A sandbox whose clock stands still, with its settings in this process's environment."""
    from tollbook.sandbox import Sandbox

    with Sandbox(now=opening_time) as running:
        for name, value in running.env.items():
            monkeypatch.setenv(name, value)
        yield running
