"""Requests and responses, independent of any web framework."""

import abc
import functools
import io
import json
import re
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import parse_qsl

import attrs
from werkzeug.exceptions import RequestEntityTooLarge
from werkzeug.formparser import FormDataParser
from werkzeug.http import parse_options_header

from loginmod.web.http import json_bodies
from loginmod.web.http.hosts import Host

MAX_PATH = 1 << 14
#: Windows sends Kerberos tickets of up to 64,000 characters.
MAX_HEADER = 1 << 16
MAX_FIELDS = 100
_PARSED_HEADERS = ("cookie", "authorization", "x-forwarded-for")
#: Headers with which some frameworks let a request stand for one with another method.
_OVERRIDES = ("x-http-method-override", "x-http-method", "x-method-override")

Headers = list[tuple[str, str]]


@attrs.define(slots=False, repr=False, eq=False)
class Request:
    """An HTTP request, the same under WSGI and ASGI."""

    method: str
    """The HTTP method, such as `GET`."""

    path: str
    """The decoded path, without the prefix under which the application is mounted."""

    header: Callable[[str], str]
    """Call this with a header's name in lower case to get its value, or "" if it is absent."""

    raw: Mapping[str, Any]
    """The WSGI environ or the ASGI scope."""

    @property
    @abc.abstractmethod
    def query(self) -> Mapping[str, str]:
        """The first value of each query parameter."""

    @property
    @abc.abstractmethod
    def form(self) -> Mapping[str, str]:
        """The first value of each posted field, from a form or a JSON object.

        This is empty except on a plugin's own paths.
        """

    @property
    def navigates(self) -> bool:
        """True if a person would see the response as a page, unlike a script or image request."""
        header, accept = self.header, self.header("accept").strip()
        if header("hx-request") or json_bodies.is_json(header("content-type")):
            return False
        if "text/html" in accept:
            # Android's web view also sends this header, with the application's name, for pages.
            return header("x-requested-with").lower() != "xmlhttprequest"
        scheme = header("authorization").strip().partition(" ")[0].lower()
        scripted = header("sec-fetch-dest") or header("x-requested-with")
        return accept in ("", "*/*") and not scripted and scheme not in ("basic", "bearer")


