"""One HTTP exchange through urllib3, with a deadline for all of it and nothing in urllib3's log."""

import base64
import contextlib
import contextvars
import http.client
import io
import logging
import re
import socket
import ssl
import time
from collections.abc import Iterator, Mapping
from typing import Any, Self
from urllib.parse import unquote

import attrs
import urllib3
from urllib3 import connection

from loginmod.web.http.hosts import Host

#: What `exchange` and the response that it gives may raise.
FAILURES = OSError, ValueError, http.client.HTTPException, urllib3.exceptions.HTTPError


@attrs.frozen
class Proxy:
    """An outbound HTTP proxy from the configuration."""

    address: str
    headers: dict[str, str] = attrs.field(repr=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        scheme, _, rest = text.strip().partition("://")
        account, _, address = rest.rstrip("/").rpartition("@")
        if scheme.lower() != "http" or not Host.from_header(address):
            raise ValueError("expected a URL such as http://proxy.example.org:3128")
        secret = base64.b64encode(unquote(account).encode()).decode()
        return cls(address, {"Proxy-Authorization": f"Basic {secret}"} if account else {})


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._at = time.monotonic() + seconds
        #: Seconds that a large download has earned by its progress.
        self.extra = 0.0

    @property
    def seconds_left(self) -> float:
        return self._at + self.extra - time.monotonic()


#: The deadline of the exchange that this thread is in, if any.
_current: contextvars.ContextVar[Deadline] = contextvars.ContextVar("deadline")


@contextlib.contextmanager
def exchange(
    url: str,
    body: bytes | None,
    headers: Mapping[str, str],
    tls: ssl.SSLContext,
    proxy: Proxy | None,
    deadline: Deadline,
) -> Iterator[urllib3.BaseHTTPResponse]:
    """Send a GET request, or a POST if there is a body. Read the response inside the block."""
    # A new manager for each call. A kept connection could go stale, or be shared after a fork.
    options: dict[str, Any] = {"ssl_context": tls, "timeout": deadline.seconds_left}
    manager = (
        urllib3.ProxyManager(f"http://{proxy.address}", proxy_headers=proxy.headers, **options)
        if proxy
        else urllib3.PoolManager(**options)
    )
    manager.pool_classes_by_scheme = {"http": _PlainPool, "https": _SecurePool}
    token = _current.set(deadline)
    try:
        with manager.request(
            "GET" if body is None else "POST",
            # Given one lone %, urllib3 would escape every other a second time.
            re.sub(r"%(?![0-9a-fA-F]{2})", "%25", url),
            body=body,
            headers=headers,
            # A ticket or a code works once, so nothing is sent twice.
            retries=False,
            redirect=False,
            preload_content=False,
            decode_content=False,
        ) as response:
            yield response
    finally:
        _current.reset(token)


def system_error(error: BaseException | None) -> OSError | None:
    """Return the error of the socket or of TLS that urllib3 has wrapped, if there is one."""
    while error is not None and not isinstance(error, OSError):
        wrapped = (each for each in error.args if isinstance(each, BaseException))
        error = next(wrapped, error.__cause__)
    return error


def _limit(sock: socket.socket) -> socket.socket:
    """Give the socket's next operation only the time that is left."""
    if (seconds := _current.get().seconds_left) <= 0:
        raise TimeoutError
    sock.settimeout(seconds)
    return sock


class _Reader(io.RawIOBase):
    """urllib3's time-out applies to each read, so it would not stop an answer that trickles in."""

    def __init__(self, sock: socket.socket, raw: Any) -> None:
        self._socket, self._raw = sock, raw

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> Any:
        _limit(self._socket)
        return self._raw.readinto(buffer)

    def close(self) -> None:
        self._raw.close()
        super().close()


class _Response(http.client.HTTPResponse):
    def __init__(self, sock: socket.socket, *arguments: Any, **more: Any) -> None:
        super().__init__(sock, *arguments, **more)
        self.fp = io.BufferedReader(_Reader(sock, self.fp.detach()))


class _PlainPool(urllib3.HTTPConnectionPool):
    class ConnectionCls(connection.HTTPConnection):
        response_class = _Response


class _SecurePool(urllib3.HTTPSConnectionPool):
    class ConnectionCls(connection.HTTPSConnection):
        response_class = _Response

        def _new_conn(self) -> socket.socket:
            # The TLS handshake comes next, and a socket's time-out covers the whole of it.
            sock = super()._new_conn()
            sock.settimeout(max(_current.get().seconds_left, 0.001))
            return sock


def _is_not_ours(record: logging.LogRecord) -> bool:
    return _current.get(None) is None


# urllib3 logs URLs and headers, which may hold a ticket. The application's own calls stay logged.
for _name in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
    logging.getLogger(f"urllib3.{_name}").addFilter(_is_not_ours)
