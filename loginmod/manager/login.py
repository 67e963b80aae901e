"""The login that all entry points share, with a domain's policies, events and sessions."""

import contextlib
import secrets
from collections.abc import Callable, Sequence
from typing import Any

from loginmod.contracts.check import LoginRequest, given_name
from loginmod.contracts.credentials import AnonymousCredentials, Credentials, check_type
from loginmod.engine.conversation import Conversation
from loginmod.engine.policy import Policy
from loginmod.engine.run import ALL_PHASES, Ask, Done, LoginRun
from loginmod.engine.state import LoginState, Phase
from loginmod.manager import events
from loginmod.manager.realm import Realm
from loginmod.manager.reporting import Reporter, SuccessEvents
from loginmod.manager.session_start import SessionStart
from loginmod.model.callbacks import CallbackHandler
from loginmod.model.client import Client
from loginmod.model.errors import AccessDeniedError, ConfigError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.subject import Subject
from loginmod.model.trace import Call, Trace
from loginmod.policies.browser_trust import TRUST_KEYS, BrowserTrust
from loginmod.policies.checks import check_policies
from loginmod.policies.every_login import basic_policies
from loginmod.policies.generic_refusal import GenericRefusal
from loginmod.policies.provisioning import provisioning
from loginmod.policies.revocation import Revocation
from loginmod.policies.role_limit import within_limit
from loginmod.policies.step_up import STEP_UP, StepUp
from loginmod.sessions.cancellation import block_cancellation, was_caller_cancelled
from loginmod.sessions.session import Session, notes_of

_WITHOUT_COMMIT = tuple(p for p in ALL_PHASES if p not in (Phase.COMMIT, Phase.AFTER_SUCCESS))


class _StopsWithCaller(Policy):
    """Ends a wait in this thread once an async caller has been cancelled."""

    def after_wait(self, login: LoginState) -> None:
        turn = login.conversation.turn
        if turn and turn.waits_until and was_caller_cancelled():
            raise AccessDeniedError(reason="the caller was cancelled")


