"""Converting between Django's requests and responses and the filter's."""

import asyncio
from collections.abc import AsyncIterator, Container, Iterator
from http.cookies import Morsel
from typing import Any, cast

from asgiref.sync import sync_to_async
from django.core.exceptions import RequestDataTooBig
from django.http import HttpResponse, RawPostDataException, UnreadablePostError
from django.utils.encoding import escape_uri_path

from loginmod.sessions.current import current
from loginmod.web.filter import streams
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.http.messages import Headers, Response, ServerRequest


def read_request(request: Any) -> ServerRequest:
    meta, path = request.META, request.path_info
    return ServerRequest(
        request.method,
        path,
        lambda name: request.headers.get(name, ""),
        meta,
        request.path.removesuffix(path),
        escape_uri_path(request.path),
        meta.get("QUERY_STRING", ""),
        request.scheme,
        meta.get("REMOTE_ADDR"),
    )


def read_body(request: Any, limit: int) -> bytes | None:
    """Return the body, or None if it is over the limit."""
    length = str(request.META.get("CONTENT_LENGTH") or "")
    if length.isdecimal() and (len(length) > 12 or int(length) > limit):
        return None
    try:
        body: bytes = request.body
    except RequestDataTooBig:
        return None
    except (RawPostDataException, UnreadablePostError):
        return b""
    return body if len(body) <= limit else None


def own_response(visit: SiteVisit, response: Response) -> Any:
    headers, body = visit.render(response)
    result = HttpResponse(body, status=response.status)
    _replace_headers(result, headers)
    return result


def completed(visit: SiteVisit, response: Any) -> Any:
    """Return the application's response, with the filter's headers and cookies added."""
    # A Set-Cookie header of the application's own stays where it is, and as it is.
    given = [header for header in response.items() if not _is_cookie(header[0])]
    if (headers := visit.complete(given)) is not given:
        _replace_headers(response, headers)
    if response.streaming and streams.may_be_endless(headers):
        watch = _watch_async if response.is_async else _watch
        response.streaming_content = watch(visit, response.streaming_content)
    return response


def _is_cookie(header_name: str) -> bool:
    return header_name.lower() == "set-cookie"


def _replace_headers(response: Any, headers: Headers) -> None:
    for name in list(response.headers):
        if not _is_cookie(name):
            del response[name]
    for name, value in headers:
        if _is_cookie(name):
            _add_cookie(response, _Cookie(value))
        else:
            response[name] = f"{response[name]}, {value}" if name in response else value


class _Cookie(Morsel[str]):
    """A plugin's Set-Cookie header as a `Morsel`, which is how Django sends several cookies.

    `SimpleCookie` would take an attribute that it does not know for another cookie, or give up.
    """

    _unknown: tuple[str, ...] = ()

    def __init__(self, header: str) -> None:
        super().__init__()
        pair, *attributes = (part.strip() for part in header.split(";"))
        name, _, value = pair.partition("=")
        # Unlike `set`, this takes every name that browsers do.
        cast(Any, self).__setstate__({"key": name, "value": value, "coded_value": value})
        for attribute in filter(None, attributes):
            key, has_value, setting = attribute.partition("=")
            if self.isReservedKey(key):
                self[key] = setting if has_value else True
            else:
                self._unknown += (attribute,)

    def OutputString(self, attrs: Container[str] | None = None) -> str:
        return "; ".join([super().OutputString(attrs), *self._unknown])


def _add_cookie(response: Any, cookie: _Cookie) -> None:
    # Django keeps one cookie of each name, but two may differ only in their domain or path.
    earlier = response.cookies.pop(cookie.key, None)
    if earlier and (earlier["domain"], earlier["path"]) != (cookie["domain"], cookie["path"]):
        response.cookies[f"earlier-{len(response.cookies)}-{cookie.key}"] = earlier
    response.cookies[cookie.key] = cookie


def _watch(visit: SiteVisit, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Make the session current while the application streams, and stop when it has ended."""
    monitor = streams.SessionMonitor(visit)
    while True:
        token = current.set(visit.holder)
        try:
            chunk = next(chunks, None)
        finally:
            current.reset(token)
        if chunk is None or (visit.signed_in and monitor.is_due and not monitor.may_continue()):
            return
        yield chunk


async def _watch_async(visit: SiteVisit, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Like `_watch`, and it also ends a stream that is idle."""
    monitor, queue = streams.SessionMonitor(visit), asyncio.Queue[bytes](1)

    async def produce() -> None:
        current.set(visit.holder)
        async for chunk in chunks:
            await queue.put(chunk)
            await queue.join()

    # One task runs the application's generator from start to end, as it may expect.
    producer, waiting = asyncio.create_task(produce()), asyncio.create_task(queue.get())
    try:
        while not producer.done():
            first = asyncio.FIRST_COMPLETED
            await asyncio.wait([producer, waiting], timeout=streams.INTERVAL, return_when=first)
            if (
                visit.signed_in
                and monitor.is_due
                and not await sync_to_async(monitor.may_continue)()
            ):
                return
            if waiting.done():
                yield waiting.result()
                queue.task_done()
                waiting = asyncio.create_task(queue.get())
        producer.result()
    finally:
        producer.cancel()
        waiting.cancel()
