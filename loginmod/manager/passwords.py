"""Changing a password outside a login: with the current one, or with a link."""

import contextlib
import functools
import logging
import secrets
import time
from collections.abc import Callable, Iterator

import attrs

from loginmod.accounts.finding import resolve, resolve_one
from loginmod.accounts.replacing import replace_password, reset_password
from loginmod.checks import lockout
from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import (
    PasswordCredentials,
    RememberMeCredentials,
    TrustedClientCredentials,
)
from loginmod.contracts.directory import ChangesAsUser, Directory, LimitsChanges
from loginmod.contracts.origins import moved_to
from loginmod.manager import events
from loginmod.manager.actors import Actor, acting
from loginmod.manager.password_links import Link, PasswordLinks, ended, token_of
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.client import Client
from loginmod.model.errors import (
    AccessDeniedError,
    BadCredentialsError,
    ConfigError,
    DirectoryUnavailableError,
    LoginError,
    PasswordExpiredError,
    PasswordRefusedError,
    SessionEndedError,
    mark_change,
    was_change_made,
)
from loginmod.model.identity import Identity
from loginmod.model.text import printable, suggest
from loginmod.sessions.owed_revocations import RevocationTask
from loginmod.sessions.proof import is_interactive, skipped_factor_by_trust
from loginmod.sessions.session import Session, stored

log = logging.getLogger("loginmod.logins")

MAX_LINK_SECONDS = 7 * 86400
#: These logins are not interactive, but may change a password, since the user must type the current
#: one.
_ON_BEHALF_OF_A_PERSON = RememberMeCredentials.kind, TrustedClientCredentials.kind


