"""Functions that tell an application about the request that it is handling."""

from collections.abc import Iterable, Mapping
from typing import Any

from loginmod.model.identity import Identity
from loginmod.model.permission import Permission
from loginmod.sessions.current import current_session
from loginmod.web.filter import challenges, csrf
from loginmod.web.filter.constraints import Requirement
from loginmod.web.filter.site_visit import SiteVisit

#: The keys that the filter sets in the WSGI environ and the ASGI scope.
SESSION_KEY, VISIT_KEY = "loginmod.session", "loginmod.visit"


def current_identity() -> Identity | None:
    """Return the signed-in user's identity, or None if there is none or the user is anonymous."""
    session = current_session()
    return session.identity if session and not session.anonymous else None


def csrf_token() -> str:
    """Return the value for the `csrf_token` field of a form that posts to the logout path.

    The value is an empty string if the request has no session id.
    """
    session = current_session()
    return csrf.token_of(session.id) if session and session.id else ""


def requirement(roles: Iterable[str], permissions: Iterable[str] | str) -> Requirement:
    if not all(isinstance(role, str) for role in roles):
        raise TypeError('write require("a", "b"), or require() for anybody who is signed in')
    expressions = [permissions] if isinstance(permissions, str) else permissions
    parsed = tuple(map(Permission.parse, expressions))
    return Requirement(roles=frozenset(roles) or None, permissions=parsed or None)


def denial_status(needed: Requirement, raw_request: Mapping[str, Any]) -> int:
    visit: SiteVisit | None = raw_request.get(VISIT_KEY)
    if visit is None:
        raise RuntimeError("this application is not behind loginmod's middleware")
    visit.is_guarded = True
    status = needed.denial_status(visit.session, visit.site.realm.permissions)
    if status == 403:
        visit.headers += challenges.missing(visit, status, visit.headers)
    visit.was_refused |= bool(status)
    return status
