"""The filter for ASGI, on asyncio."""

import asyncio
import contextvars
import functools
import os
import sys
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import Executor
from typing import TypeVar
from urllib.parse import quote

from loginmod.contracts import awaiting
from loginmod.directories.hashes.queue import MAX_WAITING
from loginmod.manager.serving import waiting_limits, warn_if_unshared
from loginmod.manager.threads import THREADS, new_pool
from loginmod.model.process import PerProcess
from loginmod.sessions.current import Holder, current
from loginmod.web import asgi_user, openapi
from loginmod.web.asgi_watch import CLOSE_CODE, Message, Receive, Send, Watch
from loginmod.web.filter import chain, streams
from loginmod.web.filter.built_in import BuiltInPlugin
from loginmod.web.filter.current import SESSION_KEY, VISIT_KEY
from loginmod.web.filter.site import Sites, site_of
from loginmod.web.filter.site_visit import REMEMBER_COOKIE, SiteVisit
from loginmod.web.http.messages import Headers, Response, ServerRequest

T = TypeVar("T")


class ASGIMiddleware:
    """ASGI middleware that puts the web filter in front of an application.

    `security` is what `loginmod.load()` returns. The middleware sets
    `scope["loginmod.session"]`, Starlette's `request.user` and `request.auth`, and the current
    session for the application.
    """

    def __init__(self, app: Callable[..., Awaitable[None]], security: Sites) -> None:
        self.app, self._site = app, site_of(security)
        # Separate thread pools, so that logins waiting for a slow directory do not delay users
        # who are already signed in. Those users start logins only at the filter's own pages, which
        # therefore get a pool too.
        # Each has more threads than there may be waiting logins, so that one is free to refuse.
        threads = THREADS + max([MAX_WAITING, *waiting_limits(self._site.realm)]) - MAX_WAITING
        self._logins, self._own_pages = new_pool(threads), new_pool(threads)
        self._visitors = new_pool(threads)
        self._look_ups, self._rechecks = new_pool(), new_pool()
        self._is_described = False
        openapi.describe(app, self._site)

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if not self._is_described:
            # After `add_middleware`, only the scope leads to the FastAPI application.
            self._is_described = True
            openapi.describe(scope.get("app"), self._site)
            if _may_be_one_of_several_workers():
                warn_if_unshared(self._site.realm, is_certain=False)
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        # Set for the whole request, since the application may log in or out from a thread too.
        token = awaiting.runner.set(awaiting.on_this_loop())
        try:
            await self._filter(scope, receive, send)
        finally:
            awaiting.runner.reset(token)

    async def _filter(self, scope: Message, receive: Receive, send: Send) -> None:
        site, is_http = self._site, scope["type"] == "http"
        # FastAPI adds its own root_path to the scope only after this middleware has run.
        request = _read_request(scope, getattr(self.app, "root_path", ""))
        visit = SiteVisit(site, request, takes_cookies=is_http)
        if site.realm.store.shared:
            allowed = await _in_thread(self._look_ups, chain.admit, visit)
        else:
            allowed = chain.admit(visit)

        if not allowed:
            if request.method == "POST" and (owner := site.owner(request)):
                request.body = await _read_body(receive, owner.max_body)
            if not is_http and await self._run(visit):
                await receive()
                return await send({"type": "websocket.close", "code": CLOSE_CODE})
            if is_http and (response := await self._run(visit)):
                return await _send(visit, response, send)

        # Copy the scope, as ASGI asks, so that nothing leaks to the layers outside this one.
        user = asgi_user.entries(visit.session)
        scope = {**user, **scope, SESSION_KEY: visit.session, VISIT_KEY: visit}
        visit.holder = Holder(visit.session)
        token = current.set(visit.holder)
        try:
            if visit.signed_in:
                await self._call_watched(visit, scope, Watch(receive, send))
            else:
                await self._call_application(visit, scope, receive, send)
        finally:
            current.reset(token)

    async def _call_watched(self, visit: SiteVisit, scope: Message, watch: Watch) -> None:
        """Call the application, and end its WebSocket or endless response with the session."""
        is_socket = scope["type"] == "websocket"

        def start_watching() -> None:
            monitor = streams.SessionMonitor(visit)
            may_continue = functools.partial(_in_thread, self._rechecks, monitor.may_continue)
            watch.start(monitor, may_continue, is_socket=is_socket)

        async def send(message: Message) -> None:
            is_start = message["type"] == "http.response.start"
            if is_start and streams.may_be_endless(_decoded(message.get("headers", ()))):
                start_watching()
            await watch.send(message)

        if is_socket:
            start_watching()
        try:
            await self._call_application(visit, scope, watch.receive, send)
        except BaseException as error:
            if not watch.has_caused(error):
                raise
        finally:
            watch.stop()

    async def _run(self, visit: SiteVisit) -> Response | None:
        return await _in_thread(self._pool_for(visit), chain.run, visit)

    def _pool_for(self, visit: SiteVisit) -> PerProcess[Executor]:
        owner = self._site.owner(visit.request)
        if isinstance(owner, BuiltInPlugin) and owner.is_for_operators:
            return self._rechecks
        if visit.signed_in:
            return self._own_pages if owner else self._rechecks
        # Public pages and the login form must not queue behind logins either.
        may_log_in = visit.request.header("authorization") or visit.cookies.get(REMEMBER_COOKIE)
        is_page = not owner or (visit.request.method == "GET" and hasattr(owner, "form_path"))
        return self._visitors if is_page and not may_log_in else self._logins

    async def _call_application(
        self, visit: SiteVisit, scope: Message, receive: Receive, send: Send
    ) -> None:
        """Call the application, and add the filter's cookies to its response.

        A 401 response without a challenge is replaced by a login prompt.
        """
        started = replaced = False

        async def relay(message: Message) -> None:
            nonlocal started, replaced
            if message["type"] == "http.response.start":
                started, headers = True, _decoded(message.get("headers", ()))
                if message["status"] == 401:
                    response = await _in_thread(
                        self._pool_for(visit), chain.prompt_for_application, visit, headers
                    )
                    if response:
                        replaced = True
                        await _send(visit, response, send)
                elif message["status"] == 403 and visit.replaces_403:
                    replaced = True
                    await _send(visit, visit.message(403), send)
                message = {**message, "headers": _encoded(visit.complete(headers))}
            if not replaced:
                await send(message)

        try:
            await self.app(scope, receive, relay)
        except Exception:
            # Send the error page from here. The server's own would lack the Set-Cookie header, so
            # the browser would lose a token that has just been rotated.
            if not started and visit.takes_cookies and visit.signed_in and visit.cookies.changes:
                await _send(visit, visit.message(500), send)
            raise


