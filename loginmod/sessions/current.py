"""The current session of the running thread or task."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

from loginmod.model.text import printable
from loginmod.sessions.session import Session


class Holder:
    """The current session, and whether anything has asked for it."""

    __slots__ = ("session", "was_asked")

    def __init__(self, session: Session | None) -> None:
        self.session, self.was_asked = session, False


current: ContextVar[Holder | None] = ContextVar("loginmod.session", default=None)


def current_session() -> Session | None:
    """Return the current session of this thread or task, or None if there is none."""
    if (holder := current.get()) is None:
        return None
    holder.was_asked = True
    return holder.session


@contextlib.contextmanager
def use_session(session: Session | None) -> Iterator[Session | None]:
    """Make a session the current one inside a `with` block."""
    token = current.set(Holder(session))
    try:
        yield session
    finally:
        current.reset(token)


class UserLogFilter(logging.Filter):
    """A logging filter that makes the current user available as `%(user)s` in log formats.

    Add it to a handler. The value is `-` when there is no current session.
    """

    def filter(self, record: logging.LogRecord) -> bool:
        """Set `record.user` and return True, so that no record is dropped."""
        holder, user = current.get(), "-"
        session = holder.session if holder else None
        if session:
            user = session.identity.user_id
            user = f"{session.real_identity.user_id} as {user}" if session.substituted else user
        record.user = printable(user)
        return True
