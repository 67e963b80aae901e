"""One domain at run time: its stack, sessions, checks, listeners and substitution rules."""

import contextlib
import functools
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import attrs

from loginmod.accounts.finding import Matches, resolve
from loginmod.accounts.policy import PasswordPolicy
from loginmod.accounts.tokens import ManagedTokens
from loginmod.checks.waiting import LoginLimit
from loginmod.contracts.check import Check
from loginmod.contracts.directory import EXPLICIT_ONLY, Directory
from loginmod.contracts.store import Record, Store
from loginmod.engine.domain import Domain
from loginmod.engine.run import LoginRun
from loginmod.engine.state import LoginState
from loginmod.manager.actors import current_actor
from loginmod.manager.events import (
    BeforeLogout,
    Event,
    FactorEvent,
    Listeners,
    LoggedOut,
    UserSubstituted,
)
from loginmod.manager.permissions import Permissions
from loginmod.manager.revocation_steps import steps_of
from loginmod.manager.revoker import DomainsRevoker
from loginmod.model import crashes
from loginmod.model.account import Account
from loginmod.model.account_snapshots import AccountSnapshot
from loginmod.model.client import Client
from loginmod.model.errors import LoginError, SessionEndedError, StoreUnavailableError
from loginmod.model.identity import Identity
from loginmod.model.permission import Permission
from loginmod.model.results import LoginResult, report
from loginmod.model.subject import Subject
from loginmod.model.text import printable
from loginmod.model.trace import Call, Trace
from loginmod.pausing.pauses import Pauses
from loginmod.sessions.holds import Holds
from loginmod.sessions.owed_revocations import OwedRevocations
from loginmod.sessions.recheck import Rechecker
from loginmod.sessions.revocations import Revocations, covers
from loginmod.sessions.session import (
    NEW_TOKEN,
    ONE_REQUEST,
    SKIPPED,
    Session,
    Sessions,
    notes_of,
    stored,
    without_secrets,
)
from loginmod.sessions.sweeper import Sweeper
from loginmod.sessions.trusted_browsers import TrustedBrowsers

log = logging.getLogger("loginmod")

#: Two indexes of sessions by name: the sessions that act as that user, and those whose user typed
#: that name to log in.
_ACTING, _LOGIN_NAME = "acting", "login-name-v1"


@attrs.frozen
class SubstitutionRule:
    who: tuple[Permission, ...]
    may_become: tuple[Permission, ...]
    never: tuple[Permission, ...] = ()
    #: The directory in which to look up the other user. Default: the one that verified the caller.
    directory: Directory | None = attrs.field(default=None, metadata=EXPLICIT_ONLY)


