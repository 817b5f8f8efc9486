"""The boundaries between the packages, and the links between the docs."""

import ast
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def imported(folder):
    names = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return {name for name in names if name.partition(".")[0] not in sys.stdlib_module_names}


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("reporter", "reporter httpx workers js tollbook_manifest"),
        (
            "providers",
            "providers pulumi stripe reporter.enrolments reporter.periods reporter.subscriptions",
        ),
        (
            "tollbook/catalog",
            "tollbook.catalog tollbook.errors yaml jsonschema "
            "reporter.manifest reporter.periods reporter.rating tollbook.usage.reading",
        ),
        (
            "tollbook/usage",
            "tollbook.usage tollbook.catalog tollbook.errors openpyxl "
            "reporter.periods reporter.rating",
        ),
    ],
)
def test_a_package_imports_only_what_it_may(folder, allowed):
    prefixes = tuple(f"{name}." for name in allowed.split())
    assert {name for name in imported(folder) if not f"{name}.".startswith(prefixes)} == set()


def test_the_sandbox_and_the_code_it_checks_do_not_know_each_other():
    ours = {n for n in imported("tollbook/sandbox") if re.match("tollbook|providers|reporter", n)}
    assert {n for n in ours if not re.match(r"tollbook\.(sandbox|errors)", n)} == set()
    for folder in ("tollbook/stack", "tollbook/books", "tollbook/accounts"):
        assert not any(name.startswith("tollbook.sandbox") for name in imported(folder))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_in_the_docs_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{name}#{anchor}"
