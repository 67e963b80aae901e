"""One process's connections to a database, and how each is opened."""

import logging
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import sqlalchemy as sa

from loginmod.database import failures, mysql
from loginmod.database.idle import MAX_CONNECTION_AGE
from loginmod.database.url import DatabaseUrl, latest_url, sqlalchemy_version
from loginmod.database.waiting import ThreadTimeout

T = TypeVar("T")
log = logging.getLogger("loginmod")

#: The drivers that `Pool._open` gives a time-out.
_TIMED_DRIVERS = "psycopg", "pymysql", "pysqlite"


class Pool:
    def __init__(self, url: DatabaseUrl, timeout: float, size: int, *, create: bool) -> None:
        self._url, self._timeout, self._create = url, timeout, create
        # Autocommit saves a BEGIN and a ROLLBACK on each read; a transaction turns it off.
        self.engine = sa.create_engine(
            url.url,
            poolclass=sa.pool.QueuePool,
            pool_size=1 if url.in_memory else size,
            max_overflow=0,
            pool_timeout=timeout,
            pool_recycle=-1 if url.in_memory else MAX_CONNECTION_AGE,
            pool_use_lifo=True,
            pool_reset_on_return=None,
            isolation_level="AUTOCOMMIT",
            hide_parameters=True,
            # This makes SQLAlchemy 1.4, which Superset needs, behave like version 2.
            future=True,
        )
        sa.event.listen(self.engine, "do_connect", self._connect)
        sa.event.listen(self.engine, "handle_error", _leave_demoted_server)
        sa.event.listen(self.engine, "checkout", self._replace_if_stale)
        #: Set this to have every connection replaced.
        self.is_stale = False
        #: The Python encoding of what the database can hold. It is known after connecting.
        self.encoding = "utf-8"
        #: The driver's arguments for a URL that has changed since the load.
        self._rotated: tuple[Any, Any] | None = None
        self.thread_timeout = None
        dialect: Any = self.engine.dialect
        if sqlalchemy_version() < (2,):
            # After a transaction it would leave autocommit off, and later writes would be lost.
            dialect.reset_isolation_level = lambda c: dialect.set_isolation_level(c, "AUTOCOMMIT")
        if dialect.driver not in _TIMED_DRIVERS and dialect.name != "sqlite":
            # Twice the pool, so that new queries can run while all the old connections hang.
            self.thread_timeout = ThreadTimeout(timeout, 2 * size, self._replace_connections)

    def timed(self, work: Callable[[], T]) -> T:
        """Call `work`, with a time-out if the driver has none."""
        if self.thread_timeout is None:
            return work()
        pool = self.engine.pool

        def work_and_clean_up() -> T:
            try:
                return work()
            finally:
                # After a time-out, this connection has gone back to a pool that nobody uses.
                if pool is not self.engine.pool:
                    pool.dispose()

        return self.thread_timeout.call(work_and_clean_up)

    def _replace_connections(self) -> None:
        old = self.engine.pool
        self.engine.dispose(close=False)
        threading.Thread(target=old.dispose, name="loginmod-closing", daemon=True).start()

    def _replace_if_stale(self, _connection: object, record: Any, _proxy: object) -> None:
        # Never refuse a new connection. Other threads may set the flag again while this one
        # reconnects, and SQLAlchemy gives up at the second refusal.
        was_used, record.info["was_used"] = "was_used" in record.info, True
        if self.is_stale and was_used:
            self.is_stale = False
            raise sa.exc.InvalidatePoolError("the server is no longer the primary")

    def _connect(self, dialect: Any, record: Any, args: Any, options: dict[str, Any]) -> Any:
        tried = self._url
        try:
            return self._open(dialect, *self._rotated or (args, options))
        except dialect.dbapi.Error:
            # Not every driver tells a refused password from other failures, so any failure counts.
            if (latest := latest_url(tried)).url == tried.url or latest.file:
                raise
        # Keep the old URL until the new one has worked. The server may only have been down.
        connection = self._open(dialect, *(rotated := dialect.create_connect_args(latest.url)))
        log.info("the URL of %r has changed in its file", latest)
        self._rotated, self._url = rotated, latest
        return connection

    def _open(self, dialect: Any, args: Any, options: dict[str, Any]) -> Any:
        """Open a connection with timeouts, which each driver configures differently."""
        if dialect.driver == "psycopg":
            from loginmod.database import postgresql

            limited = postgresql.connect(args, options, self._timeout)
            self.encoding = postgresql.encoding_of(limited)
            return limited
        if dialect.driver == "pysqlite":
            self._prepare_file()
            options = {"timeout": self._timeout, **options, "check_same_thread": False}
            connection = dialect.connect(*args, **options)
            connection.execute("PRAGMA foreign_keys = ON")
            return connection
        if dialect.driver == "pymysql":
            connection = mysql.connect(dialect, options, self._timeout)
            self.encoding = mysql.encoding_of(connection)
            return connection
        return dialect.connect(*args, **options)

    def _prepare_file(self) -> None:
        if (file := self._url.file) and not file.exists():
            if not self._create or self._url.url.query.get("mode") in ("ro", "rw"):
                raise FileNotFoundError("there is no such file")
            file.touch(mode=0o600)


def _leave_demoted_server(context: sa.engine.ExceptionContext) -> None:
    if failures.is_read_only(context.original_exception):
        # SQLAlchemy then replaces every connection in the pool.
        context.is_disconnect = True
