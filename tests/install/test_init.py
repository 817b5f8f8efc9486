import json
import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tollbook.cli import main
from tollbook.template import origin, project

ROOT = Path(__file__).parents[2]


def test_the_wheel_ships_what_init_copies():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    included = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert included == {name: f"tollbook/template/files/{name}" for name in project.SHIPPED}


def test_a_new_project_is_valid_and_points_only_at_its_own_files(tmp_path):
    made = tmp_path / "Acme's prices"
    assert main(["init", str(made)]) == 0
    assert main(["check", "--rates", str(made / "rates")]) == 0
    program = yaml.safe_load((made / "Pulumi.yaml").read_text())
    assert program["name"] == "Acme-s-prices"
    assert program["runtime"]["options"] == {"toolchain": "pip", "virtualenv": ".venv"}
    assert not (made / ".github/workflows/test.yml").exists()
    targets = [
        file.parent / target
        for file in (*made.rglob("*.md"), *made.glob("rates/*.yaml"))
        for target in re.findall(r"(?:\]\(|\$schema=)(?!http|#)([^)#\s]+)", file.read_text())
    ]
    assert len(targets) > 10
    assert [target for target in targets if not target.exists()] == []


def test_one_rule_owns_every_file_of_a_new_project():
    lines = project.files("prices")[".github/CODEOWNERS"].decode().splitlines()
    assert [line for line in lines if not line.startswith("#")] == ["* @your-org/finance"]


def test_everything_that_a_new_project_installs_is_locked():
    files = project.files("prices")
    assert "--constraint requirements.lock" in files["requirements.txt"].decode().splitlines()
    pins = [Requirement(line) for line in files["requirements.lock"].decode().splitlines()]
    assert {each.operator for pin in pins for each in pin.specifier} == {"=="}
    own = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    waiting = [*map(Requirement, own["dependencies"] + own["optional-dependencies"]["sandbox"])]
    needed = set()
    while waiting:
        wanted = waiting.pop()
        if (name := canonicalize_name(wanted.name)) not in needed:
            needed.add(name)
            waiting += [
                each
                for each in map(Requirement, metadata.requires(name) or [])
                if not each.marker
                or any(each.marker.evaluate({"extra": extra}) for extra in ("", *wanted.extras))
            ]
    assert {"idna", "anyio"} <= needed <= {canonicalize_name(pin.name) for pin in pins}


def test_init_replaces_nothing(tmp_path, capsys):
    (tmp_path / "README.md").write_text("ours")
    (tmp_path / ".gitignore").write_text("secret")
    (tmp_path / "__main__.py").write_text("ours")
    assert main(["init", str(tmp_path)]) == 2
    assert "already has __main__.py" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 3
    (tmp_path / "__main__.py").unlink()
    assert main(["init", str(tmp_path)]) == 0
    assert (tmp_path / "README.md").read_text() == "ours"
    assert (tmp_path / ".gitignore").read_text().startswith("secret\n.venv/\n")
    assert main(["init", str(tmp_path / "README.md")]) == 2


@pytest.mark.parametrize(
    ("url", "requirement"),
    [
        ("https://example.com/t.git", "tollbook[sandbox] @ git+https://example.com/t.git@abc123"),
        ("file:///home/me/t", "./vendor/tollbook-1.2-py3-none-any.whl[sandbox]"),
    ],
)
def test_only_a_git_url_that_ci_can_reach_is_named(tmp_path, monkeypatch, url, requirement):
    (tmp_path / "METADATA").write_text("Name: tollbook\nVersion: 1.2\n")
    direct = {"url": url, "vcs_info": {"vcs": "git", "commit_id": "abc123"}}
    (tmp_path / "direct_url.json").write_text(json.dumps(direct))
    monkeypatch.setattr(metadata, "distribution", lambda _: metadata.PathDistribution(tmp_path))
    assert origin.find({}).requirement == requirement
