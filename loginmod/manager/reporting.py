"""The events and log lines of one login."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from loginmod.contracts.check import LoginRequest
from loginmod.contracts.credentials import AnonymousCredentials
from loginmod.engine.policy import Policy
from loginmod.engine.run import LoginRun
from loginmod.engine.state import LoginState, Phase
from loginmod.manager import events
from loginmod.model.errors import InputRequiredError, LoginError
from loginmod.model.identity import Identity
from loginmod.model.results import LoginResult, report
from loginmod.model.text import printable
from loginmod.sessions.session import Session, without_secrets

log = logging.getLogger("loginmod.logins")


class Reporter(Policy):
    """Fires a login's events. As a policy, it only tracks which user they are about."""

    def __init__(self, listeners: events.Listeners, request: LoginRequest, run: LoginRun) -> None:
        self._listeners, self._request = listeners, request
        self._state, self._trace = run.state, run.calls.trace
        #: The user as the stack verified them and, after the commit, as the subject has them.
        self.user: Identity | None = None
        self._has_concluded = False

    def authorise(self, login: LoginState) -> None:
        self.user = login.identity

    def after_commit(self, login: LoginState) -> None:
        self.user = login.subject.identity

    def confirm(self, login: LoginState) -> None:
        if login.finished_before_pause(Phase.COMMIT):
            self.after_commit(login)

    def authenticated(self) -> None:
        self.fire(events.AuthenticationSuccess)
        self._has_concluded = True
        self.fire(events.AfterAuthentication)

    def password_changed(self) -> None:
        log.info("%r changed their password in %s", self._who(), self._place())
        self.fire(events.PasswordChanged, actor=self.user)

    def logged_in(self, session: Session) -> None:
        # The account may have moved to another directory since the commit.
        self.user = self._state.subject.identity or self.user
        if log.isEnabledFor(logging.INFO):
            log.info("%r logged in to %s", self._who(), self._place())
        for kind in (events.LoggedIn, events.AfterLogin):
            if self._listeners.want(kind):
                self.fire(kind, session=without_secrets(session))

    @contextlib.contextmanager
    def concluding(self, *, has_session: bool = False) -> Iterator[None]:
        """Wrap the work that follows the stack. If it raises, the login counts as refused."""
        try:
            yield
        except Exception as error:
            crash = LoginError(reason=f"{type(error).__name__} was raised after the stack passed")
            self.conclude(error if isinstance(error, LoginError) else crash)
            raise
        self.conclude(has_session=has_session)

    def conclude(
        self, error: LoginError | None = None, *, has_session: bool = False, is_paused: bool = False
    ) -> None:
        """Tell the observers how this request's part of the login has ended."""
        state, request = self._state, self._request
        if state.domain.observers and not isinstance(state.credentials, AnonymousCredentials):
            result = LoginResult(
                domain=request.domain,
                via=request.via,
                client=request.client,
                username=request.username,
                user=self.user or state.identity,
                error=error,
                login_id=state.login_id,
                trace=self._trace,
                has_session=has_session,
                is_paused=is_paused,
            )
            report(state.domain.observers, result)

    def stopped(self, error: LoginError) -> None:
        """Report a question, a wrong answer or a refusal."""
        is_question = isinstance(error, InputRequiredError)
        if is_question and self._state.phase is Phase.WAITING:
            # A wait comes here at every poll.
            level = logging.INFO if getattr(error, "poll_after", None) is None else logging.DEBUG
            log.log(level, "%r is asked a question in %s", self._who(), self._place())
            self.conclude(is_paused=True)
            return
        self.conclude(error)
        level = logging.INFO if is_question else logging.WARNING
        log.log(level, "refused %r in %s: %s", self._who(), self._place(), printable(error.reason))
        try:
            if self._listeners.want(events.AuthenticationFailure):
                self.fire(events.AuthenticationFailure, error=error, trace=tuple(self._trace.calls))
        finally:
            if not self._has_concluded:
                self.fire(events.AfterAuthentication, error=error)

    def fire(self, kind: type[events.Event], **more: Any) -> None:
        if not self._listeners.want(kind):
            return
        request = self._request
        event = kind(
            domain=request.domain,
            via=request.via,
            client=request.client,
            username=request.username,
            identity=self.user,
            login_id=self._state.login_id,
            **more,
        )
        self._listeners.fire(event, self._state.secrets)

    def _who(self) -> str | None:
        return self.user.user_id if self.user else self._request.username

    def _place(self) -> str:
        request = self._request
        return f"{request.domain!r} by {request.via} from {request.client.ip or 'no address'}"


class SuccessEvents(Policy):
    """Fires the success events, with which a listener may veto the login."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter

    def admit(self, login: LoginState) -> None:
        self._reporter.authenticated()
