"""Ending a session, or its acting as another user, once the account behind it has changed."""

import logging
import time
from collections.abc import Callable
from typing import Any

from loginmod.manager.events import UserSubstituted
from loginmod.manager.realm import Realm
from loginmod.manager.session_start import MARK
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.errors import SessionEndedError
from loginmod.model.text import printable
from loginmod.sessions.recheck import AccountChangedError
from loginmod.sessions.revocations import Mark
from loginmod.sessions.session import Session, needs_recheck, notes_of, stored

log = logging.getLogger("loginmod.logins")


def rechecked(realm: Realm, session: Session) -> Session | None:
    """Return the session, or end it and return None. This may wait for a directory."""
    if not needs_recheck(session):
        return session
    try:
        _recheck(realm, session)
    except SessionEndedError:
        return None
    except AccountChangedError as error:
        user_id = session.real_identity.user_id
        log.warning("ending a session of %r: %s", user_id, printable(error.reason))
        # The modules of a login without a session have logged out already.
        if stored(session).storage.is_stored:
            realm.end(session.key, "revoked")
        return None
    return session


def _recheck(realm: Realm, session: Session) -> None:
    storage, state = stored(session).storage, stored(session).state
    interval, substitute = storage.timeouts.recheck, state.data.get("substitute")
    changes: dict[str, Any] = {"sightings": realm.rechecker.renewed(state.snapshots, interval)}
    if substitute:
        try:
            renewed = realm.rechecker.renewed(state.substitute_snapshots, interval)
            changes["substitute"] = substitute | {"sightings": renewed}
        except AccountChangedError as error:
            log.warning("%r stops acting as another: %s", session, printable(error.reason))
            changes["substitute"] = None

    if all(state.data.get(name) == value for name, value in changes.items()):
        # The directory has not answered yet.
        return

    def apply(data: dict[str, Any]) -> dict[str, Any]:
        # Meanwhile the session may have begun to act as somebody else.
        is_same = data.get("substitute") == substitute
        return changes if is_same else {"sightings": changes["sightings"]}

    storage.update(session, apply)
    if substitute and not session.substituted:
        realm.announce(UserSubstituted, session)


def hold(realm: Realm, session: Session, on_end: Callable[[], object]) -> None:
    latest = session

    def is_live() -> bool:
        nonlocal latest
        found = still_valid(realm, session, in_use=True, recheck=False)
        latest = found or latest
        return found is not None

    realm.holds.add(is_live, lambda: rechecked(realm, latest) is not None, on_end)


def still_valid(
    realm: Realm, session: Session, *, in_use: bool, recheck: bool = True
) -> Session | None:
    """Return the session as it is now, or None if it has ended or now acts as another user.

    A long connection that began with the session must close on None. Set `in_use` if the client has
    sent something, which postpones the idle timeout.
    """
    storage = stored(session).storage
    latest = storage.get(session.key)
    if latest is None or latest.expires_at <= time.time():
        return None
    if (recheck and rechecked(realm, latest) is None) or latest.identity != session.identity:
        return None
    if not storage.is_stored:
        # This session is not in the shared store, so a revocation could not delete it. Check the
        # record of revocations instead.
        state = stored(latest).state
        users = (state.real_identity, state.snapshots), (state.identity, state.substitute_snapshots)
        mark = Mark(*notes_of(latest)[MARK])
        is_revoked = any(realm.revocations.any_since(mark, accounts_of(*user)) for user in users)
        return None if is_revoked else latest
    try:
        if in_use:
            storage.touch(latest)
    except SessionEndedError:
        return None
    return latest
