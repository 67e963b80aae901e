"""The shape of a stack as the file has it: its groups, its named stacks, and their limits."""

from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import attrs

from loginmod.config.plugins import is_enabled
from loginmod.contracts.class_methods import can_be_called
from loginmod.contracts.module import LoginModule
from loginmod.engine.entry import Entry
from loginmod.engine.flags import RULES
from loginmod.engine.tree import Group, Member, proves_identity
from loginmod.formats.convert import Converter
from loginmod.formats.node import Node

#: The most modules in a domain, and the most groups. A named stack counts each time it is used.
MAX_MODULES = MAX_GROUPS = 100
MAX_NAMED_STACKS = 100
#: The most groups inside one another.
MAX_DEPTH = 8
IS_ENROLLED = "`is_enrolled(cls, options, user)` as a class method"


def group_kind(item: Node) -> Literal["stack", "one_of"] | None:
    """Return which kind of group an entry is, or None for a module."""
    fields = item.fields() if isinstance(item.raw.value, dict) else {}
    keys = [key for key in fields if key in ("module", "stack", "one_of")]
    if len(keys) > 1:
        message = "an entry has only one of the keys 'module', 'stack' and 'one_of'"
        raise fields[keys[1]].error(message, at_key=True)
    return "stack" if "stack" in keys else "one_of" if "one_of" in keys else None


def named_stacks(root: Node) -> dict[str, Node]:
    return (root.fields().get("stacks") or root.empty("stacks")).mapping()


def members_of(item: Node, root: Node) -> tuple[str | None, Node]:
    """Return a group's name under `stacks`, if it has one, and the list of its members."""
    fields = item.fields()
    if "one_of" in fields or not fields["stack"].is_text:
        return None, fields.get("one_of") or fields["stack"]
    name, known = fields["stack"].text().strip(), named_stacks(root)
    if name not in known:
        raise fields["stack"].unknown("stack", known)
    # Each use has a path of its own, so that errors and findings say which domain they are about.
    return name, attrs.evolve(known[name], path=f"{item.path}.{known[name].path}")


def check_named_stacks(root: Node) -> None:
    """Check the shape of every named stack, even of one that no domain uses."""
    if len(stacks := named_stacks(root)) > MAX_NAMED_STACKS:
        raise root.fields()["stacks"].error(f"over the limit of {MAX_NAMED_STACKS} named stacks")
    for name, stack in stacks.items():
        check_size(stack, root, (name,))


def check_size(items: Node, root: Node, names: tuple[str, ...] = ()) -> None:
    """Refuse a cycle, or a stack that is too large, before any module is imported."""
    modules = groups = 0
    for item in _walk(items, root, names, 0):
        groups += group_kind(item) is not None
        modules += group_kind(item) is None
        if modules > MAX_MODULES:
            raise items.error(f"over the limit of {MAX_MODULES} modules")
        if groups > MAX_GROUPS:
            raise items.error(f"over the limit of {MAX_GROUPS} groups")


def _walk(items: Node, root: Node, names: tuple[str, ...], depth: int) -> Iterator[Node]:
    for item in items.items():
        yield item
        if group_kind(item) is None or _is_off(item):
            continue
        name, members = members_of(item, root)
        if name in names:
            cycle = " -> ".join([*names[names.index(name) :], name])
            raise item.fields()["stack"].error(f"these stacks use each other in a cycle: {cycle}")
        if depth == MAX_DEPTH:
            raise item.error(f"groups are nested deeper than the limit of {MAX_DEPTH} levels")
        yield from _walk(members, root, (*names, name) if name else names, depth + 1)


def _is_off(item: Node) -> bool:
    # Any converter can read a boolean, so the domain's own is not needed.
    return not is_enabled(item, Converter(Path()))


def check_one_of(group: Group, items: Node) -> None:
    """Refuse members with flags, and members that are not all of one of the two kinds."""
    nodes = [item for item in items.items() if item.is_text or not _is_off(item)]
    for item in items.items():
        if flag := None if item.is_text else item.fields().get("flag"):
            raise flag.error("a member of one_of has no flag; give it to the group", at_key=True)
    first = group.members[0]
    for member, node in zip(group.members, nodes, strict=True):
        if not (proves_identity(member) or _is_factor(member)):
            raise node.error(
                "this entry cannot be in a one_of: a member must prove identity, or be a "
                f"second factor that defines {IS_ENROLLED}"
            )
        if proves_identity(member) != proves_identity(first):
            prover, factor = (member, first) if proves_identity(member) else (first, member)
            raise node.error(
                f"the members of a one_of are of one kind, but {prover.name} proves identity and "
                f"{factor.name} is a second factor"
            )


def _is_factor(member: Member) -> bool:
    """True for one second factor, or for a group that is no more than a choice among several."""
    if isinstance(member, Entry):
        return member.is_second_factor and takes_options_and_user(member.acting.module)
    is_choice = member.kind == "one_of" or len(member.members) == 1
    return is_choice and all(
        _is_factor(inner) and RULES[inner.flag].failure_refuses for inner in member.members
    )


def takes_options_and_user(module: type[LoginModule]) -> bool:
    """True if the class has an `is_enrolled` of its own, which can be called as loginmod does."""
    if getattr(module.is_enrolled, "__func__", None) is vars(LoginModule)["is_enrolled"].__func__:
        return False
    return can_be_called(module, "is_enrolled")
