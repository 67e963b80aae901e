"""Helpers for Flask."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar, cast

import flask
from werkzeug.exceptions import Forbidden

from loginmod.web.filter import current
from loginmod.web.filter.site import Sites
from loginmod.web.filter.site_visit import SiteVisit
from loginmod.web.wsgi import WSGIMiddleware

__all__ = ["protect", "require"]

F = TypeVar("F", bound=Callable[..., Any])


def protect(app: flask.Flask, security: Sites) -> None:
    """Put the web filter in front of a Flask application.

    Templates can then call `current_identity()`, and `logout_token()` for the CSRF token of a
    logout form.
    """
    app.wsgi_app = WSGIMiddleware(app.wsgi_app, security)  # type: ignore[method-assign]
    app.add_template_global(current.current_identity)
    # Flask-WTF already uses the name csrf_token in templates.
    app.add_template_global(current.csrf_token, "logout_token")


def require(*roles: str, permissions: Iterable[str] | str = ()) -> Callable[[F], F]:
    """Return a decorator that limits a view to users with any of these roles or permissions.

    With no arguments, any signed-in user is allowed. The view is aborted with 401 if the
    visitor needs to sign in, and with 403 if a signed-in user is not allowed.
    """
    needed = current.requirement(roles, permissions)

    def decorate(view: F) -> F:
        @functools.wraps(view)
        def guarded(*arguments: Any, **keywords: Any) -> Any:
            if status := current.denial_status(needed, flask.request.environ):
                _abort(status, flask.request.environ[current.VISIT_KEY])
            return flask.current_app.ensure_sync(view)(*arguments, **keywords)

        return cast(F, guarded)

    return decorate


def _abort(status: int, visit: SiteVisit) -> NoReturn:
    try:
        flask.abort(status)
    except Forbidden as error:
        if visit.request.navigates:
            # Flask sends this page only if the application has no error handler of its own.
            page = visit.message(403)
            error.response = flask.Response(page.body, page.status, page.headers)
        raise
