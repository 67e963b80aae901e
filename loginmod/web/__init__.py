"""The web filter: a login for any WSGI or ASGI application."""

from loginmod.web.asgi import ASGIMiddleware
from loginmod.web.current import csrf_token, current_identity
from loginmod.web.messages import Request, Response, redirect
from loginmod.web.plugin import Plugin
from loginmod.web.visit import Visit
from loginmod.web.wsgi import WSGIMiddleware

__all__ = [
    "ASGIMiddleware",
    "Plugin",
    "Request",
    "Response",
    "Visit",
    "WSGIMiddleware",
    "csrf_token",
    "current_identity",
    "redirect",
]
