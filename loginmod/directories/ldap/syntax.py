"""Distinguished names (RFC 4514), filters (RFC 4515) and URLs (RFC 4516) as text."""

import functools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple, Self
from urllib.parse import unquote, urlsplit

from loginmod.model.text import fold, suggest

_PLACEHOLDER = re.compile(r"\{(\w*)\}")
# ldap3 trims a filter's values, so white space at either end is escaped as well.
_FILTER_SPECIAL = re.compile(r"[\\*()\0]|^\s|\s\Z")
_DN_SPECIAL = re.compile(r'[\\,+"<>;=\0]|^[#\s]|\s\Z')
_PAIR = re.compile(
    r'(?s)\s*([A-Za-z][\w-]*|[\d.]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"\s*|((?:[^,+\\]|\\.)*))([,+]|\Z)'
)

#: Servers accept these names and OIDs (RFC 4519, RFC 4524), but answer with the short name.
_SHORT_NAMES = {
    "commonname": "cn", "2.5.4.3": "cn", "surname": "sn", "2.5.4.4": "sn", "gn": "givenName",
    "userid": "uid", "0.9.2342.19200300.100.1.1": "uid",
    "rfc822mailbox": "mail", "0.9.2342.19200300.100.1.3": "mail",
    "organizationname": "o", "organizationalunitname": "ou", "domaincomponent": "dc",
    "localityname": "l", "stateorprovincename": "st", "countryname": "c",
    "streetaddress": "street", "mobiletelephonenumber": "mobile", "fax": "facsimileTelephoneNumber",
}  # fmt: skip

#: A DN's components, each a tuple of (attribute, value) pairs.
Dn = tuple[tuple[tuple[str, str], ...], ...]


class Url(NamedTuple):
    scheme: str
    host: str
    port: int
    base: str = ""

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = urlsplit(text.strip())
        if parts.scheme not in ("ldap", "ldaps") or not parts.hostname or "@" in parts.netloc:
            raise ValueError("not an LDAP URL")
        port = parts.port or (636 if parts.scheme == "ldaps" else 389)
        return cls(parts.scheme, parts.hostname, port, unquote(parts.path.lstrip("/")))

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


def short_name(attribute: str) -> str:
    """Return the name under which a server sends an attribute."""
    return _SHORT_NAMES.get(attribute.strip().lower(), attribute.strip())


def escape_bytes(value: bytes) -> str:
    return "".join(f"\\{byte:02x}" for byte in value)


def _escape(match: re.Match[str]) -> str:
    return escape_bytes(match[0].encode())


def escape(value: str) -> str:
    """Escape a value for use in a filter."""
    # Most values need nothing, and these tests are several times quicker than the pattern.
    has_special = "\\" in value or "*" in value or "(" in value or ")" in value or "\0" in value
    return _FILTER_SPECIAL.sub(_escape, value) if has_special or value != value.strip() else value


def fill_filter(template: str, **values: str) -> str:
    # Substitute in one pass, so that a value which looks like a placeholder is not expanded.
    text, placeholders = _split_template(template)
    for name, text_after in placeholders:
        text += escape(values[name]) + text_after
    return text


@functools.lru_cache(maxsize=256)
def _split_template(template: str) -> tuple[str, list[tuple[str, str]]]:
    """Return the text before the first placeholder, and each name with the text that follows it."""
    first, *rest = _PLACEHOLDER.split(template)
    return first, list(zip(rest[::2], rest[1::2], strict=True))


def fill_dn(template: str, username: str) -> str:
    """Put the user name into a DN template, with escaping.

    A template without `=` makes a Windows logon name, in which nothing is escaped.
    """
    value = _DN_SPECIAL.sub(_escape, username) if "=" in template else username
    return template.replace("{username}", value)


def any_of(filters: Sequence[str]) -> str:
    return filters[0] if len(filters) == 1 else f"(|{''.join(filters)})"


def placeholders(option: str, template: str, known: Collection[str]) -> set[str]:
    used = set(_PLACEHOLDER.findall(template))
    for name in sorted(used - set(known)):
        raise ValueError(f"{option!r} has no placeholder {{{name}}}{suggest(name, known)}")
    return used


@functools.lru_cache(maxsize=4096)
def parse_dn(text: str) -> Dn | None:
    """Parse a DN, with attribute names in lower case. Return None if the text is not a DN."""
    components, pairs, position = [], [], 0
    while match := _PAIR.match(text, position):
        pairs.append((short_name(match[1]).lower(), _unescape(match[2] or match[3] or "").strip()))
        if match[4] != "+":
            components.append(tuple(sorted(pairs)))
            pairs = []
        if not match[4]:
            return tuple(components)
        position = match.end()
    return None


def _unescape(value: str) -> str:
    def plain(match: re.Match[bytes]) -> bytes:
        return bytes.fromhex(match[1].decode()) if match[1] else match[2]

    if "\\" not in value:
        return value
    return re.sub(rb"(?s)\\(?:([0-9a-fA-F]{2})|(.))", plain, value.encode()).decode(
        errors="replace"
    )


@functools.lru_cache(maxsize=4096)
def dn_key(text: str) -> Dn | str:
    """Return a normalised key, equal for all spellings of the same DN or plain name."""
    if (dn := parse_dn(text)) is None:
        return fold(text)
    return tuple(
        tuple((name, " ".join(fold(value).split())) for name, value in pairs) for pairs in dn
    )


def is_under(dn: str, base: str) -> bool:
    return not base or dn_key(dn)[-len(dn_key(base)) :] == dn_key(base)


def rdn_value(dn: str, attribute: str) -> str | None:
    """Return the attribute's value in the DN's first component, or None if it is not there."""
    parsed = parse_dn(dn)
    return dict(parsed[0]).get(attribute.lower()) if parsed else None
