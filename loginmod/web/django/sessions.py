"""Ending a user's Django sessions when they are revoked, or their account changes."""

import copy
import functools
import logging
from typing import Any

import attrs
from django.conf import settings

from loginmod.accounts.binding import Binding
from loginmod.contracts.store import Record, digest
from loginmod.manager.latest_login import LatestLogin
from loginmod.manager.realm import Realm
from loginmod.model.account_snapshots import AccountSnapshot, accounts_of, unconfirmed
from loginmod.model.identity import Identity
from loginmod.model.text import printable
from loginmod.sessions.recheck import AccountChangedError
from loginmod.sessions.revocations import Mark
from loginmod.sessions.session import Session, stored
from loginmod.web.django.options import Options

log = logging.getLogger("loginmod.logins")

#: The kind of record that holds the user id and the snapshots of a Django user's latest login.
_KIND = "django-user"


def has_own_password(user: Any) -> bool:
    return bool(user.password and user.has_usable_password())


def save_binding(user: Any, binding: Binding) -> None:
    if not has_own_password(user) and user.password != binding.as_text():
        user.password = binding.as_text()
        user.save(update_fields=["password"])


def begin(realm: Realm, user: Any, session: Session, began: Mark) -> bool:
    """Prepare for a new Django session. Return False if the user was revoked during the login."""
    user_id, snapshots = session.identity.user_id, stored(session).state.snapshots
    accounts = accounts_of(_identity(realm, user, user_id), snapshots)
    # Read this first, so that it cannot include a revocation which the next line has not seen.
    latest = realm.revocations.latest(accounts)
    if realm.revocations.any_since(began, accounts):
        return False
    earlier = realm.store.get(_KIND, _key(realm, user))
    if earlier and not session.identity.is_named(earlier.data.get("user_id", user_id)):
        # The account is renamed, and revocations under its old id will no longer be seen.
        realm.revocations.record(accounts[0], sessions_only=True)
        latest = realm.revocations.latest(accounts)
    # Sessions from before the revocation must stay ended when the user signs in again.
    _apply_revocation(user, latest)
    _latest_login(realm, user).save(user_id, snapshots)
    return True


def recheck_and_revoke(realm: Realm, user: Any, options: Options) -> bool:
    """Return True if the user's session may go on, and otherwise end their Django sessions."""
    login = _latest_login(realm, user)
    record = login.read()
    if record is None and options.names_by_attribute:
        # Nothing else says which user id to look for among the revocations.
        return False
    data = record.data if record else {"sightings": []}
    ids = [
        data.get("user_id"),
        *(each["user_id"] for each in data["sightings"]),
        user.get_username(),
    ]
    accounts = accounts_of(_identity(realm, user, next(filter(None, ids))), data["sightings"])
    if login.is_being_revoked(accounts):
        return False
    # Do this before the recheck, which must not bind a removed user to a later account.
    if _apply_revocation(user, realm.revocations.latest(accounts)):
        return False
    try:
        if realm.sessions.timeouts.recheck:
            _recheck(realm, user, login, record)
    except AccountChangedError as error:
        log.warning("ending the Django sessions of %r: %s", str(user), printable(error.reason))
        realm.revocations.record(accounts[0], sessions_only=True)
        login.forget()
        _apply_revocation(user, realm.revocations.latest(accounts))
        return False
    _accept_earlier_sessions(user)
    return True


def _recheck(realm: Realm, user: Any, login: LatestLogin, record: Record | None) -> None:
    binding = Binding.read(user.password)
    if record:
        renewed = login.recheck(record, binding) or []
    else:
        renewed = _first_recheck(realm, user)
        if any(each["grants"] is None for each in renewed):
            # A directory has not answered yet, and only the first recheck allows a missing user.
            return
        login.update(None, renewed, binding)
    # A user from release 0.1.0 is bound at first use, if it is clear whose they are.
    is_clear = len(renewed) == 1 and renewed[0]["grants"] is not None
    if is_clear and binding.extra and not binding.directory:
        save_binding(user, binding.to(renewed[0]["directory"], renewed[0]["stable_id"]))


def _first_recheck(realm: Realm, user: Any) -> list[AccountSnapshot]:
    """Find a user of whose login the store has no record, as after an upgrade or a restart."""
    last_login, binding = getattr(user, "last_login", None), Binding.read(user.password)
    since, interval = last_login.timestamp() if last_login else 0.0, realm.sessions.timeouts.recheck
    if binding.directory:
        names = [binding.directory_among(realm.directories)]
    else:
        names = [directory.name for directory in realm.domain.verifying_directories()]
    found = []
    for name in filter(None, names):
        snapshot = unconfirmed(Identity(user.get_username(), directory=name), since)
        try:
            found += realm.rechecker.renewed([snapshot], interval)
        except AccountChangedError as error:
            # An unbound user may be in no directory at all, as with Django's force_login().
            if binding.directory or not error.is_missing:
                raise
    return found


def _apply_revocation(user: Any, moment: int) -> bool:
    """Change the hash that ties sessions to the user. Return True if a new one was saved.

    `moment` comes from `Revocations.latest`.
    """
    if has_own_password(user):
        # This user has a real Django password, which must stay. So only this instance changes.
        if moment:
            own_hash = type(user).get_session_auth_hash(user)
            user.get_session_auth_hash = functools.partial(digest, own_hash, str(moment))
            _accept_older_hashes(user, [])
        return False
    binding = Binding.read(user.password)
    if moment <= binding.revoked_at:
        return False
    save_binding(user, attrs.evolve(binding, revoked_at=moment, extra=""))
    return True


def _accept_earlier_sessions(user: Any) -> None:
    """Let Django accept, and bring up to date, a session from before the user was bound."""
    earlier = Binding.read(user.password).extra
    if earlier and earlier != user.password:
        unbound = copy.copy(user)
        unbound.password = earlier
        older_keys = [
            *unbound.get_session_auth_fallback_hash(),
            *user.get_session_auth_fallback_hash(),
        ]
        _accept_older_hashes(user, [unbound.get_session_auth_hash(), *older_keys])


def _accept_older_hashes(user: Any, hashes: list[str]) -> None:
    # Not a lambda, so that the user can still be pickled.
    user.get_session_auth_fallback_hash = functools.partial(list, hashes)


def _identity(realm: Realm, user: Any, user_id: str) -> Identity:
    directory = Binding.read(user.password).directory_among(realm.directories)
    return Identity(user_id, directory=directory)


def _key(realm: Realm, user: Any) -> str:
    return digest(realm.domain.name, str(user.pk), user.get_username())


def _latest_login(realm: Realm, user: Any) -> LatestLogin:
    return LatestLogin(
        realm, _KIND, _key(realm, user), settings.SESSION_COOKIE_AGE, is_evictable=True
    )
