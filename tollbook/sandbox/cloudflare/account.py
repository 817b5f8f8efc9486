"""What one Cloudflare account holds. `record` is always the object as the API shows it."""

import hashlib
from base64 import b64decode
from dataclasses import dataclass, field
from datetime import UTC, datetime

from tollbook.sandbox.cloudflare.analytics import Analytics
from tollbook.sandbox.cloudflare.d1 import D1
from tollbook.sandbox.cloudflare.routes import Json
from tollbook.sandbox.wire import Clock

ACCOUNT_ID = "5a4db0c5" * 4
API_TOKEN = "sandbox-cloudflare-token"

ANALYTICS_READ = "Account Analytics Read"
PERMISSIONS = frozenset(
    {
        ANALYTICS_READ,
        "D1 Write",
        "Workers Scripts Write",
        "Queues Write",
        "Workers R2 Storage Write",
    }
)


@dataclass
class Database:
    record: Json
    d1: D1


@dataclass
class Worker:
    record: Json
    versions: dict[str, Json] = field(default_factory=dict)
    deployments: list[Json] = field(default_factory=list)  # the latest first
    schedules: list[str] = field(default_factory=list)

    @property
    def deployed(self) -> Json | None:
        """The version that serves, as it was uploaded."""
        if not self.deployments:
            return None
        shares = self.deployments[0]["versions"]
        return self.versions[max(shares, key=lambda share: share["percentage"])["version_id"]]

    @property
    def modules(self) -> dict[str, bytes]:
        uploaded = (self.deployed or {}).get("modules", [])
        return {module["name"]: b64decode(module["content_base64"]) for module in uploaded}

    @property
    def bindings(self) -> dict[str, Json]:
        return {binding["name"]: binding for binding in (self.deployed or {}).get("bindings", [])}


@dataclass
class Message:
    id: str
    body: object
    due_at: int
    attempts: int = 0


@dataclass
class Queue:
    record: Json
    consumer: Json | None = None
    messages: list[Message] = field(default_factory=list)


@dataclass
class Bucket:
    record: Json
    objects: dict[str, bytes] = field(default_factory=dict)


class Account:
    subdomain: str | None = "sandbox"  # under workers.dev. A new account has none

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.account_id = ACCOUNT_ID
        self.tokens = {API_TOKEN: set(PERMISSIONS)}  # Write includes Read
        self.analytics = Analytics(clock)
        self.databases: dict[str, Database] = {}  # each of these by name
        self.workers: dict[str, Worker] = {}
        self.queues: dict[str, Queue] = {}
        self.buckets: dict[str, Bucket] = {}
        self._made = 0

    def new_id(self) -> str:
        self._made += 1
        return hashlib.sha256(str(self._made).encode()).hexdigest()[:32]

    def new_uuid(self) -> str:
        text = self.new_id()
        return f"{text[:8]}-{text[8:12]}-4{text[13:16]}-8{text[17:20]}-{text[20:]}"

    def stamp(self) -> str:
        return datetime.fromtimestamp(self.clock.now(), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")

    def create_database(self, name: str) -> Database:
        record = {
            "uuid": self.new_uuid(),
            "name": name,
            "version": "production",
            "created_at": self.stamp(),
            "read_replication": {"mode": "disabled"},
        }
        self.databases[name] = Database(record, D1(self.clock))
        return self.databases[name]

    def databases_by_id(self) -> dict[str, Database]:
        return {database.record["uuid"]: database for database in list(self.databases.values())}

    def enqueue(self, queue: str, body: object, delay: int = 0) -> None:
        self.queues[queue].messages.append(Message(self.new_id(), body, self.clock.now() + delay))
