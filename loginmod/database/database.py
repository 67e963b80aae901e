"""A connection pool that reports every database failure as the same exception type."""

import contextlib
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import sqlalchemy as sa

from loginmod.contracts.revoker import before_the_change
from loginmod.database import failures
from loginmod.database.idle import IdleConnections
from loginmod.database.pool import Pool
from loginmod.database.sqlite_files import retry_while_busy, sqlite_files
from loginmod.database.url import DatabaseUrl
from loginmod.model.breaker import Breaker
from loginmod.model.errors import DirectoryUnavailableError, mark_change
from loginmod.model.process import PerProcess

T = TypeVar("T")

_PING: sa.sql.ClauseElement = sa.select(sa.literal_column("1"))


class Table(NamedTuple):
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]


class _Dropped(Exception):
    """The server had closed a pooled connection."""


class Database:
    """A connection pool that connects on first use. It is thread-safe and fork-safe."""

    def __init__(
        self,
        url: DatabaseUrl,
        owner: str,
        *,
        timeout: float = 5,
        pool_size: int = 10,
        create: bool = True,
        error: type[DirectoryUnavailableError] = DirectoryUnavailableError,
        ping: sa.sql.ClauseElement = _PING,
    ) -> None:
        """`owner` is the prefix of error messages. `create` allows creating an SQLite file.

        `ping` is the query, without parameters, that shows whether a silent server is back.
        """
        self._url, self._owner, self._error = url, owner, error
        self._timeout, self._pool_size = timeout, pool_size
        self._pool = PerProcess(lambda: Pool(url, timeout, pool_size, create=create))
        dialect: Any = self._pool.get().engine.dialect
        self.dialect = dialect.name
        self._compiled = functools.lru_cache(maxsize=64)(self._compile)
        driver_error = dialect.dbapi.Error
        self._failures = (driver_error, sa.exc.SQLAlchemyError, OSError, UnicodeError)
        self._breaker, self._file = Breaker(timeout, lambda: self._ping(ping)), str(url.file or "")
        self._file_readers = IdleConnections(self.own_connection, pool_size)
        if self._file:
            sqlite_files.add(self)

    def query(
        self, statement: sa.sql.ClauseElement, parameters: Mapping[str, object], limit: int = 0
    ) -> Table:
        """Run a SELECT, and fetch at most `limit` rows if a limit is given.

        Every login and session look-up comes through here, so the statement is compiled
        once and run on the driver's own cursor, which halves the cost. Reuse the statement
        object, as it is the cache key. Values are returned as the driver gives them.

        A parameter that the database's encoding cannot hold matches no row.
        """
        try:
            try:
                return self._select(statement, parameters, limit)
            except self._failures as error:
                plain = {name: _ascii(value) for name, value in parameters.items()}
                if plain == parameters or not failures.may_be_encoding(error):
                    raise
                # PostgreSQL reports the same error for a result that the connection cannot carry.
                texts = "".join(map(str, parameters.values()))
                if self.dialect == "postgresql" and self.storable(texts) == texts:
                    raise
                # The parameters were the cause only if the query works with plain ones.
                return Table(self._select(statement, plain, 1).columns, [])
        except self._failures as error:
            raise self.explain(error) from None

    def _select(
        self, statement: sa.sql.ClauseElement, parameters: Mapping[str, object], limit: int
    ) -> Table:
        sql, defaults, order = self._compiled(statement)
        named = defaults | dict(parameters)
        values = named if order is None else [named[name] for name in order]
        if not self._file:
            return self._call_server(lambda: self._fetch_retrying(sql, values, limit))
        with sqlite_files:
            readers = self._file_readers
            return retry_while_busy(
                self._file, lambda: _fetch_from_file(readers, sql, values, limit)
            )

    def _call_server(self, work: Callable[[], T]) -> T:
        return self._breaker.call(lambda: self._pool.get().timed(work))

    def _ping(self, query: sa.sql.ClauseElement = _PING) -> None:
        sql, _, order = self._compiled(query)
        self._pool.get().timed(lambda: self._fetch_retrying(sql, {} if order is None else [], 0))

    @property
    def _engine(self) -> sa.engine.Engine:
        return self._pool.get().engine

    def _fetch_retrying(self, sql: str, values: Any, limit: int) -> Table:
        deadline = time.monotonic() + self._timeout
        # After a server restart every idle connection is dead, so retry once for each.
        for _ in range(self._pool_size):
            with contextlib.suppress(_Dropped):
                return self._fetch(sql, values, limit, deadline)
        return self._fetch(sql, values, limit, deadline=0)

    def _compile(self, statement: sa.sql.ClauseElement) -> tuple[str, dict[str, object], Any]:
        compiled: Any = statement.compile(dialect=self._engine.dialect)
        return str(compiled), compiled.params, compiled.positiontup

    def _fetch(self, sql: str, values: Any, limit: int, deadline: float) -> Table:
        connection: Any = self._engine.raw_connection()
        try:
            cursor = connection.cursor()
            table = _table_of(cursor, sql, values, limit)
            cursor.close()
            return table
        except self._failures as error:
            if self._engine.dialect.is_disconnect(cast(Any, error), connection, None):
                connection.invalidate()
                if time.monotonic() < deadline:
                    raise _Dropped from None
            raise
        except BaseException:
            # Discard the connection, or a late response could reach the next caller.
            connection.invalidate()
            raise
        finally:
            connection.close()

    def write(
        self, statement: sa.sql.Executable, parameters: Mapping[str, object] | None = None
    ) -> int:
        """Run one statement. Return the number of rows affected, or 0 if it broke a constraint."""

        def execute(connection: sa.engine.Connection) -> int:
            try:
                options = {"preserve_rowcount": True}
                return connection.execute(statement, parameters, execution_options=options).rowcount
            except sa.exc.IntegrityError:
                return 0

        return self.run(execute)

    def transaction(self, work: Callable[[sa.engine.Connection], T]) -> T:
        """Call `work` in a transaction, so that all of its statements take effect or none do."""

        def atomically(connection: sa.engine.Connection) -> T:
            level = "SERIALIZABLE" if self.dialect == "sqlite" else "READ COMMITTED"
            with connection.execution_options(isolation_level=level).begin():
                if self.dialect == "sqlite":
                    # The driver would begin only before a statement that it knows to be a write.
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                result = work(connection)
                if thread_timeout := self._pool.get().thread_timeout:
                    # Do not commit, minutes later, a change that was reported as failed.
                    thread_timeout.check_deadline()
                return result

        return self.run(atomically)

    def run(self, work: Callable[[sa.engine.Connection], T]) -> T:
        """Call `work` on a connection that is known to be alive.

        A write whose response was lost is not retried, because it may have succeeded. Instead,
        a ping query runs first to clear out connections that the server has dropped.

        If the server refuses a write because it is read-only, `work` is called once more on a
        new connection, which reaches the new primary after a failover.
        """
        if self.dialect != "sqlite":
            with before_the_change():
                self.query(_PING, {})
        try:
            try:
                return self._run_once(work)
            except sa.exc.DBAPIError as error:
                if not failures.is_read_only(error):
                    raise
            return self._run_once(work)
        except self._failures as error:
            broke_constraint = isinstance(error, sa.exc.IntegrityError)
            was_refused = self.dialect == "sqlite" or broke_constraint or failures.is_refusal(error)
            raise mark_change(self.explain(error), made=False if was_refused else None) from None

    def _run_once(self, work: Callable[[sa.engine.Connection], T]) -> T:
        def connected() -> T:
            with self._engine.connect() as connection:
                return work(connection)

        if not self._file:
            return self._call_server(connected)
        with sqlite_files:
            return sqlite_files.write(self._file, self._timeout, connected)

    def on_driver(self, write: Callable[[Any], T]) -> T | None:
        """Call `write` with one of PostgreSQL's `LimitedConnection`s.

        The ping of `run` is left out if that connection has just been used, and is still open.
        Return None if nothing was written, for a reason that `run` and `query` can deal with.
        """
        try:
            return self._breaker.call(lambda: self._write_on_driver(write))
        except self._failures as error:
            if failures.is_read_only(error):
                self._pool.get().is_stale = True
            elif not (failures.is_conflict(error) or failures.may_be_encoding(error)):
                made = False if failures.is_refusal(error) else None
                raise mark_change(self.explain(error), made=made) from None
            return None

    def _write_on_driver(self, write: Callable[[Any], T]) -> T:
        try:
            connection: Any = self._engine.raw_connection()
            if not connection.dbapi_connection.is_known_alive():
                connection.close()
                self._ping()
                connection = self._engine.raw_connection()
        except self._failures as error:
            raise mark_change(self.explain(error), made=False) from None
        try:
            return write(connection.dbapi_connection)
        except BaseException:
            # It may be inside a transaction, or a response may still be on its way.
            connection.invalidate()
            raise
        finally:
            connection.close()

    def own_connection(self) -> Any:
        """Return one of the driver's connections, in autocommit mode, for the caller to keep.

        For an SQLite file, call this and use the connection only inside `with sqlite_files:`.
        """
        try:
            # A pool of its own gives a new connection, without waiting for those that are in use.
            pooled = self._engine.pool.recreate().connect()
        except self._failures as error:
            raise self.explain(error) from None
        connection = pooled.dbapi_connection
        pooled.detach()
        return connection

    def storable(self, text: str) -> str:
        """Escape the characters that the database cannot hold. Call this after connecting."""
        encoding = self._pool.get().encoding
        return text.encode(encoding, "backslashreplace").decode(encoding)

    def explain(self, error: Exception) -> DirectoryUnavailableError:
        if isinstance(error, sa.exc.TimeoutError):
            return self.outage(f"no connection came free within {self._timeout:g} s")
        if isinstance(error, UnicodeError):
            # The error's own message shows a character, which may be part of a password.
            return self.outage("some text does not fit the connection's encoding")
        # Keep only the first line: the rest quotes the statement and the row, including hashes.
        return self.outage(failures.message(error).partition("\n")[0])

    def outage(self, detail: str) -> DirectoryUnavailableError:
        return self._error(f"{self._owner} is unavailable: {self._url!r}: {detail}")

    def close(self) -> None:
        self._file_readers.close()
        # An inherited socket is still the parent's, but an SQLite file must not stay open.
        for pool in (self._pool.if_made(), *(self._pool.inherited() if self._file else ())):
            if pool:
                pool.engine.dispose()


def _table_of(cursor: Any, sql: str, values: Any, limit: int) -> Table:
    cursor.execute(sql, values)
    rows = cursor.fetchmany(limit) if limit else cursor.fetchall()
    return Table([column[0] for column in cursor.description or ()], rows)


def _fetch_from_file(readers: IdleConnections[Any], sql: str, values: Any, limit: int) -> Table:
    pooled = readers.take()
    cursor = pooled.connection.cursor()
    try:
        return _table_of(cursor, sql, values, limit)
    finally:
        # A cursor with unread rows would keep the file locked.
        cursor.close()
        readers.give_back(pooled)


def _ascii(value: object) -> object:
    return value.encode("ascii", "replace").decode() if isinstance(value, str) else value
