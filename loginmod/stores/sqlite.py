"""The SQL store in an SQLite file, on the driver's own connections.

A statement here takes less time than SQLAlchemy's pool and executor would add to it. The table is
the same as in any other database.
"""

# ruff: noqa: S608 (the statements are joined from constants alone)

import re
import sqlite3
import threading
import time
from collections.abc import Mapping

import attrs

from loginmod.contracts.store import LOCKOUT_KIND, SESSION_KIND_PREFIX, SUBMISSION_KIND, Record
from loginmod.database.forking import sqlite_files
from loginmod.database.idle import IdleConnections
from loginmod.database.url import DatabaseUrl
from loginmod.stores.sql import SqlStore

# The prefix alone would match a kind that a module has chosen, such as "session-codes".
_SESSION_KIND = re.compile(SESSION_KIND_PREFIX + "[0-9a-f]{16}")

_READ = "SELECT record FROM loginmod_records WHERE kind = ? AND name = ? AND expires > ?"
_UNCHANGED = "kind = :kind AND name = :name AND expires > :now AND record = :old"
_SET = "SET record = :record, expires = :expires, owner = :owner, due = :due"
_UPDATE = f"UPDATE loginmod_records {_SET} WHERE {_UNCHANGED}"
_DELETE = f"DELETE FROM loginmod_records WHERE {_UNCHANGED}"
_ADD = (
    "INSERT INTO loginmod_records (kind, name, record, expires, owner, due) "
    "VALUES (:kind, :name, :record, :expires, :owner, :due) "
    f"ON CONFLICT (kind, name) DO UPDATE {_SET} WHERE expires <= :now"
)


@attrs.define
class _Connection:
    driver: sqlite3.Connection
    #: Whether a write waits for the disk. None until it has been set.
    flushes: bool | None = None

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
        # SQLite allows one writer, and makes the others sleep and retry. A lock wakes them at once.
        self._writing = threading.Lock()
        sqlite_files.add(self)

    def read(self, kind: str, key: str) -> str | None:
        try:
            with sqlite_files:
                pooled = self._idle.take()
                try:
                    driver = pooled.connection.driver
                    rows = driver.execute(_READ, (kind, key, time.time())).fetchall()
                finally:
                    self._idle.give_back(pooled)
        except UnicodeError:
            # No record can have a key that the database cannot hold.
            return None
        except (sqlite3.Error, OSError) as error:
            raise self._database.explain(error) from None
        return rows[0][0] if rows else None

    def swap(self, kind: str, key: str, old: str | None, new: Record | None) -> bool:
        self._sweep()
        values: dict[str, object] = {"kind": kind, "name": key, "old": old}
        if new is None:
            return self._write(_DELETE, values) if old else not self.read(kind, key)
        values.update(record=new.encode(), expires=new.expires, owner=new.owner, due=new.due)
        return self._write(_ADD if old is None else _UPDATE, values)

    def _write(self, sql: str, values: dict[str, object]) -> bool:
        try:
            with sqlite_files:
                pooled = self._idle.take()
                try:
                    return self._write_in_turn(pooled.connection, sql, values)
                finally:
                    self._idle.give_back(pooled)
        except (sqlite3.Error, OSError, UnicodeError) as error:
            raise self._database.explain(error) from None

    def _write_in_turn(self, connection: _Connection, sql: str, values: dict[str, object]) -> bool:
        flush = not _may_be_lost(str(values["kind"]), is_new=sql is _ADD)
        if not self._writing.acquire(timeout=self._timeout):
            raise self._database.outage(f"other writes took over {self._timeout:g} s")
        try:
            values["now"] = time.time()
            return connection.write(sql, values, flush)
        finally:
            self._writing.release()

    def _connect(self) -> _Connection:
        driver = self._ready().own_connection()
        # Emptying the log into the file waits for the disk, so do it a quarter as often as usual.
        driver.execute("PRAGMA wal_autocheckpoint = 4000")
        return _Connection(driver)

    def close(self) -> None:
        self._idle.close()
        super().close()


def sql_store(url: DatabaseUrl, timeout: float, pool_size: int) -> SqlStore:
    """Return the store that suits the URL."""
    # SQLite has had ON CONFLICT since 3.24.
    is_recent = sqlite3.sqlite_version_info >= (3, 24)
    suits = url.file and url.url.get_driver_name() == "pysqlite" and is_recent
    return (SqliteStore if suits else SqlStore)(url, timeout, pool_size)


def _may_be_lost(kind: str, *, is_new: bool) -> bool:
    """True for the writes of an ordinary login, which do not wait for the disk.

    Only a power cut or a crash of the system can lose them. A user then logs in again, or gets a
    few more guesses. A logout, a revocation or a used token must never come undone.
    """
    is_new_session = is_new and bool(_SESSION_KIND.fullmatch(kind))
    return is_new_session or kind in (LOCKOUT_KIND, SUBMISSION_KIND)
