"""A bound on the password hashes that a process computes at once.

A hash is slow on purpose, and anybody who can reach the login page can ask for one. Without a
bound, a burst of guesses would take all the memory, and leave no core for other requests.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

import attrs

from loginmod.model.errors import DirectoryUnavailableError
from loginmod.model.process import Lock, PerProcess
from loginmod.model.threads import blocking, uses_gevent

T = TypeVar("T")

#: The default limit on waiting hashes. With those that run, it stays below the number of threads
#: that run logins under ASGI, so that a thread is always free to refuse the next one.
MAX_WAITING = 32
#: Less than the 30 s for which lockout counts an attempt as running.
MAX_WAIT_SECONDS = 20
#: Four of loginmod's own hashes take 256 MiB, and have the threads to keep 16 cores busy.
MAX_MEMORY_HARD = 4

_MEMORY_HARD = ("argon2", "scrypt", "django_scrypt", "werkzeug_scrypt", "yescrypt")
#: These take microseconds, as do the bare digests, whose names have a hyphen.
_INSTANT = ("plain", "jetty_obfuscated", "named_digest")


#: At each change, these get the numbers of hashes that run and wait, and True if one was refused.
observers: list[Callable[[int, int, bool], None]] = []


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@attrs.frozen(eq=False)
class _Hash:
    is_memory_hard: bool
    may_start: threading.Event = attrs.Factory(threading.Event)


class HashQueue:
    """Lets a limited number of threads hash at once. The others wait in the order they came."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: list[_Hash] = []
        self._waiting: deque[_Hash] = deque()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @contextlib.contextmanager
    def turn(self, max_waiting: int | None, *, is_memory_hard: bool) -> Iterator[None]:
        """Wait for a turn. Raise `DirectoryUnavailableError` if `max_waiting` are waiting already.

        With None, go to the front and never give up. That is for work that must not stop half
        done, such as storing a new password.
        """
        own = _Hash(is_memory_hard)
        try:
            self._join(own, max_waiting)
            if not own.may_start.wait(None if max_waiting is None else MAX_WAIT_SECONDS):
                raise DirectoryUnavailableError(
                    f"too busy: a password waited {MAX_WAIT_SECONDS} s for its turn to be hashed"
                )
            yield
        finally:
            self._leave(own)

    def _join(self, own: _Hash, max_waiting: int | None) -> None:
        with self._lock:
            if self._has_room_for(own):
                self._start(own)
            elif max_waiting is None:
                self._waiting.appendleft(own)
            elif len(self._waiting) < max_waiting:
                self._waiting.append(own)
            else:
                raise DirectoryUnavailableError(
                    f"too busy: {len(self._waiting)} passwords are waiting to be hashed, "
                    f"and max_waiting_hashes is {max_waiting}"
                )
            self._tell_observers(has_refused=False)

    def _leave(self, own: _Hash) -> None:
        with self._lock:
            if own in self._waiting:
                self._waiting.remove(own)
            elif own in self._running:
                self._running.remove(own)
                # Start a waiting hash now, so that a later one cannot take its place.
                if first := next(filter(self._has_room_for, self._waiting), None):
                    self._waiting.remove(first)
                    self._start(first)
            self._tell_observers(has_refused=not own.may_start.is_set())

    def _tell_observers(self, *, has_refused: bool) -> None:
        for observer in observers:
            observer(len(self._running), len(self._waiting), has_refused)

    def _has_room_for(self, new: _Hash) -> bool:
        memory_hard = sum(each.is_memory_hard for each in (new, *self._running))
        return len(self._running) < cores() and memory_hard <= MAX_MEMORY_HARD

    def _start(self, new: _Hash) -> None:
        self._running.append(new)
        new.may_start.set()


# Cores and memory belong to the process, so all directories and configurations share this.
_queue = PerProcess(HashQueue)
_loading, _loaded_schemes = Lock(), set[str]()


def turn(scheme: str, max_waiting: int | None) -> contextlib.AbstractContextManager[None]:
    """Return a context in which one slow hash may be computed. See `HashQueue.turn`."""
    return _queue.get().turn(max_waiting, is_memory_hard=scheme in _MEMORY_HARD)


def run(scheme: str, max_waiting: int | None, compute: Callable[[], T]) -> T:
    """Compute one hash of this scheme, in its turn if the scheme is slow."""
    if scheme in _INSTANT or "-" in scheme:
        return compute()
    with turn(scheme, max_waiting):
        if uses_gevent() and scheme not in _loaded_schemes:
            # passlib loads a scheme under a lock. If that is one of gevent's, two of the system's
            # threads that meet at it may wait for ever.
            with _loading:
                if scheme not in _loaded_schemes:
                    result = blocking(compute)
                    _loaded_schemes.add(scheme)
                    return result
        return blocking(compute)


def waiting() -> int:
    return _queue.get().waiting
