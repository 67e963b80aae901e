"""A bound on the password hashes that a process computes at once.

A hash is slow on purpose, and anybody who can reach the login page can ask for one. Without a
bound, a burst of guesses would take all the memory, and leave no core for other requests.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator

from loginmod.core.errors import DirectoryUnavailableError

#: The default limit on waiting hashes. With those that run, it stays below the 40 threads that run
#: logins under ASGI, so that a thread is always free to refuse the next one.
MAX_WAITING = 32
#: Less than the 30 s for which lockout counts an attempt as running.
MAX_WAIT_SECONDS = 20
#: Four of loginmod's own hashes take 256 MiB, and have the threads to keep 16 cores busy.
MAX_MEMORY_HARD = 4

_MEMORY_HARD = ("argon2", "scrypt", "django_scrypt", "werkzeug_scrypt", "yescrypt")
#: These take microseconds, as do the bare digests, whose names have a hyphen.
_INSTANT = ("plain", "jetty_obfuscated", "django_salted_md5", "django_salted_sha1")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class HashQueue:
    """Lets a limited number of threads hash at once. The others wait in the order they came."""

    def __init__(self, places: Callable[[], int]) -> None:
        self._places = places
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._waiting: deque[threading.Event] = deque()

    @contextlib.contextmanager
    def turn(self, max_waiting: int | None) -> Iterator[None]:
        """Wait for a turn. Raise `DirectoryUnavailableError` if `max_waiting` are waiting already.

        With None, go to the front and never give up. That is for work that must not stop half
        done, such as storing a new password.
        """
        called = threading.Event()
        try:
            self._join(called, max_waiting)
            if not called.wait(None if max_waiting is None else MAX_WAIT_SECONDS):
                raise DirectoryUnavailableError(
                    f"too busy: a password waited {MAX_WAIT_SECONDS} s for its turn to be hashed"
                )
            yield
        finally:
            self._leave(called)

    def _join(self, called: threading.Event, max_waiting: int | None) -> None:
        with self._lock:
            if self._running < self._places():
                self._running += 1
                called.set()
            elif max_waiting is None:
                self._waiting.appendleft(called)
            elif len(self._waiting) < max_waiting:
                self._waiting.append(called)
            else:
                raise DirectoryUnavailableError(
                    f"too busy: {len(self._waiting)} passwords are waiting to be hashed, "
                    f"and max_waiting_hashes is {max_waiting}"
                )

    def _leave(self, called: threading.Event) -> None:
        with self._lock:
            if called in self._waiting:
                self._waiting.remove(called)
            elif called.is_set() and self._waiting:
                # Hand the place over, so that no newcomer can take it first.
                self._waiting.popleft().set()
            elif called.is_set():
                self._running -= 1


# Cores and memory belong to the process, so all directories and configurations share these.
_slow = HashQueue(cores)
_memory_hard = HashQueue(lambda: min(cores(), MAX_MEMORY_HARD))

if hasattr(os, "register_at_fork"):
    # The threads that held places do not exist in a child process.
    os.register_at_fork(after_in_child=_slow.reset)
    os.register_at_fork(after_in_child=_memory_hard.reset)


def turn(scheme: str, max_waiting: int | None) -> contextlib.AbstractContextManager[None]:
    """Return a context in which one hash of this scheme may be computed. See `HashQueue.turn`."""
    if scheme in _INSTANT or "-" in scheme:
        return contextlib.nullcontext()
    return (_memory_hard if scheme in _MEMORY_HARD else _slow).turn(max_waiting)
