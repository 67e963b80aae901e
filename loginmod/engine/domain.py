"""A loaded stack of modules."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol

import attrs

from loginmod.contracts.credentials import Credentials, PasswordCredentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.module import DelegatingModule, LoginModule, Traits, create, idle_hooks
from loginmod.engine.flags import Flag
from loginmod.model.condition import Condition
from loginmod.model.errors import UnsupportedCredentialsError
from loginmod.model.membership import RolesExtractor

if TYPE_CHECKING:
    from loginmod.engine.state import LoginState


def credentials_type(credentials: Credentials | None) -> type[Credentials]:
    """Return the type of the credentials. None counts as a password, which the login asks for."""
    return PasswordCredentials if credentials is None else type(credentials)


@attrs.frozen
class Entry:
    """One module of a stack, with its flag and its checked options."""

    name: str
    module: type[LoginModule]
    options: Any = attrs.field(repr=False)
    flag: Flag = Flag.REQUIRED
    #: The entry that a `DelegatingModule` hands its work to.
    delegate: "Entry | None" = None
    condition: Condition | None = None
    traits: Traits = attrs.field(init=False, repr=False)
    idle_hooks: frozenset[object] = attrs.field(init=False, repr=False, eq=False)

    @traits.default
    def _declared(self) -> Traits:
        if self.delegate is not None:
            return self.delegate.traits
        if self.switched_off:
            return Traits(proves_identity=False, accepts=(), always_runs=True)
        traits = self.module.declare(self.options)
        if not isinstance(traits, Traits):
            raise TypeError(f"declare() returned a {type(traits).__name__}, not Traits")
        return traits

    @idle_hooks.default
    def _idle(self) -> frozenset[object]:
        return idle_hooks(self.module, self.options)

    @property
    def switched_off(self) -> bool:
        """True for a delegating module that has no delegate."""
        return self.delegate is None and issubclass(self.module, DelegatingModule)

    @property
    def is_second_factor(self) -> bool:
        return "second-factor" in self.traits.provides

    @property
    def chain(self) -> list["Entry"]:
        """This entry, then its delegate, then that one's delegate."""
        return [self, *self.delegate.chain] if self.delegate else [self]

    @property
    def acting(self) -> "Entry":
        """The entry that does the work: the last delegate in the chain, or else this entry."""
        return self.chain[-1]

    def instantiate(self, login: "LoginState") -> list[LoginModule]:
        """Make an instance of each module of the chain, in the chain's order."""
        if self.delegate is None:
            return [create(self.module, self.options, login)]
        inner = self.delegate.instantiate(login)
        return [create(self.module, self.options, login, inner[0]), *inner]

    def runs_for(self, kind: type[Credentials]) -> bool:
        if issubclass(kind, self.traits.exempts):
            return False
        return self.traits.always_runs or issubclass(kind, self.traits.accepts)


@attrs.frozen
class Domain:
    name: str
    entries: tuple[Entry, ...]
    roles_extractor: RolesExtractor = attrs.Factory(RolesExtractor)
    has_conditions: bool = attrs.field(init=False)
    has_second_factor: bool = attrs.field(init=False)

    @has_conditions.default
    def _any_condition(self) -> bool:
        return any(entry.condition is not None for entry in self.entries)

    @has_second_factor.default
    def _any_second_factor(self) -> bool:
        return any(entry.is_second_factor for entry in self.entries)

    def all_entries(self) -> Iterator[Entry]:
        """Yield the entries of the stack, and their delegates."""
        for entry in self.entries:
            yield from entry.chain

    def verifying_directories(self, kind: type[Credentials] | None = None) -> list[Directory]:
        """Return the directories in which modules verify users, for one kind of credentials or all.

        A directory that only adds groups to a user who is already verified is left out.
        """
        found: list[Directory] = []
        for entry in self.entries:
            traits, directory = entry.traits, getattr(entry.acting.options, "directory", None)
            verifies = traits.proves_identity and not traits.adopts
            accepts = kind is None or issubclass(kind, traits.accepts)
            if verifies and accepts and isinstance(directory, Directory) and directory not in found:
                found.append(directory)
        return found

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


class Domains(Protocol):
    """What the engine needs of a loaded configuration."""

    def _domain(self, name: str) -> Domain: ...


def domain_of(security: Domains, name: str) -> Domain:
    return security._domain(name)  # noqa: SLF001 (hidden from applications, which hold `Security`)
