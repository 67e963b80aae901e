"""The one place that knows about forks.

A forked child inherits its parent's objects, but none of its threads. Its copy of a lock may be
held for ever, and its copy of a connection is still the parent's. So anything of that kind is kept
in a `PerProcess`.

The process id is compared at each use, and no hook resets anything in the child. uWSGI forks in C
and calls no hooks, and gunicorn lets gevent patch the standard library only after they have run.
"""

import os
import threading
from collections.abc import Callable
from typing import Generic, TypeVar, cast

T = TypeVar("T")


class PerProcess(Generic[T]):
    """A value that each process makes for itself when it first needs it."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._values: dict[object, T] = {}
        self._making: dict[object, threading.Lock] = {}
        self._latest: tuple[int, object, T] = 0, None, cast(T, None)

    def get(self) -> T:
        # This runs several times in each request, so it is written out.
        pid, lock_class, value = self._latest
        if pid == os.getpid() and lock_class is threading.Lock:
            return value
        with self._making.setdefault(key := _this_process(), threading.Lock()):
            if key not in self._values:
                self._values[key] = self._make()
            self._latest = *key, self._values[key]
        return self._values[key]

    def if_made(self) -> T | None:
        """Return this process's value, or None if it has not needed one."""
        return self._values.get(_this_process())

    def inherited(self) -> list[T]:
        """Return the values of the processes that this one was forked from."""
        own = _this_process()
        return [value for key, value in list(self._values.items()) if key != own]


def _this_process() -> tuple[int, object]:
    # gevent replaces `threading.Lock`. A lock from before that would block all greenlets at once,
    # so a process that gevent has patched counts as a new one.
    return os.getpid(), threading.Lock


class Lock:
    """Use this instead of `threading.Lock` for a lock that may be made before a fork."""

    def __init__(self) -> None:
        self._lock = PerProcess(lambda: threading.Lock())

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        if is_held := (lock := self._lock.get()).acquire(blocking, timeout):
            self._held = lock
        return is_held

    def release(self, *_: object) -> None:
        self._held.release()

    __enter__, __exit__ = acquire, release


def around_fork(before: Callable[[], object], after: Callable[[], object]) -> None:
    """Call these in the parent at each `os.fork()`. A server that forks in C may call neither."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=after)
