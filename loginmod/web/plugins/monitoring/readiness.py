"""Whether the store and the directories answer, found out cheaply however often it is asked."""

import functools
import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Literal

from loginmod.contracts.directory import PROBE, Directory, HasServers
from loginmod.contracts.store import Record, Store
from loginmod.model import crashes
from loginmod.model.errors import DirectoryUnavailableError, LoginError
from loginmod.model.process import PerProcess
from loginmod.model.text import printable

log = logging.getLogger("loginmod")

#: Seconds for which a probe's result is used again.
KEPT_SECONDS = 1
#: Seconds after which a back end that has not answered a probe counts as unavailable.
MAX_WAIT = 2
#: Seconds for which a request waits for the probe of a back end that was unavailable last time.
MAX_WAIT_WHILE_DOWN = 0.25
#: Seconds after which a probe that has not ended is replaced.
HUNG_SECONDS = 60

State = Literal["ok", "unavailable", "untested"]


class _Probe:
    """Tests one back end, in a thread of its own."""

    def __init__(self, name: str, test: Callable[[], bool]) -> None:
        self._name, self._test, self._lock = name, test, threading.Lock()
        self._thread: threading.Thread | None = None
        self._state: State = "untested"
        #: The monotonic times until which the running test is waited for, and no other starts.
        self._deadline = self._next_start = -math.inf

    def start(self) -> None:
        with self._lock:
            if (now := time.monotonic()) >= self._next_start:
                is_down = self._state == "unavailable"
                self._deadline = now + (MAX_WAIT_WHILE_DOWN if is_down else MAX_WAIT)
                self._next_start = now + HUNG_SECONDS
                self._thread = threading.Thread(target=self._run, name="loginmod-probe")
                self._thread.daemon = True
                self._thread.start()

    def state(self) -> State:
        with self._lock:
            thread, deadline = self._thread, self._deadline
        if thread:
            thread.join(max(deadline - time.monotonic(), 0))
        with self._lock:
            if self._thread and time.monotonic() >= self._deadline:
                self._note_failure(f"no answer within {MAX_WAIT} s")
            return self._state

    def _run(self) -> None:
        began, is_tested, reason = time.monotonic(), False, None
        try:
            is_tested = self._test()
        except LoginError as error:
            reason = error.reason
        except BaseException as error:
            reason = crashes.safe_message(error, ())
        if reason is None and time.monotonic() - began > MAX_WAIT:
            reason = f"no answer within {MAX_WAIT} s"
        with self._lock:
            if self._thread is not threading.current_thread():
                return
            self._thread, self._next_start = None, time.monotonic() + KEPT_SECONDS
            if reason is None:
                self._state = "ok" if is_tested else "untested"
            else:
                self._note_failure(reason)

    def _note_failure(self, reason: str) -> None:
        if self._state != "unavailable":
            log.warning("%s is not ready: %s", self._name, printable(reason))
        self._state = "unavailable"


class Readiness:
    def __init__(self, store: Store, directories: Mapping[str, Directory]) -> None:
        tests = {("store", "store"): functools.partial(_test_store, store)}
        for name, directory in directories.items():
            tests["directory", name] = functools.partial(_test_directory, directory)
        self._probes = PerProcess(
            lambda: {key: _Probe(_described(*key), test) for key, test in tests.items()}
        )

    def states(self, *, only_store: bool = False) -> dict[tuple[str, str], State]:
        """Return each back end's state, by its kind and its name."""
        probes = {k: p for k, p in self._probes.get().items() if k[0] == "store" or not only_store}
        for probe in probes.values():
            probe.start()
        return {key: probe.state() for key, probe in probes.items()}


def _described(kind: str, name: str) -> str:
    return "the store" if kind == "store" else f"directory {name!r}"


def _test_store(store: Store) -> bool:
    # A read would also succeed on a replica, or on a server that is full.
    store.put("health", "ready", Record({}, time.time() + 60))
    return True


def _test_directory(directory: Directory) -> bool:
    """Raise if the directory is unavailable. Return False if there is no way to tell."""
    if directory.can_look_up():
        # This uses the connections that logins use, and needs only one replica.
        try:
            directory.lookup(PROBE)
        except NotImplementedError:
            return False
        except DirectoryUnavailableError:
            raise
        except LoginError:
            # Refusing the name is an answer.
            pass
        return True
    if isinstance(directory, HasServers):
        directory.ping()
        return True
    return False
