"""Calling one module, and undoing its changes if the call does not count."""

import time
from collections.abc import Callable

import attrs

from loginmod.core import crashes, factors, verified
from loginmod.core.domain import Domain, credentials_type
from loginmod.core.errors import InputRequiredError, LoginError
from loginmod.core.flags import Outcome
from loginmod.core.identity import Identity
from loginmod.core.module import LoginModule, finished
from loginmod.core.scope import Scope, current, running
from loginmod.core.subject import Subject, checkpoint, copy_of, fill
from loginmod.core.text import printable
from loginmod.core.trace import Call, Phase, Result

#: The end of the error message for a phase that did not return a bool.
NOT_A_BOOL = "not True or False"


@attrs.frozen(repr=False)
class Draft:
    """Changes that `login()` made before it paused to ask. They count only if it later passes."""

    identity: Identity | None
    subject: Subject


class Step:
    """One entry of the stack during one login."""

    def __init__(self, domain: Domain, position: int, scope: Scope, trace: list[Call]) -> None:
        self.entry, self.position = domain.entries[position], position
        self._domain, self._scope, self._trace = domain, scope, trace
        self.reset()

    def reset(self) -> None:
        """Reset the step to its state before it ran."""
        #: The module's instance, followed by those of its delegates. Empty until first called.
        self.modules: list[LoginModule] = []
        #: True once `login()` has given its final result, or was skipped.
        self.finished = False
        #: What `login()` returned or raised. None if it has not run.
        self.login_outcome: Outcome | None = None
        #: The identity before and after `login()`, if that changed it.
        self.change: tuple[Identity | None, Identity] | None = None
        self.draft: Draft | None = None
        #: True if `login()` passed and `commit()` has not failed.
        self.succeeded = False
        #: True if the entry has no condition, or its condition held when its turn came.
        self.applies = self.entry.condition is None
        #: True if the entry was skipped because its condition is about a user, and there was none.
        self.came_too_early = False

    @property
    def runs(self) -> bool:
        return self.entry.runs_for(credentials_type(self._scope.credentials))

    @property
    def vote(self) -> Outcome:
        """The outcome of this step's `login()`, as the control flags count it."""
        return False if self.login_outcome is None else self._counted(self.login_outcome)

    @property
    def changes_credentials(self) -> bool:
        return self.succeeded and any(module.changes_credentials for module in self.modules)

    def instances(self) -> list[LoginModule]:
        if not self.modules:
            self.modules = self.entry.instantiate(self._scope)
        return self.modules

    def login(self, is_bound_to_fail: Callable[[], bool], *, guards_a_change: bool) -> None:
        """`guards_a_change` is true if an earlier step will change the user's credentials."""
        scope = self._scope
        self.finished = True
        if not self.applies and (why_not := self._decide(guards_a_change)):
            scope.notes.append(f"skipped: {why_not}")
            self._record("login", False, 0.0)
            return
        if not self.runs:
            scope.notes.append(f"does not take {credentials_type(scope.credentials).__name__}")
            self._record("login", False, 0.0)
            return
        before = scope.shared_state.identity
        scope.conversation.begin_turn(self.position, is_bound_to_fail)
        self.login_outcome = None
        try:
            self.login_outcome = self.call("login")
        finally:
            scope.conversation.end_turn(self.login_outcome)
        after = scope.shared_state.identity
        if after is not None and after is not before:
            self.change = before, after
        self.succeeded = self.login_outcome is True
        if self.modules:
            self.modules[0].login_passed = self.succeeded

    def _decide(self, guards_a_change: bool) -> str | None:
        """Decide the entry's condition, once. Return why it does not hold, or None if it does."""
        scope, condition = self._scope, self.entry.condition
        identity = scope.shared_state.identity
        why_not = condition.why_not(identity, scope.client) if condition else None
        if why_not and (purpose := self._needed_anyway(identity, guards_a_change)):
            scope.notes.append(f"runs although its condition does not hold, for {purpose}")
            why_not = None
        elif why_not is None:
            scope.notes.append(f"its condition holds: {condition}")
        self.applies, self.came_too_early = why_not is None, bool(why_not) and identity is None
        return why_not

    def _needed_anyway(self, user: Identity | None, guards_a_change: bool) -> str | None:
        if self._scope.wants_second_factor and factors.serves_step_up(
            self._domain, self.entry, user
        ):
            return "a step-up"
        if guards_a_change and user and factors.is_enrolled(self.entry, user):
            return "a change of credentials"
        return None

    def commit(self) -> Outcome:
        state = self._scope.shared_state
        outcome = self.call("commit")
        self.succeeded &= not isinstance(outcome, LoginError)
        if isinstance(outcome, LoginError) and self.change and state.identity:
            # The login may succeed without this module, so remove what the module granted.
            state.identity = verified.withdraw(state.identity, *self.change)
        self._scope.subject.identity = state.identity or self._scope.subject.identity
        return self._counted(outcome)

    def defines(self, hook: str) -> bool:
        """False if the module leaves this one of `LATE_HOOKS` as it is in `LoginModule`: empty."""
        method = getattr(self.instances()[0], hook)
        return getattr(method, "__func__", None) is not getattr(LoginModule, hook)

    def call_late(self, hook: str) -> LoginError | None:
        """Call one of `LATE_HOOKS`, and return its error if it has one."""
        scope, conversation = self._scope, self._scope.conversation
        conversation.begin_turn(self.position, lambda: False, hook)
        token, started = current.set(scope), time.perf_counter()
        outcome: Outcome | None = None
        scope.late_hook = hook
        try:
            outcome = conversation.outcome_of_turn(self._run_late(hook))
        finally:
            scope.late_hook = None
            current.reset(token)
            conversation.end_turn(outcome)
        # The trace shows this as a further part of login(), and only if something happened.
        if outcome is not True or scope.notes:
            self._record("login", outcome, time.perf_counter() - started)
        return outcome if isinstance(outcome, LoginError) else None

    def _run_late(self, hook: str) -> Outcome:
        state = self._scope.shared_state
        before = state.identity
        try:
            try:
                if finished(getattr(self.instances()[0], hook)()) is not None:
                    raise TypeError("it returns nothing, and refuses by raising LoginError")
            finally:
                # Even if the hook raised: after a question, the login goes on with the change.
                if state.identity is not before:
                    self._settle_late(hook, before)
        except LoginError as error:
            return error
        except Exception as error:
            return crashes.report(f"{self.entry.name}.{hook}()", error, self._scope.secrets())
        return True

    def _settle_late(self, hook: str, before: Identity | None) -> None:
        """Apply the rules of `commit()` to a hook's change. Undo it and raise if it breaks one."""
        try:
            if hook != "before_commit":
                raise LoginError(f"{hook}() is too late to change the identity")
            self._settle(before, may_verify=False)
        except LoginError:
            self._scope.shared_state.identity = before
            raise

    def _settle(self, before: Identity | None, *, may_verify: bool) -> None:
        state, extractor = self._scope.shared_state, self._domain.roles_extractor
        settled = verified.settle(
            before, state.identity, may_verify=may_verify, extractor=extractor
        )
        state.identity = verified.keep_account(settled, before, self._scope.lookups)

    def _counted(self, outcome: Outcome) -> Outcome:
        if outcome is True:
            return self.login_outcome is True and self.entry.traits.proves_identity
        return outcome

    def call(self, phase: Phase) -> Outcome:
        """Call one phase of the module and add the call to the trace.

        Errors are returned as the outcome. Only those that must end the login are raised.
        """
        if not self.applies:
            return False
        scope = self._scope
        before, restore = scope.shared_state.identity, checkpoint(scope.subject)
        token, started = current.set(scope), time.perf_counter()
        outcome: Outcome
        try:
            outcome = self._invoke(phase, before)
        except BaseException as error:
            outcome = crashes.report(f"{self.entry.name}.{phase}()", error, scope.secrets())
            if not isinstance(error, Exception) and phase != "abort":
                self._record(phase, outcome, time.perf_counter() - started)
                raise
        finally:
            current.reset(token)
        self._record(phase, outcome, time.perf_counter() - started)

        if phase == "login":
            may_go_on = scope.conversation.can_pause and isinstance(outcome, LoginError)
            changed = scope.shared_state.identity
            self.draft = Draft(changed, copy_of(scope.subject)) if may_go_on else None
        if outcome is not True:
            scope.shared_state.identity = before
        if phase in ("login", "commit"):
            if isinstance(outcome, verified.DifferentUsersError):
                raise outcome
            # As in JAAS, commit() is called even if login() failed or never ran. JAAS trusts the
            # module to notice that; here its changes are undone.
            unearned = phase == "commit" and not isinstance(self.login_outcome, bool)
            if unearned or isinstance(outcome, LoginError):
                scope.shared_state.identity = before
                restore()
        return outcome

    def _invoke(self, phase: Phase, before: Identity | None) -> Outcome:
        scope = self._scope
        if phase == "login" and self.draft:
            scope.shared_state.identity = self.draft.identity
            fill(scope.subject, self.draft.subject)
        outcome: Outcome
        scope.code_was_read = False
        running.add(scope)
        try:
            outcome = self._run(phase, before)
        except LoginError as error:
            outcome = error
        finally:
            running.discard(scope)
        # A module that pauses may keep its verdict on the code, and return False after the resume.
        is_undecided = outcome is False or isinstance(outcome, InputRequiredError)
        try:
            if scope.code_was_read and is_undecided and self._must_accept_code(before):
                scope.conversation.note_secret()
        except LoginError as error:
            # `is_enrolled` failed, so the module may neither be ignored nor pause.
            return error
        return scope.conversation.outcome_of_turn(outcome)

    def _run(self, phase: Phase, before: Identity | None) -> bool:
        result: object = finished(getattr(self.instances()[0], phase)())
        if not isinstance(result, bool):
            raise TypeError(f"it returned a {type(result).__name__}, {NOT_A_BOOL}")
        state = self._scope.shared_state
        if result and state.identity is not before and phase in ("login", "commit"):
            self._settle(before, may_verify=phase == "login" and self.entry.traits.proves_identity)
        return result

    def _must_accept_code(self, user: Identity | None) -> bool:
        """True if this module, having read the code, may no longer ask to be ignored."""
        if user is not None and self.entry.is_second_factor:
            has_factor = factors.is_enrolled(self.entry, user)
            if has_factor is not None:
                return has_factor
        # The module does not say whom it applies to. If no code came, it has compared nothing.
        return bool(getattr(self._scope.credentials, "code", None))

    def _record(self, phase: Phase, outcome: Outcome, duration: float) -> None:
        notes = list(map(printable, self._scope.notes))
        self._scope.notes.clear()
        result: Result
        can_pause = phase == "login" and self._scope.conversation.can_pause
        if can_pause and isinstance(outcome, InputRequiredError):
            result, reason = "paused", printable(f"asks {outcome.title!r}")
        elif isinstance(outcome, LoginError):
            result, reason = "failed", printable(outcome.reason)
        else:
            result = "passed" if outcome else "ignored"
            reason = notes.pop() if notes else ""
        name, flag = self.entry.name, self.entry.flag.value
        self._trace.append(
            Call(name, self.position, flag, phase, result, reason, duration, tuple(notes))
        )
