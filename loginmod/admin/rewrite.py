"""Writing a changed stack into the text of its YAML file, keeping the comments and variables."""

import difflib
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import yaml

from loginmod.formats.node import PASSWORD_IN_URL
from loginmod.modules import BUILT_IN

HIDDEN = "HIDDEN-SECRET"
_SECRET_NAME = re.compile(r"(?i)password$|secret|^keys$")
_NEVER_SECRET = ("module", "flag", "enabled", "delegate", "when", "silence")
_VARIABLE = re.compile(r"\$\{[\w.]+\}|\$\{file:[^}]*\}")
#: An ODBC connection string may have a password anywhere in it.
_ODBC = "odbc_connect="
_CONTEXT = 3


class UnwritableError(Exception):
    """The stack is written in a way that cannot be edited as text."""


class Item(NamedTuple):
    """An entry of the new stack: one of the file's, by its position, or a new one."""

    position: int | None
    #: The keys to set. A new entry has `module` among them.
    keys: Mapping[str, str]
    options: str = ""


class Secrets(NamedTuple):
    #: The lines on which the value of a secret option starts.
    lines: Collection[int]
    #: The positions of the entries that may not load. A secret may be under any key of theirs.
    unchecked: Collection[int]


def diff(text: str, file: str, domain: str, items: Sequence[Item], secrets: Secrets) -> str:
    """Return the change as a unified diff."""
    old = _without_secrets(text if text.endswith("\n") else f"{text}\n", domain, secrets)
    key, stack = _stack(old, domain)
    first, last = key.start_mark.line, _last_line(stack)
    lines = old.splitlines(keepends=True)
    rewrite = _from_flow if stack.flow_style else _from_block
    middle = rewrite(old, key, stack, items)
    _verify(old, "".join([*lines[:first], middle, *lines[last + 1 :]]), domain, items)
    # Only the stack's own lines are compared, so that no line of context shows anything else.
    changes = difflib.unified_diff(
        lines[first : last + 1], middle.splitlines(keepends=True), file, file, n=_CONTEXT
    )

    def moved(found: re.Match[str]) -> str:
        return f"{found[1]}{int(found[2]) + first}"

    return "".join(
        re.sub(r"([-+])(\d+)", moved, line) if line.startswith("@@") else line for line in changes
    )


def _pair(
    mapping: yaml.Node | None, name: str, *, any_case: bool = True
) -> tuple[yaml.Node, yaml.Node] | None:
    for key, value in mapping.value if isinstance(mapping, yaml.MappingNode) else ():
        text = str(key.value).strip()
        if (text.lower() if any_case else text) == name:
            return key, value
    return None


def _stack(text: str, domain: str) -> tuple[yaml.Node, yaml.SequenceNode]:
    try:
        domains = _pair(yaml.compose(text, yaml.BaseLoader), "domains")
    except yaml.YAMLError:
        raise UnwritableError("the file has unusual YAML, such as a second ---") from None
    own = domains and _pair(domains[1], domain, any_case=False)
    found = own and _pair(own[1], "modules")
    if not (own and found and isinstance(found[1], yaml.SequenceNode)):
        raise UnwritableError("the stack comes from a merge key")
    (key, stack), is_in_braces = found, getattr(own[1], "flow_style", False)
    if (
        is_in_braces
        or key.start_mark.index < own[0].start_mark.index
        or stack.start_mark.index < key.start_mark.index
    ):
        raise UnwritableError("its domain is written inside { }, or comes from an alias")
    return key, found[1]


def _scalars(node: yaml.Node, name: str = "") -> Iterator[tuple[str, yaml.Node]]:
    """Yield each text value, with the key that it is under."""
    if isinstance(node, yaml.ScalarNode):
        yield name, node
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield from _scalars(value, str(key.value))
    else:
        for item in node.value:
            yield from _scalars(item, name)


def _values(node: yaml.Node, name: str) -> Iterator[yaml.Node]:
    """Yield a key's value in a mapping, and in every mapping that `<<` merges into it."""
    if found := _pair(node, name):
        yield found[1]
    if merge := _pair(node, "<<"):
        for source in merge[1].value if isinstance(merge[1], yaml.SequenceNode) else [merge[1]]:
            yield from _values(source, name)


