"""The base class of login modules."""

import abc
import functools
import inspect
from collections.abc import Awaitable, Collection, Iterable
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import attrs

from loginmod.contracts.credentials import Credentials, PasswordCredentials
from loginmod.contracts.running import explain
from loginmod.model.callbacks import Callback, NameCallback, PasswordCallback
from loginmod.model.client import Client
from loginmod.model.errors import BadCredentialsError, NoIdentityError
from loginmod.model.identity import Identity
from loginmod.model.question import Question
from loginmod.model.shared_state import SharedState
from loginmod.model.subject import Subject

if TYPE_CHECKING:
    from loginmod.engine.state import LoginState

#: The methods that run once the stack has passed, and may still ask a question or refuse.
LATE_HOOKS = ("before_commit", "before_success")
#: The methods that a module may define with `async def`.
MAY_BE_ASYNC = ("login", "commit", "abort", "logout", "after_success", *LATE_HOOKS)


def finished(result: object) -> Any:
    """Return what a module's method returned. If that is awaitable, wait for its result."""
    if result is None or isinstance(result, bool) or not inspect.isawaitable(result):
        return result
    # asyncio is slow to import, and most stacks have no async module.
    from loginmod.contracts import awaiting

    return awaiting.result_of(result)


def _words(words: Iterable[str]) -> frozenset[str]:
    # Accept a single string, since ("identity") is an easy typo for a tuple.
    return frozenset([words] if isinstance(words, str) else words)


def _kinds(kinds: Iterable[type[Credentials]]) -> tuple[type[Credentials], ...]:
    return tuple(kinds)


@attrs.frozen(kw_only=True)
class Traits:
    """What a module declares about itself, given its options. See `LoginModule.declare`."""

    proves_identity: bool = True
    """See `LoginModule.proves_identity`."""
    accepts: tuple[type[Credentials], ...] = attrs.field(default=(Credentials,), converter=_kinds)
    """See `LoginModule.accepts`."""
    always_runs: bool = False
    """See `LoginModule.always_runs`."""
    needs: frozenset[str] = attrs.field(default=(), converter=_words)
    """See `LoginModule.needs`."""
    provides: frozenset[str] = attrs.field(default=(), converter=_words)
    """See `LoginModule.provides`."""
    exempts: tuple[type[Credentials], ...] = attrs.field(default=(), converter=_kinds)
    """The credential types for which the module is skipped, even if `accepts` covers them."""
    adopts: bool = False
    """True if the module accepts a user whom an earlier module verified, without any check."""
    insists: bool = False
    """True if the module fails when no user is verified and it cannot check the credentials."""
    remembers_for: float | None = None
    """The lifetime in seconds of the module's remember-me tokens. None if it accepts none."""


