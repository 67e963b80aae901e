"""One login through the manager: events, checks, the stack, and then a session."""

import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any

from loginmod.core import crashes
from loginmod.core.attempt import Attempt
from loginmod.core.callbacks import CallbackHandler
from loginmod.core.client import Client
from loginmod.core.credentials import (
    LOCAL,
    AnonymousCredentials,
    Credentials,
    RememberMeCredentials,
    check_type,
)
from loginmod.core.errors import CodeRequiredError, ConfigError, LoginError
from loginmod.core.identity import Identity
from loginmod.core.scope import Scope
from loginmod.core.subject import Subject
from loginmod.core.text import MAX_NAME, printable
from loginmod.core.trace import Call
from loginmod.manager import events
from loginmod.manager.checks import LoginRequest
from loginmod.manager.realm import Realm
from loginmod.manager.sessions import Session, Sessions, without_secrets

log = logging.getLogger("loginmod.logins")


class Login:
    """Runs once, by one of its three public methods."""

    def __init__(
        self,
        realm: Realm,
        credentials: Credentials,
        client: Client | None = None,
        handler: CallbackHandler | None = None,
        trace: list[Call] | None = None,
    ) -> None:
        check_type(credentials)
        self.realm, self.credentials, self.began = realm, credentials, time.time()
        name, client = realm.domain.name, client or Client()
        self._local = isinstance(credentials, LOCAL)
        self._id = secrets.token_urlsafe(32)
        key = realm.sessions.key(self._id)
        self._scope = Scope(name, key, Subject(), credentials, handler, client)
        self._scope.session_lifetime = realm.sessions.timeouts.absolute_timeout
        self.attempt = Attempt(realm.domain, self._scope, [] if trace is None else trace)
        given = getattr(credentials, "username", None)
        # Cut, so that a megabyte of name goes no further than the module that refuses it.
        given = given.strip()[: MAX_NAME + 1] if isinstance(given, str) else None
        self._request = LoginRequest(name, credentials.kind, given, client, key[:16])
        self._identity: Identity | None = None
        self._concluded = False

    def authenticate(self) -> Identity:
        with self._reported():
            self._fire(events.BeforeAuthentication)
            with self.attempt:
                identity = self._verify()
                self._succeed()
        return identity

    def passing_session(self) -> Session:
        """Authenticate, for one request. The session is stored nowhere."""
        return self._local_session(self.authenticate(), {})

    def start_session(
        self, *, remember: bool = False, notes: dict[str, Any] | None = None
    ) -> Session:
        lifetimes = [options.lifetime for options in self.realm.domain.options_of("remember-me")]
        if remember and not lifetimes:
            raise ConfigError(f"domain {self.realm.domain.name!r} has no remember-me module")
        try:
            with self._reported():
                self._fire(events.BeforeLogin)
                self._fire(events.BeforeAuthentication)
                with self.attempt:
                    self._verify()
                    identity = self._commit()
                    self._succeed()
                    session = self._store(identity, notes or {}, lifetimes[0] if remember else None)
        except LoginError as error:
            self._fire(events.AfterLogin, error=error)
            raise
        log.info("%r logged in to %s", identity.user_id, self._place())
        for kind in (events.LoggedIn, events.AfterLogin):
            self._fire(kind, session=without_secrets(session))
        return session

    def _verify(self) -> Identity:
        """The first phase, between the checks."""
        errors: list[LoginError] = []
        with contextlib.ExitStack() as begun:
            try:
                for check in self.realm.checks:
                    run_check(check.before, self._request)
                    begun.callback(run_check, check.finish, self._request, errors)
                self._identity = self.attempt.login()
                if self._identity is None:
                    raise LoginError("the stack passed, but no module said who the user is")
            except BaseException as error:
                outcomes = (step.login_outcome for step in self.attempt.steps)
                errors += [outcome for outcome in outcomes if isinstance(outcome, LoginError)]
                if isinstance(error, CodeRequiredError):
                    # The password was right, whichever other directories refused it.
                    errors.clear()
                errors.append(error if isinstance(error, LoginError) else LoginError("interrupted"))
                raise
        self._check(self._identity)
        return self._identity

    def _check(self, identity: Identity) -> None:
        for check in self.realm.checks:
            run_check(check.after, self._request, identity)

    def _commit(self) -> Identity:
        verified = self._identity
        self.attempt.commit()
        identity = self._identity = self._scope.subject.identity
        if identity is None:
            raise LoginError("the stack committed, but no module said who the user is")
        if identity != verified:
            self._check(identity)
        return identity

    def _succeed(self) -> None:
        self._fire(events.AuthenticationSuccess)
        self._concluded = True
        self._fire(events.AfterAuthentication)

    def _local_session(self, identity: Identity, notes: dict[str, Any]) -> Session:
        request = self._request
        home = Sessions.local(request.domain)
        return home.create(self._id, identity, request.client, request.via, notes)

    def _store(self, identity: Identity, notes: dict[str, Any], remember: float | None) -> Session:
        realm, request, token = self.realm, self._request, None
        if self._local:
            return self._local_session(identity, notes)
        realm.sweeper.start()
        with contextlib.ExitStack() as undo:
            if isinstance(self.credentials, RememberMeCredentials):
                notes = notes | {"token": realm.tokens.key(self.credentials.token)}
                held = self._scope.subject.private_credentials
                token = next((c.token for c in held if isinstance(c, RememberMeCredentials)), None)
            elif remember and identity.directory in realm.directories:
                issued = realm.tokens.issue(identity, remember)
                undo.callback(realm.tokens.revoke, issued.key)
                notes, token = notes | {"token": issued.key}, issued.text
            session = realm.sessions.create(self._id, identity, request.client, request.via, notes)
            undo.callback(realm.sessions.take, session.key, only_if_due=False)
            if realm.revoked_since(identity.user_id, self.began):
                raise LoginError(reason="the user's sessions were revoked during this login")
            undo.pop_all()
        session.remember_token = token
        return session

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        """Tell operators and listeners of a refusal."""
        try:
            yield
        except LoginError as error:
            level = logging.INFO if isinstance(error, CodeRequiredError) else logging.WARNING
            who = self._identity.user_id if self._identity else self._request.username
            log.log(level, "refused %r in %s: %s", who, self._place(), printable(error.reason))
            try:
                self._fire(events.AuthenticationFailure, error=error)
            finally:
                if not self._concluded:
                    self._fire(events.AfterAuthentication, error=error)
            raise

    def _place(self) -> str:
        request = self._request
        return f"{request.domain!r} by {request.via} from {request.client.ip or 'no address'}"

    def _fire(self, kind: type[events.Event], **more: Any) -> None:
        request = self._request
        event = kind(
            domain=request.domain,
            via=request.via,
            client=request.client,
            username=request.username,
            identity=self._identity,
            **more,
        )
        self.realm.listeners.fire(event, self._scope.secrets)


def anonymous_session(realm: Realm, trace: list[Call] | None = None) -> Session:
    """The one that all of this process's visitors share."""
    if realm.anonymous is None:
        session = Login(realm, AnonymousCredentials(), trace=trace).start_session()
        realm.anonymous = realm.anonymous or session
    return realm.anonymous


def run_check(method: Callable[..., object], *arguments: object) -> None:
    """Call a check's method. A crash is a refusal, and so is a False that was meant as one."""
    try:
        if method(*arguments) is not None:
            raise TypeError("a check returns nothing, and refuses by raising LoginError")
    except LoginError:
        raise
    except Exception as error:
        raise crashes.report(method.__qualname__, error) from error
