import json
from pathlib import Path

import pytest

from tests.usage.support import NOW, RATES, Quote, as_bytes
from tollbook.cli import main


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs the command in an empty folder, on a fixed day."""
    monkeypatch.setenv("TOLLBOOK_NOW", NOW)
    monkeypatch.chdir(tmp_path)

    def run(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    return run


@pytest.fixture
def rates(run):
    Path("rates").mkdir()
    for name, text in RATES.items():
        Path("rates", name).write_text(text)


@pytest.fixture
def quote(run, rates):
    """Prices a file, given as text, bytes, or a list of JSON rows."""

    def quote(content, *words):
        Path("usage").write_bytes(as_bytes(content))
        code, out, err = run("quote", "--usage", "usage", "--json", *words)
        assert code == 0, err
        return Quote(json.loads(out), " ".join(run("quote", "--usage", "usage", *words)[1].split()))

    return quote


@pytest.fixture
def refusal(run, rates):
    def refusal(content, *words):
        Path("usage").write_bytes(as_bytes(content))
        code, out, err = run("quote", "--usage", "usage", *words)
        assert (code, out) == (2, "")
        return err

    return refusal