def _doubtful(node: yaml.Node) -> Iterator[yaml.Node]:
    """Yield whatever may be a secret in an entry that has not been checked."""
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            name = str(key.value).strip().lower()
            if not re.fullmatch(r"[\w-]+|<<", name):
                # In { }, `secret:text` without a space is one key.
                yield from _doubtful(key)
            if name not in _NEVER_SECRET:
                yield from _doubtful(value)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            yield from _doubtful(item)
    elif _VARIABLE.sub("", node.value):
        yield node


def _modules_in(item: yaml.Node) -> Iterator[yaml.Node]:
    """Yield an entry and, if it is a group, every entry inside it."""
    yield item
    for members in (*_values(item, "stack"), *_values(item, "one_of")):
        for member in members.value if isinstance(members, yaml.SequenceNode) else ():
            yield from _modules_in(member)


def _secret_options(item: yaml.Node, secrets: Secrets) -> Iterator[yaml.Node]:
    modules = [str(node.value) for node in _values(item, "module")]
    found = [each for options in _values(item, "options") for each in _scalars(options)]
    names = modules + [node.value for name, node in found if name.lower() == "delegate"]
    # Any option of somebody's own module may be a secret.
    is_foreign = not all(name.strip().lower() in BUILT_IN for name in names) or not modules
    for name, node in found:
        in_url = any(
            match[match.lastindex or 0]
            for match in PASSWORD_IN_URL.finditer(_VARIABLE.sub("", node.value))
        )
        is_secret = (
            is_foreign or _SECRET_NAME.search(name) or node.start_mark.line + 1 in secrets.lines
        )
        if in_url or _ODBC in node.value or (is_secret and _VARIABLE.sub("", node.value)):
            yield node


def _without_secrets(text: str, domain: str, secrets: Secrets) -> str:
    spans = set()
    for position, item in enumerate(_stack(text, domain)[1].value):
        if position in secrets.unchecked and not isinstance(item, yaml.ScalarNode):
            spans |= {(node.start_mark.index, node.end_mark.index) for node in _doubtful(item)}
        for entry in _modules_in(item):
            spans |= {
                (n.start_mark.index, n.end_mark.index) for n in _secret_options(entry, secrets)
            }
    for start, end in sorted(spans, reverse=True):
        anchor = re.match(r"(&\S+\s+)?", text[start:end])
        kept = anchor[0] if anchor else ""
        text = (
            text[:start]
            + kept
            + HIDDEN
            + "\n" * text.count("\n", start + len(kept), end)
            + text[end:]
        )
    return text


def _last_line(node: yaml.Node) -> int:
    """A block's own end mark is at the next token, past any comments that belong to that."""
    if isinstance(node, yaml.ScalarNode) or getattr(node, "flow_style", False):
        end = node.end_mark
        return int(end.line - (end.column == 0 and end.line > node.start_mark.line))
    parts = [part for each in node.value for part in (each if isinstance(each, tuple) else [each])]
    return max(map(_last_line, parts))


def _from_block(text: str, key: yaml.Node, stack: yaml.SequenceNode, items: Sequence[Item]) -> str:
    lines = text.splitlines(keepends=True)
    # An entry's lines begin after the entry before it, so that its comment moves with it.
    ends = [key.start_mark.line + 1, *(_last_line(each) + 1 for each in stack.value)]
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
    if found := _pair(entry, name):
        return found[1].start_mark.index, found[1].end_mark.index, value
    if group := _pair(entry, "stack") or _pair(entry, "one_of"):
        # The new key goes in front, since the group's value may run over many lines.
        start, is_in_braces = group[0].start_mark, getattr(entry, "flow_style", False)
        gap = ", " if is_in_braces else f"\n{' ' * start.column}"
        return start.index, start.index, f"{name}: {value}{gap}"
    if (module := _pair(entry, "module")) is None:
        raise UnwritableError("an entry comes from a merge key")
    end = module[1].end_mark.index
    if getattr(entry, "flow_style", False):
        return end, end, f", {name}: {value}"
    end = text.index("\n", end)
    return end, end, f"\n{' ' * module[0].start_mark.column}{name}: {value}"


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
    if item.position is not None:
        return before[item.position] | dict(item.keys)
    options = yaml.load(item.options, yaml.BaseLoader)  # noqa: S506 (it makes only text)
    return {**item.keys, **({"options": options} if options else {})}
