"""The base class of login modules."""

import abc
from collections.abc import Collection
from typing import Any, ClassVar, Self

import attrs

from loginmod.core.callbacks import Callback, NameCallback, PasswordCallback
from loginmod.core.client import Client
from loginmod.core.credentials import Credentials, PasswordCredentials
from loginmod.core.errors import BadCredentialsError, NoIdentityError
from loginmod.core.identity import Identity
from loginmod.core.scope import Scope
from loginmod.core.shared_state import SharedState
from loginmod.core.subject import Subject


@attrs.frozen
class Traits:
    """What one configured module declares. `LoginModule` describes the fields."""

    proves_identity: bool
    accepts: tuple[type[Credentials], ...]
    always_runs: bool
    needs: frozenset[str] = frozenset()
    provides: frozenset[str] = frozenset()
    #: Credentials that it is passed over for, though `accepts` covers them.
    exempts: tuple[type[Credentials], ...] = ()
    #: Whether it passes, and checks nothing, when a user is already verified.
    adopts: bool = False
    #: Whether it fails, rather than being ignored, with no user and nothing that it accepts.
    insists: bool = False


class LoginModule(abc.ABC):
    """One step of a login. Every login gets a new instance."""

    #: False for a helper, which can refuse a login but never carry one.
    proves_identity: ClassVar[bool] = True
    #: The credentials that this module can check. For others, `login()` is passed over.
    accepts: ClassVar[tuple[type[Credentials], ...]] = (Credentials,)
    #: True if `login()` has work to do for other credentials as well.
    always_runs: ClassVar[bool] = False
    #: What an earlier module must provide. Any module that proves identity gives "identity".
    needs: ClassVar[Collection[str]] = ()
    #: What a pass gives. "roles", "second-factor" and "registration" mean something to us.
    provides: ClassVar[Collection[str]] = ()

    subject: Subject
    shared_state: SharedState
    #: An instance of the nested `Options` class or, without one, a mapping of text.
    options: Any
    #: Whether `login()` passed. The later phases are called even where it did not run.
    login_passed = False
    _scope: Scope

    @classmethod
    def _traits(cls, options: Any) -> Traits:
        """Override this where the declarations above depend on the options."""
        # ("identity") has lost its comma, and is no set of letters.
        needs, provides = (
            frozenset([w] if isinstance(w, str) else w) for w in (cls.needs, cls.provides)
        )
        return Traits(cls.proves_identity, tuple(cls.accepts), cls.always_runs, needs, provides)

    @classmethod
    def _create(cls, options: Any, scope: Scope) -> Self:
        # The attributes are set first, so that a subclass's __init__ can use them and
        # has no arguments to pass on.
        module = cls.__new__(cls)
        module.options, module._scope = options, scope
        module.subject, module.shared_state = scope.subject, scope.shared_state
        module.__init__()  # type: ignore[misc]
        return module

    @abc.abstractmethod
    def login(self) -> bool:
        """Return True to pass or False to be ignored; raise `LoginError` to fail."""

    def commit(self) -> bool:
        """The stack passed: make this module's changes. If it raises, make none."""
        return self.login_passed

    def abort(self) -> bool:
        """The login failed: undo whatever `login()` and `commit()` did."""
        return self.login_passed

    def logout(self) -> bool:
        """Undo the login. This may run on a new instance, which has only the subject."""
        return True

    @property
    def credentials(self) -> Credentials | None:
        """What the user presented. None once the login has ended."""
        return self._scope.credentials

    @property
    def client(self) -> Client:
        return self._scope.client

    @property
    def domain(self) -> str:
        return self._scope.domain

    @property
    def login_id(self) -> str:
        """Names this login in every phase, even in a logout from another context."""
        return self._scope.login_id

    def ask(self, callback: Callback) -> str | None:
        """Put a question to the callback handler, once per login. None: no answer."""
        return self._scope.ask(callback)

    def password_credentials(self) -> PasswordCredentials:
        """The name and password that were presented or, with no credentials, asked for."""
        if isinstance(self.credentials, PasswordCredentials):
            return self.credentials
        if self.credentials is None:
            name = self.ask(NameCallback())
            if name is not None and (password := self.ask(PasswordCallback())) is not None:
                return PasswordCredentials(name, password)
        raise BadCredentialsError(reason="no user name and password were given")

    def verified_identity(self) -> Identity:
        """The user whom an earlier module verified. Fails the call if there is none."""
        if self.shared_state.identity is None:
            raise NoIdentityError(
                f"{type(self).__name__} needs a verified identity, "
                "but no module before it has verified one"
            )
        return self.shared_state.identity
