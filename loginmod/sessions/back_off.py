"""Keeping requests from waiting for the rechecks of a directory that is slow or down.

Each look-up runs in a thread of its own. A request waits for it only briefly, and only while the
directory seems well. An answer that comes too late is kept for that user's next request.
"""

import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from loginmod.model.threads import Job

T = TypeVar("T")

#: The look-ups that one process runs at once in one directory.
MAX_RUNNING = 4
#: Seconds for which a request waits for a look-up. One that takes longer counts as slow.
MAX_WAIT = 1.0
#: Seconds for which another user's look-up may have gone unanswered, and a request still waits.
MAX_WAIT_BEHIND = 0.05
#: Seconds after a slow look-up during which no request waits.
SLOW_SECONDS = 15
_MAX_KEPT = 1000


class _LookUp(Generic[T]):
    def __init__(self, work: Callable[[], T]) -> None:
        self.job, self.began = Job(work), time.monotonic()
        self.is_done = False


class BackOff(Generic[T]):
    """One process's look-ups in one directory."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        #: By their keys, oldest first.
        self._running: dict[str, _LookUp[T]] = {}
        self._finished: dict[str, _LookUp[T]] = {}
        self._paused_until = self._slow_until = 0.0

    def pause(self, seconds: float) -> None:
        """Start no look-up for this long."""
        self._paused_until = time.time() + seconds

    def result(self, key: str, work: Callable[[], T]) -> T | None:
        """Return the result of `work`, or of a look-up that was started earlier under this key.

        Return None if there is none yet. The caller may ask again at its next request.
        """
        with self._changed:
            look_up = self._finished.get(key) or self._running.get(key) or self._start(key, work)
            if look_up is None or not self._wait_for(look_up):
                return None
            if self._finished.get(key) is look_up:
                del self._finished[key]
        return look_up.job.result()

    def _start(self, key: str, work: Callable[[], T]) -> _LookUp[T] | None:
        while len(self._running) >= MAX_RUNNING:
            if not self._sleep(None):
                return None
        if key not in self._running and time.time() >= self._paused_until:
            look_up = _LookUp(work)
            name, arguments = "loginmod-recheck", (key, look_up)
            threading.Thread(target=self._run, args=arguments, name=name, daemon=True).start()
            self._running[key] = look_up
        return self._running.get(key)

    def _run(self, key: str, look_up: _LookUp[T]) -> None:
        look_up.job.run()
        with self._changed:
            look_up.is_done = True
            del self._running[key]
            # The store's outage is no answer for a later request.
            if not look_up.job.has_failed:
                self._finished[key] = look_up
            if len(self._finished) > _MAX_KEPT:
                del self._finished[next(iter(self._finished))]
            if time.monotonic() - look_up.began > MAX_WAIT:
                self._slow_until = time.time() + SLOW_SECONDS
            self._changed.notify_all()

    def _wait_for(self, look_up: _LookUp[T]) -> bool:
        while not look_up.is_done and self._sleep(look_up):
            pass
        return look_up.is_done

    def _sleep(self, own: _LookUp[T] | None) -> bool:
        """Wait for any look-up to finish. Return False if this request must wait no longer."""
        oldest = next(iter(self._running.values()))
        left = oldest.began + (MAX_WAIT if oldest is own else MAX_WAIT_BEHIND) - time.monotonic()
        if left <= 0 or time.time() < self._slow_until:
            return False
        self._changed.wait(left)
        return True
