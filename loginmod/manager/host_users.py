"""Tying a host application's user record to one account, and asking later whether it holds."""

import logging
import secrets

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
    # Read this first, so that it cannot include a revocation which the next lines have not seen.
    revoked_at = realm.revocations.latest(accounts)
    is_being_revoked = _latest_login(realm, old.extra).is_being_revoked(accounts)
    if is_being_revoked or not (live := upkeep.still_holding(realm, session, in_use=False)):
        raise SessionEndedError(reason="the session has ended, or was revoked during its login")
    # That has looked the user up, if a module named a directory without asking it.
    accounts, snapshots = _accounts(live), _snapshots(live)
    if old.directory:
        _check_is_owner(realm, old, accounts[0])
    elif not is_new:
        _check_has_no_namesake(realm, accounts)
    tag = _next_tag(realm, old, live, revoked_at)
    _latest_login(realm, tag).save(**attrs.asdict(accounts[0]), snapshots=snapshots)
    own = _with_an_id(accounts[0])
    return Binding(revoked_at, extra=tag).to(own.directory, own.stable_id).as_text()


def _snapshots(session: Session) -> list[AccountSnapshot]:
    state = stored(session).state
    return state.substitute_snapshots if session.substituted else state.snapshots


def _accounts(session: Session) -> list[Account]:
    own, *others = accounts_of(session.identity, _snapshots(session))
    ids = (each.stable_id for each in others if each.directory == own.directory)
    return [attrs.evolve(own, stable_id=own.stable_id or next(ids, None)), *others]


def _next_tag(realm: Realm, old: Binding, session: Session, revoked_at: int) -> str:
    """Keep the old binding's tag and so its record, unless that binding must end."""
    if not old.directory:
        return secrets.token_hex(16)
    login = _latest_login(realm, old.extra)
    if record := login.read():
        # After a rename, the revocations under the old id would no longer be seen.
        is_named = session.identity.is_named(record.data["user_id"])
        has_lost_none = _grants(record.data["sightings"]) <= _grants(_snapshots(session))
        if is_named and has_lost_none and revoked_at <= old.revoked_at:
            return old.extra
        login.forget()
    # Not a random one, so that two logins at once agree on it.
    return digest(old.extra)[:32]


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
    """A host may give `Bob` and `bob` one record, so its name does not say which is meant."""
    if account.stable_id:
        return account
    name = fold(account.user_id) if account.is_as_typed else account.user_id
    return attrs.evolve(account, stable_id=digest(account.directory or "", name))


def _check_has_no_namesake(realm: Realm, own: list[Account]) -> None:
    """Nothing says whom a record from before loginmod was made for."""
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
    login = _latest_login(realm, binding.extra)
    if not binding.directory or (record := login.read()) is None:
        return False
    user = Account(*(record.data[field.name] for field in attrs.fields(Account))).as_identity()
    accounts = accounts_of(user, record.data["sightings"])
    if login.is_being_revoked(accounts):
        return False
    if realm.revocations.latest(accounts) > binding.revoked_at:
        # A full store may drop the revocation's own record.
        login.forget()
        return False
    try:
        # Not `binding`, whose id may be made up. The snapshots show a replaced account anyway.
        login.recheck(record, Binding())
    except AccountChangedError as error:
        log.warning("ending the host's access for %r: %s", user.user_id, printable(error.reason))
        login.forget()
        return False
    return True


def _latest_login(realm: Realm, tag: str) -> LatestLogin:
    return LatestLogin(realm, _KIND, digest(realm.domain.name, tag), KEPT_SECONDS)
