"""Encoding the requests that loginmod sends (RFC 4511)."""

import functools

import attrs

from loginmod.directories.ldap import replies
from loginmod.directories.ldap.ber import (
    BOOLEAN,
    ENUMERATED,
    INTEGER,
    SEQUENCE,
    SET,
    TEXT,
    wrap,
    wrap_number,
)
from loginmod.directories.ldap.filters import encode_filter

_BIND, _SEARCH, _MODIFY, _EXTENDED = 0x60, 0x63, 0x66, 0x77
_BIND_DONE, _SEARCH_DONE, _MODIFY_DONE, _EXTENDED_DONE = 0x61, 0x65, 0x67, 0x78
#: The tags of fields that have no general type, by their number in the RFC.
_FIELD_0, _FIELD_1, _FIELD_2 = 0x80, 0x81, 0x82

_VERSION = wrap_number(INTEGER, 3)
_SCOPES = {"base": 0, "one": 1, "subtree": 2}
_CHANGES = {"add": 0, "delete": 1, "replace": 2}
_DEREFERENCE_ALWAYS = 3
#: Asks for no attributes. An empty list would ask for all of them.
_NO_ATTRIBUTES = ("1.1",)


@attrs.define(repr=False)
class Request:
    #: The operation and its controls. It may hold a password.
    body: bytes
    #: The tag of the message that ends the reply.
    done: int

    def __repr__(self) -> str:
        return "<LDAP request>"


def _control(name: bytes, value: bytes = b"") -> bytes:
    """Return a list of one control, which the server may ignore."""
    return wrap(replies.CONTROLS, wrap(SEQUENCE, wrap(TEXT, name) + (value and wrap(TEXT, value))))


def _extended(name: bytes, value: bytes = b"", controls: bytes = b"") -> Request:
    operation = wrap(_EXTENDED, wrap(_FIELD_0, name) + (value and wrap(_FIELD_1, value)))
    return Request(operation + controls, _EXTENDED_DONE)


_ASK_FOR_POLICY = _control(replies.POLICY)
START_TLS = _extended(b"1.3.6.1.4.1.1466.20037")
WHO_AM_I = _extended(b"1.3.6.1.4.1.4203.1.11.3")


def bind(name: str, password: str, *, policy: bool) -> Request:
    if not (name and password):
        raise ValueError("a bind without a name or password would be anonymous, and succeed")
    fields = _VERSION + wrap(TEXT, name.encode()) + wrap(_FIELD_0, password.encode())
    return Request(wrap(_BIND, fields) + (_ASK_FOR_POLICY if policy else b""), _BIND_DONE)


def modify_password(old: str, new: str, *, policy: bool) -> Request:
    """The Password Modify operation of RFC 3062, for the bound user."""
    value = wrap(SEQUENCE, wrap(_FIELD_1, old.encode()) + wrap(_FIELD_2, new.encode()))
    return _extended(b"1.3.6.1.4.1.4203.1.11.1", value, _ASK_FOR_POLICY if policy else b"")


def modify(dn: str, attribute: str, changes: tuple[tuple[str, bytes], ...]) -> Request:
    encoded = b""
    for operation, value in changes:
        values = wrap(SEQUENCE, wrap(TEXT, attribute.encode()) + wrap(SET, wrap(TEXT, value)))
        encoded += wrap(SEQUENCE, wrap_number(ENUMERATED, _CHANGES[operation]) + values)
    return Request(wrap(_MODIFY, wrap(TEXT, dn.encode()) + wrap(SEQUENCE, encoded)), _MODIFY_DONE)


def search(
    base: str,
    scope: str,
    filter: str,
    attributes: tuple[str, ...],
    limit: int,
    page: tuple[int, bytes] | None,
    follow_aliases: bool,
) -> Request:
    before, after = _around_filter(base, scope, attributes, limit, follow_aliases)
    body = wrap(_SEARCH, before + encode_filter(filter) + after)
    if page:
        size, cookie = page
        value = wrap(SEQUENCE, wrap_number(INTEGER, size) + wrap(TEXT, cookie))
        body += _control(replies.PAGING, value)
    return Request(body, _SEARCH_DONE)


@functools.lru_cache(maxsize=256)
def _around_filter(
    base: str, scope: str, attributes: tuple[str, ...], limit: int, follow_aliases: bool
) -> tuple[bytes, bytes]:
    """Return what comes before and after a search's filter, which is the same for every user."""
    time_limit, names_only = wrap_number(INTEGER, 0), wrap_number(BOOLEAN, False)
    before = (
        wrap(TEXT, base.encode())
        + wrap_number(ENUMERATED, _SCOPES[scope])
        + wrap_number(ENUMERATED, _DEREFERENCE_ALWAYS if follow_aliases else 0)
        + wrap_number(INTEGER, limit)
        + time_limit
        + names_only
    )
    names = (wrap(TEXT, name.encode()) for name in attributes or _NO_ATTRIBUTES)
    return before, wrap(SEQUENCE, b"".join(names))
