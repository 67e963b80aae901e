"""Writing a changed stack into the text of its YAML file, keeping the comments and variables."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import yaml

from loginmod.admin.yaml_marks import UnwritableError, end_of, last_line, pair, stack_in


class Item(NamedTuple):
    """An entry of the new stack: one of the file's, by its position, or a new one."""

    position: int | None
    #: The keys to set, with their values as YAML, or "" to remove one. A new entry has `module`.
    keys: Mapping[str, str]
    options: str = ""


def rewritten(text: str, domain: str, items: Sequence[Item]) -> str:
    """Return the text, which must end in a line feed, with these items as the domain's stack."""
    key, stack = stack_in(text, domain)
    first, last = key.start_mark.line, last_line(stack)
    lines = text.splitlines(keepends=True)
    middle = (_from_flow if stack.flow_style else _from_block)(text, key, stack, items)
    new = "".join([*lines[:first], middle, *lines[last + 1 :]])
    _verify(text, new, domain, items)
    return new


def _from_block(text: str, key: yaml.Node, stack: yaml.SequenceNode, items: Sequence[Item]) -> str:
    lines = text.splitlines(keepends=True)
    # An entry's lines begin after the entry before it, so that its comment moves with it.
    ends = [key.start_mark.line + 1, *(last_line(each) + 1 for each in stack.value)]
    offsets = [sum(map(len, lines[:end])) for end in ends]
    dash = re.search(r"(?m)^ *(?=- )", text[offsets[0] :])
    parts = [lines[key.start_mark.line]]
    for item in items:
        if item.position is None:
            parts.append(textwrap.indent(_new_entry(item), dash[0] if dash else ""))
        else:
            span = offsets[item.position], offsets[item.position + 1]
            parts.append(_with_keys(text, span, stack.value[item.position], item.keys))
    return "".join(parts)


def _from_flow(text: str, key: yaml.Node, stack: yaml.SequenceNode, items: Sequence[Item]) -> str:
    """Turn `[a, b]` into a list with one entry to a line."""
    if (
        stack.start_mark.line != stack.end_mark.line
        and "#" in text[stack.start_mark.index : stack.end_mark.index]
    ):
        raise UnwritableError("the stack has comments inside [ ]")
    start = key.start_mark.index - key.start_mark.column
    rest = text[stack.end_mark.index :].partition("\n")[0]
    parts = [f"{text[start : stack.start_mark.index].rstrip()}{rest}\n"]
    indent = " " * (key.start_mark.column + 2)
    for item in items:
        if item.position is None:
            parts.append(textwrap.indent(_new_entry(item), indent))
        else:
            node = stack.value[item.position]
            span = node.start_mark.index, node.end_mark.index
            parts.append(f"{indent}- {_with_keys(text, span, node, item.keys)}\n")
    return "".join(parts)


def _new_entry(item: Item) -> str:
    lines = [f"{name}: {value}" for name, value in item.keys.items()]
    if options := textwrap.dedent(item.options).strip("\n"):
        lines += ["options:", textwrap.indent(options, "  ")]
    return "-" + textwrap.indent("\n".join(lines), "  ")[1:] + "\n"


def _with_keys(text: str, span: tuple[int, int], node: yaml.Node, keys: Mapping[str, str]) -> str:
    """Return the text of one entry, with these keys set."""
    if not span[0] <= node.start_mark.index < span[1]:
        raise UnwritableError("an entry is an alias")
    edits = []
    if keys and isinstance(node, yaml.ScalarNode):
        more = "".join(f", {name}: {value}" for name, value in keys.items())
        edits.append(
            (node.start_mark.index, node.end_mark.index, f"{{module: {node.value}{more}}}")
        )
    elif keys:
        edits += [_setting(text, node, name, value) for name, value in keys.items()]
    entry = text[: span[1]]
    for start, end, new in sorted(edits, reverse=True):
        entry = entry[:start] + new + entry[end:]
    return entry[span[0] :]


def _setting(text: str, entry: yaml.Node, name: str, value: str) -> tuple[int, int, str]:
    if (found := pair(entry, name)) and not value:
        return *_span_of_key(text, entry, *found), ""
    if found and isinstance(found[1], yaml.ScalarNode):
        return found[1].start_mark.index, found[1].end_mark.index, value
    if found:
        return found[0].end_mark.index, end_of(found[1]).index, f": {value}"
    if group := pair(entry, "stack") or pair(entry, "one_of"):
        # The new key goes in front, since the group's value may run over many lines.
        start, is_in_braces = group[0].start_mark, getattr(entry, "flow_style", False)
        gap = ", " if is_in_braces else f"\n{' ' * start.column}"
        return start.index, start.index, f"{name}: {value}{gap}"
    if (module := pair(entry, "module")) is None:
        raise UnwritableError("an entry comes from a merge key")
    end = module[1].end_mark.index
    if getattr(entry, "flow_style", False):
        return end, end, f", {name}: {value}"
    end = text.index("\n", end)
    return end, end, f"\n{' ' * module[0].start_mark.column}{name}: {value}"


def _span_of_key(text: str, entry: yaml.Node, key: yaml.Node, value: yaml.Node) -> tuple[int, int]:
    """Return what to delete in order to remove a key, with its line or its comma."""
    place = [each for each, _ in entry.value].index(key)
    if place == 0:
        return key.start_mark.index, entry.value[1][0].start_mark.index
    if getattr(entry, "flow_style", False):
        return end_of(entry.value[place - 1][1]).index, end_of(value).index
    return key.start_mark.index - key.start_mark.column - 1, text.index("\n", end_of(value).index)


def _verify(old: str, new: str, domain: str, items: Sequence[Item]) -> None:
    """Read the new text back. Anchors and odd layouts can make an edit mean something else."""
    try:
        before, after = (yaml.load(each, yaml.BaseLoader) for each in (old, new))  # noqa: S506 (it makes only text)
        wanted = _take_stack(before, domain)
        written = _take_stack(after, domain)
        expected = [_expected(item, wanted) for item in items]
    except (yaml.YAMLError, KeyError, TypeError, AttributeError):
        raise UnwritableError("the edited text would not load; it may use anchors") from None
    if before != after or written != expected:
        raise UnwritableError("the edited text would mean something else; it may use anchors")


def _take_stack(document: dict[str, Any], domain: str) -> list[dict[str, object]]:
    domains = next(value for key, value in document.items() if key.lower() == "domains")
    key = next(key for key in domains[domain] if key.lower() == "modules")
    entries = [
        {"module": each} if isinstance(each, str) else each for each in domains[domain].pop(key)
    ]
    return [{name.lower(): value for name, value in entry.items()} for entry in entries]


def _expected(item: Item, before: list[dict[str, object]]) -> dict[str, object]:
    texts = {**item.keys, **({"options": item.options} if item.position is None else {})}
    keys = {name: yaml.load(text, yaml.BaseLoader) for name, text in texts.items()}  # noqa: S506 (it makes only text)
    kept = {} if item.position is None else before[item.position]
    return {name: value for name, value in (kept | keys).items() if value or name not in keys}
