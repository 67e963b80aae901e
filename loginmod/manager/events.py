"""Login and session events, and the listeners that receive them."""

import abc
import inspect
import logging
import time
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import attrs

from loginmod.model import crashes
from loginmod.model.client import Client
from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity
from loginmod.model.process import Lock
from loginmod.model.text import printable
from loginmod.model.trace import Call
from loginmod.sessions.session import Session

log = logging.getLogger("loginmod")


def _now() -> float:
    return time.time()


@attrs.frozen(kw_only=True)
class Event:
    """The base class of events.

    An event holds no password, token or session id, so it is safe to log all of it.
    """

    can_veto: ClassVar[bool] = False
    """True if a listener can refuse the login by raising an exception."""

    domain: str
    """The name of the domain."""
    via: str
    """The kind of credentials, such as "password"."""
    client: Client
    """The client that is logging in, or that started the session."""
    username: str | None = None
    """The user name that the client gave, if it is known. It has not been verified."""
    identity: Identity | None = None
    """The user's identity, once the stack has verified it."""
    session: Session | None = None
    """The session, if there is one. Its `id` is None."""
    error: LoginError | None = None
    """The error with which the login was refused, if it was."""
    reason: str | None = None
    """How the session ended: "logout", "revoked" or "expired"."""
    time: float = attrs.field(factory=_now, eq=False)
    """When it happened, in seconds since the epoch."""
    login_id: str | None = attrs.field(default=None, eq=False)
    """Identifies the login, in all its events and those of its session. It equals `Session.key`."""
    actor: Identity | None = attrs.field(default=None, eq=False)
    """Who made the change, in an event about a change to an account. None if a program did."""


class BeforeLogin(Event):
    """A login is beginning, whether or not it will start a session."""

    can_veto = True


class BeforeAuthentication(Event):
    """`login` or `authenticate` is about to run the checks and the stack."""

    can_veto = True


class AuthenticationSuccess(Event):
    """The stack and the checks have passed."""

    can_veto = True


@attrs.frozen(kw_only=True)
class AuthenticationFailure(Event):
    """The login was refused. If a listener vetoes this event, its error replaces the original."""

    can_veto = True
    trace: tuple[Call, ...] = attrs.field(default=(), repr=False)
    """The calls to modules. After a pause, only those since the login resumed."""


class AfterAuthentication(Event):
    """Fired after `AuthenticationSuccess` or `AuthenticationFailure`."""

    can_veto = True


class LoggedIn(Event):
    """A new session has started."""


class AfterLogin(Event):
    """A login for a session has succeeded or was refused. A pause does not fire this."""


class UserSubstituted(Event):
    """A session has started or stopped acting as another user."""


class PasswordChanged(Event):
    """A user has chosen a new password: at login, while signed in, or through a link."""


class BeforeLogout(Event):
    """A session is ending, and its modules are about to log out."""


class LoggedOut(Event):
    """A session has ended."""


@attrs.frozen(kw_only=True)
class FactorEvent(Event):
    """The base class of the events about a user's second factors."""

    factor: str
    """The kind of factor, such as "totp"."""


class FactorAdded(FactorEvent):
    """A user has a new second factor."""


class FactorRemoved(FactorEvent):
    """A user's second factor was removed."""


@attrs.frozen(kw_only=True)
class TokenEvent(Event):
    """The base class of the events about a user's API tokens."""

    token_id: str
    """The token's id, which is not secret."""


class TokenCreated(TokenEvent):
    """An API token was created."""


class TokenRevoked(TokenEvent):
    """An API token was revoked."""


@attrs.frozen(kw_only=True)
class AccountChanged(Event):
    """An operator or a program has changed an account. `identity` is the account."""

    action: str
    """What was done, such as "disable"."""
    detail: str = ""
    """The groups that were granted or revoked, or the address that was unlocked."""


@attrs.frozen(kw_only=True)
class AdministratorActed(Event):
    """An administrator has changed something. `identity` is the administrator."""

    action: str
    """What was done, such as "end-session"."""
    target: str
    """The user, address or session key that it was done to."""


class Listener(abc.ABC):
    """The base class of listeners named in the configuration. All threads share one instance."""

    def __init__(self, options: Any) -> None:
        self.options = options
        """The listener's options from the configuration."""

    @abc.abstractmethod
    def handle(self, event: Event) -> None:
        """Called for every event of the domain."""


class _Subscription(NamedTuple):
    order: int
    kind: type[Event]
    function: Callable[[Any], object]


class Listeners:
    def __init__(self) -> None:
        self._all: tuple[_Subscription, ...] = ()
        self._lock = Lock()

    def add(self, function: Callable[[Any], object], kind: type[Event], order: int) -> None:
        if not (callable(function) and isinstance(kind, type) and issubclass(kind, Event)):
            raise TypeError("expected a function, and then a class of events")
        # Nothing would await the coroutine, so an async listener's veto would be lost.
        if inspect.iscoroutinefunction(function):
            raise TypeError("a listener is a plain function, not an async one")
        with self._lock:
            added = (*self._all, _Subscription(order, kind, function))
            self._all = tuple(sorted(added, key=lambda each: each.order))

    def remove(self, function: Callable[[Any], object]) -> None:
        with self._lock:
            self._all = tuple(each for each in self._all if each.function != function)

    def want(self, kind: type[Event]) -> bool:
        """True if some listener would get an event of this class."""
        return bool(self._all) and any(issubclass(kind, each.kind) for each in self._all)

    def fire(self, event: Event, secrets: Callable[[], Iterable[str]] = tuple) -> None:
        """Call the listeners in order, and raise the first veto.

        If the event can be vetoed, a listener that crashes counts as a veto.
        """
        for _, kind, function in self._all:
            if not isinstance(event, kind):
                continue
            name = type(event).__name__
            try:
                function(event)
            except LoginError as error:
                if event.can_veto:
                    raise
                log.warning("%s cannot be vetoed: %s", name, printable(error.reason))
            except Exception as error:
                refusal = crashes.report(f"a listener to {name}", error, secrets())
                if event.can_veto:
                    raise refusal from refusal.__cause__
