"""The login sequence that all entry points share: events, checks, both phases and a session."""

import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any

from loginmod.core import crashes
from loginmod.core.account_snapshots import AccountSnapshot, snapshots_of
from loginmod.core.attempt import Attempt
from loginmod.core.callbacks import CallbackHandler
from loginmod.core.client import Client
from loginmod.core.conversation import Conversation
from loginmod.core.credentials import (
    LOCAL,
    AnonymousCredentials,
    Credentials,
    RememberMeCredentials,
    check_type,
)
from loginmod.core.errors import AccessDeniedError, ConfigError, InputRequiredError, LoginError
from loginmod.core.identity import Identity
from loginmod.core.scope import Scope
from loginmod.core.subject import Subject
from loginmod.core.text import MAX_NAME, printable
from loginmod.core.trace import Call
from loginmod.core.verified import within_limit
from loginmod.manager import events, lockout
from loginmod.manager.checks import LoginRequest
from loginmod.manager.proof import STEP_UP, StepUp, continues, proof_of
from loginmod.manager.realm import Realm
from loginmod.manager.sessions import PROOF, SKIPPED, Session, Sessions, notes_of, without_secrets

log = logging.getLogger("loginmod.logins")

#: The key, in a session's notes, of the roles that its user had before a role limit was applied.
_ALL_ROLES = "all_roles"


