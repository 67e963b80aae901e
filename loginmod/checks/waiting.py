"""Limits on the threads that logins hold, so that some are left for signed-in users."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextvars import ContextVar

from loginmod.directories.hashes import queue
from loginmod.model.errors import DirectoryUnavailableError
from loginmod.model.process import PerProcess

#: The limit on waiting logins outside a web server, where the program starts its own threads.
MAX_WAITING = 64
#: Seconds for which a limit may be exceeded, so that a short burst is not refused.
GRACE = 0.5
#: A burst is over once the limit has not been exceeded for this many seconds.
_BURST_GAP = 1
#: Seconds after which a waiting login checks the limit again.
_LOOK_SECONDS = 0.1
#: If this many logins have got through in `GRACE` seconds, the process is busy and not stuck.
#: Refusing would then free no thread much sooner than serving does.
QUICK = 25


class _Burst:
    def __init__(self) -> None:
        self._began = self._last_seen = -math.inf
        self._passed_at = deque([-math.inf], maxlen=QUICK)

    def note_passed(self) -> None:
        self._passed_at.append(time.monotonic())

    def grace_left(self) -> float:
        """Call this whenever the limit is exceeded. Return the seconds of grace that are left."""
        now = time.monotonic()
        if now - self._last_seen > _BURST_GAP or now - self._passed_at[0] < GRACE:
            self._began = now
        self._last_seen = now
        return self._began + GRACE - now


class LoginLimit:
    """A limit on the logins that a process handles at once, whatever they wait for."""

    def __init__(self, count: int) -> None:
        self._count, self._burst = count, _Burst()
        self._free = PerProcess(lambda: threading.Semaphore(count))

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        free = self._free.get()
        if not (free.acquire(False) or free.acquire(timeout=max(self._burst.grace_left(), 0))):
            raise DirectoryUnavailableError(
                f"too busy: {self._count} logins are running, which is web.max_logins"
            )
        try:
            yield
        finally:
            free.release()
            self._burst.note_passed()


_limit: ContextVar[int] = ContextVar("loginmod.max_waiting", default=MAX_WAITING)
#: This process's waits, oldest first.
_waits: "PerProcess[tuple[list[Wait], _Burst]]" = PerProcess(lambda: ([], _Burst()))


@contextlib.contextmanager
def at_most(count: int) -> Iterator[None]:
    """Set the limit on waiting logins inside the block, which runs on a web server's thread."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def waiting() -> int:
    return len(_waits.get()[0])


class Wait:
    """One login's wait for another to finish. In its `with` block, `sleep` between tries.

    Anybody can start many logins for one name, and only a few of those may run at once.
    """

    def __init__(self, key: str, deadline: float, longest_pause: float) -> None:
        """`key` is the same for all who wait for one thing. `deadline` is a monotonic time."""
        self.key, self._deadline, self._pause, self._longest = key, deadline, 0.002, longest_pause
        #: None until this has joined the line. The event is set when it becomes the first.
        self._moved_up: threading.Event | None = None

    def __enter__(self) -> "Wait":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        waits, burst = _waits.get()
        if waits and not error and self._first_in_line():
            burst.note_passed()
        if self._moved_up:
            waits.remove(self)
            if first := self._first_in_line():
                first.wake()

    def _first_in_line(self) -> "Wait | None":
        return next((each for each in _waits.get()[0].copy() if each.key == self.key), None)

    def wake(self) -> None:
        if self._moved_up:
            self._moved_up.set()

    def sleep(self) -> bool:
        """Return False if the time is up. Raise `DirectoryUnavailableError` if too many wait.

        Only the first in line returns to try again, so that a burst does not flood the store.
        """
        if self._moved_up is None:
            self._moved_up = threading.Event()
            _waits.get()[0].append(self)
        while time.monotonic() < self._deadline:
            self._check_limit()
            if self._first_in_line() is self:
                self._pause = min(2 * self._pause, self._longest)
                time.sleep(self._pause)
                return True
            if self._moved_up.wait(_LOOK_SECONDS):
                return True
        return False

    def _check_limit(self) -> None:
        waits, burst = _waits.get()
        # The logins in the hash queue hold threads too, and count towards the limit.
        ahead = waits.index(self) + queue.waiting()
        if ahead >= _limit.get() and burst.grace_left() <= 0:
            raise DirectoryUnavailableError(
                f"too busy: {ahead} logins are waiting for others, and the limit is {_limit.get()}"
            )
