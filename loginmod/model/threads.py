"""Running work in another thread, with or without gevent.

Under gevent, a `threading.Thread` is a greenlet. All greenlets share one thread of the system, so a
long call into C stops every request.
"""

import contextvars
import importlib
import sys
from collections.abc import Callable
from typing import Generic, TypeVar

from loginmod.model.process import PerProcess

T = TypeVar("T")


class Job(Generic[T]):
    """One call, made with the context variables of the thread that created the job."""

    _result: T
    _error: BaseException | None = None

    def __init__(self, work: Callable[[], T]) -> None:
        self._work, self._context = work, contextvars.copy_context()

    def run(self) -> None:
        try:
            self._result = self._context.run(self._work)
        except BaseException as error:
            self._error = error

    def result(self) -> T:
        """Return or raise what the finished call did."""
        if self._error is not None:
            raise self._error
        return self._result


def uses_gevent() -> bool:
    monkey = sys.modules.get("gevent.monkey")
    return bool(monkey and monkey.is_module_patched("socket"))


# The hub's own pool has only ten threads, and resolves host names too. These start only when
# needed.
_system_threads = PerProcess(lambda: importlib.import_module("gevent.threadpool").ThreadPool(256))


def blocking(work: Callable[[], T]) -> T:
    """Call a function that computes or waits in C, and let other greenlets run meanwhile.

    It must not wait for a lock. gevent's locks can lose a wake-up between the threads of a pool.
    """
    if not uses_gevent():
        return work()
    # The job catches any exception, because gevent's pool would print it.
    job = Job(work)
    _system_threads.get().apply(job.run)
    return job.result()
