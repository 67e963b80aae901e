"""`LoginContext`, through which an application runs one login."""

import secrets

from loginmod.core.attempt import Attempt
from loginmod.core.callbacks import CallbackHandler
from loginmod.core.client import Client
from loginmod.core.credentials import Credentials, check_type
from loginmod.core.domain import Domains, domain_of
from loginmod.core.errors import LoginError
from loginmod.core.scope import Scope
from loginmod.core.subject import Subject
from loginmod.core.trace import Call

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
        self._attempt: Attempt | None = None
        self.subject = subject
        """The subject that was passed in. If none was, a successful login sets a new one."""
        self.trace: list[Call] = []
        """The module calls of the latest login, and of its logout."""

    def login(self) -> Subject:
        """Return the logged-in subject, or raise `LoginError` and leave the subject unchanged."""
        subject = Subject() if self.subject is None else self.subject
        trace: list[Call] = []
        scope = self._scope(subject)
        scope.credentials, scope.conversation.handler = self._credentials, self._handler
        with Attempt(self._domain, scope, trace) as attempt:
            self.trace = trace
            attempt.login()
            attempt.commit()
            attempt.run_late("before_success")
        self.subject, self._attempt = subject, attempt
        return subject

    def logout(self) -> None:
        """Undo this context's login. In a new context, log out the subject that was passed in."""
        if self.subject is None:
            raise LoginError("there is nobody to log out: log in first, or give a subject")
        attempt, self._attempt = self._attempt, None
        (
            attempt or Attempt(self._domain, self._scope(self.subject), self.trace, skipped=())
        ).logout()

    def _scope(self, subject: Subject) -> Scope:
        login_id = subject.logins.get(self._domain.name) or secrets.token_hex(16)
        return Scope(self._domain.name, login_id, subject, client=self._client)
