"""Events, and the listeners that hear them."""

import abc
import inspect
import logging
import threading
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import attrs

from loginmod.core import crashes
from loginmod.core.client import Client
from loginmod.core.errors import LoginError
from loginmod.core.identity import Identity
from loginmod.core.text import printable
from loginmod.manager.sessions import Session

log = logging.getLogger("loginmod")


@attrs.frozen(kw_only=True)
class Event:
    """It has no password, token or session id, so all of it may be logged."""

    #: Whether a listener that raises refuses the login.
    can_veto: ClassVar[bool] = False

    domain: str
    #: The kind of credentials, such as "password".
    via: str
    client: Client
    #: The name that was given, unverified.
    username: str | None = None
    identity: Identity | None = None
    session: Session | None = None
    error: LoginError | None = None
    #: How a session ended: "logout", "revoked" or "expired".
    reason: str | None = None


class BeforeLogin(Event):
    """`login` was called."""

    can_veto = True


class BeforeAuthentication(Event):
    """`login` or `authenticate` is about to run the checks and the stack."""

    can_veto = True


class AuthenticationSuccess(Event):
    """The stack and the checks have passed."""

    can_veto = True


class AuthenticationFailure(Event):
    """The login is refused. A veto replaces its error."""

    can_veto = True


class AfterAuthentication(Event):
    """Follows either of the two above."""

    can_veto = True


class LoggedIn(Event):
    """There is a new session."""


class AfterLogin(Event):
    """`login` is about to return or raise."""


class UserSubstituted(Event):
    """A session has begun, or ceased, to act as another user."""


class BeforeLogout(Event):
    """A session is ending, and its modules are about to log out."""


class LoggedOut(Event):
    """A session has ended."""


class Listener(abc.ABC):
    """A listener that the YAML names. One instance serves all threads."""

    def __init__(self, options: Any) -> None:
        self.options = options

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
        self._lock = threading.Lock()

    def add(self, function: Callable[[Any], object], kind: type[Event], order: int) -> None:
        if not (callable(function) and isinstance(kind, type) and issubclass(kind, Event)):
            raise TypeError("expected a function, and then a class of events")
        # Its veto would be raised in a coroutine that nobody awaits.
        if inspect.iscoroutinefunction(function):
            raise TypeError("a listener is a plain function, not an async one")
        with self._lock:
            added = (*self._all, _Subscription(order, kind, function))
            self._all = tuple(sorted(added, key=lambda each: each.order))

    def remove(self, function: Callable[[Any], object]) -> None:
        with self._lock:
            self._all = tuple(each for each in self._all if each.function != function)

    def fire(self, event: Event, secrets: Callable[[], Iterable[str]] = tuple) -> None:
        """Raises the first veto. A listener that crashes has vetoed, where it could."""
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
                    raise refusal from error
