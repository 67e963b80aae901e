"""Helpers for FastAPI and Starlette."""

from collections.abc import Awaitable, Callable, Iterable

from starlette.applications import Starlette
from starlette.exceptions import HTTPException, WebSocketException
from starlette.requests import HTTPConnection

from loginmod.model.identity import Identity
from loginmod.web import openapi
from loginmod.web.asgi import ASGIMiddleware
from loginmod.web.filter import current
from loginmod.web.filter.constraints import Requirement
from loginmod.web.filter.site import Sites, site_of

try:
    from fastapi.openapi.models import APIKey
    from fastapi.security.base import SecurityBase
except ImportError:
    # Plain Starlette has no OpenAPI document to describe.
    SecurityBase, APIKey = object, dict  # type: ignore[misc, assignment]

__all__ = ["protect", "require"]


def protect(app: Starlette, security: Sites) -> None:
    """Put the web filter in front of a Starlette or FastAPI application."""
    app.add_middleware(ASGIMiddleware, security=security)
    openapi.describe(app, site_of(security))


def require(
    *roles: str, permissions: Iterable[str] | str = ()
) -> Callable[[HTTPConnection], Awaitable[Identity | None]]:
    """Return a dependency that requires a user with any of these roles or permissions.

    With no arguments, any signed-in user is allowed. The dependency returns the user's
    `Identity`, or None if the requirement admits a visitor who has not signed in. It refuses a
    request by raising `HTTPException` (401 or 403), and a WebSocket by raising
    `WebSocketException`.
    """
    return _Required(current.requirement(roles, permissions))


class _Required(SecurityBase):
    """FastAPI marks an operation as needing a login if it has a dependency of this base class."""

    scheme_name = openapi.SESSION_SCHEME
    model = APIKey(**{"in": "cookie", "name": "loginmod_session"})  # type: ignore[arg-type]

    def __init__(self, needed: Requirement) -> None:
        self._needed = needed

    async def __call__(self, connection: HTTPConnection) -> Identity | None:
        if status := current.refusal(self._needed, connection.scope):
            is_http = connection.scope["type"] == "http"
            raise HTTPException(status) if is_http else WebSocketException(1008)
        return current.current_identity()
