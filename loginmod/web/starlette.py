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
        if status := current.denial_status(self._needed, connection.scope):
            is_http = connection.scope["type"] == "http"
            if is_http and status == 403 and _gets_stock_page(connection):
                connection.scope[current.VISIT_KEY].replaces_403 = True
            raise HTTPException(status) if is_http else WebSocketException(1008)
        return current.current_identity()


def _gets_stock_page(connection: HTTPConnection) -> bool:
    """True for a browser's request, unless the application has its own handler for a 403."""
    handlers = getattr(connection.scope.get("app"), "exception_handlers", {})
    handler = handlers.get(403) or handlers.get(HTTPException)
    is_stock = handler is None or getattr(handler, "__module__", "").startswith("fastapi.")
    visit = connection.scope[current.VISIT_KEY]
    # A program that accepts any type keeps the JSON that FastAPI sends.
    return is_stock and visit.request.navigates and "text/html" in visit.request.header("accept")
