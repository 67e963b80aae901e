"""The session that the running thread or task works for."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

from loginmod.core.text import printable
from loginmod.manager.sessions import Session

current: ContextVar[Session | None] = ContextVar("loginmod.session", default=None)


def current_session() -> Session | None:
    return current.get()


@contextlib.contextmanager
def use_session(session: Session | None) -> Iterator[Session | None]:
    """Make a session the current one inside a `with` block."""
    token = current.set(session)
    try:
        yield session
    finally:
        current.reset(token)


class UserLogFilter(logging.Filter):
    """Add it to a handler, and `%(user)s` in a log format is the current user, or `-`."""

    def filter(self, record: logging.LogRecord) -> bool:
        session, user = current.get(), "-"
        if session:
            user = session.identity.user_id
            user = f"{session.real_identity.user_id} as {user}" if session.substituted else user
        record.user = printable(user)
        return True
