"""A background thread for periodic work, such as ending expired sessions."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from loginmod.contracts import awaiting
from loginmod.model import crashes
from loginmod.model.errors import LoginError
from loginmod.model.process import PerProcess

log = logging.getLogger("loginmod")

INTERVAL = 5.0

T = TypeVar("T")


class Sweeper:
    """Runs `work` periodically in a background thread, which each process starts on first use."""

    def __init__(self, work: Callable[[], object], interval: float | None = None) -> None:
        self._work, self._interval = work, interval
        self._thread = PerProcess(self._start_thread)
        self._runner: awaiting.Runner | None = None
        self._is_stopped = False

    def start(self, runner: awaiting.Runner | None = None) -> None:
        # An expired session's async `logout()` belongs on the application's event loop too.
        self._runner = runner or awaiting.runner.get() or self._runner
        self._thread.get()

    def _start_thread(self) -> tuple[threading.Thread, threading.Event]:
        woken = threading.Event()
        thread = threading.Thread(
            target=self._run, args=[woken], name="loginmod-sweeper", daemon=True
        )
        thread.start()
        return thread, woken

    def _run(self, woken: threading.Event) -> None:
        while not (self._is_stopped or woken.wait(self._interval or INTERVAL)):
            awaiting.runner.set(self._runner)
            try:
                self._work()
            except LoginError as error:
                log.info("expired sessions will be ended later: %s", error.reason)
            except BaseException as error:
                # Catch even a module's SystemExit, which would silently end this thread for good.
                crashes.report("ending expired sessions", error)

    def until_stopped(self, keys: Iterable[T]) -> Iterator[T]:
        """Yield the keys of a sweep, so that `stop` waits for one record and not for all."""
        return itertools.takewhile(lambda _: not self._is_stopped, keys)

    def stop(self) -> None:
        self._is_stopped = True
        if started := self._thread.if_made():
            thread, woken = started
            woken.set()
            if thread.is_alive() and thread is not threading.current_thread():
                # The thread may be waiting for the event loop that is making this call.
                thread.join(INTERVAL if self._runner else None)
