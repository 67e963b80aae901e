"""The race between an async caller who is cancelled and a step-up that ends the old session.

Once the old session starts to end, the caller must receive the new one, or the user is signed out.
"""

import threading
from contextvars import ContextVar


class Caller:
    """A coroutine that waits for a thread. The first call of `cancel` or `block` wins."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_cancelled: bool | None = None

    def cancel(self) -> bool:
        """Return False if cancellation is blocked, so that the caller must receive the result."""
        return self._decide(is_cancelled=True)

    def block(self) -> bool:
        """Return False if the caller is already cancelled, and will not receive the result."""
        return not self._decide(is_cancelled=False)

    @property
    def is_cancelled(self) -> bool:
        return self._is_cancelled is True

    def _decide(self, *, is_cancelled: bool) -> bool:
        with self._lock:
            if self._is_cancelled is None:
                self._is_cancelled = is_cancelled
            return self._is_cancelled


caller: ContextVar[Caller | None] = ContextVar("loginmod.caller", default=None)


def block_cancellation() -> bool:
    """Make sure that the new session will reach its user. Return False if it is too late."""
    waiting = caller.get()
    return waiting is None or waiting.block()


def was_caller_cancelled() -> bool:
    waiting = caller.get()
    return waiting is not None and waiting.is_cancelled