class Login:
    """A single login. Run it once, with `start_session`, `for_one_request` or `authenticate`."""

    def __init__(
        self,
        realm: Realm,
        credentials: Credentials,
        client: Client | None = None,
        handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
    ) -> None:
        check_type(credentials)
        # This comes before `began`, since a revocation refuses the logins that began earlier.
        realm.settle_if_neglected()
        self.realm, self.began = realm, time.time()
        name, client = realm.domain.name, client or Client()
        self.session_id = secrets.token_urlsafe(32)
        key = realm.sessions.key(self.session_id)
        self.scope = Scope(name, key, Subject(), credentials, Conversation(handler), client)
        self.scope.session_lifetime = realm.sessions.timeouts.absolute_timeout
        self._trace = [] if trace is None else trace
        self.attempt = Attempt(realm.domain, self.scope, self._trace)
        given = getattr(credentials, "username", None)
        # Truncate the name, so that only the module that refuses a huge name sees all of it.
        given = given.strip()[: MAX_NAME + 1] if isinstance(given, str) else None
        self.request = LoginRequest(name, credentials.kind, given, client, key[:16])
        self.remember = False
        #: Data that is stored with the session, for the web filter.
        self.notes: dict[str, Any] = {}
        #: True once `BeforeLogin` and `BeforeAuthentication` have been fired.
        self.announced = False
        #: True once the checks have let this request through to the stack.
        self.stack_has_run = False
        self._identity: Identity | None = None
        self._concluded = False
        #: The attributes that the session starts with.
        self._attributes: dict[str, Any] = {}

    def start_session(
        self, *, remember: bool = False, notes: dict[str, Any] | None = None
    ) -> Session:
        if remember and self.realm.domain.remembers_for is None:
            raise ConfigError(f"domain {self.realm.domain.name!r} has no remember-me module")
        self.remember, self.notes = remember, notes or {}
        if step_up := self._step_up:
            self.scope.replaced_login_id = step_up["replaces"]
            self.scope.wants_second_factor = step_up["second_factor"]
        try:
            session = self._run(self._stored_session)
        except LoginError as error:
            if not self.attempt.paused:
                self._fire(events.AfterLogin, error=error)
            raise
        if replaced := self.scope.replaced_login_id:
            with self.realm.handing_over(session):
                self.realm.end(replaced, "logout", keep_token=notes_of(session).get("token"))
        log.info("%r logged in to %s", session.identity.user_id, self._place())
        for kind in (events.LoggedIn, events.AfterLogin):
            self._fire(kind, session=without_secrets(session))
        return session

    @property
    def _step_up(self) -> StepUp | None:
        return self.notes.get(STEP_UP)

    def for_one_request(self) -> Session:
        """Log in, and log the modules out again at once. The session is not stored."""
        self.scope.session_lifetime = 0
        session = self._run(self._local_session)
        # The engine has already logged any module's error. A failed logout does not undo a login.
        with contextlib.suppress(LoginError):
            self.attempt.logout()
        return session

    def authenticate(self) -> Identity:
        """Run the first phase alone, and then abort."""
        with self._reported():
            self._fire(events.BeforeAuthentication)
            with self.attempt:
                identity = self.verify()
                self.attempt.run_late("before_commit")
                self._before_success(identity)
                self._succeed()
        return within_limit(identity, self.realm.domain.roles_extractor)

    def _run(self, make_session: Callable[[Identity], Session]) -> Session:
        with self._reported():
            if not self.announced:
                self.announced = True
                self._fire(events.BeforeLogin)
                self._fire(events.BeforeAuthentication)
            with self.attempt:
                identity = self.both_phases()
                self._succeed()
                session = make_session(identity)
        for factor in self.scope.new_factors:
            self._fire(events.FactorAdded, factor=factor)
        return session

    def both_phases(self) -> Identity:
        self.verify()
        identity = self._commit()
        self._before_success(identity)
        return identity

    def verify(self) -> Identity:
        """Run the first phase, with the checks before and after it. Return the verified user."""
        errors: list[LoginError] = []
        with contextlib.ExitStack() as begun:
            try:
                for check in self.realm.checks:
                    run_check(check.before, self.request)
                    begun.callback(run_check, check.finish, self.request, errors)
                self._identity = self._first_phase()
            except BaseException as error:
                refusal = error if isinstance(error, LoginError) else LoginError("interrupted")
                errors += lockout.errors_for_checks(self.attempt, refusal)
                raise
        self._check(self._identity)
        return self._identity

    def _first_phase(self) -> Identity:
        for check in self.realm.checks:
            if isinstance(check, lockout.BruteForceCheck):
                limit = lockout.WrongAnswers(check.options, self.request, self.attempt)
                self.scope.conversation.limit = limit
        self.stack_has_run = True
        if (identity := self.attempt.login()) is None:
            raise LoginError("the stack passed, but no module said who the user is")
        return identity

    def _check(self, identity: Identity) -> None:
        for check in self.realm.checks:
            run_check(check.after, self.request, identity)

    def _commit(self) -> Identity:
        verified = self._identity
        self.attempt.commit()
        identity = self._identity = self.scope.subject.identity
        if identity is None:
            raise LoginError("the stack committed, but no module said who the user is")
        # The checks see every role, so that a role limit cannot escape a rule about one.
        whole = self.scope.shared_state.identity if identity.role_limit is not None else None
        if (whole or identity) != verified:
            self._check(whole or identity)
        if whole:
            self.notes = self.notes | {_ALL_ROLES: sorted(whole.roles)}
        self.notes = self.notes | {PROOF: proof_of(self.attempt)}
        if skipped := self.attempt.skipped:
            self.notes[SKIPPED] = skipped
        if self._step_up:
            self._take_over(self._step_up, identity)
        return identity

    def _take_over(self, step_up: StepUp, identity: Identity) -> None:
        old = self.realm.sessions.get(step_up["replaces"]) if step_up["replaces"] else None
        if old and continues(old, identity):
            self._attributes = dict(old.attributes)
        elif "attributes" in step_up:
            self._attributes = step_up["attributes"]
        elif step_up["strict"]:
            raise AccessDeniedError(reason="the session to step up has ended, or is another user's")
        lacks_factor = step_up["second_factor"] and not self.notes[PROOF]["second_factor"]
        if step_up["strict"] and lacks_factor:
            raise AccessDeniedError(reason=f"no second factor of {identity.user_id!r} was checked")

    def _before_success(self, identity: Identity) -> None:
        if self.scope.conversation.questions_asked:
            # The user may have been revoked while they thought about an answer.
            self._check_not_revoked(identity, self.snapshots(identity))
        try:
            self.attempt.run_late("before_success")
        finally:
            if self.scope.changed_password:
                # The change revoked every login that began before it, and this one must go on,
                # even if a later hook pauses it.
                self.began = time.time()
                if step_up := self._step_up:
                    step_up["attributes"] = self._attributes
                log.info("%r changed their password in %s", identity.user_id, self._place())
                self._fire(events.PasswordChanged)
        if self.scope.changed_password:
            # The new `began` hides an operator's revocation of a moment ago, so look again.
            self.realm.rechecker.confirm_now(self.snapshots(identity))

    def _check_not_revoked(self, identity: Identity, snapshots: list[AccountSnapshot]) -> None:
        if self.realm.revocations.latest(identity, snapshots) >= self.began:
            raise LoginError(reason="the user's sessions were revoked during this login")

    def _succeed(self) -> None:
        self._fire(events.AuthenticationSuccess)
        self._concluded = True
        self._fire(events.AfterAuthentication)

    def _local_session(self, identity: Identity) -> Session:
        request = self.request
        # A long connection, such as a WebSocket, is rechecked even without a stored session.
        home = Sessions.local(request.domain, self.realm.sessions.timeouts.recheck)
        return home.create(
            self.session_id,
            identity,
            request.client,
            request.via,
            self.notes,
            self.snapshots(identity),
        )

    def snapshots(self, identity: Identity) -> list[AccountSnapshot]:
        return snapshots_of(identity, self.scope.lookups, self.began)

    def _stored_session(self, identity: Identity) -> Session:
        realm, request, credentials = self.realm, self.request, self.scope.credentials
        if isinstance(credentials, LOCAL):
            return self._local_session(identity)
        realm.sweeper.start()
        notes = {key: value for key, value in self.notes.items() if key != STEP_UP}
        token, lifetime = None, realm.domain.remembers_for
        snapshots = self.snapshots(identity)
        with contextlib.ExitStack() as undo:
            if isinstance(credentials, RememberMeCredentials):
                notes = notes | {"token": realm.tokens.key(credentials.token)}
                held = self.scope.subject.private_credentials
                tokens = (each.token for each in held if isinstance(each, RememberMeCredentials))
                token = next(tokens, None)
            elif self.remember and lifetime and self._can_remember(identity):
                token = realm.tokens.issue(identity, lifetime)
                notes = notes | {"token": realm.tokens.key(token)}
                undo.callback(realm.tokens.revoke, notes["token"])
            session = realm.sessions.create(
                self.session_id,
                identity,
                request.client,
                request.via,
                notes,
                snapshots,
                self._attributes,
            )
            undo.callback(realm.sessions.take, session.key, only_if_due=False)
            self._check_not_revoked(identity, snapshots)
            undo.pop_all()
        session.remember_token = token
        return session

    def _can_remember(self, identity: Identity) -> bool:
        # A remembered login reads the account again, and would get back the roles beyond a limit.
        return identity.directory in self.realm.directories and identity.role_limit is None

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        """If the block refuses the login, log the refusal and fire the failure events."""
        try:
            yield
        except LoginError as error:
            who = self._identity.user_id if self._identity else self.request.username
            is_question = isinstance(error, InputRequiredError)
            if is_question and self.attempt.paused:
                log.info("%r is asked a question in %s", who, self._place())
                raise
            level = logging.INFO if is_question else logging.WARNING
            log.log(level, "refused %r in %s: %s", who, self._place(), printable(error.reason))
            try:
                self._fire(events.AuthenticationFailure, error=error, trace=tuple(self._trace))
            finally:
                if not self._concluded:
                    self._fire(events.AfterAuthentication, error=error)
            raise

    def _place(self) -> str:
        request = self.request
        return f"{request.domain!r} by {request.via} from {request.client.ip or 'no address'}"

    def _fire(self, kind: type[events.Event], **more: Any) -> None:
        if not self.realm.listeners.want(kind):
            return
        request = self.request
        event = kind(
            domain=request.domain,
            via=request.via,
            client=request.client,
            username=request.username,
            identity=self._identity,
            **more,
        )
        self.realm.listeners.fire(event, self.scope.secrets)


def anonymous_session(realm: Realm, trace: list[Call] | None = None) -> Session:
    """Return the anonymous session, which all visitors in this process share."""
    if realm.anonymous is None:
        session = Login(realm, AnonymousCredentials(), trace=trace).start_session()
        realm.anonymous = realm.anonymous or session
    return realm.anonymous


def run_check(method: Callable[..., object], *arguments: object) -> None:
    """Call a check's method, and refuse the login if it crashes or returns a value.

    A check that returns False probably meant to refuse, so it must not pass.
    """
    try:
        if method(*arguments) is not None:
            raise TypeError("a check returns nothing, and refuses by raising LoginError")
    except LoginError:
        raise
    except Exception as error:
        raise crashes.report(method.__qualname__, error) from error


def all_roles(session: Session) -> frozenset[str]:
    """Return the roles of the session's user, including those that a role limit has removed."""
    return frozenset(notes_of(session).get(_ALL_ROLES, session.identity.roles))
