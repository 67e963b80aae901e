"""Calling one module, so that a call which does not count leaves no mark."""

import time
from collections.abc import Callable

from loginmod.core import crashes, verified
from loginmod.core.domain import Domain, credentials_type
from loginmod.core.errors import LoginError
from loginmod.core.flags import Outcome
from loginmod.core.identity import Identity
from loginmod.core.module import LoginModule
from loginmod.core.scope import Scope, current
from loginmod.core.subject import checkpoint
from loginmod.core.text import printable
from loginmod.core.trace import Call, Phase, Result


class Step:
    """One entry of the stack during one login."""

    def __init__(self, domain: Domain, position: int, scope: Scope, trace: list[Call]) -> None:
        self.entry = domain.entries[position]
        self._domain, self._position, self._scope, self._trace = domain, position, scope, trace
        self._module: LoginModule | None = None
        #: What `login()` gave; None while it has not run.
        self.login_outcome: Outcome | None = None
        #: The identity before and after `login()`, if that changed it.
        self.change: tuple[Identity | None, Identity] | None = None
        #: Stands in for the module's `login()`, where an earlier request already ran it.
        self.replay: Callable[[], bool] | None = None

    def login(self) -> Outcome:
        kind = credentials_type(self._scope.credentials)
        if not self.entry.runs_for(kind):
            self._scope.notes.append(f"does not take {kind.__name__}")
            self._record("login", False, 0.0)
            return False
        before = self._scope.shared_state.identity
        outcome = self.login_outcome = self.call("login")
        after = self._scope.shared_state.identity
        if after is not None and after is not before:
            self.change = before, after
        if self._module is not None:
            self._module.login_passed = outcome is True
        return self._counted(outcome)

    def commit(self) -> Outcome:
        state = self._scope.shared_state
        outcome = self.call("commit")
        if isinstance(outcome, LoginError) and self.change and state.identity:
            # The login may go on without this module, and so without what it granted.
            state.identity = verified.withdraw(state.identity, *self.change)
        self._scope.subject.identity = state.identity or self._scope.subject.identity
        return self._counted(outcome)

    def _counted(self, outcome: Outcome) -> Outcome:
        if outcome is True:
            return self.login_outcome is True and self.entry.traits.proves_identity
        return outcome

    def call(self, phase: Phase) -> Outcome:
        """Call the module and trace the call. Raises only what must end the login."""
        scope = self._scope
        before, restore = scope.shared_state.identity, checkpoint(scope.subject)
        token, started = current.set(scope), time.perf_counter()
        outcome: Outcome
        try:
            outcome = self._invoke(phase, before)
        except LoginError as error:
            outcome = error
        except BaseException as error:
            outcome = crashes.report(f"{self.entry.name}.{phase}()", error, scope.secrets())
            if not isinstance(error, Exception) and phase != "abort":
                self._record(phase, outcome, time.perf_counter() - started)
                raise
        finally:
            current.reset(token)
        self._record(phase, outcome, time.perf_counter() - started)

        if outcome is not True:
            scope.shared_state.identity = before
        if phase in ("login", "commit"):
            if isinstance(outcome, verified.DifferentUsersError):
                raise outcome
            # JAAS commits a module whose login failed or never ran, and trusts it to notice.
            unearned = phase == "commit" and not isinstance(self.login_outcome, bool)
            if unearned or isinstance(outcome, LoginError):
                scope.shared_state.identity = before
                restore()
        return outcome

    def _invoke(self, phase: Phase, before: Identity | None) -> bool:
        if self._module is None:
            self._module = self.entry.module._create(self.entry.options, self._scope)
        method = self.replay if phase == "login" and self.replay else getattr(self._module, phase)
        result: object = method()
        if not isinstance(result, bool):
            raise TypeError(f"it returned a {type(result).__name__}, not True or False")
        state = self._scope.shared_state
        if result and state.identity is not before and phase in ("login", "commit"):
            state.identity = verified.settle(
                before,
                state.identity,
                may_verify=phase == "login" and self.entry.traits.proves_identity,
                extractor=self._domain.roles_extractor,
            )
        return result

    def _record(self, phase: Phase, outcome: Outcome, duration: float) -> None:
        notes = [printable(note) for note in self._scope.notes]
        self._scope.notes.clear()
        result: Result
        if isinstance(outcome, LoginError):
            result, reason = "failed", printable(outcome.reason)
        else:
            result, reason = "passed" if outcome else "ignored", notes.pop() if notes else ""
        name, flag = self.entry.name, self.entry.flag.value
        self._trace.append(
            Call(name, self._position, flag, phase, result, reason, duration, tuple(notes))
        )