class Passwords:
    """Lets one domain's users choose passwords. `Security.passwords` returns one of these.

    A new password that the policy or the directory refuses raises `PasswordRefusedError`.
    """

    def __init__(self, realm: Realm, link_url: str | None = None) -> None:
        self._realm, self._link_url = realm, link_url
        self._links = PasswordLinks(realm.store, realm.domain.name)

    @property
    def min_length(self) -> int:
        """The least number of characters in a new password."""
        return self._realm.password_policy.min_length

    def can_change(self, session: Session) -> bool:
        """True if the session is a user's own, and their directory can change their password."""
        return self._why_no_change(session) is None

    def _why_no_change(self, session: Session) -> str | None:
        user = session.identity
        directory = self._realm.directories.get(user.directory or "")
        is_person = is_interactive(session) or session.via in _ON_BEHALF_OF_A_PERSON
        is_own = is_person and not session.substituted
        is_this_domain = stored(session).storage.domain == self._realm.domain.name
        if not (is_own and is_this_domain and user.role_limit is None):
            return "this session may not do that"
        if skipped_factor_by_trust(session):
            return "a trusted browser needs a step-up first"
        if directory is None or not directory.can_change_passwords():
            return "their directory cannot change passwords"
        home = moved_to(Account.of(user), self._realm.directories)
        if home.directory != user.directory:
            return f"their account has moved to {home.directory!r} since they signed in"
        return _why_not(directory, _login_name(session), user)

    def change(
        self, session: Session, current: str, new: str, client: Client | None = None
    ) -> None:
        """Change a signed-in user's password, and end their other sessions and their tokens.

        A wrong `current` raises `BadCredentialsError`, and counts towards lockout.
        """
        with _ChangeTracker() as tracker:
            self._change(session, current, new, client, tracker)

    def _change(
        self,
        session: Session,
        current: str,
        new: str,
        client: Client | None,
        tracker: "_ChangeTracker",
    ) -> None:
        realm, user = self._realm, session.identity
        if why := self._why_no_change(session):
            raise AccessDeniedError(
                reason=f"the password of {user.user_id!r} cannot be changed: {why}"
            )
        if stored(session).storage.is_stored:
            latest = realm.sessions.get(session.key)
            # An expired session stays in the store until a node sweeps it.
            if latest is None or latest.expires_at <= time.time():
                raise SessionEndedError
        directory, name = realm.directories[user.directory or ""], _login_name(session)
        request = LoginRequest(
            realm.domain.name,
            PasswordCredentials.kind,
            user.user_id,
            client or session.client,
            secrets.token_hex(8),
        )
        actor = attrs.evolve(Actor.of(session, client), via=request.via)
        if isinstance(directory, ChangesAsUser):
            realm.password_policy.check(new, user, old=current)
            with self._guess(request, session):
                if directory.can_look_up():
                    _check_same(name, user, *(each for each, _ in directory.accounts_named(name)))
                with tracker.writing(), self._changing(actor, user):
                    replace_password(directory, name, current, new)
            return
        with self._guess(request, session):
            _check_same(name, user, Account.of(_verified(directory, name, current)))
        realm.password_policy.check(new, user, old=current)
        with tracker.writing(), self._changing(actor, user):
            replace_password(directory, name, current, new)

    def create_link(
        self, username: str, *, directory: str | None = None, lifetime: float = 3600
    ) -> str:
        """Return a URL at which the user can choose a password once, within `lifetime` seconds.

        The URL is a secret, for you to deliver. A user who is unknown or disabled, or whose
        password cannot be set, raises `LookupError`.
        """
        if self._link_url is None:
            raise ConfigError("links need the plugin password-link in this domain's web.chain")
        if not 0 < lifetime <= MAX_LINK_SECONDS:
            raise ValueError("a link's lifetime is more than zero, and at most seven days")
        realm, mark = self._realm, self._realm.revocations.mark()
        try:
            holder = self._directory_to_reset(username, directory)
            user = holder.require(username)
        except DirectoryUnavailableError:
            raise
        except LoginError as error:
            raise LookupError(error.reason) from None
        if why := _why_not(holder, username.strip(), user):
            raise LookupError(f"the password of {user.user_id!r} cannot be set: {why}")
        token = self._links.issue(Link(username.strip(), Account.of(user), mark), lifetime)
        log.info("made a password link for %r in %r", user.user_id, realm.domain.name)
        realm.announce_change(events.AccountChanged, user, action="create-link")
        # Browsers send a fragment to no server, so it reaches neither a log nor a Referer.
        return f"{self._link_url}#{token}"

    def use_link(self, link: str, new: str, client: Client | None = None) -> Identity:
        """Set the password of a link's user, and end their sessions and tokens.

        Give the link, or its part after `#`. This signs nobody in. A link that no longer works
        raises `SessionEndedError`.
        """
        with _ChangeTracker() as tracker:
            return self._use_link(token_of(link), new, client or Client(), tracker)

    def link_user(self, link: str) -> Identity:
        """Return a link's user without using the link up, or raise `SessionEndedError`."""
        return self._owner(self._links.find(token_of(link)))[1]

    def _use_link(
        self, token: str, new: str, client: Client, tracker: "_ChangeTracker"
    ) -> Identity:
        found = self._links.find(token)
        directory, user = self._owner(found)
        self._realm.password_policy.check(new, user)
        names = resolve(self._realm.domain, found.username, [directory]).names | {user.user_id}
        unlock = functools.partial(self._realm.revoker.lift_password_locks, names)
        record = self._links.take(token)
        try:
            with (
                tracker.writing(),
                self._changing(Actor("password-link", client, user), user, unlock),
            ):
                reset_password(directory, found.username, new)
        except LoginError as error:
            # Restore the link only if the password was certainly not set.
            if was_change_made(error) is False:
                self._links.put_back(token, record)
            raise
        return user

    def _directory_to_reset(self, username: str, name: str | None) -> Directory:
        verifying = self._realm.domain.verifying_directories(PasswordCredentials)
        able = {each.name: each for each in verifying if each.can_reset_passwords()}
        if name is not None and name not in able:
            raise ConfigError(f"cannot reset passwords in {name!r}{suggest(name, able)}")
        if not able:
            raise ConfigError("no directory that this domain checks passwords in can reset them")
        if name is not None or len(able) == 1:
            return able[name or next(iter(able))]
        try:
            account = resolve_one(self._realm.domain, username, able.values())
        except ValueError as error:
            raise ConfigError(str(error)) from None
        return able[account.directory or ""]

    def _owner(self, link: Link) -> tuple[Directory, Identity]:
        """Return the link's user, unless the account has changed since the link was made."""
        if (directory := self._realm.directories.get(link.account.directory or "")) is None:
            raise ended(f"the directory {link.account.directory!r} is gone")
        try:
            user = directory.require(link.username)
        except DirectoryUnavailableError:
            raise
        except LoginError as error:
            raise ended(error.reason) from None
        if not link.account.is_certainly(Account.of(user)):
            raise ended(f"{link.username!r} is now another account")
        if self._realm.revocations.any_since(link.made, [Account.of(user)], tokens=True):
            raise ended(f"{user.user_id!r} was revoked, or got a new password")
        return directory, user

    def _changing(
        self, actor: Actor, user: Identity, *then: Callable[[], object]
    ) -> contextlib.AbstractContextManager[None]:
        """Wrap the write of a new password. Afterwards, revoke the user and fire the event."""
        realm = self._realm

        def announce() -> None:
            place = f"{realm.domain.name!r} by {actor.via} from {actor.client.ip or 'no address'}"
            log.info("%r changed their password in %s", user.user_id, place)
            with acting(actor):
                realm.announce_change(events.PasswordChanged, user)

        task = RevocationTask(Account.of(user), keep=actor.login_id)
        return realm.revoker.changing_own_password(task, *then, announce)

    @contextlib.contextmanager
    def _guess(self, request: LoginRequest, session: Session) -> Iterator[None]:
        """Wrap the check of the current password, to count and report a wrong one."""
        user = session.identity
        try:
            with lockout.counted_guess(self._realm.checks, request):
                yield
        except LoginError as error:
            if isinstance(error, PasswordRefusedError) or was_change_made(error):
                raise
            log.warning(
                "refused a password change of %r: %s", user.user_id, printable(error.reason)
            )
            event = events.AuthenticationFailure(
                domain=request.domain,
                via=request.via,
                client=request.client,
                username=request.username,
                identity=user,
                error=error,
                login_id=session.key,
            )
            self._realm.report_refusal(request.via, request.client, error, user)
            self._realm.listeners.fire(event)
            raise


class _ChangeTracker:
    """Marks an outage with whether the password was changed, whichever step it came from."""

    _made: bool | None = False

    def __enter__(self) -> "_ChangeTracker":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if isinstance(error, DirectoryUnavailableError):
            mark_change(error, made=self._made)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except LoginError as error:
            self._made = was_change_made(error)
            raise
        self._made = True


def _login_name(session: Session) -> str:
    """Return the name that the directory found the user by, which need not be the id."""
    user = session.identity
    for snapshot in stored(session).state.snapshots:
        if snapshot["directory"] == user.directory:
            return snapshot["name"]
    return user.user_id


def _why_not(directory: Directory, name: str, user: Identity) -> str | None:
    return directory.why_no_change(name, user) if isinstance(directory, LimitsChanges) else None


def _verified(directory: Directory, name: str, password: str) -> Identity:
    try:
        return directory.authenticate(name, password)
    except PasswordExpiredError as error:
        if not error.can_change:
            raise
        return directory.require(name)


def _check_same(name: str, user: Identity, *found: Account) -> None:
    if not any(map(Account.of(user).is_certainly, found)):
        raise BadCredentialsError(reason=f"{name!r} is now another account")
