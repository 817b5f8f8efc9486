"""The sandbox as a whole: the stand-ins behind one loopback port, and the engine aimed at them."""

import pickle
import subprocess
import tempfile
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import formatdate
from pathlib import Path
from typing import Any, Self

from tollbook.errors import TollbookError
from tollbook.sandbox import cloudflare, processes
from tollbook.sandbox.cloudflare import Cloudflare
from tollbook.sandbox.engine.install import engine
from tollbook.sandbox.engine.workspace import Workspace, checked
from tollbook.sandbox.faults import Faults
from tollbook.sandbox.runtime.runner import Runner
from tollbook.sandbox.server import serve
from tollbook.sandbox.stripe import StripeEmulator, Switches
from tollbook.sandbox.stripe.destinations import Delivery
from tollbook.sandbox.transport import Transport
from tollbook.sandbox.wire import Clock, Request, Response, Service

STRIPE_API_KEY = "sk_test_sandbox"

_STATE_FILE = "services.pickle"


@dataclass
class _State:
    clock: Clock
    cloudflare: Cloudflare
    stripe: StripeEmulator
    port: int = 0
    webhooks: list[Request] = field(default_factory=list)


class Sandbox:
    """Use it in a `with` block. Given a directory, it keeps its state there for the next time."""

    def __init__(
        self,
        directory: Path | None = None,
        now: int | datetime | None = None,
        switches: Switches | None = None,
    ) -> None:
        self._exit = ExitStack()
        self._lasting = directory is not None
        if directory is None:
            directory = Path(self._exit.enter_context(tempfile.TemporaryDirectory("-tollbook")))
        self.directory = directory.resolve()
        self._file = self.directory / _STATE_FILE
        moment = int(now.timestamp()) if isinstance(now, datetime) else now
        self._state = self._load() or _new_state(moment, switches)
        self.clock = self._state.clock
        if moment is not None:
            self.clock.set(moment)
        self.stripe = self._state.stripe
        self.stripe.switches = switches or self.stripe.switches
        self.cloudflare = self._state.cloudflare
        self.analytics = self.cloudflare.analytics
        self.webhooks = self._state.webhooks  # whatever was sent to a path under /hooks/
        self.faults = Faults()
        self.workspace = Workspace(self.directory)
        self.mounts: dict[str, Service] = {
            "/v1/": self.stripe,
            "/v2/": self.stripe,
            f"{cloudflare.PREFIX}/": self.cloudflare,
        }

    @staticmethod
    def saved_in(directory: Path) -> bool:
        return (directory / _STATE_FILE).exists()

    def __enter__(self) -> Self:
        service = self.faults.wrap(self)
        self._exit.callback(self.analytics.close)
        self._exit.callback(self.save)
        try:  # the deployed manifest holds the address, so another port means another deployment
            server = serve(service, self._state.port)
        except OSError:
            server = serve(service)
        self._exit.enter_context(server)
        self._state.port, self.url = server.port, server.url
        self.runner = Runner(self.cloudflare, service, self.url)
        self._exit.callback(self.runner.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def handle(self, request: Request) -> Response:
        mounted = (each for start, each in self.mounts.items() if request.path.startswith(start))
        if service := next(mounted, None):
            response = service.handle(request)
        elif request.path.startswith("/hooks/"):
            self.webhooks.append(request)
            response = Response(200, b"ok")
        else:
            response = Response.json({"error": {"message": f"No such path: {request.path}"}}, 404)
        if "date" not in map(str.lower, response.headers):
            date = formatdate(self.clock.now(), usegmt=True)
            return Response(response.status, response.body, {**response.headers, "date": date})
        return response

    def transport(self) -> Transport:
        return Transport(self, self.faults)

    @property
    def env(self) -> dict[str, str]:
        """The settings that aim tollbook and Pulumi at this sandbox."""
        return {
            "STRIPE_API_KEY": STRIPE_API_KEY,
            "STRIPE_API_BASE": self.url,
            "CLOUDFLARE_API_TOKEN": cloudflare.API_TOKEN,
            "CLOUDFLARE_ACCOUNT_ID": self.cloudflare.account_id,
            "CLOUDFLARE_BASE_URL": self.url + cloudflare.PREFIX,
            "TOLLBOOK_NOW": datetime.fromtimestamp(self.clock.now(), UTC).isoformat(),
            **self.workspace.env,
        }

    def environment(self, cwd: Path) -> dict[str, str]:
        """The whole environment for a command in `cwd`, with the project's stack made ready."""
        return self.workspace.environment(self.env, cwd)

    def start_pulumi(
        self, *args: str, cwd: Path, env: Mapping[str, str] | None = None
    ) -> subprocess.Popen[str]:
        """The engine, still running. `processes.kill` ends it, and so does leaving the sandbox."""
        command = [str(engine()), "--non-interactive", "--color=never", *args]
        process = processes.start(command, cwd, {**self.environment(cwd), **(env or {})})
        self._exit.callback(lambda: processes.kill(process) if process.poll() is None else None)
        return process

    def pulumi(
        self, *args: str, cwd: Path, env: Mapping[str, str] | None = None, check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        result = processes.finish(self.start_pulumi(*args, cwd=cwd, env=env), timeout=1800)
        return checked(result) if check else result

    def cron(self, *, deliver: bool = True) -> dict[str, Any]:
        """Fire the deployed Worker's cron once, and give its log line. Then empty the queues."""
        line = self.runner.scheduled()
        if deliver:
            self.runner.deliver()
        return line

    def push(self, deliveries: Iterable[Delivery] | None = None) -> list[int]:
        """Send Stripe's waiting webhooks, or these, to the Workers. Gives each answer's status."""
        return [
            self.runner.fetch("POST", each.url, each.headers(self.clock.now()), each.body)
            for each in (self.stripe.deliveries() if deliveries is None else deliveries)
        ]

    def save(self) -> None:
        if self._lasting:
            self.directory.mkdir(parents=True, exist_ok=True)
            draft = self._file.with_suffix(".part")
            draft.write_bytes(pickle.dumps(self._state))
            draft.replace(self._file)

    def _load(self) -> _State | None:
        if not self._file.exists():
            return None
        try:
            state: _State = pickle.loads(self._file.read_bytes())
        except Exception as error:
            raise TollbookError(
                f"{self._file} is damaged, or from another version of tollbook ({error}). "
                "Start again with `tollbook sandbox --reset`."
            ) from None
        return state


def _new_state(now: int | None, switches: Switches | None) -> _State:
    clock = Clock(int(time.time()) if now is None else now)
    return _State(clock, Cloudflare(clock), StripeEmulator(clock, switches or Switches()))
