"""The state of the running login, for the code that the login calls.

The state is kept in a context variable, so that per-login rules apply to a directory no matter how
a module obtained that directory.
"""

from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

import attrs

from loginmod.core.account_snapshots import Lookup
from loginmod.core.client import Client
from loginmod.core.conversation import Conversation
from loginmod.core.credentials import Credentials
from loginmod.core.errors import LoginError
from loginmod.core.identity import Identity
from loginmod.core.shared_state import PASSWORD_KEY, SharedState
from loginmod.core.subject import Subject


class Guess(NamedTuple):
    """A name and password that a directory has checked, and the result of the check."""

    directory: Any
    username: str
    password: str
    result: Identity | LoginError


class DeferredWriter(Protocol):
    """A directory that defers work until a login has succeeded."""

    def write_deferred(self, details: Mapping[str, str]) -> None: ...


class DeferredWrite(NamedTuple):
    """Deferred work. It is data rather than a function, so it can be saved with a paused login."""

    writer: DeferredWriter
    details: Mapping[str, str]


@attrs.define(repr=False, eq=False)
class Scope:
    domain: str
    login_id: str
    subject: Subject
    credentials: Credentials | None = None
    conversation: Conversation = attrs.Factory(Conversation)
    client: Client = attrs.Factory(Client)
    #: See `LoginModule.session_lifetime`.
    session_lifetime: float | None = None
    shared_state: SharedState = attrs.Factory(SharedState)
    #: Keyed by the `id` of the directory, since a directory need not be hashable.
    guesses: dict[int, Guess] = attrs.Factory(dict)
    #: What directories have said about users, for rechecking the session later.
    lookups: list[Lookup] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)
    deferred: list[DeferredWrite] = attrs.Factory(list)
    #: See `LoginModule.replaced_login_id`.
    replaced_login_id: str | None = None
    #: True if a second factor is wanted even where its entry's condition does not hold.
    wants_second_factor: bool = False
    #: The kinds of second factor that this login has added to its user's account.
    new_factors: list[str] = attrs.Factory(list)
    #: The one of `LATE_HOOKS` that is running, if any.
    late_hook: str | None = None
    #: True once this login has changed the user's password, and so revoked their sessions.
    changed_password: bool = False
    #: True if the running module has read `credentials.code`, even an empty one.
    code_was_read: bool = False

    def secrets(self) -> Iterator[str]:
        """Return every secret that this login has been given."""
        found = [self.shared_state.get(PASSWORD_KEY), *self.conversation.secrets]
        kind = type(self.credentials)
        if attrs.has(kind):
            secret_names = [field.name for field in attrs.fields(kind) if not field.repr]
            found += [getattr(self.credentials, name) for name in secret_names]
        # Avoid isinstance(), which raises for a `Unsaved` value (one that did not survive a pause).
        texts: list[Any] = [secret for secret in found if issubclass(type(secret), str)]
        return filter(None, texts)

    def forget_secrets(self) -> None:
        self.credentials = None
        self.conversation.forget()
        self.shared_state.pop(PASSWORD_KEY, None)
        self.guesses.clear()
        self.deferred.clear()


current: ContextVar[Scope | None] = ContextVar("loginmod.scope", default=None)
#: The logins in this process that are calling a module now.
running: set[Scope] = set()


def note_code_read(credentials: Credentials) -> None:
    """Tell a login that its running module has read the one-time code in `credentials`."""
    if scope := current.get():
        scope.code_was_read = True
        return
    # A module may hand its work to a thread pool, whose threads do not inherit `current`.
    for scope in running.copy():
        if scope.credentials is credentials:
            scope.code_was_read = True


def explain(text: str) -> None:
    """Add a line for operators to the trace of the running call. Never pass a secret."""
    if scope := current.get():
        scope.notes.append(text)


def defer(writer: DeferredWriter, details: Mapping[str, str]) -> None:
    """Delay a write that cannot be undone until the running login has succeeded."""
    if scope := current.get():
        scope.deferred.append(DeferredWrite(writer, details))
    else:
        writer.write_deferred(details)
