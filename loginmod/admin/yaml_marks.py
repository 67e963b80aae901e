"""Finding where a stack is written in the text of its YAML file."""

from typing import Any

import yaml


class UnwritableError(Exception):
    """The stack is written in a way that cannot be edited as text."""


def pair(
    mapping: yaml.Node | None, name: str, *, any_case: bool = True
) -> tuple[yaml.Node, yaml.Node] | None:
    for key, value in mapping.value if isinstance(mapping, yaml.MappingNode) else ():
        text = str(key.value).strip()
        if (text.lower() if any_case else text) == name:
            return key, value
    return None


def stack_in(text: str, domain: str) -> tuple[yaml.Node, yaml.SequenceNode]:
    try:
        domains = pair(yaml.compose(text, yaml.BaseLoader), "domains")
    except yaml.YAMLError:
        raise UnwritableError("the file has unusual YAML, such as a second ---") from None
    own = domains and pair(domains[1], domain, any_case=False)
    found = own and pair(own[1], "modules")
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


def line_of_domain(text: str, domain: str) -> int:
    domains = pair(yaml.compose(text, yaml.BaseLoader), "domains")
    own = domains and pair(domains[1], domain, any_case=False)
    return own[0].start_mark.line if own else 0


def end_of(node: yaml.Node) -> Any:
    """A block's own end mark is at the next token, past any comments that belong to that."""
    if isinstance(node, yaml.ScalarNode) or getattr(node, "flow_style", False):
        return node.end_mark
    parts = [part for each in node.value for part in (each if isinstance(each, tuple) else [each])]
    return max(map(end_of, parts), key=lambda mark: mark.index)


def last_line(node: yaml.Node) -> int:
    # A value that starts with | ends at the start of the line after it.
    end = end_of(node)
    return int(end.line - (end.column == 0 and end.line > node.start_mark.line))
