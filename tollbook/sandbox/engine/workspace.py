"""Pulumi's home, state and stack settings, all inside the sandbox's directory."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from tollbook.errors import TollbookError
from tollbook.sandbox import processes
from tollbook.sandbox.cache import locked, write_script
from tollbook.sandbox.engine.install import engine
from tollbook.sandbox.environment import without_accounts

STACK = "dev"

# These say where a real stack lives and whom it calls, so the sandbox never takes them over.
_REAL_SETTINGS = {
    "stripeApiKey", "live", "accountId", "analyticsToken", "alertWebhookUrl", "heartbeatUrl",
    "customerAlertUrl", "customerAlertSecret",
}  # fmt: skip


class Workspace:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._state = directory / "state"
        self._home = directory / "pulumi-home"
        self.config_file = directory / f"Pulumi.{STACK}.yaml"

    @property
    def env(self) -> dict[str, str]:
        return {
            "PULUMI_HOME": str(self._home),
            "PULUMI_BACKEND_URL": f"file://{self._state}",
            "PULUMI_STACK": STACK,
            "PULUMI_CONFIG_PASSPHRASE": "sandbox",
            # Otherwise the engine writes its salt into the project's file, and reads real keys.
            "PULUMI_OPTION_CONFIG_FILE": str(self.config_file),
            "PULUMI_PYTHON_CMD": sys.executable,
            "PULUMI_SKIP_UPDATE_CHECK": "true",
            "PULUMI_DISABLE_AUTOMATIC_PLUGIN_ACQUISITION": "true",
            "PULUMI_IGNORE_AMBIENT_PLUGINS": "true",
        }

    def environment(self, settings: Mapping[str, str], cwd: Path) -> dict[str, str]:
        folders = [engine().parent, Path(sys.executable).parent, os.environ.get("PATH", os.defpath)]
        path = os.pathsep.join(map(str, folders))
        environment = {**without_accounts(os.environ), **settings, "PATH": path}
        with locked(self._state):
            self._prepare(find_project(cwd.resolve()), environment)
        return environment

    def _prepare(self, project: Path, env: Mapping[str, str]) -> None:
        """Make the project's stack ready to use, without writing to the project."""
        self._state.mkdir(parents=True, exist_ok=True)
        # Only ever here: a real `pulumi up` that found it would deploy nothing and report success.
        sdk = version("pulumi-cloudflare")
        write_script(
            self._home / "plugins" / f"resource-cloudflare-v{sdk}" / "pulumi-resource-cloudflare",
            f"{shlex.quote(sys.executable)} -P -m tollbook.sandbox.engine.cloudflare_plugin {sdk}",
        )
        name = str(_read(project / "Pulumi.yaml").get("name", ""))
        if not name:
            return
        if not (self._state / ".pulumi" / "stacks" / name / f"{STACK}.json").exists():
            self._create_stack(name, env)
        self._follow(_read(project / f"Pulumi.{STACK}.yaml").get("config") or {})

    def _create_stack(self, project_name: str, env: Mapping[str, str]) -> None:
        """`stack init` writes beside Pulumi.yaml whatever it is told, so it gets one of its own."""
        _write(self._directory / "Pulumi.yaml", {"name": project_name, "runtime": "python"})
        command = [str(engine()), "stack", "init", STACK, "--non-interactive"]
        result = processes.finish(processes.start(command, self._directory, env), timeout=120)
        os.remove(self._directory / "Pulumi.yaml")
        if result.returncode:
            raise TollbookError(f"The sandbox could not create its stack: {result.stderr.strip()}")

    def _follow(self, config: dict[str, Any]) -> None:
        """Take over what has changed in the project's settings, and keep what was set in here."""
        wanted = {
            key: value
            for key, value in config.items()
            if key.rpartition(":")[2] not in _REAL_SETTINGS
            and not key.startswith("cloudflare:")
            and '"secure":' not in json.dumps(value, default=str)
        }
        seen_file = self._directory / "project-settings.yaml"
        seen = _read(seen_file)
        if wanted != seen:
            stack = _read(self.config_file)
            own = {
                key: value
                for key, value in (stack.get("config") or {}).items()
                if wanted.get(key) == seen.get(key)
            }
            changed = {key: value for key, value in wanted.items() if value != seen.get(key)}
            _write(self.config_file, {**stack, "config": {**own, **changed}})
            _write(seen_file, wanted)


def find_project(start: Path) -> Path:
    """The folder that Pulumi would take for the project, or `start` if there is none."""
    return next((at for at in (start, *start.parents) if (at / "Pulumi.yaml").exists()), start)


def checked(result: subprocess.CompletedProcess[str]) -> subprocess.CompletedProcess[str]:
    if result.returncode:
        words = shlex.join(map(str, result.args[1:]))
        raise TollbookError(f"`pulumi {words}` failed:\n{result.stdout}{result.stderr}")
    return result


def _read(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(path.read_bytes()) if path.exists() else {}
    except yaml.YAMLError as error:
        raise TollbookError(f"{path} is not valid YAML: {error}") from None
    return content if isinstance(content, dict) else {}


def _write(path: Path, content: dict[str, Any]) -> None:
    path.write_text(yaml.safe_dump(content, sort_keys=False))
