"""The HTTP client that loginmod uses for every call to a provider."""

import base64
import contextlib
import http.client
import io
import json
import logging
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, Generic, Literal, Self, TypeVar
from urllib.parse import unquote, urlencode, urlsplit

import attrs

from loginmod.formats.tls import client_context, describe_failure
from loginmod.formats.xml import Element, parse_xml
from loginmod.model.client import LOOPBACK, within
from loginmod.model.errors import ConfigError, DirectoryUnavailableError
from loginmod.model.text import printable
from loginmod.web.http.hosts import Host
from loginmod.web.http.urls import Url

log = logging.getLogger("loginmod.logins")

T = TypeVar("T")

MAX_REPLY = 1 << 20
#: In bytes per second. Beyond its first MiB, a download may take as long as it keeps up this rate.
_SLOWEST_DOWNLOAD = 200_000


def outage(url: str, detail: str) -> DirectoryUnavailableError:
    # Leave out the query string, which may contain a ticket.
    return DirectoryUnavailableError(f"{url.partition('?')[0]} is unavailable: {detail}")


@attrs.frozen(repr=False)
class Reply:
    url: str
    status: int
    body: bytes

    def ok(self) -> "Reply":
        if self.status != 200:
            raise outage(self.url, f"it answered with status {self.status}")
        return self

    def json(self) -> dict[str, Any]:
        with contextlib.suppress(ValueError, RecursionError):
            if isinstance(found := json.loads(self.body), dict):
                return found
        raise outage(self.url, f"its answer, of status {self.status}, is not a JSON object")

    def xml(self) -> Element:
        try:
            return parse_xml(self.body.lstrip(b" \t\r\n"), "its answer")
        except ConfigError as error:
            raise outage(self.url, f"status {self.status}; {error}") from None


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


@attrs.frozen(kw_only=True, slots=False)
class HttpClient:
    """An HTTP client whose fields are also options of each plugin that calls a provider.

    It is built on `http.client`, because the usual libraries log URLs, which may contain tickets.
    It does not follow redirects. It does not reuse connections, which could go stale or be shared
    between processes after a fork.
    """

    tls: Literal["required", "none"] = "required"
    ca_file: Path | None = None
    timeout: float = attrs.field(default=5, validator=attrs.validators.gt(0))
    proxy: Proxy | None = None
    context: ssl.SSLContext = attrs.field(init=False, repr=False)

    @context.default
    def _context(self) -> ssl.SSLContext:
        return client_context(self.ca_file)

    def permit(self, name: str, text: object) -> str:
        """Return `text` as a URL. Raise `ValueError` if it is invalid or needs https."""
        try:
            url = Url.parse(text if isinstance(text, str) else "").text
        except ValueError as error:
            raise ValueError(f"'{name}': {error}") from None
        host = urlsplit(url).hostname
        if url.startswith("https") or self.tls == "none":
            return url
        if host == "localhost" or within(host, LOOPBACK):
            return url
        raise ValueError(f"'{name}' needs https, or else an explicit `tls: none`")

    def call(
        self, url: str, body: Mapping[str, str | list[str]] | bytes | None = None, **headers: str
    ) -> Reply:
        """Send a GET request, or a POST if there is a body. A mapping is sent as a form."""
        if isinstance(body, Mapping):
            body = urlencode(body, doseq=True).encode()
            headers["Content_Type"] = "application/x-www-form-urlencoded"
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        data = io.BytesIO()
        status = self._fetch(url, body, headers, data, MAX_REPLY)
        return Reply(url, status, data.getvalue())

    def download(self, url: str, file: IO[bytes], limit: int) -> None:
        """Write a document, which may be large, to a file."""
        Reply(url, self._fetch(url, None, {}, file, limit), b"").ok()

    def _fetch(
        self, url: str, body: bytes | None, headers: dict[str, str], file: IO[bytes], limit: int
    ) -> int:
        """Write the answer's body to the file, and return its status."""
        deadline = _Deadline(self.timeout)
        try:
            status = self._exchange(url, body, headers, file, limit, deadline)
        except (OSError, ValueError, http.client.HTTPException) as error:
            # Describe only an OSError. The other errors may quote what was sent or received.
            detail = describe_failure(error) if isinstance(error, OSError) else "not valid HTTP"
            status = 0
        if deadline.seconds_left <= 0:
            raise outage(url, f"no whole answer came within {self.timeout:g} s")
        if not status:
            raise outage(url, detail + (" (through the proxy)" if self.proxy else ""))
        if file.tell() > limit:
            raise outage(url, f"its answer is over the limit of {limit:,} bytes")
        return status

    def _exchange(
        self,
        url: str,
        body: bytes | None,
        headers: dict[str, str],
        file: IO[bytes],
        limit: int,
        deadline: "_Deadline",
    ) -> int:
        connection, target, more = self._connection(url)
        with contextlib.closing(connection), deadline.enforced_on(connection):
            headers = {"User-Agent": "loginmod"} | more | headers
            connection.request("GET" if body is None else "POST", target, body, headers)
            deadline.keep(connection.sock)
            with connection.getresponse() as response:
                while file.tell() <= limit and (data := response.read(1 << 16)):
                    file.write(data)
                    deadline.extra = max(file.tell() - MAX_REPLY, 0) / _SLOWEST_DOWNLOAD
                if response.length and file.tell() <= limit:
                    raise http.client.IncompleteRead(b"")
                return response.status

    def _connection(self, url: str) -> tuple[http.client.HTTPConnection, str, dict[str, str]]:
        """Return a connection, the target for its request line, and any headers that it needs."""
        parts, proxy = urlsplit(url), self.proxy
        peer = proxy.address if proxy else parts.netloc
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        if parts.scheme != "https":
            plain = http.client.HTTPConnection(peer, timeout=self.timeout)
            return (plain, url, proxy.headers) if proxy else (plain, target, {})
        secure = http.client.HTTPSConnection(peer, timeout=self.timeout, context=self.context)
        if proxy:
            # TLS runs through the tunnel to the provider, so the proxy sees only the host's name.
            secure.set_tunnel(parts.netloc, headers=proxy.headers)
        return secure, target, {}