class LoginModule(abc.ABC):
    """One step of a login. Every login gets a new instance.

    The four phases, `before_commit`, `before_success` and `after_success` may be `async def`.
    """

    proves_identity: ClassVar[bool] = True
    """False for a helper module, which can refuse a login but cannot make one succeed alone."""
    accepts: ClassVar[tuple[type[Credentials], ...]] = (Credentials,)
    """The credential types that this module can check. For other types, `login()` is skipped."""
    always_runs: ClassVar[bool] = False
    """True if `login()` should run even for credential types that are not in `accepts`."""
    needs: ClassVar[Collection[str]] = ()
    """What earlier modules must provide. Any module that proves identity provides "identity".

    With `edition: 2`, the module fails if a need is not met.
    """
    provides: ClassVar[Collection[str]] = ()
    """What this module provides when it passes.

    loginmod itself recognises "roles", "second-factor" and "registration".
    """

    subject: Subject
    """The subject that is being logged in or out."""
    shared_state: SharedState
    """A dict that all modules of this login share. Its `identity` is the verified user."""
    options: Any
    """An instance of the nested `Options` class, or a mapping of strings if there is none."""
    login_passed = False
    """True if `login()` passed. The later phases are called even if `login()` did not run."""
    changes_credentials = False
    """Set this in `login()` if the login will store a new password or second factor for the user.

    If they have a second factor already, the login is then refused unless it passes.
    """
    _loginmod_state: "LoginState"

    @classmethod
    def declare(cls, options: Any) -> Traits:
        """Return the module's `Traits`, which by default come from its class attributes.

        Override this if they depend on the options. It is called when the configuration loads.
        """
        return Traits(
            proves_identity=cls.proves_identity,
            accepts=cls.accepts,
            always_runs=cls.always_runs,
            needs=cls.needs,
            provides=cls.provides,
        )

    @abc.abstractmethod
    def login(self) -> bool | Awaitable[bool]:
        """Return True to pass or False to be ignored; raise `LoginError` to fail.

        Once the module has asked for a secret other than the login's own password, False means
        that the answer is wrong, and the module fails. With `edition: 2`, that holds after any
        question.
        """

    def commit(self) -> bool:
        """Apply this module's changes after the stack has passed.

        If this method raises, it must leave nothing changed.
        """
        return self.login_passed

    def abort(self) -> bool:
        """Undo whatever `login()` and `commit()` did, because the login failed."""
        return self.login_passed

    def logout(self) -> bool:
        """Undo the login. This may run on a new instance, which has only the subject."""
        return True

    def before_commit(self) -> None:  # noqa: B027
        """Called after the whole stack and the checks have passed, and before any `commit()`.

        Ask a question here if only a fully verified user may see it. This is called only if this
        module passed. An error refuses the login, whatever the module's flag.
        """

    def before_success(self) -> None:  # noqa: B027
        """Like `before_commit`, but called after every module has committed.

        Use it for a change that cannot be undone and that the login depends on, such as storing a
        new password.
        """

    def after_success(self) -> None:  # noqa: B027
        """Called after the login has succeeded, for follow-up work that cannot be undone.

        This is called only if this module passed. An error here is logged and does not fail the
        login.
        """

    @classmethod
    def is_enrolled(cls, options: Any, user: Identity) -> bool | None:
        """For a second factor, return whether the user has it.

        None, the default, means that only `login()` can tell.
        """
        return None

    @classmethod  # noqa: B027
    def forget_user(cls, options: Any, user: Identity) -> None:
        """Delete whatever this module stores about a user who is being removed."""

    @classmethod  # noqa: B027
    def on_user_revoked(cls, options: Any, domain: str, user: Identity) -> None:
        """End the tokens that this module keeps for a user whose sessions are being revoked."""

    @classmethod  # noqa: B027
    def unlock_user(cls, options: Any, username: str) -> None:
        """Lift any limit that this module keeps for a user whom an operator is unlocking."""

    @classmethod
    def check_connection(cls, options: Any) -> bool:
        """Contact the module's server, for `loginmod check --connect`.

        Return True if the server answers, or False if the module has none. Raise if it fails.
        """
        return False

    @property
    def credentials(self) -> Credentials | None:
        """The credentials that the user presented, if any. None once the login has ended."""
        return self._loginmod_state.credentials

    @property
    def client(self) -> Client:
        """The client that the login comes from."""
        return self._loginmod_state.client

    @property
    def domain(self) -> str:
        """The name of the domain whose stack is running."""
        return self._loginmod_state.domain.name

    @property
    def login_id(self) -> str:
        """The id of this login. It is the same in every phase, including a later logout.

        That holds even if another `LoginContext`, or another process, runs the logout.
        """
        return self._loginmod_state.login_id

    @property
    def replaced_login_id(self) -> str | None:
        """In a step-up, the id of the earlier login, which ends if this one succeeds."""
        return self._loginmod_state.replaced_login_id

    @functools.cached_property
    def session_lifetime(self) -> float | None:
        """The maximum lifetime, in seconds, of the session that this login will start.

        It is 0 for a login that keeps no session, such as HTTP Basic, where `logout()` follows at
        once. It is None in a `LoginContext`, whose login lasts until the application ends it.
        """
        return self._loginmod_state.session_lifetime

    @property
    def can_challenge(self) -> bool:
        """True if `challenge` can ask the user a question.

        False if the login is already certain to fail, or if it can neither pause nor use a callback
        handler.
        """
        return self._loginmod_state.conversation.can_ask

    def challenge(self, title: str, /, **fields: Callback) -> dict[str, str]:
        """Ask the user a question and return the answers, keyed by the names in `fields`.

        Call this only from `login()`, `before_commit()` or `before_success()`. If the login has to
        pause for the answers, that method runs again from the top when they arrive. A
        `DisplayCallback` is shown, and has no answer.
        """
        return self._loginmod_state.conversation.challenge(Question.of(title, fields))

    def wait(self, title: str, seconds: float = 2) -> NoReturn:
        """Show `title` while the user acts elsewhere, such as approving a push on their phone.

        This never returns. After `seconds`, the method that called it runs again from the top, and
        can check for the approval or wait again. The whole wait has the same time limit as a
        question. After a wait, False from `login()` is a failure.
        """
        self._loginmod_state.elsewhere.wait(title, seconds)

    def redirect(self, url: str) -> dict[str, str]:
        """Send the browser to another site, and return the query with which it comes back.

        The method that called it runs again from the top when the browser is back. Verify the
        query, since the user can write anything into it. False from `login()` is then a failure.
        """
        return self._loginmod_state.elsewhere.redirect(url)

    # Not a plain property, since a released module may set an attribute of this name.
    @functools.cached_property
    def return_url(self) -> str:
        """The URL to which the other site must send the browser after `redirect`."""
        return self._loginmod_state.elsewhere.return_url

    def ask(self, callback: Callback) -> str | None:
        """Return the callback handler's answer to `callback`, or None if there is no answer.

        The handler is asked each question only once per login.
        """
        return self._loginmod_state.conversation.ask(
            callback,
            has_credentials=self.credentials is not None,
            seeks_user=self.proves_identity and self.shared_state.identity is None,
        )

    def announce_factor(self, factor: str) -> None:
        """Have the manager fire `FactorAdded` for this login. Call it from `after_success`."""
        self._loginmod_state.new_factors += (factor,)

    def password_credentials(self) -> PasswordCredentials:
        """Return the presented name and password. If there are no credentials, ask for them.

        Raise `BadCredentialsError` if no name and password are given.
        """
        if isinstance(given := self.credentials, PasswordCredentials):
            return given
        if given is None:
            name = self.ask(NameCallback())
            if name is not None and (password := self.ask(PasswordCallback())) is not None:
                return PasswordCredentials(name, password)
        raise BadCredentialsError(reason="no user name and password were given")

    def verified_identity(self) -> Identity:
        """Return the user whom an earlier module verified. Raise `LoginError` if there is none."""
        if self.shared_state.identity is None:
            raise NoIdentityError(
                f"{type(self).__name__} needs a verified identity, "
                "but no module before it has verified one"
            )
        return self.shared_state.identity


