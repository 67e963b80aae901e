"""Quotes, no-break spaces and placeholders that come along when a value is pasted in."""

import contextlib
import re
from collections.abc import Iterator

from loginmod.analysis.findings import Finding, finding
from loginmod.directories.ldap.placeholders import foreign_placeholder
from loginmod.formats.node import Node
from loginmod.formats.text import NO_BREAK_SPACES
from loginmod.model.errors import ConfigError
from loginmod.model.values import Secret

RETYPE = "delete it and type an ordinary space"
UNQUOTE = "remove the quotes"

# Straight quotes, and those that word processors and Markdown put in their place.
_QUOTES = "\"'`\u2018\u2019\u201a\u201c\u201d\u201e\xab\xbb"
# The names of options that hold roles, groups or DNs. Other text, such as a page's title, may
# well have a no-break space.
_HOLDS_NAMES = re.compile(
    r"(\w+_)?(roles?|groups?|membership|mapping|dn|base|filter)(_id|_map|_type)?"
)


def is_quoted(password: str) -> bool:
    text = password.strip()
    return len(text) > 1 and text[0] in _QUOTES and text[-1] in _QUOTES


def has_no_break_space(text: str) -> bool:
    return any(space in text for space in NO_BREAK_SPACES)


def option_findings(key: str, value: object, node: Node, domain: str | None) -> Iterator[Finding]:
    if key in ("user_filter", "group_filter") and (text := foreign_placeholder(str(value))):
        message = f"{key} has {text}, which is searched for as it stands"
        fix = "write {username}" if key == "user_filter" else "write {dn} or {user_id}"
        yield finding("foreign-placeholder", node, message, fix, domain)
    if isinstance(value, Secret):
        if is_quoted(value.reveal()):
            message = f"{key} is in quotes, which are used as part of it"
            yield finding("quoted-password", node, message, UNQUOTE, domain)
    elif _HOLDS_NAMES.fullmatch(key):
        # Spaces around a DN or a group are dropped, but a list of roles is compared as written.
        for place, text in _texts(node):
            if has_no_break_space(text if key == "roles" else text.strip()):
                message = f"{key} has a no-break space, which only looks like a space"
                yield finding("no-break-space", place, message, RETYPE, domain)


def _texts(node: Node) -> Iterator[tuple[Node, str]]:
    """Yield every key and text inside a value, with variables expanded."""
    if isinstance(node.raw.value, dict):
        for key, item in node.mapping().items():
            yield item, key
            yield from _texts(item)
    elif isinstance(node.raw.value, list):
        for item in node.items():
            yield from _texts(item)
    else:
        # Loading did not need this value if it is missing or its variable is not set.
        with contextlib.suppress(ConfigError):
            yield node, node.text()
