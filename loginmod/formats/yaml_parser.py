"""Parsing YAML text into nodes. Only PyYAML's event parser is used, so it constructs no objects."""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from loginmod.formats.fences import naming_fence
from loginmod.formats.node import Node, Raw, Value
from loginmod.formats.text import refuse_bad_bytes
from loginmod.model.errors import ConfigError

MAX_DEPTH = 32
MAX_VALUES = 100_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_HARMLESS_TAGS = (None, "!", *(f"tag:yaml.org,2002:{name}" for name in ("str", "map", "seq")))


def parse_yaml(text: str, file: str, max_values: int = MAX_VALUES) -> Node:
    refuse_bad_bytes(text, file)
    lines = text.split("\n")
    if bad := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, bad.start()) + 1
        raise ConfigError("there is a control character here", file, line)
    try:
        root = _Builder(yaml.parse(text, _LOADER), file, max_values).document()
    except yaml.MarkedYAMLError as error:
        failure = naming_fence(_syntax_error(error, lines, file), text)
    else:
        return Node(root, file)
    # Raise outside `except`, so that PyYAML's error, which holds the source, is not chained.
    raise failure


def _syntax_error(error: yaml.MarkedYAMLError, lines: list[str], file: str) -> ConfigError:
    # Remove the text that PyYAML quotes in its message, since it may be part of a secret.
    problem = re.sub(
        r"(?<=character )'.+?'|(?<=found )'.+'|(?<=handle )'.+'", "", error.problem or ""
    )
    message = f"YAML syntax: {' '.join(problem.split())}"
    mark = error.problem_mark or error.context_mark
    line, column = (mark.line, mark.column) if mark else (0, 0)
    source = lines[min(line, len(lines) - 1)]
    if "\t" in source[: column + 1]:
        message += "; indent with spaces, not tabs"
    elif any("\xa0" in each for each in lines[max(line - 1, 0) : line + 1]):
        message += "; there is a no-break space on this line or the one before"
    elif "${" in source:
        message += '; inside [ ] or { }, put quotes around "${...}"'
    elif error.context and error.context_mark and error.context_mark.line != line:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    return ConfigError(message, file, line + 1, column + 1)


class _Builder:
    def __init__(self, events: Iterator[Any], file: str, max_values: int) -> None:
        self._events, self._file, self._max_values = events, file, max_values
        #: For each anchor: its value, how many values that holds, and how deep it goes.
        self._anchors: dict[str, tuple[Raw, int, int]] = {}
        self._count = self._deepest = 0

    def document(self) -> Raw:
        found = Raw(None, 1, 1)
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                raw = self._value(event, 1)
                if raw.value is not None and found.value is not None:
                    raise self._error("a second YAML document starts here; use one", raw)
                found = found if raw.value is None else raw
        return found

    def _value(self, event: Any, depth: int) -> Raw:
        here = Raw(None, event.start_mark.line + 1, event.start_mark.column + 1)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error("unknown alias (text that starts with * needs quotes)", here)
            raw, size, height = self._anchors[event.anchor]
            self._grow(size, depth + height, here)
            return raw
        if event.tag not in _HARMLESS_TAGS:
            raise self._error("tags are not allowed (text that starts with ! needs quotes)", here)
        count, deepest, self._deepest = self._count, self._deepest, 0
        self._grow(1, depth, here)
        value: Value
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.value or event.style else None
        elif isinstance(event, yaml.SequenceStartEvent):
            value = list(self._children(depth))
        else:
            value = self._mapping(self._children(depth))
        raw = here._replace(value=value)
        if event.anchor:
            self._anchors[event.anchor] = raw, self._count - count, self._deepest - depth
        self._deepest = max(self._deepest, deepest)
        return raw

    def _children(self, depth: int) -> Iterator[Raw]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._value(event, depth + 1)

    def _mapping(self, children: Iterator[Raw]) -> dict[str, tuple[Raw, Raw]]:
        pairs: dict[str, tuple[Raw, Raw]] = {}
        for key in children:
            if not isinstance(key.value, str) or not (name := key.value.strip()):
                raise self._error("a key must be text (text that starts with { needs quotes)", key)
            if name in pairs:
                first = pairs[name][0].line
                raise self._error(f"the key {name[:80]!r} is repeated from line {first}", key)
            pairs[name] = key._replace(value=name), next(children)
        if "<<" in pairs:
            merged = pairs.pop("<<")[1]
            for source in merged.value if isinstance(merged.value, list) else [merged]:
                if not isinstance(source.value, dict):
                    raise self._error("<< merges mappings only", source)
                pairs = source.value | pairs
        return pairs

    def _grow(self, size: int, depth: int, here: Raw) -> None:
        self._count += size
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(f"nested deeper than the limit of {MAX_DEPTH} levels", here)
        if self._count > self._max_values:
            limit = f"{self._max_values:,}"
            raise self._error(f"over the limit of {limit} values, with aliases expanded", here)

    def _error(self, message: str, place: Raw) -> ConfigError:
        return ConfigError(message, self._file, place.line, place.column)
