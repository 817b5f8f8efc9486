"""The demo's Pulumi project, and tollbook's own commands aimed at its sandbox."""

import contextlib
import io
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tollbook import cli
from tollbook.errors import TollbookError
from tollbook.sandbox import processes
from tollbook.sandbox.cloudflare.analytics import EXTRA_COLUMNS
from tollbook.sandbox.environment import without_accounts
from tollbook.sandbox.world import Sandbox

_DONE = re.compile(r"\s*([+~-]+)\s+(\S+) (.+?) (created|updated|deleted|replaced) \([\d.]+s\)")


class Project:
    def __init__(
        self, sandbox: Sandbox, directory: Path, rates: Path, columns: dict[str, Any]
    ) -> None:
        self._sandbox = sandbox
        self._directory = directory
        runtime = {"name": "python", "options": {"toolchain": "pip"}}
        config = {"tollbook:rates": str(rates), "tollbook:columns": EXTRA_COLUMNS | columns}
        directory.mkdir()
        (directory / "Pulumi.yaml").write_text(json.dumps({"name": "tollbook", "runtime": runtime}))
        (directory / "Pulumi.dev.yaml").write_text(json.dumps({"config": config}))
        (directory / "__main__.py").write_text("from tollbook.stack import deploy\n\ndeploy()\n")

    def up(self, progress: Callable[[str], None]) -> dict[str, Any]:
        """Gives the stack's outputs. `progress` hears of each resource as it is done."""
        for line in self._pulumi("up", "--yes", "--skip-preview"):
            if done := _DONE.match(line):
                sign, kind, name, verb = done.groups()
                if not kind.startswith("pulumi:"):
                    progress(f"{sign:>2} {kind.rpartition(':')[2]} {name} {verb}")
        outputs: dict[str, Any] = json.loads("".join(self._pulumi("stack", "output", "--json")))
        return outputs

    def preview(self) -> str:
        return "".join(self._pulumi("preview", "--suppress-progress", "--suppress-outputs"))

    def _pulumi(self, *args: str) -> Iterator[str]:
        process = self._sandbox.start_pulumi(*args, cwd=self._directory)
        assert process.stdout
        lines = []
        for line in process.stdout:
            lines.append(line)
            yield line
        result = processes.finish(process, timeout=60)
        if result.returncode:
            output = "".join(lines)
            cause = output.rpartition("Diagnostics:\n")[2].partition("\nResources:")[0]
            raise TollbookError(f"`pulumi {args[0]}` failed:\n{cause}{result.stderr}".rstrip())


@contextlib.contextmanager
def inside(sandbox: Sandbox) -> Iterator[None]:
    """Aim this process at the sandbox, away from any real project's keys and settings."""
    before = dict(os.environ)
    os.environ.clear()
    os.environ.update({**without_accounts(before), **sandbox.env})
    try:
        with contextlib.chdir(sandbox.directory):
            yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def command(*words: str) -> tuple[int, str]:
    """The exit status and output of a tollbook command."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = cli.main(words)
    if status == 130:
        raise KeyboardInterrupt
    return status, output.getvalue()
