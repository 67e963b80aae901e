"""Running work in another thread, with or without gevent.

Under gevent, a `threading.Thread` is a greenlet. All greenlets share one thread of the system, so a
long call into C stops every request, and one greenlet's asyncio loop seems to run in all of them.
"""

import _thread
import contextvars
import sys
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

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

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def result(self) -> T:
        """Return or raise what the finished call did."""
        if self._error is not None:
            raise self._error
        return self._result


def _gevent() -> Any:
    """Return the package if it has patched this process, or else None."""
    monkey = sys.modules.get("gevent.monkey")
    return sys.modules["gevent"] if monkey and monkey.is_module_patched("socket") else None


def uses_gevent() -> bool:
    return _gevent() is not None


def blocking(work: Callable[[], T]) -> T:
    """Call a function that computes or waits in C, and let other greenlets run meanwhile.

    It must not wait for a lock. gevent's locks can lose a wake-up between the threads of its pool.
    """
    if (gevent := _gevent()) is None:
        return work()
    # The job keeps any exception from gevent's pool, which would print it.
    job = Job(work)
    gevent.get_hub().threadpool.apply(job.run)
    return job.result()


def start_system_thread(work: Callable[[], object], name: str) -> None:
    """Start a daemon thread that is not a greenlet."""
    if gevent := _gevent():
        gevent.monkey.get_original(_thread.__name__, "start_new_thread")(work, ())
    else:
        threading.Thread(target=work, name=name, daemon=True).start()
