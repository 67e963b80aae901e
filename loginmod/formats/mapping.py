"""Converting a Python mapping to nodes, as if it had been written in YAML."""

import enum
import os
from collections.abc import Mapping
from typing import Any

from loginmod.formats.node import Node, Raw, Value
from loginmod.formats.yaml_parser import MAX_DEPTH, MAX_VALUES
from loginmod.model.errors import ConfigError
from loginmod.model.membership import Membership
from loginmod.model.text import printable
from loginmod.model.values import Secret

#: Shown in error messages in place of a file name.
NAME = "<mapping>"


def from_mapping(mapping: Mapping[str, Any]) -> Node:
    return Node(_Reader().read(mapping, "", 1), NAME)


class _Reader:
    def __init__(self) -> None:
        self._count = 0

    def read(self, value: object, path: str, depth: int) -> Raw:
        self._count += 1
        if depth > MAX_DEPTH:
            raise _error(path, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if self._count > MAX_VALUES:
            raise _error(path, f"over the limit of {MAX_VALUES:,} values")
        return Raw(self._value(value, path, depth), 0, 0)

    def _value(self, value: object, path: str, depth: int) -> Value:
        if isinstance(value, Mapping):
            return self._mapping(value, path, depth)
        if isinstance(value, list | tuple | set | frozenset):
            return [self.read(item, f"{path}[{n}]", depth + 1) for n, item in enumerate(value)]
        return None if value is None else _text(value, path)

    def _mapping(self, mapping: Mapping[Any, Any], path: str, depth: int) -> Value:
        pairs = {}
        for key, item in mapping.items():
            if not isinstance(key, str | int) or not (name := str(key).strip()):
                raise _error(path, "a key must be text, and not empty")
            if name in pairs:
                raise _error(path, f"the key {name[:80]!r} is repeated")
            pairs[name] = Raw(name, 0, 0), self.read(item, f"{path}.{name}".lstrip("."), depth + 1)
        return pairs


def _text(value: object, path: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, enum.Enum):
        return value.value if isinstance(value.value, str) else value.name
    if isinstance(value, str | int | float | Membership):
        return str(value)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Secret):
        # Escape `${`, so that nothing in a secret is expanded as a variable.
        return value.reveal().replace("${", "$${")
    if isinstance(value, type):
        return f"{value.__module__}:{value.__qualname__}"
    raise _error(path, f"expected text, a number, a list or a mapping, not {type(value).__name__}")


def _error(path: str, message: str) -> ConfigError:
    return ConfigError(printable(f"{path}: {message}" if path else message), NAME)
