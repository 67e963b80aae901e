"""Decoding a server's messages (RFC 4511). A malformed one raises `ValueError` or `IndexError`."""

import attrs

from loginmod.core.text import fold
from loginmod.directories.ldap.ber import ENUMERATED, INTEGER, TEXT, number, split
from loginmod.directories.ldap.library import result_name
from loginmod.directories.ldap.syntax import Url, rdn_value

ENTRY, REFERENCE, CONTROLS = 0x64, 0x73, 0xA0
PAGING = b"1.2.840.113556.1.4.319"
POLICY = b"1.3.6.1.4.1.42.2.27.8.5.1"
_PASSWORD_EXPIRED = b"2.16.840.1.113730.3.4.4"
_REFERRAL_CODE, _REFERRAL_URLS = 10, 0xA3
#: The result code 0, with no DN and no message.
_PLAIN_SUCCESS = bytes([ENUMERATED, 1, 0, TEXT, 0, TEXT, 0])
_POLICY_WARNING, _POLICY_ERROR = 0xA0, 0x81
_WARNINGS = {0x80: "password_expires_in", 0x81: "grace_logins"}


@attrs.define
class Entry:
    dn: str
    #: The values of each attribute, keyed by its name in lower case.
    values: dict[str, list[bytes]] = attrs.field(factory=dict, repr=False)
    #: The server that holds the entry, if it was found by following a referral.
    origin: Url | None = None

    def texts(self, attribute: str) -> list[str]:
        return [_text(value) for value in self.values.get(attribute.lower(), ())]

    def text(self, attribute: str) -> str:
        values = self.values.get(attribute.lower())
        return _text(values[0]) if values else ""

    def name(self, attribute: str) -> str:
        """Return one value of the attribute, the same one every time.

        If there are several, prefer the one in the DN, and otherwise the one that sorts first.
        """
        if len(self.values.get(attribute.lower(), ())) < 2:
            return self.text(attribute).strip()
        in_dn = fold(rdn_value(self.dn, attribute) or "")
        values = (value.strip() for value in self.texts(attribute))
        return min(values, key=lambda value: (fold(value) != in_dn, value))


@attrs.define
class Reply:
    code: int = -1
    message: str = ""
    entries: list[Entry] = attrs.Factory(list)
    references: list[str] = attrs.Factory(list)
    #: The cookie with which to request the next page. It is empty after the last page.
    cookie: bytes = b""
    #: The password policy's `error`, `password_expires_in` and `grace_logins`, where given.
    policy: dict[str, int] = attrs.Factory(dict)
    #: True if the server sent Netscape's expired-password control, as 389 Directory Server does.
    password_expired: bool = False

    def __str__(self) -> str:
        said = f": {self.message}" if self.message else ""
        return f"{result_name(self.code)} ({self.code}){said}"


def read_message(message: bytes, reply: Reply) -> tuple[int, int]:
    """Add one whole message to the reply. Return its request's number, and its own tag."""
    ((_, envelope),) = split(message)
    (number_tag, request), (tag, content), *rest = split(envelope)
    if number_tag != INTEGER:
        raise ValueError("no message id")
    if tag == ENTRY:
        reply.entries.append(_entry(content))
    elif tag == REFERENCE:
        reply.references += _texts(content)
    else:
        _read_result(content, reply)
        for rest_tag, controls in rest:
            if rest_tag == CONTROLS:
                _read_controls(controls, reply)
    return number(request), tag


def _entry(content: bytes) -> Entry:
    (_, dn), (_, attributes), *_ = split(content)
    values = {}
    for _, attribute in split(attributes):
        (_, name), (_, found), *_ = split(attribute)
        values[name.decode().lower()] = [value for _, value in split(found)]
    return Entry(dn.decode(), values)


def _read_result(content: bytes, reply: Reply) -> None:
    if content == _PLAIN_SUCCESS:
        reply.code, reply.message = 0, ""
        return
    (code_tag, code), _, (_, message), *rest = split(content)
    if code_tag != ENUMERATED:
        raise ValueError("no result code")
    reply.code, reply.message = number(code), _text(message).strip("\0 \n")[:500]
    for tag, urls in rest:
        if tag == _REFERRAL_URLS and reply.code == _REFERRAL_CODE:
            reply.references += _texts(urls)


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
    return [_text(value) for _, value in split(content)]


def _text(value: bytes) -> str:
    return value.decode(errors="backslashreplace")
