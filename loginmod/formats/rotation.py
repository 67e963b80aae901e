"""Reading a value again, because a `${file:…}` in it may have changed since the load."""

import logging
from collections.abc import Callable
from typing import TypeVar

import attrs

from loginmod.formats.node import Node
from loginmod.model.errors import ConfigError
from loginmod.model.text import printable
from loginmod.model.values import Secret

T = TypeVar("T")
S = TypeVar("S", bound=Secret | None)

log = logging.getLogger("loginmod")

#: The metadata of a `Secret` option whose owner calls `latest`.
ROTATES = {"rotates": True}


def names_a_file(node: Node) -> bool:
    return "${file:" in str(node.raw.value)


def read_again(node: Node, read: Callable[[Node], T]) -> T | None:
    """Return what the node says now. None if it names no file, or if that cannot be used."""
    if not names_a_file(node):
        return None
    try:
        return read(node)
    except ConfigError as error:
        log.warning("the old value stays in use: %s", printable(str(error)))
        return None


@attrs.frozen(repr=False)
class RotatingSecret(Secret):
    node: Node = attrs.field(eq=False)


def latest(secret: S) -> S | Secret:
    """Return what the secret's file holds now, or else the secret as it was loaded."""
    if not isinstance(secret, RotatingSecret):
        return secret
    # A file that is being rewritten is empty for a moment.
    text = read_again(secret.node, Node.text)
    return RotatingSecret(text, secret.node) if text else secret
