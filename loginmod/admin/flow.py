"""A stack, or the web chain, as a list of boxes to draw. No box holds an option's value."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import attrs

from loginmod.admin.limits import limits_on, name_of_check
from loginmod.analysis.findings import Finding
from loginmod.analysis.stacks import label
from loginmod.config.blueprint import Blueprint
from loginmod.config.groups import group_kind, members_of
from loginmod.engine.entry import Entry
from loginmod.engine.tree import Member
from loginmod.formats.node import Node
from loginmod.manager.realm import Realm
from loginmod.model.errors import ConfigError

if TYPE_CHECKING:
    from loginmod.web.filter.site import Site


@attrs.frozen
class Box:
    """One entry of a stack or of the web chain."""

    name: str
    """The module, group or plugin, with the directory in which it verifies users."""
    enabled: bool = True
    """False if the entry is switched off."""
    flag: str = ""
    """A module's control flag. It is empty for a plugin, and for a member of a `one_of`."""
    when: str = ""
    """The entry's condition in words, if it has one."""
    findings: Sequence[Finding] = ()
    """What `check` says about this entry."""
    members: "Sequence[Box]" = ()
    """The entries of a group, in order."""


@attrs.frozen
class Flow:
    """A stack, or the web chain."""

    boxes: Sequence[Box]
    """The entries, in order."""
    ways: Mapping[str, Sequence[str]]
    """The ways in, by kind of credentials. A kind that a check refuses to everybody has none."""
    findings: Sequence[Finding]
    """What `check` says about the whole."""
    checks: Sequence[str] = ()
    """The names of the domain's checks."""
    limits: Mapping[str, Sequence[str]] = attrs.Factory(dict)
    """How those checks, and the web chain, narrow or close the ways in, by kind of credentials."""


def written(item: Node, key: str, default: str = "") -> str:
    """Return the value of an entry's key as the file has it, with its variables unexpanded."""
    if item.is_text:
        return str(item.raw.value).strip() if key in ("module", "plugin") else default
    value = item.fields().get(key)
    return str(value.raw.value).strip() if value and value.is_text else default


def name_of(item: Node) -> str:
    """Return an entry's module as the file has it or, for a group, its name as in the trace."""
    kind = group_kind(item)
    return written(item, kind, kind) if kind else written(item, "module")


def running_members(
    blueprint: Blueprint, items: Node, stack: Iterable[Member]
) -> list[Member | None]:
    """Return the loaded entry for each one in the file, or None where that is switched off."""
    by_path = {blueprint.places.of(member).path: member for member in stack}
    return [by_path.get(item.path) for item in items.items()]


def entry_box(
    blueprint: Blueprint, item: Node, member: Member | None, findings: Sequence[Finding]
) -> Box:
    if member is None:
        return _switched_off(item)
    flag, when, own = member.flag.value, str(member.condition or ""), about(item, findings)
    if isinstance(member, Entry):
        return Box(label(member), not member.acting.switched_off, flag, when, own)
    _, items = members_of(item, blueprint.root)
    pairs = zip(items.items(), running_members(blueprint, items, member.members), strict=True)
    boxes = [entry_box(blueprint, *pair, own) for pair in pairs]
    if member.kind == "one_of":
        boxes = [attrs.evolve(box, flag="") for box in boxes]
    return Box(member.name, True, flag, when, _not_in(boxes, own), boxes)


def _switched_off(item: Node) -> Box:
    """Nothing has checked such an entry, so show only the members that are written in it."""
    kind = group_kind(item)
    items = item.fields()[kind] if kind else None
    members = items.items() if items and isinstance(items.raw.value, list) else []
    boxes = [_switched_off(each) for each in members if _is_an_entry(each)]
    if kind == "one_of":
        boxes = [attrs.evolve(box, flag="") for box in boxes]
    return Box(name_of(item), False, written(item, "flag", "required").lower(), members=boxes)


def _is_an_entry(item: Node) -> bool:
    try:
        return bool(name_of(item))
    except ConfigError:
        return False


def about(node: Node, findings: Iterable[Finding]) -> list[Finding]:
    return [each for each in findings if f"{each.place}.".startswith(f"{node.path}.")]


def flow_of(boxes: Sequence[Box], findings: Iterable[Finding]) -> Flow:
    return Flow(boxes, {}, _not_in(boxes, findings))


def with_ways(
    flow: Flow, ways: Mapping[str, Sequence[str]], realm: Realm, site: "Site | None"
) -> Flow:
    """Add the ways through the stack, as far as the domain's checks leave them open."""
    limits = {kind: list(limits_on(kind, realm, site)) for kind in ways}
    closed = {kind for kind, found in limits.items() if any(each.closes for each in found)}
    return attrs.evolve(
        flow,
        ways={kind: [] if kind in closed else found for kind, found in ways.items()},
        checks=[name_of_check(check) for check in realm.checks],
        limits={kind: [each.text for each in found] for kind, found in limits.items()},
    )


def _not_in(boxes: Sequence[Box], findings: Iterable[Finding]) -> list[Finding]:
    for box in boxes:
        findings = _not_in(box.members, (each for each in findings if each not in box.findings))
    return list(findings)
