"""Keeping requests from waiting for the rechecks of a directory that is slow or down.

A look-up runs in a thread of its own. A request waits for it only briefly, and only while the
directory seems healthy.
"""

import logging
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from loginmod.model.threads import Job

T = TypeVar("T")
log = logging.getLogger("loginmod.logins")

#: The look-ups that one process runs at once in one directory.
MAX_RUNNING = 4
#: Seconds for which a request waits for a look-up. One that takes longer counts as slow.
MAX_WAIT = 1.0
#: A request stops waiting once an earlier look-up, for another user, has run for this many seconds.
MAX_WAIT_BEHIND = 0.05
#: Seconds after a slow look-up during which no request waits.
SLOW_SECONDS = 15
#: Seconds after which a look-up counts as hung, and no longer towards `MAX_RUNNING`.
HUNG_SECONDS = 30
#: While this many are hung, one more may start every `HUNG_SECONDS`.
MANY_HUNG = 16


class _LookUp(Generic[T]):
    def __init__(self, key: str, work: Callable[[], T]) -> None:
        self.key, self.job, self.is_done = key, Job(work), False
        self.began, self.hangs_at = time.monotonic(), time.time() + HUNG_SECONDS


class BackOff(Generic[T]):
    """One process's look-ups in one directory."""

    def __init__(self, directory: str, *, prefers_caller: bool) -> None:
        """With `prefers_caller`, a request makes the look-up itself if the directory is idle.

        A user's own directory may rely on the request's thread, as for its transaction.
        """
        self._directory, self._prefers_caller = directory, prefers_caller
        self._changed = threading.Condition()
        #: By their keys, oldest first.
        self._running: dict[str, _LookUp[T]] = {}
        self._hung: set[_LookUp[T]] = set()
        self._paused_until = self._slow_until = 0.0

    def pause(self, seconds: float) -> None:
        """Start no look-up for this long."""
        self._paused_until = time.time() + seconds

    def result(self, key: str, work: Callable[[], T]) -> T | None:
        """Return the result of `work`, or of the look-up that is running under this key.

        Return None if there is none in time. The look-up then goes on without the caller.
        """
        with self._changed:
            self._set_aside_hung()
            if not self._has_place_for(key):
                return None
            is_idle = not (self._running or self._hung or time.time() < self._slow_until)
            if is_own := is_idle and self._prefers_caller:
                look_up = self._running[key] = _LookUp(key, work)
            else:
                look_up = self._running.get(key) or self._start(_LookUp(key, work))
                while not look_up.is_done:
                    if not self._sleep(look_up):
                        return None
        if is_own:
            self._run(look_up)
        return look_up.job.result()

    def _set_aside_hung(self) -> None:
        for look_up in [each for each in self._running.values() if each.hangs_at < time.time()]:
            self._hung.add(self._running.pop(look_up.key))
            log.error(
                "directory %r has not answered a recheck in %d s, and %d now hang; "
                "give it a time-out",
                *(self._directory, HUNG_SECONDS, len(self._hung)),
            )

    def _has_place_for(self, key: str) -> bool:
        most = MAX_RUNNING if len(self._hung) < MANY_HUNG else 1
        while key not in self._running and len(self._running) >= most:
            if not self._sleep(None):
                return False
        return key in self._running or time.time() >= self._paused_until

    def _start(self, look_up: _LookUp[T]) -> _LookUp[T]:
        name = "loginmod-recheck"
        threading.Thread(target=self._run, args=[look_up], name=name, daemon=True).start()
        self._running[look_up.key] = look_up
        return look_up

    def _run(self, look_up: _LookUp[T]) -> None:
        look_up.job.run()
        with self._changed:
            look_up.is_done = True
            self._hung.discard(look_up)
            if self._running.get(look_up.key) is look_up:
                del self._running[look_up.key]
            if time.monotonic() - look_up.began > MAX_WAIT:
                self._slow_until = time.time() + SLOW_SECONDS
            self._changed.notify_all()

    def _sleep(self, own: _LookUp[T] | None) -> bool:
        """Wait for any look-up to finish. Return False if this request must wait no longer."""
        oldest = next(iter(self._running.values()), None)
        if oldest is None or time.time() < self._slow_until:
            return False
        left = oldest.began + (MAX_WAIT if oldest is own else MAX_WAIT_BEHIND) - time.monotonic()
        if left > 0:
            self._changed.wait(left)
        return left > 0
