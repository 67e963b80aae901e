"""Groups, and the place of each entry in the tree that they make of a stack."""

from collections.abc import Iterator
from typing import Literal

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.engine.entry import Entry
from loginmod.engine.flags import RULES, Flag
from loginmod.model.condition import AllOf, Condition
from loginmod.model.identity import Identity


@attrs.frozen
class Group:
    """Entries that cast one vote together."""

    kind: Literal["stack", "one_of"]
    members: "tuple[Member, ...]"
    flag: Flag = Flag.REQUIRED
    condition: Condition | None = None
    #: Its key under `stacks`, if it is a named stack.
    stack_name: str | None = None

    @property
    def name(self) -> str:
        return self.stack_name or self.kind


#: An item of a stack.
Member = Entry | Group


def entries_in(member: Member) -> Iterator[Entry]:
    if isinstance(member, Entry):
        yield member
    else:
        for inner in member.members:
            yield from entries_in(inner)


def proves_identity(member: Member) -> bool:
    return any(entry.traits.proves_identity for entry in entries_in(member))


@attrs.define(eq=False, repr=False)
class Slot:
    """A module or a group, with what follows from the groups around it."""

    content: Member
    parent: "Slot | None"
    #: As in the trace: "2.1" is the first member of the second entry.
    number: str
    #: The position of its first module among all the modules of the domain.
    position: int
    name: str
    flag: Flag
    #: The flag as the trace shows it.
    shown_flag: str
    #: Its own `when`, and that of each group around it.
    condition: AllOf | None
    is_in_group: bool
    #: False if a condition or a group can take it out of a login.
    always_takes_part: bool
    is_one_of: bool
    #: The outermost `one_of` of second factors that it is, or is in.
    factor_group: "Slot | None" = None
    #: A group's members. A module has none.
    members: "tuple[Slot, ...]" = ()
    #: The modules in it, at any depth. A module has only itself.
    modules: "tuple[Slot, ...]" = ()

    @property
    def entry(self) -> Entry:
        if isinstance(self.content, Group):
            raise TypeError("a group is not a module")
        return self.content

    @property
    def root(self) -> "Slot":
        return self.parent.root if self.parent else self

    @property
    def is_alternative(self) -> bool:
        """True for a member of a `one_of` whose members prove identity."""
        return bool(self.parent and self.parent.is_one_of and not self.factor_group)

    def runs_for(self, kind: type[Credentials]) -> bool:
        """True if it takes these credentials. In a `one_of` of factors, all do if one does."""
        if self.factor_group is None and isinstance(self.content, Entry):
            return self.content.runs_for(kind)
        return any(slot.entry.runs_for(kind) for slot in (self.factor_group or self).modules)

    def waived_needs(self, kind: type[Credentials]) -> frozenset[str]:
        """Return its needs whose providers are all exempt for these credentials."""
        exempt, running = set[str](), set[str]()
        for earlier in self.root.modules[: self.position]:
            traits = earlier.entry.traits
            if earlier.runs_for(kind):
                running |= traits.provides
            elif not traits.proves_identity or issubclass(kind, traits.exempts):
                # A module for another way of signing in, such as a passkey alone, is unused and not
                # exempt.
                exempt |= traits.provides
        return self.entry.traits.needs & (exempt - running - {"identity"})

    def with_groups(self) -> Iterator["Slot"]:
        """Yield this slot, then each group around it from the inside out, without the root."""
        slot = self
        while slot.parent:
            yield slot
            slot = slot.parent

    def walk(self) -> Iterator["Slot"]:
        """Yield this slot and all those in it, in the order of the file."""
        yield self
        for member in self.members:
            yield from member.walk()

    @property
    def branch(self) -> "Slot | None":
        """The innermost group around it that verifies the user itself, if there is one."""
        around = self.parent.with_groups() if self.parent else ()
        return next((g for g in around if any(each.entry.verifies for each in g.modules)), None)

    def is_for(self, user: Identity) -> bool:
        """False if it is in a branch that verifies only the users of other directories."""
        if (branch := self.branch) is None:
            return True
        directories = (slot.entry.directory for slot in branch.modules if slot.entry.verifies)
        return any(each is None or user.directory in (each.name, None) for each in directories)

    @property
    def is_in_every_login(self) -> bool:
        """True if its failure always refuses the login, whatever the groups around it."""
        around = self.with_groups()
        return all(RULES[each.flag].failure_refuses and not each.is_alternative for each in around)

    @property
    def optional_part(self) -> "Slot | None":
        """The slot whose flag lets a login get past this one's failure. See `must_pass`."""
        branch = self.branch
        for slot in self.with_groups():
            if slot is branch:
                break
            if not RULES[slot.flag].failure_refuses:
                return slot
        return None

    @property
    def must_pass(self) -> bool:
        """True if its failure refuses the login, or the `branch` that it is in."""
        return self.optional_part is None


def arrange(stack: tuple[Member, ...]) -> Slot:
    """Return the slot of a domain's whole stack."""
    return _slot(Group("stack", stack), None, "", 0)


def _slot(content: Member, parent: Slot | None, number: str, position: int) -> Slot:
    inherited = parent.condition.parts if parent and parent.condition else ()
    conditions = (*inherited, content.condition) if content.condition else inherited
    is_in_group = bool(parent and parent.parent)
    slot = Slot(
        content,
        parent,
        number,
        position,
        content.name,
        content.flag,
        shown_flag="one_of" if parent and parent.is_one_of else content.flag,
        condition=AllOf(conditions) if conditions else None,
        is_in_group=is_in_group,
        always_takes_part=not (is_in_group or conditions),
        is_one_of=isinstance(content, Group) and content.kind == "one_of",
        factor_group=parent.factor_group if parent else None,
    )
    if isinstance(content, Entry):
        slot.modules = (slot,)
        return slot
    if slot.is_one_of and not (slot.factor_group or proves_identity(content)):
        slot.factor_group = slot
    for count, member in enumerate(content.members, 1):
        inner = _slot(member, slot, f"{number}.{count}".lstrip("."), position + len(slot.modules))
        slot.members += (inner,)
        slot.modules += inner.modules
    return slot
