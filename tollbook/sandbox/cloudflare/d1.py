"""D1 over SQLite: its limits, its refusals, and numbers as JavaScript passes them."""

import math
import re
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from tollbook.errors import TollbookError
from tollbook.sandbox.wire import Clock

Row = dict[str, Any]
Statement = tuple[str, Sequence[object]]

_SAFE_INTEGER = 2**53 - 1
_LIMITS = {
    sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER: 100,
    sqlite3.SQLITE_LIMIT_SQL_LENGTH: 100_000,
    sqlite3.SQLITE_LIMIT_LENGTH: 2_000_000,
    sqlite3.SQLITE_LIMIT_COLUMN: 100,
    sqlite3.SQLITE_LIMIT_COMPOUND_SELECT: 5,
    sqlite3.SQLITE_LIMIT_FUNCTION_ARG: 32,
    sqlite3.SQLITE_LIMIT_LIKE_PATTERN_LENGTH: 50,
    sqlite3.SQLITE_LIMIT_EXPR_DEPTH: 100,
    sqlite3.SQLITE_LIMIT_TRIGGER_DEPTH: 10,
}
_FORBIDDEN = {
    sqlite3.SQLITE_TRANSACTION,
    sqlite3.SQLITE_SAVEPOINT,
    sqlite3.SQLITE_ATTACH,
    sqlite3.SQLITE_DETACH,
    sqlite3.SQLITE_CREATE_TEMP_INDEX,
    sqlite3.SQLITE_CREATE_TEMP_TABLE,
    sqlite3.SQLITE_CREATE_TEMP_TRIGGER,
    sqlite3.SQLITE_CREATE_TEMP_VIEW,
}
# Only a batch may open a transaction. SQLite authorizes a statement when it compiles it and then
# caches it by its text, so a batch's statements have a text that no client would send.
_OWN = " /* the sandbox's batch */"
_QUOTED_OR_COMMENT = re.compile(
    r"""'[^']*'|"[^"]*"|`[^`]*`|\[[^\]]*\]|--[^\r\n]*|/\*.*?\*/""", re.DOTALL
)


class D1Error(Exception):
    pass


class D1:
    """One database, in memory. `unixepoch()` reads the sandbox's clock."""

    def __init__(self, clock: Clock, image: bytes = b"") -> None:
        if sqlite3.sqlite_version_info < (3, 38):
            raise TollbookError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and the sandbox's D1 needs 3.38 "
                "or later. Use a newer build of Python, such as one from `uv python install`."
            )
        self._clock = clock
        self._lock = threading.RLock()
        self._trusted = False
        self.queries = 0
        self.connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        if image:
            with sqlite3.connect(":memory:") as stored:  # a deserialized database cannot pass 1 GB
                stored.deserialize(image)
                stored.backup(self.connection)
            stored.close()
        self.connection.execute("PRAGMA foreign_keys = ON")
        for limit, value in _LIMITS.items():
            self.connection.setlimit(limit, value)
        self.connection.create_function("unixepoch", 0, clock.now)
        self.connection.set_authorizer(self._authorize)

    def __reduce__(self) -> tuple[type["D1"], tuple[Clock, bytes]]:
        return D1, (self._clock, self.image())

    def image(self) -> bytes:
        """The database as a file. `D1(clock, image)` is a cheap copy of it."""
        with self._lock:
            return self.connection.serialize() if self.size() else b""

    def size(self) -> int:
        with self._lock:
            pages = self.connection.execute("PRAGMA page_count").fetchone()[0]
            return int(pages * self.connection.execute("PRAGMA page_size").fetchone()[0])

    def query(self, sql: str, *params: object) -> list[Row]:
        rows: list[Row] = self.batch([(sql, params)])[0]["results"]
        return rows

    def batch(self, statements: Sequence[Statement], read_only: bool = False) -> list[Row]:
        """D1's result for each statement. All of them happen or none, and they count as one."""
        with self._lock:
            if read_only:
                self.connection.execute("PRAGMA query_only = ON")
                try:
                    return self.batch(statements)
                finally:
                    self.connection.execute("PRAGMA query_only = OFF")
            self.queries += 1
            if len(statements) == 1:
                return [self._run(*statements[0])]
            self._control("BEGIN")
            try:
                results = [self._run(*statement) for statement in statements]
            except D1Error:
                if self.connection.in_transaction:
                    self._control("ROLLBACK")
                raise
            self._control("COMMIT")
            return results

    def _run(self, sql: str, params: Sequence[object]) -> dict[str, Any]:
        before = self.connection.total_changes
        try:
            cursor = self.connection.execute(sql, [_bound(param) for param in params])
            rows = cursor.fetchall()
        except (sqlite3.Error, OverflowError, UnicodeError) as error:
            name = getattr(error, "sqlite_errorname", None) or "SQLITE_ERROR"
            raise D1Error(f"{error}: {name}") from None
        names = [column[0] for column in cursor.description or ()]
        changes = self.connection.total_changes - before
        return {
            "success": True,
            "results": [dict(zip(names, map(_read, row), strict=True)) for row in rows],
            "meta": {
                "changes": changes,
                "last_row_id": cursor.lastrowid,
                "changed_db": changes > 0,
            },
        }

    def _control(self, word: str) -> None:
        self._trusted = True
        try:
            self.connection.execute(word + _OWN)
        finally:
            self._trusted = False

    def _authorize(self, action: int, *_: str | None) -> int:
        refused = action in _FORBIDDEN and not self._trusted
        return sqlite3.SQLITE_DENY if refused else sqlite3.SQLITE_OK


def split(script: str) -> Iterator[str]:
    """The statements of a script. A semicolon in a string or a trigger does not end one."""
    statement = ""
    for piece in script.split(";"):
        statement += piece + ";"
        if sqlite3.complete_statement(statement):
            if statement[:-1].strip():
                yield statement
            statement = ""
    if statement:
        yield statement[:-1]


def is_split_badly(statement: str) -> bool:
    """Whether D1's HTTP API would cut this trigger short. A Worker's binding does not split.

    Users report it of a CASE in the body, a BEGIN that is not in capitals, and CRLF line ends. Some
    say that parentheses save a CASE; nothing documents that, so it is refused all the same.
    """
    code = _QUOTED_OR_COMMENT.sub(" ", statement).strip()
    trigger = re.match(r"(?is)CREATE\s+(?:TEMP\w*\s+)?TRIGGER\b.*?(?<!\.)\b(BEGIN)\b(.*)", code)
    if not trigger:
        return False
    return trigger[1] != "BEGIN" or "\r\n" in code or bool(re.search(r"(?i)\bCASE\b", trigger[2]))


def _bound(value: object) -> object:
    if value is None or isinstance(value, str | float):
        return value
    if isinstance(value, int) and abs(value) < _SAFE_INTEGER:
        return float(value)
    raise D1Error(f"D1_TYPE_ERROR: Type '{type(value).__name__}' not supported for value {value!r}")


def _read(value: object) -> object:
    if isinstance(value, int):
        return value if abs(value) <= _SAFE_INTEGER else int(float(value))
    if isinstance(value, float):
        if not math.isfinite(value):
            return None
        return int(value) if value.is_integer() and abs(value) <= _SAFE_INTEGER else value
    return list(value) if isinstance(value, bytes) else value
