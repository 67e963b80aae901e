"""A parsed file that is reloaded when it changes on disk."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from loginmod.formats.text import decode, read_bytes
from loginmod.model.errors import ConfigError
from loginmod.model.process import Lock

T = TypeVar("T")

MAX_FILE = 32 << 20
# The coarsest timestamp resolution of file systems. Writes this close may get the same time.
_CLOCK_TICK_NS = 2_000_000_000


class WatchedFile(Generic[T]):
    def __init__(self, path: Path, encoding: str, parse: Callable[[str], T]) -> None:
        self._path, self._encoding, self._parse = path, encoding, parse
        self._lock = Lock()
        self._stamp: tuple[int, ...] | None = None
        self._data: bytes | None = None
        self._result: T | ConfigError
        self.current()

    def current(self) -> T:
        """Return the parsed content. If the file is broken, raise instead of using old content."""
        with self._lock:
            try:
                stat = self._path.stat()
            except OSError as error:
                message = f"cannot read the file: {error.strerror}"
                raise ConfigError(message, str(self._path)) from None
            stamp = stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
            if stamp != self._stamp:
                settled = time.time_ns() - stat.st_ctime_ns > _CLOCK_TICK_NS
                self._read()
                self._stamp = stamp if settled else None
            if isinstance(self._result, ConfigError):
                raise ConfigError(*self._result.args)
            return self._result

    def _read(self) -> None:
        data = read_bytes(self._path, MAX_FILE)
        if data != self._data:
            try:
                text = decode(data, str(self._path), self._encoding, keep_bad_bytes=True)
                self._result = self._parse(text)
            except ConfigError as error:
                self._result = error
            self._data = data
