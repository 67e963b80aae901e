"""The login that is running now, as the code that it calls sees it.

A context variable carries it, so that its rules hold for a directory however a module
came by that directory.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar

import attrs

from loginmod.core.callbacks import Callback, CallbackHandler
from loginmod.core.client import Client
from loginmod.core.credentials import Credentials
from loginmod.core.errors import LoginError
from loginmod.core.identity import Identity
from loginmod.core.shared_state import PASSWORD_KEY, SharedState
from loginmod.core.subject import Subject


@attrs.define(repr=False, eq=False)
class Scope:
    domain: str
    login_id: str
    subject: Subject
    credentials: Credentials | None = None
    handler: CallbackHandler | None = None
    client: Client = attrs.Factory(Client)
    #: The longest life of the session that this login will start, if it starts one.
    session_lifetime: float | None = None
    shared_state: SharedState = attrs.Factory(SharedState)
    answers: dict[Callback, str | None] = attrs.Factory(dict)
    #: For each directory: the name and password that it checked, and what came of it.
    guesses: dict[int, tuple[str, str, Identity | LoginError]] = attrs.Factory(dict)
    notes: list[str] = attrs.Factory(list)
    on_success: list[Callable[[], None]] = attrs.Factory(list)

    def ask(self, callback: Callback) -> str | None:
        if callback not in self.answers:
            self.answers[callback] = self.handler(callback) if self.handler else None
        return self.answers[callback]

    def secrets(self) -> Iterator[str]:
        """Every secret that this login has been given."""
        found = [self.shared_state.get(PASSWORD_KEY)]
        found += [answer for callback, answer in self.answers.items() if callback.secret]
        if attrs.has(kind := type(self.credentials)):
            found += [getattr(self.credentials, f.name) for f in attrs.fields(kind) if not f.repr]
        return (secret for secret in found if isinstance(secret, str) and secret)

    def forget_secrets(self) -> None:
        self.credentials = self.handler = None
        self.shared_state.pop(PASSWORD_KEY, None)
        self.answers.clear()
        self.guesses.clear()
        self.on_success.clear()


current: ContextVar[Scope | None] = ContextVar("loginmod.scope", default=None)


def explain(text: str) -> None:
    """Add a line for operators to the trace of the running call. Never pass a secret."""
    if scope := current.get():
        scope.notes.append(text)


def after_success(action: Callable[[], None]) -> None:
    """Put off a write that cannot be undone until the running login has succeeded."""
    if scope := current.get():
        scope.on_success.append(action)
    else:
        action()