@attrs.define(eq=False, repr=False, kw_only=True)
class Realm:
    """A domain's run-time state, including its listeners. All managers of the domain share it."""

    domain: Domain
    store: Store
    directories: Mapping[str, Directory]
    sessions: Sessions
    checks: Sequence[Check]
    listeners: Listeners
    rules: Sequence[SubstitutionRule]
    permissions: Permissions
    password_policy: PasswordPolicy
    #: Ends a user's sessions in every domain, not only in this one.
    revoker: DomainsRevoker
    #: All domains share this too, and so back off from a directory together.
    rechecker: Rechecker
    anonymous: Session | None = None
    #: The limit on concurrent logins in a web server's process, if it has one.
    login_limit: LoginLimit | None = None
    #: True once a `LoginContext` has logged that it does not run the checks.
    has_warned_of_checks: bool = False
    #: True once a server has logged that its workers do not share the store.
    has_warned_of_workers: bool = False
    holds: Holds = attrs.field(init=False, factory=Holds)
    sweeper: Sweeper = attrs.field(init=False)
    tokens: ManagedTokens = attrs.field(init=False)
    pauses: Pauses = attrs.field(init=False)
    revocations: Revocations = attrs.field(init=False)
    owed_revocations: OwedRevocations = attrs.field(init=False)
    trusted_browsers: TrustedBrowsers = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.sweeper = Sweeper(self.end_expired)
        self.tokens = ManagedTokens(self.store, self.domain.name)
        self.pauses = Pauses(self.store, self.domain.name)
        self.revocations = Revocations(self.store, self.domain.name, self.directories)
        self.owed_revocations = OwedRevocations(
            self.store, self.domain.name, self.directories, functools.partial(steps_of, self)
        )
        self.trusted_browsers = TrustedBrowsers(self.store, self.domain, self.revocations)

    def find(self, session_id: str, *, end_expired: bool = True) -> Session | None:
        """Return the live session with this id, or None. A lookup counts as session activity.

        Pass the result to `upkeep.rechecked` before trusting it.
        """
        self.sweeper.start()
        if (session := self.sessions.get(self.sessions.key(session_id), session_id)) is None:
            return None
        if session.expires_at <= time.time():
            if end_expired:
                self.end(session.key, "expired")
            return None
        try:
            self.sessions.touch(session)
            if NEW_TOKEN in notes_of(session):
                self._note_arrival(session)
        except SessionEndedError:
            return None
        return session

    def _note_arrival(self, session: Session) -> None:
        """The browser has sent the session's id, so it has received the new token too."""

        def without_note(data: dict[str, Any]) -> dict[str, Any]:
            return {"notes": {k: v for k, v in data["notes"].items() if k != NEW_TOKEN}}

        with contextlib.suppress(StoreUnavailableError):
            self.tokens.note_arrival(notes_of(session)["token"], session.key)
            self.sessions.update(session, without_note)

    def end(
        self,
        key: str,
        reason: str,
        storage: Sessions | None = None,
        trace: list[Call] | None = None,
        *,
        keep_token: str | None = None,
    ) -> bool:
        """End a session and log its modules out. Return False if it had already been ended.

        `keep_token` is the key of a remember-me token that another session has taken over.
        """
        storage = storage or self.sessions
        # Revoke the remember-me token first, so that a failure part-way cannot leave it usable.
        live = None if reason == "expired" else storage.get(key)
        if live and (token := notes_of(live).get("token")) and token != keep_token:
            self.tokens.revoke(token)
        if (session := storage.take(key, only_if_due=reason == "expired")) is None:
            return False
        if ONE_REQUEST in notes_of(session):
            return True
        reason = "expired" if session.expires_at <= time.time() else reason
        # The session is gone, so not even an interrupt in one of these may prevent the others.
        crashes.call_all(
            [
                functools.partial(self.announce, BeforeLogout, session, reason),
                functools.partial(self._log_modules_out, session, trace),
                functools.partial(self.announce, LoggedOut, session, reason),
            ]
        )
        log.info("%r left %r (%s)", session.real_identity.user_id, self.domain.name, reason)
        return True

    def _log_modules_out(self, session: Session, trace: list[Call] | None) -> None:
        subject = Subject(session.real_identity, logins={self.domain.name: session.key})
        skipped = notes_of(session).get(SKIPPED, ())
        login = LoginState.from_login_id(self.domain, session.key, subject, skipped)
        login.client = session.client
        # The engine has already logged any module's error, and the session ends regardless.
        with contextlib.suppress(LoginError):
            LoginRun(login, Trace(trace)).logout()

    @contextlib.contextmanager
    def ending_on_error(self, session: Session) -> Iterator[None]:
        """Wrap the work that remains before a new session is handed to its user.

        If that work fails, revoke the session, since nobody will receive it.
        """
        try:
            yield
        except BaseException:
            self.end(session.key, "revoked", stored(session).storage)
            raise

    def end_expired(self) -> int:
        """End expired sessions and paused logins, and run overdue revocations.

        Return the number of sessions that had expired.
        """
        total, until_stopped = 0, self.sweeper.until_stopped
        try:
            while sum(map(self.abort_paused, until_stopped(self.pauses.due()))):
                pass
            while ended := sum(self.end(k, "expired") for k in until_stopped(self.sessions.due())):
                total += ended
        finally:
            # The revocations must run even if a damaged record stops the rest at every sweep.
            self.owed_revocations.run_overdue()
        return total

    def catch_up_on_revocations(self) -> None:
        """Run the revocations that a killed process left, unless this process has done so lately.

        A process that stores no sessions, such as one that only takes API tokens, has no sweeper.
        """
        if not (self.store.shared and self.owed_revocations.needs_catching_up):
            return
        try:
            self.owed_revocations.run_overdue()
        except LoginError as error:
            log.info("owed revocations will be made later: %s", printable(error.reason))
        except Exception as error:
            crashes.report("making owed revocations", error)

    def abort_paused(self, key: str, *, early: bool = False) -> bool:
        """Abort an expired paused login. Return True if one was aborted.

        Set `early` to abort a login that has not expired, but that nobody will resume.
        """
        if (abandoned := self.pauses.claim_to_abort(key, early=early)) is None:
            return False
        login_id, skipped = abandoned
        LoginRun(LoginState.from_login_id(self.domain, login_id, Subject(), skipped)).abort()
        self.pauses.finish_abort(key)
        return True

    def resolve(self, name: str) -> Matches:
        """Find the accounts that a typed name stands for."""
        matches = resolve(self.domain, name)
        if not (matches.is_complete and matches.accounts):
            for account in self.signed_in_as(name):
                matches.add(account)
        return matches

    def signed_in_as(self, name: str) -> list[Account]:
        """Return the accounts with a session whose user typed this name, and not their id."""
        keys = self.store.keys(_LOGIN_NAME, self.sessions.owner(name))
        return [Account.of(each.real_identity) for each in map(self.sessions.get, keys) if each]

    def note_login_name(self, session: Session, name: str) -> None:
        """Let `resolve` find a session's user by this name, even if their directory cannot."""
        if not session.real_identity.is_named(name):
            self._index(_LOGIN_NAME, session, name)

    def _index(self, kind: str, session: Session, name: str) -> None:
        ends = session.created_at + self.sessions.timeouts.absolute_timeout
        record = Record({}, ends, self.sessions.owner(name))
        if not self.store.add(kind, session.key, record):
            self.store.put(kind, session.key, record)

    def live_sessions(self, accounts: Sequence[Account]) -> list[Session]:
        """Return the sessions that may be those of one of these accounts."""
        keys = {key for each in accounts for key in self.sessions.keys(each.user_id)}
        now, found = time.time(), []
        for session in filter(None, map(self.sessions.get, keys)):
            own = Account.of(session.real_identity)
            if session.expires_at > now and covers(own, accounts, self.directories):
                found.append(session)
        return found

    def act_as(
        self, session: Session, other: Identity | None, seen: Sequence[AccountSnapshot] = ()
    ) -> None:
        """Make a session act as another user or, with None, as its own user again."""
        storage, substitute = stored(session).storage, None
        if other is not None:
            substitute = other.to_json() | {"sightings": list(seen)}
        if other is not None and storage.is_stored:
            self._index(_ACTING, session, other.user_id)
        storage.update(session, lambda _: {"substitute": substitute})
        self.announce(UserSubstituted, session)

    def sessions_acting_as(self, user_id: str) -> list[Session]:
        keys = self.store.keys(_ACTING, self.sessions.owner(user_id))
        return [each for each in map(self.sessions.get, keys) if each and each.substituted]

    def report_refusal(
        self, via: str, client: Client, error: LoginError, user: Identity | None = None
    ) -> None:
        """Tell the observers of a refusal that no run of the stack has reported."""
        result = LoginResult(
            domain=self.domain.name, via=via, client=client, user=user, error=error
        )
        report(self.domain.observers, result)

    def announce(self, kind: type[Event], session: Session, reason: str | None = None) -> None:
        self.listeners.fire(
            kind(
                domain=self.domain.name,
                via=session.via,
                client=session.client,
                identity=session.identity,
                session=without_secrets(session),
                reason=reason,
                login_id=session.key,
            )
        )

    def announce_change(self, kind: type[Event], user: Identity | None, **more: Any) -> None:
        """Fire an event about a change to this user's account, by whoever is acting now."""
        actor = current_actor()
        if user and issubclass(kind, FactorEvent):
            self.revoker.end_browser_trust(user)
        if user and actor.identity and Account.of(user).is_certainly(Account.of(actor.identity)):
            # The actor's identity also has the user's groups and attributes, such as an address to
            # notify.
            user = actor.identity
        self.listeners.fire(
            kind(
                domain=self.domain.name,
                via=actor.via,
                client=actor.client,
                identity=user,
                session=actor.session,
                login_id=actor.login_id,
                actor=actor.identity,
                **more,
            )
        )


class Realms(Protocol):
    """What the manager needs of a loaded configuration."""

    def _realm(self, name: str) -> Realm: ...


def realm_of(security: Realms, name: str) -> Realm:
    return security._realm(name)  # noqa: SLF001 (hidden from applications, which hold `Security`)
