"""A circuit breaker, so that a server which has stopped answering cannot hold every thread."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from loginmod.model.process import PerProcess

T = TypeVar("T")

#: Seconds from the start of a trial call during which other calls wait for its result.
TRIAL_WAIT = 0.2


class BreakerOpenError(TimeoutError):
    """The call was not made."""


class Breaker:
    """Opens when a call times out and the server has answered nothing since that call began.

    While it is open, one call at a time goes through as a trial, and the others fail. So the first
    call after the server's return succeeds, and closes the breaker.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._is_open = False
        self._answered_at = self._trial_began = 0.0
        # Re-entrant, since a trial may make further calls to the same server.
        self._trial = PerProcess(lambda: threading.RLock())

    def call(self, work: Callable[[], T]) -> T:
        if not self._is_open:
            return self._watched(work)
        trial = self._trial.get()
        patience = max(self._trial_began + TRIAL_WAIT - time.monotonic(), 0.01)
        if trial.acquire(timeout=patience):
            try:
                if self._is_open:
                    self._trial_began = time.monotonic()
                    return self._watched(work, is_trial=True)
            finally:
                trial.release()
        elif self._is_open:
            raise BreakerOpenError(
                f"no answer within {self._timeout:g} s, and another call is waiting for it"
            )
        return self._watched(work)

    def _watched(self, work: Callable[[], T], *, is_trial: bool = False) -> T:
        began = time.monotonic()
        try:
            result = work()
        except Exception:
            # Each driver has its own error for a time-out, and its own idea of the exact time.
            if time.monotonic() - began > 0.9 * self._timeout:
                self._is_open = self._answered_at < began
            elif is_trial:
                self._is_open = False
            raise
        self.note_answer()
        return result

    def note_answer(self) -> None:
        self._answered_at, self._is_open = time.monotonic(), False
