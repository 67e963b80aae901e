"""Tying a host application's user record to one account, and asking later whether it holds.

A binding ends with "TAG.SERIES". The tag is fixed for one user of the host, and is the key of the
record of their latest login. A binding is current while its series equals that record's. A login
starts a new series only if the earlier bindings must end.
"""

import functools
import logging
import secrets
from typing import Any

import attrs

from loginmod.accounts.binding import Binding
from loginmod.accounts.finding import resolve
from loginmod.contracts.origins import source_of
from loginmod.contracts.store import digest
from loginmod.manager import upkeep
from loginmod.manager.latest_login import LatestLogin
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.account_snapshots import AccountSnapshot, accounts_of
from loginmod.model.errors import AccessDeniedError, SessionEndedError
from loginmod.model.text import fold, printable
from loginmod.sessions.recheck import AccountChangedError
from loginmod.sessions.revocations import KEPT_SECONDS
from loginmod.sessions.session import Session, stored

log = logging.getLogger("loginmod.logins")

_KIND = "host-user-v1"


def bind(realm: Realm, session: Session, text: str | None, *, is_new: bool) -> str:
    if session.anonymous or session.identity.role_limit is not None:
        raise AccessDeniedError(reason="this login has fewer rights than a user record would give")
    accounts, old = _accounts(session), Binding.read(text or "")
    tag = old.extra.partition(".")[0] if old.directory else secrets.token_hex(16)
    login = _latest_login(realm, tag)
    # Read this first, so that it cannot include a revocation which the next lines have not seen.
    revoked_at = realm.revocations.latest(accounts)
    is_being_revoked = login.is_being_revoked(accounts)
    if is_being_revoked or not (live := upkeep.still_valid(realm, session, in_use=False)):
        raise SessionEndedError(reason="the session has ended, or was revoked during its login")
    # The recheck in `still_valid` has found the stable id, if the login's module gave none.
    accounts = _accounts(live)
    if old.directory:
        _check_is_owner(realm, old, accounts[0])
    elif not is_new:
        _check_has_no_namesake(realm, accounts)
    series = login.change(functools.partial(_after_login, live, revoked_at))["series"]
    own = _with_an_id(accounts[0])
    return Binding(extra=f"{tag}.{series}").to(own.directory, own.stable_id).as_text()


def _snapshots(session: Session) -> list[AccountSnapshot]:
    state = stored(session).state
    return state.substitute_snapshots if session.substituted else state.snapshots


def _accounts(session: Session) -> list[Account]:
    own, *others = accounts_of(session.identity, _snapshots(session))
    ids = (each.stable_id for each in others if each.directory == own.directory)
    return [attrs.evolve(own, stable_id=own.stable_id or next(ids, None)), *others]


def _after_login(session: Session, revoked_at: int, old: dict[str, Any]) -> dict[str, Any]:
    """Return what the record holds after this session's login."""
    earlier = {each["directory"]: each for each in old.get("sightings", ())}
    # A directory that has not answered about this login has not taken any group away.
    snapshots = [
        earlier.get(each["directory"], each) if each["grants"] is None else each
        for each in _snapshots(session)
    ]
    had, has = _grants(old.get("sightings", [])), _grants(snapshots)
    if old and session.created_at < old["login_at"] and had != has:
        # The host would give its user this session's outdated roles.
        raise SessionEndedError(reason="a later login of this user has found other groups")
    # After a rename, the revocations under the old id would no longer be seen.
    is_same_user = bool(old) and session.identity.is_named(old["user_id"])
    goes_on = is_same_user and had <= has and revoked_at == old["revoked_at"]
    return attrs.asdict(_accounts(session)[0]) | {
        "sightings": snapshots,
        "series": old["series"] if goes_on else secrets.token_hex(8),
        "revoked_at": revoked_at,
        "login_at": max(session.created_at, old.get("login_at", 0)),
    }


def _grants(snapshots: list[AccountSnapshot]) -> set[tuple[str, str]]:
    return {(each["directory"], grant) for each in snapshots for grant in each["grants"] or ()}


def _check_is_owner(realm: Realm, binding: Binding, account: Account) -> None:
    candidates = [account, source_of(account, realm.directories)]
    for each in filter(None, candidates):
        # The directory may have had no stable ids when the record was bound.
        for known_as in (each, attrs.evolve(each, stable_id=None)):
            if binding.is_certainly(_with_an_id(known_as)):
                return
    raise AccessDeniedError(
        reason=f"the application's user for {account} belongs to another account of that name; "
        "rename or delete that user"
    )


def _with_an_id(account: Account) -> Account:
    """Make up a stable id if there is none, since a host may treat `Bob` and `bob` as one name."""
    if account.stable_id:
        return account
    name = fold(account.user_id) if account.is_as_typed else account.user_id
    return attrs.evolve(account, stable_id=digest(account.directory or "", name))


def _check_has_no_namesake(realm: Realm, own: list[Account]) -> None:
    """Refuse to bind an existing record if it could belong to another account of the same name."""
    # With password stacking, a later directory's user of this name is the same person.
    same_person = realm.domain.fallback_directories()
    asked = [each for each in realm.domain.verifying_directories() if each not in same_person]
    matches = resolve(realm.domain, own[0].user_id, asked)
    if matches.error:
        raise matches.error
    mine = [*own, *filter(None, [source_of(own[0], realm.directories)])]
    for other in matches.accounts:
        if not any(map(other.is_certainly, mine)):
            raise AccessDeniedError(
                reason=f"the application already has a user who may be {own[0]} or {other}; "
                "rename or delete that user, or one of the accounts"
            )


def is_current(realm: Realm, text: str | None) -> bool:
    binding = Binding.read(text or "")
    tag, _, series = binding.extra.partition(".")
    login = _latest_login(realm, tag)
    if not series or (record := login.read()) is None or record.data["series"] != series:
        return False
    user = Account(*(record.data[field.name] for field in attrs.fields(Account))).as_identity()
    accounts = accounts_of(user, record.data["sightings"])
    if login.is_being_revoked(accounts):
        return False
    if realm.revocations.latest(accounts) > record.data["revoked_at"]:
        # A full store may drop the revocation's own record.
        login.forget(record)
        return False
    try:
        # Pass an empty binding, since the id in `binding` may be from `_with_an_id`. The snapshots
        # detect a replaced account anyway.
        login.recheck(record, Binding())
    except AccountChangedError as error:
        log.warning("ending the host's access for %r: %s", user.user_id, printable(error.reason))
        login.forget(record)
        return False
    return True


def _latest_login(realm: Realm, tag: str) -> LatestLogin:
    return LatestLogin(realm, _KIND, digest(realm.domain.name, tag), KEPT_SECONDS)
