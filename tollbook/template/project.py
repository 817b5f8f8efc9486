"""The files of a new project."""

import json
import re
from pathlib import Path

from tollbook.catalog import schema
from tollbook.errors import TollbookError
from tollbook.template import origin

# pyproject.toml puts the same paths in the wheel, so each has one copy in the repository.
SHIPPED = (
    "rates",
    "Pulumi.yaml",
    "Pulumi.dev.yaml",
    "__main__.py",
    "requirements.lock",
    ".github/CODEOWNERS",
    ".github/actions",
    ".github/workflows/rates-daily.yml",
    ".github/workflows/rates-deploy.yml",
    ".github/workflows/rates-review.yml",
    "docs/finance.md",
    "docs/rates.md",
    "docs/settings.md",
    "docs/setup.md",
    "docs/usage-files.md",
    "docs/workflows.md",
)

_IGNORED = ".venv/\n.sandbox/\n__pycache__/\n"
_LOCKED = """\
# The lock fixes the version of everything that tollbook needs, and installs nothing by itself.
--constraint requirements.lock
"""
_README = """\
# Prices

The prices that we bill, as reviewed files in `rates/`. tollbook deploys them to Stripe, and a
reporter to Cloudflare.

```sh
python3 -m venv .venv && . .venv/bin/activate
pip install -r requirements.txt
tollbook check                         # validate the rate files
tollbook diff                          # what your edits do, against the last commit
tollbook sandbox -- pulumi up --yes    # deploy to local stand-ins: no account, no key
```

| Page | For |
|---|---|
| [Guide for finance](docs/finance.md) | Changing and reviewing a price |
| [Rate files](docs/rates.md) | Every key and price shape |
| [Usage files](docs/usage-files.md) | Exporting usage for `diff` and `quote` |
| [Setup](docs/setup.md), [Settings](docs/settings.md) | Your own Stripe and Cloudflare accounts |
| [Workflows](docs/workflows.md) | Turning on review and deployment in GitHub |
"""


def shipped() -> dict[str, bytes]:
    here = Path(__file__).parent
    root = here / "files" if (here / "files").is_dir() else here.parents[1]
    return {
        path.relative_to(root).as_posix(): path.read_bytes()
        for name in SHIPPED
        for path in (sorted((root / name).rglob("*")) if (root / name).is_dir() else [root / name])
        if not path.is_dir()
    }


def files(name: str) -> dict[str, bytes]:
    source = shipped()
    installs = origin.find(source)
    made = {
        **source,
        **installs.files,
        "README.md": _README.encode(),
        ".gitignore": _IGNORED.encode(),
        "requirements.txt": f"{_LOCKED}{installs.requirement}\n".encode(),
        "rates/rates.schema.json": schema.PATH.read_bytes(),
    }
    project = re.sub(r"[^A-Za-z0-9_.-]+", "-", name).strip("-.")[:100] or "prices"
    named = f"name: {json.dumps(project)}".encode()
    made["Pulumi.yaml"] = re.sub(rb"(?m)^name: .*$", named, source["Pulumi.yaml"])
    for path, content in source.items():
        if path.startswith("rates/"):
            made[path] = re.sub(rb"(?<=\$schema=)\S+", b"rates.schema.json", content)
        elif path.startswith("docs/"):
            made[path] = _without_dead_links(content.decode(), source).encode()
    return made


def _without_dead_links(page: str, source: dict[str, bytes]) -> str:
    def link(match: re.Match[str]) -> str:
        kept = f"docs/{match[2]}" in source
        return match[0] if kept else f"{match[1]} (`{match[2]}` in tollbook's own docs)"

    return re.sub(r"\[([^\]]+)\]\(([\w./-]+\.md)[^)]*\)", link, page)


def create(directory: Path) -> list[str]:
    """Replaces nothing: an existing README is kept, and .gitignore is extended."""
    made = files(directory.resolve().name)
    try:
        if (directory / "README.md").exists():
            del made["README.md"]
        if clashes := [p for p in made if p != ".gitignore" and (directory / p).exists()]:
            more = f" and {len(clashes) - 3} more" if clashes[3:] else ""
            raise TollbookError(
                f"{directory} already has {', '.join(clashes[:3])}{more}. Nothing was written:"
                " choose another folder, or move those files away."
            )
        if (ignore := directory / ".gitignore").exists():
            made[".gitignore"] = ignore.read_bytes().rstrip(b"\n") + b"\n" + made[".gitignore"]
        for path in made:
            (directory / path).parent.mkdir(parents=True, exist_ok=True)
        for path, content in made.items():
            (directory / path).write_bytes(content)
    except OSError as error:
        raise TollbookError(f"{error.filename} could not be written: {error.strerror}.") from None
    return sorted(made)
