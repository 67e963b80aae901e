"""Decoding a server's messages (RFC 4511). A malformed one raises `ValueError` or `IndexError`."""

import functools
import types
from collections.abc import Mapping, Sequence

import attrs

from loginmod.directories.ldap.ber import ENUMERATED, TEXT, contents, number, split
from loginmod.directories.ldap.library import result_name
from loginmod.directories.ldap.syntax import Url, rdn_value
from loginmod.model.text import fold

ENTRY, REFERENCE, CONTROLS = 0x64, 0x73, 0xA0
PAGING = b"1.2.840.113556.1.4.319"
POLICY = b"1.3.6.1.4.1.42.2.27.8.5.1"
_PASSWORD_EXPIRED = b"2.16.840.1.113730.3.4.4"
REFERRAL_CODE, _REFERRAL_URLS = 10, 0xA3
#: The result codes of a server that cannot serve the request now.
BUSY, UNAVAILABLE = 51, 52
#: What follows the tag of most results: a length, the code 0, no DN, no message and no controls.
_PLAIN_SUCCESS = bytes([7, ENUMERATED, 1, 0, TEXT, 0, TEXT, 0])
_MAX_CACHED_ENTRY = 512
_POLICY_WARNING, _POLICY_ERROR = 0xA0, 0x81
_WARNINGS = {0x80: "password_expires_in", 0x81: "grace_logins"}
_NO_POLICY = types.MappingProxyType[str, int]({})


@attrs.frozen
class Entry:
    """Logins share the entries of groups, so never change what `values` holds."""

    dn: str
    #: The values of each attribute, keyed by its name in lower case.
    values: Mapping[str, Sequence[bytes]] = attrs.field(factory=dict, repr=False)
    #: The server that holds the entry, if it was found by following a referral.
    origin: Url | None = None
    #: True if the server has sent only the first part of some long attribute.
    is_partial: bool = False

    def texts(self, attribute: str) -> list[str]:
        return [_text(value) for value in self.values.get(attribute.lower(), ())]

    def text(self, attribute: str) -> str:
        values = self.values.get(attribute.lower())
        return _text(values[0]) if values else ""

    def name(self, attribute: str) -> str:
        """Return one value of the attribute, the same one every time.

        If there are several, prefer the one in the DN, and otherwise the one that sorts first.
        """
        found = self.values.get(attribute.lower(), ())
        if len(found) < 2:
            return _text(found[0]).strip() if found else ""
        in_dn = fold(rdn_value(self.dn, attribute) or "")
        values = (value.strip() for value in self.texts(attribute))
        return min(values, key=lambda value: (fold(value) != in_dn, value))


@attrs.define
class Reply:
    code: int = -1
    message: str = ""
    entries: list[Entry] = attrs.Factory(list)
    #: The URLs of each referral. Any one of them leads to the same entries (RFC 4511, 4.1.10).
    referrals: list[list[str]] = attrs.Factory(list)
    #: The cookie with which to request the next page. It is empty after the last page.
    cookie: bytes = b""
    #: The password policy's `error`, `password_expires_in` and `grace_logins`, where given.
    policy: Mapping[str, int] = _NO_POLICY
    #: True if the server sent Netscape's expired-password control, as 389 Directory Server does.
    password_expired: bool = False

    def __str__(self) -> str:
        said = f": {self.message}" if self.message else ""
        return f"{result_name(self.code)} ({self.code}){said}"


def read_operation(operation: bytes, reply: Reply, entries_recur: bool) -> None:
    """Add a message to the reply, given the part of it that follows its id.

    Set `entries_recur` for entries that many logins receive, such as groups. Their decoding is
    then cached.
    """
    if (tag := operation[0]) == ENTRY:
        use_cache = entries_recur and len(operation) <= _MAX_CACHED_ENTRY
        reply.entries.append(_entry_cached(operation) if use_cache else _entry(operation))
    elif tag == REFERENCE:
        reply.referrals.append(_texts(contents(operation)[0]))
    elif operation[1:] == _PLAIN_SUCCESS:
        reply.code = 0
    else:
        _read_result(operation, reply)


def _entry(operation: bytes) -> Entry:
    parts = contents(contents(operation)[0])
    values: dict[str, Sequence[bytes]] = {}
    origin, is_partial = None, False
    for attribute in contents(parts[1]):
        name_and_values = contents(attribute)
        name = name_and_values[0].decode().lower()
        values[name] = contents(name_and_values[1])
        is_partial |= ";range=" in name
    return Entry(parts[0].decode(), values, origin, is_partial)


# The server is still asked at every login. The cache only avoids decoding the same bytes again.
_entry_cached = functools.lru_cache(maxsize=4096)(_entry)


def _read_result(operation: bytes, reply: Reply) -> None:
    (_, content), *after = split(operation)
    (code_tag, code), _, (_, message), *rest = split(content)
    if code_tag != ENUMERATED:
        raise ValueError("no result code")
    reply.code, reply.message = number(code), _text(message).strip("\0 \n")[:500]
    for tag, urls in rest:
        if tag == _REFERRAL_URLS and reply.code == REFERRAL_CODE:
            reply.referrals.append(_texts(urls))
    for tag, controls in after:
        if tag == CONTROLS:
            _read_controls(controls, reply)


def _read_controls(controls: bytes, reply: Reply) -> None:
    for _, control in split(controls):
        (_, name), *optional = split(control)
        value = dict(optional).get(TEXT)
        if name == PAGING and value:
            _, (_, reply.cookie), *_ = split(split(value)[0][1])
        elif name == POLICY and value:
            reply.policy = _policy(value)
        elif name == _PASSWORD_EXPIRED:
            reply.password_expired = True


def _policy(value: bytes) -> dict[str, int]:
    """Decode the password policy control of a response. Both of its fields are optional:

    SEQUENCE { warning [0] CHOICE { seconds [0], grace [1] }, error [1] }
    """
    found = {}
    for tag, content in split(split(value)[0][1]):
        if tag == _POLICY_ERROR:
            found["error"] = number(content)
        elif tag == _POLICY_WARNING and content[0] in _WARNINGS:
            found[_WARNINGS[content[0]]] = number(split(content)[0][1])
        else:
            # It may be a refusal in a form that we cannot read.
            raise ValueError("an unknown field of the password policy")
    return found


def _texts(content: bytes) -> list[str]:
    return [_text(value) for value in contents(content)]


def _text(value: bytes) -> str:
    return value.decode("utf-8", "backslashreplace")