class DelegatingModule(LoginModule):
    """A module that forwards each phase to the module named by its `delegate` option.

    Options that its own `Options` class does not define are passed to the delegate. The delegate's
    declarations (`Traits`) apply to both modules. Override a phase to do something before or after
    the delegate.
    """

    default_delegate: ClassVar[str | None] = None
    """The module to use when the options say `enabled: true` but name no delegate."""
    delegate: LoginModule | None = None
    """The delegate's instance for this login, or None if delegation is disabled."""

    def login(self) -> bool:
        """Return the result of the delegate's `login()`, or False if there is no delegate."""
        if self.delegate is None:
            explain("disabled")
            return False
        passed: bool = finished(self.delegate.login())
        self.delegate.login_passed = passed is True
        return passed

    def commit(self) -> bool:
        """Return the result of the delegate's `commit()`, or False if there is no delegate."""
        return self._forward("commit")

    def abort(self) -> bool:
        """Return the result of the delegate's `abort()`, or False if there is no delegate."""
        return self._forward("abort")

    def logout(self) -> bool:
        """Return the result of the delegate's `logout()`, or False if there is no delegate."""
        return self._forward("logout")

    def before_commit(self) -> None:
        """Call the delegate's `before_commit()` if its `login()` passed."""
        self._forward_if_passed("before_commit")

    def before_success(self) -> None:
        """Call the delegate's `before_success()` if its `login()` passed."""
        self._forward_if_passed("before_success")

    def after_success(self) -> None:
        """Call the delegate's `after_success()` if its `login()` passed."""
        self._forward_if_passed("after_success")

    def _forward_if_passed(self, hook: str) -> None:
        if self.delegate is not None and self.delegate.login_passed:
            finished(getattr(self.delegate, hook)())

    def _forward(self, phase: str) -> bool:
        if self.delegate is None:
            explain("disabled")
            return False
        # A subclass may have refused a login that the delegate passed.
        self.delegate.login_passed &= self.login_passed
        result: bool = finished(getattr(self.delegate, phase)())
        return result


def create(
    cls: type[LoginModule], options: Any, login: "LoginState", delegate: LoginModule | None = None
) -> LoginModule:
    """Make a module's instance for one login."""
    # The attributes are set first, so that a subclass's __init__ can use them and
    # has no arguments to pass on.
    module = cls.__new__(cls)
    module.options = options
    module._loginmod_state = login  # noqa: SLF001 (hidden from the subclasses that users write)
    module.subject, module.shared_state = login.subject, login.shared_state
    if isinstance(module, DelegatingModule):
        module.delegate = delegate
    module.__init__()  # type: ignore[misc]
    return module
