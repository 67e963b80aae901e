"""Who is making a change to an account, for the event that reports it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Self

import attrs

from loginmod.contracts import running
from loginmod.contracts.credentials import SystemCredentials
from loginmod.engine.domain import credentials_type
from loginmod.model.client import Client
from loginmod.model.identity import Identity
from loginmod.sessions.current import current
from loginmod.sessions.session import Session, without_secrets


@attrs.frozen
class Actor:
    """The fields of an `Event` that say who caused it. The default is the program itself."""

    via: str = SystemCredentials.kind
    client: Client = attrs.Factory(Client)
    identity: Identity | None = None
    session: Session | None = None
    login_id: str | None = None

    @classmethod
    def of(cls, session: Session | None, client: Client | None = None) -> Self:
        if session is None or session.anonymous:
            return cls(client=client or Client())
        client, shown = client or session.client, without_secrets(session)
        return cls(session.via, client, session.real_identity, shown, session.key)


_actor: ContextVar[Actor | None] = ContextVar("loginmod.actor", default=None)


@contextlib.contextmanager
def acting(actor: Actor) -> Iterator[None]:
    token = _actor.set(actor)
    try:
        yield
    finally:
        _actor.reset(token)


def current_actor() -> Actor:
    """Return the running login, or else whoever `acting` names, or the current session."""
    if login := running.current.get():
        return Actor(
            credentials_type(login.credentials).kind, login.client, login_id=login.login_id
        )
    holder = current.get()
    return _actor.get() or Actor.of(holder.session if holder else None)
