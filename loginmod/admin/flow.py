"""A stack, or the web chain, as a list of boxes to draw. No box holds an option's value."""

from collections.abc import Iterable, Mapping, Sequence

import attrs

from loginmod.analysis.findings import Finding
from loginmod.analysis.stacks import label
from loginmod.engine.domain import Entry
from loginmod.formats.node import Node


@attrs.frozen
class Box:
    """One entry of a stack or of the web chain."""

    name: str
    """The module or plugin, with the directory in which it verifies users."""
    enabled: bool = True
    """False if the entry is switched off."""
    flag: str = ""
    """A module's control flag. It is empty for a plugin."""
    when: str = ""
    """The entry's condition in words, if it has one."""
    findings: Sequence[Finding] = ()
    """What `check` says about this entry."""


@attrs.frozen
class Flow:
    """A stack, or the web chain."""

    boxes: Sequence[Box]
    """The entries, in order."""
    ways: Mapping[str, Sequence[str]]
    """The ways in, by kind of credentials. The web chain has none of its own."""
    findings: Sequence[Finding]
    """What `check` says about the whole."""


def written(item: Node, key: str, default: str = "") -> str:
    """Return the value of an entry's key as the file has it, with its variables unexpanded."""
    if item.is_text:
        return str(item.raw.value).strip() if key in ("module", "plugin") else default
    value = item.fields().get(key)
    return str(value.raw.value).strip() if value and value.is_text else default


def module_box(item: Node, entry: Entry | None, findings: Iterable[Finding]) -> Box:
    if entry is None:
        return Box(written(item, "module"), False, written(item, "flag", "required").lower())
    when = str(entry.condition or "")
    return Box(
        label(entry), not entry.acting.switched_off, entry.flag.value, when, about(item, findings)
    )


def about(node: Node, findings: Iterable[Finding]) -> list[Finding]:
    return [each for each in findings if f"{each.place}.".startswith(f"{node.path}.")]


def flow_of(
    boxes: Sequence[Box], ways: Mapping[str, Sequence[str]], findings: Iterable[Finding]
) -> Flow:
    placed = {finding for box in boxes for finding in box.findings}
    return Flow(boxes, ways, [each for each in findings if each not in placed])
