"""The login that is calling a module now, for the code that this module calls.

It is kept in a context variable, so that the rules for one login apply to a directory no matter how
a module obtained that directory.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import attrs

from loginmod.model.errors import LoginError
from loginmod.model.identity import Identity

if TYPE_CHECKING:
    from loginmod.engine.state import LoginState

current: "ContextVar[LoginState | None]" = ContextVar("loginmod.login", default=None)
#: Every login in this process, in any thread, whose module is in a `Turn` right now.
in_turn: "set[LoginState]" = set()


@attrs.define(repr=False, eq=False)
class Guess:
    """A name and password that a directory has checked, and the result of the check."""

    directory: Any
    username: str
    password: str
    #: It stays None if the check crashes.
    result: Identity | LoginError | None = None


class DeferredWriter(Protocol):
    """A directory that holds a write back until a login has succeeded."""

    def write_deferred(self, details: Mapping[str, str]) -> None: ...


class DeferredWrite(NamedTuple):
    """This is data rather than a function, so that it can be saved with a paused login."""

    writer: DeferredWriter
    details: Mapping[str, str]


def explain(text: str) -> None:
    """Add a line for operators to the trace of the running module. Never pass a secret.

    Outside a login, this does nothing.
    """
    if login := current.get():
        login.explanations.append(text)


def explain_if_read(line: Callable[[], str]) -> None:
    """Like `explain`, for a line in every login. It is built only if somebody reads the trace."""
    if login := current.get():
        login.explanations.append(line)


def defer(writer: DeferredWriter, details: Mapping[str, str]) -> None:
    """Delay a write that cannot be undone until the running login has succeeded."""
    if login := current.get():
        login.deferred.append(DeferredWrite(writer, details))
    else:
        writer.write_deferred(details)


def note_read(credentials: object, field: str) -> None:
    """Tell a login that its running module has read the "code" or the "password" of these."""
    if own := current.get():
        logins = [own]
    else:
        # A module may hand its work to a thread pool, whose threads do not inherit `current`.
        logins = [login for login in in_turn.copy() if login.credentials is credentials]
    for login in logins:
        if field == "password":
            login.note_password_read()
        elif turn := login.conversation.turn:
            turn.code_was_read = True
