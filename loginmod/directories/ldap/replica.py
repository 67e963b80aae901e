"""The pools of connections to one server."""

import contextlib
import logging
import queue
import time
from collections.abc import Callable
from typing import Literal, TypeVar

from loginmod.directories.ldap.client import (
    Connection,
    DroppedError,
    ServerError,
)
from loginmod.directories.ldap.options import LdapOptions
from loginmod.directories.ldap.service_account import ServiceAccount
from loginmod.directories.ldap.syntax import Url
from loginmod.model.breaker import Breaker, BreakerOpenError
from loginmod.model.errors import LoginError
from loginmod.model.process import PerProcess
from loginmod.model.text import printable

T = TypeVar("T")
log = logging.getLogger("loginmod")

#: A "service" connection only searches. Work on a "user" connection starts with a bind.
Purpose = Literal["service", "user"]

# Firewalls drop idle connections without telling either end, some after only four minutes.
MAX_IDLE_SECONDS = 120
#: A connection that has been silent for longer is tested before it carries a password.
MAX_UNTESTED_SECONDS = 10


class _BusyError(ServerError):
    """The call gave up without contacting the server, so this does not count as a new failure."""


class _Pool:
    """One process's connections for one purpose."""

    def __init__(self, size: int) -> None:
        #: Each idle connection, and the monotonic time at which it was last used.
        self.idle: list[tuple[Connection, float]] = []
        #: This serves as a semaphore, and is much faster than `threading`'s.
        self.slots: queue.SimpleQueue[None] = queue.SimpleQueue()
        for _ in range(size):
            self.slots.put(None)

    def take(self) -> Connection | None:
        try:
            while True:
                connection, last_used = self.idle.pop()
                if time.monotonic() - last_used < MAX_IDLE_SECONDS:
                    return connection
                connection.close()
        except IndexError:
            return None


class Replica:
    """The connection pools for one server, with at most `pool_size` connections per purpose."""

    def __init__(self, url: Url, options: LdapOptions, account: ServiceAccount) -> None:
        self.url, self._options, self._account = url, options, account
        #: The monotonic time at which the server last answered, on any connection.
        self._heard_at = 0.0
        self.aside_until = 0.0
        self._failure = 0.0, ""
        self._closed = False
        self._breaker = Breaker(options.timeout, self._ping)
        self._pools: PerProcess[dict[Purpose, _Pool]] = PerProcess(
            lambda: {"service": _Pool(options.pool_size), "user": _Pool(options.pool_size)}
        )

    def run(self, purpose: Purpose, work: Callable[[Connection], T], began: float) -> T:
        pool, queued_at = self._pools.get()[purpose], time.monotonic()
        try:
            pool.slots.get(True, self._options.timeout)
        except queue.Empty:
            raise _BusyError(
                f"no connection came free within {self._options.timeout:g} s"
            ) from None
        try:
            if self._failure[0] > queued_at:
                # The server failed while this call was queued. Trying it would double the wait.
                raise _BusyError(self._failure[1])
            return self._breaker.call(lambda: self._run(pool, purpose, work, began or queued_at))
        except BreakerOpenError as error:
            raise _BusyError(str(error)) from None
        except _BusyError:
            raise
        except ServerError as error:
            self._set_aside(error)
            raise
        finally:
            pool.slots.put(None)

    def _ping(self) -> None:
        # On a connection for users, so that the service account's password is not sent.
        with contextlib.closing(self._open("user")) as connection:
            connection.ping()

    def _run(
        self, pool: _Pool, purpose: Purpose, work: Callable[[Connection], T], began: float
    ) -> T:
        if connection := pool.take():
            try:
                return self._use(connection, pool, purpose, work, began)
            except DroppedError:
                self._drop_idle()
        return self._use(self._open(purpose), pool, purpose, work, began)

    def _check_alive(self, connection: Connection, began: float) -> None:
        """Send a password only to a server that has answered during this login.

        A password is never sent twice, so a dead or frozen server must be detected first.
        Usually the search for the user has just proved the server alive.
        """
        is_stale = time.monotonic() - connection.heard_at > MAX_UNTESTED_SECONDS
        if connection.heard_at and not connection.is_open():
            raise DroppedError("the server closed the connection")
        if is_stale or (self._heard_at < began and connection.heard_at < began):
            connection.ping()

    def _open(self, purpose: Purpose) -> Connection:
        options = self._options
        in_clear = self.url.scheme == "ldap" and options.tls == "none"
        connection = Connection(
            self.url,
            None if in_clear else options.client_tls,
            options.timeout,
            follow_aliases=options.follow_aliases,
        )
        try:
            if purpose == "service":
                self._account.bind(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _use(
        self,
        connection: Connection,
        pool: _Pool,
        purpose: Purpose,
        work: Callable[[Connection], T],
        began: float,
    ) -> T:
        # Reuse the connection only if the work ended after a complete response. Otherwise a
        # late response could reach the next caller.
        reusable, started = False, time.monotonic()
        try:
            if purpose == "user":
                self._check_alive(connection, began)
            result = work(connection)
            reusable = True
            return result
        except LoginError:
            reusable = True
            raise
        finally:
            if reusable and not self._closed:
                self._heard_at = connection.heard_at
                # A search that ran beside this work may have failed, and that failure stands.
                if self._failure[0] < started:
                    self.aside_until = 0.0
                pool.idle.append((connection, time.monotonic()))
            else:
                connection.close()

    def _set_aside(self, error: ServerError) -> None:
        if not self.aside_until:
            log.warning("%s is set aside: %s", self.url, printable(str(error)))
        self._failure = time.monotonic(), str(error)
        # Stay aside beyond any pause of the service account, so that another server is tried next.
        seconds = self._options.retry_after + self._account.seconds_paused()
        self.aside_until = time.monotonic() + seconds
        self._drop_idle()

    def _drop_idle(self) -> None:
        for pool in self._pools.get().values():
            while connection := pool.take():
                connection.close()

    def close(self) -> None:
        self._closed = True
        self._drop_idle()
