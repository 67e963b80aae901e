"""A time-out for the drivers whose own time-outs loginmod does not know, such as Oracle's."""

import threading
import time
from collections.abc import Callable
from typing import TypeVar

from loginmod.model.threads import Job

T = TypeVar("T")

#: A call that has hung for this many seconds no longer counts towards the limit. Its server may
#: have vanished, and then the call never ends.
FORGET_AFTER = 300


class ThreadTimeout:
    """Runs each call in a thread of its own, and stops waiting for it after `timeout` seconds.

    A driver's call cannot be interrupted, so its thread and connection are left behind until the
    server answers. At each time-out, `abandon` is called to give later calls other connections.
    """

    def __init__(self, timeout: float, max_abandoned: int, abandon: Callable[[], object]) -> None:
        self._timeout, self._max_abandoned, self._abandon = timeout, max_abandoned, abandon
        #: The monotonic time at which each thread was left behind.
        self._abandoned: dict[threading.Thread, float] = {}
        self._running = threading.local()

    def call(self, work: Callable[[], T]) -> T:
        """Return or raise what `work` does, or raise `TimeoutError`."""
        if self._count_abandoned() >= self._max_abandoned:
            raise TimeoutError(f"{self._max_abandoned} earlier queries have not been answered")
        deadline = time.monotonic() + self._timeout

        def run() -> T:
            self._running.deadline = deadline
            return work()

        job = Job(run)
        thread = threading.Thread(target=job.run, name="loginmod-query", daemon=True)
        thread.start()
        thread.join(self._timeout)
        if thread.is_alive():
            self._abandoned[thread] = time.monotonic()
            self._abandon()
            raise TimeoutError(f"no answer within {self._timeout:g} s")
        return job.result()

    def check_deadline(self) -> None:
        """Call this from `work`. It raises `TimeoutError` if the caller has stopped waiting."""
        if time.monotonic() >= self._running.deadline:
            raise TimeoutError(f"no answer within {self._timeout:g} s")

    def _count_abandoned(self) -> int:
        for thread, since in list(self._abandoned.items()):
            if not thread.is_alive() or time.monotonic() - since > FORGET_AFTER:
                self._abandoned.pop(thread, None)
        return len(self._abandoned)
