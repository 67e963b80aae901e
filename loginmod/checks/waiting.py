"""A bound on the threads that wait for another login to finish.

Anybody can start many logins for one name, and only a few of those may run at once. Without a bound
the others would hold all of a server's threads, and signed-in users would wait behind them.
"""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar

from loginmod.directories.hashes import queue
from loginmod.model.errors import DirectoryUnavailableError
from loginmod.model.process import PerProcess

#: The bound for a program that starts the threads itself.
MAX_WAITING = 64
#: Seconds for which the bound may be passed, so that a burst of quick logins is not refused.
GRACE = 0.5

_bound: ContextVar[int] = ContextVar("loginmod.max_waiting", default=MAX_WAITING)
#: This process's waits, oldest first.
_waits: "PerProcess[list[Wait]]" = PerProcess(list)


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Use another bound inside the block, which runs on one of a web server's threads."""
    token = _bound.set(count)
    try:
        yield
    finally:
        _bound.reset(token)


def waiting() -> int:
    return len(_waits.get())


class Wait:
    """Use it in a `with` block, and call `sleep` between two tries."""

    def __init__(self, seconds: float, longest_pause: float) -> None:
        self.began = time.monotonic()
        self._deadline, self._pause, self._longest = self.began + seconds, 0.002, longest_pause
        self._has_joined = False

    def __enter__(self) -> "Wait":
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_joined:
            self._has_joined = False
            _waits.get().remove(self)

    def sleep(self) -> bool:
        """Return False if the time is up. Raise `DirectoryUnavailableError` past the bound."""
        waits, now = _waits.get(), time.monotonic()
        if not self._has_joined:
            self._has_joined = True
            waits.append(self)
        # The logins in the hash queue hold threads too, and share the bound.
        ahead = waits.index(self) + queue.waiting()
        if ahead >= _bound.get() and now - waits[0].began > GRACE:
            raise DirectoryUnavailableError(
                f"too busy: {ahead} logins are waiting for others, and the limit is {_bound.get()}"
            )
        if now >= self._deadline:
            return False
        self._pause = min(2 * self._pause, self._longest)
        time.sleep(self._pause)
        return True
