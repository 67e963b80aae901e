"""Giving a user whom another system verified an account in loginmod's own tables."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs

from loginmod.accounts.move_contents import check_keeps_factors, groups_to_move
from loginmod.contracts.credentials import LOCAL, PasswordCredentials
from loginmod.contracts.origins import Origin
from loginmod.contracts.revoker import AnnouncesChanges, Revoker
from loginmod.engine.entry import Entry
from loginmod.engine.state import LoginState
from loginmod.model.account import Account
from loginmod.model.account_snapshots import Lookup
from loginmod.model.callbacks import NameCallback, PasswordCallback
from loginmod.model.errors import (
    AccessDeniedError,
    AccountDisabledError,
    LoginError,
)
from loginmod.model.identity import Identity
from loginmod.model.text import MAX_NAME, MAX_PASSWORD, fault, printable

if TYPE_CHECKING:
    from loginmod.directories.sql.directory import SqlDirectory
    from loginmod.directories.sql.origins import Move

log = logging.getLogger("loginmod")


@attrs.frozen(eq=False)
class Provisioner:
    """`apply` only reads. `finish` writes once the login has passed, and is never undone."""

    directory: "SqlDirectory"
    moves: bool
    _revoker: Revoker

    def apply(self, login: LoginState) -> Identity:
        """Return the verified user with what their local account adds, or refuse them."""
        user = login.verified_user()
        if (origin := self._origin(login)) is None:
            # A parallel login may create the account. Its revocation must then cover this one.
            empty = Identity(user.user_id, directory=self.directory.name)
            login.lookups.append(Lookup(user.user_id, empty, groups_only=True))
            return user
        account = self._account(login, origin)
        if not origin.has_moved:
            return user.adding(memberships=account.memberships)
        # What the source still says about the user no longer counts.
        looked_up = [each.identity for each in login.lookups]
        stale = (each.memberships for each in looked_up if each.directory == user.directory)
        memberships = user.memberships.difference(*stale) | account.memberships
        _forget_lookups(login, user.directory)
        return attrs.evolve(_as_local(user, origin), memberships=memberships)

    def finish(self, login: LoginState, last_check: Callable[[], None]) -> None:
        """Create or move the account. Other logins may have done either since `apply`.

        `last_check` is called just before the write, and may still refuse the login.
        """
        user, here = login.verified_user(), self.directory
        if user.directory == here.name or isinstance(login.credentials, LOCAL):
            return
        looked_up = (each.identity for each in login.lookups if not each.groups_only)
        has_account = any(
            each.directory == here.name and user.is_named(each.user_id) for each in looked_up
        )
        if has_account and not self._password_to_move(login):
            return
        has_moved_it = self._write(login, last_check)
        if (origin := self._origin(login)) is None:
            raise AccessDeniedError(reason=f"{here.name!r} did not take {Account.of(user)}")
        _forget_lookups(login, here.name)
        self._account(login, origin, is_verified=has_moved_it)
        if origin.has_moved:
            _log_in_as_local(login, origin)

    def _origin(self, login: LoginState) -> Origin | None:
        """Return the origin of the user's own local account. Refuse them if the name is taken."""
        user, here = login.verified_user(), self.directory
        source, verifier = Account.of(user), login.verifier_of(user)
        try:
            name = here.users.stored_name(user.user_id)
        except ValueError as error:
            raise AccessDeniedError(reason=f"{source} can have no local account: {error}") from None
        # Read in this order, an account that a parallel login creates is never seen without origin.
        is_taken = here.users.find(name) is not None
        named = here.origins.named(name)
        if named and named.came_from(source, verifier):
            return named
        earlier = here.origin_by_stable_id(source, verifier)
        if earlier and earlier.came_from(source, verifier):
            return earlier
        if (is_taken or named) and not (earlier and named and earlier.local == named.local):
            whose = f"came from {named.source}" if named else "was added by hand"
            reason = f"{source} cannot be provisioned: {here.name!r} has a {name!r} that {whose}"
            raise AccessDeniedError(reason=reason)
        # The source has a new name. A short id may be a row number that was used again.
        if earlier and (earlier.has_moved or not source.has_unique_id):
            raise AccessDeniedError(reason=f"{earlier.local} came from the stable id of {source}")
        return earlier

    def _account(self, login: LoginState, origin: Origin, *, is_verified: bool = False) -> Identity:
        """Return the local account, and note it so that the session is rechecked against it."""
        name, given = origin.local.user_id, _password_of(login)
        account = None if origin.is_removed else self.directory.find_user(name)
        if account is None or account.stable_id != origin.local.stable_id:
            raise AccountDisabledError(reason=f"{origin.local} has been removed")
        if origin.has_moved and given and not is_verified:
            # The old directory accepted this password, but after the move it must also be the local
            # one.
            self.directory.check_password(name, given.password)
        login.lookups.append(Lookup(name, account))
        return account

    def _write(self, login: LoginState, last_check: Callable[[], None]) -> bool:
        """Return True if this login has moved the account."""
        user, origins, origin = login.verified_user(), self.directory.origins, self._origin(login)
        source = Account.of(user)
        if origin and origin.has_moved:
            return False
        if origin and not origin.came_from(source, login.verifier_of(user)):
            origins.rename(origin, source)
            return False
        move, was_created = self._move(login), False
        last_check()
        if origin is None:
            if isinstance(self._revoker, AnnouncesChanges):
                self._revoker.finish_removal(Account(user.user_id, self.directory.name))
            was_created = origins.create(source, login.verifier_of(user), move)
            origin = self._origin(login)
        if origin and was_created:
            groups = sorted(map(str, move.groups)) if move else ()
            self._announce("add-user", origin, ", ".join(groups))
        if origin and move and (was_created or origins.move(origin, move)):
            self._announce("move-user", origin, source.directory or "")
            return True
        return False

    def _password_to_move(self, login: LoginState) -> PasswordCredentials | None:
        # After a change, the password that came with the login is no longer the user's.
        if not self.moves or login.changed_password:
            return None
        # A password that gives only some roles, such as one for an app, must not come to give all.
        is_whole = login.verified_user().role_limit is None
        return _password_of(login) if is_whole and login.was_password_checked() else None

    def _move(self, login: LoginState) -> "Move | None":
        # Imported here, so that SQLAlchemy is loaded only when it is needed.
        from loginmod.directories.hashes import hash_password
        from loginmod.directories.sql.origins import Move

        if (given := self._password_to_move(login)) is None:
            return None
        user, guess = login.verified_user(), login.accepted_guess()
        if guess and login.conversation.questions_asked:
            # The password may have been reset there while this login waited for an answer.
            guess.directory.authenticate(guess.username, guess.password)
        others = self._revoker.domains() if isinstance(self._revoker, AnnouncesChanges) else ()
        try:
            groups = groups_to_move(login, self.directory)
            self.directory.users.new_rows(user.user_id, "", groups)
            check_keeps_factors(login, self.directory, others)
            return Move(hash_password(given.password), groups, given.username)
        except (ValueError, LoginError) as error:
            why = error.reason if isinstance(error, LoginError) else str(error)
            log.error("%s was not moved: %s", Account.of(user), printable(why))
            return None

    def _announce(self, action: str, origin: Origin, detail: str) -> None:
        if isinstance(self._revoker, AnnouncesChanges):
            self._revoker.announce(action, origin.local, detail)