def _may_be_one_of_several_workers() -> bool:
    """ASGI does not say. uvicorn uses `multiprocessing` for its workers, and for reloading."""
    starter = sys.modules.get("multiprocessing")
    is_uvicorns = starter and starter.parent_process() and "--reload" not in sys.argv
    return bool(is_uvicorns) or os.environ.get("SERVER_SOFTWARE", "").startswith("gunicorn")


async def _in_thread(
    pool: PerProcess[Executor], function: Callable[..., T], *arguments: object
) -> T:
    run = contextvars.copy_context().run
    return await asyncio.get_running_loop().run_in_executor(pool.get(), run, function, *arguments)


def _read_request(scope: Message, own_root: object) -> ServerRequest:
    headers: dict[str, str] = {}
    for name, value in _decoded(scope.get("headers", ())):
        key = name.lower()
        # HTTP/2 sends each cookie as a header of its own.
        separator = "; " if key == "cookie" else ","
        headers[key] = headers[key] + separator + value if key in headers else value
    root = own_root if own_root and isinstance(own_root, str) else scope.get("root_path", "")
    path, root = scope["path"], root.rstrip("/")
    sent = (scope.get("raw_path") or b"").decode("latin-1").partition("?")[0]
    return ServerRequest(
        scope.get("method", "GET"),
        # Servers differ over whether `path` includes the root.
        path[len(root) :] if f"{path}/".startswith(f"{root}/") else path,
        lambda name: headers.get(name, ""),
        scope,
        root,
        sent or quote(path, "/!$&'()*+,;=:@", errors="replace"),
        scope.get("query_string", b"").decode("latin-1"),
        scope.get("scheme", "http"),
        (scope.get("client") or [None])[0],
    )


async def _read_body(receive: Receive, limit: int) -> bytes | None:
    body = bytearray()
    while len(body) <= limit:
        message = await receive()
        if message["type"] != "http.request":
            # The client disconnected. Discard the partial body, so that a truncated password does
            # not count as a failed attempt.
            return b""
        body += message.get("body", b"")
        if not message.get("more_body"):
            break
    return bytes(body) if len(body) <= limit else None


async def _send(visit: SiteVisit, response: Response, send: Send) -> None:
    headers, body = visit.render(response)
    start = {"type": "http.response.start", "status": response.status}
    await send(start | {"headers": _encoded(headers)})
    await send({"type": "http.response.body", "body": body})


def _decoded(headers: Iterable[tuple[bytes, bytes]]) -> Headers:
    return [(name.decode("latin-1"), value.decode("latin-1")) for name, value in headers]


def _encoded(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]
