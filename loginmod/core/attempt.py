"""The two-phase run of a stack."""

import logging
from types import TracebackType
from typing import Self

from loginmod.core import crashes
from loginmod.core.domain import Domain, credentials_type
from loginmod.core.errors import AlreadyLoggedInError, LoginError, UnsupportedCredentialsError
from loginmod.core.flags import RULES, decide
from loginmod.core.identity import Identity
from loginmod.core.scope import Scope
from loginmod.core.step import Step
from loginmod.core.subject import checkpoint
from loginmod.core.text import printable
from loginmod.core.trace import Call
from loginmod.core.verified import DifferentUsersError

log = logging.getLogger("loginmod")


class Attempt:
    """One login. Leaving the `with` block aborts it, unless it committed and nothing raised.

    The phases are separate so that a caller can put its own checks between and after them.
    """

    def __init__(self, domain: Domain, scope: Scope, trace: list[Call]) -> None:
        self._domain, self._subject, self._scope = domain, scope.subject, scope
        self.steps = [Step(domain, n, scope, trace) for n in range(len(domain.entries))]
        self._committed = False

    def __enter__(self) -> Self:
        domain, kind = self._domain, credentials_type(self._scope.credentials)
        if domain.name in self._subject.logins:
            raise AlreadyLoggedInError(f"this subject is already logged in to {domain.name!r}")
        if not domain.accepts(kind) and any(e.traits.proves_identity for e in domain.entries):
            raise UnsupportedCredentialsError(
                f"no module of domain {domain.name!r} accepts {kind.__name__}"
            )
        self._restore = checkpoint(self._subject)
        return self

    def login(self) -> Identity | None:
        """Phase one. Returns the verified user, if the modules named one."""
        decide((step.entry.flag, step.login()) for step in self.steps)
        known, identity = self._subject.identity, self._scope.shared_state.identity
        if known and identity and known.user_id != identity.user_id:
            raise DifferentUsersError("the subject already belongs to another user")
        return identity

    def commit(self) -> None:
        """Phase two."""
        self._subject.identity = self._scope.shared_state.identity or self._subject.identity
        decide((step.entry.flag, step.commit()) for step in self.steps)
        self._subject.logins[self._domain.name] = self._scope.login_id
        self._committed = True

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if self._committed and error is None:
                self._finish()
            else:
                self._abort()
        except BaseException:
            if self._committed and error is None:
                self._abort()
            raise
        finally:
            self._scope.forget_secrets()

    def _finish(self) -> None:
        for action in self._scope.on_success:
            try:
                action()
            except Exception as error:
                # The login stands: these are chores, such as storing a stronger hash.
                crashes.report("work after a login", error, self._scope.secrets())

    def _abort(self) -> None:
        try:
            for step in self.steps:
                if isinstance(error := step.call("abort"), LoginError):
                    log.error("%s could not abort: %s", step.entry.name, printable(error.reason))
        finally:
            self._restore()

    def logout(self) -> None:
        """Call every module. Raises the first error of a required or requisite one."""
        errors = []
        try:
            for step in self.steps:
                if isinstance(error := step.call("logout"), LoginError):
                    log.error("%s could not log out: %s", step.entry.name, printable(error.reason))
                    if RULES[step.entry.flag].failure_refuses:
                        errors.append(error)
        finally:
            self._subject.logins.pop(self._domain.name, None)
            if not self._subject.logins:
                self._subject.identity = None
        if errors:
            raise errors[0]
