"""Converting nodes to typed values. An attrs class serves as the schema of a mapping."""

import enum
import functools
import math
import re
import types
import typing
from collections import abc
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

import attrs

from loginmod.formats.node import Node
from loginmod.formats.rotation import ROTATES, RotatingSecret
from loginmod.model.errors import ConfigError
from loginmod.model.values import FrozenMap, Secret

T = TypeVar("T")

_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}
SEQUENCES: dict[object, Callable[[Any], object]] = {
    **dict.fromkeys((tuple, abc.Sequence, abc.Collection, abc.Iterable), tuple),
    **dict.fromkeys((frozenset, abc.Set), frozenset),
    list: list,
    set: set,
}


@attrs.frozen
class Places:
    """A record of the node that each converted value came from."""

    values: list[tuple[object, Node]] = attrs.Factory(list)

    def of(self, value: object) -> Node:
        return next(node for known, node in self.values if known is value)


@attrs.frozen
class Converter:
    #: The folder that relative paths start from.
    base: Path
    #: Functions that convert a node to a type that is not built in, keyed by that type.
    readers: Mapping[object, Callable[[Node], object]] = attrs.Factory(dict)
    #: Values for fields that the file leaves out, by type. A type that has no reader
    #: cannot be written in the file at all.
    provided: Mapping[object, object] = attrs.Factory(dict)
    #: Records where each value came from.
    places: Places | None = None

    def placed(self, value: T, node: Node) -> T:
        if self.places is not None:
            self.places.values.append((value, node))
        return value

    def build(self, cls: type[T], node: Node, what: str = "key") -> T:
        """Build an instance of the attrs class `cls` from a mapping."""
        try:
            fields = schema(typing.cast(Any, cls))
        except NameError as error:
            raise node.error(f"a type in {cls.__qualname__} is not defined: {error}") from None
        writable = [name for name, field in fields.items() if self._writable(field)]
        given = node.fields(writable, what)
        values = {
            name: self.placed(self._field(fields[name], item), item) for name, item in given.items()
        }
        for name, field in fields.items():
            if name in values:
                continue
            kind = without_none(field.type)
            if kind in self.provided and not field.metadata.get("explicit_only"):
                values[name] = self.provided[kind]
            elif field.default is attrs.NOTHING:
                raise node.error(f"the {what} {name!r} is missing")
        try:
            return cls(**values)
        except (ValueError, TypeError) as error:
            raise _invalid(error, node, given) from None
        except ConfigError as error:
            # A file that an option names could not be read.
            raise (error if error.line is not None else node.error(str(error))) from None

    def _field(self, field: "attrs.Attribute[Any]", node: Node) -> Any:
        value = self.convert(field.type, node)
        return RotatingSecret(value.reveal(), node) if field.metadata == ROTATES else value

    def _writable(self, field: "attrs.Attribute[Any]") -> bool:
        kind = without_none(field.type)
        return kind in self.readers or kind not in self.provided

    def convert(self, kind: Any, node: Node) -> Any:
        if (inner := without_none(kind)) is not kind:
            # In a text field, "null" is ordinary text and does not mean None.
            is_null = inner not in (str, Secret) and node.raw.value in ("null", "~")
            return None if is_null else self.convert(inner, node)
        if kind in self.readers:
            return self.readers[kind](node)
        if parse := _SCALARS.get(kind) or getattr(kind, "parse", None):
            try:
                value = parse(node.text())
            except ValueError as error:
                raise node.error(str(error)) from None
            # `check` and the console must find a secret even inside a list or a mapping.
            return self.placed(value, node) if isinstance(value, Secret) else value
        if kind is Path:
            return self._path(node)
        if kind is Node:
            return node
        if kind in (Any, object):
            return as_text(node)
        origin, arguments = typing.get_origin(kind) or kind, typing.get_args(kind)
        if origin is Literal:
            return _choose({str(choice): choice for choice in arguments}, node)
        if origin in SEQUENCES:
            items = [node] if node.is_text else node.items()
            item_kind = arguments[0] if arguments else Any
            return SEQUENCES[origin](self.convert(item_kind, item) for item in items)
        if origin in (dict, abc.Mapping):
            item_kind = arguments[1] if arguments else Any
            pairs = {key: self.convert(item_kind, item) for key, item in node.mapping().items()}
            return pairs if origin is dict else FrozenMap(pairs)
        if isinstance(kind, enum.EnumType):
            members: Mapping[str, enum.Enum] = kind.__members__
            words = {}
            for name, member in members.items():
                word = member.value if isinstance(member.value, str) else name
                words[word] = member
            return _choose(words, node)
        if attrs.has(kind):
            return self.build(kind, node)
        raise node.error(f"a value of type {kind} cannot be read from YAML")

    def _path(self, node: Node) -> Path:
        if not (text := node.text().strip()) or "\0" in text:
            raise node.error("expected a path")
        return self.base / Path(text).expanduser()


@functools.cache
def schema(cls: Any) -> dict[str, "attrs.Attribute[Any]"]:
    """Return an attrs class's `__init__` arguments by name, with string annotations resolved."""
    hints = typing.get_type_hints(cls)
    return {
        field.alias or field.name: field.evolve(type=hints.get(field.name, str))
        for field in attrs.fields(cls)
        if field.init
    }


def without_none(kind: Any) -> Any:
    """Return `X` for `X | None`, and any other type unchanged."""
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        others = [option for option in typing.get_args(kind) if option is not type(None)]
        if len(others) == 1:
            return others[0]
    return kind


def as_text(node: Node) -> Any:
    """Convert a node that has no schema to text, or to tuples and read-only mappings of text."""
    if isinstance(node.raw.value, dict):
        return FrozenMap((key, as_text(item)) for key, item in node.mapping().items())
    if isinstance(node.raw.value, list):
        return tuple(map(as_text, node.items()))
    return node.text()


def _invalid(error: Exception, node: Node, given: Mapping[str, Node]) -> ConfigError:
    """Convert a validator's error to a `ConfigError` at the first field it names in quotes."""
    message = str(error.args[0] if error.args else "the value is not valid")
    for item in given.values():
        if item.is_text and len(text := item.text()) > 3 and text not in given:
            message = message.replace(repr(text), "the value")
    named = [given[name] for name in re.findall(r"'(\w+)'", message) if name in given]
    return (named[0] if named else node).error(message)


def _choose(choices: Mapping[str, T], node: Node) -> T:
    word = node.text().strip().lower()
    for spelling, choice in choices.items():
        if spelling.lower() == word:
            return choice
    raise node.unknown("value", [spelling.lower() for spelling in choices])


def _boolean(text: str) -> bool:
    if (word := text.strip().lower()) not in _BOOLEANS:
        raise ValueError("expected true or false")
    return _BOOLEANS[word]


def _integer(text: str) -> int:
    if not re.fullmatch(r"[-+]?[0-9][0-9_]{0,30}(?<!_)", text.strip()):
        raise ValueError("expected a whole number")
    return int(text.replace("_", ""))


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ValueError("expected a number, such as 5 or 0.5")


_SCALARS: dict[object, Callable[[str], object]] = {
    str: str,
    bool: _boolean,
    int: _integer,
    float: _number,
    Secret: Secret,
}
