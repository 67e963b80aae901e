"""Hiding whatever may be a secret in the text of a configuration, so that a diff can show it."""

import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import yaml

from loginmod import directories
from loginmod.admin.yaml_marks import end_of, pair, stack_in
from loginmod.config.realms import CHECKS, LISTENERS
from loginmod.formats.node import PASSWORD_IN_URL
from loginmod.modules import BUILT_IN

HIDDEN = "HIDDEN-SECRET"
_SECRET_NAME = re.compile(r"(?i)password$|secret|^keys$|^pepper$")
_COMMENT = re.compile(r"(?:^|\s)#(.*)")
#: In a comment, a setting such as `bind_password: ...`, but not a sentence with that word.
_SECRET_SETTING = re.compile(
    r"(?i)(?:^[#\s-]*|[{,]\s*)\w*(?:password|secret|keys?|pepper|token) *:(?P<value>.*)|://.*:.*@"
)
_CLASS_KEYS = ("module", "delegate", "type", "plugin", "check", "listener")
_OUR_NAMES = {
    *BUILT_IN,
    *directories.BUILT_IN,
    *CHECKS.built_in,
    *LISTENERS.built_in,
    # The other plugins are left out, since listing them needs the `web` extra.
    *("form", "basic", "account", "console", "password-link"),
}
_NEVER_SECRET = (*_CLASS_KEYS, "flag", "enabled", "when", "silence")
_VARIABLE = re.compile(r"\$\{[\w.]+\}|\$\{file:[^}]*\}")
#: An ODBC connection string may have a password anywhere in it.
_ODBC = "odbc_connect="


class Secrets(NamedTuple):
    #: The lines on which the value of a secret option starts.
    lines: Collection[int]
    #: The positions of the entries that may not load. A secret may be under any key of theirs.
    unchecked: Collection[int]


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
    if found := pair(node, name):
        yield found[1]
    if merge := pair(node, "<<"):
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
    yield from (node for name, node in found if _may_be_secret(name, node, secrets, is_foreign))


def _may_be_secret(name: str, node: yaml.Node, secrets: Secrets, is_foreign: bool) -> bool:
    written = _VARIABLE.sub("", node.value)
    in_url = any(match[match.lastindex or 0] for match in PASSWORD_IN_URL.finditer(written))
    is_secret = is_foreign or _SECRET_NAME.search(name) or node.start_mark.line + 1 in secrets.lines
    return bool(in_url or _ODBC in node.value or (is_secret and written))


def _elsewhere(node: yaml.Node, name: str, secrets: Secrets) -> Iterator[yaml.Node]:
    """Yield what may be a secret in any part of the file, where a diff may find its context."""
    if isinstance(node, yaml.ScalarNode):
        yield from [node] if _may_be_secret(name, node, secrets, is_foreign=False) else []
    elif name.lower().startswith("x-") or _is_unknown(node):
        yield from _doubtful(node)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield from _elsewhere(value, str(key.value), secrets)
    else:
        for item in node.value:
            yield from _elsewhere(item, name, secrets)


def _is_unknown(node: yaml.Node) -> bool:
    """True for a part of the file that may be switched off, or that configures a site's code."""
    if any(str(each.value).strip().lower() != "true" for each in _values(node, "enabled")):
        return True
    names = (str(each.value) for key in _CLASS_KEYS for each in _values(node, key))
    return any(name.strip().lower() not in _OUR_NAMES for name in names)


def without_secrets(text: str, domain: str, secrets: Secrets) -> str:
    """Return the text with `HIDDEN` for each value that may be secret. No line moves."""
    _, stack = stack_in(text, domain)
    root: Any = yaml.compose(text, yaml.BaseLoader)
    span = range(stack.start_mark.index, end_of(stack).index)
    nodes = [n for n in _elsewhere(root, "", secrets) if n.start_mark.index not in span]
    for position, item in enumerate(stack.value):
        if position in secrets.unchecked and not isinstance(item, yaml.ScalarNode):
            nodes += _doubtful(item)
        for entry in _modules_in(item):
            nodes += _secret_options(entry, secrets)
    spans = {(node.start_mark.index, node.end_mark.index) for node in nodes}
    # With one word for all, a diff would take two different secrets for the same line.
    words = (f"{HIDDEN}-{number}" for number in itertools.count(1))
    parts, done = [], 0
    for start, end in sorted(spans):
        anchor = re.match(r"&\S+\s+", text[start:end])
        value = start + (anchor.end() if anchor else 0)
        parts += [text[done:value], next(words), "\n" * text.count("\n", value, end)]
        done = end
    return "\n".join(_without_settings(("".join(parts) + text[done:]).split("\n"), words))


def _without_settings(lines: list[str], words: Iterator[str]) -> Iterator[str]:
    """Hide each comment that is a secret setting, and the lines to which its value runs on."""
    runs_on = False
    for line in lines:
        comment = _COMMENT.search(line)
        setting = comment and _SECRET_SETTING.search(comment[1])
        is_rest = runs_on and comment and re.match(r"\s*-|\s\s", comment[1])
        runs_on = bool(is_rest or (setting and (setting["value"] or "").strip() in "[|>-"))
        yield (
            f"{line[: comment.start(1)]} {next(words)}"
            if comment and (setting or is_rest)
            else line
        )
