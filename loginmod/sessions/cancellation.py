"""The race between an async caller who is cancelled and a step-up that ends the old session."""

import threading
from contextvars import ContextVar


class Caller:
    """The coroutine that waits for a thread. Whichever method is called first decides."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stays: bool | None = None

    def leave(self) -> bool:
        """Return False if it is too late to be cancelled, because the result must be received."""
        return not self._decide(stays=False)

    def hold(self) -> bool:
        """Return False if the caller has left, so that nobody will receive the result."""
        return self._decide(stays=True)

    @property
    def has_left(self) -> bool:
        return self._stays is False

    def _decide(self, *, stays: bool) -> bool:
        with self._lock:
            if self._stays is None:
                self._stays = stays
            return self._stays


caller: ContextVar[Caller | None] = ContextVar("loginmod.caller", default=None)


def hold_caller() -> bool:
    """Make sure that the new session will reach its user. Return False if it will not."""
    waiting = caller.get()
    return waiting is None or waiting.hold()


def has_caller_left() -> bool:
    waiting = caller.get()
    return waiting is not None and waiting.has_left
