"""Running a module's `async def` methods from the engine, which is synchronous.

The engine's thread waits while the coroutine runs on an event loop. That is the application's loop
if the login came from one, and otherwise a loop that loginmod keeps in a background thread.
"""

import asyncio
import concurrent.futures
import contextvars
import functools
import importlib
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, NamedTuple

from loginmod.model.errors import DirectoryUnavailableError
from loginmod.model.process import PerProcess
from loginmod.model.threads import uses_gevent

#: Seconds after which an async method is cancelled.
TIME_LIMIT = 300

#: Runs a coroutine on some event loop, and returns its result when it has finished.
Runner = Callable[[Coroutine[Any, Any, Any]], Any]

#: How to reach the application's event loop. Code that leaves the loop for a thread sets this.
runner: contextvars.ContextVar[Runner | None] = contextvars.ContextVar(
    "loginmod.runner", default=None
)


class _TaskResult(NamedTuple):
    result: Any = None
    error: BaseException | None = None
    #: True if the task was cancelled from outside, as when its loop shuts down.
    was_cancelled: bool = False


def result_of(awaitable: Awaitable[object]) -> Any:
    """Wait for what an async method returned, and return its result or raise its error."""
    # A loop in this very thread cannot run anything while the thread waits.
    run = None if loop_of_this_thread() else runner.get()
    outcome: _TaskResult = (run or _in_background)(_capturing(awaitable))
    if outcome.was_cancelled:
        # The loop may close at any moment, so this login's abort must run on another.
        runner.set(None)
    if outcome.error is not None:
        raise outcome.error
    return outcome.result


def on_this_loop() -> Runner:
    """Return a runner for the running event loop, which another thread can call."""
    return functools.partial(_on_application_loop, asyncio.get_running_loop())


async def _capturing(awaitable: Awaitable[object]) -> _TaskResult:
    # Return every exception, because asyncio would let a module's SystemExit stop the loop.
    timeout = asyncio.timeout(TIME_LIMIT)
    try:
        async with timeout:
            return _TaskResult(await awaitable)
    except asyncio.CancelledError:
        task = asyncio.current_task()
        return _TaskResult(error=_loop_stopped(), was_cancelled=bool(task and task.cancelling()))
    except BaseException as error:
        if isinstance(error, TimeoutError) and timeout.expired():
            error.args = (f"it ran past the limit of {TIME_LIMIT} seconds",)
        return _TaskResult(error=error)


def _on_application_loop(
    loop: asyncio.AbstractEventLoop, coroutine: Coroutine[Any, Any, Any]
) -> Any:
    # A login must still be able to abort after the application has shut its loop down.
    return _wait_on(loop, coroutine) if loop.is_running() else _in_background(coroutine)


def _in_background(coroutine: Coroutine[Any, Any, Any]) -> Any:
    loop = background_loop()
    if loop is not loop_of_this_thread():
        return _wait_on(loop, coroutine)
    # An async module is itself running a login, without leaving the loop.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        run_nested = functools.partial(asyncio.run, coroutine)
        return pool.submit(contextvars.copy_context().run, run_nested).result()


def _wait_on(loop: asyncio.AbstractEventLoop, coroutine: Coroutine[Any, Any, Any]) -> Any:
    # The task gets a copy of this thread's context variables, and so the running login.
    future = asyncio.run_coroutine_threadsafe(coroutine, loop)
    deadline = time.monotonic() + TIME_LIMIT + 1
    try:
        while not concurrent.futures.wait([future], timeout=1).done:
            if future.cancelled() or not loop.is_running() or time.monotonic() > deadline:
                raise _loop_stopped()
        if future.cancelled():
            raise _loop_stopped()
        return future.result()
    finally:
        future.cancel()


def _start_loop() -> asyncio.AbstractEventLoop:
    # Another kind of loop, such as uvloop's, would not let other greenlets run.
    loop = asyncio.SelectorEventLoop() if uses_gevent() else asyncio.new_event_loop()
    run = functools.partial(_run_in_greenlet, loop) if uses_gevent() else loop.run_forever
    loop.call_soon((running := threading.Event()).set)
    threading.Thread(target=run, name="loginmod-async", daemon=True).start()
    running.wait()
    return loop


def _run_in_greenlet(loop: asyncio.AbstractEventLoop) -> None:
    """Run the loop, and hide it from the other greenlets.

    asyncio stores the running loop, and the hooks that close async generators, per system thread.
    So every greenlet would seem to be inside this loop, and an application's own loop would close a
    module's generators. Running the loop in a real thread would not work either, because it could
    not use the connections in gevent's pools.
    """
    greenlet = importlib.import_module("greenlet")
    own, hidden = greenlet.getcurrent(), _exchange_state((None, (None, None)))

    def at_switch(event: str, origin_and_target: tuple[object, object]) -> None:
        nonlocal hidden
        origin, target = origin_and_target
        if (origin is own) != (target is own):
            hidden = _exchange_state(hidden)
        if earlier_tracer:
            earlier_tracer(event, origin_and_target)

    earlier_tracer = greenlet.settrace(at_switch)
    loop.run_forever()


def _exchange_state(new: Any) -> Any:
    """Set this thread's running loop and its hooks, and return the old ones."""
    old = loop_of_this_thread(), sys.get_asyncgen_hooks()
    asyncio._set_running_loop(new[0])  # noqa: SLF001 (asyncio exports this)
    sys.set_asyncgen_hooks(*new[1])
    return old


#: Returns this process's loop. All phases share it, so they can share connections.
background_loop = PerProcess(_start_loop).get


def loop_of_this_thread() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def _loop_stopped() -> DirectoryUnavailableError:
    return DirectoryUnavailableError("an async method was cancelled, or its event loop stopped")
