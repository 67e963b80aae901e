"""The HTTP client that loginmod uses for every call to a provider."""

import contextlib
import io
import json
import logging
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, Generic, Literal, TypeVar
from urllib.parse import urlencode, urlsplit

import attrs

from loginmod.formats.tls import ClientTls, describe_failure
from loginmod.formats.xml import Element, parse_xml
from loginmod.model.client import LOOPBACK, within
from loginmod.model.errors import ConfigError, DirectoryUnavailableError
from loginmod.model.process import Lock
from loginmod.model.text import printable
from loginmod.web.http.urls import Url
from loginmod.web.sso.transport import FAILURES, Deadline, Proxy, exchange, system_error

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


@attrs.frozen(kw_only=True, slots=False)
class HttpClient:
    """An HTTP client whose fields are also options of each plugin that calls a provider.

    It follows no redirects, repeats no request and reuses no connection.
    """

    tls: Literal["required", "none"] = "required"
    ca_file: Path | None = None
    timeout: float = attrs.field(default=5, validator=attrs.validators.gt(0))
    proxy: Proxy | None = None
    client_tls: ClientTls = attrs.field(init=False, repr=False)

    @client_tls.default
    def _client_tls(self) -> ClientTls:
        return ClientTls(self.ca_file)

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
        deadline, headers = Deadline(self.timeout), {"User-Agent": "loginmod"} | headers
        try:
            tls = self.client_tls.context()
            with exchange(url, body, headers, tls, self.proxy, deadline) as response:
                while file.tell() <= limit and (data := response.read(1 << 16)):
                    file.write(data)
                    deadline.extra = max(file.tell() - MAX_REPLY, 0) / _SLOWEST_DOWNLOAD
                status = response.status
        except FAILURES as error:
            # Describe only the system's error. The others may quote what was sent or received.
            cause = system_error(error)
            status, detail = 0, describe_failure(cause) if cause else "not valid HTTP"
        if deadline.seconds_left <= 0:
            raise outage(url, f"no whole answer came within {self.timeout:g} s")
        if not status:
            raise outage(url, detail + (" (through the proxy)" if self.proxy else ""))
        if file.tell() > limit:
            raise outage(url, f"its answer is over the limit of {limit:,} bytes")
        return status


class DocumentCache(Generic[T]):
    """A cache of a provider's keys or settings. It lasts an hour, or up to a day in an outage."""

    def __init__(self, fetch: Callable[[], T]) -> None:
        self._fetch, self._tried, self._lock = fetch, 0.0, Lock()
        self._tries = 0
        self._failure: DirectoryUnavailableError | None = None
        self._cached: tuple[float, T] | None = None

    def get(self, newer_than: float = 3600) -> T:
        now, cached = time.time(), self._cached
        if cached and now - cached[0] > 86400:
            cached = None
        if cached and (now - cached[0] < newer_than or now - self._tried < min(newer_than, 60)):
            return cached[1]
        if cached is None:
            return self._fetch_first()
        self._tried = now
        try:
            self._cached = cached = now, self._fetch()
        except DirectoryUnavailableError as error:
            minutes = (now - cached[0]) // 60
            log.warning("%s; using the copy from %d minutes ago", printable(error.reason), minutes)
        return cached[1]

    def _fetch_first(self) -> T:
        """Fetch once for all the threads that are waiting, since the document may be large."""
        tries = self._tries
        with self._lock:
            if tries == self._tries:
                try:
                    self._tried = time.time()
                    self._cached, self._failure = (self._tried, self._fetch()), None
                except DirectoryUnavailableError as error:
                    self._failure = error
                self._tries += 1
            if self._failure or self._cached is None:
                raise DirectoryUnavailableError(str(self._failure))
            return self._cached[1]
