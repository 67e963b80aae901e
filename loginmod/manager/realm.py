"""One domain at run time: its stack, sessions, checks, listeners and substitution rules."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import attrs

from loginmod.accounts.policy import PasswordPolicy
from loginmod.accounts.tokens import ManagedTokens
from loginmod.contracts.check import Check
from loginmod.contracts.directory import EXPLICIT_ONLY, Directory
from loginmod.contracts.revoker import DomainsRevoker
from loginmod.contracts.store import Record, Store
from loginmod.engine.domain import Domain
from loginmod.engine.run import LoginRun
from loginmod.engine.state import LoginState
from loginmod.manager.events import BeforeLogout, Event, Listeners, LoggedOut, UserSubstituted
from loginmod.manager.permissions import Permissions
from loginmod.model import crashes
from loginmod.model.account_snapshots import AccountSnapshot
from loginmod.model.errors import LoginError, SessionEndedError
from loginmod.model.identity import Identity
from loginmod.model.permission import Permission
from loginmod.model.subject import Subject
from loginmod.model.text import printable
from loginmod.model.trace import Call, Trace
from loginmod.pausing.pauses import Pauses
from loginmod.sessions.owed_revocations import SESSIONS_STEP, OwedRevocations, Steps
from loginmod.sessions.recheck import Rechecker
from loginmod.sessions.revocations import Revocations, Target
from loginmod.sessions.session import SKIPPED, Session, Sessions, notes_of, stored, without_secrets
from loginmod.sessions.sweeper import Sweeper

log = logging.getLogger("loginmod")

#: The kind of record that leads from a user to the sessions that act as them.
_ACTING = "acting"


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
    anonymous: Session | None = None
    #: True once a `LoginContext` has logged that it does not run the checks.
    has_warned_of_checks: bool = False
    sweeper: Sweeper = attrs.field(init=False)
    tokens: ManagedTokens = attrs.field(init=False)
    pauses: Pauses = attrs.field(init=False)
    rechecker: Rechecker = attrs.field(init=False)
    revocations: Revocations = attrs.field(init=False)
    owed_revocations: OwedRevocations = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.sweeper = Sweeper(self.end_expired)
        self.tokens = ManagedTokens(self.store, self.domain.name)
        self.pauses = Pauses(self.store, self.domain.name)
        self.rechecker = Rechecker(self.store, self.directories)
        self.revocations = Revocations(self.store, self.domain.name, self.directories)
        self.owed_revocations = OwedRevocations(self.store, self.domain.name)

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
        except SessionEndedError:
            return None
        return session

    def end(
        self,
        key: str,
        reason: str,
        home: Sessions | None = None,
        trace: list[Call] | None = None,
        *,
        keep_token: str | None = None,
    ) -> bool:
        """End a session and log its modules out. Return False if it had already been ended.

        `keep_token` is the key of a remember-me token that another session has taken over.
        """
        home = home or self.sessions
        # Revoke the remember-me token first, so that a failure part-way cannot leave it usable.
        live = None if reason == "expired" else home.get(key)
        if live and (token := notes_of(live).get("token")) and token != keep_token:
            self.tokens.revoke(token)
        if (session := home.take(key, only_if_due=reason == "expired")) is None:
            return False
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
        login = LoginState.from_elsewhere(self.domain, session.key, subject, skipped)
        login.client = session.client
        # The engine has already logged any module's error, and the session ends regardless.
        with contextlib.suppress(LoginError):
            LoginRun(login, Trace(trace)).logout()

    @contextlib.contextmanager
    def handing_over(self, session: Session) -> Iterator[None]:
        """Wrap the work that remains before a new session is handed to its user.

        If that work fails, revoke the session, since nobody will receive it.
        """
        try:
            yield
        except BaseException:
            self.end(session.key, "revoked", stored(session).home)
            raise

    def end_expired(self) -> int:
        """End expired sessions, and finish what others left. Return the number that had expired."""
        total = 0
        try:
            while sum(self.abort_paused(key) for key in self.pauses.due()):
                pass
            while ended := sum(self.end(key, "expired") for key in self.sessions.due()):
                total += ended
        finally:
            # The revocations must be made even if a damaged record stops the rest at every sweep.
            self.owed_revocations.settle_overdue(self._revocation_steps)
        return total

    def settle_if_neglected(self) -> None:
        """Make the revocations that a killed process owed, unless the sweeper is seeing to them.

        A process that stores no sessions, such as one that only takes API tokens, has no sweeper.
        """
        if not (self.store.shared and self.owed_revocations.are_neglected):
            return
        try:
            self.owed_revocations.settle_overdue(self._revocation_steps)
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
        LoginRun(LoginState.from_elsewhere(self.domain, login_id, Subject(), skipped)).abort()
        self.pauses.finish_abort(key)
        return True

    def forget_user(self, user: Identity) -> None:
        self.revocations.note_removal(user)
        for entry in self.domain.all_entries():
            entry.module.forget_user(entry.options, user)

    def owe_revocation(self, user: Identity, keep: str | None) -> Callable[[], None]:
        """Have some node revoke the user soon, unless the returned function is called first."""
        self.sweeper.start()
        key = self.owed_revocations.add(user, keep)
        return functools.partial(self.owed_revocations.remove, key)

    def revoke(self, user: str | Identity | None, keep: str | None = None) -> int:
        """End a user's sessions and tokens, or with None everybody's but for API tokens.

        With an `Identity`, users of the same name in other directories are left alone. So is the
        session whose key is `keep`.
        """
        if user is None:
            self.revocations.note(None)
            self.tokens.revoke_all(None)
            return self._revoke_sessions(self.sessions.keys(None))
        try:
            return self._end_sessions_of(user, keep)
        finally:
            # The modules come last, so that the sessions end even if a module's database is down.
            # If one of them fails, the others must still end their tokens.
            crashes.call_all(self._modules_revocations(user).values())

    def _end_sessions_of(self, user: str | Identity, keep: str | None) -> int:
        """End a user's sessions and remember-me tokens, and return the number of sessions."""
        target = Target.of(user)
        # Record the revocation first, to stop a login in progress that has no session to end yet.
        self.revocations.note(target)
        self.tokens.revoke_all(
            target.user_id, lambda owner: target.covers(owner, (), self.directories)
        )
        self._stop_acting_as(target)
        sessions = filter(None, map(self.sessions.get, self.sessions.keys(target.user_id)))
        return self._revoke_sessions(
            each.key
            for each in sessions
            if each.key != keep
            and target.covers(each.real_identity, stored(each).state.snapshots, self.directories)
        )

    def _revoke_sessions(self, keys: Iterable[str]) -> int:
        """Return how many sessions this ended. One module's exit does not leave the rest open."""
        ended, interrupt = 0, None
        for key in keys:
            try:
                ended += self.end(key, "revoked")
            except SystemExit as error:
                interrupt = error
        if interrupt:
            raise interrupt
        return ended

    def _modules_revocations(self, user: str | Identity) -> Steps:
        """Return the call with which each module ends its own tokens."""
        if isinstance(user, str) and not user.strip():
            return {}
        owner = Identity(user.strip()) if isinstance(user, str) else user
        steps: Steps = {}
        for number, entry in enumerate(self.domain.all_entries(), 1):
            steps[f"{number} {entry.name}"] = functools.partial(
                entry.module.on_user_revoked, entry.options, self.domain.name, owner
            )
        return steps

    def _revocation_steps(self, user: Identity, keep: str | None) -> Steps:
        """Return what `revoke` does, as steps that can be retried one by one."""
        end_sessions = functools.partial(self._end_sessions_of, user, keep)
        return {SESSIONS_STEP: end_sessions, **self._modules_revocations(user)}

    def act_as(
        self, session: Session, other: Identity | None, seen: Sequence[AccountSnapshot] = ()
    ) -> None:
        """Make a session act as another user or, with None, as its own user again."""
        home, substitute = stored(session).home, None
        if other is not None:
            substitute = other.to_json() | {"sightings": list(seen)}
        if other is not None and home is self.sessions:
            ends = session.created_at + home.timeouts.absolute_timeout
            self.store.put(_ACTING, session.key, Record({}, ends, home.owner(other.user_id)))
        home.update(session, lambda _: {"substitute": substitute})
        self.announce(UserSubstituted, session)

    def _stop_acting_as(self, target: Target) -> None:
        keys = self.store.keys(_ACTING, self.sessions.owner(target.user_id))
        for session in filter(None, map(self.sessions.get, keys)):
            seen = stored(session).state.substitute_snapshots
            if session.substituted and target.covers(session.identity, seen, self.directories):
                with contextlib.suppress(SessionEndedError):
                    self.act_as(session, None)

    def announce(self, kind: type[Event], session: Session, reason: str | None = None) -> None:
        self.listeners.fire(
            kind(
                domain=self.domain.name,
                via=session.via,
                client=session.client,
                identity=session.identity,
                session=without_secrets(session),
                reason=reason,
            )
        )


class Realms(Protocol):
    """What the manager needs of a loaded configuration."""

    def _realm(self, name: str) -> Realm: ...


def realm_of(security: Realms, name: str) -> Realm:
    return security._realm(name)  # noqa: SLF001 (hidden from applications, which hold `Security`)
