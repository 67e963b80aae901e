"""The SQL store in an SQLite file, on the driver's own connections.

A statement here takes less time than SQLAlchemy's pool and executor would add to it. The table is
the same as in any other database.
"""

import functools
import re
import sqlite3
import time
from collections.abc import Mapping, Sequence

import attrs

from loginmod.contracts.store import LOCKOUT_KIND, SESSION_KIND_PREFIX, SUBMISSION_KIND, Record
from loginmod.database.idle import IdleConnections
from loginmod.database.sqlite_files import sqlite_files
from loginmod.database.url import DatabaseUrl
from loginmod.stores import read_ahead, statements
from loginmod.stores.sql import SqlStore

# The prefix alone would match a kind that a module has chosen, such as "session-codes".
_SESSION_KIND = re.compile(SESSION_KIND_PREFIX + "[0-9a-f]{16}")

# SQLite binds parameters more quickly by position than by name.
_READ = re.sub(r":\w+", "?", statements.READ)


@attrs.define
class _Connection:
    driver: sqlite3.Connection
    #: Whether a write waits for the disk. None until it has been set.
    flushes: bool | None = None

    def read(self, kind: str, key: str) -> str | None:
        rows = self.driver.execute(_READ, (kind, key, time.time())).fetchall()
        return rows[0][0] if rows else None

    def read_all(self, kind: str, keys: Sequence[str]) -> list[str | None] | None:
        """Return None after an error, which must not look like a failure of the write before it."""
        try:
            return [self.read(kind, key) for key in keys]
        except (sqlite3.Error, UnicodeError):
            return None

    def write(self, sql: str, values: Mapping[str, object], flush: bool) -> bool:
        if flush is not self.flushes:
            self.driver.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
            self.flushes = flush
        return self.driver.execute(sql, values).rowcount > 0

    def close(self) -> None:
        self.driver.close()


class SqliteStore(SqlStore):
    def __init__(self, url: DatabaseUrl, timeout: float, pool_size: int) -> None:
        super().__init__(url, timeout, pool_size)
        self._timeout, self._idle = timeout, IdleConnections(self._connect, pool_size)
        self._file = str(url.file)
        sqlite_files.add(self)

    def read(self, kind: str, key: str) -> str | None:
        try:
            with sqlite_files:
                pooled = self._idle.take()
                try:
                    return pooled.connection.read(kind, key)
                finally:
                    self._idle.give_back(pooled)
        except UnicodeError:
            # No record can have a key that the database cannot hold.
            return None
        except (sqlite3.Error, OSError) as error:
            raise self._database.explain(error) from None

    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        self._sweep()
        if new is None and not old:
            return not self.read(kind, key)
        sql = statements.for_swap(old, new)
        flush = not _may_be_lost(kind, is_new=sql is statements.ADD)

        def write(connection: _Connection) -> bool:
            values = statements.values(kind, key, old, new, time.time())
            return connection.write(sql, values, flush)

        try:
            with sqlite_files:
                pooled = self._idle.take()
                try:
                    own_write = functools.partial(write, pooled.connection)
                    is_written = sqlite_files.write(self._file, self._timeout, own_write)
                    if ahead := read_ahead.wanted_from(self):
                        ahead.fill(pooled.connection.read_all(ahead.kind, ahead.keys))
                    return is_written
                finally:
                    self._idle.give_back(pooled)
        except (sqlite3.Error, OSError, UnicodeError) as error:
            raise self._database.explain(error) from None

    def _connect(self) -> _Connection:
        driver = self._ready().own_connection()
        # Emptying the log into the file waits for the disk, so do it a quarter as often as usual.
        driver.execute("PRAGMA wal_autocheckpoint = 4000")
        return _Connection(driver)

    def close(self) -> None:
        self._idle.close()
        super().close()


def _may_be_lost(kind: str, *, is_new: bool) -> bool:
    """True for the writes of an ordinary login, which do not wait for the disk.

    Only a power cut or a crash of the system can lose them. A user then logs in again, or gets a
    few more guesses. A logout, a revocation or a used token must never come undone.
    """
    is_new_session = is_new and bool(_SESSION_KIND.fullmatch(kind))
    return is_new_session or kind in (LOCKOUT_KIND, SUBMISSION_KIND)