def provisioner_of(entry: Entry) -> Provisioner | None:
    provisioner = getattr(entry.acting.options, "provisioner", None)
    return provisioner if isinstance(provisioner, Provisioner) else None


def _log_in_as_local(login: LoginState, origin: Origin) -> None:
    # Imported here, so that SQLAlchemy is loaded only when it is needed.
    from loginmod.accounts.moving import move_factors

    try:
        move_factors(login.domain, origin)
    except LoginError as error:
        # They count for the local account anyway, through its origin.
        log.warning("the factors of %s were not rebound: %s", origin.local, printable(error.reason))
    _forget_lookups(login, origin.source.directory)
    login.shared_state.identity = _as_local(login.verified_user(), origin)
    if login.subject.identity:
        login.subject.identity = _as_local(login.subject.identity, origin)


def _forget_lookups(login: LoginState, directory: str | None) -> None:
    login.lookups = [each for each in login.lookups if each.identity.directory != directory]


def _as_local(user: Identity, origin: Origin) -> Identity:
    return attrs.evolve(user, directory=origin.local.directory, stable_id=origin.local.stable_id)


def _password_of(login: LoginState) -> PasswordCredentials | None:
    given, asked = login.credentials, login.conversation.asked
    if given is None:
        name, password = asked.get(NameCallback()), asked.get(PasswordCallback())
    elif isinstance(given, PasswordCredentials):
        name, password = given.username, given.password
    else:
        return None
    is_usable = name and password and not (fault(name, MAX_NAME) or fault(password, MAX_PASSWORD))
    return PasswordCredentials(name, password) if name and password and is_usable else None
