"""The thread that ends expired sessions."""

import logging
import os
import threading
from collections.abc import Callable

from loginmod.contracts import awaiting
from loginmod.model import crashes
from loginmod.model.errors import LoginError

log = logging.getLogger("loginmod")

INTERVAL = 5.0


class Sweeper:
    """Runs `work` periodically in a background thread.

    The thread starts on first use, and again in a forked child, which inherits no threads.
    """

    def __init__(self, work: Callable[[], object]) -> None:
        self._work = work
        self._threads: dict[int, threading.Thread] = {}
        self._stopped = threading.Event()
        self._runner: awaiting.Runner | None = None

    def start(self) -> None:
        # An expired session's async `logout()` belongs on the application's event loop too.
        self._runner = awaiting.runner.get() or self._runner
        if (pid := os.getpid()) not in self._threads:
            thread = threading.Thread(target=self._run, name="loginmod-sweeper", daemon=True)
            if self._threads.setdefault(pid, thread) is thread:
                thread.start()

    def _run(self) -> None:
        while not self._stopped.wait(INTERVAL):
            awaiting.runner.set(self._runner)
            try:
                self._work()
            except LoginError as error:
                log.info("expired sessions will be ended later: %s", error.reason)
            except BaseException as error:
                # Even a module's SystemExit, which would end only this thread, and for good.
                crashes.report("ending expired sessions", error)

    def stop(self) -> None:
        self._stopped.set()
        thread = self._threads.get(os.getpid())
        if thread and thread.is_alive() and thread is not threading.current_thread():
            # The thread may be waiting for the event loop that is making this call.
            thread.join(INTERVAL if self._runner else None)
