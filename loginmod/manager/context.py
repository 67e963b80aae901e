"""`LoginContext`, through which an application runs one login."""

import os

from loginmod.contracts.credentials import Credentials, check_type
from loginmod.engine.conversation import Conversation
from loginmod.engine.domain import Domains, domain_of
from loginmod.engine.run import Done, LoginRun
from loginmod.engine.state import LoginState
from loginmod.model.callbacks import CallbackHandler
from loginmod.model.client import Client
from loginmod.model.errors import AlreadyLoggedInError, LoginError
from loginmod.model.subject import Subject
from loginmod.model.trace import Call, Trace
from loginmod.policies.every_login import basic_policies

_UNKNOWN_CLIENT = Client()


class LoginContext:
    """Runs a domain's stack for one user. Make one per login; do not share it among threads."""

    def __init__(
        self,
        security: Domains,
        domain: str,
        credentials: Credentials | None = None,
        *,
        callback_handler: CallbackHandler | None = None,
        subject: Subject | None = None,
        client: Client | None = None,
    ) -> None:
        if credentials is not None:
            check_type(credentials)
        self._domain = domain_of(security, domain)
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
        result = run.advance(basic_policies(domain))
        if not isinstance(result, Done):
            raise result.error
        self.subject, self._run = subject, run
        return subject

    def logout(self) -> None:
        """Undo this context's login. In a new context, log out the subject that was passed in."""
        if self.subject is None:
            raise LoginError("there is nobody to log out: log in first, or give a subject")
        run, self._run = self._run, None
        if run is None:
            login_id = self.subject.logins.get(self._domain.name) or _new_id()
            state = LoginState.from_elsewhere(self._domain, login_id, self.subject)
            state.client = self._client
            run = LoginRun(state, self._trace)
        run.logout()


def _new_id() -> str:
    return os.urandom(16).hex()
