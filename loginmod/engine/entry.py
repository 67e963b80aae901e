"""One module of a stack."""

import enum
from collections.abc import Mapping
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import attrs

from loginmod.contracts.credentials import Credentials
from loginmod.contracts.directory import Directory
from loginmod.contracts.idle_hooks import idle_hooks
from loginmod.contracts.module import DelegatingModule, LoginModule, Traits, create
from loginmod.contracts.second_factor import has_factor, is_on, trust_seconds
from loginmod.contracts.store import digest
from loginmod.engine.flags import Flag
from loginmod.model import outages
from loginmod.model.condition import Condition
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.values import Secret

if TYPE_CHECKING:
    from loginmod.engine.state import LoginState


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
    #: Seconds for which this factor is skipped in a browser that has passed it.
    trusts_browser_for: float = attrs.field(kw_only=True)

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

    @trusts_browser_for.default
    def _trust_option(self) -> float:
        if self.delegate:
            return self.delegate.trusts_browser_for
        return trust_seconds(self.options) if self.is_second_factor else 0

    @trusts_browser_for.validator
    def _check_trust(self, _: object, seconds: float) -> None:
        if seconds and self.traits.proves_identity:
            raise ValueError("'trust_browser' is not for a module that also verifies the user")

    @property
    def switched_off(self) -> bool:
        """True for a delegating module that has no delegate."""
        return self.delegate is None and issubclass(self.module, DelegatingModule)

    @property
    def is_second_factor(self) -> bool:
        return "second-factor" in self.traits.provides

    @property
    def enrols(self) -> bool:
        """True for a second factor that sets itself up for a user who lacks it."""
        return self.is_second_factor and is_on(self.acting.options, "enroll")

    @property
    def allows_unenrolled(self) -> bool:
        return is_on(self.acting.options, "allow_unenrolled")

    @property
    def verifies(self) -> bool:
        """True if it finds out who the user is, and does not merely adopt a verified one."""
        return self.traits.proves_identity and not self.traits.adopts

    @property
    def directory(self) -> Directory | None:
        """The module's option `directory`, if it has one."""
        directory = getattr(self.acting.options, "directory", None)
        return directory if isinstance(directory, Directory) else None

    @property
    def settings(self) -> str:
        """A hash of the values in the options. It is the same in every process."""
        return digest(repr(_values_in(self.acting.options)))[:12]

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

    def is_enrolled(self, user: Identity) -> bool | None:
        """Return whether the user has this entry's factor, or None if only `login()` can tell."""
        if not self.is_second_factor:
            return False
        try:
            return has_factor(self.acting.module, self.acting.options, user)
        except LoginError:
            raise
        except Exception as error:
            refusal = outages.report(f"{self.name}.is_enrolled()", error)
            raise refusal from refusal.__cause__


def _values_in(option: Any) -> object:
    """Return an option as plain data, with None in place of a `Secret` or a live object."""
    if attrs.has(type(option)) and not isinstance(option, Secret):
        fields = (field for field in attrs.fields(type(option)) if field.init)
        option = {field.name: getattr(option, field.name) for field in fields}
    if isinstance(option, Mapping | set | frozenset):
        items = option.items() if isinstance(option, Mapping) else option
        return sorted(repr(_values_in(each)) for each in items)
    if isinstance(option, tuple | list):
        return [_values_in(each) for each in option]
    return option if isinstance(option, str | int | float | PurePath | enum.Enum) else None
