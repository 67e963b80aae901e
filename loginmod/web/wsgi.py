"""The filter for WSGI."""

import functools
import http
import re
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from urllib.parse import quote
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from loginmod.sessions.current import Holder, current
from loginmod.web.filter import chain, streams
from loginmod.web.filter.current import SESSION_KEY, VISIT_KEY
from loginmod.web.filter.site import Sites, site_of
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Headers, Response, ServerRequest, utf8

_NEEDS_NO_QUOTING = re.compile(r"[\w/.-]*", re.ASCII)


class WSGIMiddleware:
    """WSGI middleware that puts the web filter in front of an application.

    `security` is what `loginmod.load()` returns. The middleware sets `REMOTE_USER` and the
    current session for the application.
    """

    def __init__(self, app: WSGIApplication, security: Sites) -> None:
        self.app, self._site = app, site_of(security)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        request = read_request(environ)
        visit = SiteVisit(self._site, request)
        if not chain.admit(visit):
            if request.method == "POST" and (owner := self._site.owner(request)):
                request.body = _read_body(environ, owner.max_body)
            if response := chain.run(visit):
                return [send(visit, response, start_response)]

        session = visit.session
        environ[SESSION_KEY], environ[VISIT_KEY] = session, visit
        visit.holder = Holder(session)
        if session is not None and not session.anonymous:
            environ["REMOTE_USER"] = session.identity.user_id
        else:
            environ.pop("REMOTE_USER", None)
        return _Exchange(visit, start_response).call(self.app, environ)


class _Exchange:
    """Calls the application, and adds the filter's cookies to its response.

    A 401 response without a challenge is replaced by a login prompt.
    """

    _body: Iterable[bytes] = ()
    _prompt: Response | None = None
    _started = False
    _headers: Headers | None = None
    _monitor: streams.SessionMonitor | None = None

    def __init__(self, visit: SiteVisit, start_response: StartResponse) -> None:
        self._visit, self._start_response = visit, start_response

    def call(self, app: WSGIApplication, environ: WSGIEnvironment) -> Iterable[bytes]:
        token = current.set(self._visit.holder)
        try:
            self._body = body = app(environ, self._start)
        except Exception as error:
            if self._started or not (self._visit.signed_in and self._visit.cookies.changes):
                raise
            # Send the error page from here. The server's own would lack the Set-Cookie header, so
            # the browser would lose a token that has just been rotated.
            self._visit.log_crash("the application", error)
            return [send(self._visit, self._visit.message(500), self._start_response)]
        finally:
            current.reset(token)
        # Return a list or a file wrapper unwrapped, so that the server can compute the content
        # length or send the file itself.
        plain = type(body) in (list, environ.get("wsgi.file_wrapper"))
        return body if plain and self._prompt is None else self

    def _start(self, status: str, headers: Headers, *error: Any) -> Callable[[bytes], object]:
        visit, self._started, self._headers = self._visit, True, headers
        # An application that fails after its 401 starts again, and its error page is then sent.
        self._prompt = None
        if (
            status.startswith("401")
            and not any(error)
            and (response := chain.prompt_for_application(visit, headers))
        ):
            self._prompt = response
            return len
        return self._start_response(status, visit.complete(headers), *error)

    def __iter__(self) -> Iterator[bytes]:
        # The session is current only while the application's own code runs.
        token, first_check = current.set(self._visit.holder), time.time() + streams.INTERVAL
        try:
            for chunk in self._body if self._prompt is None else ():
                if self._prompt is not None or (time.time() >= first_check and self._is_cut_off()):
                    break
                current.reset(token)
                try:
                    yield chunk
                finally:
                    token = current.set(self._visit.holder)
        finally:
            current.reset(token)
        if self._prompt is not None:
            yield send(self._visit, self._prompt, self._start_response)

    def _is_cut_off(self) -> bool:
        # Most responses have ended before the first check, and never need a monitor.
        if (monitor := self._monitor) is None:
            monitor = self._monitor = streams.SessionMonitor(self._visit)
        elif not monitor.is_due:
            return False
        is_watched = self._visit.signed_in and streams.may_be_endless(self._headers or [])
        return is_watched and not monitor.may_continue()

    def close(self) -> None:
        if close := getattr(self._body, "close", None):
            token = current.set(self._visit.holder)
            try:
                close()
            finally:
                current.reset(token)


def send(visit: SiteVisit, response: Response, start_response: StartResponse) -> bytes:
    """Start one of the filter's own responses, and return its body."""
    headers, body = visit.render(response)
    start_response(f"{response.status} {http.HTTPStatus(response.status).phrase}", headers)
    return body


def read_request(environ: WSGIEnvironment) -> ServerRequest:
    get = environ.get
    root, path = get("SCRIPT_NAME", ""), get("PATH_INFO", "")
    # Only these two variables hold the undecoded path, in which %2F differs from a slash.
    sent = (get("RAW_URI") or get("REQUEST_URI") or "").partition("?")[0]
    if not sent.startswith("/"):
        sent = root + path
        if not _NEEDS_NO_QUOTING.fullmatch(sent):
            sent = quote(sent, "/!$&'()*+,;=:@", "latin-1", "replace")
    return ServerRequest(
        environ["REQUEST_METHOD"],
        utf8(path),
        lambda name: get(_key(name), ""),
        environ,
        root and utf8(root),
        sent,
        get("QUERY_STRING", ""),
        get("wsgi.url_scheme", "http"),
        get("REMOTE_ADDR"),
    )


@functools.lru_cache(maxsize=256)
def _key(header: str) -> str:
    name = header.upper().replace("-", "_")
    return name if name in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{name}"


def _read_body(environ: WSGIEnvironment, limit: int) -> bytes | None:
    length = environ.get("CONTENT_LENGTH", "").strip()
    if length.isdecimal():
        if len(length) > 12 or (wanted := int(length)) > limit:
            return None
    else:
        # Without a Content-Length, reading is safe only if the server marks the end of the input.
        wanted = limit + 1 if environ.get("wsgi.input_terminated") else 0
    body = b""
    while len(body) < wanted and (more := environ["wsgi.input"].read(wanted - len(body))):
        body += more
    return body if len(body) <= limit else None
