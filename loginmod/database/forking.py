"""Closing the connections to SQLite files before the process forks.

A child inherits SQLite's notes on which files are locked, but not the locks. While one inherited
connection is open, even new ones take no lock. Another process may then delete the write-ahead log,
and the child's later writes are lost without any error.
"""

import os
import threading
import time
import weakref
from typing import Protocol

#: How long a fork waits for the calls that are running.
MAX_WAIT_SECONDS = 10


class _Pool(Protocol):
    def close(self) -> None:
        """Close the idle connections. The pool opens new ones if it is used again."""


class SqliteFiles:
    """Use a connection only inside `with sqlite_files:`. A fork waits for that block to end."""

    def __init__(self) -> None:
        self._pools: weakref.WeakSet[_Pool] = weakref.WeakSet()
        #: A thread's id for each block that is running.
        self._blocks: list[int] = []
        #: Held during a fork, to keep new blocks from starting.
        self._lock = threading.Lock()
        self._pid = os.getpid()

    def add(self, pool: _Pool) -> None:
        with self._lock:
            self._pools.add(pool)

    def __enter__(self) -> None:
        thread = threading.get_ident()
        if self._pid != os.getpid():
            self._start_child()
        if thread in self._blocks:
            # A fork may be waiting for this thread's outer block, so do not wait for the fork.
            self._blocks.append(thread)
            return
        with self._lock:
            self._blocks.append(thread)

    def __exit__(self, *_: object) -> None:
        self._blocks.remove(threading.get_ident())

    def _start_child(self) -> None:
        with self._lock:
            if self._pid == os.getpid():
                return
            if self._blocks:
                raise OSError("this process was forked while an SQLite file was in use")
            # A server that forks in C, such as uWSGI, does not call `before_fork`.
            self._close_pools()
            self._pid = os.getpid()

    def before_fork(self) -> None:
        self._lock.acquire()
        deadline = time.monotonic() + MAX_WAIT_SECONDS
        while self._blocks and time.monotonic() < deadline:
            time.sleep(0.001)
        if not self._blocks:
            self._close_pools()

    def after_fork_in_parent(self) -> None:
        self._lock.release()

    def after_fork_in_child(self) -> None:
        # A server that forks in C may call only this hook, so the lock need not be held.
        self._lock = threading.Lock()

    def _close_pools(self) -> None:
        for pool in self._pools:
            pool.close()


# SQLite's notes belong to the process, so all configurations share this.
sqlite_files = SqliteFiles()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=sqlite_files.before_fork,
        after_in_parent=sqlite_files.after_fork_in_parent,
        after_in_child=sqlite_files.after_fork_in_child,
    )
