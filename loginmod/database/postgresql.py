"""Connections to PostgreSQL that suit poolers, old encodings and unresponsive servers."""

import codecs
import math
import re
import select
import time
from collections.abc import Generator, Mapping, Sequence
from typing import Any, NamedTuple

import psycopg
from psycopg import pq

from loginmod.model.threads import blocking, uses_gevent

#: Seconds after its last answer for which an open connection is taken to be alive.
_FRESH_SECONDS = 1
_PARAMETER = re.compile(r":(\w+)")


class Statement(NamedTuple):
    """A statement in the server's own form, with the name of each numbered parameter."""

    sql: bytes
    names: Sequence[str]

    @classmethod
    def named(cls, sql: str) -> "Statement":
        names = list(dict.fromkeys(_PARAMETER.findall(sql)))
        return cls(_PARAMETER.sub(lambda m: f"${names.index(m[1]) + 1}", sql).encode(), names)


#: A statement, and the values of its parameters: text, numbers or None.
Query = tuple[Statement, Mapping[str, object]]
Rows = Sequence[Sequence[str]]
_BEGIN, _COMMIT = ((Statement(sql, ()), dict[str, object]()) for sql in (b"BEGIN", b"COMMIT"))


class LimitedConnection(psycopg.Connection[Any]):
    """A connection with a timeout. psycopg would otherwise wait for ever for an answer."""

    time_limit = float("inf")
    codec = "utf-8"
    _answered_at = 0.0

    def wait(self, gen: Generator[Any, Any, Any], *args: Any, **kwargs: Any) -> Any:
        if uses_gevent():
            # psycopg chooses how to wait when it is imported, which may be before gevent's patch.
            result = psycopg.waiting.wait_poll(self._limited(gen), self.pgconn.socket, 0.1)
        else:
            result = super().wait(self._limited(gen), *args, **kwargs)
        self._answered_at = time.monotonic()
        return result

    def is_known_alive(self) -> bool:
        """True if the server has just answered, and has not hung up since. This sends nothing."""
        if time.monotonic() - self._answered_at > _FRESH_SECONDS or not hasattr(select, "poll"):
            return False
        poll = select.poll()
        poll.register(self.pgconn.socket, select.POLLIN)
        return not poll.poll(0)

    def write_then_read(self, write: Query, read: Query | None) -> tuple[int, Rows | None]:
        """Commit a write and then run a query, in one round trip. Close this after an exception.

        Return the number of rows written, and the query's rows as text. If the query fails, the
        write still stands, and there is None in place of the rows.
        """
        # Without the COMMIT, the server would run both in one transaction.
        queries = [_BEGIN, write, _COMMIT, read] if read else [write]
        encoded = [
            (statement.sql, [self._bytes(values[name]) for name in statement.names])
            for statement, values in queries
        ]
        results = self.wait(self._exchange(encoded))
        found = results.pop() if read else None
        for result in results:
            if result.status == pq.ExecStatus.FATAL_ERROR:
                raise psycopg.errors.error_from_result(result, self.codec)
        count = results[1 if read else 0].command_tuples or 0
        if found is None or found.status != pq.ExecStatus.TUPLES_OK:
            return count, None
        rows, columns = range(found.ntuples), range(found.nfields)
        return count, [[found.get_value(r, c).decode(self.codec) for c in columns] for r in rows]

    def _exchange(
        self, queries: Sequence[tuple[bytes, Sequence[bytes | None]]]
    ) -> Generator[Any, Any, list[pq.abc.PGresult]]:
        # psycopg's own pipeline waits for the server at each commit.
        link, results = self.pgconn, list[pq.abc.PGresult]()
        link.enter_pipeline_mode()
        for sql, parameters in queries:
            link.send_query_params(sql, parameters)
        link.pipeline_sync()
        yield from psycopg.generators.send(link)
        while True:
            result = yield from psycopg.generators.fetch(link)
            if result and result.status == pq.ExecStatus.PIPELINE_SYNC:
                link.exit_pipeline_mode()
                return results
            if result:
                results.append(result)
            elif link.status == pq.ConnStatus.BAD:
                raise psycopg.OperationalError("the server closed the connection")

    def _bytes(self, value: object) -> bytes | None:
        if value is None:
            return None
        if "\0" in (text := str(value)):
            # libpq would cut the text short there.
            raise psycopg.DataError("PostgreSQL cannot store the character NUL")
        return text.encode(self.codec)

    def _limited(self, gen: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        # psycopg resumes the generator ten times a second, even while nothing arrives.
        deadline = time.monotonic() + self.time_limit
        try:
            waiting_for = next(gen)
            while time.monotonic() < deadline:
                waiting_for = gen.send((yield waiting_for))
        except StopIteration as done:
            return done.value
        self.pgconn.finish()
        raise psycopg.OperationalError(f"no answer within {self.time_limit:g} s")


def connect(args: list[Any], options: dict[str, Any], timeout: float) -> LimitedConnection:
    # Never prepare statements. psycopg gives them the same names on every connection, so behind
    # PgBouncer in transaction mode one client would run another's query.
    options = {"connect_timeout": math.ceil(timeout), **options, "prepare_threshold": None}
    connection = blocking(lambda: LimitedConnection.connect(*args, **options))
    if connection.info.encoding == "ascii":
        # SQL_ASCII means that the encoding is unknown, and psycopg would return bytes for text.
        connection.close()
        options["client_encoding"] = "utf8"
        connection = blocking(lambda: LimitedConnection.connect(*args, **options))
    connection.time_limit, connection.codec = timeout, connection.info.encoding
    return connection


def encoding_of(connection: LimitedConnection) -> str:
    """Return the Python encoding that limits what text can be sent and stored."""
    stored = connection.info.parameter_status("server_encoding") or "UTF8"
    if connection.info.encoding != "utf-8" or stored == "SQL_ASCII":
        return connection.info.encoding
    try:
        return codecs.lookup(stored.replace("WIN", "cp").replace("KOI8", "koi8_")).name
    except LookupError:
        return "ascii"
