"""Ending an ASGI application's WebSocket or streamed response when its session ends."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from loginmod.web.filter import streams

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]

#: The WebSocket close code for "policy violation".
CLOSE_CODE = 1008
#: Seconds that the application gets to notice the end, before it is cancelled.
GRACE = 2


class Watch:
    """Stands between the application and the server, and acts as if the client had left."""

    ended = False
    _watcher: "asyncio.Task[None] | None" = None
    _monitor: streams.SessionMonitor | None = None
    _is_socket = _has_cancelled = False

    def __init__(self, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self._application = asyncio.current_task()

    def start(
        self,
        monitor: streams.SessionMonitor,
        may_continue: Callable[[], Awaitable[bool]],
        *,
        is_socket: bool,
    ) -> None:
        """Begin checking, unless that has begun. `may_continue` calls the monitor in a thread."""
        if self._monitor is None:
            self._monitor, self._is_socket = monitor, is_socket
            self._watcher = asyncio.create_task(self._watch(may_continue))

    def stop(self) -> None:
        if self._watcher:
            self._watcher.cancel()

    def has_caused(self, error: BaseException) -> bool:
        """True if the application raised this only because its connection was ended."""
        if not isinstance(error, asyncio.CancelledError):
            return self.ended and isinstance(error, Exception)
        task = self._application
        return self._has_cancelled and task is not None and task.uncancel() == 0

    async def receive(self) -> Message:
        message = {} if self.ended else await self._receive()
        if self.ended and self._is_socket:
            return {"type": "websocket.disconnect", "code": CLOSE_CODE}
        if self.ended:
            return {"type": "http.disconnect"}
        if self._monitor and message["type"] == "websocket.receive":
            self._monitor.in_use = True
        return message

    async def send(self, message: Message) -> None:
        if self.ended:
            # This is how an ASGI server tells an application that the client has gone.
            raise ConnectionResetError("the session has ended")
        kind = message["type"]
        is_last = kind.endswith("http.response.body") and not message.get("more_body")
        if is_last or kind == "websocket.close":
            # Let the application finish any work that it does after its response.
            self.stop()
        await self._send(message)

    async def _watch(self, may_continue: Callable[[], Awaitable[bool]]) -> None:
        await asyncio.sleep(streams.INTERVAL)
        while await may_continue():
            await asyncio.sleep(streams.INTERVAL)
        self.ended = True
        closing = {"type": "websocket.close", "code": CLOSE_CODE}
        # The client may have left already, or may have stopped reading.
        with contextlib.suppress(Exception):
            async with asyncio.timeout(GRACE):
                await self._send(closing if self._is_socket else {"type": "http.response.body"})
        await asyncio.sleep(GRACE)
        if self._application:
            self._has_cancelled = True
            self._application.cancel()
