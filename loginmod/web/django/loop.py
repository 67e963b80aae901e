"""Running async modules on Django's event loop."""

import contextlib
import os
from collections.abc import Coroutine, Iterator
from typing import Any

from asgiref.sync import SyncToAsync, async_to_sync

from loginmod.contracts import awaiting


@contextlib.contextmanager
def using_djangos_loop(request: Any = None, *, is_async: bool = False) -> Iterator[None]:
    """Under ASGI, send async modules to the server's loop. Under WSGI, use loginmod's."""
    is_async = is_async or hasattr(request, "scope")
    # A caller further out, such as `aauthenticate`, may have chosen the loop already.
    run = _run if is_async else awaiting.runner.get() or _run_in_background
    token = awaiting.runner.set(run)
    try:
        yield
    finally:
        awaiting.runner.reset(token)


def _run(coroutine: Coroutine[Any, Any, Any]) -> Any:
    # The async ORM runs its queries in the thread that waits here. Only asgiref's own bridge
    # lets the thread do that, so any other would wait for ever.
    async def finish() -> Any:
        return await coroutine

    return async_to_sync(finish)()


def _run_in_background(coroutine: Coroutine[Any, Any, Any]) -> Any:
    # The ORM needs asgiref's bridge in order to use this thread's connection and transaction.
    # Unless told of a loop, the bridge makes a new one each time, and a module could keep no
    # connection of its own from one phase to the next. This is how `sync_to_async` tells it.
    state = vars(SyncToAsync.threadlocal)
    earlier = dict(state)
    state.update(main_event_loop=awaiting.background_loop(), main_event_loop_pid=os.getpid())
    try:
        return _run(coroutine)
    finally:
        state.clear()
        state.update(earlier)
