"""A connection pool that reports every database failure as the same exception type."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import sqlalchemy as sa

from loginmod.contracts.revoker import before_the_change
from loginmod.database import failures, mysql
from loginmod.database.forking import sqlite_files
from loginmod.database.idle import MAX_CONNECTION_AGE, IdleConnections
from loginmod.database.url import DatabaseUrl
from loginmod.database.waiting import Waiter
from loginmod.model.errors import DirectoryUnavailableError, mark_change

T = TypeVar("T")

#: The drivers that `_connect` gives a time-out.
_TIMED_DRIVERS = "psycopg", "pymysql", "pysqlite"
_PING: sa.ClauseElement = sa.select(sa.literal_column("1"))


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
    ) -> None:
        """`owner` is the prefix of error messages. `create` allows creating an SQLite file."""
        self._url, self._owner, self._error = url, owner, error
        self._timeout, self._create = timeout, create
        # Autocommit saves a BEGIN and a ROLLBACK on each read; `transaction` turns it off.
        self._engine = sa.create_engine(
            url.url,
            poolclass=sa.QueuePool,
            pool_size=1 if url.in_memory else pool_size,
            max_overflow=0,
            pool_timeout=timeout,
            pool_recycle=-1 if url.in_memory else MAX_CONNECTION_AGE,
            pool_use_lifo=True,
            pool_reset_on_return=None,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
        )
        self.dialect = self._engine.dialect.name
        sa.event.listen(self._engine, "do_connect", self._connect)
        sa.event.listen(self._engine, "handle_error", _leave_demoted_server)
        self._encoding = "utf-8"
        self._pid, self._pool_size = os.getpid(), pool_size
        self._compiled = functools.lru_cache(maxsize=64)(self._compile)
        driver_error: Any = self._engine.dialect.loaded_dbapi.Error
        self._failures = (driver_error, sa.exc.SQLAlchemyError, OSError, UnicodeError)
        self._in_use: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
        self._file_readers: IdleConnections[Any] | None = None
        self._waiter = None
        if self._engine.dialect.driver not in _TIMED_DRIVERS and self.dialect != "sqlite":
            # Twice the pool, so that new queries can run while all the old connections hang.
            self._waiter = Waiter(timeout, 2 * pool_size, self._replace_pool)
        if url.file:
            self._file_readers = IdleConnections(self.own_connection, pool_size)
            self._in_use = sqlite_files
            sqlite_files.add(self)

    def query(
        self, statement: sa.ClauseElement, parameters: Mapping[str, object], limit: int = 0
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
        self, statement: sa.ClauseElement, parameters: Mapping[str, object], limit: int
    ) -> Table:
        sql, defaults, order = self._compiled(statement)
        named = defaults | dict(parameters)
        values = named if order is None else [named[name] for name in order]
        with self._in_use:
            if self._file_readers:
                return _fetch_from_file(self._file_readers, sql, values, limit)
            self._after_fork()
            return self._timed(lambda: self._fetch_retrying(sql, values, limit))

    def _timed(self, work: Callable[[], T]) -> T:
        if self._waiter is None:
            return work()
        pool = self._engine.pool

        def work_and_tidy() -> T:
            try:
                return work()
            finally:
                # After a time-out, this connection has gone back to a pool that nobody uses.
                if pool is not self._engine.pool:
                    pool.dispose()

        return self._waiter.call(work_and_tidy)

    def _replace_pool(self) -> None:
        old = self._engine.pool
        self._engine.dispose(close=False)
        threading.Thread(target=old.dispose, name="loginmod-closing", daemon=True).start()

    def _fetch_retrying(self, sql: str, values: Any, limit: int) -> Table:
        deadline = time.monotonic() + self._timeout
        # After a server restart every idle connection is dead, so retry once for each.
        for _ in range(self._pool_size):
            with contextlib.suppress(_Dropped):
                return self._fetch(sql, values, limit, deadline)
        return self._fetch(sql, values, limit, deadline=0)

    def _compile(self, statement: sa.ClauseElement) -> tuple[str, dict[str, object], Any]:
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
        self, statement: sa.Executable, parameters: Mapping[str, object] | None = None
    ) -> int:
        """Run one statement. Return the number of rows affected, or 0 if it broke a constraint."""

        def execute(connection: sa.Connection) -> int:
            try:
                options = {"preserve_rowcount": True}
                return connection.execute(statement, parameters, execution_options=options).rowcount
            except sa.exc.IntegrityError:
                return 0

        return self.run(execute)

    def transaction(self, work: Callable[[sa.Connection], T]) -> T:
        """Call `work` in a transaction, so that all of its statements take effect or none do."""

        def atomically(connection: sa.Connection) -> T:
            level = "SERIALIZABLE" if self.dialect == "sqlite" else "READ COMMITTED"
            with connection.execution_options(isolation_level=level).begin():
                if self.dialect == "sqlite":
                    # The driver would begin only before a statement that it knows to be a write.
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                result = work(connection)
                if self._waiter:
                    # Do not commit, minutes later, a change that was reported as failed.
                    self._waiter.check_awaited()
                return result

        return self.run(atomically)

    def run(self, work: Callable[[sa.Connection], T]) -> T:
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

    def _run_once(self, work: Callable[[sa.Connection], T]) -> T:
        def connected() -> T:
            with self._engine.connect() as connection:
                return work(connection)

        with self._in_use:
            self._after_fork()
            return self._timed(connected)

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
        return text.encode(self._encoding, "backslashreplace").decode(self._encoding)

    def _after_fork(self) -> None:
        if self._pid != os.getpid():
            # The parent process still uses these connections, so drop them without closing them.
            self._engine.dispose(close=False)
            self._pid = os.getpid()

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

    def _connect(self, dialect: Any, record: Any, args: list[Any], options: dict[str, Any]) -> Any:
        """Open a connection with timeouts, which each driver configures differently."""
        if dialect.driver == "psycopg":
            from loginmod.database import postgresql

            limited = postgresql.connect(args, options, self._timeout)
            self._encoding = postgresql.encoding_of(limited)
            return limited
        if dialect.driver == "pysqlite":
            self._prepare_file()
            options = {"timeout": self._timeout, **options, "check_same_thread": False}
            connection = dialect.connect(*args, **options)
            connection.execute("PRAGMA foreign_keys = ON")
            return connection
        if dialect.driver == "pymysql":
            connection = mysql.connect(dialect, options, self._timeout)
            self._encoding = mysql.encoding_of(connection)
            return connection
        return dialect.connect(*args, **options)

    def _prepare_file(self) -> None:
        if (file := self._url.file) and not file.exists():
            if not self._create or self._url.url.query.get("mode") in ("ro", "rw"):
                raise self.outage("there is no such file")
            file.touch(mode=0o600)

    def close(self) -> None:
        if self._file_readers:
            self._file_readers.close()
        # A socket that was inherited is still the parent's. An SQLite file must not stay open.
        self._engine.dispose(close=self._pid == os.getpid() or bool(self._url.file))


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


def _leave_demoted_server(context: sa.engine.ExceptionContext) -> None:
    if failures.is_read_only(context.original_exception):
        # SQLAlchemy then replaces every connection in the pool.
        context.is_disconnect = True


def _ascii(value: object) -> object:
    return value.encode("ascii", "replace").decode() if isinstance(value, str) else value
