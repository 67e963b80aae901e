"""`LoginContext`, through which an application runs one login."""

import logging
import os
from typing import Protocol

from loginmod.contracts.check import LoginRequest, given_name
from loginmod.contracts.credentials import Credentials, check_type
from loginmod.engine.conversation import Conversation
from loginmod.engine.domain import Domains, credentials_type, domain_of
from loginmod.engine.policy import Policy
from loginmod.engine.run import Done, LoginRun
from loginmod.engine.state import LoginState
from loginmod.manager.realm import Realms, realm_of
from loginmod.model import crashes
from loginmod.model.callbacks import CallbackHandler, NameCallback
from loginmod.model.client import Client
from loginmod.model.errors import AlreadyLoggedInError, LoginError
from loginmod.model.results import LoginResult, report
from loginmod.model.subject import Subject
from loginmod.model.trace import Call, Trace
from loginmod.policies.checks import check_policies
from loginmod.policies.every_login import basic_policies
from loginmod.policies.provisioning import provisioning
from loginmod.policies.revocation import Revocation, has_token

log = logging.getLogger("loginmod")

_UNKNOWN_CLIENT = Client()


class _Security(Domains, Realms, Protocol):
    """What a context needs of a loaded configuration."""


class LoginContext:
    """Runs a domain's stack for one user, like JAAS's class of the same name. It keeps no session.

    Make one for each login, and do not share it among threads. Give it `credentials`, or a
    `callback_handler` that the modules can ask for a name and password.
    """

    def __init__(
        self,
        security: _Security,
        domain: str,
        credentials: Credentials | None = None,
        *,
        callback_handler: CallbackHandler | None = None,
        subject: Subject | None = None,
        client: Client | None = None,
    ) -> None:
        if credentials is not None:
            check_type(credentials)
        self._security, self._domain = security, domain_of(security, domain)
        self._credentials, self._handler = credentials, callback_handler
        self._client = client or _UNKNOWN_CLIENT
        self._run: LoginRun | None = None
        self._trace = Trace()
        self.subject = subject
        """The subject that was passed in. If none was, a successful login sets a new one."""

    @property
    def trace(self) -> list[Call]:
        """The module calls of the latest login, and of its logout."""
        return self._trace.calls

    @trace.setter
    def trace(self, calls: list[Call]) -> None:
        self._trace = Trace(calls)

    def login(self) -> Subject:
        """Return the logged-in subject, or raise `LoginError` and leave the subject unchanged."""
        domain, subject = self._domain, Subject() if self.subject is None else self.subject
        if domain.name in subject.logins:
            raise AlreadyLoggedInError(f"this subject is already logged in to {domain.name!r}")
        conversation, self._trace = Conversation(self._handler), Trace()
        state = LoginState(
            domain, _new_id(), subject, self._credentials, self._client, conversation
        )
        if subject.principals:
            state.earlier_principals = frozenset(subject.principals)
        run = LoginRun(state, self._trace)
        policies = basic_policies(state)
        if domain.edition.context_runs_checks:
            policies += self._checks(state)
        elif domain.lists_checks:
            self._warn_of_checks()
        if has_token(state):
            # The token may be one that is revoked, but that could not be deleted yet.
            realm = realm_of(self._security, domain.name)
            realm.catch_up_on_revocations()
            policies += (Revocation(realm.revocations, realm.owed_revocations, realm.rechecker),)
        result = run.advance(policies + provisioning(state))
        if domain.observers:
            self._report(state, None if isinstance(result, Done) else result.error)
        if not isinstance(result, Done):
            raise result.error
        self.subject, self._run = subject, run
        return subject

    def _report(self, state: LoginState, error: LoginError | None) -> None:
        given, domain = self._credentials, state.domain
        typed = getattr(given, "username", None) or state.conversation.asked.get(NameCallback())
        result = LoginResult(
            domain=domain.name,
            via=credentials_type(given).kind,
            client=state.client,
            username=given_name(typed),
            user=state.identity,
            error=error,
            login_id=state.login_id,
            trace=self._trace,
        )
        report(domain.observers, result)

    def _checks(self, state: LoginState) -> tuple[Policy, ...]:
        domain, given = state.domain.name, state.credentials
        name = given_name(getattr(given, "username", None) if given else self._ask_name(state))
        via = credentials_type(given).kind
        request = LoginRequest(domain, via, name, state.client, state.login_id[:16])
        realm = realm_of(self._security, domain)
        return tuple(check_policies(realm.checks, realm.store, request))

    def _ask_name(self, state: LoginState) -> str | None:
        """Lockout needs the name before any module runs. The modules get the same answer."""
        try:
            return state.conversation.ask(NameCallback(), has_credentials=False, seeks_user=True)
        except LoginError:
            raise
        except Exception as error:
            raise crashes.report("the callback handler", error) from error

    def _warn_of_checks(self) -> None:
        realm = realm_of(self._security, self._domain.name)
        if not realm.has_warned_of_checks:
            realm.has_warned_of_checks = True
            log.warning(
                "LoginContext does not run the checks of domain %r, and locks nobody out; "
                "add `edition: 2` to the configuration, or use AuthenticationManager",
                self._domain.name,
            )

    def logout(self) -> None:
        """Undo this context's login. In a new context, log out the subject that was passed in."""
        if self.subject is None:
            raise LoginError("there is nobody to log out: log in first, or give a subject")
        run, self._run = self._run, None
        if run is None:
            login_id = self.subject.logins.get(self._domain.name) or _new_id()
            state = LoginState.from_login_id(self._domain, login_id, self.subject)
            state.client = self._client
            run = LoginRun(state, self._trace)
        run.logout()


def _new_id() -> str:
    return os.urandom(16).hex()
