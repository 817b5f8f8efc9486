"""The bytes of a file that may be a pipe or compressed, in a form that can be read again."""

import gzip
import io
import os
import shutil
import tempfile
import weakref
import zlib
from pathlib import Path
from typing import IO, cast

from tollbook.errors import TollbookError

MB = 1_000_000
ALWAYS_UNPACKED = 100 * MB
MAX_UNPACKED = 1_000 * MB
MAX_RATIO = 100

_GZIP = b"\x1f\x8b"


class Source:
    """Each `open` starts from the beginning, and does not disturb an earlier one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            if not path.is_file():
                self._path = self._copy(file)
        with self._path.open("rb") as file:
            self._compressed = file.read(len(_GZIP)) == _GZIP
        if self._compressed:
            self._measure()

    def open(self) -> io.BufferedReader:
        if self._compressed:
            return cast(io.BufferedReader, gzip.open(self._path))
        return self._path.open("rb")

    def check_unpacked(self, size: int) -> None:
        packed = self._path.stat().st_size
        limit = min(MAX_UNPACKED, max(ALWAYS_UNPACKED, MAX_RATIO * packed))
        if size > limit:
            raise TollbookError(
                f"this file unpacks to more than {limit // MB:,} MB, the limit for one of its "
                "size: give it as plain CSV or JSON Lines, which have no limit"
            )

    def _copy(self, pipe: IO[bytes]) -> Path:
        descriptor, name = tempfile.mkstemp(prefix="tollbook-")
        weakref.finalize(self, os.unlink, name)
        with open(descriptor, "wb") as copy:
            shutil.copyfileobj(pipe, copy)
        return Path(name)

    def _measure(self) -> None:
        """Unpacking is much quicker than parsing, so the size is known before any row is read."""
        size = 0
        try:
            with self.open() as file:
                while block := file.read(4 * MB):
                    size += len(block)
                    self.check_unpacked(size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise TollbookError(
                f"this file is compressed with gzip, and is damaged or cut short ({error})"
            ) from None