@attrs.define(slots=False, repr=False, eq=False)
class ServerRequest(Request):
    """A request with the details that only the filter itself needs."""

    #: The prefix under which the application is mounted.
    root: str
    #: The undecoded path as the client sent it, including the prefix.
    sent_path: str
    query_string: str
    scheme: str
    peer: str | None
    #: The body is read only for a plugin's own paths. It is None if it is over the size limit.
    body: bytes | None = b""
    #: True if a proxy sent this request, to ask about a visitor's.
    is_forward_auth: bool = False

    @property
    def navigates(self) -> bool:
        return self.visitors_method in (None, "GET", "HEAD", "POST") and super().navigates

    @property
    def visitors_method(self) -> str | None:
        """The method that the visitor used. None if a proxy that is asking has not said."""
        if not self.is_forward_auth:
            return self.method.upper()
        return self._from_proxy("x-forwarded-method").upper() or None

    @property
    def methods(self) -> set[str] | None:
        """Each method that the application might take this request for. None if that is unknown."""
        if (method := self.visitors_method) is None:
            return None
        others = [*map(self.header, _OVERRIDES)]
        # Not `query`, which has only the first value. Some frameworks take the last.
        others += [value for name, value in parse_qsl(self.query_string) if name == "_method"]
        return {each.strip().upper() for each in ",".join([method, *others]).split(",")} - {""}

    @property
    def hosts(self) -> list[Host] | None:
        """Each host that the application might take this request for. None if that is unknown."""
        if self.is_forward_auth:
            named = self._from_proxy("x-forwarded-host").split(",")
        else:
            named = self.header("host").split(",")
            named += filter(None, self.header("x-forwarded-host").split(","))
            named += re.findall(r'(?i)host="?([^";,]*)', self.header("forwarded"))
        hosts = [host for host in map(Host.from_header, named) if host]
        return hosts if len(hosts) == len(named) else None

    def _from_proxy(self, name: str) -> str:
        # A proxy that sets X-Original-URI may pass on every X-Forwarded- header as the visitor
        # sent it, including X-Forwarded-Uri.
        is_set_by_proxy = self.header("x-forwarded-uri") and not self.header("x-original-uri")
        return self.header(name).strip() if is_set_by_proxy else ""

    @property
    def is_preflight(self) -> bool:
        """True for the request that a browser sends, without cookies, before a CORS request."""
        asks = self.header("origin") and self.header("access-control-request-method")
        return bool(asks) and self.methods == {"OPTIONS"}

    @property
    def posts_json(self) -> bool:
        return self.method == "POST" and json_bodies.is_json(self.header("content-type"))

    @property
    def wants_json(self) -> bool:
        """True if the client would rather have an error as JSON than as a page."""
        accepted = self.header("accept")
        if json_bodies.is_json(self.header("content-type")):
            return True
        if "text/html" in accepted:
            return False
        has_token = self.authorization("bearer") is not None
        return has_token or any(map(json_bodies.is_json, accepted.split(",")))

    @functools.cached_property
    def json_fields(self) -> Mapping[str, str] | None:
        """The fields of a JSON body, or None if it is malformed."""
        return json_bodies.read_fields(self.body or b"", MAX_FIELDS)

    @functools.cached_property
    def query(self) -> Mapping[str, str]:
        text = "&".join(self.query_string.split("&", MAX_FIELDS)[:MAX_FIELDS])
        return dict(reversed(parse_qsl(text, keep_blank_values=True)))

    @functools.cached_property
    def form(self) -> Mapping[str, str]:
        if self.posts_json:
            return self.json_fields or {}
        return self._form_fields or {}

    @functools.cached_property
    def _form_fields(self) -> Mapping[str, str] | None:
        """The fields of a form, or None if it has too many parts."""
        body = self.body or b""
        kind, options = parse_options_header(self.header("content-type"))
        parser = FormDataParser(max_form_parts=MAX_FIELDS)
        try:
            _, fields, files = parser.parse(io.BytesIO(body), kind.lower(), len(body), options)
        except RequestEntityTooLarge:
            return None
        for _, file in files.items(multi=True):
            file.close()
        return fields.to_dict()

    def authorization(self, scheme: str) -> str | None:
        """Return the Authorization header's credentials, or None if it does not use this scheme.

        Pass `scheme` in lower case.
        """
        given, _, rest = self.header("authorization").strip().partition(" ")
        return rest.strip() if given.lower() == scheme else None

    def size_error_status(self) -> int:
        """Return the HTTP error status if the request is over a size limit, otherwise 0."""
        if len(self.path) > MAX_PATH:
            return 414
        for name in _PARSED_HEADERS:
            if len(self.header(name)) > MAX_HEADER:
                return 431
        return 413 if self.body is None or (self.body and self._form_fields is None) else 0


@attrs.frozen
class Response:
    """An HTTP response from the filter or a plugin."""

    status: int
    """The HTTP status code."""

    body: bytes = attrs.field(default=b"", repr=False)
    """The response body."""

    headers: Headers = attrs.field(factory=list, repr=False)
    """The headers, as a list of `(name, value)` pairs."""

    def with_header(self, name: str, value: str) -> "Response":
        """Return a copy of this response with one more header."""
        return attrs.evolve(self, headers=[*self.headers, (name, value)])


def redirect(url: str, status: int = 302) -> Response:
    """Return a response that redirects to `url`.

    The URL must already be percent-encoded: raise `ValueError` unless it is printable ASCII.
    """
    if not (url.isascii() and url.isprintable()):
        raise ValueError("a redirect's URL must be percent-encoded")
    return Response(status, headers=[("Location", url)])


def json_response(status: int, data: Mapping[str, object]) -> Response:
    kind = "application/json" if status < 400 else "application/problem+json"
    headers = [("Content-Type", kind), ("X-Content-Type-Options", "nosniff")]
    return Response(status, json.dumps(data).encode(), headers)


def utf8(text: str) -> str:
    """Decode as UTF-8 the text that a server decoded as Latin-1.

    Return the text unchanged if it is not valid UTF-8.
    """
    try:
        return text if text.isascii() else text.encode("latin-1").decode()
    except UnicodeError:
        return text
