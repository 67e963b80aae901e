"""Sharing SQLite files between threads and across forks."""

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from typing import Protocol, TypeVar

from loginmod.model.process import PerProcess, around_fork

T = TypeVar("T")

#: How long a fork waits for the calls that are running.
MAX_FORK_WAIT = 10
#: How many time-outs a call waits through while other writers are getting their work done.
MAX_TIMEOUTS = 4


class _Pool(Protocol):
    def close(self) -> None:
        """Close the idle connections. The pool opens new ones if it is used again."""


class _ProcessState:
    def __init__(self) -> None:
        #: A thread's id for each block that is running.
        self.blocks: list[int] = []
        #: Held during a fork, to keep new blocks from starting.
        self.lock = threading.Lock()
        self.forking_thread: int | None = None
        self.writing: dict[str, threading.RLock] = {}


class SqliteFiles:
    """Use a connection only inside `with sqlite_files:`. A fork waits for that block to end.

    A child inherits SQLite's list of the files that it has locked, but not the locks. While one
    inherited connection is open, even new ones take no lock. Another process may then delete the
    write-ahead log, and the child's later writes are lost without any error. So all connections
    are closed before a fork or, failing that, before the child's first call.
    """

    def __init__(self) -> None:
        self._pools: weakref.WeakValueDictionary[int, _Pool] = weakref.WeakValueDictionary()
        self._state = PerProcess(self._start_process)

    def _start_process(self) -> _ProcessState:
        if any(parent.blocks for parent in self._state.inherited()):
            raise OSError("this process was forked while an SQLite file was in use")
        self._close_pools()
        return _ProcessState()

    def add(self, pool: _Pool) -> None:
        self._pools[id(pool)] = pool

    def __enter__(self) -> None:
        state, thread = self._state.get(), threading.get_ident()
        if thread in state.blocks:
            # A fork may be waiting for this thread's outer block, so do not wait for the fork.
            state.blocks.append(thread)
            return
        with state.lock:
            state.blocks.append(thread)

    def __exit__(self, *_: object) -> None:
        # If the process forked inside the block, the child has no list of blocks yet.
        if state := self._state.if_made():
            state.blocks.remove(threading.get_ident())

    def before_fork(self) -> None:
        if state := self._state.if_made():
            state.lock.acquire()
            state.forking_thread = threading.get_ident()
            deadline = time.monotonic() + MAX_FORK_WAIT
            while state.blocks and time.monotonic() < deadline:
                time.sleep(0.001)
            if not state.blocks:
                self._close_pools()

    def after_fork(self) -> None:
        if (state := self._state.if_made()) and state.forking_thread == threading.get_ident():
            state.forking_thread = None
            state.lock.release()

    def _close_pools(self) -> None:
        # This is a copy, so another thread may add a pool meanwhile.
        for reference in self._pools.valuerefs():
            if pool := reference():
                pool.close()

    def write(self, file: str, timeout: float, work: Callable[[], T]) -> T:
        """Call `work` when no other thread is writing to the file.

        SQLite lets waiting writers sleep and try again, so an unlucky one never gets its turn.
        """
        locks = self._state.get().writing
        lock = locks.get(file) or locks.setdefault(file, threading.RLock())

        def with_write_lock() -> T:
            if not lock.acquire(timeout=timeout):
                raise _WriteLockError(f"other writes took over {timeout:g} s")
            try:
                return work()
            finally:
                lock.release()

        return retry_while_busy(file, with_write_lock)


class _WriteLockError(TimeoutError):
    pass


def retry_while_busy(file: str, work: Callable[[], T]) -> T:
    """Call `work`, and retry after a time-out if other writers have made progress meanwhile."""
    for _ in range(MAX_TIMEOUTS - 1):
        began = time.time()
        try:
            return work()
        except Exception as error:
            if not (_is_locked(error) and _last_write(file) > began):
                raise
    return work()


def _is_locked(error: Exception) -> bool:
    code = getattr(getattr(error, "orig", error), "sqlite_errorcode", 0)
    return isinstance(error, _WriteLockError) or code & 0xFF == sqlite3.SQLITE_BUSY


def _last_write(file: str) -> float:
    paths = (path for path in (file, f"{file}-wal") if os.path.exists(path))
    return max(map(os.path.getmtime, paths), default=0)


# SQLite's locks belong to the process, so all configurations share this.
sqlite_files = SqliteFiles()
around_fork(sqlite_files.before_fork, sqlite_files.after_fork)
