"""Synchronising Django's user and session with the filter's session.

The filter's session alone says who is signed in. Django's session holds only the application's
data, which must not pass from one user to the next.
"""

from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.contrib import auth
from django.middleware.csrf import rotate_token

from loginmod.contracts.store import digest
from loginmod.manager.session_start import all_roles
from loginmod.model.identity import Identity
from loginmod.sessions.session import Session, notes_of, set_note, stored
from loginmod.web.django import users
from loginmod.web.django.options import Options
from loginmod.web.filter.site_visit import SiteVisit

#: The key, in Django's session, of a hash that says whose data the session holds.
_OWNER = "_loginmod_owner"
#: The same, for a user who has no session with the filter. A request without credentials does not
#: drop their data, since a browser sends Basic credentials only for some paths.
_WRITER = "_loginmod_writer"


def load_user(request: Any, visit: SiteVisit, options: Options, use: Callable[[Any], None]) -> bool:
    """Pass the visitor's Django user to `use`. Return False if they can have none."""
    if (session := visit.session) is None:
        return False
    realm, identity = visit.site.realm, session.identity
    is_stored = stored(session).storage is realm.sessions
    # Several Django projects may share a session, and each must see its login once.
    note, account = f"django-{digest(settings.SECRET_KEY)[:12]}", _account(identity)
    last_seen_as = notes_of(session).get(note)
    if last_seen_as == account:
        user = users.existing(identity, options)
    else:
        user = users.up_to_date(realm, identity, options, all_roles(session))
    if not (user and getattr(user, "is_active", True)):
        return False
    use(user)
    _drop_another_users_data(request, _account(session.real_identity))
    if is_stored and last_seen_as != account:
        set_note(session, note, account)
    if is_stored and last_seen_as is None:
        _log_in_to_django(request, session, user)
    elif visit.repeats_login:
        # The browser has thrown away the response that had the new token.
        rotate_token(request)
    return True


def _drop_another_users_data(request: Any, owner: str) -> None:
    # This is needed at every request. The user may have changed at another host, or at an entry
    # point that starts no session.
    data = request.session
    if data.session_key and any(data.get(key, owner) != owner for key in (_OWNER, _WRITER)):
        data.flush()


def record_owner(request: Any, visit: SiteVisit) -> None:
    """Record whose data the view has put into Django's session."""
    session, data = visit.session, request.session
    if session and visit.signed_in and data.modified and not data.is_empty():
        is_stored = stored(session).storage is visit.site.realm.sessions
        data[_OWNER if is_stored else _WRITER] = _account(session.real_identity)


def _log_in_to_django(request: Any, session: Session, user: Any) -> None:
    """Do what Django's `login()` does, except that the user's id is not put in Django's session."""
    if auth.SESSION_KEY in request.session:
        request.session.flush()
    else:
        request.session.cycle_key()
    request.session[_OWNER] = _account(session.real_identity)
    rotate_token(request)
    auth.signals.user_logged_in.send(type(user), request=request, user=user)


def drop_ended_session(request: Any) -> None:
    """Drop the data of a user whose session has ended."""
    # Without a key there is nothing to drop, and reading would make the response vary by cookie.
    if request.session.session_key and _OWNER in request.session:
        request.session.flush()


def drop_our_users_data(request: Any) -> None:
    """Drop our user's data from a session in which Django has just logged somebody in."""
    if _OWNER in request.session or _WRITER in request.session:
        for key in [key for key in request.session.keys() if not key.startswith("_auth_")]:  # noqa: SIM118
            del request.session[key]


def _account(identity: Identity) -> str:
    return digest(identity.user_id, identity.directory or "", identity.stable_id or "")[:20]
