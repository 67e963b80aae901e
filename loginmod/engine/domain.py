"""A loaded stack of modules."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import attrs

from loginmod.contracts.credentials import Credentials, PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.engine.entry import Entry
from loginmod.engine.tree import Member, Slot, arrange
from loginmod.model.edition import FIRST, Edition
from loginmod.model.errors import UnsupportedCredentialsError
from loginmod.model.membership import RolesExtractor
from loginmod.model.results import Observer


def credentials_type(credentials: Credentials | None) -> type[Credentials]:
    """Return the type of the credentials. None counts as a password, which the login asks for."""
    return PasswordCredentials if credentials is None else type(credentials)


@attrs.frozen
class Domain:
    name: str
    stack: tuple[Member, ...]
    roles_extractor: RolesExtractor = attrs.Factory(RolesExtractor)
    edition: Edition = FIRST
    #: True if the file lists checks for this domain.
    lists_checks: bool = False
    #: Functions that are called with the result of each login, such as the audit log's.
    observers: list[Observer] = attrs.field(factory=list, init=False, repr=False, eq=False)
    #: The slot of the whole stack, whose members are the top-level entries.
    root: Slot = attrs.field(init=False, repr=False, eq=False)
    #: Every module, also inside groups. A module's index here is its position.
    entries: tuple[Entry, ...] = attrs.field(init=False)
    has_conditions: bool = attrs.field(init=False)
    has_second_factor: bool = attrs.field(init=False)
    role_givers: tuple[Entry, ...] = attrs.field(init=False)

    @root.default
    def _arranged(self) -> Slot:
        return arrange(self.stack)

    @entries.default
    def _modules(self) -> tuple[Entry, ...]:
        return tuple(slot.entry for slot in self.root.modules)

    @has_conditions.default
    def _any_condition(self) -> bool:
        return any(slot.condition is not None for slot in self.root.modules)

    @has_second_factor.default
    def _any_second_factor(self) -> bool:
        return any(entry.is_second_factor for entry in self.entries)

    @role_givers.default
    def _giving_roles(self) -> tuple[Entry, ...]:
        return tuple(entry for entry in self.entries if "roles" in entry.traits.provides)

    def all_entries(self) -> Iterator[Entry]:
        """Yield the entries of the stack, and their delegates."""
        for entry in self.entries:
            yield from entry.chain

    def verifying_directories(self, kind: type[Credentials] | None = None) -> list[Directory]:
        """Return the directories in which modules verify users, for one kind of credentials or all.

        A directory that only adds groups to a user who is already verified is left out.
        """
        slots = [slot for slot in self.root.modules if slot.entry.verifies]
        slots += filter(_may_verify_in_place_of_others, self.root.modules)
        return _directories(
            s for s in slots if kind is None or issubclass(kind, s.entry.traits.accepts)
        )

    def source_name(self, entry: Entry) -> str:
        """Return a name for the system behind a module that verifies users of no directory."""
        name, own = entry.acting.module.__name__, entry.settings
        twins = (each for each in self.entries if each.acting.module.__name__ == name)
        # Two entries of one class may ask two services, each with a user of the same name.
        return name if all(each.settings == own for each in twins) else f"{name} {own}"

    def fallback_directories(self) -> list[Directory]:
        """Return the directories that check a password only if no user is verified yet."""
        own = _directories(slot for slot in self.root.modules if slot.entry.verifies)
        return [each for each in self.verifying_directories() if each not in own]

    @property
    def remembers_for(self) -> float | None:
        """The lifetime of remember-me tokens, or None if no module accepts them."""
        lifetimes = (entry.traits.remembers_for for entry in self.entries)
        return next(filter(None, lifetimes), None)

    def accepts(self, kind: type[Credentials]) -> bool:
        """True if some module in the stack can check this type of credentials."""
        for entry in self.entries:
            traits = entry.traits
            # A helper module that accepts every type does not check the credentials.
            checks = traits.proves_identity or Credentials not in traits.accepts
            if checks and issubclass(kind, traits.accepts):
                return True
        return False

    def refusal_of(self, kind: type[Credentials]) -> UnsupportedCredentialsError | None:
        """Return an error if the stack verifies users, but never with this type of credentials."""
        if self.accepts(kind) or not any(entry.traits.proves_identity for entry in self.entries):
            return None
        return UnsupportedCredentialsError(
            f"no module of domain {self.name!r} accepts {kind.__name__}"
        )


def _directories(slots: Iterable[Slot]) -> list[Directory]:
    found: list[Directory] = []
    for slot in slots:
        if (directory := slot.entry.directory) is not None and directory not in found:
            found.append(directory)
    return found


def _may_verify_in_place_of_others(slot: Slot) -> bool:
    """True for a module that adopts a verified user, if a login can reach it without one."""
    if not (slot.entry.traits.adopts and _takes_passwords(slot)):
        return False
    for earlier in filter(_takes_passwords, slot.root.modules[: slot.position]):
        places = (each for each in earlier.with_groups() if each is earlier or each.is_one_of)
        if any(each.is_in_every_login for each in places):
            return False
    return True


def _takes_passwords(slot: Slot) -> bool:
    traits = slot.entry.traits
    return traits.proves_identity and issubclass(PasswordCredentials, traits.accepts)


class Domains(Protocol):
    """What the engine needs of a loaded configuration."""

    def _domain(self, name: str) -> Domain: ...


def domain_of(security: Domains, name: str) -> Domain:
    return security._domain(name)  # noqa: SLF001 (hidden from applications, which hold `Security`)
