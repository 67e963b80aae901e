"""Starlette's `request.user` and `request.auth`."""

import sys

from loginmod.sessions.session import Session

_SIGNED_IN = "authenticated"


class User:
    """The visitor, with the properties of Starlette's `BaseUser`, and their roles."""

    def __init__(self, session: Session | None) -> None:
        self._session = session

    @property
    def is_authenticated(self) -> bool:
        return self._session is not None and not self._session.anonymous

    @property
    def user_id(self) -> str:
        return self._session.identity.user_id if self._session and self.is_authenticated else ""

    identity = display_name = username = user_id

    @property
    def roles(self) -> frozenset[str]:
        return self._session.identity.roles if self._session else frozenset()

    @property
    def scopes(self) -> list[str]:
        """What Starlette's `requires` looks for in `request.auth`."""
        # A guest's role of this name must not pass for a login.
        roles = sorted(self.roles - {_SIGNED_IN})
        return [_SIGNED_IN, *roles] if self.is_authenticated else roles


def entries(session: Session | None) -> dict[str, User]:
    """Return what to add to the scope."""
    # Other frameworks, such as Channels, expect to find these keys unset.
    if "starlette" not in sys.modules:
        return {}
    user = User(session)
    return {"user": user, "auth": user}
