"""A loaded stack of modules."""

from typing import Any, Protocol

import attrs

from loginmod.core.credentials import Credentials, PasswordCredentials
from loginmod.core.flags import Flag
from loginmod.core.membership import RolesExtractor
from loginmod.core.module import LoginModule, Traits


def credentials_type(credentials: Credentials | None) -> type[Credentials]:
    """A login without credentials asks for a name and password."""
    return PasswordCredentials if credentials is None else type(credentials)


@attrs.frozen
class Entry:
    """One module of a stack, with its flag and its checked options."""

    name: str
    module: type[LoginModule]
    options: Any = attrs.field(repr=False)
    flag: Flag = Flag.REQUIRED
    traits: Traits = attrs.field(init=False, repr=False)

    @traits.default
    def _traits(self) -> Traits:
        return self.module._traits(self.options)

    @property
    def acting(self) -> "Entry":
        """The entry that does the work: a delegate's, where this one stands in for it."""
        delegate = getattr(self.options, "delegate", None)
        return delegate.acting if isinstance(delegate, Entry) else self

    def runs_for(self, kind: type[Credentials]) -> bool:
        if issubclass(kind, self.traits.exempts):
            return False
        return self.traits.always_runs or issubclass(kind, self.traits.accepts)


@attrs.frozen
class Domain:
    name: str
    entries: tuple[Entry, ...]
    roles_extractor: RolesExtractor = attrs.Factory(RolesExtractor)

    def options_of(self, module: str) -> list[Any]:
        """The options of each use of a built-in module in this stack."""
        return [entry.acting.options for entry in self.entries if entry.acting.name == module]

    def accepts(self, kind: type[Credentials]) -> bool:
        """Whether some module is there to check this kind of credentials."""
        # A helper that runs for everything says nothing about what the stack can check.
        return any(
            issubclass(kind, entry.traits.accepts)
            and (entry.traits.proves_identity or Credentials not in entry.traits.accepts)
            for entry in self.entries
        )


class Domains(Protocol):
    """What the engine needs of a loaded configuration."""

    def _domain(self, name: str) -> Domain: ...
