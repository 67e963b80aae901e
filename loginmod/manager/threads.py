"""The manager's async methods, which run the synchronous ones in threads."""

import asyncio
import concurrent.futures
import contextvars
import functools
import os
from collections import defaultdict
from collections.abc import Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

from loginmod.contracts import awaiting
from loginmod.model.process import PerProcess
from loginmod.sessions import cancellation

P = ParamSpec("P")
T = TypeVar("T")

#: More than the password hashes that may wait, and the one for each core that may run.
THREADS = 40 + (os.cpu_count() or 1)


def new_pool(threads: int = THREADS) -> PerProcess[concurrent.futures.Executor]:
    # Using this class imports it, which Python refuses once the main thread has ended. So it must
    # not be named at the top of a file, which another thread may import that late.
    return PerProcess(lambda: concurrent.futures.ThreadPoolExecutor(threads, "loginmod"))


_pools = defaultdict[object, PerProcess[concurrent.futures.Executor]](new_pool)


def _pool_for(method: object, has_handler: bool) -> concurrent.futures.Executor:
    # Each method has its own pool, so that waiting logins do not delay look-ups and logouts. So do
    # logins with a callback handler, which wait for a person. The loop's default pool is not used:
    # an async module may need it, to resolve a host name for example, and would wait for ever if
    # logins had filled it.
    return _pools[method, has_handler].get()


def awaitable(
    method: Callable[P, T], undo: Callable[[Any, T], object] | None = None
) -> Callable[P, Coroutine[Any, Any, T]]:
    """Return an async version of `method` that runs it in a thread.

    If the caller is cancelled and the method still succeeds, `undo` is called with the result. Once
    the method has called `block_cancellation`, the caller gets the result even if it is cancelled.
    """

    @functools.wraps(method)
    async def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        pool = _pool_for(method, keywords.get("callback_handler") is not None)
        context = contextvars.copy_context()
        context.run(awaiting.runner.set, awaiting.on_this_loop())
        context.run(cancellation.caller.set, caller := cancellation.Caller())
        work = pool.submit(context.run, functools.partial(method, *arguments, **keywords))

        def abandon() -> None:
            if undo and work.exception() is None:
                context.run(undo, arguments[0], work.result())

        result = asyncio.wrap_future(work)
        while not result.done():
            try:
                # A logout must finish even if its caller is cancelled.
                await asyncio.shield(result)
            except asyncio.CancelledError:
                if caller.cancel():
                    # This does not rely on the loop, which may be shutting down.
                    if undo:
                        pool.submit(abandon)
                    raise
        return result.result()

    return run