class _Deadline:
    """A socket's timeout applies to each read, so it would not stop an answer that trickles in."""

    def __init__(self, seconds: float) -> None:
        self._at = time.monotonic() + seconds
        self._socket: Any = None
        #: Seconds that a large download has earned by its progress.
        self.extra = 0.0

    @property
    def seconds_left(self) -> float:
        return self._at + self.extra - time.monotonic()

    def keep(self, connected: Any) -> None:
        """Remember the socket, which the connection forgets when it hands it to the response."""
        self._socket = connected

    @contextlib.contextmanager
    def enforced_on(self, connection: http.client.HTTPConnection) -> Iterator[None]:
        done = threading.Event()

        def watch() -> None:
            while not done.wait(max(self.seconds_left, 0.01)):
                if self.seconds_left <= 0 and (connected := connection.sock or self._socket):
                    _hang_up(connected)

        threading.Thread(target=watch, name="loginmod-deadline", daemon=True).start()
        try:
            yield
        finally:
            done.set()


def _hang_up(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)


class Fetched(Generic[T]):
    """A cache of a provider's keys or settings. It lasts an hour, or up to a day in an outage."""

    def __init__(self, fetch: Callable[[], T]) -> None:
        self._fetch, self._tried, self._lock = fetch, 0.0, threading.Lock()
        self._tries = 0
        self._failure: DirectoryUnavailableError | None = None
        self._kept: tuple[float, T] | None = None

    def get(self, newer_than: float = 3600) -> T:
        now, kept = time.time(), self._kept
        if kept and now - kept[0] > 86400:
            kept = None
        if kept and (now - kept[0] < newer_than or now - self._tried < min(newer_than, 60)):
            return kept[1]
        if kept is None:
            return self._first()
        self._tried = now
        try:
            self._kept = kept = now, self._fetch()
        except DirectoryUnavailableError as error:
            minutes = (now - kept[0]) // 60
            log.warning("%s; using the copy from %d minutes ago", printable(error.reason), minutes)
        return kept[1]

    def _first(self) -> T:
        """Fetch once for all the threads that are waiting, since the document may be large."""
        tries = self._tries
        with self._lock:
            if tries == self._tries:
                try:
                    self._tried = time.time()
                    self._kept, self._failure = (self._tried, self._fetch()), None
                except DirectoryUnavailableError as error:
                    self._failure = error
                self._tries += 1
            if self._failure or self._kept is None:
                raise DirectoryUnavailableError(str(self._failure))
            return self._kept[1]
