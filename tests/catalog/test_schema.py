"""The quick check of a rate file's structure, against jsonschema."""

import random
from pathlib import Path

import pytest

from tollbook.catalog import document, schema
from tollbook.catalog.faults import Faults

FILES = sorted((Path(__file__).parents[2] / "rates").glob("*.yaml"))
VALUES = ["", "''", "x", "x" * 300, "yes", "[]", "[a, b]", "[[a]]", "{}", "{a: b}", "{price: 1}"]
VALUES += ["{graduated: []}", "{graduated: [{up_to: 5}]}", "[{above: 1}]", "{above: [1]}"]


def verdicts(path, lines):
    """Whether the quick check and jsonschema accept the file; nothing if it is not YAML."""
    kind = "plan_file" if path.stem == "plan" else "provider_file"
    root = document.parse(path.name, "\n".join(lines).encode(), Faults())
    if root is None:
        return None
    return schema._surely_fits(root, schema._inlined(kind)), schema._validator(kind).is_valid(root)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_it_accepts_the_shipped_rates_and_nothing_that_jsonschema_refuses(path):
    lines = path.read_text("utf-8").splitlines()
    assert verdicts(path, lines) == (True, True)
    lines = [line for line in lines if line.strip() and not line.lstrip().startswith("#")][:30]
    keys = [
        key for each in schema._definitions().values() for key in each.get("properties", ["other"])
    ]
    chance, seen = random.Random(path.name), set()
    for _ in range(300):
        at = chance.randrange(len(lines))
        key = lines[at].partition(":")[0]
        other = " " * (len(key) - len(key.lstrip())) + chance.choice(keys)
        changed = f"{chance.choice([key, other])}: {chance.choice(VALUES)}"
        seen.add(verdicts(path, [*lines[:at], changed, *lines[at + 1 :]]))
    assert (False, False) in seen
    assert (True, False) not in seen
