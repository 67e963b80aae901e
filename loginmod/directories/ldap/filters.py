"""Encoding a filter's text (RFC 4515) for a search request."""

import functools
import re

from loginmod.directories.ldap import library
from loginmod.directories.ldap.ber import TEXT, wrap

_OPERATORS = {"&": 0xA0, "|": 0xA1, "!": 0xA2}
_EQUALITY = 0xA3
_TOKEN = re.compile(
    r"""
    \( \s* (?P<operator> [&|!] )
    | \( (?P<attribute> [\w.;-]+ ) = (?P<value> [^()*\\]* (?: \\[0-9a-fA-F]{2} [^()*\\]* )* ) \)
    | (?P<other> \( [^()]* \) )
    | (?P<end> \) )
    | (?P<invalid> \S )
    """,
    re.ASCII | re.VERBOSE,
)
_ESCAPE = re.compile(rb"\\(..)")

# Tests for equality hold the names, which change with each login. The others are mostly the same.
_encode_other = functools.lru_cache(maxsize=256)(library.encode_filter)


def check_filter(text: str) -> None:
    """Raise `ValueError` if a filter from the configuration is malformed."""
    library.encode_filter(text)
    encode_filter(text)


def encode_filter(text: str) -> bytes:
    """Encode a filter that is made of checked filters and escaped values."""
    attribute, _, value = text[1:-1].partition("=")
    # A single test such as (uid=john) is common enough to skip the parser.
    if text == f"({attribute}={value})" and _is_plain(attribute, value):
        return _equality(attribute, value)
    # The tag of each operator that is still open, and the encoded parts that precede it.
    opened: list[tuple[int, list[bytes]]] = []
    parts: list[bytes] = []
    for operator, attribute, value, other, end, _ in _TOKEN.findall(text):
        if attribute:
            parts.append(_equality(attribute, value))
        elif other:
            parts.append(_encode_other(other))
        elif operator:
            opened.append((_OPERATORS[operator], parts))
            parts = []
        elif end and opened:
            tag, outer = opened.pop()
            outer.append(wrap(tag, b"".join(parts)))
            parts = outer
        else:
            raise ValueError("malformed filter")
    if opened or len(parts) != 1:
        raise ValueError("malformed filter")
    return parts[0]


def _is_plain(attribute: str, value: str) -> bool:
    has_special = "(" in value or ")" in value or "*" in value or "\\" in value
    return attribute.isascii() and attribute.isalnum() and not has_special


@functools.lru_cache(maxsize=256)
def _encode_name(attribute: str) -> bytes:
    return wrap(TEXT, attribute.encode())


def _equality(attribute: str, value: str) -> bytes:
    data = value.strip().encode()
    if "\\" in value:
        data = _ESCAPE.sub(lambda escape: bytes([int(escape[1], 16)]), data)
    return wrap(_EQUALITY, _encode_name(attribute) + wrap(TEXT, data))
