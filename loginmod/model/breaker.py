"""A circuit breaker, so that a server which has stopped answering cannot hold every thread."""

import time
from collections.abc import Callable
from typing import TypeVar

from loginmod.model.process import Lock

T = TypeVar("T")

#: Seconds from the start of a ping during which other calls wait for its result.
PING_WAIT = 0.2


class BreakerOpenError(TimeoutError):
    """The call was not made."""


class Breaker:
    """Opens when a call times out and the server has answered nothing since that call began.

    While it is open, one call at a time pings the server first, and the other calls fail. A ping is
    used because the call's own work may be a slow query on a healthy server.
    """

    def __init__(self, timeout: float, ping: Callable[[], object]) -> None:
        self._timeout, self._ping, self._pinging = timeout, ping, Lock()
        self._is_open = False
        self._answered_at = self._ping_began = 0.0

    def call(self, work: Callable[[], T]) -> T:
        if self._is_open:
            self._try_to_close()
        began = time.monotonic()
        try:
            result = work()
        except Exception:
            self._is_open |= self._has_timed_out(began) and self._answered_at < began
            raise
        self._answered_at, self._is_open = time.monotonic(), False
        return result

    def _try_to_close(self) -> None:
        patience = max(self._ping_began + PING_WAIT - time.monotonic(), 0.01)
        if not self._pinging.acquire(timeout=patience):
            if self._is_open:
                raise BreakerOpenError(
                    f"no answer within {self._timeout:g} s, and another call is waiting for it"
                )
            return
        try:
            if self._is_open:
                self._ping_began = time.monotonic()
                self._ping()
                self._is_open = False
        except Exception:
            # A quick failure, such as a refused connection, holds no thread.
            self._is_open = self._has_timed_out(self._ping_began)
            raise
        finally:
            self._pinging.release()

    def _has_timed_out(self, began: float) -> bool:
        # Each driver has its own error for a time-out, and its own idea of the exact time.
        return time.monotonic() - began > 0.9 * self._timeout