class ManagedLogin:
    """The outer layer of one login, around its `LoginRun` and its `LoginState`.

    Run it once, with `start_session`, `for_one_request` or `authenticate`.
    """

    _can_pause = False

    def __init__(
        self,
        realm: Realm,
        credentials: Credentials,
        client: Client | None = None,
        handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
    ) -> None:
        check_type(credentials)
        # Run any overdue revocations first. If they ran during this login, they would refuse it.
        realm.catch_up_on_revocations()
        self.realm, self.session_id, client = realm, secrets.token_urlsafe(32), client or Client()
        key = realm.sessions.key(self.session_id)
        conversation = Conversation(handler, self._can_pause)
        self.state = LoginState(realm.domain, key, Subject(), credentials, client, conversation)
        self.state.session_lifetime = realm.sessions.timeouts.absolute_timeout
        self.run = LoginRun(self.state, Trace(trace))
        given = given_name(getattr(credentials, "username", None))
        self.request = LoginRequest(realm.domain.name, credentials.kind, given, client, key[:16])
        #: The arguments of `start_session`, which a pause must keep.
        self.remember = False
        self.notes: dict[str, Any] = {}

    def start_session(
        self, *, remember: bool = False, notes: dict[str, Any] | None = None
    ) -> Session:
        """`notes` is data that is stored with the session, for the web filter."""
        realm, state, reporter = self.realm, self.state, self._reporter()
        if remember and realm.domain.remembers_for is None:
            raise ConfigError(f"domain {realm.domain.name!r} has no remember-me module")
        self.remember, self.notes, step_up = remember, notes or {}, None
        if asked_for := self.notes.get(STEP_UP):
            step_up = StepUp(asked_for, realm.sessions, realm.directories)
            state.replaced_login_id = asked_for["replaces"]
        start = SessionStart(realm, self.request, self.session_id, self.notes, remember, step_up)
        try:
            self._advance(reporter, [*self._policies(reporter, step_up), *self._last(start)])
        except LoginError as error:
            if state.phase is not Phase.WAITING:
                reporter.fire(events.AfterLogin, error=error)
            raise
        session = start.session
        with reporter.concluding(has_session=True), realm.ending_on_error(session):
            self._announce_factors(reporter)
            # If an async caller has been cancelled, the new session is ended instead of the old.
            if (replaced := state.replaced_login_id) and block_cancellation():
                realm.end(replaced, "logout", keep_token=notes_of(session).get("token"))
            reporter.logged_in(session)
        return session

    def for_one_request(self, accept: Callable[[Session], None] | None = None) -> Session:
        """Log in, and log the modules out again at once. The session is not stored.

        `accept` is called last, with the session. If it raises, the login is recorded as refused.
        """
        self.state.session_lifetime = 0
        reporter, start = self._reporter(), SessionStart(self.realm, self.request, self.session_id)
        self._advance(reporter, [*self._policies(reporter), *self._last(start)])
        with reporter.concluding():
            try:
                self._announce_factors(reporter)
            finally:
                # The engine has logged any module's error. A failed logout does not undo a login.
                with contextlib.suppress(LoginError):
                    self.run.logout()
            if accept:
                accept(start.session)
        return start.session

    def authenticate(self) -> Identity:
        """Go through the login without its commit, and then abort."""
        reporter = self._reporter()
        self._advance(reporter, self._policies(reporter), _WITHOUT_COMMIT)
        reporter.conclude()
        # The checks have not seen what a hook may have added to the identity, so leave that out.
        user = reporter.user or self.state.verified_user()
        return within_limit(user, self.realm.domain.roles_extractor)

    def _reporter(self) -> Reporter:
        return Reporter(self.realm.listeners, self.request, self.run)

    def _policies(self, reporter: Reporter, step_up: StepUp | None = None) -> list[Policy]:
        """Return the policies, in the order in which every phase calls them."""
        realm = self.realm
        browsers = [realm.trusted_browsers] if TRUST_KEYS in self.state.policy_data else []
        revocation = Revocation(
            realm.revocations, realm.owed_revocations, realm.rechecker, reporter.password_changed
        )
        return [
            *([step_up] if step_up else []),
            *(BrowserTrust(each, is_step_up=step_up is not None) for each in browsers),
            *basic_policies(self.state),
            GenericRefusal(),
            reporter,
            *check_policies(realm.checks, realm.store, self.request, revocation.ahead),
            revocation,
            *([_StopsWithCaller()] if self.state.conversation.handler else []),
            *self._pause_policies(),
            SuccessEvents(reporter),
        ]

    def _last(self, start: SessionStart) -> tuple[Policy, ...]:
        """Return the policies that act on a login which nothing else can refuse any more."""
        return *provisioning(self.state, self.realm.revocations), start

    def _advance(
        self, reporter: Reporter, policies: Sequence[Policy], phases: Sequence[Phase] = ALL_PHASES
    ) -> None:
        """Run the login. If it pauses or is refused, report that and raise `LoginError`."""
        try:
            # A resumed login was announced before its pause.
            if self.state.pause is None:
                if Phase.COMMIT in phases:
                    reporter.fire(events.BeforeLogin)
                reporter.fire(events.BeforeAuthentication)
            result = self.run.advance(policies, phases)
            if isinstance(result, Ask):
                self._save(result)
            if not isinstance(result, Done):
                raise result.error
        except LoginError as error:
            reporter.stopped(error)
            raise

    def _announce_factors(self, reporter: Reporter) -> None:
        for factor in self.state.new_factors:
            self.realm.revoker.end_browser_trust(self.state.verified_user())
            reporter.fire(events.FactorAdded, factor=factor, actor=reporter.user)

    # `ResumableLogin` overrides these. A login of this class has nowhere to wait.

    def _pause_policies(self) -> list[Policy]:
        return []

    def _save(self, ask: Ask) -> None:
        self.run.abort()


def anonymous_session(realm: Realm, trace: list[Call] | None = None) -> Session:
    """Return the anonymous session, which all visitors in this process share."""
    if realm.anonymous is None:
        session = ManagedLogin(realm, AnonymousCredentials(), trace=trace).start_session()
        realm.anonymous = realm.anonymous or session
    return realm.anonymous
